"""The ways in: one solve, or a sweep of them."""

import warnings
from collections.abc import Sequence
from typing import Self

from fpe_internal.arrays import Array
from fpe_internal.errors import AccuracyWarning
from fpe_internal.model import checks
from fpe_internal.model.problem import Problem
from fpe_internal.model.solver import Solver
from fpe_internal.model.times import Time
from fpe_internal.progress import Progress
from fpe_internal.solving.budget import require_room
from fpe_internal.solving.solution import Solution
from fpe_internal.solving.workspace import Recorder, Workspace

type Times = Time | Sequence[float] | Array | float


def solve(problem: Problem, times: Times, method: Solver | None = None, *, progress: bool = False) -> Solution:
    """The solution at `times`. Under MPI, all ranks of the mesh call this together."""
    with Sweep() as sweep:
        return sweep.solve(problem, times, method, progress=progress)


class Sweep:
    """Solves one problem after another on one mesh, and keeps matrices, factorisations and the basis between them.

    Each solution is checked against its tolerance as a first one would be. Close it, or use it in `with`.
    """

    def __init__(self) -> None:
        self._workspace: Workspace | None = None

    def solve(
        self, problem: Problem, times: Times, method: Solver | None = None, *, progress: bool = False
    ) -> Solution:
        checks.instance(problem, Problem, "problem", "a Problem (a case has .problem() and .solve())")
        checks.instance(method, Solver | None, "method", "Laplace(), CQ(steps=...) or Solver(...)")
        if self._workspace is None or not self._workspace.serves(problem):
            self.close()
            require_room(problem, method or Solver())
            self._workspace = Workspace(problem)
        shown = Progress(problem.domain.mesh.comm, progress)
        solution = self._workspace.solve(problem, Time.of(times), method or Solver(), shown, Recorder())
        for caution in solution.warnings if problem.domain.mesh.comm.rank == 0 else ():
            warnings.warn(caution, AccuracyWarning, skip_file_prefixes=(__file__.removesuffix("solving/sweep.py"),))
        return solution

    def close(self) -> None:
        if self._workspace:
            self._workspace.close()
        self._workspace = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
