"""Names for the arrays that pass between the layers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]

EPSILON = float(np.finfo(float).eps)
# A length in this range has lost nothing to squaring.
_SAFE = 1e-140, 1e140


def lengths(values: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """Euclidean norms that neither overflow nor underflow in the squares: solutions span e^-700 to e^700."""
    if not np.iscomplexobj(values):
        with np.errstate(over="ignore", under="ignore"):
            plain = np.sqrt(np.square(values).sum(axis=axis))
        if ((plain > _SAFE[0]) & (plain < _SAFE[1])).all():
            return np.asarray(plain)
    magnitudes = abs(values)
    scale = np.maximum(magnitudes.max(axis=axis, keepdims=True, initial=0), np.finfo(float).tiny)
    return np.squeeze(scale, axis) * np.sqrt(np.square(magnitudes / scale).sum(axis=axis))


def ratio(errors: Array | float, sizes: Array | float) -> Array:
    """errors / sizes, where no error in nothing is 0."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(errors <= np.finfo(float).tiny, 0.0, np.divide(errors, sizes))
