"""The whole system of a small mesh, solved at each frequency by banded elimination: the direct road.

Rounding each entry of L by one part in 1e16 makes every node leak at 1e-16 of its fastest rate, which ruins late
times where rates differ by many decades. So at low frequencies the factors only precondition an iteration on L in
conservation form, in which what one unknown loses another gains exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.lapack import zgbtrf, zgbtrs

from fpe_internal.arrays import EPSILON, Array, lengths, ratio
from fpe_internal.model.memory import symbols
from fpe_internal.semidiscrete.small import SmallSystem

# Frequencies are factored together, as one block-diagonal matrix of about this many entries: it fits the cache.
_BATCH_ENTRIES = 60_000
# An iteration is needed for each mode that is slower than rounding. More than a few are rare.
_MOST_ITERATIONS = 12
# A residual under this that an iteration does not halve is rounding.
_RESIDUAL_NOISE = 1e-11
_SUM_ROUNDING = 64 * EPSILON


class _Factors(NamedTuple):
    bands: Array
    pivots: Array
    row_scales: Array


@dataclass(frozen=True, eq=False)
class BandedSystem(SmallSystem):
    """SciPy matrices on all nodes, which are numbered so that neighbours are close.

    L = blockdiag(fluxes_i + outlets_i) - sum of generator (x) matrix over `switching`. The columns of each of
    `fluxes` sum to 0. U = 0 where a state is not `free`. The equation of `balance_state` is replaced by the sum of
    all states' equations, in which the rates cancel. Solutions are refined to the relative `accuracy`.
    """

    mass: Any
    fluxes: Sequence[Any]
    outlets: Sequence[Any]
    switching: Sequence[tuple[Any, Array]]
    free: Array
    balance_state: int | None
    accuracy: float

    def resolve(self, z: Array, loads: Array) -> Array:
        batch = max(1, _BATCH_ENTRIES // self._bands[0].size)
        return np.concatenate([self._solved(z[k : k + batch], loads)[0] for k in range(0, len(z), batch)])

    def rounding_error(self, z: float) -> float:
        """The relative error that refinement leaves in U(z)."""
        return float(self._solved(np.array([z], complex), self.loads)[1].max())

    def oscillation_bound(self) -> float:
        skew = abs(self._matrix - self._matrix.T).sum(axis=1)
        if not (skew > 8 * EPSILON * abs(self._matrix.diagonal())).any():
            return 0.0
        # A mass matrix is at least a quarter of its diagonal.
        drift_and_switching = skew + abs(self._switching_matrix).sum(axis=1)
        return float(4 * (drift_and_switching / np.repeat(self.mass.diagonal(), len(self.free))).max())

    def slowest_decay(self) -> float:
        free = np.ix_(*[self.free.T.ravel()] * 2)
        mass = _interleaved(self.mass, np.eye(len(self.free))).toarray()[free]
        return float(np.linalg.eigvals(scipy.linalg.solve(mass, self._matrix.toarray()[free])).real.min(initial=np.inf))

    def log_determinants(self, z: Array) -> Array:
        """Of diag(phi(z))^-1 T(z), which at high frequencies is that of B. The phases are right modulo 2 pi."""
        batch, free = max(1, _BATCH_ENTRIES // self._bands[0].size), self.free.T.ravel()
        parts = []
        for start in range(0, len(z), batch):
            bands, pivots, scales = self._factors(z[start : start + batch])
            swaps = pivots != np.arange(len(pivots))
            logarithms = (np.log(bands[2 * self._width]) + 1j * np.pi * swaps).reshape(-1, len(free))
            parts.append(logarithms.sum(axis=1) - np.log(scales[free]).sum())
        return np.concatenate(parts) - np.log(symbols(self.memories, z)) @ self.free.sum(axis=1)

    @cached_property
    def fastest_rate(self) -> float:
        """About the largest magnitude of an eigenvalue of B^-1 L."""
        return float((abs(self._matrix).sum(axis=1) / np.repeat(self.mass.diagonal(), len(self.free))).max())

    # Below, vectors are [node, state, frequency, load], and matrices have the states of each node side by side.

    def _solved(self, z: Array, loads: Array) -> tuple[Array, Array]:
        phi, factors = symbols(self.memories, z).T[:, :, None], self._factors(z)
        right = np.repeat(loads.T[:, :, None], len(z), axis=2).astype(complex)
        if self.balance_state is not None:
            right[:, self.balance_state] = right.sum(axis=1)
        solution = self._preconditioned(factors, right)
        errors = EPSILON * self.fastest_rate / abs(phi).min(axis=0)
        if errors.max() > self.accuracy:
            solution, errors = self._refined(factors, phi, right, solution)
            if self.free.all():
                solution = self._balanced(factors, phi, loads.sum(axis=(1, 2)), solution)
        return solution.transpose(2, 3, 1, 0), errors

    def _balanced(self, factors: _Factors, phi: Array, totals: Array, solution: Array) -> Array:
        """Where particles circulate for ever, rounding in their fluxes adds up. The balance of mass takes it out."""
        weights = self.mass.sum(axis=0)
        leaving = np.column_stack([outlet.sum(axis=0) for outlet in self.outlets])
        balance = (weights[:, None, None] * phi[:, :, 0] + leaving[:, :, None])[..., None]
        uniform = np.zeros((*solution.shape[:3], 1), complex)
        uniform[:, self.balance_state] = weights[:, None, None]
        slowest = self._preconditioned(factors, uniform)
        lost = totals - (balance * solution).sum(axis=(0, 1))
        # A loss within the rounding of this sum is none, and a region that is never emptied would keep it for ever.
        lost[abs(lost) <= _SUM_ROUNDING * abs(balance * solution).sum(axis=(0, 1))] = 0
        return solution + slowest * lost / (balance * slowest).sum(axis=(0, 1))

    def _refined(self, factors: _Factors, phi: Array, right: Array, first: Array) -> tuple[Array, Array]:
        """Generalised conjugate residuals on P^-1 T U = P^-1 right, where P^-1 applies the rounded factors."""
        size, solution = lengths(first, (0, 1)), first
        residual = self._preconditioned(factors, right - self._applied(phi, first))
        errors = np.full(size.shape, np.inf)
        directions: list[tuple[Array, Array]] = []
        for _ in range(_MOST_ITERATIONS):
            before, errors = errors, ratio(lengths(residual, (0, 1)), size)
            pending = (errors > self.accuracy) & ((errors > _RESIDUAL_NOISE) | (errors < before / 2))
            if not pending.any():
                return solution + residual, errors
            direction, image = residual, self._preconditioned(factors, self._applied(phi, residual))
            for earlier_direction, earlier_image in directions:
                overlap = (earlier_image.conj() * image).sum(axis=(0, 1))
                direction, image = direction - overlap * earlier_direction, image - overlap * earlier_image
            length = lengths(image, (0, 1))
            scale = np.divide(1, length, out=np.zeros_like(length), where=pending & (length > 0))
            directions.append((direction := scale * direction, image := scale * image))
            step = (image.conj() * residual).sum(axis=(0, 1))
            solution, residual = solution + step * direction, residual - step * image
        true_residual = self._preconditioned(factors, right - self._applied(phi, solution))
        return solution, ratio(lengths(true_residual, (0, 1)), size)

    def _applied(self, phi: Array, values: Array) -> Array:
        """T(z) values, with every flux computed once, and then taken from one unknown and given to another."""
        states = [values[:, state].reshape(len(values), -1) for state in range(len(self.free))]
        result = np.empty((len(states), *states[0].shape), complex)
        for state, (along_edges, divergence) in enumerate(self._conservation_forms):
            storage = (phi[state] * values[:, state]).reshape(len(values), -1)
            result[state] = divergence @ (along_edges @ states[state])
            result[state] += self.outlets[state] @ states[state] + self.mass @ storage
        balance = result.sum(axis=0)
        for matrix, generator in self.switching:
            for i, j in zip(*np.nonzero(np.triu(abs(generator) + abs(generator.T), 1)), strict=True):
                net = matrix @ (generator[i, j] * states[j] - generator[j, i] * states[i])
                result[i] -= net
                result[j] += net
        if self.balance_state is not None:
            result[self.balance_state] = balance
        return result.swapaxes(0, 1).reshape(values.shape)

    def _preconditioned(self, factors: _Factors, right: Array) -> Array:
        columns = (right * factors.row_scales.reshape(*right.shape[:2], 1, 1)).transpose(3, 2, 0, 1)
        solved = zgbtrs(factors.bands, self._width, self._width, columns.reshape(len(columns), -1).T, factors.pivots)[0]
        return solved.T.reshape(columns.shape).transpose(2, 3, 1, 0)

    def _factors(self, z: Array) -> _Factors:
        constant, of_symbol = self._bands
        phi = np.tile(symbols(self.memories, z), self.mass.shape[0])  # each column has its own state's symbol
        # Rows are scaled by powers of 2, so that pivots are chosen whatever their units. Prescribed ones drop out.
        free, (transport_sizes, storage) = self.free.T.ravel(), self._row_sizes
        scales = np.ldexp(1.0, -np.frexp(transport_sizes + storage @ abs(phi[len(z) // 2]))[1]) * free
        in_band = sliding_window_view(np.pad(scales, (2 * self._width, self._width)), constant.shape[1])
        bands = phi[:, :, None] * (of_symbol * in_band)
        bands += constant * in_band
        bands[:, ~free, 2 * self._width] = 1
        factored = zgbtrf(bands.reshape(-1, constant.shape[1]).T, self._width, self._width, overwrite_ab=True)
        return _Factors(factored[0], factored[1], scales)

    @cached_property
    def _conservation_forms(self) -> list[tuple[Any, Any]]:
        """For each state, A = divergence @ along_edges. The flux along the edge (i, j) is A_ij u_j - A_ji u_i."""
        forms = []
        for matrix in self.fluxes:
            edges = scipy.sparse.triu(abs(matrix) + abs(matrix.T), 1).tocoo()
            i, j = edges.row, edges.col
            ends = (np.tile(np.arange(len(i)), 2), np.r_[i, j])
            values = np.r_[-matrix[j, i], matrix[i, j]] if len(i) else np.zeros(0)
            shape = len(i), matrix.shape[0]
            incidence = scipy.sparse.csr_array((np.repeat([1.0, -1.0], len(i)), ends), shape)
            forms.append((scipy.sparse.csr_array((values, ends), shape), incidence.T.tocsr()))
        return forms

    @cached_property
    def _switching_matrix(self) -> Any:
        nothing = scipy.sparse.csr_array((self.free.size, self.free.size))
        return sum((_interleaved(matrix, -generator) for matrix, generator in self.switching), nothing)

    @cached_property
    def _transport_matrix(self) -> Any:
        units = np.eye(len(self.free))
        parts = zip(self.fluxes, self.outlets, units, strict=True)
        return sum(_interleaved(flux + outlet, np.diag(unit)) for flux, outlet, unit in parts)

    @cached_property
    def _matrix(self) -> Any:
        return self._transport_matrix + self._switching_matrix

    @cached_property
    def _equations(self) -> tuple[Any, Any]:
        """L and B with the sum of the equations in its place. A trace of a leak keeps them regular at any z."""
        summing, others = np.eye(len(self.free)), np.eye(len(self.free))
        if self.balance_state is not None:
            summing[self.balance_state], others[self.balance_state] = 1, 0
        nodes = scipy.sparse.eye_array(self.mass.shape[0], format="csr")
        constant = _interleaved(nodes, summing) @ self._transport_matrix
        constant = constant + _interleaved(nodes, others) @ self._switching_matrix
        leak = scipy.sparse.diags_array(4 * EPSILON * abs(constant.diagonal()))
        return constant + leak, _interleaved(self.mass, summing)

    @cached_property
    def _row_sizes(self) -> tuple[Array, Any]:
        return abs(self._equations[0]).sum(axis=1), abs(self._equations[1])

    @cached_property
    def _width(self) -> int:
        return int(
            max(abs(part.row - part.col).max(initial=0) for part in map(scipy.sparse.coo_array, self._equations))
        )

    @cached_property
    def _bands(self) -> tuple[Array, Array]:
        """Both parts of the equations in LAPACK's band storage, as [column, diagonal]."""
        bands, free = np.zeros((2, self.free.size, 3 * self._width + 1)), self.free.T.ravel()
        for band, part in zip(bands, map(scipy.sparse.coo_array, self._equations), strict=True):
            band[part.col, 2 * self._width + part.row - part.col] = part.data * free[part.col]
        return bands[0], bands[1]


def _interleaved(matrix: Any, coupling: Array) -> Any:
    """The Kronecker product of a CSR matrix and a small dense one."""
    blocks = matrix.data[:, None, None] * coupling, matrix.indices, matrix.indptr
    product = scipy.sparse.bsr_array(blocks, shape=(len(coupling) * matrix.shape[0],) * 2).tocsr()
    product.eliminate_zeros()
    return product
