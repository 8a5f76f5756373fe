"""A mesh together with the names of its parts."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import dolfinx
import numpy as np
from numpy.typing import NDArray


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
