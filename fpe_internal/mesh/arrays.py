"""From a file's elements to one checked mesh with its groups, on a single rank.

Whatever DOLFINx would reject must be found here: its errors on one rank leave the others waiting.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import basix
import dolfinx
import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpe_internal.errors import InputError
from fpe_internal.mesh.elements import Block, Elements, Indices, Kind

type Points = NDArray[np.float64]

_ROUNDING = 1e-12
_SAVE_CELLS = "in gmsh, put the surfaces or volumes in a physical group too, or set Mesh.SaveAll = 1"


@dataclass(frozen=True)
class MeshArrays:
    """Cells in DOLFINx's node order. Facet `f` of cell `c` is numbered `c * facets per cell + f`."""

    kind: Kind
    points: Points
    cells: Indices
    regions: dict[str, Indices]
    boundaries: dict[str, Indices]
    warnings: tuple[str, ...] = ()

    def mapped(self, factor: float, shift: ArrayLike) -> "MeshArrays":
        return replace(self, points=self.points * factor + np.asarray(shift))


def assembled(elements: Elements) -> MeshArrays:
    """The elements of the highest dimension as cells, and those one dimension lower as groups of facets."""
    blocks = [block for block in elements.blocks if len(block.nodes)]
    kind = _cell_kind(blocks)
    _check_node_numbers(blocks, len(elements.points))
    cells, regions = _distinct_cells([block for block in blocks if block.kind == kind])
    cells = cells[:, elements.permutation(dolfinx.mesh.to_type(kind.shape), kind.nodes)]
    used, renumbered = np.unique(cells, return_inverse=True)
    renumbered = renumbered.reshape(cells.shape)
    points = _flattened(elements.points[used], kind.dimension)
    _check_not_an_outline(kind, points, elements.geometry_dimension)
    _check_shapes(kind, points, renumbered)
    facet_blocks = [block for block in blocks if block.kind.dimension == kind.dimension - 1 and block.groups]
    boundaries, warnings = _facet_groups(kind, cells, facet_blocks)
    if elements.geometry_dimension > kind.dimension:
        warnings.append(f"the mesh covers only the surface of a volume; if you meant the volume: {_SAVE_CELLS}")
    return MeshArrays(kind, points, renumbered, regions, boundaries, tuple(warnings))


def _cell_kind(blocks: list[Block]) -> Kind:
    dimension = max((block.kind.dimension for block in blocks), default=0)
    if dimension == 0:
        raise InputError(f"it has no cells; mesh the geometry before saving, and {_SAVE_CELLS}")
    kinds = sorted({block.kind for block in blocks if block.kind.dimension == dimension}, key=str)
    if len(kinds) > 1:
        raise InputError(f"it has mixed cell types ({' and '.join(map(str, kinds))}); mesh it with one type")
    _ = kinds[0].order  # refuses the kinds that cannot be cells
    return kinds[0]


def _check_node_numbers(blocks: list[Block], count: int) -> None:
    if any(block.nodes.min() < 0 or block.nodes.max() >= count for block in blocks):
        raise InputError("it is damaged: an element refers to a node that is not there; export it again")


def _distinct_cells(blocks: list[Block]) -> tuple[Indices, dict[str, Indices]]:
    """The cells in file order, and their groups. gmsh 2.2 lists a cell once for each group that holds it."""
    listed = np.vstack([block.nodes for block in blocks])
    labels = _row_labels(listed)
    first = np.unique(labels, return_index=True)[1]
    kept = np.sort(first)
    cell_of_row = np.searchsorted(kept, first[labels])
    return listed[kept], {name: np.unique(cell_of_row[rows]) for name, rows in _stacked_groups(blocks).items()}


def _stacked_groups(blocks: list[Block]) -> dict[str, Indices]:
    """The rows that each group holds when `blocks` are stacked."""
    parts, start = defaultdict(list), 0
    for block in blocks:
        for name, rows in block.groups.items():
            parts[name].append(start + rows)
        start += len(block.nodes)
    return {name: np.concatenate(rows) for name, rows in parts.items()}


