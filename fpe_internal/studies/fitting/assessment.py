"""What the data say of each parameter, and what they do not."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.cautions import Caution
from fpe_internal.errors import DecayedWarning, FitWarning
from fpe_internal.model.fit import LOG
from fpe_internal.solving.profiles import with_profiles_apart
from fpe_internal.solving.solution import Solution
from fpe_internal.studies.fitting import statistics
from fpe_internal.studies.fitting.descent import Minimum
from fpe_internal.studies.fitting.experiments import Experiment, Posed, Values
from fpe_internal.studies.fitting.objective import Objective
from fpe_internal.studies.fitting.patterns import findings
from fpe_internal.studies.fitting.result import Estimate, FitResult, Misfit, OrdinaryFit, fitted_curves

_CORRELATED = 0.99
# A gain in AIC under this is weak evidence: one useless parameter reaches it by chance once in 200 fits.
_CONVINCING = 6.0
# An rss under so many times what the solver's error could leave says nothing about the model.
_ABOVE_SOLVER_NOISE = 100
# Scatters that differ by these factors are worth a word: from the given errors, and between experiments.
_BEYOND_ERRORS, _UNEQUAL = 2.0, 5.0


class Outcome(NamedTuple):
    """What the search found. `remembers` tells whether any state has a memory there."""

    best: Minimum
    jacobian: Array
    flat_widths: Array
    ordinary: OrdinaryFit | None
    remembers: bool
    compared: bool


class _Fitted:
    """One experiment at the best values. `rows` are its own among the residuals of all."""

    def __init__(self, experiment: Experiment, values: Values, solution: Solution, first_row: int) -> None:
        self.experiment, self.solution, self.posed = experiment, solution, experiment.posed(values)
        self.data, self.rows = self.posed.data, slice(first_row, first_row + experiment.data.count)
        self.modelled = experiment.modelled(self.posed, solution.observables)
        self.residuals = self.data.residuals(self.modelled)
        self.curves = fitted_curves(self.data.curves, self.modelled)
        self.shifts = np.zeros((self.data.count, len(self.data.deviations)))
        for column, deviation in enumerate(self.data.deviations):
            moved = Posed(self.posed.case, self.data.displaced(deviation, self.posed.case.parameters))
            change = moved.data.residuals(experiment.modelled(moved, solution.observables)) - self.residuals
            self.shifts[:, column] = np.nan_to_num(change, posinf=0, neginf=0)

    def change_by_mesh(self) -> Array | None:
        if self.solution._displaced is None:
            return None
        return self.data.residuals(self.experiment.modelled(self.posed, self.solution._displaced)) - self.residuals

    def misfit(self) -> Misfit:
        differences = np.concatenate([curve.residuals for curve in self.curves])
        return Misfit(self.data.count, float(self.residuals @ self.residuals), math.sqrt(np.mean(differences**2)))

    def labelled(self, text: str) -> str:
        return f"{text} (experiment '{self.experiment.name}')" if self.experiment.name else text


def assess(objective: Objective, outcome: Outcome) -> FitResult:
    point, jacobian, experiments = outcome.best.point, outcome.jacobian, objective.experiments
    first_rows = itertools.accumulate((own.data.count for own in experiments), initial=0)
    values = objective.values(point)
    solved = zip(experiments, outcome.best.solutions, first_rows, strict=False)
    fits = [_Fitted(experiment, values, solution, first_row) for experiment, solution, first_row in solved]
    residuals = np.concatenate([own.residuals for own in fits])
    rss, weighted = float(residuals @ residuals), experiments[0].is_weighted
    # Given errors are believed unless the scatter is larger than they allow.
    least_variance = 1.0 if weighted else objective.solver_noise / (len(residuals) - len(point))
    shifts = list(_shifts(fits, len(residuals)))
    found = statistics.uncertainty(jacobian, residuals, [own.rows for own in fits], least_variance, shifts)
    # No data can tell apart the values that give the same wall, so an interval must reach over them.
    found = found._replace(spreads=np.hypot(found.spreads, outcome.flat_widths / found.reaches))
    estimates = {
        name: dataclasses.replace(statistics.estimate(scale, *own), mesh_error=moved)
        for (name, scale), moved, *own in zip(
            objective.scales.items(),
            _mesh_errors(objective, outcome, fits),
            point,
            found.spreads,
            found.reaches,
            strict=True,
        )
    }
    correlations = {
        name: dict(zip(estimates, row.tolist(), strict=True))
        for name, row in zip(estimates, found.correlations, strict=True)
    }
    texts = [
        *_parameter_cautions(estimates, correlations),
        *_mesh_cautions(estimates),
        *_order_cautions(estimates, objective.aic(rss), outcome),
    ]
    if rss > _ABOVE_SOLVER_NOISE * objective.solver_noise:
        of_curves, doubted = _curve_cautions(fits, jacobian)
        texts += [*of_curves, *_scatter_cautions(fits, found.variances, weighted)]
        for name in itertools.compress(list(estimates), doubted):
            if estimates[name].status == "determined":
                estimates[name] = dataclasses.replace(estimates[name], status="doubtful")
    solutions = {own.experiment.name: with_profiles_apart(own.solution) for own in fits}
    several = bool(experiments[0].name)
    return FitResult(
        estimates,
        rss,
        objective.aic(rss),
        correlations,
        outcome.ordinary.comparison if outcome.ordinary else None,
        tuple(curve for own in fits for curve in own.curves),
        solutions[experiments[0].name],
        sum(own.solves for own in experiments),
        tuple(own.labelled(note) for own in fits for note in _notes(own)),
        (*(Caution(text, FitWarning) for text in texts), *(caution for own in fits for caution in _of_solve(own))),
        solutions if several else {},
        {own.experiment.name: own.misfit() for own in fits if several},
        outcome.ordinary,
    )


def _notes(fitted: _Fitted) -> Iterator[str]:
    yield from fitted.data.notes
    for name in fitted.experiment.held:
        yield f"{name} is held at {fitted.experiment.case.parameters[name]:g}, as `set` gives it"
    for name, line in fitted.posed.case.observe.profiles.items():
        if any(line.start):
            yield f"positions are distances from {list(line.start)}, where the line '{name}' starts"


def _of_solve(fitted: _Fitted) -> Iterator[Caution]:
    """Where the solution is almost nothing, a large relative error can move only a fit of logarithms."""
    for warning in fitted.solution.warnings:
        if fitted.curves[0].scale == LOG or not warning.is_a(DecayedWarning):
            yield Caution(fitted.labelled(warning), warning.kind)


def _shifts(fits: Sequence[_Fitted], count: int) -> Iterator[statistics.Shift]:
    for fitted in fits:
        for column in fitted.shifts.T:
            residuals = np.zeros(count)
            residuals[fitted.rows] = column
            yield statistics.Shift(residuals, max(1, fitted.data.early_rows - 1))


def _mesh_errors(objective: Objective, outcome: Outcome, fits: Sequence[_Fitted]) -> list[float | None]:
    """How far each parameter would move if the curves moved by the mesh's error: one step of Gauss and Newton.

    The errors of several meshes are not trusted to cancel.
    """
    steps = np.zeros(len(objective.scales))
    for fitted in fits:
        if (own := fitted.change_by_mesh()) is None:
            return [None] * len(steps)
        change = np.zeros(objective.count)
        change[fitted.rows] = np.nan_to_num(own, posinf=0, neginf=0)
        steps += abs(np.linalg.lstsq(outcome.jacobian, change, rcond=statistics.BLIND)[0])
    pairs = zip(objective.scales.values(), outcome.best.point, steps, strict=True)
    return [float(step * scale.slope(position)) for scale, position, step in pairs]


def _mesh_cautions(estimates: dict[str, Estimate]) -> Iterator[str]:
    """The shift is a few times the true one, so it is compared with a whole standard error."""
    limited = [name for name, own in estimates.items() if (own.mesh_error or 0.0) > own.stderr]
    if limited:
        yield f"the mesh moves {', '.join(limited)} by more than the standard error; give a smaller solver.accuracy"


def _parameter_cautions(estimates: dict[str, Estimate], correlations: dict[str, dict[str, float]]) -> Iterator[str]:
    for name, estimate in estimates.items():
        if estimate.status == "undetermined":
            yield f"the data cannot determine {name}; do not report it, but fix it from other knowledge"
        elif estimate.status != "determined":
            yield (
                f"{name} sits on its {estimate.status.removeprefix('at ')}, {estimate.value:.4g}: the bound chose that "
                "value and not the data, and the other values and errors depend on it"
            )
    for a, b in itertools.combinations(estimates, 2):
        if abs(correlations[a][b]) > _CORRELATED:
            yield f"{a} and {b} are correlated at {correlations[a][b]:.4f}: the data fix only a combination of them"


def _order_cautions(estimates: dict[str, Estimate], own_aic: float, outcome: Outcome) -> Iterator[str]:
    if outcome.ordinary and (aic := outcome.ordinary.comparison.aic) - own_aic < _CONVINCING:
        yield (
            f"ordinary diffusion fits about as well or better (AIC {aic:.1f} against {own_aic:.1f}): "
            "these data do not support an order below 1, or any other memory"
        )
    elif outcome.remembers and any(estimate.status != "determined" for estimate in estimates.values()):
        yield "with a parameter on a bound or undetermined, this fit is no evidence for the value of any order"
    elif outcome.remembers and not outcome.compared:
        yield "before you report an order below 1, set compare = true to see whether ordinary diffusion fits as well"


def _curve_cautions(fits: Sequence[_Fitted], jacobian: Array) -> tuple[list[str], Array]:
    """Also tells which parameters act on a curve that the model misses."""
    texts: list[str] = []
    doubted = np.zeros(jacobian.shape[1], bool)
    for fitted in fits:
        if fitted.data.doubts:
            texts += map(fitted.labelled, fitted.data.doubts)
            doubted |= jacobian[fitted.rows].any(axis=0)
        ends = np.cumsum([len(curve.times) for curve in fitted.curves])[:-1]
        blocks = np.split(jacobian[fitted.rows], ends), np.split(fitted.shifts, ends)
        for match, modelled, slopes, shifts in zip(fitted.data.matches, fitted.modelled, *blocks, strict=True):
            with np.errstate(all="ignore"):
                for finding in findings(match, modelled, slopes, shifts, fitted.data.clock is None):
                    texts.append(finding.text)
                    if finding.casts_doubt:
                        doubted |= slopes.any(axis=0)
    return texts, doubted


def _scatter_cautions(fits: Sequence[_Fitted], variances: Sequence[float], weighted: bool) -> Iterator[str]:
    scatters = np.sqrt(variances)
    if weighted:
        for fitted, scatter in zip(fits, scatters, strict=True):
            if scatter > _BEYOND_ERRORS:
                yield fitted.labelled(f"the scatter is {scatter:.2g} times the given errors")
    elif scatters.max() > _UNEQUAL * scatters.min():
        most, least = (fits[int(place)].experiment.name for place in (scatters.argmax(), scatters.argmin()))
        yield (
            f"experiment '{most}' scatters by {scatters.max():.2g} and '{least}' by {scatters.min():.2g}, yet their "
            "rows count alike; give each its `errors`"
        )
