"""The solution of a small system at any times, exact in time up to a reported error.

A steady forcing needs the system's response at the one lag t. A signal g needs a convolution, which is split at a
lag l within which g is a cubic:

    G(t) = sum_{j<4} g^(j)(t - l) R_j(l)  +  int_l^t h(lag) g(t - lag) dlag

Here R_j is the response to t^j / j!, and h that to an impulse. Lags are grouped into windows, each with its own line.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fpe_internal.arrays import Array, lengths
from fpe_internal.evolution.laplace.bromwich import REACH
from fpe_internal.evolution.laplace.convolution import convolution_weights
from fpe_internal.evolution.laplace.line import Line, Responses
from fpe_internal.semidiscrete import piecewise
from fpe_internal.semidiscrete.piecewise import POINTS
from fpe_internal.semidiscrete.signals import Signal
from fpe_internal.semidiscrete.small import SmallSystem
from fpe_internal.semidiscrete.system import Forcing, Trajectory, load_slices

# One line serves lags within this ratio. On a wider one, a response that grows with t would drown early values.
WINDOW = 256.0
# The line lies this many times 1 / (longest lag) right of every pole: clear of them, yet exp(z t) stays small.
_CLEARANCE = 2.0
# A pole needs Re phi <= 0 unless rates are negative, so lower orders keep it far left of the imaginary axis.
_OSCILLATING_ORDER = 0.8
_HIGHEST_POLE = math.exp(150)
_UNDERFLOW = 800.0
# Times, multiplied by the signal's components, that are convolved at once.
_BATCH = 2000


def line_accuracy(tolerance: float) -> float:
    """Of the transform: its weights add up to some hundreds, and the inversion should use little of the tolerance."""
    return min(max(1e-4 * tolerance, 1e-13), 1e-9)


class Inversion:
    """Inverts one system after another at the same ascending positive `times`.

    Each starts from the panels that served the last, so that similar systems share their weights.
    """

    def __init__(self, times: Array, tolerance: float) -> None:
        self.times, self._tolerance = times, tolerance
        self._edges: dict[tuple[object, ...], Array] = {}

    def __call__(self, system: SmallSystem, growth: float = 0.0) -> Trajectory:
        """No pole may lie to the right of `growth`."""
        twin = system.diagonalised()
        system = twin[0] if twin else system
        result = self._inverted(system, growth)
        if not growth and (result.errors > 0.01 * self._tolerance * lengths(result.density, (1, 2))).any():
            result = self._following_decay(system, result)
        return result.with_unknowns(lambda values: values @ twin[1]) if twin else result

    def _following_decay(self, system: SmallSystem, plain: Trajectory) -> Trajectory:
        """With no supply, all singularities may lie well left of 0, and the line can follow them there."""
        if not all(forcing.is_initial or not forcing.vectors.any() for forcing in system.forcings):
            return plain
        decay = min(memory.decay for memory in system.memories)
        if all(memory.ordinary for memory in system.memories):  # no branch point stops the line
            decay += max(0.0, system.slowest_decay())
        if not 1 < decay * self.times[-1] < math.inf:
            return plain
        # Where exp(-decay t) underflows, the solution is 0, and a line so near a pole would see only rounding.
        alive = decay * self.times < _UNDERFLOW
        parts = [_Total(system, self.times[~alive]).trajectory()]
        if alive.any():
            parts.insert(0, Inversion(self.times[alive], self._tolerance)._inverted(system, -decay))
        shifted = Trajectory.joined(parts)
        agrees = lengths(shifted.density - plain.density, (1, 2)) <= 2 * plain.errors
        rows = np.arange(len(self.times))
        better = agrees & (shifted.errors < plain.errors)
        return Trajectory.joined([plain, shifted])[np.where(better, rows + len(rows), rows)]

    def _inverted(self, system: SmallSystem, growth: float) -> Trajectory:
        times, total = self.times, _Total(system, self.times)
        terms = _terms(system, times)
        if not terms:
            return total.trajectory()
        inputs, top = np.concatenate([term.inputs for term in terms]), times[-1]
        shortest_lag = min(term.shortest_lag for term in terms)
        while top >= shortest_lag:
            bottom = top / WINDOW
            if (shortest := min(term.shortest_lag_within(bottom, top) for term in terms)) < math.inf:
                height = max(REACH / shortest, _pole_height(system, growth))
                edges = np.r_[0, piecewise.doubling(1 / top, height)]
                key: tuple[object, ...] = top, growth
                known = self._edges.setdefault(key, edges)
                start = np.union1d(edges, known[known < edges[-1]])
                line = Line(system, inputs, growth + _CLEARANCE / top, start, line_accuracy(self._tolerance), 1 / top)
                self._edges[key] = line.edges
                for term in terms:
                    _add_local_part(total, line, term, bottom, top)
                    self._add_convolution(total, line, term, bottom, top)
            top = bottom
        return total.trajectory()

    def _add_convolution(self, total: "_Total", line: Line, term: "_Term", bottom: float, top: float) -> None:
        rows = np.flatnonzero(term.convolved_within(bottom, top))
        if term.forcing.signal is None or not len(rows):
            return
        edges = piecewise.doubling(bottom, top)
        shortest = max(bottom, term.first_lags[rows].min())
        edges = edges[int(np.searchsorted(edges, shortest, side="right")) - 1 :]
        key, transfer = (top, "lags", term.loads.start), term.forcing.transfer(line.z)
        known = self._edges.get(key, edges)
        edges, panel_errors = line.resolved_lags(term.place, transfer, np.union1d(edges, known[known > edges[0]]))
        self._edges[key] = edges
        impulse = line.responses(term.place, transfer, piecewise.gauss_points(edges[:-1], edges[1:]).ravel())
        impulse.errors[:] += np.repeat(panel_errors, POINTS)[:, None]
        batch = max(1, _BATCH // len(term.forcing.vectors))
        for part in np.split(rows, np.arange(batch, len(rows), batch)):
            lags = self.times[part].tobytes(), term.local_lags[part].tobytes()
            total.add(part, term, _convolution_weights(term.forcing.signal, edges.tobytes(), *lags), impulse)


@dataclass(frozen=True, eq=False)
class _Term:
    """One forcing's share of the solution.

    The line solves for `inputs`, which have the `place` among all terms' inputs. They are the forcing's own vectors,
    unless there is a `mixing`: the response to vector k is then sum_j mixing[k, j, unknown] x that to input j.
    At each time, `taylor[time, component, j]` multiplies R_j(local lag), and the convolution starts at the first lag.
    """

    forcing: Forcing
    loads: slice
    inputs: Array
    place: slice
    mixing: Array | None
    times: Array
    local_lags: Array
    taylor: Array
    first_lags: Array
    last_lags: Array

    @property
    def shortest_lag(self) -> float:
        return self.shortest_lag_within(0, math.inf)

    def local_within(self, bottom: float, top: float) -> Array:
        return (bottom < self.local_lags) & (self.local_lags <= top) & self.taylor.any(axis=(1, 2))

    def convolved_within(self, bottom: float, top: float) -> Array:
        return np.maximum(self.first_lags, bottom) < np.minimum(self.last_lags, top)

    def shortest_lag_within(self, bottom: float, top: float) -> float:
        # A convolution starts at the panel edge below its first lag, which may be half of that.
        convolved = np.maximum(self.first_lags[self.convolved_within(bottom, top)] / 2, bottom)
        return float(np.r_[self.local_lags[self.local_within(bottom, top)], convolved].min(initial=np.inf))


def _terms(system: SmallSystem, times: Array) -> list[_Term]:
    terms: list[_Term] = []
    for forcing, loads in load_slices(system.forcings):
        inputs, mixing = forcing.vectors, None
        loaded = np.flatnonzero(inputs.any(axis=(0, 2)))
        if not len(loaded) and forcing.is_initial:
            continue
        if system.diagonal and 0 < len(loaded) < len(inputs):  # a unit load on a state serves all shapes on it
            inputs, mixing = np.eye(inputs.shape[1])[loaded, :, None] * np.ones(inputs.shape[2]), inputs[:, loaded]
        start = terms[-1].place.stop if terms else 0
        lags = _lags(forcing.signal, times.tobytes())
        terms.append(_Term(forcing, loads, inputs, slice(start, start + len(inputs)), mixing, times, *lags))
    return terms


def _add_local_part(total: "_Total", line: Line, term: _Term, bottom: float, top: float) -> None:
    rows = np.flatnonzero(term.local_within(bottom, top))
    for degree in np.flatnonzero(term.taylor[rows].any(axis=(0, 1))):
        amplitude = term.forcing.transfer(line.z) / line.z ** (degree + 1)
        responses = line.responses(term.place, amplitude, term.local_lags[rows])
        total.add_each(rows, term, term.taylor[rows, :, degree], responses)


class _Total:
    """The sum of the terms' responses."""

    def __init__(self, system: SmallSystem, times: Array) -> None:
        self._system, self._times = system, times
        self._values = np.zeros((len(times), 3, *system.loads.shape[1:]))
        self._amplitudes, self._errors = np.zeros((len(times), len(system.loads))), np.zeros(len(times))

    def add_each(self, rows: Array, term: _Term, weights: Array, responses: Responses) -> None:
        """weights[row, component] times the responses at that row's own lag."""
        self._amplitudes[rows, term.loads] += weights * responses.amplitudes[:, None]
        # [row, input, unknown]
        factors = weights[:, :, None] if term.mixing is None else np.tensordot(weights, term.mixing, 1)
        self._values[rows] += (factors[:, :, None, None] * responses.values).sum(axis=1)
        self._errors[rows] += (abs(factors).max(axis=2) * responses.errors).sum(axis=1)

    def add(self, rows: Array, term: _Term, weights: Array, responses: Responses) -> None:
        """The sum over lags of weights[row, component, lag] times the responses."""
        self._amplitudes[rows, term.loads] += weights @ responses.amplitudes
        if term.mixing is None:
            self._values[rows] += np.tensordot(weights, responses.values, ((2, 1), (0, 1)))
            self._errors[rows] += np.tensordot(abs(weights), responses.errors, ((2, 1), (0, 1)))
            return
        factors = np.tensordot(weights, term.mixing, (1, 0))  # [row, lag, input, unknown]
        self._values[rows] += np.einsum("rliu,liqsu->rqsu", factors, responses.values)  # summed over lags and inputs
        self._errors[rows] += np.tensordot(abs(factors).max(axis=3), responses.errors, 2)

    def trajectory(self) -> Trajectory:
        density, activity, rate = self._values.swapaxes(0, 1)
        of_signals = sum(forcing.signal.error for forcing in self._system.forcings if forcing.signal)
        errors = self._errors + of_signals * lengths(density, (1, 2))
        return Trajectory(self._times, density, activity, rate, self._amplitudes, errors)


