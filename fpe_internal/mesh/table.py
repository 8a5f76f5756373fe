"""The `[mesh]` table of a case file."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fpe_internal.errors import InputError
from fpe_internal.mesh.polygons import simple_polygon
from fpe_internal.mesh.sources import FileSource, GridSource, PolygonSource, RoundSource, Source
from fpe_internal.model import checks
from fpe_internal.model.domain import Domain, Grid

_GRIDS = {"interval": 1, "rectangle": 2, "box": 3}
_ROUND = {"disc": 2, "ball": 3}
_KEYS: dict[str | None, tuple[str, ...]] = {
    **dict.fromkeys(_GRIDS, ("lower", "upper", "cells")),
    "polygon": ("vertices", "size"),
    **dict.fromkeys(_ROUND, ("centre", "radius", "size")),
    None: ("file",),
}
_SHAPES = [shape for shape in _KEYS if shape]
_COMMON_KEYS = ("degree", "refine", "scale")
_EXAMPLES = {
    "cells": "cells = 64",
    "vertices": "vertices = [[0, 0], [1, 0], [0, 1]]",
    "size": "size = 0.05 (the length of a cell's edge)",
    "radius": "radius = 1.0",
}
_MOST_REFINEMENTS = 30
_MOST_CELLS_A_SIDE = 10**12


@dataclass(frozen=True)
class Mesh:
    """A shape or a mesh file, to be refined `refine` times and then multiplied by `scale`.

    An interval, rectangle or box takes `cells`, `lower` and `upper`; a polygon `vertices` and `size`; a disc or
    ball `radius`, `size` and `centre`. `degree` is that of the solver's elements; 2 also curves a disc or ball.
    """

    shape: str | None = None
    lower: float | Sequence[float] | None = None
    upper: float | Sequence[float] | None = None
    cells: int | Sequence[int] | None = None
    vertices: Sequence[Sequence[float]] | None = None
    size: float | None = None
    centre: float | Sequence[float] | None = None
    radius: float | None = None
    file: str | os.PathLike[str] | None = None
    degree: int = 1
    refine: int = 0
    scale: float = 1.0

    def __post_init__(self) -> None:
        if (self.shape is None) == (self.file is None):
            raise InputError(f"give either shape ({', '.join(_SHAPES)}) or file, and not both")
        checks.set_fields(
            self,
            shape=None if self.shape is None else checks.keyword(self.shape, "shape", _SHAPES),
            degree=checks.whole(self.degree, "degree", 1, 2),
            refine=checks.whole(self.refine, "refine", 0, _MOST_REFINEMENTS),
            scale=checks.positive(self.scale, "scale"),
        )
        self._check_keys()
        checks.set_fields(self, **{key: self._normalised(key) for key in _KEYS[self.shape]})
        self._source().check()

    def build(self, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
        """The refined and scaled mesh with its groups. One that cannot fit is refused before it is built."""
        return self._source().build(comm)

    def estimated_cells(self, comm: MPI.Comm = MPI.COMM_WORLD) -> int:
        """The cells that `build` will make: exact for grids and files (which are read), rough for gmsh's shapes."""
        return self._source().cells(comm)

    def dimension(self, comm: MPI.Comm = MPI.COMM_WORLD) -> int:
        """The number of coordinates of a point. A file is read to find it."""
        return self._source().dimension(comm)

    def _check_keys(self) -> None:
        own = _KEYS[self.shape]
        owner = f"shape '{self.shape}'" if self.shape else "a mesh file"
        for key in (field.name for field in fields(self)):
            if key not in ("shape", *own, *_COMMON_KEYS) and getattr(self, key) is not None:
                raise InputError(f"{key} does not apply to {owner}, which takes {', '.join(own + _COMMON_KEYS)}")
        for key in own:
            if key in _EXAMPLES and getattr(self, key) is None:
                raise InputError(f"{owner} needs {key}, such as {_EXAMPLES[key]}")

    def _normalised(self, key: str) -> object:
        value = getattr(self, key)
        match key:
            case "file":
                return _path(value)
            case "vertices":
                return simple_polygon(value)
            case "size" | "radius":
                return checks.positive(value, key)
            case "cells":
                return tuple(checks.whole(n, key, 1, _MOST_CELLS_A_SIDE) for n in self._per_axis(value, key))
            case _:
                default = 1.0 if key == "upper" else 0.0
                return checks.numbers(self._per_axis(default if value is None else value, key), key)

    def _per_axis(self, value: object, key: str) -> list[Any]:
        axes = (_GRIDS | _ROUND)[str(self.shape)]
        items = checks.listed(value)
        if len(items) not in (1, axes):
            wanted = "one number" if axes == 1 else f"{axes} numbers, or one for all axes"
            raise InputError(f"{key} has {len(items)} numbers, but shape '{self.shape}' takes {wanted}")
        return items * (axes // len(items))

    def _source(self) -> Source:
        table: Any = self  # the annotations describe what may be given, not the normalised values
        if self.shape in _GRIDS:
            return GridSource(self.refine, self.scale, Grid(table.lower, table.upper, table.cells))
        if self.shape in _ROUND:
            return RoundSource(self.refine, self.scale, table.centre, table.radius, table.size, self.degree)
        if self.shape == "polygon":
            return PolygonSource(self.refine, self.scale, table.vertices, table.size)
        return FileSource(self.refine, self.scale, Path(table.file))


def _path(value: object) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f'file must be a path such as "cell.msh", not {value!r}')
    return os.fspath(value)
