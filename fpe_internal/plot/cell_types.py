"""VTK's numbers for the cells that can be drawn."""

from typing import NamedTuple

LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON = 3, 5, 9, 10, 12
LAGRANGE_LINE, LAGRANGE_TRIANGLE, LAGRANGE_QUADRILATERAL, LAGRANGE_TETRAHEDRON, LAGRANGE_HEXAHEDRON = range(68, 73)


class CellShape(NamedTuple):
    dimension: int
    node_counts: tuple[int, ...]  # at each degree that the type has, from 1 to 4


SHAPES = {
    LINE: CellShape(1, (2,)),
    TRIANGLE: CellShape(2, (3,)),
    QUADRILATERAL: CellShape(2, (4,)),
    TETRAHEDRON: CellShape(3, (4,)),
    HEXAHEDRON: CellShape(3, (8,)),
    LAGRANGE_LINE: CellShape(1, (2, 3, 4, 5)),
    LAGRANGE_TRIANGLE: CellShape(2, (3, 6, 10, 15)),
    LAGRANGE_QUADRILATERAL: CellShape(2, (4, 9, 16, 25)),
    LAGRANGE_TETRAHEDRON: CellShape(3, (4, 10, 20, 35)),
    LAGRANGE_HEXAHEDRON: CellShape(3, (8, 27, 64, 125)),
}
