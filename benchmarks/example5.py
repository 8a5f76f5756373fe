"""The paper's Example 5, on which everything is measured."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import fpe_internal as fpe
from benchmarks.harness import timed

ORDERS, END = (0.4, 0.6), 0.1
SHAPES = ("x > 0.5 and y < 0.75", "x < 0.75 and y > 0.5")
WINDOW = np.geomspace(1e-4 * END, END, 100)


def unit_square(cells: int) -> Any:
    """The mesh that the rivals use."""
    return mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)


def problem(domain: Any, states: int = 2) -> fpe.Problem:
    """More than two states form a chain, and start from the same two shapes."""
    members = [fpe.State(str(k), alpha, initial=SHAPES[k % 2]) for k, alpha in enumerate(np.linspace(*ORDERS, states))]
    rates = {f"{a} -> {b}": 1.0 for a in range(states) for b in (a - 1, a + 1) if 0 <= b < states}
    return fpe.Problem(domain, members, fpe.Switching(rates))


def solve(
    cells: int, dimension: int = 2, states: int = 2, window: bool = False, rounds: int = 1, **solver: Any
) -> dict[str, Any]:
    """Statistics, with the `time` from finished mesh to solution: the least of `rounds`, each on a new mesh."""
    times = []
    for _ in range(rounds):
        domain = unit_square(cells) if dimension == 2 else fpe.Mesh("box", cells=cells).build()
        posed = problem(domain, states)
        seconds, solution = timed(lambda posed=posed: fpe.solve(posed, WINDOW if window else END, fpe.Solver(**solver)))
        times.append(seconds)
    return {**solution.statistics, "time": min(times), "mass": [solution.observables[f"mass.{k}"][-1] for k in "01"]}
