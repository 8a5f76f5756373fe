"""Least squares from several starts, on a reduced model that is checked wherever it is trusted."""

import dataclasses
from contextlib import closing, suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from fpe_internal.arrays import Array
from fpe_internal.cautions import Caution, issue
from fpe_internal.errors import ComputationError, FitWarning, InputError, located
from fpe_internal.io.case import Case, communicator
from fpe_internal.model import checks
from fpe_internal.model.state import remembers
from fpe_internal.parallel import one_thread_per_rank
from fpe_internal.progress import Progress
from fpe_internal.solving.solution import Solution
from fpe_internal.studies.fitting import statistics
from fpe_internal.studies.fitting.curves import measured_curves
from fpe_internal.studies.fitting.objective import Objective
from fpe_internal.studies.fitting.result import Comparison, FitResult

# Steps of the differences, as shares of a parameter's range: in the search, for the errors, and across facets.
_STEP, _WIDE_STEP, _FACET_STEP = 1e-4, 1e-3, 0.15
# Minima that are nearer than this share of every range are one.
_SAME_MINIMUM = 0.03
_MOST_ROUNDS = 6
_MOST_MESHES = 3


class Minimum(NamedTuple):
    rss: float
    point: Array
    converged: bool = True


class _Known(Exception):
    """A start has led into a minimum that an earlier one found."""


def fit(case: Case, *, progress: bool = False) -> FitResult:
    """Fit the parameters in `case.fit.vary` to the case's data, by least squares within their bounds.

    Parameters
    ----------
    case
        One with a table [fit]. The search starts first from its own values. With an accuracy, the mesh is made
        for the matched columns at those values, and refined if the best ones need it.
    progress
        Whether to show a progress bar.

    Returns
    -------
    FitResult
        The estimates with their errors, the fitted curves, and what the data do not support.

    Raises
    ------
    InputError
        If the case has no [fit], or the data cannot be read or are too few.
    ComputationError
        If the model cannot be solved.

    Examples
    --------
    >>> import fpe_internal as fpe
    >>> from pathlib import Path
    >>> _ = Path("example.toml").write_text('''
    ... parameters = { D = 1 }
    ... mesh = { shape = "interval", cells = 20 }
    ... states.free = { alpha = 1, diffusivity = "D", initial = "sin(pi * x)" }
    ... fit = { data = "example.csv", time = "t", match.mass = "m", vary.D = [0.1, 10], starts = 1 }
    ... ''')
    >>> _ = Path("example.csv").write_text("t,m\\n0.01,0.52\\n0.05,0.24\\n0.1,0.09\\n")
    >>> result = fpe.fit(fpe.read_case("example.toml"))
    >>> round(result.parameters["D"].value, 1)
    2.0
    """
    checks.instance(case, Case, "case", "a Case, from read_case")
    comm = communicator(case)
    with located(str(case.path)), one_thread_per_rank(), Progress(comm, progress).bar("fit", unit="curves") as bar:
        data = measured_curves(case)
        assert case.fit is not None
        with closing(Objective(case, data, case.fit.vary, Progress(comm, progress))) as objective:
            objective.on_evaluation = bar.update
            start = np.array([scale.position(case.parameters[name]) for name, scale in objective.scales.items()])
            start = start.clip(0.01, 0.99)
            objective.choose_mesh(start)
            _require_curves(objective, start)
            best, others = _search(objective, [start, *_spread(case.fit.starts - 1, len(start))])
            best, checked = _on_a_mesh_that_suits(objective, best)
            jacobian = _jacobian(objective, best.point, _WIDE_STEP, objective(best.point), central=True)
            fitted = case.updated(objective.values(best.point))
            comparable = case.fit.compare and any(map(remembers, fitted.states))
            ordinary = _ordinary(objective, best, case.fit.starts) if comparable else None
            solution = checked or objective.fresh(best.point)[0]
    modelled = data.modelled(solution.observables, fitted.parameters)
    result = statistics.assess(objective, best.point, jacobian, modelled, solution, ordinary)
    of_search = _search_cautions(objective, best, others, result)
    cautions = [*result.warnings, *(Caution(text, FitWarning) for text in of_search)]
    issue(comm, cautions)
    return dataclasses.replace(result, warnings=tuple(cautions))


def _require_curves(objective: Objective, start: Array) -> None:
    """Faults of the input surface here; later, a point that fails is only avoided."""
    _, modelled = objective.fresh(start)
    for curve, values in zip(objective.data.curves, modelled, strict=True):
        if not np.isfinite(values).all():
            t = curve.times[~np.isfinite(values)][0]
            raise InputError(f"fit.match: '{curve.observable}' is not finite at t = {t:g} for the starting values")


def _on_a_mesh_that_suits(objective: Objective, best: Minimum) -> tuple[Minimum, Solution | None]:
    """The mesh was made for the starting values. If the best ones need a finer mesh, they are sought again on that.

    Also returns the solution at the best values with its errors, if any are asked for.
    """
    if not objective.knows_mesh_error:
        return best, None
    solution, refined = objective.checked(best.point)
    for _ in range(_MOST_MESHES):
        if not refined:
            break
        objective.confirm(best.point)
        best = _search(objective, [best.point])[0]
        solution, refined = objective.checked(best.point)
    return best, solution


