"""Observables of u, where s u + div J = g and J = -K grad u + v u, as functions of s.

Each is the transform of that observable for one state of order 1. kinetics.py makes any states and orders of it.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from benchmarks.exact.inversion import Transform, along_talbot_contour


class Observable(NamedTuple):
    """`of_data` is the same observable of g, which a state that does not move keeps seeing."""

    resolvent: Transform
    of_data: float = 0.0


class Wall(NamedTuple):
    """on_value u + on_flux J.n = given. For a disc or a ball, J.n is integrated over the wall."""

    on_value: float
    on_flux: float
    given: float = 0.0


ABSORBING, REFLECTING, UNIT_VALUE, UNIT_INFLOW = Wall(1, 0), Wall(0, 1), Wall(1, 0, 1), Wall(0, -1, 1)


def robin(constant: float) -> Wall:
    return Wall(-constant, 1)


@dataclass(frozen=True)
class Line:
    """An interval from 0 to `length`, or the radius of a disc or ball, on which all data are piecewise constant.

    `data` are (from, to, value) and add up to g, with a unit mass at `release`. `layers` are (from, to, K), and K is 1
    elsewhere. On each piece u = g/s + A rising + B falling, and u and J are continuous between pieces.
    """

    left: Wall = REFLECTING
    right: Wall = REFLECTING
    data: Sequence[tuple[float, float, float]] = ()
    release: float | None = None
    layers: Sequence[tuple[float, float, float]] = ()
    drift: float = 0.0
    length: float = 1.0
    dimension: int = 1

    def probe(self, x: float) -> Observable:
        return Observable(lambda s: self._solution(s, x)[x][0], self._data_at(x))

    def flux(self, x: float) -> Observable:
        """Outward, through the wall at x."""
        return Observable(lambda s: self._solution(s)[x][1] * (1 if x else -1))

    def integral(self, start: float = 0.0, stop: float | None = None) -> Observable:
        stop = self.length if stop is None else stop
        supplied = sum(g * max(0, self._volume(min(stop, b)) - self._volume(max(start, a))) for a, b, g in self.data)
        if self.release is not None and start <= self.release < stop:
            supplied += 1

        def resolvent(s: np.ndarray) -> np.ndarray:  # by the balance of mass
            solution = self._solution(s, start, stop)
            entering = 0 if self.release == start == 0 else solution[start][1]
            return (supplied + entering - solution[stop][1]) / s

        return Observable(resolvent, supplied)

    def _solution(self, s: np.ndarray, *points: float) -> dict[float, np.ndarray]:
        """(u, J) at the ends of all pieces, among which are `points`."""
        jumps = (x for start, stop, _ in (*self.data, *self.layers) for x in (start, stop))
        edges = sorted({0.0, self.length, self.release or 0.0, *points, *jumps})
        pieces = [self._piece(s, start, stop) for start, stop in itertools.pairwise(edges)]
        count = 2 * len(pieces)
        matrix, right = np.zeros((*s.shape, count, count), complex), np.zeros((*s.shape, count), complex)

        def add(row: int, piece: int, end: int, on_value: float, on_flux: float) -> None:
            rising, falling, constant = on_value * pieces[piece][end, 0] + on_flux * pieces[piece][end, 1]
            matrix[..., row, 2 * piece], matrix[..., row, 2 * piece + 1] = rising, falling
            right[..., row] -= constant

        left = UNIT_INFLOW if self.release == 0 else self.left
        right[..., 0], right[..., -1] = left.given, self.right.given
        add(0, 0, 0, left.on_value, -left.on_flux)
        add(count - 1, len(pieces) - 1, 1, self.right.on_value, self.right.on_flux)
        for k in range(1, len(pieces)):
            right[..., 2 * k] = edges[k] == self.release
            for row, (on_value, on_flux) in ((2 * k - 1, (1, 0)), (2 * k, (0, 1))):
                add(row, k, 0, on_value, on_flux)
                add(row, k - 1, 1, -on_value, -on_flux)
        sizes = abs(matrix).max(axis=-1, keepdims=True)
        factors = np.linalg.solve(matrix / sizes, right[..., None] / sizes)[..., 0]

        def at(piece: int, end: int) -> np.ndarray:
            rising, falling, constant = pieces[piece][end].swapaxes(0, 1)
            return factors[..., 2 * piece] * rising + factors[..., 2 * piece + 1] * falling + constant

        return {0.0: at(0, 0)} | {x: at(k, 1) for k, x in enumerate(edges[1:])}

    def _piece(self, s: np.ndarray, start: float, stop: float) -> np.ndarray:
        """[end, u or J, (rising, falling, constant), *s.shape], scaled so that nothing overflows."""
        middle = (start + stop) / 2
        k = next((value for a, b, value in self.layers if a < middle < b), 1.0)
        constant = self._data_at(middle) / s
        ends = []
        for x in (start, stop):
            if self.dimension == 1:
                root = np.sqrt(self.drift**2 + 4 * k * s)
                up, down = (self.drift + root) / (2 * k), (self.drift - root) / (2 * k)
                values = np.exp(up * (x - stop)), np.exp(down * (x - start))
                fluxes = k * down * values[0], k * up * values[1]
            else:
                values, fluxes = self._bessel_pair(np.sqrt(s / k), k, x, start, stop)
            ends.append([[*values, constant], [*fluxes, self.drift * constant]])
        return np.array(ends)

    def _bessel_pair(self, q: np.ndarray, k: float, r: float, start: float, stop: float) -> tuple[tuple, tuple]:
        """r^-n I_n(q r) and r^-n K_n(q r) with n = dimension/2 - 1, and their fluxes through the sphere r."""
        n, unit_area = self.dimension / 2 - 1, self.dimension * self._volume(1)
        rising, falling = np.exp(q.real * (r - stop)), np.exp(q * (start - r))
        if r == 0:  # the falling one is infinite here, and only a release at the centre calls for it
            values = rising * (q / 2) ** n / math.gamma(n + 1), 0 * q
            return values, (0 * q, k * unit_area * math.gamma(n + 1) * (2 / q) ** n)
        values = rising * special.ive(n, q * r) / r**n, falling * special.kve(n, q * r) / r**n
        factor = k * q * unit_area * r ** (n + 1)
        return values, (-factor * rising * special.ive(n + 1, q * r), factor * falling * special.kve(n + 1, q * r))

    def _data_at(self, x: float) -> float:
        return sum(value for start, stop, value in self.data if start <= x <= stop)

    def _volume(self, r: float) -> float:
        return (1, math.pi, 4 * math.pi / 3)[self.dimension - 1] * r**self.dimension


# The trapezoidal rule in ln t. On the vertical line, arg s comes within 0.07 of pi/2, so its error is
# exp(-2 pi 0.07 / step) = 1e-16.
_STEP = 0.012
_TIMES = np.exp(np.arange(math.log(1e-14), math.log(300), _STEP))


def product(*axes: Observable) -> Observable:
    """On a rectangle or a box. At order 1, an observable is the product of those along the axes at each time."""

    @functools.cache
    def history() -> np.ndarray:
        return math.prod(along_talbot_contour(axis.resolvent, _TIMES) for axis in axes)

    def resolvent(s: np.ndarray) -> np.ndarray:
        if abs(history()[-1]) * np.exp(-s.real.min() * _TIMES[-1]) > 1e-11:
            raise ValueError("the output is too late for the range of times that is integrated")
        return np.exp(-s[..., None] * _TIMES) @ (_STEP * _TIMES * history())

    return Observable(resolvent, math.prod(axis.of_data for axis in axes))


def total(*terms: Observable) -> Observable:
    return Observable(lambda s: sum(term.resolvent(s) for term in terms), sum(term.of_data for term in terms))
