"""The semi-discrete system on the whole mesh."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fpe_internal.arrays import Array, lengths
from fpe_internal.fem.linear_solvers import JACOBI, LinearSolver, Options, solver_options
from fpe_internal.fem.operators import Operator, combination, from_rows, sparse_twin
from fpe_internal.fem.space import Space
from fpe_internal.fem.walls import Wall
from fpe_internal.parallel import allreduce
from fpe_internal.semidiscrete.signals import Signal
from fpe_internal.semidiscrete.system import Forcing


@dataclass(frozen=True)
class Transport:
    """One state's matrix A = scale x sum of `terms`, and the walls on which its values are prescribed.

    `scale` is a typical diffusivity, so that states which differ by no more than that have equal terms.
    An immobile state has no terms. `speed` is a typical drift over `scale`.
    """

    terms: tuple[tuple[Operator, float], ...] = ()
    held: tuple[Wall, ...] = ()
    scale: float = field(default=0.0, compare=False)
    speed: float = field(default=0.0, compare=False)

    @cached_property
    def free(self) -> Array | None:
        return ~np.logical_or.reduce([wall.dofs for wall in self.held]) if self.held else None

    @property
    def symmetric(self) -> bool:
        return all(operator.symmetric for operator, _ in self.terms)


class Lift(NamedTuple):
    """Prescribed boundary values: G[state] = unknowns + signal(t) @ vectors. Their U is in drives[loads]."""

    state: int
    vectors: Array
    signal: Signal | None
    loads: slice

    def values(self, t: float) -> Array:
        return self.signal(np.array([t]))[0] if self.signal else np.ones(1)


@dataclass(frozen=True, eq=False)
class Outlet:
    """What leaves through a wall besides the reaction to prescribed values: operators on U, less some loads."""

    wall: Wall
    terms: list[tuple[int, Operator, float]] = field(default_factory=list)
    inflows: list[slice] = field(default_factory=list)
    sampled_inflows: list[Callable[[float], Array]] = field(default_factory=list)


@dataclass(eq=False)
class MeshSystem:
    """L = blockdiag(transports) - rates x B - sum of `local_rates`. The first forcing is the initial data."""

    space: Space
    orders: Array
    transports: Sequence[Transport]
    rates: Array
    local_rates: Mapping[Operator, Array]
    typical_rates: Array
    may_grow: bool
    outlets: Mapping[str, Outlet]
    petsc: Options
    forcings: list[Forcing] = field(default_factory=list)
    lifts: list[Lift] = field(default_factory=list)
    sampled: list[tuple[int, Callable[[float], Array]]] = field(default_factory=list)
    jumps: list[Sequence[float]] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    data_error: float = 0.0
    expected_solves: int = 1000
    accuracy: float = 1e-12
    solvers: list[LinearSolver] = field(default_factory=list)
    _step_solvers: list[LinearSolver] = field(default_factory=list)

    @cached_property
    def couplings(self) -> dict[Operator, Array]:
        """L as a sum of N x N matrices, each times a scalar operator. The mass matrix comes first."""
        couplings = {self.space.mass: -self.rates} | {operator: -q for operator, q in self.local_rates.items()}
        for state, transport in enumerate(self.transports):
            for operator, weight in transport.terms:
                couplings.setdefault(operator, np.zeros_like(self.rates))[state, state] += transport.scale * weight
        return couplings

    @cached_property
    def shared_transport(self) -> Transport | None:
        """The one operator of which all A_i are multiples, if there is one and no rate varies in space."""
        mobile = {transport for transport in self.transports if transport.terms} or {Transport()}
        alike = len(mobile) == 1 and len({transport.held for transport in self.transports}) == 1
        return mobile.pop() if alike and not self.local_rates else None

    @property
    def scales(self) -> Array:
        return np.array([transport.scale for transport in self.transports])

    @property
    def closed(self) -> bool:
        return all(not t.held and all(operator.conservative for operator, _ in t.terms) for t in self.transports)

    @property
    def may_oscillate(self) -> bool:
        """Whether poles can lie where the formulas of order 3 and 4 are unstable: within 17 degrees of the axis."""
        cyclic = len(self.orders) > 2 and not np.array_equal(self.typical_rates, self.typical_rates.T)
        return self.orders.max() > 0.84 and (cyclic or not all(t.symmetric for t in self.transports))

    @property
    def sampled_load(self) -> Callable[[float], Array] | None:
        def total(t: float) -> Array:
            load = np.zeros((len(self.orders), self.space.size))
            for state, vector_at in self.sampled:
                load[state] += vector_at(t)
            return load

        return total if self.sampled else None

    def apply_mass(self, values: Array) -> Array:
        return self.space.mass(values)

    def solve_mass(self, load: Array) -> Array:
        return np.array([mass_solver(self.space, t)(row, 1e-14) for t, row in zip(self.transports, load, strict=True)])

    def norm(self, values: Array) -> float:
        return float(lengths(self.space.norms(values)))

    def scalar_solver(self, transport: Transport, shift: float, solves: int) -> LinearSolver:
        """For the terms of `transport` plus shift x B."""

        key = ("solver", transport, shift, *self.petsc.items())
        return self._noted(
            self.space.factorisations.get(key, lambda: self._scalar(transport, shift, solves), lifetime=1)
        )

    def release_step_solvers(self) -> None:
        """Free the factorisations of earlier step lengths."""
        while self._step_solvers:
            self._step_solvers.pop().destroy()

    def shifted_solver(self, z: float) -> Callable[[Array], Array]:
        shifts = z**self.orders
        solve = self._decoupled(np.diag(shifts) - self.rates) or self._coupled(np.diag(shifts))
        if not self.closed:
            return solve

        def conserving(load: Array) -> Array:
            # Long steps make the matrix nearly singular, and its error is then a constant: take it out.
            mobile = solve(load)
            defect = allreduce(self.space.comm, load.sum() - shifts @ mobile @ self.space.weights)
            return mobile + defect * share[:, None]

        response = np.linalg.solve(np.diag(shifts) - self.typical_rates, np.ones(len(shifts)))
        share = response / (len(shifts) * self.space.volume)
        return conserving

    def _decoupled(self, coupling: Array) -> Callable[[Array], Array] | None:
        """With one operator, the eigenvectors of the N x N coupling leave N scalar systems."""
        if self.shared_transport is None or not self.scales.all():
            return None
        shifts, vectors = np.linalg.eig(coupling / self.scales[:, None])
        if (np.iscomplexobj(shifts) and shifts.imag.any()) or shifts.real.min() <= 0 or np.linalg.cond(vectors) > 100:
            return None
        solvers = [self._for_steps(self._scalar(self.shared_transport, s, self.expected_solves)) for s in shifts.real]
        to_modes, modes = np.linalg.inv(vectors.real) / self.scales, np.zeros((len(shifts), self.space.size))

        def solve(load: Array) -> Array:
            for solver, mode, part in zip(solvers, modes, to_modes @ load, strict=True):
                mode[:] = solver(part, self.accuracy, mode)
            return vectors.real @ modes

        return solve

    def _coupled(self, shifts: Array) -> Callable[[Array], Array]:
        """One matrix, with the states of each node side by side."""
        space, states = self.space, len(shifts)
        terms = {**self.couplings, space.mass: shifts - self.rates}
        rows = sum(scipy.sparse.kron(operator.local_rows(), c, format="csr") for operator, c in terms.items())
        free = np.column_stack([np.ones(space.size, bool) if t.free is None else t.free for t in self.transports])
        options = solver_options(space, self.expected_solves, False, self.petsc, states)
        matrix, last = from_rows(rows, space.comm, states), np.zeros(states * space.size)
        solver = self._for_steps(LinearSolver(space, matrix, free.ravel(), options, self.petsc))

        def solve(load: Array) -> Array:
            last[:] = solver(load.T.ravel(), self.accuracy, last)
            return last.reshape(-1, states).T

        return solve

    def _scalar(self, transport: Transport, shift: float, solves: int) -> LinearSolver:
        matrix = combination({self.space.mass: shift, **dict(transport.terms)})
        options = solver_options(self.space, solves, transport.symmetric, self.petsc)
        # With the mass lumped, a grid's stencil is half as wide, and multigrid needs no more iterations for it.
        lumps = (
            options["pc_type"] == "gamg"
            and self.space.degree == 1
            and self.space.comm.allreduce(self.space.size, MPI.MIN)
        )
        twin = sparse_twin(dict(transport.terms), shift * self.space.weights, self.space.comm) if lumps else None
        return LinearSolver(self.space, matrix, transport.free, options, self.petsc, twin)

    def _for_steps(self, solver: LinearSolver) -> LinearSolver:
        self._step_solvers.append(self.space.store.get(solver, lambda: solver, lifetime=0))
        return self._noted(solver)

    def _noted(self, solver: LinearSolver) -> LinearSolver:
        if solver not in self.solvers:
            self.solvers.append(solver)
        return solver


def mass_solver(space: Space, transport: Transport) -> LinearSolver:
    """For B on the unknowns that `transport` leaves free. Its condition does not grow with the mesh."""
    return space.store.get(
        ("mass solver", transport.held),
        lambda: LinearSolver(space, combination({space.mass: 1.0}), transport.free, JACOBI, {}),
    )
