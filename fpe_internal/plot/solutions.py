"""Pictures of a Solution. All ranks take part, and rank 0 draws."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dolfinx.plot
import numpy as np
from matplotlib.figure import Figure

from fpe_internal.arrays import Array
from fpe_internal.errors import InputError
from fpe_internal.parallel import on_root, shared_errors
from fpe_internal.plot.fields import still, write_animation
from fpe_internal.plot.series import Grid, Series, thinned

if TYPE_CHECKING:
    from fpe_internal.solving.solution import Solution


def field_figure(solution: "Solution", t: float | None = None) -> Figure | None:
    """Each state and the total at the output time `t`, by default the last. Ranks other than 0 get None."""
    functions = solution.field(t=t).function_space  # refuses a time that is no output
    index = len(solution.times) - 1 if t is None else int(np.argmin(abs(solution.times - t)))
    series = _gathered(solution, functions, [index])
    with shared_errors(functions.mesh.comm):
        figure = still(series) if series else None
    return figure


def animate(solution: "Solution", path: str | PathLike[str]) -> None:
    target = Path(path)
    if target.suffix.lower() != ".gif":
        raise InputError(f"{target}: an animation is a GIF; give a name that ends in .gif")
    functions = solution.field().function_space
    size = functions.dofmap.index_map.size_global * (len(solution.problem.names) + 1)
    series = _gathered(solution, functions, thinned(len(solution.times), size))
    on_root(functions.mesh.comm, lambda: write_animation(series, target) if series else None)


def _gathered(solution: "Solution", functions: Any, indices: Sequence[int]) -> Series | None:
    comm, names, times = functions.mesh.comm, solution.problem.names, solution.times[list(indices)]
    piece, used = _own_piece(functions)
    pieces = comm.gather(piece)
    frames = []
    for t in times:
        parts = comm.gather(np.array([solution.field(name, t).x.array[used] for name in names]))
        frames += [np.hstack(parts)] if parts else []
    if comm.rank:
        return None
    return Series.of_states(Grid.joined([piece for piece in pieces if piece]), times, names, frames)


def _own_piece(functions: Any) -> tuple[Grid | None, Array]:
    """This rank's cells without ghosts, if it has any, and the unknowns that they use."""
    topology = functions.mesh.topology
    count = topology.index_map(topology.dim).size_local
    connectivity, types, points = dolfinx.plot.vtk_mesh(functions, np.arange(count, dtype=np.int32))
    if not count:
        return None, np.zeros(0, int)
    used, cells = np.unique(connectivity.reshape(count, -1)[:, 1:], return_inverse=True)
    return Grid(points[used], cells.reshape(count, -1), int(types[0])), used
