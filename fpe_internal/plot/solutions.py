"""Pictures of densities that are DOLFINx functions. All ranks take part, and rank 0 draws."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

from fpe_internal.arrays import Array
from fpe_internal.errors import InputError
from fpe_internal.fem.vtk_cells import VtkCells
from fpe_internal.parallel import on_root, shared_errors
from fpe_internal.plot.fields import still, write_animation
from fpe_internal.plot.series import Grid, Series, thinned

if TYPE_CHECKING:
    import pyvista

type Density = Callable[[str | None, float | None], fem.Function]  # of a state (None: all) at a time (None: the last)


def field_figure(density: Density, names: Sequence[str], times: Array, t: float | None = None) -> Figure | None:
    """Each state and the total at the output time `t`, by default the last. Ranks other than 0 get None."""
    functions = density(None, t).function_space  # refuses a time that is no output
    index = len(times) - 1 if t is None else int(np.argmin(abs(times - t)))
    series = _gathered(density, names, times[[index]], functions)
    with shared_errors(functions.mesh.comm):
        figure = still(series) if series else None
    return figure


def animate(density: Density, names: Sequence[str], times: Array, path: str | PathLike[str]) -> None:
    target = Path(path)
    if target.suffix.lower() != ".gif":
        raise InputError(f"{target}: an animation is a GIF; give a name that ends in .gif")
    functions = density(None, None).function_space
    size = functions.dofmap.index_map.size_global * (len(names) + 1)
    series = _gathered(density, names, times[thinned(len(times), size)], functions)
    on_root(functions.mesh.comm, lambda: write_animation(series, target) if series else None)


def vtk_grid(density: Density, names: Sequence[str], t: float | None) -> "pyvista.UnstructuredGrid | None":
    """The whole mesh with an array for each state, on rank 0."""
    import pyvista

    functions = density(None, t).function_space
    piece, at_points = _own_piece(functions)
    parts = functions.mesh.comm.gather((piece, np.array([at_points(density(name, t)) for name in names])))
    if parts is None:
        return None
    whole = Grid.joined([piece for piece, _ in parts if piece])
    count, nodes = whole.cells.shape
    cells = np.column_stack([np.full(count, nodes), whole.cells]).ravel()
    grid = pyvista.UnstructuredGrid(cells, np.full(count, whole.cell_type, np.uint8), whole.points)
    for name, values in zip(names, np.hstack([values for _, values in parts]), strict=True):
        grid.point_data[name] = values
    return grid


def _gathered(density: Density, names: Sequence[str], times: Array, functions: fem.FunctionSpace) -> Series | None:
    comm = functions.mesh.comm
    piece, at_points = _own_piece(functions)
    pieces = comm.gather(piece)
    frames = []
    for t in times:
        parts = comm.gather(np.array([at_points(density(name, t)) for name in names]))
        if comm.rank == 0:
            frames.append(np.hstack(parts))
    if comm.rank:
        return None
    return Series.of_states(Grid.joined([piece for piece in pieces if piece]), times, names, frames)


def _own_piece(functions: fem.FunctionSpace) -> tuple[Grid | None, Callable[[fem.Function], Array]]:
    """This rank's cells without ghosts, if it has any, and the map from a function to its values at their points."""
    own = VtkCells(functions)
    used, cells = np.unique(own.cells, return_inverse=True)
    piece = Grid(own.points[used], cells.reshape(own.cells.shape), own.cell_type) if len(used) else None
    return piece, lambda function: own.values(function.x.array)[used]