def _spread(count: int, size: int) -> Array:
    """A Latin hypercube that keeps away from the bounds."""
    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return 0.1 + 0.8 * (ranks + 0.5) / max(1, count)


def _search(objective: Objective, starts: list[Array]) -> tuple[Minimum, list[Minimum]]:
    minima: list[Minimum] = []
    for start in starts:
        with suppress(_Known):
            minima.append(_descend(objective, start, 1e-4, minima))
    minima.sort(key=lambda minimum: minimum.rss)
    if not minima or not np.isfinite(minima[0].rss):
        raise ComputationError("the model could not be solved at any start; narrow the bounds in fit.vary")
    best = _descend(objective, minima[0].point, 1e-10)
    for _ in range(_MOST_ROUNDS):
        # Neighbours too, or a parameter that reshapes the data would have a false derivative.
        neighbour = best.point + 0.02 * np.where(best.point < 0.5, 1, -1)
        with suppress(InputError, ComputationError):
            objective.confirm(neighbour)
        objective.confirm(best.point)
        if abs(np.sum(objective(best.point) ** 2) - best.rss) <= 1e-4 * best.rss:
            break
        best = _descend(objective, best.point, 1e-10)
    return best, minima[1:]


def _descend(objective: Objective, start: Array, tolerance: float, known: list[Minimum] | None = None) -> Minimum:
    latest = {}

    # SciPy sizes its first step by the distance from 0, so it works one unit away from there.
    def residuals(shifted: Array) -> Array:
        if any(abs(shifted - 1 - minimum.point).max() < _SAME_MINIMUM for minimum in known or ()):
            raise _Known
        if shifted.tobytes() not in latest:
            latest[shifted.tobytes()] = objective(shifted - 1)
        return latest[shifted.tobytes()]

    def jacobian(shifted: Array) -> Array:
        return _jacobian(objective, shifted - 1, _STEP, residuals(shifted))

    first = 1 + start.clip(1e-9, 1 - 1e-9)
    if not np.isfinite(residuals(first)).all():
        return Minimum(np.inf, start)
    found = least_squares(residuals, first, jacobian, (1, 2), ftol=tolerance, xtol=1e-7, gtol=None, max_nfev=100)
    return Minimum(2 * found.cost, found.x - 1, found.status > 0)


def _jacobian(objective: Objective, point: Array, step: float, residuals: Array, central: bool = False) -> Array:
    """By differences that stay within the bounds, and on the side where the model can be solved."""

    def difference(axis: Array, step: float, central: bool) -> Array:
        slopes: list[Array] = []
        for signed in (step, -step):
            if 0 <= point @ axis + signed <= 1 and (central or not slopes):
                slope = (objective(point + signed * axis) - residuals) / signed
                if np.isfinite(slope).all():
                    slopes.append(slope)
        return np.mean(slopes, axis=0) if slopes else 0 * residuals

    columns = []
    for axis, name in zip(np.eye(len(point)), objective.scales, strict=True):
        if objective.moves_a_wall(name):  # facet by facet, so that a small step sees nothing or a cliff
            columns.append(difference(axis, _FACET_STEP, central=True))
        else:
            columns.append(difference(axis, step, central))
    return np.column_stack(columns)


def _ordinary(objective: Objective, best: Minimum, starts: int) -> Comparison:
    """The best that ordinary diffusion can do, with the parameters that still act when all orders are 1."""
    scales, names, objective.ordinary = objective.scales, np.array(list(objective.scales)), True
    case = objective.case
    try:
        inside = best.point.clip(0.01, 0.99)
        objective.confirm(inside)
        acts = _jacobian(objective, inside, _WIDE_STEP, objective(inside)).any(axis=0)
        objective.case = case.updated(objective.values(inside))
        objective.scales = {name: scales[name] for name in names[acts]}
        if acts.any():
            found, _ = _search(objective, [inside[acts], *_spread(min(starts, 3) - 1, len(objective.scales))])
        else:
            found = Minimum(float(np.sum(objective(inside[acts]) ** 2)), inside[acts])
        return Comparison(objective.values(found.point), found.rss, statistics.aic(objective, found.rss))
    finally:
        objective.scales, objective.ordinary, objective.case = scales, False, case


def _search_cautions(objective: Objective, best: Minimum, others: list[Minimum], result: FitResult) -> list[str]:
    cautions = [] if best.converged else ["the optimiser ran out of iterations; start nearer, or vary fewer parameters"]
    if abs(result.rss - best.rss) > 0.01 * result.rss + statistics.solver_noise(objective):
        cautions.append(f"a fresh solve gives rss = {result.rss:.4g}, not {best.rss:.4g}; lower solver.tolerance")
    for name in filter(objective.moves_a_wall, objective.scales):
        cautions.append(f"{name} moves a wall facet by facet, so the mesh and not its standard error limits it")
    rivals = [other for other in others if statistics.aic(objective, other.rss) < result.aic + 4]
    if rival := next((other for other in rivals if abs(other.point - best.point).max() > 5 * _SAME_MINIMUM), None):
        values = ", ".join(f"{name} = {value:.4g}" for name, value in objective.values(rival.point).items())
        cautions.append(f"other values fit almost as well (rss = {rival.rss:.4g}): {values}")
    return cautions
