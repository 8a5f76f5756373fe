"""One step of a descent: Levenberg and Marquardt's, within bounds, and bent to follow a curved valley.

Parameters that the data fix only in combination make the rss a narrow, curved valley. SciPy's `least_squares` crawls
along it, and pays for each step with a solve for every parameter. Two things lengthen the steps here:

- A straight step leaves the valley's floor. What the residuals show there beyond their linear model is cancelled
  with the same Jacobian, which leads back to the floor for one more solve.
- Coleman and Li's barrier keeps the first steps away from the bounds, where a model often degenerates. But it also
  holds back the combination that the data fix least. So it fades once the steps are short and do as predicted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fpe_internal.arrays import EPSILON, Array

# Shares of the gain that the linear model promises. With less the steps get shorter, and with more they get longer.
_POOR, _GOOD = 0.25, 0.75
_SHRINKING, _GROWTH, _LEAST_RADIUS = 0.25, 2.0, 1e-7
# After a good step that is shorter than _CRAWL, the barrier fades by a factor, and a radius guards in its place.
_CRAWL, _FADING, _LEAST_BARRIER, _GUARDING_RADIUS = 0.1, 0.1, 1e-3, 0.2
# A step gets so many bends. Each is at most a share of its length, and must promise a share of its gain.
_MOST_BENDS, _SHARPEST_BEND, _WORTH_BENDING = 3, 0.75, 0.1
# A step goes at most this share of the way to a bound.
_TOWARDS_BOUND = 0.995
# The damping, over the largest squared singular value, is sought between exp(-this) and exp(this).
_LOG_DAMPING = 100.0

type Residuals = Callable[[Array], Array]


class Reach(NamedTuple):
    """How far a step may go: the `radius` of the trust region, and the weight of the `barrier`."""

    radius: float
    barrier: float


FROM_AFAR, NEAR_A_MINIMUM = Reach(1.0, 1.0), Reach(_GUARDING_RADIUS, _LEAST_BARRIER)


class _Trial(NamedTuple):
    point: Array
    residuals: Array
    length: float
    success: float  # its gain over the promised one; NaN where there are no residuals


def next_step(
    residuals_at: Residuals, point: Array, residuals: Array, jacobian: Array, reach: Reach
) -> tuple[Array, Array, Reach] | None:
    """A point with a lower rss, its residuals, and the reach of the step after it; or None if there is none.

    Points lie between 0 and 1. Residuals are NaN where the model cannot be solved.
    """
    radius, barrier = reach
    if radius < _LEAST_RADIUS:
        return None
    model = _LinearModel(residuals_at, point, residuals, jacobian, barrier)
    while not (trial := model.tried(radius)).success > 0:
        if not (radius := _SHRINKING * trial.length) > _LEAST_RADIUS:
            return None
    if trial.success < _POOR:
        radius, barrier = _SHRINKING * trial.length, min(barrier / _FADING, 1.0)
    elif trial.success > _GOOD:
        radius = max(radius, _GROWTH * trial.length)
        if trial.length < _CRAWL:
            radius, barrier = min(radius, _GUARDING_RADIUS), max(_FADING * barrier, _LEAST_BARRIER)
    return trial.point, trial.residuals, Reach(radius, barrier)


class _LinearModel:
    """Let g be the gradient, and v the room between each parameter and the bound that it heads for.

    The step is s = sqrt(v) u, where u minimises |residuals + jacobian s|^2 + barrier sum |g| u^2 + damping |u|^2.
    """

    def __init__(
        self, residuals_at: Residuals, point: Array, residuals: Array, jacobian: Array, barrier: float
    ) -> None:
        self._residuals_at, self._point, self._residuals, self._jacobian = residuals_at, point, residuals, jacobian
        gradient = residuals @ jacobian
        self._scales = np.sqrt(np.where(gradient < 0, 1 - point, point))
        stacked = np.vstack([jacobian * self._scales, np.diag(np.sqrt(barrier * abs(gradient)))])
        left, singular, right = np.linalg.svd(stacked, full_matrices=False)
        kept = singular > EPSILON * len(stacked) * singular[0]
        self._left, self._right = left[: len(residuals), kept], right[kept]
        self._largest, self._relative = singular[0], singular[kept] / singular[0]

    def tried(self, radius: float) -> _Trial:
        """The best step with |u| <= radius, and its bends."""
        damping = self._damping(radius)
        straight = self._cancelling(self._residuals, damping)
        point, length = self._moved(self._point, straight), min(radius, float(np.linalg.norm(straight)))
        expected = self._residuals + self._jacobian @ (point - self._point)
        if not (promised := self._gain(expected)) > 0:
            return _Trial(self._point, self._residuals, length, 0.0)
        residuals = self._residuals_at(point)
        for _ in range(_MOST_BENDS):
            if not (gain := self._gain(residuals)) < _GOOD * promised:
                break
            bend = self._cancelling(residuals - expected, damping)
            bent = self._moved(point, bend)
            hoped = self._gain(residuals + self._jacobian @ (bent - point))
            if np.linalg.norm(bend) > _SHARPEST_BEND * length or hoped < max(gain, 0) + _WORTH_BENDING * promised:
                break
            if not self._gain(there := self._residuals_at(bent)) > gain:
                break
            point, residuals = bent, there
        return _Trial(point, residuals, length, self._gain(residuals) / promised)

    def _gain(self, residuals: Array) -> float:
        """By how much their rss is lower than that at the start."""
        return float((self._residuals - residuals) @ (self._residuals + residuals))

    def _cancelling(self, residuals: Array, damping: float) -> Array:
        """The u that does most to cancel these residuals."""
        filters = self._relative / (self._relative**2 + damping)
        return -(residuals @ self._left / self._largest * filters) @ self._right

    def _damping(self, radius: float) -> float:
        def excess(logarithm: float) -> float:
            return float(np.linalg.norm(self._cancelling(self._residuals, np.exp(logarithm)))) - radius

        if not excess(-_LOG_DAMPING) > 0:
            return 0.0
        if not excess(_LOG_DAMPING) < 0:  # the slopes are as good as 0
            return np.inf
        return float(np.exp(brentq(excess, -_LOG_DAMPING, _LOG_DAMPING, xtol=1e-3)))

    def _moved(self, point: Array, scaled_step: Array) -> Array:
        return point + (self._scales * scaled_step).clip(-_TOWARDS_BOUND * point, _TOWARDS_BOUND * (1 - point))
