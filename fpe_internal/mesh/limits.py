"""Meshes that memory, 32-bit indices or floating point cannot hold."""

from mpi4py import MPI

from fpe_internal import ram
from fpe_internal.errors import InputError

BYTES_PER_CELL = 450
_GMSH_BYTES_PER_CELL = 1000  # gmsh's own structures, or the checks of its mesh
_LARGEST_INDEX = 2**31 - 1
_LINKS_PER_CELL = {1: 2, 2: 3, 3: 6}  # in a simplex's longest list of vertices, edges or faces
_LENGTHS = (1e-30, 1e30)  # products of volumes and gradients must stay within floating point
_FARTHEST = 1e9  # in units of the mesh's extent; this leaves seven digits to tell nodes apart


def require_cells(comm: MPI.Comm, cells: int, dimension: int, remedy: str, gmsh_cells: int = 0) -> None:
    """Refuse a mesh of `cells` cells that cannot fit. gmsh makes its `gmsh_cells` on one rank."""
    what = f"a mesh of {cells:.3g} cells"
    ram.require(comm, float(max(BYTES_PER_CELL * cells, _GMSH_BYTES_PER_CELL * gmsh_cells)), what, remedy)
    most = _LARGEST_INDEX // _LINKS_PER_CELL[dimension]
    ranks = 1 if dimension == 1 else comm.size  # a 1D mesh stays on one rank
    if max(cells / ranks, gmsh_cells) > most:
        raise InputError(f"{what} is past the {most:.3g} a rank that 32-bit indices allow; {remedy}, or use more ranks")


def check_extent(extent: float, distance: float, scale: float, name: str) -> None:
    """Refuse a shape of size `extent`, at `distance` from the origin, that floating point cannot resolve."""
    least, most = _LENGTHS
    if not least <= extent * scale <= most:
        raise InputError(f"{name} times scale is {extent * scale:g}; choose units that put it from {least} to {most}")
    if distance > _FARTHEST * extent:
        raise InputError(f"{name} is {extent:g}, too small for coordinates of {distance:g}; move it nearer the origin")
