"""One mesh, as gmsh, VTK, meshio, FEniCS and Abaqus write it with their various options."""

import math
import re
import struct

from mpi4py import MPI

import dolfinx
import gmsh
import h5py
import meshio
import numpy as np
import pytest
import pyvista
from mesh_support import COMM, boundary, built_with_notes, cell_count, gmsh_model, measure, outside
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from fpe_internal import InputError, Mesh
from fpe_internal.mesh.table import input_files
from fpe_internal.mesh.workers import process

UNIT_STEPS = "ORIGIN 0 0 0\nSPACING 1 1 1\n"


def write_by_gmsh(path, partitions=0, order=1, **options):
    """A box 2 x 1 x 1 in two halves, `near` (1) and `far` (2), with the wall `window` (7) at x = 2."""
    with gmsh_model(MeshSizeMin=0.6, MeshSizeMax=0.6, ElementOrder=order, **options) as model:
        model.occ.fragment([(3, model.occ.addBox(0, 0, 0, 1, 1, 1))], [(3, model.occ.addBox(1, 0, 0, 1, 1, 1))])
        model.occ.synchronize()
        window = [tag for _, tag in model.getEntitiesInBoundingBox(1.9, -1, -1, 3, 2, 2, 2)]
        for group in ((3, [1], 1, "near"), (3, [2], 2, "far"), (2, window, 7, "window")):
            model.addPhysicalGroup(*group)
        model.mesh.generate(3)
        if partitions:
            model.mesh.partition(partitions)
        gmsh.write(str(path))
    return path


def is_the_box(path, far="2", window="7", notes=(), **keys):
    domain, said = built_with_notes(file=path, **keys)
    assert len(said) == len(notes) and all(word in text for word, text in zip(notes, said, strict=True)), said
    assert (measure(domain), measure(domain, far), outside(domain)) == pytest.approx((2, 1, 10))
    x = domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0][domain.regions[far]], 0]
    assert x.min(initial=2) > 1 - 1e-6
    if window:
        assert boundary(domain, window) == pytest.approx((1, 2, 0.5, 0.5))
    return domain


@pytest.fixture(scope="module")
def box(tmp_path_factory):
    mesh = meshio.gmsh.read(write_by_gmsh(tmp_path_factory.mktemp("box") / "box.msh"))
    tags = mesh.cell_data_dict["gmsh:physical"]
    return meshio.Mesh(mesh.points, mesh.cells_dict, cell_data={"tag": [tags[kind] for kind in mesh.cells_dict]})


def named(options):
    return "-".join(f"{key}={value}" for key, value in options.items()) if isinstance(options, dict) else None


@pytest.mark.parametrize(
    "options",
    [
        {"MshFileVersion": 2.2, "partitions": 3},
        {"MshFileVersion": 2.2, "partitions": 2, "Binary": 1, "PartitionCreateGhostCells": 1, "order": 2},
        {"MshFileVersion": 2.2, "SaveParametric": 1},
        {"MshFileVersion": 3.0},
        {"MshFileVersion": 4.0},
        {"MshFileVersion": 4.1, "partitions": 3},
        {"MshFileVersion": 4.1, "partitions": 3, "Binary": 1, "PartitionCreateGhostCells": 1, "SaveAll": 1},
        {"MshFileVersion": 4.1, "partitions": 2, "PartitionCreateTopology": 0, "SaveParametric": 1},
    ],
    ids=named,
)
def test_msh_by_gmsh(tmp_path, options):
    domain = is_the_box(write_by_gmsh(tmp_path / "box_3.msh", **options), "far", "window")
    assert (set(domain.regions), set(domain.boundaries)) == ({"1", "2", "near", "far"}, {"7", "window"})


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("msh", {"MshFileVersion": 1}),
        ("vtk", {}),
        ("vtk", {"Binary": 1, "order": 2}),
        ("med", {}),
        ("med", {"order": 2, "SaveGroupsOfNodes": 1}),
        ("inp", {}),
        ("inp", {"order": 2, "SaveGroupsOfNodes": 1}),
    ],
    ids=named,
)
def test_other_formats_by_gmsh(tmp_path, suffix, options):
    names = ("2", "7") if suffix in ("msh", "vtk") else ("far", "window")
    is_the_box(write_by_gmsh(tmp_path / f"ma boîte.{suffix}", **options), *names)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_one_partition_of_several_is_refused(tmp_path, version):
    write_by_gmsh(tmp_path / "box.msh", 2, PartitionSplitMeshFiles=1, MshFileVersion=version)
    with pytest.raises(InputError, match="only one partition"):
        Mesh(file=tmp_path / "box_1.msh").build()


