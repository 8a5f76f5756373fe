"""Standard errors and intervals of the parameters, from the linearised model.

With the Jacobian J, residuals r move the estimates by -J^+ r, where J^+ is its pseudo-inverse. So their covariance is

    J^+ (diag(variances) + S S^T) J^+^T

Each experiment has a variance of its own. The columns of S are what one standard error in a mean before t = 0 does to
the residuals: an error that all rows of a curve share.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from fpe_internal.arrays import Array
from fpe_internal.studies.fitting.parameters import Scale
from fpe_internal.studies.fitting.result import Estimate

_AT_BOUND = 1e-3
# A direction whose singular value is under this share of the largest changes nothing.
BLIND = 1e-6
# A parameter is undetermined if it has more than this share in such a direction.
_SHARE_OF_BLIND = 1e-3
# An experiment with fewer degrees of freedom takes the variance of all together.
_LEAST_FREEDOM = 3.0
_UPPER_QUANTILE = 0.975


class Shift(NamedTuple):
    """What one standard error in the means before t = 0 does to the residuals, and the freedom of that error."""

    residuals: Array
    freedom: float


class Uncertainty(NamedTuple):
    """Of the positions between the bounds. An interval reaches so many `spreads` to either side."""

    spreads: Array
    reaches: Array
    correlations: Array
    variances: list[float]  # of each experiment's residuals


def uncertainty(
    jacobian: Array, residuals: Array, groups: Sequence[slice], least_variance: float, shifts: Sequence[Shift]
) -> Uncertainty:
    """`groups` are the rows of the experiments. Spreads are infinite along directions that change nothing."""
    left, strengths, directions = np.linalg.svd(jacobian, full_matrices=False)
    blind = strengths <= BLIND * strengths[0]
    inverse = directions.T / np.maximum(strengths, BLIND * strengths[0] or 1.0) @ left.T
    seen = directions[~blind].T / strengths[~blind] @ left[:, ~blind].T
    leverages = np.sum(left**2, axis=1)
    variances, freedoms = [], []
    for rows in groups:
        if np.sum(1 - leverages[rows]) < _LEAST_FREEDOM:
            rows = slice(None)
        freedoms.append(float(np.sum(1 - leverages[rows])))
        variances.append(max(float(residuals[rows] @ residuals[rows]) / freedoms[-1], least_variance))

    def parts(solver: Array) -> Array:
        """[source of error, parameter, parameter]"""
        of_noise = [
            variance * solver[:, rows] @ solver[:, rows].T for rows, variance in zip(groups, variances, strict=True)
        ]
        moves = [solver @ shift.residuals for shift in shifts]
        return np.array([*of_noise, *(np.outer(move, move) for move in moves)])

    shares = np.diagonal(parts(seen), axis1=1, axis2=2)
    total, covariance = shares.sum(axis=0), parts(inverse).sum(axis=0)
    with np.errstate(all="ignore"):
        # Welch and Satterthwaite's degrees of freedom, for a sum of estimated variances.
        freedom = 1 / ((shares / total).T ** 2 @ (1 / np.array([*freedoms, *(own.freedom for own in shifts)])))
        deviations = np.sqrt(np.diag(covariance))
        correlations = np.nan_to_num(covariance / np.outer(deviations, deviations))
    np.fill_diagonal(correlations, 1.0)
    spreads = np.where((abs(directions[blind]) > _SHARE_OF_BLIND).any(axis=0), np.inf, np.sqrt(total))
    return Uncertainty(spreads, stdtrit(np.nan_to_num(freedom, nan=1.0), _UPPER_QUANTILE), correlations, variances)


def estimate(scale: Scale, position: float, spread: float, reach: float) -> Estimate:
    value, stderr = scale.value(position), float(spread * scale.slope(position))
    low, high = position - reach * spread, position + reach * spread
    status = "determined"
    if (low <= 0 and high >= 1) or (scale.lower > 0 and stderr > value):
        status = "undetermined"
    if is_at_bound(position) and math.isfinite(spread):
        status = "at lower bound" if position < 0.5 else "at upper bound"
    return Estimate(value, stderr, (scale.value(max(0, low)), scale.value(min(1, high))), status)


def is_at_bound(position: float) -> bool:
    return min(position, 1 - position) < _AT_BOUND


def beside(vector: Array, directions: Array) -> Array:
    """What is left of it beside the span of the columns."""
    lengths = np.linalg.norm(directions, axis=0)
    units = directions[:, lengths > 0] / lengths[lengths > 0]
    return vector - units @ np.linalg.lstsq(units, vector, rcond=1e-6)[0]
