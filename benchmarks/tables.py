"""A noisy logged inflow and a noisy photograph, against smooth data in the same problem."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

import fpe_internal as fpe
from benchmarks.harness import Figure, timed


def figures(options: argparse.Namespace) -> Iterator[Figure]:
    cells, rows, pixels, outputs = (4, 50, 8, 2) if options.quick else (100, 10_000, 512, 200)
    mesh, rng = fpe.Mesh("rectangle", cells=(cells, cells)).build(), np.random.default_rng(0)
    t = np.linspace(0, 10, rows)
    logged = fpe.Table(x=t, y=1 + np.sin(t) + 0.5 * rng.standard_normal(rows))
    photo = fpe.Table(image=rng.poisson(100, (pixels, pixels)), pixel=1 / pixels)

    def seconds(inflow: Any, initial: Any) -> float:
        states = [fpe.State("free", 0.7, diffusivity=0.3, initial=initial), fpe.State("bound", 0.5, diffusivity=0)]
        walls: Any = {"default": "reflecting", "xmin": {"inflow": {"free": inflow}}}
        problem = fpe.Problem(mesh, states, fpe.Switching({"free -> bound": 1, "bound -> free": 2}), walls)
        repeats = 1 if options.quick else 2
        return min(timed(lambda: fpe.solve(problem, np.linspace(0, 10, outputs + 1)))[0] for _ in range(repeats))

    smooth, noisy = seconds("1 + sin(t)", 0), seconds(logged, 0)
    yield Figure(f"{rows:,} noisy rows / a smooth inflow", noisy / smooth, f"{noisy:.3g} s, {smooth:.3g} s", at_most=3)
    smooth, noisy = seconds(0, "exp(-x^2 - y^2)"), seconds(0, photo)
    yield Figure(f"{pixels} x {pixels} noisy pixels / smooth data", noisy / smooth, f"{noisy:.3g} s, {smooth:.3g} s")
