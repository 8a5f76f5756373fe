"""A mesh together with the names of its parts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import NDArray

from fpe_internal.errors import InputError
from fpe_internal.parallel import allreduce, anywhere

# A node is on a grid line if it misses it by less than this share of a cell, rounding apart.
_ON_GRID = 1e-9


@dataclass(frozen=True)
class Grid:
    """The uniform grid behind an interval, a rectangle or a box."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    cells: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Domain:
    """A DOLFINx mesh with named groups of facets (`boundaries`) and of cells (`regions`).

    Groups hold this rank's entity indices and may overlap; every rank has the same names. A numbered
    group goes by its number as text, and by its name too if it has one.
    """

    mesh: dolfinx.mesh.Mesh
    boundaries: Mapping[str, NDArray[np.int32]] = field(default_factory=dict)
    regions: Mapping[str, NDArray[np.int32]] = field(default_factory=dict)
    grid: Grid | None = None


def present_grid(domain: Domain) -> Grid | None:
    """The grid that the nodes form now, if any. Users shift, scale and shear a built mesh in place. Collective."""
    if domain.grid is None:
        return None
    comm, cells = domain.mesh.comm, domain.grid.cells
    axes = domain.mesh.geometry.x.T[: len(cells)]
    lower = allreduce(comm, [x.min(initial=np.inf) for x in axes], MPI.MIN)
    upper = allreduce(comm, [x.max(initial=-np.inf) for x in axes], MPI.MAX)
    if not (upper > lower).all():
        return None
    off_grid = False
    for x, low, high, count in zip(axes, lower, upper, cells, strict=True):
        width = (high - low) / count
        position, rounding = (x - low) / width, 4 * np.spacing(max(abs(low), abs(high))) / width
        off_grid |= bool((abs(position - np.round(position)) > _ON_GRID + rounding).any())
    return None if anywhere(comm, off_grid) else Grid(tuple(lower.tolist()), tuple(upper.tolist()), cells)


def as_domain(mesh: Any) -> Domain:
    if isinstance(mesh, Domain):
        return mesh
    if isinstance(mesh, dolfinx.mesh.Mesh):
        if mesh.geometry.x.dtype != np.float64:
            raise InputError("mesh: its coordinates must be float64")
        return Domain(mesh)
    if not hasattr(mesh, "physical_groups"):
        raise InputError(f"mesh must be a DOLFINx mesh or a Domain (see Mesh.build), not a {type(mesh).__name__}")
    groups: list[dict[str, Any]] = [{}, {}]
    for name, (dimension, tag) in mesh.physical_groups.items():
        if (codimension := mesh.mesh.topology.dim - dimension) < 2:
            found = (mesh.cell_tags, mesh.facet_tags)[codimension].find(tag)
            groups[codimension] |= {name: found, str(tag): found}
    return Domain(mesh.mesh, boundaries=groups[1], regions=groups[0])
