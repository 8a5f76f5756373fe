"""Finding a mesh for an accuracy: solve at two degrees, compare, refine where the goals need it, and so on."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

from fpe_internal import ram
from fpe_internal.cautions import Caution
from fpe_internal.errors import InputError, MeshWarning, ToleranceWarning
from fpe_internal.model.domain import Domain
from fpe_internal.model.problem import HIGHEST_DEGREE, Problem
from fpe_internal.model.solver import Solver
from fpe_internal.model.times import Time, positive_times
from fpe_internal.progress import Progress
from fpe_internal.solving.accuracy.checking import solved_for_comparison
from fpe_internal.solving.accuracy.comparison import with_errors
from fpe_internal.solving.accuracy.discretisations import cell_count, improved, node_count, on_domain, starting_domain
from fpe_internal.solving.accuracy.goals import Goals, Verdict
from fpe_internal.solving.accuracy.refining import Refiner
from fpe_internal.solving.budget import estimated_bytes
from fpe_internal.solving.recorder import Recorder
from fpe_internal.solving.solution import Solution
from fpe_internal.solving.workspace import Workspace

# By dimension: the limit on the unknowns, unless the user states another. Either takes minutes on one core.
_MOST_UNKNOWNS = {1: 100_000, 2: 500_000, 3: 400_000}
_SHARE_OF_FREE_MEMORY = 0.5
# The solves that are compared get this share of the accuracy as their tolerance, and less for a sensitive goal.
_TOLERANCE_SHARE, _TIGHTEST = 0.05, 1e-11
# In 2D, degrees 3 and 4 are faster than 2 and 3 from this accuracy on.
_HIGH_ACCURACY = 3e-5
# Between two checks the cells grow by at most this factor, or to so many: a prediction holds only so far.
_MOST_GROWTH, _FEW_CELLS = 5.0, {1: 100, 2: 1500, 3: 2500}
# They grow by at least the first factor, and by the second if the last rounds have not cut the error to this share.
_LEAST_GROWTH, _GROWTH_IF_STALLED, _PROGRESS = 1.1, 2.0, 0.75
_MOST_STALLS = 4


def most_unknowns(solver: Solver, dimension: int) -> int:
    return solver.max_unknowns or _MOST_UNKNOWNS[dimension]


@dataclass(frozen=True)
class Check:
    """Two solves on `domain` to `tolerance`: the `answer`, which may be the better one, and the `other`."""

    domain: Domain
    tolerance: float
    answer: Solution
    other: Solution
    is_better: bool
    goals: Goals

    def verdict(self) -> Verdict:
        return self.goals.judged(with_errors(self.answer, self.other, self.tolerance, is_better=self.is_better))


@dataclass(frozen=True)
class Adapted:
    """The `last` of so many `checks`. `asked` is the user's solver, and `solver` has the tolerance that is needed.

    `obstacle` says what ended the refinement too soon, if anything.
    """

    last: Check
    checks: int
    asked: Solver
    solver: Solver
    obstacle: str

    def solved(self, workspace: Workspace, time: Time, progress: Progress, recorder: Recorder) -> Solution:
        """The last answer serves if its tolerance does. Steps are taken again, now with checkpoints."""
        check, problem, accuracy = self.last, self.last.answer.problem, self.asked.accuracy or 0.0
        if check.answer.method == "laplace" and check.tolerance <= self.solver.tolerance:
            with progress.phase("output"):
                workspace.replay(check.answer, recorder)
        else:
            answer = workspace.solve(problem, time, self.solver, progress, recorder, mesh_is_checked=True)
            check = replace(check, answer=answer, tolerance=self.solver.tolerance)
        verdict = check.verdict()
        solution, worst, cautions = verdict.solution, verdict.worst, list(verdict.solution.warnings)
        if worst.error > accuracy:
            cause = self.obstacle or "the solves are not accurate enough to tell; lower solver.tolerance"
            text = f"the accuracy {accuracy:g} was not met: the error of {worst.goal} is {worst.error:.2g}; {cause}"
            cautions.append(Caution(text, MeshWarning))
        elif self._meets_asked_tolerance(solution):
            cautions = [caution for caution in cautions if not caution.is_a(ToleranceWarning)]
        of_mesh = {"degree": problem.degree, "cells": cell_count(problem.domain), "checks": self.checks}
        statistics = {**solution.statistics, "seconds": dict(progress.seconds), "adapted": of_mesh}
        return replace(solution, warnings=tuple(cautions), statistics=statistics)

    def _meets_asked_tolerance(self, solution: Solution) -> bool:
        """If so, all that can be missed is the tighter one, which the user never asked for."""
        passage = solution.first_passage
        errors = [*passage.quantile_errors.values(), passage.mean_error] if passage else []
        return solution.error_estimate <= self.asked.tolerance and all(map(math.isfinite, errors))


class Adaptation:
    """For one problem, whose mesh is the start. `workspace` is left with the factors and bases of the final one.

    With a degree of the user's, that degree is the answer, and the next one checks it. Otherwise the higher of two
    degrees is the answer, since it has to be computed anyway. They are lower if the first mesh is large already.
    """

    def __init__(self, problem: Problem, time: Time, solver: Solver, workspace: Workspace, progress: Progress) -> None:
        if problem.tied_to_mesh:
            raise InputError(
                "solver.accuracy: UFL expressions and Functions belong to one mesh, and cannot follow its refinement; "
                "give them as formulas or callables, or ask for mesh_error in place of accuracy"
            )
        assert solver.accuracy is not None
        self._accuracy, self._time, self._solver = solver.accuracy, time, solver
        self._workspace, self._progress = workspace, progress
        self._dimension, self._is_better = problem.domain.mesh.topology.dim, not problem.degree_given
        high = self._dimension == 1 or (self._dimension == 2 and self._accuracy < _HIGH_ACCURACY)
        self._problem = problem if problem.degree_given else replace(problem, degree=3 if high else 2)
        self._tolerance = max(_TOLERANCE_SHARE * self._accuracy, _TIGHTEST)
        self._obstacle = ""

    def run(self) -> Adapted:
        domain = starting_domain(self._problem)
        while not self._allowed(domain) and self._is_better and self._problem.degree > 1:
            self._problem, self._obstacle = replace(self._problem, degree=self._problem.degree - 1), ""
        least_error, stalls, checks = math.inf, 0, 0
        with self._refiner() as refiner:
            while True:
                verdict = (check := self._checked(domain)).verdict()
                error, checks = verdict.worst.error, checks + 1
                stalls = stalls + 1 if _PROGRESS * least_error < error < 1 else 0
                least_error = min(least_error, error)
                if stalls == _MOST_STALLS:
                    self._obstacle = "refinement has ceased to reduce it"
                if error <= self._accuracy or self._obstacle:
                    break
                cells = cell_count(domain)
                least_cells = cells * (_GROWTH_IF_STALLED if stalls else _LEAST_GROWTH)
                most_cells = max(_MOST_GROWTH * cells, _FEW_CELLS[self._dimension])
                with self._progress.phase("adaptation"):
                    coarser, domain = domain, refiner(domain, verdict.misses, least_cells, most_cells)
                if domain is coarser:
                    self._obstacle = self._obstacle or "the cells that cause it are as small as rounding allows"
                    break
        tolerance = min(self._solver.tolerance, self._tolerance)
        return Adapted(check, checks, self._solver, replace(self._solver, tolerance=tolerance), self._obstacle)

    def _checked(self, domain: Domain) -> Check:
        """A check that passes has a tolerance that suits its goals. One that fails only hands it on to the next."""
        with self._progress.phase("adaptation"), closing(Workspace()) as spare:
            worse = on_domain(self._problem, domain, self._problem.degree)
            better = improved(self._problem, domain)
            answer, other = (better, worse) if self._is_better else (worse, better)
            observables = self._workspace.assembled(answer, self._time, self._solver)
            goals = Goals.of(answer, observables, positive_times(self._time), self._solver.goals)
            while True:
                solutions = self._solved(self._workspace, answer), self._solved(spare, other)
                check = Check(domain, self._tolerance, *solutions, self._is_better, goals)
                verdict = check.verdict()
                needed = max(_TOLERANCE_SHARE * self._accuracy / goals.sensitivity(verdict.solution), _TIGHTEST)
                if self._tolerance <= 2 * needed:
                    return check
                self._tolerance = needed
                if verdict.worst.error > self._accuracy:
                    return check

    def _solved(self, workspace: Workspace, problem: Problem) -> Solution:
        return solved_for_comparison(workspace, problem, self._time, self._solver, self._tolerance, self._progress)

    @contextmanager
    def _refiner(self) -> Iterator[Refiner]:
        with self._progress.bar("refining", unit="rounds") as bar:

            def report(domain: Domain) -> None:
                bar.set_postfix_str(f"{cell_count(domain):,} cells", refresh=False)
                bar.update()

            yield Refiner(self._problem, self._time, self._solver, self._accuracy, self._allowed, report)

    def _allowed(self, domain: Domain) -> bool:
        """Whether the better of the two solves on `domain` is within the limits. If not, that is the obstacle."""
        degree, states, comm = self._problem.degree, len(self._problem.states), domain.mesh.comm
        halved = 2**self._dimension if degree == HIGHEST_DEGREE else 1
        degree = min(degree + 1, HIGHEST_DEGREE)
        limit = most_unknowns(self._solver, self._dimension)
        needed = estimated_bytes(halved * cell_count(domain), self._dimension, degree, states, self._solver, 0)
        if halved * states * node_count(domain, degree) > limit:
            self._obstacle = f"a finer mesh would pass solver.max_unknowns = {limit:,}; raise that, or ask for less"
        elif comm.bcast(states * needed > _SHARE_OF_FREE_MEMORY * ram.free_bytes(comm)):
            self._obstacle = "a finer mesh would not fit in memory; run on more machines, or ask for less"
        return not self._obstacle
