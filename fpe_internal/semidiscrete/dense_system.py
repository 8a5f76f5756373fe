"""A small system with no structure to exploit: states whose operators or walls differ."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.special import binom

from fpe_internal.arrays import Array
from fpe_internal.semidiscrete.small_systems import SmallSystem

# Above this size, one factorisation and a Taylor series beat a factorisation at each of some nearby frequencies.
_SERIES_FROM = 48
_SERIES_REACH = 0.34
_SERIES_TERMS = 50


@dataclass(frozen=True, eq=False)
class DenseSystem(SmallSystem):
    """Any L, on the entries of [state, unknown] that are `used`.

    If nothing can leave, `closed` is True, and unknown 0 of each state is its mass.
    """

    matrix: Array
    used: Array
    closed: bool = False

    @cached_property
    def _row_orders(self) -> Array:
        return self.orders[np.nonzero(self.used)[0]]

    @cached_property
    def _masses(self) -> Array:
        return np.nonzero(self.used)[1] == 0

    def resolve(self, z: Array, loads: Array) -> Array:
        right = self._balanced(loads[:, self.used].T.astype(complex))
        solved = np.zeros((len(z), *loads.shape), complex)
        if len(self.matrix) < _SERIES_FROM:
            solved[:, :, self.used] = np.linalg.solve(self._matrices(z), right).swapaxes(1, 2)
            return solved
        pending = list(_clusters(z))
        while pending:
            part = pending.pop()
            if (values := self._series(z[part], right)) is None:  # a pole is near
                pending += np.array_split(part, 2)
            else:
                solved[np.ix_(part, range(len(loads)))] = self._padded(values)
        return solved

    def blocks(self) -> tuple[Array, Array]:
        return self._row_orders, self.matrix[None]

    def swirl(self) -> float:
        skew, states = np.linalg.norm(self.matrix - self.matrix.T, 1), np.nonzero(self.used)[0]
        return float(skew and skew + np.linalg.norm(self.matrix * np.not_equal.outer(states, states), 1))

    def least_decay(self) -> float:
        return float(np.linalg.eigvalsh(self.matrix + self.matrix.T)[0] / 2)

    def _matrices(self, z: Array) -> Array:
        diagonal, size = z[:, None] ** self._row_orders, len(self.matrix)
        matrices = np.empty((len(z), size, size), complex)
        matrices[:] = self.matrix
        matrices[:, range(size), range(size)] += diagonal
        if self.closed:
            matrices[:, 0] = diagonal * self._masses
        return matrices

    def _balanced(self, right: Array) -> Array:
        """In a closed system the balance of mass, which is exact, stands in place of the first equation."""
        if self.closed:
            right[0] = right[self._masses].sum(axis=0)
        return right

    def _padded(self, values: Array) -> Array:
        padded = np.zeros((len(values), values.shape[2], *self.used.shape), complex)
        padded[:, :, self.used] = values.swapaxes(1, 2)
        return padded

    def _series(self, z: Array, right: Array) -> Array | None:
        """U[frequency, row, load] from its Taylor series about the middle of `z`, if that converges."""
        centre = (z[0] + z[-1]) / 2
        radius = abs(z - centre).max()
        factors = scipy.linalg.lu_factor(self._matrices(np.array([centre]))[0], overwrite_a=True, check_finite=False)
        first = scipy.linalg.lapack.zgetrs(*factors, right)[0]
        if not radius:
            return np.broadcast_to(first, (len(z), *first.shape))
        terms = np.empty((len(first), _SERIES_TERMS, first.shape[1]), complex)
        terms[:, 0], limit, k = first, 1e-15 * abs(first).max(axis=0), np.arange(_SERIES_TERMS)
        orders = self.orders[:, None]
        clock = (centre**orders * binom(orders, k) * (radius / centre) ** k)[np.nonzero(self.used)[0], None]
        for count in range(1, _SERIES_TERMS):
            pushed = self._balanced((clock[:, :, count:0:-1] @ terms[:, :count])[:, 0])
            terms[:, count] = term = -scipy.linalg.lapack.zgetrs(*factors, pushed)[0]
            if (abs(term).max(axis=0) <= limit).all():
                return np.tensordot(np.vander((z - centre) / radius, count, increasing=True), terms[:, :count], (1, 1))
        return None


def _clusters(z: Array) -> Iterator[Array]:
    """Runs of neighbours that lie well within one disc clear of the branch point at 0."""
    start = 0
    for stop in range(1, len(z) + 1):
        if (
            stop == len(z)
            or abs(z[stop] - z[start]) > _SERIES_REACH * abs(z[stop] + z[start])
            or z[stop].imag < z[stop - 1].imag
        ):
            yield np.arange(start, stop)
            start = stop
