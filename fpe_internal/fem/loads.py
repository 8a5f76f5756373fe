"""Load vectors, with quadrature that subdivides the cells through which data jump."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem

from fpe_internal.arrays import Array
from fpe_internal.errors import InputError
from fpe_internal.fem import forms
from fpe_internal.fem.pieces import Pieces, children, gauss_rule
from fpe_internal.fem.space import Space
from fpe_internal.model.fields import Field, Pointwise, Symbolic
from fpe_internal.parallel import allreduce, anywhere, shared_errors

# A coarser mesh is cut into at least this many pieces, so that narrow data are seen at all.
_LEAST_PIECES = 4096
# By dimension: the pieces of one level, and the levels, that a jump may cost.
_MOST_PIECES = {0: 0, 1: 20_000, 2: 60_000, 3: 400_000}
_MOST_LEVELS = {0: 0, 1: 32, 2: 12, 3: 8}
# A piece is cut again if a polynomial misses the data there by this share of their size.
_ROUGH = 1e-4
# Pieces whose quadrature points fit the processor's cache.
_BATCH = 4000
# UFL's composite rule has at most this many points in a cell, and in the whole mesh.
_MOST_CELL_POINTS, _MOST_MESH_POINTS = 4000, 3e7


@dataclass(frozen=True)
class Load:
    """`unresolved` is the share of the data's integral in pieces that were still rough at the finest level."""

    vector: Array
    unresolved: float = 0.0


def loads_at(space: Space, field: Field, times: Array, facets: Array | None = None) -> list[Load]:
    """The integrals of `field` times each basis function, over all cells or over `facets`, at each time."""
    if len(times) == 1 or facets is not None or isinstance(field, Symbolic) or space.global_cell_count < _LEAST_PIECES:
        return [_load(space, field, t, facets) for t in times]
    # Mapping the quadrature points costs more than the data do, so all times share that. Rough cells follow singly.
    pieces = Pieces.of_cells(space, np.arange(space.cell_count))
    smooth, is_rough = np.zeros((len(times), space.ghosted_size)), np.zeros((len(times), len(pieces)), bool)
    scales = [_largest_nodal_value(space, field, t)[1] for t in times]
    with shared_errors(space.comm):
        for part in _batches(len(pieces)):
            rule, dofs = _Rule(space, pieces[part]), space.cell_dofs[part].ravel()
            for vector, rough, t, scale in zip(smooth, is_rough, times, scales, strict=True):
                integrals, rough[part] = rule.integrals(field, t, scale)
                integrals[rough[part]] = 0
                np.add.at(vector, dofs, integrals.ravel())
    return [
        Load(space.summed(vector) + _adaptive(space, field, t, pieces[rough], space.cell_count, scale).vector)
        for vector, rough, t, scale in zip(smooth, is_rough, times, scales, strict=True)
    ]


def _largest_nodal_value(space: Space, field: Pointwise, t: float) -> tuple[Array, float]:
    """The values at the mesh's nodes, and the largest finite magnitude among them."""
    with shared_errors(space.comm):
        nodal = field(space.mesh.geometry.x.T, t)
    return nodal, space.comm.allreduce(abs(nodal).max(initial=0, where=np.isfinite(nodal)), MPI.MAX)


def _batches(count: int) -> list[slice]:
    return [slice(start, start + _BATCH) for start in range(0, count, _BATCH)]


def _load(space: Space, field: Field, t: float, facets: Array | None) -> Load:
    if isinstance(field, Symbolic):
        return Load(_symbolic(space, field.expression, facets))
    if facets is not None:
        return _adaptive(space, field, t, Pieces.of_facets(space, facets), len(facets), 0.0)
    if field.constant is not None:
        return Load(field.constant * space.weights)
    nodal, scale = _largest_nodal_value(space, field, t)
    flat = _flat_cells(space, nodal)
    rest = _adaptive(space, field, t, Pieces.of_cells(space, np.flatnonzero(~flat)), space.cell_count, scale)
    if not anywhere(space.comm, flat.any()):
        return rest
    level, form = space.cache.get("cellwise", lambda: _cellwise_form(space), lifetime=1)
    level.x.array[level.function_space.dofmap.list[: space.cell_count, 0]] = np.where(
        flat, nodal[space.cell_nodes[:, 0]], 0
    )
    vector = space.vector(form)
    totals = allreduce(space.comm, [abs(rest.vector).sum(), abs(vector).sum()])
    return Load(rest.vector + vector, rest.unresolved * totals[0] / (totals.sum() or 1))


