"""The cost of a fit, and whether its intervals cover the truth."""

import argparse
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fpe_internal as fpe
from benchmarks.harness import OUT, ROOT, Figure, process, timed

TRUTH = {"alpha": 0.6, "D": 2.0, "k_off": 0.5}
_START = {"alpha": 0.8, "D": 0.7, "k_off": 1.5}
_BOUNDS = {"alpha": (0.1, 1), "D": (0.1, 20), "k_off": (0.02, 20)}


def frap(cells: int) -> fpe.Case:
    case = fpe.read_case(ROOT / "benchmarks/frap.toml", {"mesh.cells": cells, **TRUTH})
    case.problem()  # builds the mesh, which is charged to neither side
    return case


def fitted(case: fpe.Case, solution: fpe.Solution, seed: int, compare: bool) -> dict:
    """Noise of 1% of the full recovery, which is the spot's area."""
    recovery = solution.observables["region.spot"] / (np.pi * 1.5**2)
    data = {"t": solution.times, "f": recovery + 0.01 * np.random.default_rng(seed).standard_normal(len(recovery))}
    table = fpe.Fit(data=data, time="t", match={"region.spot / (pi * 1.5^2)": "f"}, vary=_BOUNDS, compare=compare)
    with warnings.catch_warnings(action="ignore", category=fpe.AccuracyWarning):
        return fpe.fit(dataclasses.replace(case.updated(_START), fit=table)).parameters


def figures(options: argparse.Namespace) -> Iterator[Figure]:
    case = frap(16 if options.quick else 256)
    forward, solution = min((timed(case.solve) for _ in range(3)), key=lambda run: run[0])
    for compare in (False, True):
        seconds, found = timed(lambda compare=compare: fitted(case, solution, 0, compare))
        detail = f"{seconds:.3g} s, {forward:.3g} s; " + ", ".join(f"{k} {e.value:.3g}" for k, e in found.items())
        yield Figure(
            f"FRAP fit{' with the comparison' * compare} / one forward run", seconds / forward, detail, at_most=5
        )
    case, trials = frap(32), 2 if options.quick else 100
    solution = case.solve()
    fits = [fitted(case, solution, seed, compare=False) for seed in range(trials)]
    for name, truth in TRUTH.items():
        covered = sum(found[name].interval[0] <= truth <= found[name].interval[1] for found in fits)
        detail = f"median {np.median([found[name].value for found in fits]):.3g}, truth {truth}"
        yield Figure(f"95% intervals that cover {name}, of {trials}", covered, detail, at_least=0.85 * trials)
    if options.tritium:
        words = ROOT / "demos/cases/two_region.toml", "--set", f"fit.data={Path(options.tritium).resolve()}"
        run = process("-m", "fpe_internal", "fit", *words, "--out", OUT, "--overwrite")
        yield Figure("tritium fit: seconds", run["wall"], at_most=30)