def test_msh_with_four_byte_sizes(tmp_path):
    def section(name, layout, *values):
        return b"$%s\n%s\n$End%s\n" % (name, struct.pack(f"<{layout}", *values), name)

    box, corners = (0, 0, 0, 1, 1, 0), (0, 0, 0, 1, 0, 0, 1, 1, 0, 0, 1, 0)
    (tmp_path / "a.msh").write_bytes(
        b"$MeshFormat\n4.1 1 4\n\1\0\0\0\n$EndMeshFormat\n"
        b'$PhysicalNames\n1\n1 3 "bottom"\n$EndPhysicalNames\n'
        + section(b"Entities", "4I i6dI2iI i6dIiI", 0, 1, 1, 0, 1, *box, 2, 3, 4, 0, 1, *box, 1, 9, 0)
        + section(b"Nodes", "4I 3iI 4I 12d", 1, 4, 1, 4, 2, 1, 0, 4, 1, 2, 3, 4, *corners)
        + section(b"Elements", "4I 3iI3I 3iI8I", 2, 3, 1, 3, 1, 1, 1, 1, 1, 1, 2, 2, 1, 2, 2, 2, 1, 2, 3, 3, 1, 3, 4)
    )
    domain = Mesh(file=tmp_path / "a.msh").build()
    assert measure(domain, "9") == pytest.approx(1)
    assert boundary(domain, "bottom") == boundary(domain, "4") == pytest.approx((1, 0.5, 0))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {"binary": False}),
        ("a.vtu", {"compression": "lzma", "header_type": "UInt64"}),
        ("a.vtk", {"binary": False}),
        ("a.vtk", {"file_format": "vtk42"}),
        ("a.xdmf", {"data_format": "Binary"}),
    ],
    ids=named,
)
def test_by_meshio(tmp_path, box, name, options):
    meshio.write(tmp_path / name, box, **options)
    is_the_box(tmp_path / name)


def test_med_families_by_meshio(tmp_path, box):
    mesh = meshio.Mesh(box.points, box.cells, cell_data={"cell_tags": [-tags for tags in box.cell_data["tag"]]})
    mesh.cell_tags = {-1: ["all"], -2: ["all", "far end"], -7: ["window"]}
    mesh.point_data["point_tags"], mesh.point_tags = (box.points[:, 0] == 0).astype(int), {1: ["inlet"]}
    meshio.write(tmp_path / "a.med", mesh)
    domain = is_the_box(tmp_path / "a.med", "far end", "window")
    assert (measure(domain, "all"), *boundary(domain, "inlet")) == pytest.approx((2, 1, 0, 0.5, 0.5))


@pytest.mark.parametrize(
    "calls",
    [
        "SetDataModeToBinary SetCompressorTypeToLZ4 SetByteOrderToBigEndian",
        "SetDataModeToAppended EncodeAppendedDataOff SetCompressorTypeToNone SetIdTypeToInt32",
        "SetDataModeToAppended EncodeAppendedDataOff SetCompressorTypeToZLib SetHeaderTypeToUInt64",
        "SetDataModeToAppended EncodeAppendedDataOn SetCompressorTypeToLZMA",
    ],
)
def test_vtu_by_vtk(tmp_path, box, calls):
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetFileName(str(tmp_path / "a.vtu"))
    writer.SetInputData(pyvista.from_meshio(box))
    for call in calls.split():
        getattr(writer, call)()
    writer.Write()
    is_the_box(tmp_path / "a.vtu")


