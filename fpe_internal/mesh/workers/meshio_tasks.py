"""The one kind of MSH file that gmsh itself cannot open: binary 4.1 from a machine with 4-byte sizes."""

from typing import Any

import meshio
import numpy as np
from meshio.gmsh._gmsh41 import _read_entities


def read_narrow_msh(path: str) -> dict[str, Any]:
    mesh = meshio.gmsh.read(path)
    names = {(int(dimension), int(tag)): name for name, (tag, dimension) in mesh.field_data.items()}
    # meshio's result has only the first group of each entity.
    groups: Any = ({}, {}, {}, {})
    with open(path, "rb") as file:
        if any(line.strip() == b"$Entities" for line in iter(file.readline, b"")):
            groups = _read_entities(file, is_ascii=False, data_size=4)[0]
    blocks = []
    for cells, entities in zip(mesh.cells, mesh.cell_data["gmsh:geometrical"], strict=True):
        tags = [abs(int(tag)) for tag in groups[cells.dim].get(entities[0], ())]
        named = [(tag, names.get((cells.dim, tag), "")) for tag in tags]
        blocks.append((cells.type, cells.data.astype(np.int64), named))
    return {"points": mesh.points, "blocks": blocks}
