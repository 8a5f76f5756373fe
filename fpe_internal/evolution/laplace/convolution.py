"""Quadrature for int h(lag) g(t - lag) dlag, as weights on the nodes at which the response h is tabulated."""

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.semidiscrete import piecewise
from fpe_internal.semidiscrete.piecewise import POINTS, Piecewise

# Segments in one batch, which bounds the memory.
_BATCH = 4000


def convolution_weights(signal: Piecewise, lag_edges: Array, times: Array, least_lags: Array) -> Array:
    """w[time, component, node], over the lags from `least_lags` to t that lie between the `lag_edges`.

    The lags are cut into segments on which h and g are both polynomials, so that Gauss's rule is exact.
    """
    moments = np.zeros((len(times) * (len(lag_edges) - 1), signal.values.shape[-1], POINTS))
    rows, lag_panels, shortest, longest = _overlaps(lag_edges, least_lags, times)
    for group in _groups(np.searchsorted(signal.edges, [times[rows] - shortest, times[rows] - longest])):
        t = times[rows[group]]
        parents, panels, begins, ends = _overlaps(signal.edges, t - longest[group], t - shortest[group])
        on = np.flatnonzero(signal.sizes[panels, 0])
        parents, panels, begins, ends, t = group[parents[on]], panels[on], begins[on], ends[on], t[parents[on]]
        # h may be singular at lag 0 and g at time 0, so each keeps its own coordinate: t - x would lose the digits.
        far = np.minimum(t - signal.edges[panels], longest[parents])
        near = np.maximum(t - signal.edges[panels + 1], shortest[parents])
        widths = np.where(far < ends, far - near, ends - begins)
        weighted = signal.at(piecewise.gauss_points(begins, ends), panels)
        weighted *= np.outer(widths / 2, piecewise.WEIGHTS)[..., None]
        basis = piecewise.legendre_at(lag_edges, piecewise.gauss_points(far, near), lag_panels[parents])
        if len(parents):
            owners, starts = np.unique(parents, return_index=True)
            targets = rows[owners] * (len(lag_edges) - 1) + lag_panels[owners]
            moments[targets] = np.add.reduceat(weighted.swapaxes(1, 2) @ basis, starts)
    weights = (moments @ piecewise.TO_LEGENDRE).reshape(len(times), len(lag_edges) - 1, -1, POINTS)
    return weights.swapaxes(1, 2).reshape(len(times), weights.shape[2], -1)


def _overlaps(edges: Array, lows: Array, highs: Array) -> tuple[Array, Array, Array, Array]:
    """Intervals cut at `edges`. For each part: its interval, its panel, and its two ends."""
    first = (np.searchsorted(edges, lows, side="right") - 1).clip(0)
    last = (np.searchsorted(edges, highs) - 1).clip(max=len(edges) - 2)
    counts = np.where(lows < highs, last - first + 1, 0).clip(0)
    intervals = np.repeat(np.arange(len(lows)), counts)
    panels = np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
    return (
        intervals,
        panels,
        np.maximum(lows[intervals], edges[panels]),
        np.minimum(highs[intervals], edges[panels + 1]),
    )


def _groups(panel_ranges: Array) -> list[Array]:
    """Runs of intervals that together meet about _BATCH panels of the signal."""
    batches = np.cumsum(panel_ranges[0] - panel_ranges[1] + 1) // _BATCH
    return np.split(np.arange(len(batches)), np.flatnonzero(np.diff(batches)) + 1)
