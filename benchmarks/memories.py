"""What tempering and decay cost, beside the same run without them."""

import argparse
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fpe_internal as fpe
from benchmarks import example5
from benchmarks.harness import Figure, isolated, timed

TINY_CELLS = 8
# The problem, its cells, and keys of the solver.
RUNS: dict[str, tuple[str, int, dict[str, Any]]] = {
    "Example 5": ("example5", 128, {}),
    "Example 5, 2,000 steps": ("example5", 128, {"steps": 2000}),
    "Example 5, 500 steps unreduced": ("example5", 48, {"steps": 500, "reduction": "none"}),
    "escape": ("escape", 96, {}),
    "nucleus": ("nucleus", 96, {}),
    "column": ("column", 400, {}),
}


def posed(name: str, cells: int, solver: dict[str, Any]) -> tuple[fpe.Problem, Any, fpe.Solver]:
    if name == "example5":
        times = [example5.END] if solver else example5.WINDOW
        return example5.problem(example5.unit_square(cells)), times, fpe.Solver(**solver)
    case = fpe.read_case(Path(__file__).parent / "everyday" / f"{name}.toml", {"mesh.cells": cells})
    return case.problem(), fpe.Time.of(case.time).values, case.solver


def changed(problem: fpe.Problem, law: str, end: float) -> fpe.Problem:
    """The rates show within the outputs. They differ between the states, since one decay for all is a mere factor."""
    if law == "plain":
        return problem
    rate = {"tempering": 30, "decay": 1}[law] / end
    states = [dataclasses.replace(state, **{law: (1 + k) * rate}) for k, state in enumerate(problem.states)]
    return dataclasses.replace(problem, states=states)


def measured(name: str, cells: int, solver: dict[str, Any], rounds: int) -> dict[str, Any]:
    """For each law the least seconds of a solve on a new mesh. They take turns, after one that compiles the forms."""
    seconds: dict[str, list[float]] = {"plain": [], "tempering": [], "decay": []}
    for size in (TINY_CELLS, *[cells] * rounds):
        for law, own in seconds.items():
            problem, times, options = posed(name, size, solver)
            arguments = changed(problem, law, times[-1]), times, options
            with warnings.catch_warnings(action="ignore", category=fpe.AccuracyWarning):
                own.append(timed(lambda arguments=arguments: fpe.solve(*arguments))[0])
    return {law: min(own[1:]) for law, own in seconds.items()}


def figures(options: argparse.Namespace) -> Iterator[Figure]:
    for label, (name, cells, solver) in RUNS.items():
        cells, rounds = (TINY_CELLS, 1) if options.quick else (cells, 3)
        run = isolated(measured, name=name, cells=cells, solver=solver, rounds=rounds)
        for law in ("tempering", "decay"):
            detail = f"{run[law]:.3g} s, {run['plain']:.3g} s"
            yield Figure(f"{label}: time with {law} over without", run[law] / run["plain"], detail, at_most=1.5)
