"""The compressed history, and the paper's tables."""

import argparse
from collections.abc import Iterator

from benchmarks import example5
from benchmarks.harness import OUT, Figure, isolated, process


def figures(options: argparse.Namespace) -> Iterator[Figure]:
    cells, steps = (8, 200) if options.quick else (128, 2000)
    few, many = (
        isolated(example5.solve, cells=cells, steps=count, reduction="none", history="compressed", repeats=repeats)
        for count, repeats in ((steps, 2), (10 * steps, 1))
    )
    detail = f"{few['time']:.3g} s, {many['time']:.3g} s"
    yield Figure("ten times the steps: time", many["time"] / few["time"], detail, at_most=12)
    detail = f"{few['peak_bytes'] / 1e6:.0f} MB, {many['peak_bytes'] / 1e6:.0f} MB"
    yield Figure("ten times the steps: peak memory", many["peak_bytes"] / few["peak_bytes"], detail, at_most=1.3)
    paper = process("-m", "fpe_internal", "paper", "--out", OUT, "--overwrite", *["--table=5"] * options.quick)
    yield Figure("fpe paper: seconds", paper["wall"], at_most=120)
