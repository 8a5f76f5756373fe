"""What the data say of each parameter, and what they do not."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from fpe_internal.arrays import Array
from fpe_internal.cautions import Caution
from fpe_internal.errors import DecayedWarning, FitWarning
from fpe_internal.model.state import remembers
from fpe_internal.solving.solution import Solution
from fpe_internal.studies.fitting.objective import Objective, Scale
from fpe_internal.studies.fitting.result import Comparison, Estimate, FitResult, FittedCurve

_AT_BOUND = 1e-3
_BLIND = 1e-6
_CORRELATED = 0.99
# A gain in AIC under this is weak evidence: one useless parameter reaches it by chance once in 200 fits.
_CONVINCING = 6.0


def aic(objective: Objective, rss: float) -> float:
    """For Gaussian noise whose level is estimated too."""
    count = sum(len(curve.times) for curve in objective.data.curves)
    return count * math.log(max(rss, solver_noise(objective), 1e-300) / count) + 2 * (len(objective.scales) + 1)


def solver_noise(objective: Objective) -> float:
    """The rss that the solver's own error could leave on perfect data."""
    return objective.case.solver.tolerance**2 * sum(np.sum((c.measured / c.errors) ** 2) for c in objective.data.curves)


def assess(
    objective: Objective,
    point: Array,
    jacobian: Array,
    modelled: list[Array],
    solution: Solution,
    ordinary: Comparison | None,
) -> FitResult:
    data, residuals = objective.data, objective.data.residuals(modelled)
    rss, freedom = float(residuals @ residuals), len(residuals) - len(point)
    weighted = bool(objective.case.fit and objective.case.fit.errors)
    # Given errors are believed unless the scatter is larger than they allow.
    variance = max(rss / freedom, 1.0 if weighted else solver_noise(objective) / freedom)
    spreads, correlations = _covariance(jacobian, variance)
    reach = float(stdtrit(freedom, 0.975))
    estimates = {
        name: _estimate(scale, position, spread, reach)
        for (name, scale), position, spread in zip(objective.scales.items(), point, spreads, strict=True)
    }
    if (shifts := _mesh_shifts(objective, point, jacobian, residuals, solution)) is not None:
        estimates = {name: dataclasses.replace(own, mesh_error=shifts[name]) for name, own in estimates.items()}
    table = {
        a: dict(zip(estimates, map(float, row), strict=True)) for a, row in zip(estimates, correlations, strict=True)
    }
    curves = tuple(FittedCurve(**vars(curve), fitted=own) for curve, own in zip(data.curves, modelled, strict=True))
    own_aic = aic(objective, rss)
    texts = [
        *_parameter_cautions(estimates, table),
        *_mesh_cautions(estimates),
        *_order_cautions(objective, estimates, own_aic, ordinary),
        *(_residual_cautions(curves) if rss > 100 * solver_noise(objective) else ()),
        *([f"the scatter is {math.sqrt(variance):.2g} times the given errors"] if weighted and variance > 4 else []),
    ]
    # Where the solution is almost nothing, a large relative error cannot move a least-squares fit.
    of_solve = [warning for warning in solution.warnings if not warning.is_a(DecayedWarning)]
    cautions = [*(Caution(text, FitWarning) for text in texts), *of_solve]
    return FitResult(
        estimates, rss, own_aic, table, ordinary, curves, solution, objective.evaluations, data.notes, tuple(cautions)
    )


def _mesh_shifts(
    objective: Objective, point: Array, jacobian: Array, residuals: Array, solution: Solution
) -> dict[str, float] | None:
    """How far each parameter would move if the curves moved by the mesh's error: one step of Gauss and Newton."""
    if solution._displaced is None:
        return None
    data, parameters = objective.data, objective.case.updated(objective.values(point)).parameters
    change = data.residuals(data.modelled(solution._displaced, parameters)) - residuals
    step = np.linalg.lstsq(jacobian, np.nan_to_num(change), rcond=_BLIND)[0]
    pairs = zip(objective.scales.items(), point, step, strict=True)
    return {name: float(abs(own) * scale.slope(position)) for (name, scale), position, own in pairs}


def _mesh_cautions(estimates: dict[str, Estimate]) -> Iterator[str]:
    """The shift is a few times the true one, so it is compared with a whole standard error."""
    limited = [name for name, own in estimates.items() if (own.mesh_error or 0.0) > own.stderr]
    if limited:
        yield f"the mesh moves {', '.join(limited)} by more than the standard error; give a smaller solver.accuracy"


def _covariance(jacobian: Array, variance: float) -> tuple[Array, Array]:
    """Standard errors of the positions, infinite along directions that change nothing, and their correlations."""
    _, strengths, directions = np.linalg.svd(jacobian, full_matrices=False)
    blind = strengths <= _BLIND * strengths[0]
    inverse = directions.T / np.maximum(strengths, _BLIND * strengths[0] or 1.0) ** 2 @ directions
    spreads = np.sqrt(np.diag(inverse))
    seen = np.sqrt(variance * np.sum((directions[~blind] / strengths[~blind, None]) ** 2, axis=0))
    return np.where((abs(directions[blind]) > 1e-3).any(axis=0), np.inf, seen), inverse / np.outer(spreads, spreads)


def _estimate(scale: Scale, position: float, spread: float, reach: float) -> Estimate:
    value, stderr = scale.value(position), spread * scale.slope(position)
    low, high = position - reach * spread, position + reach * spread
    status = "determined"
    if (low <= 0 and high >= 1) or (scale.lower > 0 and stderr > value):
        status = "undetermined"
    if min(position, 1 - position) < _AT_BOUND and math.isfinite(spread):
        status = "at lower bound" if position < 0.5 else "at upper bound"
    return Estimate(value, stderr, (scale.value(max(0, low)), scale.value(min(1, high))), status)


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


def _order_cautions(
    objective: Objective, estimates: dict[str, Estimate], own_aic: float, ordinary: Comparison | None
) -> Iterator[str]:
    if ordinary and ordinary.aic - own_aic < _CONVINCING:
        yield (
            f"ordinary diffusion fits about as well or better (AIC {ordinary.aic:.1f} against {own_aic:.1f}): "
            "these data do not support an order below 1"
        )
        return
    values = {name: estimate.value for name, estimate in estimates.items()}
    fitted = objective.case.updated(values).states
    if any(map(remembers, fitted)) and any(e.status != "determined" for e in estimates.values()):
        yield "with a parameter on a bound or undetermined, this fit is no evidence for the value of any order"
    elif ordinary is None and any(map(remembers, fitted)):
        yield "before you report an order below 1, set compare = true to see whether ordinary diffusion fits as well"


def _residual_cautions(curves: tuple[FittedCurve, ...]) -> Iterator[str]:
    for curve in curves:
        residuals = (curve.measured - curve.fitted) / curve.errors
        level = np.average(curve.measured, weights=curve.errors**-2)
        if residuals @ residuals > 2 * np.sum(((curve.measured - level) / curve.errors) ** 2):
            yield f"the model misses '{curve.column}' by more than a constant would; check its units and scale"
        likeness = residuals[1:] @ residuals[:-1] / (residuals @ residuals or 1)
        if likeness > max(0.5, 3 / math.sqrt(len(residuals))):
            yield (
                f"the residuals of '{curve.column}' are not independent (lag-1 correlation {likeness:.2f}): "
                "the model misses something, and the standard errors are too small"
            )
