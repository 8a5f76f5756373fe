"""Whether a whole discrete system has a growing mode that its equation lacks.

Drift, or rates that vary sharply, can give it one on a coarse mesh. The inversion takes the equation's word that
nothing grows, and would leave that mode out in silence. By the argument principle, the phase of det(diag(phi)^-1 T)
falls by pi for each pole right of a vertical line, between the real axis and infinity.
"""

import math

import numpy as np

from fpe_internal.arrays import EPSILON, Array
from fpe_internal.semidiscrete.banded import BandedSystem

# Of the differences that give the slope of the determinant's logarithm.
_LONGEST_STEP = 0.01
# Rounding in L must change that slope by less than this, which sets the least abscissa.
_SLOPE_ROUNDING = 0.01
# Between two samples, the logarithm must change as its slopes foretell, to this.
_LARGEST_SURPRISE = 0.3
# A surprise is known only up to whole turns. So the two slopes must also foretell changes that are at most this far
# apart: their mean is then off by less than a turn, if the slope between them is monotone.
_LARGEST_BEND = 2 * (2 * math.pi - _LARGEST_SURPRISE)
_MOST_SAMPLES = 600
# Where each symbol is this many times the fastest rate for each unknown, the phase is at rest.
_DOMINANT = 16.0


def is_unstable(system: BandedSystem, horizon: float) -> bool:
    """Whether a mode is seen to grow by more than e^2 within `horizon`. False too if that cannot be told cheaply."""
    if not system.oscillation_bound():
        return False
    memories, fastest = system.memories, system.fastest_rate
    step = min(_LONGEST_STEP, 1 / system.free.size)  # each unknown may turn the phase by about this
    visible = EPSILON * fastest / (_SLOPE_ROUNDING * step)
    abscissa = max(2 / horizon, *(memory.frequency(visible) for memory in memories))
    height = max(memory.frequency(_DOMINANT * system.free.sum() * fastest) for memory in memories)
    if not abscissa < height < 1e100 * abscissa:
        return False

    def sampled(places: Array) -> tuple[Array, Array]:
        """The logarithms and their slopes at z = abscissa (1 + i sinh(place))."""
        values = system.log_determinants(abscissa * (1 + 1j * np.sinh(np.add.outer(places, [0, step]).ravel())))
        return values[::2], _wrapped(values[1::2] - values[::2]) / step

    end = math.asinh(height / abscissa)
    places = np.linspace(0, end, 2 + int(end * max(memory.largest_order for memory in memories)))
    values, slopes = sampled(places)
    while len(places) < _MOST_SAMPLES and np.isfinite(slopes).all():
        foretold = np.diff(places) * (slopes[:-1] + slopes[1:]) / 2
        surprises = _wrapped(np.diff(values) - foretold)
        bends = abs(np.diff(places) * np.diff(slopes))
        if not len(coarse := np.flatnonzero((abs(surprises) > _LARGEST_SURPRISE) | (bends > _LARGEST_BEND))):
            return bool((foretold + surprises).imag.sum() < -np.pi / 2)
        middles = (places[coarse] + places[coarse + 1]) / 2
        pairs = zip((places, values, slopes), (middles, *sampled(middles)), strict=True)
        places, values, slopes = (np.insert(old, coarse + 1, new) for old, new in pairs)
    return False


def _wrapped(logarithms: Array) -> Array:
    return logarithms.real + 1j * np.angle(np.exp(1j * logarithms.imag))
