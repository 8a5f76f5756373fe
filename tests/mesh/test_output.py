"""Our fields as VTK itself reads and interpolates them, for every cell and degree."""

import basix
import dolfinx
import meshio
import numpy as np
import pytest
import pyvista
from mesh_support import COMM, measure
from vtkmodules.vtkCommonCore import reference

from fpe_internal import Domain, Mesh
from fpe_internal.fem.space import Space
from fpe_internal.io.vtk import FieldWriter


def written(domain, degree, field, folder):
    space = Space(domain, degree)
    function = dolfinx.fem.Function(space.functions)
    function.interpolate(field)
    writer = FieldWriter(folder := COMM.bcast(folder), space, ["u"])
    writer.write(0, lambda state: function.x.array[: space.size])
    COMM.barrier()
    return pyvista.read(folder / "fields" / "00000.pvtu")


def integrals(grid, shape, degree):
    """Of 1 and of the field, by Gauss's rule on VTK's own shape functions. VTK's filters would cut cells up first."""
    points, weights = basix.make_quadrature(basix.CellType[shape], degree)
    cell, step = grid.GetCell(0), 1e-5

    def basis(at):
        values = np.zeros((len(at), cell.GetNumberOfPoints()))
        for point, row in zip(at, values, strict=True):
            cell.EvaluateLocation(reference(0), [*point, 0, 0][:3], [0.0] * 3, row)
        return values

    slopes = np.stack([basis(points + d) - basis(points - d) for d in step * np.eye(points.shape[1])], 1) / (2 * step)
    cells = grid.cell_connectivity.reshape(grid.n_cells, -1)
    tangents = slopes @ np.array(grid.points)[cells][:, None]
    volumes = np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(-1, -2))) * weights
    return volumes.sum(), (volumes * (grid["u"][cells] @ basis(points).T)).sum()


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("shape", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_volume_and_integral(tmp_path, shape, degree):
    kind = dolfinx.mesh.CellType[shape]
    dimension = dolfinx.cpp.mesh.cell_dim(kind)
    if dimension == 1:
        mesh = Mesh("interval", cells=2).build().mesh
    else:
        create = dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
        mesh = create(COMM, *[2] * dimension, kind)

    def field(x):
        return x[0] ** degree + 2 * x[1] ** degree + 4 * x[2] * x[0] ** (degree - 1)

    grid = written(Domain(mesh), degree, field, tmp_path)
    exact = (1 + 2 * (dimension > 1)) / (degree + 1) + 2 * (dimension > 2) / degree
    assert integrals(grid, shape, degree) == pytest.approx((1, exact), rel=1e-8)
    assert abs(grid.compute_cell_sizes()[("Length", "Area", "Volume")[dimension - 1]]).sum() == pytest.approx(1)


@pytest.mark.parametrize(("geometry", "degree"), [(2, 1), (3, 3)])
def test_curved_cells_stay_curved(tmp_path, geometry, degree):
    domain = Mesh("disc", radius=1, centre=[2, 0], degree=geometry).build()
    grid = written(domain, degree, lambda x: x[0], tmp_path)
    assert integrals(grid, "triangle", 8) == pytest.approx((measure(domain), 2 * measure(domain)), rel=1e-5)


def test_meshio_still_reads_the_pieces(tmp_path):
    written(Mesh("rectangle", cells=2).build(), 2, lambda x: x[0], tmp_path)
    assert len(meshio.vtu.read(tmp_path / "fields" / "00000.0.vtu").points) == 25
