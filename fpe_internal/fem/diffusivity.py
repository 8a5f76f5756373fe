"""A state's diffusivity on the mesh: one coefficient, or a symmetric tensor of them."""

import itertools
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.errors import InputError
from fpe_internal.fem.coefficients import Coefficient, samples
from fpe_internal.fem.operators import Operator, combination
from fpe_internal.fem.pieces import Pieces, batches
from fpe_internal.fem.space import Space
from fpe_internal.fem.survey import position_of_largest
from fpe_internal.model import tensors
from fpe_internal.model.fields import Data, as_field, is_zero
from fpe_internal.model.formulas.formula import Formula
from fpe_internal.model.tensors import Rows


class Tensor:
    """K = `factor` x a tensor of size 1, with the same face as a scalar `Coefficient`."""

    def __init__(self, space: Space, rows: Rows) -> None:
        self._space = space
        self._entries = {axes: Coefficient(space, entry) for axes, entry in upper_entries(rows).items()}
        self.typical = sum(entry.typical for (i, j), entry in self._entries.items() if i == j) / len(rows)
        self.factor = self.typical

    def diffusion(self) -> Operator:
        """One matrix, so that states whose tensors are proportional share it."""
        if not self.factor:
            return Coefficient(self._space, 1.0).diffusion()
        terms: dict[Operator, float] = {}
        for axes, entry in self._entries.items():
            terms[entry.diffusion(axes)] = float(f"{entry.factor / self.factor:.14e}")
        return self._space.cache.get(
            ("tensor", *terms.items()), lambda: Operator(combination(terms), symmetric=True, conservative=True)
        )

    def along(self, direction: Sequence[Array]) -> Array:
        """n . K n in each cell, for the unit vector n of a `direction` [axis, cell]."""
        form = sum(
            (1 if i == j else 2) * direction[i] * entry.cellwise * direction[j]
            for (i, j), entry in self._entries.items()
        )
        return np.asarray(form / sum(component**2 for component in direction))


def diffusivity_of(space: Space, given: Data | Rows) -> Coefficient | Tensor:
    """Steady data, refused unless they are symmetric and positive semi-definite."""
    if not isinstance(given, tuple):
        return Coefficient(space, given).require_nonnegative()
    fields = tuple(as_field(entry) for row in given for entry in row)
    if all(isinstance(field, Formula) for field in fields):
        space.cache.get(("valid tensor", fields), lambda: require_valid(space, given))
    else:
        require_valid(space, given)
    return Tensor(space, given)


def upper_entries(rows: Rows) -> dict[tuple[int, int], Data]:
    """Those that are not 0, on and above the diagonal."""
    pairs = itertools.combinations_with_replacement(range(len(rows)), 2)
    return {(i, j): rows[i][j] for i, j in pairs if not is_zero(rows[i][j])}


def require_valid(space: Space, rows: Rows, t: float = 0.0) -> None:
    """At every quadrature point. Collective."""
    entries = np.broadcast_arrays(*(samples(space, as_field(entry), t) for row in rows for entry in row))
    faults = np.zeros((2, len(entries[0])))
    for part in batches(len(entries[0])):
        matrices = np.stack([entry[part] for entry in entries], axis=-1)
        faults[:, part] = tensors.faults(matrices.reshape(*matrices.shape[:2], len(rows), len(rows))).max(axis=2)
    for of_cells, text in zip(faults, tensors.FAULTS, strict=True):
        if space.comm.allreduce(of_cells.max(initial=0), MPI.MAX) > tensors.SLACK:
            cells = Pieces.of_cells(space, np.arange(space.cell_count))
            position = position_of_largest(space, np.broadcast_to(of_cells, space.cell_count), cells)
            raise InputError(f"near {position} {text}")
