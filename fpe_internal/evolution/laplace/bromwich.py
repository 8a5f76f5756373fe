"""The inverse Laplace transform along a vertical line.

    f(t) = exp(gamma t) / pi  Re int_0^inf F(gamma + iy) exp(iyt) dy

Talbot and hyperbolic contours bend into the left half-plane, where drift and cyclic switching put poles
that they then miss in silence. The vertical line passes to the right of them all. F is interpolated on
panels that double in width and split where a pole comes near, and each polynomial is integrated against
exp(iyt) exactly (Filon's method), so the cost grows with the logarithm of the height reached.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from fpe_internal.arrays import Array
from fpe_internal.semidiscrete.piecewise import POINTS, TO_LEGENDRE

# The line must reach y = REACH / t. Past that, the last polynomial stands for F, unless poles lie higher.
REACH = 256.0

_FAST = 32.0
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(48)
_GAUSS = _GAUSS_WEIGHTS[:, None] * legendre.legvander(_GAUSS_NODES, POINTS - 1) @ TO_LEGENDRE
_DERIVATIVES_AT_END = np.array([legendre.legder(np.eye(POINTS), j).sum(axis=0) for j in range(POINTS)]) @ TO_LEGENDRE


def filon_weights(edges: Array, times: Array) -> Array:
    """w[time, node] with (1/pi) int_0^inf p(y) exp(iyt) dy = w @ p(nodes), for p polynomial on each panel."""
    return _filon_weights(edges.tobytes(), times.tobytes())


@lru_cache(maxsize=24)
def _filon_weights(edge_bytes: bytes, time_bytes: bytes) -> Array:
    edges, times = np.frombuffer(edge_bytes), np.frombuffer(time_bytes)
    half = np.diff(edges) / 2
    frequency = np.outer(times, half)
    # Neighbours share the phase at their common edge, so its rounding error cancels however large y t is.
    phase = np.exp(1j * np.outer(times, edges))
    left, right = phase[:, :-1], phase[:, 1:]
    weights = np.empty((*frequency.shape, POINTS), complex)
    slow = frequency < _FAST
    weights[slow] = left[slow, None] * (np.exp(1j * np.outer(frequency[slow], _GAUSS_NODES + 1)) @ _GAUSS)
    ends = _end_terms(frequency[~slow])
    weights[~slow] = right[~slow, None] * ends + left[~slow, None] * ends.conj()[:, ::-1]
    weights[:, -1] -= right[:, -1:] * _end_terms(frequency[:, -1])
    return (weights * half[:, None] / np.pi).reshape(len(times), -1)


def _end_terms(frequency: Array) -> Array:
    """What integration by parts leaves at x = 1 of int p(x) exp(i frequency (x - 1)) dx."""
    step = 1j / frequency
    return -(step[:, None] * np.vander(step, POINTS, increasing=True)) @ _DERIVATIVES_AT_END
