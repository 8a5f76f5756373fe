"""Cells and facets, cut into smaller copies of themselves for quadrature."""

import itertools
from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
from basix import CellType

from fpe_internal.arrays import Array
from fpe_internal.fem.space import Space

# Each corner of a child is the midpoint of two corners of its parent (Bey's order, which keeps tetrahedra shapely).
_SIMPLEX_CHILDREN = {
    CellType.interval: "00 01, 01 11",
    CellType.triangle: "00 01 02, 01 11 12, 02 12 22, 12 02 01",
    CellType.tetrahedron: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


@dataclass(frozen=True)
class Pieces:
    """The point p of a piece lies at origin + p @ axes in its cell's reference coordinates.

    Whole cells share one origin and one set of axes.
    """

    shape: CellType
    cells: Array
    origins: Array
    axes: Array

    @classmethod
    def of_cells(cls, space: Space, cells: Array) -> "Pieces":
        dimension = space.mesh.topology.dim
        return cls(space.mesh.basix_cell(), cells, np.zeros((1, dimension)), np.eye(dimension)[None])

    @classmethod
    def of_facets(cls, space: Space, facets: Array) -> "Pieces":
        """`facets` holds rows (cell, local number of the facet)."""
        cell, dimension = space.mesh.basix_cell(), space.mesh.topology.dim
        corners = basix.geometry(cell)[np.array(basix.topology(cell)[dimension - 1])][facets[:, 1]]
        shape = basix.cell.subentity_types(cell)[dimension - 1][0]
        return cls(shape, facets[:, 0], corners[:, 0], corners[:, 1:dimension] - corners[:, :1])

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: Array | slice) -> "Pieces":
        maps = slice(None) if len(self.origins) == 1 else chosen
        return Pieces(self.shape, self.cells[chosen], self.origins[maps], self.axes[maps])

    @property
    def dimension(self) -> int:
        return self.axes.shape[1]

    def split(self) -> "Pieces":
        origins, axes = children(self.shape)
        own_axes = np.broadcast_to(self.axes, (len(self), *self.axes.shape[1:]))
        return Pieces(
            self.shape,
            np.repeat(self.cells, len(origins)),
            (self.origins[:, None] + origins @ own_axes).reshape(-1, self.axes.shape[2]),
            (axes @ own_axes[:, None]).reshape(-1, *self.axes.shape[1:]),
        )

    def tabulate(self, element: basix.finite_element.FiniteElement, points: Array, derivatives: int = 0) -> Array:
        """[derivative, piece, point, basis function]"""
        reference = self.origins[:, None] + points @ self.axes
        table = element.tabulate(derivatives, reference.reshape(-1, reference.shape[-1]))
        return table.reshape(len(table), *reference.shape[:2], element.dim)

    def mapped(self, space: Space, points: Array) -> tuple[Array, Array]:
        """Where `points` lie, as [3, piece, point], and the ratio of measures there, as [piece, point or 1]."""
        nodes = space.mesh.geometry.x[space.cell_nodes[self.cells]].transpose(2, 0, 1).copy()
        affine = space.geometry_element.dim == space.mesh.topology.dim + 1
        slopes = self.tabulate(space.geometry_element, points[:1] if affine else points, 1)[1:]
        # The chain rule: the slope along a piece's axis d is sum_r axes[d, r] x the slope along the cell's axis r.
        along_axes = np.einsum("pdr,rpqn->dpqn", self.axes, slopes)
        tangents = [_combined(table, nodes - nodes[..., :1]) for table in along_axes]
        return _combined(self.tabulate(space.geometry_element, points)[0], nodes), _measure(tangents)


def _combined(table: Array, nodes: Array) -> Array:
    """sum_n table[piece, point, n] nodes[coordinate, piece, n], as [coordinate, piece, point]."""
    return nodes @ table[0].T if len(table) == 1 else np.einsum("pqn,cpn->cpq", table, nodes)


def _measure(tangents: list[Array]) -> Array:
    if not tangents:
        return np.ones((1, 1))
    spanned = tangents[0] if len(tangents) == 1 else np.cross(tangents[0], tangents[1], axis=0)
    return abs((spanned * tangents[2]).sum(axis=0)) if len(tangents) == 3 else np.linalg.norm(spanned, axis=0)


@cache
def children(shape: CellType) -> tuple[Array, Array]:
    """Origins and axes of the halved copies that fill a reference cell."""
    corners = basix.geometry(shape)
    if shape not in _SIMPLEX_CHILDREN:
        origins = np.array(list(itertools.product((0, 0.5), repeat=corners.shape[1])))
        return origins, np.tile(np.eye(corners.shape[1]) / 2, (len(origins), 1, 1))
    pairs = [[list(map(int, pair)) for pair in child.split()] for child in _SIMPLEX_CHILDREN[shape].split(",")]
    midpoints = corners[np.array(pairs)].mean(axis=2)
    return midpoints[:, 0], midpoints[:, 1:] - midpoints[:, :1]


@cache
def gauss_rule(shape: CellType, degree: int) -> tuple[Array, Array]:
    """Points strictly inside, so that a jump along a cell's edge does not touch them."""
    if shape == CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    simplex = shape in (CellType.triangle, CellType.tetrahedron)
    rule = basix.QuadratureType.xiao_gimbutas if simplex else basix.QuadratureType.gauss_jacobi
    return basix.make_quadrature(shape, degree, rule)
