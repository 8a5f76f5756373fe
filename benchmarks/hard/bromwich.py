"""Inversion along a vertical line, by the Fourier series with Euler's summation (Abate and Whitt, 1995).

    f(t) = exp(a)/t  sum over k >= 0 of  (-1)^k Re F((a + i pi k)/t),    with half the term k = 0,

but for the alias exp(-2a) f(3t). The line is to the right of every pole, and the sum follows any oscillation whose
frequency is below that of its last plain term. It loses a factor exp(a) to rounding, and a stiff system loses t times
its fastest rate besides. So the solves are in quadruple precision, which NumPy lacks: bromwich.c does them.
"""

import ctypes
import functools
import math
import os
import subprocess
import tempfile
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.hard.assembly import Entries, Forcing, System
from benchmarks.hard.problem import Signal

# An oscillation that has decayed by exp(-30) = 1e-13 no longer counts.
_FORGOTTEN = 30


@dataclass(frozen=True)
class Rule:
    """`damping` is a. After the `plain` terms, the next `averaged` partial sums get binomial weights."""

    damping: float
    plain: int
    averaged: int


class Inverter:
    """Of the response to `forcings`, which by default are the system's own."""

    def __init__(self, system: System, forcings: list[Forcing] | None = None) -> None:
        self._forcings = forcings or system.forcings
        self._system, states = system, system.problem.states
        self._matrices = [self._banded(system.mass), self._banded(system.operator)]
        self._symbols = np.array([(i, *term) for i, state in enumerate(states) for term in state.symbol_terms])
        self._decay = np.array([state.decay for state in states], float)
        # A pulse is the difference of two steps. Each step is inverted from its own start, so that no sum meets a jump.
        self._by_delay: dict[float, list[tuple[Forcing, float, float, float]]] = defaultdict(list)
        for forcing in self._forcings:
            if forcing.load.any() or forcing.dirichlet_values.any() or forcing.outside_load.any():
                for delay, *transform in _transforms(forcing.signal):
                    self._by_delay[delay].append((forcing, *transform))

    def __call__(self, t: float, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        """The nodal densities, and the outward flux through each wall."""
        system = self._system
        total, entering = np.zeros((3, system.size), np.longdouble), np.zeros(len(system.leaks), np.longdouble)
        for delay, parts in self._by_delay.items():
            if delay < t:
                response, remembered = np.split(self._response(t, delay, rule), [total.size])
                total += response.reshape(total.shape)
                for (forcing, factor, _, _), signals in zip(parts, remembered.reshape(len(parts), -1), strict=True):
                    if forcing.side is not None:
                        entering[forcing.side] += (
                            factor * (forcing.outside_load.reshape(-1, len(signals)) @ signals).sum()
                        )
        for forcing in self._forcings:
            if forcing.side is not None:
                entering[forcing.side] += forcing.load.sum() * _value(forcing.signal, t)
        density, u, residual = total
        return density.astype(float), (system.leaks @ u + system.shares @ residual - entering).astype(float)

    def _response(self, t: float, delay: float, rule: Rule) -> np.ndarray:
        system, parts = self._system, self._by_delay[delay]
        signals = np.array([(power, frequency) for _, _, power, frequency in parts], float)
        loads = np.array([factor * forcing.load for forcing, factor, _, _ in parts])
        values = np.array([factor * forcing.dirichlet_values for forcing, factor, _, _ in parts])
        outside = np.array([factor * forcing.outside_load for forcing, factor, _, _ in parts])
        phase = max(signals[:, 1].max() * (t - delay), self._drift_phase(t - delay))
        weights = _euler_weights(rule.plain + math.ceil(phase / math.pi), rule.averaged)
        result = np.zeros(3 * system.size + len(parts) * system.state_count, np.longdouble)
        _call(
            *(system.size, system.bandwidth, system.state_count, *self._matrices, system.dirichlet.astype(float)),
            *(self._decay, len(self._symbols), self._symbols, len(signals), signals, loads, values, outside),
            *(float(t), float(delay), float(rule.damping), len(weights), weights, result),
        )
        return result

    def _drift_phase(self, t: float) -> float:
        """The largest frequency times t among the oscillations that a drift keeps alive until t.

        A wave of number k has the frequency v k, and decays at the rate K k^2. It is alive if K k^2 t < _FORGOTTEN,
        and k is at least pi over the length. Switching among three states, or an order of 3/4 or less, keeps the
        poles 30 degrees from the imaginary axis, where the plain terms of any rule reach them.
        """
        phase, length = 0.0, max(self._system.problem.grid.lengths)
        for state in self._system.problem.states:
            orders = [1 if rate else order for _, order, rate in state.symbol_terms]
            if state.drift and max(orders) > 0.75:
                speed = math.hypot(*(v.size * max(abs(v.level), abs(v.level + v.slope)) for v in state.drift))
                diffusivity = state.diffusivity.size
                if not state.drift[0].window and state.diffusivity.window:
                    diffusivity *= state.diffusivity.outside
                of_shortest_alive = speed * math.sqrt(_FORGOTTEN * t**state.alpha / diffusivity)
                of_longest_at_its_end = _FORGOTTEN * speed * length / (math.pi * diffusivity)
                phase = max(phase, min(of_shortest_alive, of_longest_at_its_end))
        return phase

    def _banded(self, entries: Entries) -> np.ndarray:
        band = self._system.bandwidth
        parts = np.zeros((self._system.size, 2 * band + 1, 3))
        for (row, column), value in entries.items():
            parts[row, column - row + band] = _three_doubles(value)
        return parts


def _transforms(signal: Signal | None) -> list[tuple[float, float, float, float]]:
    """Terms (delay, factor, p, w) of factor exp(-delay z) z^p, with w/(z^2 + w^2) for z^p if w is not 0."""
    if signal is None:
        return [(0, 1, 0, 0)]
    return {
        "constant": [(0, 1, -1, 0)],
        "power": [(0, math.gamma(1 + signal.power) / signal.scale**signal.power, -1 - signal.power, 0)],
        "sine": [(0, 1, 0, 1 / signal.scale)],
        "pulse": [(signal.start, 1, -1, 0), (signal.stop, -1, -1, 0)],
    }[signal.kind]


def _value(signal: Signal, t: float) -> float:
    return {
        "constant": 1.0,
        "power": (t / signal.scale) ** signal.power,
        "sine": math.sin(t / signal.scale),
        "pulse": float(signal.start < t < signal.stop),
    }[signal.kind]


@functools.cache
def _euler_weights(plain: int, averaged: int) -> np.ndarray:
    tails = [
        Fraction(sum(math.comb(averaged, j) for j in range(k, averaged + 1)), 2**averaged) for k in range(averaged + 1)
    ]
    weights = [Fraction(1, 2), *[Fraction(1)] * (plain - 1), *tails]
    return np.array([_three_doubles((-1) ** k * weight) for k, weight in enumerate(weights)])


def _three_doubles(value: Decimal | Fraction) -> list[float]:
    parts = []
    for _ in range(3):
        parts.append(float(value))
        value -= type(value)(parts[-1])
    return parts


def _call(*arguments: Any) -> None:
    def converted(argument: Any) -> Any:
        if isinstance(argument, np.ndarray):
            return argument.ctypes.data_as(ctypes.c_void_p)
        return ctypes.c_double(argument) if isinstance(argument, float) else argument

    _library().invert(*map(converted, arguments))


@functools.cache
def _library() -> ctypes.CDLL:
    """Built with the compiler that DOLFINx needs for its forms anyway; it must know _Float128, as GCC does."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(__file__).with_suffix(".c"), Path(folder) / "bromwich.so"
        flags = ["-O1", "-fcx-limited-range", "-shared", "-fPIC"]
        subprocess.run([*os.environ.get("CC", "cc").split(), *flags, source, "-o", target, "-lm"], check=True)
        return ctypes.CDLL(str(target))
