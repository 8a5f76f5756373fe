"""A short sum of exponentials that stands for the distant weights of convolution quadrature."""

import numpy as np
import scipy.linalg

from fpe_internal.arrays import Array
from fpe_internal.evolution.cq.weights import Scheme
from fpe_internal.semidiscrete import piecewise


def exponential_sum(scheme: Scheme, power: float, nearest: int, tolerance: float) -> tuple[Array, Array, float]:
    """Rates x and amplitudes a with weight_k = sum a exp(-x k) for k >= nearest, and the error that this causes.

    Collapsing Cauchy's formula onto the cut of delta(s)^power at s = exp(x) > 1 gives
    weight_k = -sin(pi power) / (pi step^power) int_0^inf (exp(x) - 1)^power cofactor(exp(x))^power exp(-x k) dx.
    A Gauss rule for it has hundreds of terms; pivoted QR keeps the few that span the rest.
    """
    count = max(scheme.steps, 2 * nearest)
    lags = np.unique(np.geomspace(nearest, count, 400).astype(int))
    exact = scheme.weights(power, count + 1)[lags]
    edges = piecewise.doubling(1e-4 / count, 20 / nearest)
    rates = piecewise.gauss_points(np.r_[0, edges[:-1]], edges).ravel()
    importance = np.repeat(np.r_[edges[0], np.diff(edges)], piecewise.POINTS) * rates**power
    columns = importance * np.exp(-np.outer(lags, rates)) / exact[:, None]
    orthogonal, triangle, chosen = scipy.linalg.qr(columns, mode="economic", pivoting=True)
    projections = orthogonal.sum(axis=0)
    # The weights nearly cancel in their sum, which magnifies a relative error in the distant ones by this much.
    magnification = 10 * (count / nearest) ** power
    best: tuple[Array, Array, float] = (rates[:0], rates[:0], np.inf)
    for size in range(2, min(120, len(lags))):
        kept, amplitudes = chosen[:size], scipy.linalg.solve_triangular(triangle[:size, :size], projections[:size])
        error = magnification * float(abs(columns[:, kept] @ amplitudes - 1).max())
        if error < max(tolerance, best[2] / 1.5):
            best = rates[kept], amplitudes * importance[kept], error
        if error < tolerance:
            break
    return best
