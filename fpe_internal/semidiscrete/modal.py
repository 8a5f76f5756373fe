"""A small system whose states share one operator. In its Schur vectors, each mode is one N x N system."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from fpe_internal.arrays import Array
from fpe_internal.model.memory import symbols
from fpe_internal.semidiscrete.small import ProjectedSystem

# Frequencies are taken in batches whose N x N inverses hold about this many numbers.
_BATCH_ENTRIES = 2_000_000


@dataclass(frozen=True, eq=False)
class ModalSystem(ProjectedSystem):
    """L = diag(scales) (x) operator - generator (x) I"""

    scales: Array
    generator: Array
    operator: Array

    @cached_property
    def diagonal(self) -> bool:
        return bool(np.array_equal(self.operator, np.diag(np.diag(self.operator))))

    def diagonalised(self) -> "tuple[ModalSystem, Array] | None":
        if not self._symmetric:
            return None
        eigenvalues, vectors = self._schur
        forcings = [dataclasses.replace(forcing, vectors=forcing.vectors @ vectors) for forcing in self.forcings]
        return dataclasses.replace(self, forcings=forcings, operator=eigenvalues), vectors.T

    def resolve(self, z: Array, loads: Array) -> Array:
        batch = max(1, _BATCH_ENTRIES // (len(self.operator) * self.generator.size))
        return np.concatenate([self._resolve(z[k : k + batch], loads) for k in range(0, len(z), batch)])

    def pole_blocks(self) -> tuple[Array, Array]:
        eigenvalues = np.diag(self._schur[0])
        return np.arange(len(self.scales)), eigenvalues[:, None, None] * np.diag(self.scales) - self.generator

    def oscillation_bound(self) -> float:
        drift = np.linalg.norm(self.operator - self.operator.T, 1) * self.scales.max()
        two_way = len(self.generator) == 2 and self.generator[0, 1] * self.generator[1, 0] >= 0
        reversible = two_way or np.array_equal(self.generator, self.generator.T)
        return 0.0 if reversible and not drift else float(drift + np.linalg.norm(self.generator, 1))

    def slowest_decay(self) -> float:
        return float(np.linalg.eigvals(self.pole_blocks()[1]).real.min())

    @cached_property
    def _symmetric(self) -> bool:
        return bool(np.array_equal(self.operator, self.operator.T))

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        """operator = vectors @ triangle @ vectors^H"""
        if self.diagonal:
            return self.operator, np.eye(len(self.operator))
        if self._symmetric:
            values, vectors = np.linalg.eigh(self.operator)
            return np.diag(values), vectors
        return scipy.linalg.rsf2csf(*scipy.linalg.schur(self.operator))

    def _resolve(self, z: Array, loads: Array) -> Array:
        triangle, vectors = self._schur
        inverses = self._inverses(z)
        modal_loads = (loads @ vectors.conj()).transpose(2, 1, 0)  # [mode, state, load]
        modes, states, count = modal_loads.shape
        if self._symmetric:
            solved = (inverses.reshape(modes, -1, states) @ modal_loads).reshape(modes, -1)
        else:  # back substitution: each mode is driven by the later ones
            solved = np.empty((modes, len(z) * states * count), complex)
            for mode in reversed(range(modes)):
                later = (triangle[mode, mode + 1 :] @ solved[mode + 1 :]).reshape(len(z), states, count)
                solved[mode] = _product(inverses[mode], modal_loads[mode] - self.scales[:, None] * later).ravel()
        if not self.diagonal:
            solved = vectors @ solved
        return solved.reshape(modes, len(z), states, count).transpose(1, 3, 2, 0)

    def _inverses(self, z: Array) -> Array:
        """(diag(phi(z) + eigenvalue scales) - generator)^-1, as [mode, frequency, state, state]."""
        diagonal = symbols(self.memories, z) + np.diag(self._schur[0])[:, None, None] * self.scales
        states = len(self.scales)
        if states == 1:
            return 1 / diagonal[..., None]
        if states == 2:  # Cramer's rule, with the product of the two rates cancelled beforehand
            first, second, back, forth = diagonal[..., 0], diagonal[..., 1], self.generator[0, 1], self.generator[1, 0]
            reciprocal = 1 / (first * second + first * back + second * forth)
            adjugate = (second + back, back, forth, first + forth)
            return np.stack([entry * reciprocal for entry in adjugate], axis=-1).reshape(*first.shape, 2, 2)
        # The sum of the equations holds no rates. In place of the fastest state's, it keeps mass exact.
        fastest, summing = np.argmax(abs(np.diag(self.generator))), np.eye(states)
        summing[fastest] = 1
        matrices = diagonal[..., None] * np.eye(states) - self.generator
        matrices[..., fastest, :] = diagonal
        return np.linalg.inv(matrices) @ summing


def _product(matrices: Array, columns: Array) -> Array:
    """matrices @ columns for a stack of tiny matrices, on which matmul spends its time in overhead."""
    if columns.shape[-2] > 3:
        return matrices @ columns
    return sum(matrices[..., k, None] * columns[..., None, k, :] for k in range(columns.shape[-2]))  # type: ignore[return-value]
