"""Other ways to solve Example 5, each set up as its best user would. All return G[time, state, node]."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode.caputo import Trapezoidal
from pycaputo.stepping import evolve
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu

from benchmarks.example5 import END, ORDERS
from fpe_internal.arrays import Array

# SuperLU's defaults assume no symmetry, and take twice as long.
SYMMETRIC = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def wall_dofs(space: Any) -> Array:
    space.mesh.topology.create_connectivity(1, 2)
    return fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(space.mesh.topology))


def poisson(domain: Any) -> None:
    """The floor: one stationary problem, with the direct solver and the ordering that we use."""
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    options = {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 2,
    }
    walls = [fem.dirichletbc(0.0, wall_dofs(space), space)]
    forms = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    LinearProblem(*forms, bcs=walls, petsc_options=options, petsc_options_prefix="floor_").solve()


class Matrices:
    """B, L and the initial loads on the inner nodes, for SciPy."""

    def __init__(self, domain: Any) -> None:
        space = fem.functionspace(domain, ("Lagrange", 1))
        u, v, (x, y) = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
        self.nodes = space.dofmap.index_map.size_local
        self.inner = np.setdiff1d(np.arange(self.nodes), wall_dofs(space))
        self.mass, stiffness = (
            fem.assemble_matrix(fem.form(form * ufl.dx)).to_scipy()[self.inner][:, self.inner]
            for form in (u * v, ufl.inner(ufl.grad(u), ufl.grad(v)))
        )
        self.transport = sparse.kron(np.eye(2), stiffness) + sparse.kron([[1, -1], [-1, 1]], self.mass)
        boxes = ufl.And(x > 0.5, y < 0.75), ufl.And(x < 0.75, y > 0.5)
        loads = (fem.assemble_vector(fem.form(ufl.conditional(box, 1.0, 0.0) * v * ufl.dx)) for box in boxes)
        self.load = np.concatenate([load.array[self.inner] for load in loads])

    def solve(self, shifts: Array, load: Array, options: dict[str, Any]) -> Array:
        matrix = (sparse.kron(np.diag(shifts), self.mass) + self.transport).tocsc()
        return splu(matrix, **options).solve(load.astype(matrix.dtype))

    def on_mesh(self, values: Array) -> Array:
        full = np.zeros((len(values), 2, self.nodes))
        full[..., self.inner] = values.reshape(len(values), 2, -1)
        return full


def contour(domain: Any, times: Array, nodes: int, options: dict[str, Any]) -> Array:
    """One complex sparse LU of the coupled system for each node in the upper half-plane."""
    matrices, orders = Matrices(domain), np.array(ORDERS)
    z, dz = _talbot(nodes, times[0]) if len(times) == 1 else _hyperbola(nodes, times[0], times[-1])
    transforms = [
        np.repeat(s ** (orders - 1), len(matrices.inner)) * matrices.solve(s**orders, matrices.load, options) for s in z
    ]
    return matrices.on_mesh((np.exp(np.outer(times, z)) * dz / np.pi @ np.array(transforms)).imag)


def _talbot(nodes: int, t: float) -> tuple[Array, Array]:
    """The cotangent contour with Weideman's parameters."""
    angle = (np.arange(nodes) + 0.5) * np.pi / nodes
    z = 0.5017 * angle / np.tan(0.6407 * angle) - 0.6122 + 0.2645j * angle
    slope = 0.5017 * (1 / np.tan(0.6407 * angle) - 0.6407 * angle / np.sin(0.6407 * angle) ** 2) + 0.2645j
    return 2 * nodes / t * z, 2 * np.pi / t * slope


@cache
def _hyperbola(nodes: int, first: float, last: float) -> tuple[Array, Array]:
    """One contour for the whole window, with the parameters of Weideman and Trefethen."""

    def reach(angle: float) -> float:
        return np.arccosh(
            ((np.pi - 2 * angle) * last / first + 4 * angle - np.pi) / ((4 * angle - np.pi) * np.sin(angle))
        )

    angle = minimize_scalar(lambda a: (2 * a - np.pi) / reach(a), bounds=(0.79, 1.57)).x
    step = reach(angle) / nodes
    scale, u = np.pi * (4 * angle - np.pi) / (step * last), 1j * step * (np.arange(nodes) + 0.5) - angle
    return scale * (1 + np.sin(u)), 1j * scale * step * np.cos(u)


def pycaputo(domain: Any, steps: int, grading: float) -> Array:
    """W = I^alpha G obeys D^alpha W = G(0) - B^-1 L W, whose right side is G."""
    matrices = Matrices(domain)
    size = len(matrices.inner)
    latest = splu(matrices.mass.tocsc(), **SYMMETRIC).solve(matrices.load.reshape(2, -1).T).T.ravel()

    @dataclass(frozen=True)
    class Sparse(Trapezoidal):
        def solve(self, t: float, y0: Array, c: Array, r: Array) -> Array:
            load = matrices.load + (matrices.mass @ (r / c).reshape(2, -1).T).T.ravel()
            y = matrices.solve(1 / c[::size], load, SYMMETRIC)
            latest[:] = (y - r) / c  # the right side comes free, with no solve for the mass matrix
            return y

    method = Sparse(
        ds=tuple(derivative for alpha in ORDERS for derivative in [CaputoDerivative(alpha)] * size),
        control=make_graded_controller(0.0, END, steps, r=grading),
        source=lambda t, y: latest.copy(),
        source_jac=None,
        y0=(np.zeros(2 * size),),
    )
    reached = [event.t for event in evolve(method, dtinit=END / steps**grading) if isinstance(event, StepCompleted)][-1]
    assert abs(reached - END) < 1e-9, reached
    return matrices.on_mesh(latest[None])
