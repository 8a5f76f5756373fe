"""The package's solution of a hard problem, against the oracle's."""

import math
import signal
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

import fpe_internal as fpe
from benchmarks.hard.assembly import System
from benchmarks.hard.generator import problem_for
from benchmarks.hard.oracle import Answer, answer_for, shortest_time
from benchmarks.hard.problem import SIDES, HardProblem
from benchmarks.harness import Figure

# These problems have at most 183 unknowns. One that takes this long counts as one that raises.
SECONDS_ALLOWED = 30.0


@dataclass(frozen=True)
class Record:
    """`error` is the true relative L2 error of all states together, the largest over the outputs.

    `flux_error` is relative to the sum of all walls' |flux| plus mass/t, and the errors of the `mean` and `median`
    escape times to themselves. That of the share that has `decayed` is absolute.
    Each is less the oracle's own error, so an excess is the package's.
    """

    seed: int
    tolerance: float
    seconds: float
    error: float = math.nan
    estimate: float = math.nan
    flux_error: float = math.nan
    mean_error: float = math.nan
    median_error: float = math.nan
    decayed_error: float = math.nan
    oracle_error: float = math.nan
    warnings: tuple[Any, ...] = ()
    exception: str | None = None

    @property
    def warned(self) -> bool:
        return any(warning.is_a(fpe.ToleranceWarning) for warning in self.warnings)

    @property
    def failures(self) -> list[str]:
        """Of "raised", "density", "flux" and "passage": what is over the tolerance with no warning."""
        if self.exception:
            return ["raised"]
        passage = [self.mean_error, self.median_error, self.decayed_error]
        errors = {"density": [self.error], "flux": [self.flux_error], "passage": passage}
        over = [name for name, values in errors.items() if any(value > self.tolerance for value in values)]
        # A warning about an escape time does not excuse the densities.
        excused = {"density": self.estimate > self.tolerance, "flux": self.warned, "passage": self.warned}
        return [name for name in over if not excused[name]]

    def __str__(self) -> str:
        verdict = ", ".join(self.failures) or ("warned" if self.warned else "right")
        head = f"seed {self.seed}: {verdict}; {self.seconds:.2f} s; tolerance {self.tolerance:.0e}"
        if self.exception:
            return f"{head}; {self.exception}"
        names = ("error", "estimate", "flux_error", "mean_error", "median_error", "decayed_error")
        shown = (f"{name} {value:.1e}" for name in names if not math.isnan(value := getattr(self, name)))
        return ", ".join([head, *shown])


def judge(seed: int, seconds_allowed: float = SECONDS_ALLOWED, **solver_options: Any) -> Record:
    """Solve problem `seed` with `fpe.Solver(**solver_options)`, by default at the problem's own tolerance."""
    return judge_problem(problem_for(seed), seed, seconds_allowed, **solver_options)


def judge_problem(
    hard: HardProblem, seed: int = -1, seconds_allowed: float = SECONDS_ALLOWED, **solver_options: Any
) -> Record:
    answer, system = answer_for(hard), System(hard)
    problem, times, tolerance = hard.posed()
    solver = fpe.Solver(**{"tolerance": tolerance, **solver_options})
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=fpe.AccuracyWarning), deadline(seconds_allowed):
            solution = fpe.solve(problem, times, solver)
            seconds = time.perf_counter() - start
            densities = [_nodal(solution, hard, t) for t in times]
    except Exception as error:
        return Record(seed, solver.tolerance, time.perf_counter() - start, exception=f"{type(error).__name__}: {error}")

    errors = [
        _relative(system.norm((ours - exact).ravel()), system.norm(exact.ravel()))
        for ours, exact in zip(densities, answer.density, strict=True)
    ]
    fluxes = np.transpose([solution.observables[f"flux.{side}"] for side in SIDES[: len(hard.walls)]])
    flux_errors = abs(fluxes - answer.flux).max(axis=1) / answer.flux_scale
    return Record(
        seed,
        solver.tolerance,
        seconds,
        error=_beyond(errors, answer.error),
        estimate=solution.error_estimate,
        flux_error=_beyond(flux_errors, answer.flux_error),
        **(_passage_errors(solution.first_passage, answer, system) if hard.first_passage else {}),
        oracle_error=float(answer.error.max()),
        warnings=solution.warnings,
    )


