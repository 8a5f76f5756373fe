"""XDMF meshes.

meshio reads one grid a file, so not the facet tags that DOLFINx writes as further grids. DOLFINx reads no
mixed topology, which is how meshio writes lines beside triangles. This reads both.
"""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, parse

import numpy as np
from numpy.typing import NDArray

from fpe_internal.errors import InputError
from fpe_internal.mesh.elements import Block, Elements, Indices, Kind, tagged_groups

# The codes of a mixed topology. After the first two comes the number of nodes.
_COUNTED_CODES = {1: "point", 2: "interval"}
_CODES = {
    4: Kind("triangle", 3),
    5: Kind("quadrilateral", 4),
    6: Kind("tetrahedron", 4),
    7: Kind("pyramid", 5),
    8: Kind("wedge", 6),
    9: Kind("hexahedron", 8),
    34: Kind("interval", 3),
    35: Kind("quadrilateral", 9),
    36: Kind("triangle", 6),
    37: Kind("quadrilateral", 8),
    38: Kind("tetrahedron", 10),
    48: Kind("hexahedron", 20),
    50: Kind("hexahedron", 27),
}
_LOOK_AHEAD = 4096  # elements; bounds the work for each run of one kind


def read_xdmf(path: Path) -> Elements:
    """The elements and tags of all grids in `path`, which must share their points."""
    grids = [grid for grid in parse(path).iter("Grid") if grid.find("Topology") is not None]
    geometries = [geometry for grid in grids for geometry in grid.findall("Geometry")]
    if not geometries:
        raise InputError("it has no cells: no grid has a Topology and a Geometry; export the mesh again")
    if not all(_same_data(geometry, geometries[0]) for geometry in geometries[1:]):
        raise InputError("it holds several meshes; save the one that you mean in a file of its own")
    blocks = [block for grid in grids for block in _blocks(grid, path.parent)]
    return Elements(_points(geometries[0], path.parent), blocks)


def _same_data(geometry: Element, other: Element) -> bool:
    return "Reference" in geometry.attrib or "".join(geometry.itertext()).split() == "".join(other.itertext()).split()


def _points(geometry: Element, folder: Path) -> NDArray[np.float64]:
    layout = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    if layout not in ("X", "XY", "XYZ"):
        raise InputError(f"geometry of type {layout} is not supported; save an unstructured mesh with XY or XYZ")
    return _data(geometry, folder).astype(np.float64).reshape(-1, len(layout))


def _blocks(grid: Element, folder: Path) -> Iterator[Block]:
    attributes = [attribute for attribute in grid.findall("Attribute") if attribute.get("Center") == "Cell"]
    groups = tagged_groups({attribute.get("Name", ""): _data(attribute, folder) for attribute in attributes})
    start = 0
    for kind, nodes in _runs(grid.findall("Topology")[0], folder):
        stop = start + len(nodes)
        within = {name: rows[slice(*np.searchsorted(rows, [start, stop]))] - start for name, rows in groups.items()}
        yield Block(kind, nodes, {name: rows for name, rows in within.items() if rows.size})
        start = stop


def _runs(topology: Element, folder: Path) -> Iterator[tuple[Kind, Indices]]:
    name = topology.get("TopologyType") or topology.get("Type") or ""
    nodes = _data(topology, folder).astype(np.int64)
    if name.lower() == "mixed":
        yield from _mixed_runs(nodes.ravel())
    elif nodes.size:
        count = len(nodes) if nodes.ndim > 1 else int(topology.get("NumberOfElements") or topology.attrib["Dimensions"])
        nodes = nodes.reshape(count, -1) - int(topology.get("BaseOffset", 0))
        yield Kind.named(name, nodes.shape[1]), nodes


def _mixed_runs(data: Indices) -> Iterator[tuple[Kind, Indices]]:
    """Each element is a code and then its nodes; consecutive elements of one kind make a run."""
    while data.size:
        code = int(data[0])
        if code in _COUNTED_CODES:
            kind, prefix = Kind(_COUNTED_CODES[code], max(int(data[1]), 1)), 2
        elif code in _CODES:
            kind, prefix = _CODES[code], 1
        else:
            raise InputError(f"cells of XDMF type {code} are not supported; use triangles or tetrahedra")
        width = prefix + kind.nodes
        rows = data[: width * min(max(len(data) // width, 1), _LOOK_AHEAD)].reshape(-1, width)
        rows = rows[np.logical_and.accumulate((rows[:, :prefix] == data[:prefix]).all(axis=1))]
        yield kind, rows[:, prefix:]
        data = data[rows.size :]


def _data(parent: Element, folder: Path) -> NDArray[np.generic]:
    item = parent.find("DataItem")
    storage = "" if item is None else item.get("Format", "XML").upper()
    if item is None or storage not in ("XML", "HDF") or "Reference" in item.attrib:
        raise InputError(f"its {parent.tag} has no data in XML or HDF5; save it as an unstructured mesh in one of them")
    text = (item.text or "").strip()
    if storage == "HDF":
        file, _, dataset = text.rpartition(":")
        return _dataset(folder / file, dataset)
    return np.array(text.split(), dtype=np.float64).reshape([int(n) for n in item.attrib["Dimensions"].split()])


def _dataset(path: Path, name: str) -> NDArray[np.generic]:
    import h5py  # slow to import, and few runs need it

    if not path.is_file():
        raise InputError(f"its data file {path} is missing; keep the two files together")
    with h5py.File(path, "r") as file:
        return file[name][()]