def test_every_piece_is_read(tmp_path, box):
    grid = pyvista.from_meshio(box)
    low = grid.cell_centers().points[:, 1] < 0.5
    for number, cells in enumerate((low, ~low)):
        grid.extract_cells(cells).save(tmp_path / f"{number}.vtu", binary=False)
    first, second = ((tmp_path / f"{number}.vtu").read_text() for number in (0, 1))
    piece = re.search("<Piece.*</Piece>", second, re.DOTALL)[0]
    (tmp_path / "both.vtu").write_text(first.replace("</Piece>", f"</Piece>{piece}"))
    is_the_box(tmp_path / "both.vtu", notes=["joined"])
    pieces = '<Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    (tmp_path / "a.pvtu").write_text(f"<VTKFile><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>")
    is_the_box(tmp_path / "a.pvtu", join=True)
    assert [path.name for path in input_files(Mesh(file=tmp_path / "a.pvtu"))] == ["a.pvtu", "0.vtu", "1.vtu"]
    (tmp_path / "1.vtu").unlink()
    with pytest.raises(InputError, match=r"1\.vtu is missing"):
        Mesh(file=tmp_path / "a.pvtu").build()


def test_cells_and_tagged_facets_with_their_own_nodes(tmp_path, box):
    pyvista.from_meshio(box).separate_cells().save(tmp_path / "a.vtu")
    is_the_box(tmp_path / "a.vtu", notes=["joined"])


@pytest.mark.parametrize(("name", "layers"), [("pixels.vtu", 1), ("voxels.vtk", 2)])
def test_pixels_and_voxels(tmp_path, name, layers):
    image = pyvista.ImageData(dimensions=(3, 3, layers), spacing=(1, 0.5, 1))
    image.cell_data["rock"] = ["sand", "clay", "sand", "sand"]
    (image if layers > 1 else image.cast_to_unstructured_grid()).save(tmp_path / name)
    domain = Mesh(file=tmp_path / name).build()
    assert (measure(domain), measure(domain, "clay")) == pytest.approx((2, 0.5))


@pytest.mark.parametrize("shape", ["triangle", "hexahedron"])
def test_pvtu_by_dolfinx_with_its_ghost_cells(tmp_path, shape):
    create = dolfinx.mesh.create_unit_square if shape == "triangle" else dolfinx.mesh.create_unit_cube
    mesh, folder = create(COMM, *[3] * (2 + (shape != "triangle")), dolfinx.mesh.CellType[shape]), COMM.bcast(tmp_path)
    with dolfinx.io.VTKFile(COMM, folder / "u.pvd", "w") as file:
        file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2))))
    COMM.barrier()
    domain = Mesh(file=next(folder.glob("*.pvtu")), join=True).build()
    assert (measure(domain), outside(domain)) == pytest.approx((1, 2 * mesh.topology.dim))
    assert cell_count(domain) == (18 if shape == "triangle" else 27)


@pytest.mark.parametrize("nodes", ["same", "reordered", "none"])
def test_facets_in_a_second_file(tmp_path, box, nodes):
    (triangles, tetrahedra), (walls, parts) = box.cells, box.cell_data["tag"]
    meshio.write_points_cells(tmp_path / "mesh.xdmf", box.points, [tetrahedra], cell_data={"tag": [parts]})
    order = np.arange(len(box.points))[:: -1 if nodes == "reordered" else 1]
    tags = meshio.Mesh(box.points[order], [("triangle", order[triangles.data])], cell_data={"tag": [walls]})
    meshio.write(facets := tmp_path / "facets.xdmf", tags, data_format="XML")
    if nodes == "none":
        facets.write_text(re.sub("<Geometry.*</Geometry>", "", facets.read_text(), flags=re.DOTALL))
    is_the_box(tmp_path / "mesh.xdmf", facets=facets)
    if nodes == "same":
        tags.points += 0.01
        meshio.write(facets, tags, data_format="XML")
        with pytest.raises(InputError, match=r"facets\.xdmf: the mesh has no node at"):
            Mesh(file=tmp_path / "mesh.xdmf", facets=facets).build()