def cell_indicator(space: Space, cells: Array) -> Array:
    level, form = _cellwise_form(space)
    level.x.array[level.function_space.dofmap.list[cells, 0]] = 1
    return space.vector(form)


def sample_points(space: Space, facets: Array | None = None) -> Array:
    """[3, points]: a point in each cell or facet, and several in each where the mesh is coarse."""
    pieces = Pieces.of_cells(space, np.arange(space.cell_count)) if facets is None else Pieces.of_facets(space, facets)
    pieces = _at_least_fine(space, pieces, len(pieces))
    point = gauss_rule(pieces.shape, 4)[0][:1]
    parts = (pieces[part].mapped(space, point)[0][..., 0] for part in _batches(len(pieces)))
    return np.hstack([np.empty((3, 0)), *parts])


def facet_measure(space: Space, facets: Array) -> Any:
    dimension = space.mesh.topology.dim
    space.mesh.topology.create_connectivity(dimension - 1, dimension)
    space.mesh.topology.create_connectivity(dimension, dimension - 1)
    return ufl.Measure("ds", domain=space.mesh, subdomain_data=[(1, facets.ravel())], subdomain_id=1)


def require_finite(values: Array, x: Array, dimension: int) -> None:
    if not (finite := np.isfinite(values)).all():
        point = ", ".join(f"{coordinate:.4g}" for coordinate in x[:dimension, ~finite][:, 0])
        raise InputError(
            f"it is {'NaN' if np.isnan(values[~finite][0]) else 'infinite'} at ({point}); "
            "make it finite on the whole mesh, for instance with where(condition, value, 0)"
        )


def require_finite_on_all_ranks(space: Space, values: Array) -> None:
    if anywhere(space.comm, not np.isfinite(values).all()):
        raise InputError("it is NaN or infinite somewhere; make it finite on the whole mesh")


def _cellwise_form(space: Space) -> tuple[Any, Any]:
    level = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
    return level, forms.source(level, space.test, space.dx)


def _flat_cells(space: Space, nodal: Array) -> Array:
    """Cells on which, and on whose neighbours, all nodes have one value. A fine mesh needs no quadrature there."""
    if space.global_cell_count < _LEAST_PIECES:
        return np.zeros(space.cell_count, bool)
    first = nodal[space.cell_nodes[:, 0]]
    varying = ~np.isfinite(first)
    for corner in space.cell_nodes.T[1:]:
        varying |= nodal[corner] != first
    marks = np.zeros(space.ghosted_size)
    marks[space.cell_dofs[varying]] = 1
    touched = space.with_ghosts(space.summed(marks)) > 0
    return ~np.logical_or.reduce([touched[dofs] for dofs in space.cell_dofs.T])


def _at_least_fine(space: Space, pieces: Pieces, local_count: int) -> Pieces:
    count = space.comm.allreduce(local_count)
    while 0 < count < _LEAST_PIECES and pieces.dimension:
        pieces, count = pieces.split(), count * 2**pieces.dimension
    return pieces