# These two depend on the signal alone, and a growing basis or a fit asks for them again and again.
@lru_cache(maxsize=24)
def _lags(signal: Signal | None, time_bytes: bytes) -> tuple[Array, Array, Array, Array]:
    """For each time: the local lag, the cubic within it, and the least and greatest lag beyond it where g is not 0."""
    times = np.frombuffer(time_bytes)
    if signal is None:
        return times, np.ones((len(times), 1, 1)), times, times
    local = signal.cubic_spans(times)
    edges, active = signal.pieces.edges, np.flatnonzero(signal.pieces.sizes[:, 0])
    if not len(active):
        return local, signal.taylor(times, local), times, times
    latest = active[(np.searchsorted(edges[active], times - local) - 1).clip(0)]
    return local, signal.taylor(times, local), np.maximum(local, times - edges[latest + 1]), times - edges[active[0]]


@lru_cache(maxsize=24)
def _convolution_weights(signal: Signal, edges: bytes, times: bytes, least_lags: bytes) -> Array:
    return convolution_weights(signal.pieces, *map(np.frombuffer, (edges, times, least_lags)))


def _pole_height(system: SmallSystem, growth: float) -> float:
    """How high the line must reach to pass every pole near it, with a margin of 4 in phi and again in z."""
    memories = [memory for memory in system.memories if growth > 0 or memory.largest_order > _OSCILLATING_ORDER]
    bound = system.oscillation_bound() if memories else 0.0
    return 4 * min(_HIGHEST_POLE, max(memory.frequency(4 * bound) for memory in memories)) if bound else 0.0
