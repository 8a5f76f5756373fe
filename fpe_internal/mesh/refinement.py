"""Uniform refinement of a domain, with its groups."""

from collections.abc import Callable, Mapping
from functools import partial

import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import CellType, Mesh, RefinementOption
from numpy.typing import NDArray

from fpe_internal.errors import InputError
from fpe_internal.mesh.grids import grid_domain
from fpe_internal.model.domain import Domain, Grid, present_grid

type Indices = NDArray[np.int32]
type Transfer = Callable[[Indices], Indices]

# The centres of the children of a point, a line and a quadrilateral, as weights of its corners.
_HALVES = np.array([[0.75, 0.25], [0.25, 0.75]])
_QUARTER_POINTS = (np.ones((1, 1)), _HALVES, np.kron(_HALVES, _HALVES))


def refined(domain: Domain) -> Domain:
    """`domain` with every edge halved. Children stay on the rank of their parent and in its groups."""
    mesh, grid = domain.mesh, present_grid(domain)
    if grid is not None and not domain.boundaries and not domain.regions:
        return grid_domain(mesh.comm, _doubled(grid))
    _check_refinable(mesh)
    for dimension in range(1, mesh.topology.dim):
        mesh.topology.create_entities(dimension)
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    fine, parents, child_facets = _REFINERS[mesh.topology.cell_type](mesh)
    if domain.boundaries:
        fine.topology.create_connectivity(fine.topology.dim - 1, fine.topology.dim)
    regions = _transferred(domain.regions, lambda cells: np.flatnonzero(np.isin(parents, cells)).astype(np.int32))
    return Domain(fine, _transferred(domain.boundaries, child_facets), regions, _doubled(grid) if grid else None)


def _doubled(grid: Grid) -> Grid:
    return Grid(grid.lower, grid.upper, tuple(2 * n for n in grid.cells))


def _check_refinable(mesh: Mesh) -> None:
    remedy = "make a finer mesh in the program that made this one"
    if mesh.topology.cell_type not in _REFINERS:
        raise InputError(f"{mesh.topology.cell_name()} cells cannot be refined; {remedy}")
    if mesh.geometry.cmaps[0].degree > 1:
        raise InputError(f"curved (second-order) {mesh.topology.cell_name()} cells cannot be refined; {remedy}")


def _transferred(groups: Mapping[str, Indices], children: Transfer) -> dict[str, Indices]:
    return {name: np.unique(children(members)).astype(np.int32) for name, members in groups.items()}


def _split_simplices(mesh: Mesh) -> tuple[Mesh, Indices, Transfer]:
    fine, parents, parent_facets = dolfinx.mesh.refine(mesh, None, None, RefinementOption.parent_cell_and_facet)

    def child_facets(facets: Indices) -> Indices:
        tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, np.unique(facets).astype(np.int32), 1)
        return dolfinx.mesh.transfer_meshtag(tags, fine, parents, parent_facets).indices

    return fine, parents[_order_made(fine)], child_facets


def _split_intervals(mesh: Mesh) -> tuple[Mesh, Indices, Transfer]:
    fine, parents, _ = dolfinx.mesh.refine(mesh, None, None, RefinementOption.parent_cell)
    parents = parents[_order_made(fine)]
    return fine, parents, partial(_child_facets_by_position, mesh, fine, parents)


def _split_tensor_cells(mesh: Mesh) -> tuple[Mesh, Indices, Transfer]:
    fine = _with_coordinates_of(mesh, dolfinx.mesh.uniform_refine(mesh))
    parents = _order_made(fine) // 2**mesh.topology.dim  # children are made parent by parent
    return fine, parents, partial(_child_facets_by_position, mesh, fine, parents)


def _order_made(fine: Mesh) -> Indices:
    """Each cell's place before DOLFINx reordered the children; its lists of parents are in that order."""
    return np.argsort(np.argsort(fine.topology.original_cell_index)).astype(np.int32)


def _with_coordinates_of(mesh: Mesh, fine: Mesh) -> Mesh:
    """`fine` with as many coordinates as `mesh`: `uniform_refine` gives a flat mesh three."""
    old, points = fine.geometry, np.ascontiguousarray(fine.geometry.x[:, : mesh.geometry.dim])
    new = dolfinx.mesh.create_geometry(old.index_map(), old.dofmaps[0], old.cmaps[0], points, old.input_global_indices)
    flat = dolfinx.cpp.mesh.Mesh_float64(fine.comm, fine.topology._cpp_object, new._cpp_object)
    return Mesh(flat, ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()))


def _child_facets_by_position(mesh: Mesh, fine: Mesh, parents: Indices, facets: Indices) -> Indices:
    """The children of facets of intervals, quadrilaterals or hexahedra, which DOLFINx does not track.

    Among the facets of the neighbouring cell's children, they are those centred at the parent's quarter points.
    """
    dimension = mesh.topology.dim
    neighbours = mesh.topology.connectivity(dimension - 1, dimension)
    facets = facets[np.isin(neighbours.array[neighbours.offsets[facets]], parents)]  # ghost cells have no children
    if not len(facets):
        return facets
    cells = neighbours.array[neighbours.offsets[facets]]
    children = np.argsort(parents).reshape(-1, 2**dimension)[cells]
    facets_of = fine.topology.connectivity(dimension, dimension - 1).array.reshape(-1, 2 * dimension)
    candidates = facets_of[children].reshape(len(facets), -1)
    centres = dolfinx.mesh.compute_midpoints(fine, dimension - 1, candidates.ravel()).reshape(len(facets), 1, -1, 3)
    corners = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dimension - 1, facets)]
    quarter_points = _QUARTER_POINTS[dimension - 1] @ corners
    nearest = np.linalg.norm(centres - quarter_points[:, :, None], axis=-1).argmin(axis=-1)
    return np.take_along_axis(candidates, nearest, axis=1).ravel()


_REFINERS = {
    CellType.interval: _split_intervals,
    CellType.triangle: _split_simplices,
    CellType.tetrahedron: _split_simplices,
    CellType.quadrilateral: _split_tensor_cells,
    CellType.hexahedron: _split_tensor_cells,
}
