"""Mesh files as users bring them, sound and damaged."""

import math

from mpi4py import MPI

import dolfinx
import gmsh
import meshio
import numpy as np
import pytest
from mesh_support import COMM, boundary, built_with_notes, cell_count, measure, passes_on_ranks
from support import ROOT, SHARED, needs_shared

from fpe_internal.errors import AccuracyWarning, InputError
from fpe_internal.mesh.table import Mesh

# Two triangles on nodes 48 to 51, beside an unused node. The bottom and one triangle are in two groups each,
# the diagonal is tagged, the top and left are not, and all elements share one entity.
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "entrée"
2 1 "entrée"
$EndPhysicalNames
$Nodes
5
7 9 9 9
48 0 0 0
49 1 0 0
50 1 1 0
51 0 1 0
$EndNodes
$Elements
7
1 1 2 1 1 48 49
2 1 2 2 1 48 49
3 1 2 2 1 49 50
4 1 2 3 1 50 48
5 2 2 1 1 48 49 50
6 2 2 5 1 48 49 50
7 2 2 5 1 48 50 51
$EndElements
"""
CORNERS = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
TRIANGLES = ("triangle", [[0, 1, 2], [0, 2, 3]])


def built(path, **options):
    return Mesh(file=path, **options).build()


def saved(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def saved_by_gmsh(path, dimension, groups, **options):
    """A unit square or cube whose `groups` are name: (dimension, entities)."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in {"MeshSizeMax": 0.5, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        add = gmsh.model.occ.addRectangle if dimension == 2 else gmsh.model.occ.addBox
        add(0, 0, 0, *[1] * dimension)
        gmsh.model.occ.synchronize()
        for name, group in groups.items():
            gmsh.model.addPhysicalGroup(*group, name=name)
        if options.get("RecombineAll"):
            gmsh.model.mesh.setTransfiniteAutomatic()
        gmsh.model.mesh.generate(dimension)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def test_everyday_oddities_in_one_file(tmp_path):
    windows = SQUARE.replace("\n", "\r\n").encode("utf-8-sig")
    domain = built(saved(tmp_path / "ma cellule é.MSH", windows), refine=1, scale=2)
    assert (cell_count(domain), domain.mesh.geometry.dim, domain.grid) == (8, 2, None)
    assert (set(domain.boundaries), set(domain.regions)) == ({"1", "entrée", "2", "3"}, {"1", "entrée", "5"})
    assert (measure(domain), measure(domain, "entrée"), measure(domain, "5")) == pytest.approx((4, 2, 4))
    assert boundary(domain, "entrée") == boundary(domain, "1") == pytest.approx((2, 1, 0))
    assert boundary(domain, "2") == pytest.approx((4, 1.5, 0.5))
    assert boundary(domain, "3") == pytest.approx((math.sqrt(8), 1, 1))


@pytest.mark.parametrize(
    "options",
    [
        {"MshFileVersion": 2.2, "Binary": 1, "RecombineAll": 1},
        {"MshFileVersion": 4.1, "Binary": 1, "ElementOrder": 2},
        {"MshFileVersion": 4.1, "SaveAll": 1, "RecombineAll": 1, "ElementOrder": 2},
    ],
)
def test_cubes_saved_by_gmsh(tmp_path, options):
    groups = {"inside": (3, [1]), "left": (2, [1]), "ends": (2, [1, 2])}
    domain = built(saved_by_gmsh(tmp_path / "cube.msh", 3, groups, **options))
    assert domain.mesh.topology.cell_name() == ("hexahedron" if "RecombineAll" in options else "tetrahedron")
    assert measure(domain, "inside") == pytest.approx(1)
    if "ElementOrder" not in options:
        assert boundary(domain, "left") == pytest.approx((1, 0, 0.5, 0.5))
        assert boundary(domain, "ends") == pytest.approx((2, 0.5, 0.5, 0.5))
    assert len(domain.boundaries["ends"]) == 2 * len(domain.boundaries["left"]) > 0


def test_only_the_boundary_was_saved(tmp_path):
    with pytest.raises(InputError, match=r"no cells.*physical group"):
        built(saved_by_gmsh(tmp_path / "square.msh", 2, {"bottom": (1, [1])}))
    with pytest.warns(AccuracyWarning, match="only the surface"):
        assert measure(built(saved_by_gmsh(tmp_path / "cube.msh", 3, {"two": (2, [1, 3])}))) == pytest.approx(2)


