"""Evaluation at a point, as a vector: it serves as a probe and as a point release."""

from collections.abc import Sequence
from contextlib import suppress

from mpi4py import MPI

import basix
import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.errors import InputError
from fpe_internal.fem.space import Space

# A point may lie outside a cell by this much, in reference coordinates, and still be in it.
_OUTSIDE = 1e-8
# A point on a curved surface lies off its flat facets by up to a fraction of their size.
_OFF_SURFACE = 0.25


def point_vector(space: Space, point: Sequence[float]) -> Array:
    """The value of each basis function at `point`. One cell is chosen among all ranks', so a border counts once."""
    return _located(space, point)[0]


def spacing_at(space: Space, point: Sequence[float]) -> float:
    """The distance between nodes there."""
    return _located(space, point)[1] / space.degree


def cell_at(space: Space, point: Sequence[float]) -> int | None:
    """The cell that holds the point, on the one rank that has it."""
    return _located(space, point)[2]


def _located(space: Space, point: Sequence[float]) -> tuple[Array, float, int | None]:
    return space.cache.get(("point", tuple(point)), lambda: _vector_and_size(space, np.array(point, float)))


def _vector_and_size(space: Space, point: Array) -> tuple[Array, float, int | None]:
    found = min(_placements(space, point), default=(np.inf, 0, np.zeros(0)), key=lambda placement: placement[0])
    miss, rank = space.comm.allreduce((found[0], space.comm.rank), MPI.MINLOC)
    if miss > 1:
        lower, upper = (", ".join(f"{value:.6g}" for value in corner) for corner in space.bounds)
        raise InputError(
            f"the point {point.tolist()} lies outside the mesh, which spans ({lower}) to ({upper}); move it inside"
        )
    values = np.zeros(space.ghosted_size)
    if rank == space.comm.rank:
        values[space.cell_dofs[found[1]]] = space.functions.element.basix_element.tabulate(0, found[2]).ravel()
    size = _sizes(space)[found[1]] if rank == space.comm.rank else None
    return space.summed(values), float(space.comm.bcast(size, rank)), found[1] if rank == space.comm.rank else None


def _sizes(space: Space) -> Array:
    cells = np.arange(space.cell_count, dtype=np.int32)
    return space.cache.get("sizes", lambda: space.mesh.h(space.mesh.topology.dim, cells))


def _placements(space: Space, point: Array) -> list[tuple[float, int, Array]]:
    """For each cell nearby: by how much it misses the point (1 is the most allowed), and the reference position."""
    dimension, tdim = len(point), space.mesh.topology.dim
    x = space.mesh.geometry.x[:, :dimension]
    sizes = _sizes(space)
    near = np.flatnonzero(np.linalg.norm(x - point, axis=1)[space.cell_nodes[:, 0]] <= 1.5 * sizes)
    coordinate_map = space.mesh.geometry.cmaps[0]
    simplex = len(basix.geometry(space.mesh.basix_cell())) == tdim + 1
    placements = []
    for cell in near.tolist():
        nodes = (x[space.cell_nodes[cell]] - point) / sizes[cell]  # DOLFINx's tolerances are absolute
        with suppress(RuntimeError):  # Newton's method may fail for a point outside a curved cell
            reference = coordinate_map.pull_back(np.zeros((1, dimension)), nodes, tol=1e-12, maxit=30)
            outside = max(0, -reference.min(), (reference.sum() if simplex else reference.max()) - 1)
            if dimension == tdim:
                placements.append((outside / _OUTSIDE, cell, reference))
            else:
                reference = reference.clip(0) / (max(1, reference.clip(0).sum()) if simplex else reference.clip(1))
                distance = np.linalg.norm(coordinate_map.push_forward(reference, nodes))
                placements.append((distance / _OFF_SURFACE, cell, reference))
    return placements