def _row_labels(rows: Indices) -> Indices:
    """Labels from 0 up that are equal for rows with the same nodes, in whatever order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    rows = rows[order]
    labels = np.zeros(len(rows), np.int64)
    labels[order[1:]] = np.cumsum((rows[1:] != rows[:-1]).any(axis=1))
    return labels


def _flattened(points: Points, dimension: int) -> Points:
    """`points` without the trailing coordinates that are zero throughout."""
    if not np.isfinite(points).all():
        raise InputError("a node has coordinates that are not finite numbers; export it again")
    if points.shape[1] < dimension:
        raise InputError(f"its cells are {dimension}D, but its nodes have only {points.shape[1]} coordinates")
    zero = _ROUNDING * np.ptp(points, axis=0).max()
    while points.shape[1] > dimension and np.abs(points[:, -1]).max() <= zero:
        points = points[:, :-1]
    return np.ascontiguousarray(points, dtype=np.float64)


def _check_not_an_outline(kind: Kind, points: Points, geometry_dimension: int) -> None:
    if kind.dimension == 1 and max(points.shape[1], geometry_dimension) > 1:
        raise InputError(
            f"it has no cells, only the lines of an outline; {_SAVE_CELLS} (a 1D mesh must lie along the x axis)"
        )


def _check_shapes(kind: Kind, points: Points, cells: Indices) -> None:
    """Refuse cells whose Jacobian vanishes or changes sign at a quadrature point."""
    element = basix.create_element(basix.ElementFamily.P, kind.cell_type, kind.order, basix.LagrangeVariant.equispaced)
    affine = kind.nodes == kind.dimension + 1
    samples, _ = basix.make_quadrature(kind.cell_type, 0 if affine else 2)
    gradients = element.tabulate(1, samples)[1:, :, :, 0]
    corners = (points / (np.abs(points).max() or 1.0))[cells]
    corners -= corners[:, :1]
    ratios = np.array([_volume_ratios(gradients[:, sample] @ corners) for sample in range(len(samples))])
    bad = np.flatnonzero((ratios.min(axis=0) <= _ROUNDING) & (ratios.max(axis=0) >= -_ROUNDING))
    if bad.size:
        where = ", ".join(f"{x:g}" for x in points[cells[bad[0]]].mean(axis=0))
        raise InputError(f"it has degenerate (flat or folded) cells: {bad.size}, the first at ({where}); mesh it again")


def _volume_ratios(tangents: Points) -> Points:
    """The volume that each cell's tangents span, over the volume if they were at right angles."""
    square = tangents.shape[1] == tangents.shape[2]
    volumes = np.linalg.det(tangents) if square else np.linalg.norm(np.cross(tangents[:, 0], tangents[:, 1]), axis=1)
    return volumes / np.maximum(np.linalg.norm(tangents, axis=2).prod(axis=1), np.finfo(np.float64).tiny)


def _facet_groups(kind: Kind, cells: Indices, blocks: list[Block]) -> tuple[dict[str, Indices], list[str]]:
    """The facets of `cells` in each group of `blocks`, and a warning for elements that are no cell's facet."""
    local = np.array(basix.topology(kind.cell_type)[kind.dimension - 1])
    corners = local.shape[1]
    facets = cells[:, local].reshape(-1, corners)
    labels = _row_labels(np.vstack([facets, *(_facet_corners(block, corners) for block in blocks)]))
    of_cells, of_elements = labels[: len(facets)], labels[len(facets) :]
    neighbours = np.bincount(of_cells, minlength=labels.max() + 1)
    if neighbours.max() > 2:
        raise InputError("its cells overlap or branch: more than two share a facet; mesh it again without that")
    wanted = {name: of_elements[rows] for name, rows in _stacked_groups(blocks).items()}
    tagged = np.flatnonzero(np.isin(of_cells, of_elements))
    groups = {name: tagged[np.isin(of_cells[tagged], members)] for name, members in wanted.items()}
    stray = ", ".join(name for name, members in wanted.items() if not neighbours[members].all())
    warnings = [f"elements that are not facets of any cell are left out of the mesh's groups {stray}"] if stray else []
    return {name: members for name, members in groups.items() if members.size}, warnings


def _facet_corners(block: Block, corners: int) -> Indices:
    """Every format lists an element's corners first. Elements of another shape get corners that match nothing."""
    shape = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}[corners]
    fits = block.kind.shape == shape and block.kind.nodes >= corners
    return block.nodes[:, :corners] if fits else np.full((len(block.nodes), corners), -1)
