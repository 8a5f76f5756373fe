"""The bilinear forms of the model. A constant factor stays outside the matrix, so that a sweep assembles once."""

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
from fpe_internal.fem.compilation import interpolate
from fpe_internal.fem.loads import facet_measure, require_finite, require_finite_on_all_ranks
from fpe_internal.fem.operators import Operator
from fpe_internal.fem.space import Space
from fpe_internal.fem.walls import Wall
from fpe_internal.model.fields import Data, Field, Symbolic, as_field
from fpe_internal.model.formulas.formula import Formula
from fpe_internal.parallel import allreduce, shared_errors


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
        u, w = self._space.trial, self._space.test
        return self._in_cells("diffusion", ufl.inner(ufl.grad(u), ufl.grad(w)), conservative=True)

    def advection(self, axis: int) -> Operator:
        """In conservative form, whose natural boundary condition is J.n = 0."""
        u, w = self._space.trial, self._space.test
        return self._in_cells(("advection", axis), -u * w.dx(axis), symmetric=False, conservative=True)

    def exchange(self) -> Operator:
        return self._in_cells("exchange", self._space.trial * self._space.test)

    def absorption(self, wall: Wall) -> Operator:
        return self._on_wall(("robin", wall), wall, 1)

    def outflow(self, wall: Wall, axis: int) -> Operator:
        return self._on_wall(("outflow", wall, axis), wall, ufl.FacetNormal(self._space.mesh)[axis])

    def _in_cells(self, key: Hashable, integrand: Any, **properties: bool) -> Operator:
        def form() -> Any:
            if self.uniform:
                return integrand * ufl.dx
            return self._at_gauss_points() * integrand * ufl.dx(degree=2 * self._space.degree)

        return self._kept(key, lambda: self._space.operator(form(), **properties))

    def _on_wall(self, key: Hashable, wall: Wall, weight: Any) -> Operator:
        def operator() -> Operator:
            space = self._space
            values = fem.Function(space.functions)
            if isinstance(self.shape, Symbolic):
                space.require_own(self.shape.expression)
                interpolate(values, self.shape.expression)
            else:
                on_wall = space.with_ghosts(wall.dofs) > 0
                with shared_errors(space.comm):
                    values.x.array[on_wall] = self.shape(x := space.coordinates[on_wall].T)
                    require_finite(values.x.array[on_wall], x, space.mesh.geometry.dim)
            return space.operator(values * weight * space.trial * space.test * facet_measure(space, wall.facets))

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
        element = basix.ufl.quadrature_element(space.mesh.basix_cell(), degree=2 * space.degree)
        function = fem.Function(fem.functionspace(space.mesh, element))
        fill(space, function, self.shape)
        return function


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
