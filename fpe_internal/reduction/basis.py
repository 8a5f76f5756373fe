"""A growing set of mesh vectors, orthonormal in L2."""

from weakref import WeakKeyDictionary

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.fem.operators import Operator
from fpe_internal.fem.space import Space
from fpe_internal.parallel import allreduce
from fpe_internal.semidiscrete.system import Forcing


class Basis:
    """If no wall is held, the first vector is the constant: testing with it is the balance of mass."""

    def __init__(self, space: Space, with_constant: bool) -> None:
        self._space, self.with_constant = space, with_constant
        self._rows, self.size = np.empty((64, space.size)), 0  # rows take memory only once they are written
        self._projections: WeakKeyDictionary[Operator, dict[Basis, Array]] = WeakKeyDictionary()
        self._loads: WeakKeyDictionary[Forcing, Array] = WeakKeyDictionary()
        if with_constant:
            self.append(np.full((1, space.size), space.volume**-0.5))

    @property
    def rows(self) -> Array:
        return self._rows[: self.size]

    def extend(self, vectors: Array) -> int:
        """Add what is new in `vectors`, and say how many rows that made."""
        space = self._space
        weighted = space.mass(vectors)
        size = np.sqrt(np.trace(space.inner(vectors, weighted)) / len(vectors))
        vectors = vectors - space.inner(weighted, self.rows) @ self.rows
        weighted = space.mass(vectors)
        mixing = principal(space.inner(vectors, weighted), 1e-11 * size)
        vectors, weighted = mixing @ vectors, mixing @ weighted
        # Twice is enough; what shrinks much the second time was rounding noise.
        overlap = space.inner(weighted, self.rows)
        mixing = principal(space.inner(vectors, weighted) - overlap @ overlap.T, 0.5)
        vectors = mixing @ (vectors - overlap @ self.rows)
        self.append(vectors)
        return len(vectors)

    def append(self, vectors: Array) -> None:
        if self.size + len(vectors) > len(self._rows):
            kept, self._rows = self.rows, np.empty((2 * (self.size + len(vectors)), self._space.size))
            self._rows[: self.size] = kept
        self._rows[self.size : self.size + len(vectors)] = vectors
        self.size += len(vectors)

    def truncate(self, size: int) -> None:
        self.size = size
        self._projections.clear()
        self._loads.clear()

    def tested(self, forcing: Forcing, states: list[bool]) -> Array:
        """The loads on `states` against each row, as [load, state, row]."""
        known = self._loads.get(forcing, np.empty((len(forcing.vectors), sum(states), 0)))
        if known.shape[-1] < self.size:
            new = self.rows[known.shape[-1] :].T
            local = np.stack([forcing.vectors[:, state] @ new for state in np.flatnonzero(states)], axis=1)
            known = self._loads[forcing] = np.concatenate([known, allreduce(self._space.comm, local)], axis=-1)
        return known

    def projected(self, operator: Operator, trial: "Basis") -> Array:
        """rows @ operator @ trial.rows.T. Only the part that is new since the last call costs mesh work."""
        if operator is self._space.mass and trial is self:
            return np.eye(self.size)
        known = self._projections.setdefault(operator, {}).get(trial, np.empty((0, 0)))
        rows, columns = known.shape
        matrix = np.zeros((self.size, trial.size))
        matrix[:rows, :columns] = known
        if columns < trial.size:
            matrix[:, columns:] = self._space.inner(self.rows, operator(trial.rows[columns:]))
        if operator.symmetric and trial is self:
            matrix = np.triu(matrix) + np.triu(matrix, 1).T
        elif rows < self.size:
            matrix[rows:] = self._space.inner(operator.transposed(self.rows[rows:]), trial.rows)
        if operator.conservative and self.with_constant:  # exactly, or rounding would leak mass at late times
            matrix[0] = 0
            matrix[:, 0] *= not operator.symmetric
        self._projections[operator][trial] = matrix
        return matrix


def principal(gram: Array, floor: float) -> Array:
    """The map from vectors with this Gram matrix to orthonormal ones, where they are longer than `floor`."""
    squares, directions = np.linalg.eigh(gram)
    kept = squares > max(floor**2, 1e-13 * squares.max(initial=0))
    return (directions[:, kept] / np.sqrt(squares[kept])).T