def test_arrays_of_tags_that_use_one_value_are_told_apart(tmp_path):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    mesh.topology.create_connectivity(1, 2)
    with dolfinx.io.XDMFFile(mesh.comm, path := tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        for name, side, values in (("inlets", 0, [1, 1]), ("outlets", 1, [1, 2])):
            facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x, side=side: np.isclose(x[0], side))
            tags = dolfinx.mesh.meshtags(mesh, 1, facets, np.array(values, np.int32))
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)
    domain, notes = built_with_notes(file=path, facets=path)
    lengths = {name: boundary(domain, name)[0] for name in domain.boundaries}
    assert lengths == pytest.approx({"inlets:1": 1, "outlets:1": 0.5, "2": 0.5})
    assert "both have the groups" in notes[0]


def test_a_name_that_is_the_number_of_another_group(tmp_path):
    path = write_by_gmsh(tmp_path / "a.msh")
    path.write_text(path.read_text().replace('"near"', '"2"').replace('"far"', '"1"'))
    assert measure(is_the_box(path, far="1"), "2") == pytest.approx(1)


def write_grids(path, collection, shifts):
    """A unit square for each shift, each with its own data, as legacy FEniCS writes the steps of a series."""
    grids = ""
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        for k, shift in enumerate(shifts):
            file[f"{k}/cells"], file[f"{k}/x"] = (
                [[0, 1, 2], [0, 2, 3]],
                [[shift + x, y] for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))],
            )
            item = f'<DataItem Format="HDF">{path.stem}.h5:/{k}/{{}}</DataItem>'.format
            grids += f'<Grid><Topology TopologyType="Triangle">{item("cells")}</Topology>'
            grids += f'<Geometry GeometryType="XY">{item("x")}</Geometry><Time Value="{k}"/></Grid>'
    path.write_text(
        f'<Xdmf><Domain><Grid GridType="Collection" CollectionType="{collection}">{grids}</Grid></Domain></Xdmf>'
    )
    return path


def test_series_and_pieces_in_xdmf(tmp_path):
    assert measure(Mesh(file=write_grids(tmp_path / "a.xdmf", "Temporal", [0, 0, 0])).build()) == pytest.approx(1)
    assert outside(Mesh(file=write_grids(tmp_path / "b.xdmf", "Spatial", [0, 1]), join=True).build()) == pytest.approx(
        6
    )
    with pytest.raises(InputError, match="changes in time"):
        Mesh(file=write_grids(tmp_path / "c.xdmf", "Temporal", [0, 0.1])).build()
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "d.xdmf", "w") as file:
        file.write_mesh(mesh)
        for t in (0, 1):
            file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0))), t)
    assert cell_count(Mesh(file=tmp_path / "d.xdmf").build()) == 8


# One brick, placed twice. The second is moved by 1 along x, and turned a quarter about the line y = z = 1/2.
ASSEMBLY = """*Heading
** Job name: bricks
*Part, name=Brick
*Node, input=nodes.inp
*Element, type=DC3D8
5, 11, 12, 13, 14,
   15, 16, 17, 18
*Elset, elset=Solid, generate
 5, 5, 1
*Elset, elset=_Top_S2, internal
 5,
*Surface, type=ELEMENT, name=Top
_top_s2, S2
*End Part
*Assembly, name=Assembly
*Instance, name=Brick-1, part=Brick
*End Instance
*Instance, name=Brick-2, part=BRICK
  1., 0., 0.
  0., 0.5, 0.5, 1., 0.5, 0.5, 90.
*End Instance
*Node
  1, 9., 9., 9.
*Nset, nset="Left end", instance=Brick-1
 11, 14, 15, 18
*Elset, elset=far
 Brick-2.5
*Surface, type=ELEMENT,
 name=window
 Brick-2.Solid, S4
*End Assembly
*Step
*Node Output
NT
*End Step
"""


def write_assembly(folder, text=ASSEMBLY):
    corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
    (folder / "nodes.inp").write_text("".join(f"{k}, {x}., {y}.D0, {z}\n" for k, (x, y, z) in enumerate(corners, 11)))
    (folder / "a.inp").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    return folder / "a.inp"