@pytest.mark.parametrize(("name", "options"), [("é a.xdmf", {}), ("a.xdmf", {"data_format": "XML"}), ("a.vtu", {})])
def test_lines_and_triangles_in_one_file(tmp_path, name, options):
    cells = [("vertex", [[0]]), ("line", [[0, 1], [1, 2]]), TRIANGLES]
    meshio.write_points_cells(tmp_path / name, CORNERS, cells, cell_data={"tag": [[9], [1, 2], [1, 7]]}, **options)
    domain = built(tmp_path / name)
    assert (set(domain.boundaries), set(domain.regions)) == ({"1", "2"}, {"1", "7"})
    assert boundary(domain, "2") == pytest.approx((1, 1, 0.5))
    assert (measure(domain), measure(domain, "7")) == pytest.approx((1, 0.5))
    assert (Mesh(file=tmp_path / name).dimension(), Mesh(file=tmp_path / name, refine=2).estimated_cells()) == (2, 32)


@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron"])
def test_tags_written_by_dolfinx(tmp_path, shape):
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 4, 3, 2, dolfinx.mesh.CellType[shape])
    mesh.topology.create_connectivity(2, 3)
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "cube.xdmf", "w") as file:
        file.write_mesh(mesh)
        for dimension, marker in ((2, lambda x: x[0] == 0.5), (3, lambda x: x[0] <= 0.25)):
            tags = dolfinx.mesh.meshtags(mesh, dimension, dolfinx.mesh.locate_entities(mesh, dimension, marker), 4)
            tags.name = f"tags{dimension}"
            file.write_meshtags(tags, mesh.geometry)
    domain = built(tmp_path / "cube.xdmf", refine=1)
    assert (measure(domain), measure(domain, "4")) == pytest.approx((1, 0.25))
    assert dolfinx.mesh.compute_midpoints(domain.mesh, 3, domain.regions["4"])[:, 0].max(initial=0) < 0.25
    assert boundary(domain, "4") == pytest.approx((1, 0.5, 0.5, 0.5))


