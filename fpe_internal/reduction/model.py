"""The Galerkin projection of a system on a basis for each state. It is just a small semi-discrete system."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fpe_internal.arrays import Array, lengths
from fpe_internal.fem.representation import linear_map
from fpe_internal.fem.space import Space
from fpe_internal.fem.system import MeshSystem, Transport
from fpe_internal.parallel import allreduce
from fpe_internal.reduction.basis import Basis
from fpe_internal.semidiscrete.dense import DenseSystem
from fpe_internal.semidiscrete.modal import ModalSystem
from fpe_internal.semidiscrete.small import ProjectedSystem
from fpe_internal.semidiscrete.system import Forcing


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """A small `system`, and the Representation of its unknowns: coefficients on the `rows` of each state's basis.

    States may share a basis, and `groups` lists those that do. Arrays are padded with zeros to the largest basis.
    """

    space: Space
    system: ProjectedSystem
    rows: Sequence[Array]
    groups: Sequence[list[int]]
    norm_scale = 1.0  # the bases are orthonormal

    @property
    def size(self) -> int:
        return self.system.loads.shape[-1]

    def same_as(self, other: object) -> bool:
        return isinstance(other, ReducedModel) and np.array_equal(self.system.loads, other.system.loads)

    def restricted(self, vectors: Array) -> Array:
        """Loads or weights [k, state, node] tested with the bases. If there is one state, it stands for all."""
        local = np.zeros((len(vectors), len(self.rows), self.size))
        for states in self.groups:
            rows, own = self.rows[states[0]], vectors if vectors.shape[1] == 1 else vectors[:, states]
            local[:, states, : len(rows)] = np.tensordot(own, rows, (2, 1))
        return allreduce(self.space.comm, local)

    def expanded(self, unknowns: Array) -> Array:
        """Nodal values [k, state, node] from unknowns [k, state, :]."""
        values = np.empty((*unknowns.shape[:2], self.space.size))
        for states in self.groups:
            rows = self.rows[states[0]]
            values[:, states] = np.tensordot(unknowns[:, states, : len(rows)], rows, 1)
        return values

    def functionals(self, weights: Array) -> Callable[[Array], Array]:
        return linear_map(self.restricted(weights))

    def norms(self, unknowns: Array) -> Array:
        return lengths(unknowns)

    def expansion(self) -> Callable[[Array, int], Array]:
        rows = self.rows
        return lambda unknowns, state: unknowns[state, : len(rows[state])] @ rows[state]


def projected(system: MeshSystem, bases: Sequence[Basis]) -> ReducedModel:
    """`bases` has one entry for each state."""
    groups = {basis: [state for state, own in enumerate(bases) if own is basis] for basis in bases}
    size = max(1, *(basis.size for basis in bases))

    def tested(forcing: Forcing) -> Forcing:
        vectors = np.zeros((len(forcing.vectors), len(bases), size))
        for basis, states in groups.items():
            vectors[:, states, : basis.size] = basis.tested(forcing, states)
        return dataclasses.replace(forcing, vectors=vectors)

    forcings = [tested(forcing) for forcing in system.loads.forcings]
    small: ProjectedSystem
    if not any(basis.size for basis in bases):  # nothing is loaded, or no node is free
        small = ModalSystem(system.memories, forcings, system.scales, 0 * system.exchange.uniform, np.zeros((1, 1)))
    elif system.shared_transport is not None and len(groups) == 1:
        operator = projected_transport(system.shared_transport, bases[0])
        small = ModalSystem(system.memories, forcings, system.scales, system.exchange.uniform, operator)
    else:
        small = _dense(system, bases, forcings)
    return ReducedModel(system.space, small, [basis.rows for basis in bases], list(groups.values()))


def projected_transport(transport: Transport, basis: Basis) -> Array:
    """Without its scale."""
    parts = (weight * basis.projected(operator, basis) for operator, weight in transport.terms)
    return sum(parts, np.zeros((basis.size, basis.size)))


def _dense(system: MeshSystem, bases: Sequence[Basis], forcings: Sequence[Forcing]) -> DenseSystem:
    blocks = [[np.zeros((test.size, trial.size)) for trial in bases] for test in bases]
    for operator, generator in system.generators.items():
        for i, j in zip(*np.nonzero(generator), strict=True):
            blocks[i][j] -= generator[i, j] * bases[i].projected(operator, bases[j])
    transports = [t.scale * projected_transport(t, basis) for t, basis in zip(system.transports, bases, strict=True)]
    for state, transport in enumerate(transports):
        blocks[state][state] += transport
    used = np.arange(forcings[0].vectors.shape[-1]) < np.array([basis.size for basis in bases])[:, None]
    outlet = np.concatenate([own[0] for own in transports]) if all(basis.with_constant for basis in bases) else None
    return DenseSystem(system.memories, forcings, np.block(blocks), used, outlet)
