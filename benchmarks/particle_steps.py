"""The bias of the particles' short steps, against the solver on a fine mesh.

Many particles take the steps that are meant for few, so that the bias stands out from their noise.
"""

import argparse
import math
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

import fpe_internal as fpe
from benchmarks.harness import Figure, timed
from fpe_internal.particles.stepper import fineness_for

FEW, MANY = 2500, 100_000
CLOSED = {"default": "reflecting"}
FIBRES = [["0.1 + y^2 / 2", "y / 2"], ["y / 2", 0.6]]  # along (y, 1), and little across


def window(where: str) -> dict[str, Any]:
    return CLOSED | {"window": fpe.Boundary("absorbing", where=where)}


# The point of release in the unit box, other keys of the state, and the walls.
CASES: dict[str, tuple[list[float], dict[str, Any], dict[str, Any]]] = {
    "K = exp(3x) / 5, with drift": ([0.3], {"diffusivity": "exp(3 * x) / 5", "drift": [1]}, {"xmin": "reflecting"}),
    "K = 1 + 0.8 sin(6x)": ([0.5], {"diffusivity": "1 + 0.8 * sin(6 * x)"}, {}),
    "K = 1 + x / 2": ([0.1], {"diffusivity": "1 + x / 2"}, {"xmin": "reflecting"}),
    "a sloping tensor": ([0.2, 0.1], {"diffusivity": [[1, "0.6 * y"], ["0.6 * y", "1 + x"]]}, CLOSED),
    "a tensor in a closed square": ([0.9, 0.1], {"diffusivity": [[1, 0.8], [0.8, 1]]}, CLOSED),
    "a tensor, one side absorbs": ([0.7, 0.2], {"diffusivity": [[1, 0.8], [0.8, 1]]}, CLOSED | {"xmax": "absorbing"}),
    "bent fibres": ([0.4, 0.2], {"diffusivity": FIBRES}, CLOSED | {"xmax": "absorbing"}),
    "a window": ([0.8, 0.5], {}, window("x > 0.999 and abs(y - 0.5) < 0.125")),
}
TIMES = [0.02, 0.2]


def biases(point: list[float], keys: dict[str, Any], boundary: dict[str, Any], count: int) -> np.ndarray:
    """Of survival, msd and the mean coordinates at each time, in the standard errors of FEW particles."""
    mesh = fpe.Mesh(("interval", "rectangle")[len(point) - 1], cells=8).build()
    observe = fpe.Observe(regions={axis: axis for axis in "xy"[: len(point)]}, msd_origin=point)
    state = fpe.State("a", 1, initial=fpe.PointMass(point), **keys)
    problem = fpe.Problem(mesh, [state], boundary=boundary, observe=observe)
    with mock.patch("fpe_internal.particles.dynamics.fineness_for", return_value=fineness_for(FEW)):
        particles = fpe.simulate_particles(problem, TIMES, count=count)
    columns = [name for name in ("survival", "msd", "region.x", "region.y") if name in particles.stderr]
    with warnings.catch_warnings(action="ignore", category=fpe.AccuracyWarning):
        exact = fpe.solve(problem, TIMES, fpe.Solver(accuracy=1e-3, goals=columns))
    scores = [(particles.observables[name] - exact.observables[name]) / particles.stderr[name] for name in columns]
    return np.array(scores) * math.sqrt(FEW / count)


def figures(options: argparse.Namespace) -> Iterator[Figure]:
    count = FEW if options.quick else MANY
    for name, case in list(CASES.items())[: 1 if options.quick else None]:
        seconds, own = timed(lambda case=case: biases(*case, count))
        detail = f"noise {math.sqrt(FEW / count):.2f}; {seconds:.2g} s"
        yield Figure(f"{name}: largest bias in standard errors", abs(own).max(), detail, at_most=1)
