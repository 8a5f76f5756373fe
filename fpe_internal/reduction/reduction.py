"""Galerkin reduction in space, on bases grown from residuals.

Each new vector is (A + shift B)^-1 applied to a residual of the reduced model. Where all states share
one operator this is the shift-and-invert Krylov space of the data. Where they do not, it goes on working,
and since the residual is always the true one, an inexact solve can slow it but never falsify it.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fpe_internal.arrays import Array, lengths
from fpe_internal.fem.space import Space
from fpe_internal.fem.system import MeshSystem, Transport, mass_solver
from fpe_internal.parallel import allreduce
from fpe_internal.reduction.basis import Basis, principal
from fpe_internal.semidiscrete.dense_system import DenseSystem
from fpe_internal.semidiscrete.small_systems import ModalSystem, SmallSystem
from fpe_internal.semidiscrete.system import Forcing

# One shift serves this ratio of scales; a further one costs a factorisation, which is worth about ten solves.
_SHIFT_RATIO = 300.0
_MAX_BLOCK = 16
_SOLVES = 30


@dataclass(frozen=True)
class Band:
    """The frequencies that matter: from one over the last time to one over the shortest lag."""

    low: float
    high: float


class Reduction:
    """States with one operator share a basis. Reduced arrays are padded with zeros to the largest."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._bases: dict[Hashable, Basis] = {}
        self._random = np.random.default_rng(0)

    @property
    def size(self) -> int:
        return sum(basis.size for basis in self._bases.values())

    def bases(self, system: MeshSystem) -> list[Basis]:
        """The basis of each state."""
        shared, transports = system.shared_transport is not None, system.transports
        keys = [(transport.held, 0 if shared else transports.index(transport) + 1) for transport in transports]
        self._bases = {key: self._bases.get(key) or Basis(self._space, with_constant=not key[0]) for key in keys}
        return [self._bases[key] for key in keys]

    def project(self, system: MeshSystem) -> SmallSystem:
        bases = self.bases(system)
        size = max(1, *(basis.size for basis in bases))
        forcings = [_tested(bases, forcing, size) for forcing in system.forcings]
        shared = (system.orders, forcings, system.may_grow)
        if system.shared_transport is not None or not any(basis.size for basis in bases):
            operator = np.zeros((size, size))
            for term, weight in system.shared_transport.terms if system.shared_transport and bases[0].size else ():
                operator += weight * bases[0].projected(term, bases[0])
            return ModalSystem(*shared, system.scales, system.rates, operator)
        blocks = [[np.zeros((test.size, trial.size)) for trial in bases] for test in bases]
        for term, weights in system.couplings.items():
            for i, j in zip(*np.nonzero(weights), strict=True):
                blocks[i][j] += weights[i, j] * bases[i].projected(term, bases[j])
        used = np.arange(size) < np.array([basis.size for basis in bases])[:, None]
        return DenseSystem(*shared, np.block(blocks), used, system.closed)

    def enrich(self, system: MeshSystem, band: Band, accuracy: float) -> int:
        """One cycle through every operator and shift; the number of vectors that it added."""
        families, added = dict(zip(system.transports, self.bases(system), strict=True)), 0
        shifts = {family: self.shifts(system, family, band) for family in families if family.terms}
        block = self._space.store.get(("block", system), lambda: _shape_count(system), lifetime=0)
        if system.shared_transport is None:  # residuals of high rank, each costing dense factorisations
            block = max(block, min(_MAX_BLOCK, max(basis.size for basis in families.values()) // 16))
        for turn in range(max(map(len, shifts.values()), default=1)):
            due = {family: own[turn] for family, own in shifts.items() if turn < len(own)}
            sample = self._sample(system, band, block)
            residuals = [self._residuals(system, sample, family, shift, block) for family, shift in due.items()]
            for (family, shift), own in zip(due.items(), residuals, strict=True):
                if len(own):
                    added += families[family].extend(system.scalar_solver(family, shift, _SOLVES)(own, accuracy))
            if Transport() in families:  # an immobile state must hold all that the others have just gained
                count = block * max(1, len(due))
                own = self._residuals(system, self._sample(system, band, count), Transport(), math.inf, count)
                if len(own):
                    added += families[Transport()].extend(mass_solver(self._space, Transport())(own, 1e-14))
        return added

    def shifts(self, system: MeshSystem, family: Transport, band: Band) -> list[float]:
        """Shifts that cover the range of z^alpha / K, as switching modifies it, within the operator's spectrum."""
        space, states = self._space, [i for i, transport in enumerate(system.transports) if transport == family]
        wanted = []
        for z in (3 * band.low, 8 * band.high):
            coupling = np.diag(z**system.orders + 1e-12 * abs(np.diag(system.typical_rates))) - system.typical_rates
            wanted += list(1 / np.diag(np.linalg.inv(coupling))[states] / system.scales[states])
            if np.count_nonzero(system.scales) > 1:
                wanted += list(np.diag(coupling)[states] / system.scales[states])
        diagonal = abs(sum(weight * operator.diagonal for operator, weight in family.terms)) / space.mass.diagonal
        least = max(10 / space.diameter**2, 8 * family.speed / space.diameter)
        most = max(least, space.comm.allreduce(diagonal.max(initial=0), MPI.MAX))
        low, high = np.log(np.clip([min(wanted), max(wanted)], least, most))
        count = max(1, math.ceil((high - low) / math.log(_SHIFT_RATIO)))
        centres = low + (high - low) * (np.arange(count) + 0.5) / count
        # On a fixed ladder, neighbouring problems of a sweep ask for the same factorisations.
        ladder = 2.0 ** np.round(np.log2(np.exp(centres) * space.diameter**2)) / space.diameter**2
        return [float(shift) for shift in ladder]

    def smoothed(self, system: MeshSystem, family: Transport, band: Band, boundary_values: Array) -> Array:
        """A smooth extension of values on the held walls."""
        shift = self.shifts(system, family, band)[0]
        pushed = sum(weight * term(boundary_values) for term, weight in (*family.terms, (self._space.mass, shift)))
        return boundary_values - system.scalar_solver(family, shift, _SOLVES)(np.asarray(pushed), 1e-8)

    def _sample(self, system: MeshSystem, band: Band, block: int) -> tuple[Array, Array]:
        """Frequencies spread at random over the band, and the reduced model's U at them."""
        span, model = math.log(30 * band.high / band.low), self.project(system)
        count = max(4, math.ceil(span / 2), block)
        z = 2 * band.low + 1j * band.low * np.exp(span * (np.arange(count) + self._random.random(count)) / count)
        return z, model.resolve(z, model.loads)

    def _residuals(
        self, system: MeshSystem, sample: tuple[Array, Array], family: Transport, shift: float, count: int
    ) -> Array:
        """Random mixtures, over frequencies, loads and the states of `family`, of the reduced model's residual."""
        space, bases, (z, mobile) = self._space, self.bases(system), sample
        load_weights = self._noise(count, *mobile.shape[:2]) * _importance(system, mobile)
        state_weights = self._noise(count, len(z), len(bases)) * [
            transport == family for transport in system.transports
        ]
        clocks = z[:, None] ** system.orders
        if family.terms:
            state_weights /= np.where(system.scales > 0, system.scales + abs(clocks) / shift, 1)
        mixed = np.einsum("dzl,zlsu->dzsu", load_weights, mobile)
        weights, parts = np.einsum("dzl,dzs->dls", load_weights, state_weights).real, []
        for forcing in system.forcings:
            own, weights = weights[:, : len(forcing.vectors)], weights[:, len(forcing.vectors) :]
            parts.append(np.tensordot(own, forcing.vectors, 2))
        factors = {term: state_weights @ coupling for term, coupling in system.couplings.items()}
        factors[space.mass] += state_weights * clocks
        terms = [term for term in factors if factors[term].any()]
        coefficients = np.einsum("tdzs,dzsu->tdsu", [factors[term] for term in terms], mixed).real
        vectors = _combined(bases, np.concatenate(coefficients), space.size).reshape(len(terms), count, space.size)
        parts += [-term(own) for term, own in zip(terms, vectors, strict=True)]
        residuals = sum(parts[1:], parts[0]) * (1 if family.free is None else family.free)
        noise = 1e-13 * np.sqrt(allreduce(space.comm, sum(np.vdot(part, part) for part in parts)))
        return principal(space.inner(residuals, residuals), float(noise)) @ residuals

    def _noise(self, *shape: int) -> Array:
        return np.exp(2j * np.pi * self._random.random(shape))


def restrict(space: Space, bases: list[Basis], vectors: Array) -> Array:
    """[..., state, mesh unknown] -> [..., state, reduced unknown]"""
    local = np.zeros((*vectors.shape[:-1], max(1, *(basis.size for basis in bases))))
    for state, basis in enumerate(bases):
        if vectors[..., state, :].any():
            local[..., state, : basis.size] = vectors[..., state, :] @ basis.rows.T
    return allreduce(space.comm, local)


def _tested(bases: list[Basis], forcing: Forcing, size: int) -> Forcing:
    vectors = np.zeros((len(forcing.vectors), len(bases), size))
    for basis in dict.fromkeys(bases):
        states = [other is basis for other in bases]
        vectors[:, states, : basis.size] = basis.tested(forcing, states)
    return Forcing(vectors, forcing.power, forcing.signal)


def _combined(bases: list[Basis], coefficients: Array, size: int) -> Array:
    """The sum over states of coefficients[:, state] on each one's basis."""
    total = np.zeros((len(coefficients), size))
    for basis in dict.fromkeys(bases):
        own = coefficients[:, [other is basis for other in bases], : basis.size].sum(axis=1)
        if own.any():
            total += own @ basis.rows
    return total


def _importance(system: MeshSystem, mobile: Array) -> Array:
    """Weights [frequency, load] that make each forcing's response of unit size at each frequency."""
    weights, sizes = [], lengths(mobile, (2, 3))
    for forcing in system.forcings:
        own, sizes = sizes[:, : len(forcing.vectors)], sizes[:, len(forcing.vectors) :]
        amplitudes = np.ones(1)
        if forcing.signal and len(forcing.vectors) > 1:
            values = forcing.signal.pieces.values[:, :, 0]
            so_far = np.maximum.accumulate(abs(values).max(axis=(1, 2))).clip(np.finfo(float).tiny)
            amplitudes = (abs(values) / so_far[:, None, None]).max(axis=(0, 1))
        size = lengths(own * amplitudes)
        if not size.all():  # nothing is known of the response yet
            size[:] = system.space.comm.allreduce(abs(forcing.vectors).max(initial=0), MPI.MAX) or 1.0
        weights.append(amplitudes / size[:, None])
    return np.hstack(weights)


def _shape_count(system: MeshSystem) -> int:
    """How many independent shapes the loads have: the size of a block."""
    comm = system.space.comm
    vectors = [vector for forcing in system.forcings for load in forcing.vectors for vector in load]
    sizes = allreduce(comm, [abs(vector).max(initial=0) for vector in vectors], MPI.MAX)
    shapes = [vector / size for vector, size in zip(vectors, sizes, strict=True) if size][: 8 * _MAX_BLOCK]
    if not shapes:
        return 1
    squares = np.linalg.eigvalsh(system.space.inner(*[np.array(shapes)] * 2))
    return min(_MAX_BLOCK, int(np.count_nonzero(squares > 1e-13 * squares[-1])))
