"""The solution of a small system at any times, exact in time up to a reported error."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fpe_internal.arrays import Array, lengths, ratio
from fpe_internal.evolution.laplace.bromwich import REACH, filon_weights
from fpe_internal.evolution.laplace.convolution import convolution_weights
from fpe_internal.semidiscrete import piecewise
from fpe_internal.semidiscrete.growth import growth_rate, refuse_overflow
from fpe_internal.semidiscrete.piecewise import POINTS, Piecewise
from fpe_internal.semidiscrete.signals import Signal
from fpe_internal.semidiscrete.small_systems import SmallSystem
from fpe_internal.semidiscrete.system import Snapshot

# One line serves lags within this ratio. On a wider one, a response that grows with t would drown early values.
_WINDOW = 256.0
_MAX_PANELS = 3000
_MAX_SAMPLE_BYTES = 1e9
_BATCH_ENTRIES = 500
# Poles need Re z^alpha <= 0 unless rates are negative, so lower orders keep them far left of the imaginary axis.
_OSCILLATING_ORDER = 0.8


@dataclass(frozen=True)
class Trajectory:
    """The fields of Snapshot with time as their first axis, and the absolute error of each density."""

    times: Array
    density: Array
    mobile: Array
    rate: Array
    drives: Array
    errors: Array

    def __iter__(self) -> Iterator[Snapshot]:
        return map(Snapshot, self.times, self.density, self.mobile, self.rate, self.drives)


def invert(system: SmallSystem, times: Array, tolerance: float) -> Trajectory:
    """The system at ascending positive `times`."""
    rate = growth_rate(system, times[-1])
    refuse_overflow(rate, times[-1])
    if (system.orders == 1).all() and all(f.power == 1 and f.signal is None for f in system.forcings) and not rate:
        rate = -max(0.0, system.least_decay())  # no branch cut: moving the line left keeps a decay's relative accuracy
    density, mobile, change = np.zeros((3, len(times), *system.loads.shape[1:]))
    result = Trajectory(times, density, mobile, change, np.zeros((len(times), len(system.loads))), np.zeros(len(times)))
    windows = _windows(system, times)
    for index in range(max(own.max() for own in windows) + 1):
        _add_window(result, system, windows, index, rate, max(1e-13, min(1e-9, 1e-4 * tolerance)))
    unresolved = sum(forcing.signal.error for forcing in system.forcings if forcing.signal)
    result.errors[:] += unresolved * lengths(result.density, (1, 2))
    return result


def _windows(system: SmallSystem, times: Array) -> list[Array]:
    """For each forcing and time, the window of the shortest lag; window k ends at times[-1] / _WINDOW^k.

    A steady forcing needs the one lag t. A signal needs all lags down to a window's end, below which it
    is a cubic and acts through the system's responses to 1, t, t^2 and t^3.
    """

    def depth(lags: Array) -> Array:
        return np.log(times[-1] / lags) / np.log(_WINDOW)

    return [
        np.ceil(depth(np.array([*map(f.signal.smooth_span, times)]))).astype(int)
        if f.signal
        else depth(times).astype(int)
        for f in system.forcings
    ]


def _add_window(
    result: Trajectory, system: SmallSystem, windows: list[Array], index: int, rate: float, accuracy: float
) -> None:
    times, top = result.times, result.times[-1] / _WINDOW**index
    shortest = np.inf
    for forcing, own in zip(system.forcings, windows, strict=True):
        if forcing.signal and own.max() >= index:
            shortest = min(shortest, top / _WINDOW if own.max() > index else top)
        elif (own == index).any():
            shortest = min(shortest, times[own == index][0])
    if shortest == np.inf:
        return
    line = _Line(system, top, shortest, rate, accuracy)
    start = 0
    for forcing, own in zip(system.forcings, windows, strict=True):
        loads = slice(start, start := start + len(forcing.vectors))
        if forcing.signal is None:
            for rows in _batches(own == index, 1):
                line.add(result, rows, loads, forcing.power, (line.weights(times[rows]) / line.z)[:, None])
            continue
        for rows in _batches(own == index, len(forcing.vectors)):
            taylor = _taylor(forcing.signal, times[rows].tobytes(), top)
            line.add(result, rows, loads, forcing.power, taylor @ (line.weights(np.array([top])) / line.z_powers))
        if (reached := (own > index) & (times > top / _WINDOW)).any():
            kernel = line.kernel(loads, forcing.power)
            for rows in _batches(reached, len(forcing.vectors)):
                weights = _convolution(forcing.signal, kernel.edges.tobytes(), times[rows].tobytes())
                line.add(result, rows, loads, forcing.power, line.through(kernel.nodes.ravel(), weights))
                result.errors[rows] += abs(weights).sum(axis=1) @ np.repeat(kernel.errors[:, 0], POINTS)


def _batches(wanted: Array, width: int) -> list[Array]:
    rows, size = np.flatnonzero(wanted), max(1, 10 * _BATCH_ENTRIES // (9 + width))
    return [rows[start : start + size] for start in range(0, len(rows), size)]


# These depend on the signal alone, and a growing basis or a fit asks for them again and again.
@lru_cache(maxsize=24)
def _taylor(signal: Signal, times: bytes, lag: float) -> Array:
    return np.array([signal.taylor(t, lag).T for t in np.frombuffer(times)])


@lru_cache(maxsize=24)
def _convolution(signal: Signal, edges: bytes, times: bytes) -> Array:
    return np.array([convolution_weights(signal.pieces, np.frombuffer(edges), t) for t in np.frombuffer(times)])


class _Line:
    """The transforms of the responses to all loads, on a vertical line that serves lags up to `top`."""

    def __init__(self, system: SmallSystem, top: float, shortest: float, rate: float, accuracy: float) -> None:
        self._top, self._accuracy, self._abscissa = top, accuracy, rate + 2 / top
        loads = system.loads

        def transform(heights: Array) -> Array:
            z = self._abscissa + 1j * heights
            density = system.resolve(z, loads) * (z[:, None] ** (system.orders - 1))[:, None, :, None]
            return density.reshape(len(z), len(loads), -1)

        edges = np.r_[0, piecewise.doubling(1 / top, max(REACH / shortest, _pole_height(system)))]
        budget = int(min(_MAX_PANELS, _MAX_SAMPLE_BYTES / (16 * POINTS * loads.size)))
        pieces = piecewise.approximate(transform, edges, accuracy, budget=budget)
        self._edges = pieces.edges
        self.z = self._abscissa + 1j * pieces.nodes.ravel()
        self.z_powers = self.z ** np.arange(1, 5)[:, None]
        self._density = pieces.values.reshape(len(self.z), *loads.shape)
        self._clocks = self.z[:, None] ** (1 - system.orders)
        relative = np.repeat(ratio(pieces.errors, pieces.sizes), POINTS, axis=0)
        self._noise = (relative + 1e-15) * lengths(self._density, (2, 3))
        # A pole in a panel that the budget left unresolved is not damped by the oscillation of the weights.
        missed = (pieces.errors > 1e-6 * pieces.sizes) * pieces.errors * pieces.widths[:, None] / POINTS
        self._missed = np.repeat(missed, POINTS, axis=0)

    def weights(self, lags: Array) -> Array:
        return np.exp(self._abscissa * lags)[:, None] * filon_weights(self._edges, lags)

    def through(self, lags: Array, weights: Array) -> Array:
        """Weights on the line's nodes, from `weights` on kernel values at `lags`."""
        parts = (slice(start, start + _BATCH_ENTRIES) for start in range(0, len(lags), _BATCH_ENTRIES))
        flat = weights.reshape(-1, len(lags))
        total = sum(flat[:, part] @ self.weights(lags[part]).view(float) for part in parts)
        return np.asarray(total).view(complex).reshape(*weights.shape[:-1], -1)

    def kernel(self, loads: slice, power: float) -> Piecewise:
        """Panels of lags on which the responses to `loads` are resolved, judged by one mixture of them."""
        mixture = np.cos(2.4 * np.arange(loads.stop - loads.start))
        transform = np.einsum("l,zlsu->zsu", mixture, self._density[:, loads]).reshape(len(self.z), -1)
        transform *= self.z[:, None] ** power
        noise = self._noise[:, loads].sum(axis=1) * abs(self.z) ** power

        def response(lags: Array) -> Array:
            parts = (lags[start : start + _BATCH_ENTRIES] for start in range(0, len(lags), _BATCH_ENTRIES))
            return np.concatenate([(self.weights(part) @ transform).real for part in parts])[:, None]

        def floor(left: Array, right: Array) -> Array:
            return abs(self.weights(right)) @ noise

        edges = piecewise.doubling(self._top / _WINDOW, self._top)
        return piecewise.approximate(response, edges, self._accuracy, budget=_MAX_PANELS, floor=floor)

    def add(self, result: Trajectory, rows: Array, loads: slice, power: float, weights: Array) -> None:
        """Add the responses to `loads`, given weights[time, load, node] for the transforms of their signals."""
        weights = (weights * self.z**power).swapaxes(1, 2)
        flat, density = weights.reshape(len(rows), -1), self._density[:, loads]
        for target, factor in ((result.density, 1), (result.mobile, self._clocks), (result.rate, self.z[:, None])):
            scaled = density * np.broadcast_to(factor, self._clocks.shape)[:, None, :, None]
            target[rows] += (flat @ scaled.reshape(flat.shape[1], -1)).real.reshape(-1, *target.shape[1:])
        result.drives[rows, loads] += weights.sum(axis=1).real
        result.errors[rows] += abs(flat) @ self._noise[:, loads].ravel()
        if self._missed.any():
            amplitude = np.exp(self._abscissa * result.times[rows].clip(max=self._top))
            result.errors[rows] += amplitude * (abs(self.z) ** (power - 1) @ self._missed[:, loads].sum(axis=1))


def _pole_height(system: SmallSystem) -> float:
    orders = system.orders if system.may_grow else system.orders[system.orders > _OSCILLATING_ORDER]
    swirl = system.swirl()
    return float(np.exp(np.minimum(np.log(4 * swirl) / orders, 150)).max()) * 4 if swirl and len(orders) else 0.0
