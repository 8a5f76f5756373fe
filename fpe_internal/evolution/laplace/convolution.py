"""Quadrature for int h(lag) g(t - lag) dlag, as weights on the nodes at which the kernel h is tabulated."""

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.semidiscrete import piecewise
from fpe_internal.semidiscrete.piecewise import POINTS, Piecewise

_BATCH = 4000


def convolution_weights(signal: Piecewise, kernel_edges: Array, t: float) -> Array:
    """w[component, kernel node], over the lags that lie between the kernel's edges and below t."""
    moments = np.zeros((len(kernel_edges) - 1, signal.values.shape[-1], POINTS))
    # Each half is measured from its own end, where it may be singular and t - x would lose the digits.
    for cuts, from_start in (
        (_cuts(kernel_edges, t - signal.edges, kernel_edges[0], min(kernel_edges[-1], t / 2)), False),
        (_cuts(signal.edges, t - kernel_edges, max(0, t - kernel_edges[-1]), min(t - kernel_edges[0], t / 2)), True),
    ):
        for start in range(0, len(cuts) - 1, _BATCH):
            part = cuts[start : start + _BATCH + 1]
            points = piecewise.gauss_points(part[:-1], part[1:])
            lags, times = (t - points, points) if from_start else (points, t - points)
            panels = np.clip(np.searchsorted(kernel_edges, lags.mean(axis=1)) - 1, 0, len(moments) - 1)
            weighted = signal.at(times, signal.panel_of(times.mean(axis=1)))
            weighted *= np.outer(np.diff(part) / 2, piecewise.WEIGHTS)[..., None]
            np.add.at(moments, panels, weighted.swapaxes(1, 2) @ piecewise.legendre_at(kernel_edges, lags, panels))
    return (moments @ piecewise.TO_LEGENDRE).swapaxes(0, 1).reshape(moments.shape[1], -1)


def _cuts(edges: Array, others: Array, low: float, high: float) -> Array:
    cuts = np.r_[edges, others]
    return np.unique(np.r_[low, cuts[(cuts > low) & (cuts < high)], high]) if low < high else np.empty(0)