def test_abaqus_assembly(tmp_path):
    domain = is_the_box(write_assembly(tmp_path), "far", "window", notes=["joined"])
    assert [measure(domain, name) for name in ("Brick", "Solid", "Brick-1", "Brick-2.Solid")] == pytest.approx(
        [2, 2, 1, 1]
    )
    assert boundary(domain, "Brick-1.Top") == pytest.approx((1, 0.5, 0.5, 1))
    assert boundary(domain, "Brick-2.Top") == pytest.approx((1, 1.5, 0, 0.5))
    assert boundary(domain, "Left end") == pytest.approx((1, 0, 0.5, 0.5))
    assert not any(name.startswith("_") for name in domain.regions)
    assert [path.name for path in input_files(Mesh(file=tmp_path / "a.inp"))] == ["a.inp", "nodes.inp"]


def test_abaqus_set_of_a_wall_comes_with_the_elements_against_it(tmp_path):
    sets = '*Elset, elset="Left end", instance=Brick-1\n5\n*Nset, nset=far, instance=Brick-2, generate\n11, 18\n'
    domain, _ = built_with_notes(
        file=write_assembly(tmp_path, ASSEMBLY.replace("*End Assembly", sets + "*End Assembly"))
    )
    assert boundary(domain, "Left end") == pytest.approx((1, 0, 0.5, 0.5))
    assert "far" not in domain.boundaries


