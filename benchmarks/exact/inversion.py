"""Two inversions of the Laplace transform, in double precision. A transform takes an array of points."""

import math
from collections.abc import Callable

import numpy as np

type Transform = Callable[[np.ndarray], np.ndarray]

# The alias exp(-2 a) and the rounding 1e-15 exp(a) are both near 1e-10.
DAMPING = 11.5
_PLAIN_TERMS, _AVERAGED_TERMS = 30, 20
# The error 3.89^-n meets rounding here.
_TALBOT_NODES = 26


def along_vertical_line(transform: Transform, t: float) -> np.ndarray:
    """The Fourier series with Euler's summation (Abate and Whitt, 1995). The points are the result's first axis."""
    binomial = [math.comb(_AVERAGED_TERMS, k) / 2**_AVERAGED_TERMS for k in range(_AVERAGED_TERMS + 1)]
    weights = np.r_[0.5, np.ones(_PLAIN_TERMS - 1), np.cumsum(binomial)[::-1]]
    k = np.arange(len(weights))
    return math.exp(DAMPING) / t * (weights * (-1) ** k) @ transform((DAMPING + 1j * np.pi * k) / t).real


def along_talbot_contour(transform: Transform, times: np.ndarray) -> np.ndarray:
    """To about 1e-13, if all poles are on the negative axis (Trefethen, Weideman and Schmelzer, 2006)."""
    n = _TALBOT_NODES
    angle = np.pi * np.arange(1, n, 2) / n
    cotangent = 1 / np.tan(0.6407 * angle)
    nodes = n * (0.5017 * angle * cotangent - 0.6122 + 0.2645j * angle)
    tangents = n * (0.5017 * (cotangent - 0.6407 * angle * (1 + cotangent**2)) + 0.2645j)
    return 2 / n * (transform(nodes / times[:, None]) @ (np.exp(nodes) * tangents)).imag / times
