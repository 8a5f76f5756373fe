"""PyVista sees the solution itself, between the nodes too."""

import numpy as np
import pytest
import support
from vtkmodules.vtkCommonCore import reference

import fpe_internal as fpe


@pytest.mark.parametrize("degree", [3, 4])
def test_vtk_interpolates_a_cubic_exactly(degree):
    state = fpe.State("u", 1, diffusivity=0, initial="x^3 + x * y")
    grid = fpe.solve(fpe.Problem(support.grid(2, 2), [state], degree=degree), [1]).grid()
    cell, point, nodes = grid.GetCell(0), np.zeros(3), grid.get_cell(0).point_ids
    weights = np.zeros(len(nodes))
    cell.EvaluateLocation(reference(0), [0.15, 0.2, 0], point, weights)
    assert weights @ grid["u"][nodes] == pytest.approx(point[0] ** 3 + point[0] * point[1], abs=1e-7)
