"""Assembled scalar matrices, applied to plain arrays."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem, la
from petsc4py import PETSc

from fpe_internal.arrays import Array


class Operator:
    """A distributed matrix. It is `conservative` if its columns sum to zero: it moves mass and makes none."""

    def __init__(self, matrix: Any, *, symmetric: bool, conservative: bool = False) -> None:
        self.matrix, self.symmetric, self.conservative = matrix, symmetric, conservative
        self._vectors = matrix.createVecs()

    @classmethod
    def assembled(cls, form: Any, *, symmetric: bool, conservative: bool = False) -> "Operator":
        # DOLFINx fills its own format faster than PETSc's, and on grids half of a stiffness matrix is zeros.
        native = fem.assemble_matrix(form)
        native.scatter_reverse()
        return cls(_to_petsc(native, form.mesh.comm), symmetric=symmetric, conservative=conservative)

    def __call__(self, rows: Array) -> Array:
        """The matrix times each row."""
        return self.rowwise(self.matrix.mult, rows)

    def transposed(self, rows: Array) -> Array:
        return self(rows) if self.symmetric else self.rowwise(self.matrix.multTranspose, rows)

    def rowwise(self, action: Callable[[Any, Any], None], rows: Array, guess: Array | None = None) -> Array:
        """Apply PETSc's action(source, target) to each row, without copies."""
        rows = np.ascontiguousarray(rows, dtype=np.float64)
        result = np.empty_like(rows) if guess is None else guess.copy()
        source, target = self._vectors
        for index in np.ndindex(rows.shape[:-1]):
            source.placeArray(rows[index])
            target.placeArray(result[index])
            try:
                action(source, target)
            finally:
                source.resetArray()
                target.resetArray()
        return result

    @cached_property
    def diagonal(self) -> Array:
        self.matrix.getDiagonal(self._vectors[1])
        return self._vectors[1].array_r.copy()

    def local_rows(self) -> Any:
        """This rank's rows as a SciPy matrix, with global column numbers."""
        starts, columns, values = self.matrix.getValuesCSR()
        return scipy.sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, self.matrix.size[1]))

    def destroy(self) -> None:
        for owned in (*self._vectors, self.matrix):
            owned.destroy()


def combination(terms: Mapping[Operator, float]) -> Any:
    """A new PETSc matrix. The first term's pattern must hold the others', as the mass matrix's does."""
    (first, weight), *others = terms.items()
    matrix = first.matrix.copy()
    matrix.scale(weight)
    for operator, weight in others:
        matrix.axpy(weight, operator.matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return matrix


def from_rows(rows: Any, comm: MPI.Comm, block_size: int = 1) -> Any:
    rows.sort_indices()
    size = (rows.shape[0], rows.shape[1])
    csr = rows.indptr.astype(PETSc.IntType, copy=False), rows.indices.astype(PETSc.IntType, copy=False), rows.data
    return PETSc.Mat().createAIJ((size, size), bsize=block_size, csr=csr, comm=comm)


def _to_petsc(native: "la.MatrixCSR", comm: MPI.Comm) -> Any:
    rows, columns = native.index_map(0), native.index_map(1)
    starts = native.indptr[: rows.size_local + 1].astype(np.int32)
    numbers = np.r_[np.arange(*columns.local_range), columns.ghosts].astype(PETSc.IntType)
    values, indices = native.data[: starts[-1]], numbers[native.indices[: starts[-1]]]
    local = scipy.sparse.csr_array((values, indices, starts), shape=(rows.size_local, columns.size_global))
    local.eliminate_zeros()
    return from_rows(local, comm)