def summary(records: Sequence[Record], subject: str = "Hard problems") -> list[Figure]:
    def failing(name: str, kind: str) -> Figure:
        seeds = [record.seed for record in records if kind in record.failures]
        return Figure(name, len(seeds), f"seeds {', '.join(map(str, seeds[:12]))}" if seeds else "", at_most=0)

    slowest = max(records, key=lambda record: record.seconds)
    return [
        failing(f"{subject}: over the tolerance with no warning", "density"),
        failing("  with a flux over it", "flux"),
        failing("  with an escape time over it", "passage"),
        failing("  that raise, or take too long", "raised"),
        Figure("  that warn, in percent", 100 * np.mean([r.warned for r in records]), f"of {len(records)}", at_most=5),
        Figure("  median seconds", float(np.median([record.seconds for record in records]))),
        Figure("  most seconds", slowest.seconds, f"seed {slowest.seed}"),
    ]


def _nodal(solution: fpe.Solution, hard: HardProblem, t: float) -> np.ndarray:
    """[node, state], in the oracle's order of nodes, on every rank."""
    cells, columns = np.array(hard.grid.cells), []
    for state in hard.states:
        field = solution.field(state.name, t)
        space = field.function_space
        owned = space.dofmap.index_map.size_local
        offsets = space.tabulate_dof_coordinates()[:owned, : len(cells)] - hard.grid.lower
        indices = np.rint(offsets / hard.grid.lengths * cells)
        values = np.zeros(cells + 1)
        values[tuple(indices.astype(int).T)] = field.x.array[:owned]
        columns.append(space.mesh.comm.allreduce(values.ravel(), MPI.SUM))
    return np.transpose(columns)


def _passage_errors(passage: Any, answer: Answer, system: System) -> dict[str, float]:
    def error(ours: float, exact: float) -> float:
        if math.isnan(ours):  # "sooner than the mesh resolves" is fair within some times the time to cross a cell
            return 0.0 if exact < _crossing_time(system) else math.inf
        return 0.0 if ours == exact else _relative(abs(ours - exact), exact)

    median = passage.quantiles[0.5]
    if answer.median == math.inf and median > answer.horizon:
        median = math.inf
    return {
        "mean_error": error(passage.mean, answer.mean),
        "median_error": _beyond([error(median, answer.median)], [answer.median_error]),
        "decayed_error": abs(passage.decayed - answer.decayed),
    }


def _crossing_time(system: System) -> float:
    """Of the slowest mobile state through one cell, where its diffusivity is largest."""
    grid = system.problem.grid
    squared = sum((length / count) ** 2 for length, count in zip(grid.lengths, grid.cells, strict=True))
    sizes = [(s, s.diffusivity or s.anisotropy[0][0]) for s in system.problem.states if s.mobile]
    return max(shortest_time(system), *((squared / profile.size) ** (1 / s.alpha) for s, profile in sizes))


def _relative(difference: float, size: float) -> float:
    if difference == 0:
        return 0.0
    return difference / size if 0 < size < math.inf else math.inf


def _beyond(errors: Any, oracle_errors: Any) -> float:
    """The largest excess over the oracle's own error. A NaN from the package is infinitely wrong."""
    errors = np.where(np.isnan(errors), np.inf, errors)
    return float(np.max(errors - oracle_errors, initial=0))


@contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """In the process's own CPU time, so that a busy machine changes no verdict."""

    def expire(*_: object) -> None:
        raise TimeoutError(f"not finished after {seconds:g} s")

    previous = signal.signal(signal.SIGPROF, expire)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
