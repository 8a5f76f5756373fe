"""How fast a solution can grow: the real part of the rightmost pole of its transform."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from fpe_internal.arrays import Array
from fpe_internal.errors import ComputationError
from fpe_internal.model.memory import LOG_FREQUENCY_RANGE, symbols
from fpe_internal.semidiscrete.small import ProjectedSystem

# exp(709) overflows, and a solution must leave room for its own size.
LARGEST_EXPONENT = 660.0
# A pole below e^-120 cannot matter within the longest time allowed, 1e40.
_LEAST_LOG_RATE = -120.0
# The determinant is sampled until its phase turns by less than this between neighbours, so that no turn is lost.
_LARGEST_TURN = 0.7

type Diagonal = Callable[[Array], Array]


def growth_rate(system: ProjectedSystem, horizon: float) -> float:
    """No pole lies to the right of this; if it matters over `horizon`, one lies just to its left."""
    row_states, blocks = system.pole_blocks()

    def diagonal(z: Array) -> Array:
        return symbols(system.memories, z)[..., row_states]

    hermitian = (blocks + blocks.conj().swapaxes(1, 2)) / 2
    suspect = np.linalg.eigvalsh(hermitian)[:, 0] < 0
    if not suspect.any():
        return 0.0
    bound = _hermitian_bound(diagonal, hermitian[suspect])
    if np.allclose(blocks, hermitian, rtol=1e-12, atol=0) or bound == math.inf:
        return bound
    # Above this height, diag(phi) outweighs the blocks, and the determinant's phase has come to rest.
    dominant = float(4 * len(row_states) * abs(blocks).sum(axis=2).max())
    height = max(memory.frequency(dominant) for memory in system.memories)
    low = 0.5 / horizon
    if bound > low and not _poles_right_of(low, height, diagonal, blocks[suspect]):
        return low
    while bound - low > (1 / horizon if low * horizon < LARGEST_EXPONENT else 1e-3 * bound):
        middle = math.sqrt(low) * math.sqrt(bound)
        low, bound = (middle, bound) if _poles_right_of(middle, height, diagonal, blocks[suspect]) else (low, middle)
    return bound


def refuse_overflow(rate: float, horizon: float) -> None:
    if rate * horizon > LARGEST_EXPONENT:
        raise ComputationError(
            f"the solution grows like exp({rate:.3g} t) and overflows before t = {horizon:g}: its growth rate is "
            f"{rate:.3g}. Negative rates (a < 0) do this; end before t = {LARGEST_EXPONENT / rate:.3g}, or change them"
        )


def _hermitian_bound(diagonal: Diagonal, hermitian: Array) -> float:
    """Re phi(z) >= phi(Re z), so no pole lies where diag(phi(Re z)) + hermitian is positive definite."""

    def least_eigenvalue(log_z: float) -> float:
        scaling = diagonal(np.exp(log_z)) ** -0.5
        return 1 + float(np.linalg.eigvalsh(scaling[:, None] * hermitian * scaling).min())

    if least_eigenvalue(LOG_FREQUENCY_RANGE) < 0:
        return math.inf
    stride = 20.0
    for log_z in np.arange(LOG_FREQUENCY_RANGE, _LEAST_LOG_RATE, -stride):
        if least_eigenvalue(log_z) < 0:
            return math.exp(brentq(least_eigenvalue, log_z, log_z + stride, xtol=1e-12))
    return 0.0


def _poles_right_of(abscissa: float, height: float, diagonal: Diagonal, blocks: Array) -> bool:
    """The argument principle for det(I + diag(phi)^-1 block), along the line Re z = abscissa."""

    def phases(heights: Array) -> Array:
        identity = np.eye(blocks.shape[-1])
        scalings = 1 / diagonal(abscissa + 1j * heights)
        return np.array([np.linalg.slogdet(identity + scaling[:, None] * blocks)[0] for scaling in scalings])

    heights = np.r_[0, np.exp(np.arange(math.log(abscissa) - 3, math.log(max(height, abscissa)) + 1, 0.25))]
    values = phases(heights)
    for _ in range(40):  # halvings, down to rounding
        turns = np.angle(values[1:] / values[:-1])
        coarse = np.flatnonzero(abs(turns).max(axis=1) > _LARGEST_TURN)
        if not len(coarse):
            break
        middles = (heights[coarse] + heights[coarse + 1]) / 2
        heights, values = np.insert(heights, coarse + 1, middles), np.insert(values, coarse + 1, phases(middles), 0)
    return bool(turns.sum() - np.angle(values[-1]).sum() < -np.pi / 2)
