"""Convergence studies in space and in time."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from fpe_internal.display import Table, Tabular
from fpe_internal.errors import AccuracyWarning, InputError
from fpe_internal.io.case import Case, required_time
from fpe_internal.mesh.refinement import refined
from fpe_internal.model import checks
from fpe_internal.model.observe import Observe
from fpe_internal.model.problem import Problem
from fpe_internal.model.solver import Solver
from fpe_internal.model.times import Time
from fpe_internal.progress import Progress
from fpe_internal.solving.budget import require_room
from fpe_internal.solving.solution import Solution
from fpe_internal.solving.sweep import Sweep, Times
from fpe_internal.studies import norms

_TOLERANCE = 1e-10
_FIRST_STEPS = 16
_LATEX = {**{sign: f"\\{sign}" for sign in "&%$#_{}"}, "\\": r"\textbackslash{}", "~": r"\textasciitilde{}"}
_LATEX |= {"^": r"\textasciicircum{}", "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}


class Level(NamedTuple):
    """`resolution` is the number of cells or steps, and `size` their width or length. H1 is the seminorm."""

    state: str
    resolution: int
    size: float
    l2_error: float
    l2_rate: float | None
    h1_error: float
    h1_rate: float | None


@dataclass(frozen=True, repr=False)
class Study(Tabular):
    """Errors at time `t`: against the exact solution, or else each level against the next."""

    vary: str
    t: float
    exact: bool
    levels: tuple[Level, ...]
    warnings: tuple[str, ...]

    @property
    def header(self) -> list[str]:
        return ["state", *(("cells", "h") if self.vary == "space" else ("steps", "tau")), *Level._fields[3:]]

    def of(self, state: str) -> list[Level]:
        return [level for level in self.levels if level.state == state]

    def latex(self) -> str:
        size = "$h$" if self.vary == "space" else r"$\tau$"
        header = ["state", self.header[1], size, "$L^2$ error", "rate", "$H^1$ error", "rate"]
        # The braces keep a name that starts with [ or * from being read as an option of the line break before it.
        rows = [["{" + "".join(_LATEX.get(c, c) for c in name) + "}", *rest] for name, *rest in self._rows()]
        lines = [" & ".join(row) + r" \\" for row in (header, *rows)]
        body = [r"\begin{tabular}{lrrrrrr}", r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}"]
        return "\n".join(body) + "\n"

    def plot(self) -> Any:
        """Errors against h or the step, on logarithmic axes, as a matplotlib figure."""
        from fpe_internal.plot.studies import ErrorCurve, study_figure

        by_norm: dict[str, list[ErrorCurve]] = {"L2": [], "H1": []}
        for state in dict.fromkeys(level.state for level in self.levels):
            levels = self.of(state)
            by_norm["L2"].append(ErrorCurve(state, [level.l2_error for level in levels], levels[-1].l2_rate))
            by_norm["H1"].append(ErrorCurve(state, [level.h1_error for level in levels], levels[-1].h1_rate))
        sizes = [level.size for level in levels]
        return study_figure("mesh width h" if self.vary == "space" else "step τ", sizes, by_norm)

    def _rows(self) -> list[list[str]]:
        formats = ("s", "d", ".4g", ".3e", ".2f", ".3e", ".2f")
        return [["" if v is None else format(v, f) for v, f in zip(row, formats, strict=True)] for row in self.levels]

    def _table(self) -> Table:
        against = "the exact solution" if self.exact else "the next level"
        notes = [f"warning: {warning}" for warning in self.warnings]
        return Table(
            f"Convergence in {self.vary} at t = {self.t:g}, against {against}", self.header, self._rows(), notes
        )


def converge(
    subject: Case | Problem,
    times: Times | None = None,
    method: Solver | None = None,
    *,
    vary: str = "space",
    levels: int = 4,
    progress: bool = False,
) -> Study:
    """Halve the mesh width, or with vary="time" the step, to give `levels` errors at the last output time.

    A case brings its own times and method. The tolerance is tightened, so that it does not bend the rates.
    """
    vary, levels = checks.keyword(vary, "vary", ("space", "time")), checks.whole(levels, "levels", 1, 24)
    checks.instance(subject, Case | Problem, "subject", "a Problem, or a Case from read_case")
    if isinstance(subject, Case):
        times, method = required_time(subject) if times is None else times, method or subject.solver
    if times is None:
        raise InputError("times are missing; only a case brings its own")
    time, solver = Time.of(times), method or Solver()
    time, solver = Time(time.horizon, [time.values[-1]]), _tightened(solver, vary)
    known = [state.exact is not None for state in subject.states]
    if any(known) != (exact := all(known)):
        raise InputError("states: exact is given for some states only; give it for all, or for none")
    count = levels + (not exact)
    runs = _in_space(subject, solver, count) if vary == "space" else _in_time(subject, solver, count)
    cautions: list[str] = []

    def solutions() -> Iterator[Solution]:
        with Sweep() as sweep, Progress(shown=progress).bar("levels", count, "levels") as bar:
            for problem, own in runs:
                with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                    solution = sweep.solve(problem, time, own)
                cautions.extend(c for c in solution.warnings if not c.startswith("the tolerance"))
                bar.update()
                yield solution

    pairs = ((s, s) for s in solutions()) if exact else itertools.pairwise(solutions())
    rows: dict[str, list[Level]] = {state.name: [] for state in subject.states}
    for solution, finer in pairs:
        distances = norms.from_exact(solution) if exact else norms.between(solution, finer)
        for own, name, (l2, h1) in zip(rows.values(), rows, distances, strict=True):
            rates = (_rate(own[-1].l2_error, l2), _rate(own[-1].h1_error, h1)) if own else (None, None)
            own.append(Level(name, *_resolution(solution, vary, time), l2, rates[0], h1, rates[1]))
        size = math.hypot(*(solution.observables[f"norm.{name}"][-1] for name in rows))
        if math.hypot(*(l2 for l2, _ in distances)) < 10 * max(1e-14, finer.error_estimate) * size:
            cautions.append("the finest errors are near the solver's own, so their rates mean little")
    slowest = min(own[-1].l2_rate or math.inf for own in rows.values())
    if exact and vary == "time" and slowest < solver.bdf_order - 0.5:
        cautions.append("errors against the exact solution include that of the mesh, which may hide the order")
    found = tuple(itertools.chain(*rows.values()))
    return Study(vary, float(time.values[-1]), exact, found, tuple(dict.fromkeys(cautions)))


def _tightened(solver: Solver, vary: str) -> Solver:
    given = {field.name: getattr(solver, field.name) for field in dataclasses.fields(solver)}
    if vary == "time":
        given |= {"method": "cq", "steps": solver.steps or _FIRST_STEPS}
    chooses_steps = not given["steps"] and (solver.method == "cq" or solver.reduction == "none")
    return Solver(**given | {"tolerance": solver.tolerance if chooses_steps else min(solver.tolerance, _TOLERANCE)})


def _in_space(subject: Case | Problem, solver: Solver, count: int) -> Iterator[tuple[Problem, Solver]]:
    problem = _plain(subject)
    require_room(problem, solver, count - 1)
    for level in range(count):
        if level and isinstance(subject, Case):  # a case knows its shape, and puts new nodes on a curved boundary
            mesh = dataclasses.replace(subject.mesh, refine=subject.mesh.refine + level)
            problem = _plain(dataclasses.replace(subject, mesh=mesh))
        elif level:
            problem = dataclasses.replace(problem, mesh=refined(problem.domain))
        yield problem, solver


def _in_time(subject: Case | Problem, solver: Solver, count: int) -> Iterator[tuple[Problem, Solver]]:
    problem = _plain(subject)
    yield from [(problem, dataclasses.replace(solver, steps=(solver.steps or 1) << level)) for level in range(count)]


def _plain(subject: Case | Problem) -> Problem:
    problem = subject.problem() if isinstance(subject, Case) else subject
    return dataclasses.replace(problem, observe=Observe())


def _resolution(solution: Solution, vary: str, time: Time) -> tuple[int, float]:
    if vary == "time":
        return solution.statistics["steps"], time.horizon / solution.statistics["steps"]
    return norms.cells_and_width(solution.problem.domain.mesh)


def _rate(coarse: float, fine: float) -> float | None:
    return math.log2(coarse / fine) if coarse and fine else None