def test_abaqus_faces_of_a_tetrahedron(tmp_path):
    faces = "".join(f"*SURFACE,NAME=f{k}\n1,S{k}\n" for k in range(1, 5))
    nodes = "*NODE\n1,0,0,0\n2,3\n3,0,3\n4,0,0,3\n"
    (tmp_path / "a.inp").write_text(f"{nodes}*ELEMENT,TYPE=C3D4,ELSET=e\n1,1,2,3,4\n{faces}*SURFACE,NAME=skin\ne,\n")
    domain = Mesh(file=tmp_path / "a.inp").build()
    centres = [boundary(domain, f"f{k}")[1:] for k in range(1, 5)]
    np.testing.assert_allclose(centres, [[1, 1, 0], [1, 0, 1], [1, 1, 1], [0, 1, 1]], atol=1e-12)
    assert boundary(domain, "skin")[0] == pytest.approx(outside(domain))
    (tmp_path / "a.inp").write_bytes((tmp_path / "a.inp").read_bytes()[:-2])
    assert "cut off" in built_with_notes(file=tmp_path / "a.inp")[1][0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("DC3D8", "COH3D8", "COH3D8 are not supported"),
        ("*End Assembly", "", "truncated"),
        (", 18\n*Elset", "\n*Elset", "lacks nodes"),
        ("17, 18\n*Elset", "17, 19\n*Elset", "node that is not there"),
        ("*End Part", "*NGEN\n11, 18\n*End Part", "NGEN is not supported"),
        (" 5, 5, 1", " 5, 999999999999, 1", "past the limit"),
        ("*Heading", "*INCLUDE, INPUT=a.inp", "include each other"),
        ("nodes.inp", "gone.inp", "gone.inp that it includes is missing"),
    ],
)
def test_abaqus_refusals(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        Mesh(file=write_assembly(tmp_path, ASSEMBLY.replace(old, new))).build()


def stl_text(**solids):
    def facets(surface):
        corners = surface.points[surface.triangulate().regular_faces]
        loops = ("".join(f"  vertex {x} {y} {z}\n" for x, y, z in triangle) for triangle in corners)
        return "".join(f"facet normal 0 0 0\n outer loop\n{loop} endloop\nendfacet\n" for loop in loops)

    return "".join(f"solid {name}\n{facets(surface)}endsolid {name}\n" for name, surface in solids.items())


def test_stl_is_a_surface_unless_it_is_filled(tmp_path):
    pyvista.Cylinder(radius=1, height=8, resolution=24).triangulate().save(path := tmp_path / "rod.stl")
    path.write_bytes(b"solid" + path.read_bytes()[5:])  # as many programs start a binary file
    section, around = 12 * math.sin(math.pi / 12), 48 * math.sin(math.pi / 24)
    surface, notes = built_with_notes(file=path)
    assert (surface.mesh.topology.dim, measure(surface), notes) == (2, pytest.approx(8 * around + 2 * section), [])
    solid, notes = built_with_notes(file=path, fill=True, scale=2)
    assert (measure(solid), outside(solid), notes) == (
        pytest.approx(64 * section),
        pytest.approx(4 * measure(surface)),
        [],
    )


def test_filled_stl_keeps_its_cavity_and_its_names(tmp_path):
    hollow = {"wall": pyvista.Box((0, 3) * 3), "noyau é": pyvista.Box((1, 2) * 3)}
    (tmp_path / "a.stl").write_text(stl_text(**hollow))
    domain, notes = built_with_notes(file=tmp_path / "a.stl", fill=True, size=0.7)
    assert (measure(domain), *boundary(domain, "noyau é"), len(notes)) == pytest.approx((26, 6, 1.5, 1.5, 1.5, 0))
    (tmp_path / "open.stl").write_text(stl_text(lid=pyvista.Plane(direction=(1, 1, 1))))
    with pytest.raises(InputError, match=r"not closed.*hole at"):
        Mesh(file=tmp_path / "open.stl", fill=True).build()


@pytest.mark.parametrize("name", ["a.msh", "a.vtk", "a.med", "a.stl", "a.vtu", "a.xdmf"])
def test_a_file_that_is_cut_off_is_refused(tmp_path, box, name):
    if name in ("a.vtu", "a.xdmf"):
        meshio.write(tmp_path / name, box)
    else:
        write_by_gmsh(tmp_path / name, Binary=1)
    victim = tmp_path / name.replace(".xdmf", ".h5")
    victim.write_bytes(victim.read_bytes()[: victim.stat().st_size * 9 // 10])
    with pytest.raises(InputError, match=rf"{name}: .*(truncated|damaged)"):
        Mesh(file=tmp_path / name).build()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 4000000000 1 4\n"),
        ("a.vtu", '<VTKFile><UnstructuredGrid><Piece NumberOfPoints="4000000000"/></UnstructuredGrid></VTKFile>'),
        ("a.vtk", "# vtk DataFile Version 2.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4000000000 float\n"),
        (
            "b.vtk",
            "# vtk DataFile Version 2.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 2000 2000 1000\n" + UNIT_STEPS,
        ),
        ("a.xdmf", None),
    ],
    ids=lambda value: str(value)[:6],
)
def test_a_vast_claim_is_refused(tmp_path, name, text):
    if text:
        (tmp_path / name).write_text(text)
    else:
        with h5py.File(write_grids(tmp_path / name, "Temporal", [0]).with_suffix(".h5"), "a") as file:
            del file["0/x"]
            file.create_dataset("0/x", (2 * 10**9, 2), float, chunks=True)
    with pytest.raises(InputError, match=r"claims 4,000,000,000 .* past the limit"):
        Mesh(file=tmp_path / name).build()


def test_a_crash_in_a_reader_is_a_message(tmp_path, box, monkeypatch, cold_children):
    meshio.write(tmp_path / "a.vtu", box)
    (tmp_path / "crash.py").write_text("import os, signal; os.kill(os.getpid(), signal.SIGSEGV)")
    monkeypatch.setattr(process, "_CHILD", tmp_path / "crash.py")
    with pytest.raises(InputError, match=r"a\.vtu: .*vtk crashed: Segmentation fault"):
        Mesh(file=tmp_path / "a.vtu").build()


def test_cells_that_we_cannot_use_are_refused_by_name(tmp_path):
    cells, types = [3, 0, 1, 2, 3, 0, 2, 3], [pyvista.CellType.TRIANGLE, pyvista.CellType.BEZIER_TRIANGLE]
    pyvista.UnstructuredGrid(cells, types, [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]).save(tmp_path / "a.vtu")
    with pytest.raises(InputError, match="VTK type 76"):
        Mesh(file=tmp_path / "a.vtu").build()
