"""Elements as a file lists them, before any check. Every reader returns these."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import basix
import dolfinx
import numpy as np
from numpy.typing import NDArray

from fpe_internal.errors import InputError

type Indices = NDArray[np.int64]

# Each shape's dimension, and its number of nodes at first and second order.
_SHAPES = {
    "point": (0, (1,)),
    "interval": (1, (2, 3)),
    "triangle": (2, (3, 6)),
    "quadrilateral": (2, (4, 9)),
    "tetrahedron": (3, (4, 10)),
    "hexahedron": (3, (8, 27)),
    "polygon": (2, ()),
}
# Formats agree on how a shape's name starts, except for lines and points.
_PREFIXES = {
    "point": ("point", "vertex", "polyvertex"),
    "interval": ("line", "polyline", "edge", "curve"),
    "triangle": ("tri",),
    "quadrilateral": ("quad",),
    "tetrahedron": ("tet",),
    "hexahedron": ("hex",),
    "polygon": ("polygon", "pixel"),
}
_TAG_ARRAYS = ("gmsh:physical", "medit:ref", "CellEntityIds")
_BOOKKEEPING_ARRAYS = ("gmsh:", "vtk")
_MOST_TAGS = 1000  # more values than this number the cells; they do not group them


@dataclass(frozen=True)
class Kind:
    """A type of element: a shape, by its DOLFINx name if it has one, and a number of nodes."""

    shape: str
    nodes: int

    @classmethod
    def named(cls, name: str, nodes: int) -> "Kind":
        """The kind that gmsh, XDMF or meshio calls `name`."""
        name = name.lower().removeprefix("vtk_lagrange_")
        matches = (shape for shape, prefixes in _PREFIXES.items() if name.startswith(prefixes))
        return cls(next(matches, name.rstrip("0123456789_ ")), nodes)

    def __str__(self) -> str:
        return f"{self.nodes}-node {self.shape}"

    @property
    def dimension(self) -> int:
        return _SHAPES[self.shape][0] if self.shape in _SHAPES else 3

    @property
    def order(self) -> int:
        """The degree of the cell's geometry; kinds that cannot be cells are refused."""
        counts: tuple[int, ...] = _SHAPES[self.shape][1] if self.shape in _SHAPES else ()
        if self.nodes not in counts:
            raise InputError(
                f"{self} cells are not supported; use lines, triangles, quadrilaterals, tetrahedra or hexahedra "
                "of first or complete second order"
            )
        return counts.index(self.nodes) + 1

    @property
    def cell_type(self) -> basix.CellType:
        return basix.CellType[self.shape]


@dataclass(frozen=True)
class Block:
    """Elements of one kind: a row of indices into the points for each, and the rows that each group holds."""

    kind: Kind
    nodes: Indices
    groups: Mapping[str, Indices] = field(default_factory=dict)


@dataclass(frozen=True)
class Elements:
    points: NDArray[np.float64]
    blocks: list[Block]
    # The format's order of a cell's nodes, as a permutation to that of DOLFINx.
    permutation: Callable[[dolfinx.mesh.CellType, int], list[int]] = dolfinx.cpp.io.perm_vtk
    # The dimension of the geometry that was meshed, where the format records it.
    geometry_dimension: int = 0


def tagged_groups(cell_data: Mapping[str, NDArray[np.generic]]) -> dict[str, Indices]:
    """The groups in arrays of whole numbers on cells: `7` if one array holds the tags, else `array:7`."""
    arrays = {name: values.ravel() for name, values in cell_data.items() if _holds_tags(values)}
    others = [name for name in arrays if not name.startswith(_BOOKKEEPING_ARRAYS)]
    chosen = [name for name in _TAG_ARRAYS if name in arrays][:1] or others
    return {
        (f"{name}:{int(tag)}" if len(chosen) > 1 else str(int(tag))): np.flatnonzero(arrays[name] == tag)
        for name in chosen
        for tag in np.unique(arrays[name])
        if tag or name != "gmsh:physical"  # to gmsh, 0 means no group
    }


def _holds_tags(values: NDArray[np.generic]) -> bool:
    distinct = np.unique(values).astype(np.float64)
    whole = np.isfinite(distinct) & (distinct == np.round(distinct))
    return values.size == len(values) and len(distinct) <= _MOST_TAGS and bool(whole.all())
