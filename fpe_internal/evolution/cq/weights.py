"""Convolution quadrature by the backward difference formulas of order 1 to 4.

With delta(s) = sum_{j=1}^{order} (1 - s)^j / j, the derivative D^power becomes a convolution with the
Taylor coefficients of (delta(s) / step)^power (Lubich).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial

from fpe_internal.arrays import Array

# Added to the first samples of a constant and of t/step, these restore the order that the start at t = 0 takes.
_CONSTANT_START = {1: (), 2: (1 / 2,), 3: (11 / 12, -5 / 12), 4: (31 / 24, -7 / 6, 3 / 8)}
_SLOPE_START = {1: (), 2: (0,), 3: (1 / 12, 0), 4: (1 / 6, -1 / 12, 0)}
_SERIES_TERMS = 100


@dataclass(frozen=True)
class Scheme:
    order: int
    steps: int
    end: float

    @property
    def step(self) -> float:
        return self.end / self.steps

    @property
    def constant_start(self) -> tuple[float, ...]:
        return _CONSTANT_START[self.order]

    @property
    def slope_start(self) -> tuple[float, ...]:
        return _SLOPE_START[self.order]

    @cached_property
    def cofactor(self) -> Array:
        """The coefficients of delta(s) / (1 - s), whose roots lie well outside the unit disc."""
        return sum((Polynomial([1, -1]) ** j / (j + 1) for j in range(self.order)), Polynomial([0])).coef

    @cached_property
    def derivative(self) -> Array:
        return np.convolve(self.cofactor, [1, -1]) / self.step

    def weights(self, power: float, count: int) -> Array:
        """The first `count` weights of D^power."""
        k = np.arange(count - 1)
        binomial = np.cumprod(np.r_[1, (k - power) / (k + 1)])
        return np.convolve(binomial, _series_power(self.cofactor, power))[:count] / self.step**power


def _series_power(polynomial: Array, power: float) -> Array:
    """Taylor coefficients of polynomial^power by Miller's recurrence; they fall at least like 1.78^-k."""
    series = [polynomial[0] ** power]
    for n in range(1, _SERIES_TERMS if len(polynomial) > 1 else 1):
        terms = (((power + 1) * j - n) * polynomial[j] * series[n - j] for j in range(1, min(n + 1, len(polynomial))))
        series.append(sum(terms) / (n * polynomial[0]))
    return np.array(series)
