"""Coefficients on the mesh, and the matrices that they give with the terms of forms.py.

A constant factor stays outside the matrix, so that a sweep assembles once.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fpe_internal.arrays import Array
from fpe_internal.errors import InputError
from fpe_internal.fem import forms
from fpe_internal.fem.compilation import interpolate
from fpe_internal.fem.loads import facet_measure, require_finite_on_all_ranks
from fpe_internal.fem.operators import Operator
from fpe_internal.fem.quadrature import require_finite
from fpe_internal.fem.space import Space
from fpe_internal.fem.walls import Wall
from fpe_internal.model.fields import Data, Field, Symbolic, as_field
from fpe_internal.model.formulas.formula import Formula
from fpe_internal.parallel import allreduce, shared_errors

type Term = Callable[..., Any]  # (coefficient, trial function, test function, measure) -> form


@dataclass(frozen=True)
class _Profile:
    cellwise: Array
    least: float
    most: float
    typical: float


class Coefficient:
    """A diffusivity, a rate, a component of a drift or a Robin constant: `factor` times `shape`."""

    def __init__(self, space: Space, data: Data) -> None:
        self._space, field = space, as_field(data)
        terms = field.separated() or []
        self.factor, self.shape = (terms[0][0].constant or 0.0, terms[0][1]) if len(terms) == 1 else (1.0, field)
        self.uniform = self.shape == Formula.of(1)

    @property
    def least(self) -> float:
        return min(self.factor * self._profile.least, self.factor * self._profile.most)

    @property
    def typical(self) -> float:
        """The mean magnitude."""
        return abs(self.factor) * self._profile.typical

    @property
    def cellwise(self) -> Array:
        return self.factor * self._profile.cellwise

    def require_nonnegative(self) -> "Coefficient":
        if self.least < 0:
            raise InputError(f"it falls to {self.least:.4g} on the mesh; it must be 0 or more everywhere")
        return self

    def diffusion(self) -> Operator:
        return self._in_cells("diffusion", forms.diffusion, conservative=True)

    def drift(self, axis: int) -> Operator:
        """With this as the component along `axis`."""
        return self._in_cells(("drift", axis), self._along(axis, forms.drift), symmetric=False, conservative=True)

    def switching(self) -> Operator:
        return self._in_cells("switching", forms.switching)

    def robin(self, wall: Wall) -> Operator:
        return self._on_wall(("robin", wall), wall, forms.robin)

    def outflow(self, wall: Wall, axis: int) -> Operator:
        return self._on_wall(("outflow", wall, axis), wall, self._along(axis, forms.outflow))

    def _along(self, axis: int, term: Term) -> Term:
        unit = ufl.unit_vector(axis, self._space.mesh.geometry.dim)
        return lambda component, *rest: term(component * unit, *rest)

    def _in_cells(self, key: Hashable, term: Term, **properties: bool) -> Operator:
        space = self._space

        def form() -> Any:
            if self.uniform:
                return term(1, space.trial, space.test, space.dx)
            return term(self._at_gauss_points(), space.trial, space.test, space.dx(degree=2 * space.degree))

        return self._kept(key, lambda: space.operator(form(), **properties))

    def _on_wall(self, key: Hashable, wall: Wall, term: Term) -> Operator:
        def operator() -> Operator:
            space = self._space
            values = fem.Function(space.functions)
            if isinstance(self.shape, Symbolic):
                space.require_own(self.shape.expression)
                interpolate(values, self.shape.expression)
            else:
                on_wall = space.with_ghosts(wall.dofs) > 0
                x = space.coordinates[on_wall].T
                with shared_errors(space.comm):
                    values.x.array[on_wall] = self.shape(x)
                    require_finite(values.x.array[on_wall], x, space.mesh.geometry.dim)
            return space.operator(term(values, space.trial, space.test, facet_measure(space, wall.facets)))

        return self._kept(key, operator)

    def _kept[T](self, key: Hashable, make: Callable[[], T]) -> T:
        return self._space.kept(key, self.shape, make)

    @property
    def _profile(self) -> _Profile:
        def profile() -> _Profile:
            function, comm = self._at_gauss_points(), self._space.comm
            values = function.x.array[function.function_space.dofmap.list[: self._space.cell_count]]
            least, most = allreduce(comm, [values.min(initial=np.inf), -values.max(initial=-np.inf)], MPI.MIN)
            total, count = allreduce(comm, [abs(values).sum(), values.size])
            return _Profile(values.mean(axis=1), least, -most, total / count)

        return _Profile(np.ones(1), 1, 1, 1) if self.uniform else self._kept("profile", profile)

    def _at_gauss_points(self) -> Any:
        """Values inside the cells: a jump along their edges stays sharp, and one form serves every formula."""
        space = self._space

        def gauss_space() -> tuple[Any, Array]:
            element = basix.ufl.quadrature_element(space.mesh.basix_cell(), degree=2 * space.degree)
            functions = fem.functionspace(space.mesh, element)
            return functions, np.ascontiguousarray(functions.tabulate_dof_coordinates().T)

        def values() -> Any:
            functions, x = space.cache.get("gauss space", gauss_space, lifetime=1)
            function = fem.Function(functions)
            if isinstance(self.shape, Symbolic):
                fill(space, function, self.shape)
            else:
                with shared_errors(space.comm):
                    function.x.array[:] = self.shape(x)
                    require_finite(function.x.array, x, space.mesh.geometry.dim)
            return function

        return space.kept("gauss values", self.shape, values, lifetime=0)


def fill(space: Space, function: Any, field: Field, t: float = 0.0) -> None:
    """Interpolate `field`, which must be finite."""
    if isinstance(field, Symbolic):
        space.require_own(field.expression)
        interpolate(function, field.expression)
        require_finite_on_all_ranks(space, function.x.array)
        return

    def values(x: Array) -> Array:
        require_finite(result := field(x, t), x, space.mesh.geometry.dim)
        return result.copy()

    with shared_errors(space.comm):
        function.interpolate(values)