def _adaptive(space: Space, field: Pointwise, t: float, pieces: Pieces, local_count: int, scale: float) -> Load:
    budget = max(_MOST_PIECES[pieces.dimension], space.comm.allreduce(local_count) / 2)
    pieces = _at_least_fine(space, pieces, local_count)
    smooth = np.zeros(space.ghosted_size)
    for _ in range(_MOST_LEVELS[pieces.dimension] + 1):
        rough, is_rough = np.zeros(space.ghosted_size), np.zeros(len(pieces), bool)
        with shared_errors(space.comm):
            for part in _batches(len(pieces)):
                integrals, is_rough[part] = _Rule(space, pieces[part]).integrals(field, t, scale)
                dofs = space.cell_dofs[pieces.cells[part]]
                for target, chosen in ((smooth, ~is_rough[part]), (rough, is_rough[part])):
                    np.add.at(target, dofs[chosen].ravel(), integrals[chosen].ravel())
        if not 0 < space.comm.allreduce(int(is_rough.sum())) * 2**pieces.dimension <= budget:
            break
        pieces = pieces[is_rough].split()
    left, total = allreduce(space.comm, [abs(rough).sum(), abs(smooth + rough).sum()])
    return Load(space.summed(smooth + rough), left / (total or 1))


class _Rule:
    """A quadrature rule on some pieces, which also tells where it cannot be trusted."""

    def __init__(self, space: Space, pieces: Pieces) -> None:
        points, weights, self._misfit = _probing_rule(pieces.shape, space.degree)
        self._gauss, self._dimension = slice(len(weights)), space.mesh.geometry.dim
        x, measure = pieces.mapped(space, points)
        # Points come first, so that reductions over them run along whole rows.
        self._x = np.ascontiguousarray(x.swapaxes(1, 2))
        self._weights = np.ascontiguousarray((weights * measure[:, self._gauss]).T)
        self._basis = pieces.tabulate(space.functions.element.basix_element, points[self._gauss])[0]

    def integrals(self, field: Pointwise, t: float, scale: float) -> tuple[Array, Array]:
        """[piece, basis function], and whether each piece is too rough for data of the size `scale`."""
        values = field(self._x.reshape(3, -1), t).reshape(self._x.shape[1:])
        require_finite(values[self._gauss], self._x[:, self._gauss], self._dimension)
        weighted = (values[self._gauss] * self._weights).T
        integrals = weighted @ self._basis[0] if len(self._basis) == 1 else (weighted[:, None] @ self._basis)[:, 0]
        with np.errstate(invalid="ignore"):
            limit = _ROUGH * (scale or abs(values[self._gauss]).max(axis=0))
            return integrals, ~(abs(self._misfit @ values).max(axis=0) <= limit)


@cache
def _probing_rule(shape: basix.CellType, degree: int) -> tuple[Array, Array, Array]:
    """Gauss points, then points just inside the corners; the weights of the former; and the map from values
    at all of them to what a polynomial fit leaves over."""
    points, weights = gauss_rule(shape, 9 if shape == basix.CellType.interval else 2 * degree + 2)
    if shape == basix.CellType.point:
        return points, weights, np.zeros((1, 1))
    corners = basix.geometry(shape)
    points = np.vstack([points, corners + 1e-6 * (corners.mean(axis=0) - corners)])
    fit = basix.polynomials.tabulate_polynomials(basix.PolynomialType.legendre, shape, degree + 1, points).T
    return points, weights, np.eye(len(points)) - fit @ np.linalg.pinv(fit)


def _symbolic(space: Space, expression: Any, facets: Array | None) -> Array:
    """UFL cannot adapt, so an expression that may jump gets a fine composite rule on every cell."""
    space.require_own(expression)
    measure = space.dx if facets is None else facet_measure(space, facets)
    if facets is None and ufl.algorithms.analysis.has_type(expression, ufl.classes.Conditional):
        points, weights = gauss_rule(space.mesh.basix_cell(), 2 * space.degree)
        origins, axes = children(space.mesh.basix_cell())
        affordable = min(_MOST_CELL_POINTS, _MOST_MESH_POINTS / space.global_cell_count) / len(weights)
        for _ in range(int(math.log(max(1, affordable), len(origins)))):
            points = (origins[:, None] + points @ axes).reshape(-1, points.shape[1])
            weights = np.tile(weights, len(origins)) / len(origins)
        rule = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
        measure = measure(metadata=rule)
    vector = space.vector(forms.source(expression, space.test, measure))
    require_finite_on_all_ranks(space, vector)
    return vector
