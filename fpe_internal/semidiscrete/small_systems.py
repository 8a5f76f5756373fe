"""Systems small enough to solve at thousands of complex frequencies. Their mass matrix is the identity."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from fpe_internal.arrays import Array, lengths
from fpe_internal.semidiscrete.system import Forcing

_BATCH_ENTRIES = 2_000_000


@dataclass(frozen=True, eq=False)
class SmallSystem(ABC):
    """`may_grow` is False where the physics rules growth out, whatever the projection did to the spectrum."""

    orders: Array
    forcings: Sequence[Forcing]
    may_grow: bool
    sampled_load = None

    @abstractmethod
    def resolve(self, z: Array, loads: Array) -> Array:
        """U[frequency, load, state, unknown] for loads[load, state, unknown]."""

    @abstractmethod
    def blocks(self) -> tuple[Array, Array]:
        """The order of each row, and square blocks with the poles of the system: det(diag(z^order) + block) = 0."""

    @abstractmethod
    def swirl(self) -> float:
        """A bound on Im z^alpha at any pole near the imaginary axis; 0 if no pole lies off the real one."""

    @abstractmethod
    def least_decay(self) -> float:
        """A rate at which, with all orders 1, every solution decays, with no large transient."""

    @cached_property
    def loads(self) -> Array:
        return np.concatenate([forcing.vectors for forcing in self.forcings])

    def apply_mass(self, values: Array) -> Array:
        return values

    def solve_mass(self, load: Array) -> Array:
        return load

    def norm(self, values: Array) -> float:
        return float(lengths(values.ravel()))

    def shifted_solver(self, z: float) -> Callable[[Array], Array]:
        shape, size = self.loads.shape[1:], self.loads[0].size
        inverse = self.resolve(np.array([z]), np.eye(size).reshape(size, *shape)).real.reshape(size, size).copy()
        return lambda load: (load.ravel() @ inverse).reshape(shape)


@dataclass(frozen=True, eq=False)
class ModalSystem(SmallSystem):
    """L = diag(scales) x operator - rates x I. In the operator's Schur vectors, each mode is one N x N system."""

    scales: Array
    rates: Array
    operator: Array

    @cached_property
    def _symmetric(self) -> bool:
        return bool(np.array_equal(self.operator, self.operator.T))

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        if not self._symmetric:
            return scipy.linalg.schur(self.operator, output="complex")
        values, vectors = np.linalg.eigh(self.operator)
        return np.diag(values), vectors

    def resolve(self, z: Array, loads: Array) -> Array:
        batch = max(1, _BATCH_ENTRIES // (self.operator.shape[0] * self.rates.size))
        return np.concatenate([self._resolve(z[k : k + batch], loads) for k in range(0, len(z), batch)])

    def _resolve(self, z: Array, loads: Array) -> Array:
        triangle, vectors = self._schur
        inverses = self._inverses(z)
        modal = (loads @ vectors.conj()).transpose(2, 1, 0)
        if self._symmetric:
            solved = (inverses.reshape(len(modal), -1, len(self.orders)) @ modal).reshape(len(modal), -1)
        else:
            solved = np.empty((len(modal), len(z) * modal[0].size), complex)
            for mode in reversed(range(len(modal))):
                coupled = (triangle[mode, mode + 1 :] @ solved[mode + 1 :]).reshape(len(z), *modal[0].shape)
                solved[mode] = (inverses[mode] @ (modal[mode] - self.scales[:, None] * coupled)).ravel()
        return (vectors @ solved).reshape(len(modal), len(z), *modal[0].shape).transpose(1, 3, 2, 0)

    def _inverses(self, z: Array) -> Array:
        """[mode, frequency, state, state]"""
        diagonal = z[:, None] ** self.orders + np.diag(self._schur[0])[:, None, None] * self.scales
        if len(self.orders) == 1:
            return 1 / diagonal[..., None]
        if len(self.orders) == 2:
            (a, b), (up, down) = np.moveaxis(diagonal, -1, 0), (self.rates[0, 1], self.rates[1, 0])
            adjugate = np.stack(np.broadcast_arrays(b + up, up, down, a + down), axis=-1)
            return (adjugate / (a * b + a * up + b * down)[..., None]).reshape(*a.shape, 2, 2)
        # The sum of the equations holds no rates. In place of the first, it keeps mass exact under fast switching.
        summing = np.eye(len(self.orders))
        summing[0] = 1
        matrices = diagonal[..., None] * np.eye(len(self.orders)) - self.rates
        matrices[..., 0, :] = diagonal
        return np.linalg.inv(matrices) @ summing

    def blocks(self) -> tuple[Array, Array]:
        return self.orders, np.diag(self._schur[0])[:, None, None] * np.diag(self.scales) - self.rates

    def swirl(self) -> float:
        drift = np.linalg.norm(self.operator - self.operator.T, 1) * self.scales.max()
        reversible = np.array_equal(self.rates, self.rates.T) or (len(self.rates) == 2 and not self.may_grow)
        return 0.0 if reversible and not drift else float(drift + np.linalg.norm(self.rates, 1))

    def least_decay(self) -> float:
        least = np.linalg.eigvalsh(self.operator + self.operator.T)[0] / 2
        return float(np.linalg.eigvals(least * np.diag(self.scales) - self.rates).real.min())
