"""Fields as a ParaView time series.

DOLFINx's VTKFile writes text, repeats ghost cells, cannot add to a series after a restart and does not
notice a full disk, so the files are written here: raw binary, one piece for each rank.
"""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import dolfinx.plot
import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.fem.space import Space
from fpe_internal.io.files import atomic, write_text
from fpe_internal.parallel import shared_errors

INDEX, FOLDER = "fields.pvd", "fields"
_BYTE_ORDER = "LittleEndian" if sys.byteorder == "little" else "BigEndian"


class FieldWriter:
    def __init__(self, directory: Path, space: Space, names: Sequence[str]) -> None:
        self._directory, self._space, self._names = directory, space, names
        corners = space.cell_dofs.shape[1]
        topology, self._types, _ = dolfinx.plot.vtk_mesh(space.functions, np.arange(min(1, space.cell_count)))
        order = [list(space.cell_dofs[0]).index(dof) for dof in topology[1:]]
        self._order = order or list(range(corners))
        self._ranks = np.flatnonzero(space.comm.allgather(space.cell_count)).tolist()

    def write(self, index: int, nodal: Callable[[int], Array]) -> None:
        space = self._space
        fields = [space.with_ghosts(nodal(state)) for state in range(len(self._names))]
        with shared_errors(space.comm):
            if space.cell_count:
                self._write_piece(self._directory / FOLDER / _piece(index, space.comm.rank), fields)
            if space.comm.rank == 0:
                self._write_parts(index)

    def write_index(self, times: Sequence[float]) -> None:
        entries = (f'<DataSet timestep="{float(t)!r}" file="{FOLDER}/{k:05}.pvtu"/>\n' for k, t in enumerate(times))
        write_text(
            self._directory / INDEX,
            f"{_opening('Collection')}<Collection>\n{''.join(entries)}</Collection></VTKFile>\n",
        )

    def _write_parts(self, index: int) -> None:
        arrays = "".join(f'<PDataArray type="Float64" Name={quoteattr(name)}/>' for name in self._names)
        pieces = "".join(f'<Piece Source="{_piece(index, rank)}"/>\n' for rank in self._ranks)
        write_text(
            self._directory / FOLDER / f"{index:05}.pvtu",
            f'{_opening("PUnstructuredGrid")}<PUnstructuredGrid GhostLevel="0">\n<PPointData>{arrays}</PPointData>\n'
            '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>\n'
            f"{pieces}</PUnstructuredGrid></VTKFile>\n",
        )

    def _write_piece(self, path: Path, fields: list[Array]) -> None:
        space = self._space
        sections = {
            "PointData": dict(zip(self._names, fields, strict=True)),
            "Points": {"points": space.coordinates},
            "Cells": {
                "connectivity": space.cell_dofs[:, self._order].ravel(),
                "offsets": len(self._order) * np.arange(1, space.cell_count + 1, dtype=np.int64),
                "types": np.full(space.cell_count, self._types[0], np.uint8),
            },
        }
        header, offset = "", 0
        for section, arrays in sections.items():
            header += f"<{section}>\n"
            for name, array in arrays.items():
                kind = array.dtype.name.capitalize().replace("Uint", "UInt")
                header += f'<DataArray type="{kind}" Name={quoteattr(name)} NumberOfComponents="{array[0].size}" '
                header += f'format="appended" offset="{offset}"/>\n'
                offset += 8 + array.nbytes
            header += f"</{section}>\n"
        with atomic(path) as file:
            file.write(
                f'{_opening("UnstructuredGrid")}<UnstructuredGrid>\n<Piece NumberOfPoints="{space.ghosted_size}" '
                f'NumberOfCells="{space.cell_count}">\n{header}</Piece></UnstructuredGrid>\n'
                '<AppendedData encoding="raw">\n_'.encode()
            )
            for array in (array for arrays in sections.values() for array in arrays.values()):
                file.write(np.uint64(array.nbytes).tobytes())
                file.write(np.ascontiguousarray(array).data)
            file.write(b"\n</AppendedData></VTKFile>\n")


def _piece(index: int, rank: int) -> str:
    return f"{index:05}.{rank}.vtu"


def _opening(kind: str) -> str:
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<VTKFile type="{kind}" version="1.0" byte_order="{_BYTE_ORDER}" header_type="UInt64">\n'
    )
