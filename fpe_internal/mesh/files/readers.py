"""Reading a mesh file of any supported format."""

import contextlib
import io
from pathlib import Path

import numpy as np

from fpe_internal.errors import ComputationError, InputError, located
from fpe_internal.mesh.arrays import MeshArrays, assembled
from fpe_internal.mesh.elements import Block, Elements, Kind, tagged_groups
from fpe_internal.mesh.files.msh import read_msh
from fpe_internal.mesh.files.xdmf import read_xdmf


def read_mesh(path: Path) -> MeshArrays:
    """The checked mesh in `path`. Whatever is wrong with the file is an InputError that names it."""
    with located(f"mesh file {path}"):
        return assembled(_elements(path))


def _elements(path: Path) -> Elements:
    try:
        if not path.is_file():
            raise InputError("there is no such file; check the path")
        if path.suffix.lower() not in _READERS:
            raise InputError(f"its format is not supported; save it as one of {', '.join(_READERS)}")
        return _READERS[path.suffix.lower()](path)
    except (InputError, ComputationError):
        raise
    except Exception as error:  # the libraries raise all kinds of exception on a damaged file
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"it cannot be read and may be damaged ({reason}); export it again") from error


def _read_vtu(path: Path) -> Elements:
    import meshio  # slow to import, and few runs need it

    # meshio.read would call sys.exit; the format's own reader raises, but only prints that it skipped cells.
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        mesh = meshio.vtu.read(path)
    if "cannot handle" in " ".join(printed.getvalue().split()):
        raise InputError("it has cells of an unsupported VTK type; convert them to triangles or tetrahedra")
    blocks = []
    for number, cells in enumerate(mesh.cells):
        if cells.type.startswith("polyhedron"):
            raise InputError("polyhedron cells are not supported; convert them to tetrahedra")
        groups = tagged_groups({name: values[number] for name, values in mesh.cell_data.items()})
        blocks.append(Block(Kind.named(cells.type, cells.data.shape[1]), cells.data.astype(np.int64), groups))
    return Elements(np.asarray(mesh.points, dtype=np.float64), blocks)


_READERS = {".msh": read_msh, ".xdmf": read_xdmf, ".xmf": read_xdmf, ".vtu": _read_vtu}
