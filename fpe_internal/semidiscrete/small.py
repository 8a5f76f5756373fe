"""Systems small enough to be solved at thousands of complex frequencies, and so to have their transform inverted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpe_internal.arrays import Array, lengths
from fpe_internal.model.memory import Memory
from fpe_internal.semidiscrete.system import Forcing


@dataclass(frozen=True, eq=False)
class SmallSystem(ABC):
    """Every rank holds all of it."""

    memories: Sequence[Memory]
    forcings: Sequence[Forcing]

    @abstractmethod
    def resolve(self, z: Array, loads: Array) -> Array:
        """U[frequency, load, state, unknown] for loads[load, state, unknown]."""

    def resolve_outputs(self, z: Array, loads: Array, outputs: Array) -> Array:
        """U @ outputs[state, unknown, output] for each state, as [frequency, load, state, output]."""
        by_state = self.resolve(z, loads).reshape(-1, *loads.shape[1:]).swapaxes(0, 1) @ outputs
        return by_state.swapaxes(0, 1).reshape(len(z), *loads.shape[:2], -1)

    @abstractmethod
    def oscillation_bound(self) -> float:
        """A bound on Im phi at any pole near the imaginary axis; 0 if no pole lies off the real one."""

    @abstractmethod
    def slowest_decay(self) -> float:
        """The least real part of an eigenvalue of B^-1 L: without memory, the rate at which solutions decay."""

    @cached_property
    def loads(self) -> Array:
        return np.concatenate([forcing.vectors for forcing in self.forcings])

    @property
    def diagonal(self) -> bool:
        """Whether each unknown answers only to the loads on that same unknown, in whichever state."""
        return False

    def diagonalised(self) -> "tuple[SmallSystem, Array] | None":
        """The same system in eigenvectors, if they make it diagonal, and M such that our unknowns are its own @ M."""
        return None


@dataclass(frozen=True, eq=False)
class ProjectedSystem(SmallSystem):
    """A Galerkin projection on orthonormal bases, so that B = I. It can be stepped too."""

    sampled_load = None

    @abstractmethod
    def pole_blocks(self) -> tuple[Array, Array]:
        """The state of each row, and square blocks: the poles are the z with det(diag(phi(z)) + block) = 0."""

    def apply_mass(self, values: Array) -> Array:
        return values

    def solve_mass(self, load: Array) -> Array:
        return load

    def norm(self, values: Array) -> float:
        return float(lengths(values.ravel()))

    def shifted_solver(self, z: float, solves: int) -> Callable[[Array], Array]:
        shape, size = self.loads.shape[1:], self.loads[0].size
        inverse = self.resolve(np.array([z]), np.eye(size).reshape(size, *shape)).real.reshape(size, size).copy()
        return lambda load: (load.ravel() @ inverse).reshape(shape)
