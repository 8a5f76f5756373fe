"""Where to factor: the real shifts about which a basis matches the solution's transform."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fpe_internal.arrays import EPSILON, Array
from fpe_internal.fem.system import MeshSystem, Transport
from fpe_internal.model.memory import symbols
from fpe_internal.semidiscrete.signals import SAME_TIME

# One shift serves this ratio of scales. A further one costs a factorisation, which is worth about ten solves of a
# scalar system and twenty of a coupled one. These two decide the cost alone, never the error.
_SCALAR_RATIO, _COUPLED_RATIO = 300.0, 1000.0
# The solution at t draws on frequencies up to some 8 / t.
_HIGHEST = 8.0
# No eigenvalue of a compact domain's Laplacian lies under about this / diameter^2, but for that of a slow mode.
_LEAST_EIGENVALUE = 10.0
# A shift under this many roundings of the largest eigenvalue would not show in the matrix.
_VISIBLE = 64


@dataclass(frozen=True)
class Band:
    """The frequencies that matter: from one over the last time to one over the shortest lag."""

    low: float
    high: float

    def covers(self, other: "Band") -> bool:
        return self.low <= other.low and other.high <= self.high

    def samples(self) -> Array:
        """`low` itself, then complex frequencies like the line's, at most two decades apart, to above `high`."""
        span = math.log(2 * self.high / self.low)
        count = math.ceil(span / math.log(100))
        return self.low * np.r_[1, 1 + 1j * np.exp(span * np.arange(1, count + 1) / count)]


def band_of(system: MeshSystem, times: Array, step: float = 0.0) -> Band:
    """A lag is the time since the start, since a jump in a signal, or over which a signal changes."""
    lags = [times[0]]
    for signal in (forcing.signal for forcing in system.loads.forcings if forcing.signal):
        since = np.subtract.outer(times, signal.jumps)
        lags.append(since[since > SAME_TIME * times[:, None]].min(initial=np.inf))
        lags.append(signal.pieces.widths[signal.pieces.panel_of(times * (1 - SAME_TIME))].min())
    return Band(1 / times[-1], 1 / min(times[-1], max(step, min(lags))))


def scalar_shifts(system: MeshSystem, transport: Transport, band: Band) -> list[float]:
    """Ascending shifts of the shared operator: they cover phi(z) / K, as switching modifies it, within its spectrum."""
    diameter = system.space.diameter
    wanted = np.concatenate([effective_shifts(system, z) for z in (3 * band.low, _HIGHEST * band.high)])
    least = max(_LEAST_EIGENVALUE / diameter**2, _HIGHEST * transport.speed / diameter)
    most = max(least, largest_eigenvalue(system, transport))
    low, high = np.clip([wanted.min(), wanted.max()], least, most)
    centres = _centres(low, high, _SCALAR_RATIO)
    # On a fixed ladder, neighbouring problems of a sweep ask for the same factorisations.
    return (2.0 ** np.round(np.log2(centres * diameter**2)) / diameter**2).tolist()


def effective_shifts(system: MeshSystem, z: float) -> Array:
    """For each mobile state, the shift that it sees in smooth modes; and with several, that in rough modes too."""
    mobile = np.flatnonzero(system.scales)
    response = system.uniform_response(z)
    smooth = 1 / abs(system.scales @ response)[mobile].clip(np.finfo(float).tiny)
    rough = abs(symbols(system.memories, z) - np.diag(system.exchange.typical))[mobile] / system.scales[mobile]
    return np.r_[smooth, rough] if len(mobile) > 1 else smooth


def latest_scalar_shift(system: MeshSystem, transport: Transport, band: Band) -> float:
    """The shift of the last output time."""
    return max(effective_shifts(system, band.low).min(), _VISIBLE * EPSILON * largest_eigenvalue(system, transport))


def coupled_shifts(system: MeshSystem, band: Band) -> list[float]:
    """Ascending values of z. A memory of order alpha shrinks their range to its power alpha."""
    order = max(memory.largest_order for memory in system.memories)
    fastest = zip(system.memories, _fastest_rates(system), strict=True)
    beyond_spectrum = max(memory.frequency(rate) if rate else 0.0 for memory, rate in fastest)
    low = latest_coupled_shift(system, band)
    high = max(low, min(_HIGHEST * band.high, beyond_spectrum))
    return _centres(low, high, min(_COUPLED_RATIO ** min(1 / order, 10), 1e30)).tolist()


def latest_coupled_shift(system: MeshSystem, band: Band) -> float:
    """The frequency of the last output time, unless every symbol there is lost in rounding beside transport."""
    rates = [t.scale * largest_eigenvalue(system, t) for t in system.transports]
    visible = [memory.frequency(_VISIBLE * EPSILON * max(rates)) for memory in system.memories if max(rates)]
    return max(band.low, min(visible, default=0.0))


def largest_eigenvalue(system: MeshSystem, transport: Transport) -> float:
    """Of B^-1 A without its scale, roughly."""
    diagonal = abs(transport.diagonal(system.space.size))
    return system.space.comm.allreduce((diagonal / system.space.mass.diagonal).max(initial=0), MPI.MAX)


def _fastest_rates(system: MeshSystem) -> Array:
    transport = [t.scale * largest_eigenvalue(system, t) for t in system.transports]
    return transport + abs(np.diag(system.exchange.typical))


def _centres(low: float, high: float, ratio: float) -> Array:
    """The geometric centres of the fewest equal parts of (low, high) that span at most `ratio` each."""
    span = math.log(high) - math.log(low)
    count = max(1, math.ceil(span / math.log(ratio)))
    return low * np.exp(span * (np.arange(count) + 0.5) / count)
