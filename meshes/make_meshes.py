"""Make the meshes in this folder: python meshes/make_meshes.py [FOLDER]"""

import sys
from collections.abc import Callable, Iterable
from itertools import pairwise
from pathlib import Path

import gmsh


def cell() -> None:
    """An ellipse with half-axes 1 and 0.7, around a nucleus of radius 0.3 at (0.2, 0)."""
    occ = gmsh.model.occ
    outline, envelope = occ.addEllipse(0, 0, 0, 1, 0.7), occ.addCircle(0.2, 0, 0, 0.3)
    outer, inner = occ.addCurveLoop([outline]), occ.addCurveLoop([envelope])
    cytoplasm, nucleus = occ.addPlaneSurface([outer, inner]), occ.addPlaneSurface([inner])
    occ.synchronize()
    name_groups(2, cytoplasm=[cytoplasm], nucleus=[nucleus])
    name_groups(1, membrane=[outline])


def l_shape() -> None:
    """The unit square without its upper right quarter. The window is the end of the lower arm, at x = 1."""
    geo = gmsh.model.geo
    points = [geo.addPoint(x, y, 0) for x, y in [(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)]]
    sides = [geo.addLine(start, end) for start, end in pairwise([*points, points[0]])]
    inside = geo.addPlaneSurface([geo.addCurveLoop(sides)])
    geo.synchronize()
    name_groups(2, inside=[inside])
    name_groups(1, wall=[sides[0], *sides[2:]], window=[sides[1]])


def polyhedron() -> None:
    """The cube [-0.5, 0.5]^3 with one corner cut off through the midpoints of its edges. The cut is the window."""
    occ = gmsh.model.occ
    cube = occ.addBox(-0.5, -0.5, -0.5, 1, 1, 1)
    cutter = occ.addCylinder(1 / 3, 1 / 3, 1 / 3, 1, 1, 1, 1)  # its base lies in the plane x + y + z = 1
    ((_, inside),), _ = occ.cut([(3, cube)], [(3, cutter)])
    occ.synchronize()
    faces = [tag for _, tag in gmsh.model.getEntities(2)]
    window = max(faces, key=lambda tag: sum(occ.getCenterOfMass(2, tag)))
    name_groups(3, inside=[inside])
    name_groups(2, wall=[face for face in faces if face != window], window=[window])


def name_groups(dimension: int, **groups: Iterable[int]) -> None:
    for name, entities in groups.items():
        gmsh.model.addPhysicalGroup(dimension, list(entities), name=name)


def write(geometry: Callable[[], None], size: float, folder: Path) -> None:
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        geometry()
        gmsh.model.mesh.generate(gmsh.model.getDimension())
        gmsh.write(str(folder / f"{geometry.__name__}.msh"))
    finally:
        gmsh.finalize()


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    write(cell, 0.04, folder)
    write(l_shape, 0.025, folder)
    write(polyhedron, 0.1, folder)