def test_lines_along_x_are_a_1d_mesh(tmp_path):
    cells = [("vertex", [[2]]), ("line", [[0, 1], [1, 2]])]
    points = [[0.0, 0, 0], [1, 0, 0], [3, 0, 0]]
    meshio.write_points_cells(tmp_path / "column.vtu", points, cells, cell_data={"tag": [[5], [1, 2]]})
    domain = built(tmp_path / "column.vtu", refine=2)
    assert (domain.mesh.geometry.dim, cell_count(domain), measure(domain, "2")) == pytest.approx((1, 8, 2))
    assert boundary(domain, "5") == pytest.approx((1, 3))
    assert COMM.allreduce(len(dolfinx.mesh.exterior_facet_indices(domain.mesh.topology))) == 2


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (CORNERS, [TRIANGLES, ("quad", [[0, 1, 2, 3]])], "mixed cell types .*triangle.*quadrilateral"),
        (CORNERS, [("line", [[0, 1], [1, 2]])], "no cells"),
        (CORNERS, [("vertex", [[0]])], "no cells"),
        (CORNERS, [("triangle", [[0, 1, 9]])], "node that is not there"),
        (CORNERS, [("triangle", [[0, 1, 2], [0, 1, 1]])], "degenerate"),
        (CORNERS, [("quad", [[0, 1, 3, 2]])], "degenerate"),
        (CORNERS, [("tetra", [[0, 1, 2, 3]])], "degenerate"),
        (CORNERS * [1, math.nan, 1], [TRIANGLES], "not finite"),
        ([*CORNERS, [0, 0, 1]], [("pyramid", [[0, 1, 2, 3, 4]])], "pyramid cells are not supported"),
        ([*CORNERS, [0, 0, 1]], [("triangle", [[0, 1, 2], [0, 1, 3], [0, 1, 4]])], "overlap or branch"),
    ],
)
def test_refuses_unsound_meshes(tmp_path, points, cells, message):
    meshio.write_points_cells(tmp_path / "bad.vtu", points, cells)
    with pytest.raises(InputError, match=f"bad.vtu: .*{message}"):
        built(tmp_path / "bad.vtu")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("missing.msh", None, "no such file"),
        ("a.step", "solid", "format is not supported"),
        ("empty.msh", "", "not a gmsh mesh"),
        ("cut.msh", SQUARE[:-15], "truncated"),
        ("count.msh", SQUARE.replace("$Elements\n7", "$Elements\n6"), "announces 6 elements but lists 7"),
        ("node.msh", SQUARE.replace("50 51\n", "50 52\n"), "damaged"),
        ("junk.xdmf", "<Xdmf", "damaged"),
        ("empty.xdmf", "<Xdmf/>", "no cells"),
        ("junk.vtu", b"\0\1\2", "damaged"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_refuses_damaged_files(tmp_path, name, content, message):
    if content is not None:
        saved(tmp_path / name, content)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        built(tmp_path / name)


def test_a_file_is_never_run_as_a_script(tmp_path):
    script = f'Printf("ran") > "{tmp_path / "ran.txt"}";\n'
    with pytest.raises(InputError, match="not a gmsh mesh"):
        built(saved(tmp_path / "script.msh", script + SQUARE))
    saved(tmp_path / "square.msh.opt", script)
    assert cell_count(built(saved(tmp_path / "square.msh", f"$Comments\n{script}$EndComments\n{SQUARE}"))) == 2
    assert not (tmp_path / "ran.txt").exists()


def test_our_cell():
    domain = built(ROOT / "meshes" / "cell.msh")
    areas = measure(domain, "nucleus"), measure(domain, "cytoplasm")
    assert areas == pytest.approx((math.pi * 0.09, math.pi * 0.61), rel=5e-3)
    assert boundary(domain, "membrane")[0] == pytest.approx(5.3824, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "size", "window", "wall"),
    [("l_shape", 0.75, (0.5, 1, 0.25), 3.5), ("polyhedron", 47 / 48, (math.sqrt(3) / 8, *[1 / 3] * 3), 6 - 3 / 8)],
)
def test_our_rooms_with_a_window(name, size, window, wall):
    domain = built(ROOT / "meshes" / f"{name}.msh")
    assert (measure(domain), boundary(domain, "wall")[0]) == pytest.approx((size, wall))
    assert boundary(domain, "window") == pytest.approx(window)


@needs_shared
@pytest.mark.parametrize(
    ("name", "size", "boundaries"),
    [
        ("square_bin_physnames.msh", 1, {"bottom", "top"}),
        ("square_quad.msh", 0.1, {"leftside", "rightside"}),
        ("mesh-3d-box-innersphere_bin.msh", 1, {"1"}),
        ("gmsh-3d-binary-64.msh", 1, {"1", "boundary"}),
        ("doublet-tet.msh", 0.666667, set()),
        ("surfacesphere_bin.msh", 12.352756, set()),
        ("annulus.msh", 0.735267, {"inter", "exter"}),
        ("ex28.msh", 30, set()),
        ("quadratic_tri.msh", math.pi / 4, set()),
        ("cooks_tri_mesh.xdmf", 1440, set()),
    ],
)
def test_other_peoples_meshes(name, size, boundaries):
    domain, notes = built_with_notes(file=SHARED / "meshes" / name)
    assert notes == []
    assert measure(domain) == pytest.approx(size, rel=2e-5 if "quadratic" in name else 1e-6)
    assert boundaries <= set(domain.boundaries)


@needs_shared
def test_other_peoples_mixed_mesh():
    with pytest.raises(InputError, match="mixed cell types"):
        built(SHARED / "meshes" / "hybrid_triquad.msh")


def test_one_cell_for_any_number_of_ranks(tmp_path):
    cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 2]])]
    meshio.write_points_cells(tmp_path / "one.vtu", CORNERS, cells, cell_data={"tag": [[1], [2]]})
    domain = built(tmp_path / "one.vtu", refine=1)
    assert (measure(domain, "2"), *boundary(domain, "1")) == pytest.approx((0.5, 1, 0.5, 0))


def test_on_two_ranks():
    passes_on_ranks(
        __file__, "oddities or one_cell or test_lines or dolfinx or refuses_damaged or cells0 or cells3", ranks=2
    )
