"""How fast a solution can grow: the real part of the rightmost pole of its transform."""

import math

import numpy as np
from scipy.optimize import brentq

from fpe_internal.arrays import Array
from fpe_internal.errors import ComputationError
from fpe_internal.semidiscrete.small_systems import SmallSystem

LARGEST_EXPONENT = 660.0
_LOG_RANGE = 600.0


def growth_rate(system: SmallSystem, horizon: float) -> float:
    """No pole lies to the right of this; if it matters over `horizon`, one lies just to its left."""
    if not system.may_grow:
        return 0.0
    orders, blocks = system.blocks()
    hermitian = (blocks + blocks.conj().swapaxes(1, 2)) / 2
    suspect = np.linalg.eigvalsh(hermitian)[:, 0] < 0
    if not suspect.any():
        return 0.0
    bound = _hermitian_bound(orders, hermitian[suspect])
    if np.allclose(blocks, hermitian, rtol=1e-12, atol=0) or bound == math.inf:
        return bound
    low = 0.5 / horizon
    while bound - low > (1 / horizon if low * horizon < LARGEST_EXPONENT else 1e-3 * bound):
        middle = math.sqrt(low) * math.sqrt(bound)
        low, bound = (middle, bound) if _poles_right_of(middle, orders, blocks[suspect]) else (low, middle)
    return bound


def refuse_overflow(rate: float, horizon: float) -> None:
    if rate * horizon > LARGEST_EXPONENT:
        raise ComputationError(
            f"the solution grows like exp({rate:.3g} t) and overflows before t = {horizon:g}: its growth rate is "
            f"{rate:.3g}. Negative rates (a < 0) do this; end before t = {LARGEST_EXPONENT / rate:.3g}, or change them"
        )


def _hermitian_bound(orders: Array, hermitian: Array) -> float:
    """Re z^alpha >= (Re z)^alpha, so no pole lies where diag((Re z)^alpha) + hermitian is positive definite."""

    def least(log_z: float) -> float:
        scaling = np.exp(-orders * log_z / 2)
        return 1 + float(np.linalg.eigvalsh(scaling[:, None] * hermitian * scaling).min())

    if least(_LOG_RANGE) < 0:
        return math.inf
    low = next((log_z for log_z in np.arange(_LOG_RANGE, -120, -20) if least(log_z) < 0), None)
    return 0.0 if low is None else math.exp(brentq(least, low, low + 20, xtol=1e-12))


def _poles_right_of(abscissa: float, orders: Array, blocks: Array) -> bool:
    """The argument principle for det(I + z^-alpha block), along the line Re z = abscissa."""

    def phases(heights: Array) -> Array:
        scalings = (abscissa + 1j * heights[:, None]) ** -orders
        identity = np.eye(len(orders))
        return np.array([np.linalg.slogdet(identity + scaling[:, None] * blocks)[0] for scaling in scalings])

    log_top = min(_LOG_RANGE, math.log(4 * len(orders) * abs(blocks).sum(axis=2).max()) / orders.min())
    heights = np.r_[0, np.exp(np.arange(math.log(abscissa) - 3, max(log_top, math.log(abscissa)) + 1, 0.25))]
    values = phases(heights)
    for _ in range(40):
        turns = np.angle(values[1:] / values[:-1])
        coarse = np.flatnonzero(abs(turns).max(axis=1) > 0.7)
        if not len(coarse):
            break
        middles = (heights[coarse] + heights[coarse + 1]) / 2
        heights, values = np.insert(heights, coarse + 1, middles), np.insert(values, coarse + 1, phases(middles), 0)
    return bool(turns.sum() - np.angle(values[-1]).sum() < -np.pi / 2)
