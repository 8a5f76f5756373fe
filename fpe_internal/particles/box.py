"""The box that a problem's mesh fills, and what its sides do."""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from fpe_internal.errors import InputError
from fpe_internal.model.boundary import Boundary
from fpe_internal.model.domain import Domain, present_grid
from fpe_internal.model.problem import Problem
from fpe_internal.parallel import allreduce, anywhere
from fpe_internal.particles.axis import Floats

_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
ROUNDING = 1e-9  # a relative difference up to this is taken for a rounding error


@dataclass(frozen=True, eq=False)
class Box:
    """Sides are numbered xmin, xmax, ymin and so on; `sides` lists those that each key of the boundary covers.

    Particles keep their positions as offsets from `lower`.
    """

    lower: Floats
    widths: Floats
    absorbs: tuple[bool, ...]
    sides: dict[str, list[int]]

    @classmethod
    def of(cls, problem: Problem) -> "Box":
        """Collective."""
        lower, upper = _corners(problem.domain)
        sides = _covered_sides(problem.conditions, _SIDES[: 2 * len(lower)])
        for key in (key for key in problem.conditions if key in problem.domain.boundaries):
            _require_whole_side(problem.domain, key, sides[key], lower, upper)
        reflecting = [key for key, condition in problem.conditions.items() if condition.kind == "reflecting"]
        absorbs = tuple(not any(side in sides[key] for key in reflecting) for side in range(2 * len(lower)))
        return cls(lower, upper - lower, absorbs, sides)

    def points(self, offsets: Floats) -> Floats:
        """Coordinates of shape (3, points), as users' functions take them."""
        points = np.zeros((3, offsets.shape[1]))
        points[: len(offsets)] = offsets + self.lower[:, None]
        return points


def _corners(domain: Domain) -> tuple[Floats, Floats]:
    if grid := present_grid(domain):
        return np.array(grid.lower), np.array(grid.upper)
    mesh = domain.mesh
    nodes = mesh.geometry.x[:, : mesh.geometry.dim]
    lower = allreduce(mesh.comm, nodes.min(axis=0, initial=np.inf), MPI.MIN)
    upper = allreduce(mesh.comm, nodes.max(axis=0, initial=-np.inf), MPI.MAX)
    if mesh.topology.dim != mesh.geometry.dim or not _fills(mesh, upper - lower):
        raise InputError(
            "mesh: particles need an interval, a rectangle or a box along the axes, "
            "but this geometry does not fill its bounding box, or has walls inside it"
        )
    return lower, upper


def _fills(mesh: dolfinx.mesh.Mesh, widths: Floats) -> bool:
    """The surface is compared as well, because a slit takes no volume."""
    forms = [dolfinx.fem.form(1 * measure(domain=mesh)) for measure in (ufl.dx, ufl.ds)]
    measured = allreduce(mesh.comm, [dolfinx.fem.assemble_scalar(form) for form in forms])
    volume = widths.prod()
    surface = 2 * (volume / widths).sum()
    return bool(np.allclose(measured, [volume, surface], rtol=ROUNDING, atol=0))


def _covered_sides(conditions: dict[str, Boundary], names: tuple[str, ...]) -> dict[str, list[int]]:
    keys: dict[str, str] = {}
    for key, condition in conditions.items():
        _require_plain_wall(key, condition, names)
        if (first := keys.setdefault(key.strip().lower(), key)) != key:
            raise InputError(f"boundary.{key}: boundary.{first} names the same side; keep one")
    rest = [side for side, name in enumerate(names) if name not in keys]
    if rest:
        keys.setdefault("default", "default")
    return {key: rest if name == "default" else [names.index(name)] for name, key in keys.items()}


def _require_whole_side(domain: Domain, key: str, sides: list[int], lower: Floats, upper: Floats) -> None:
    """For the solver, a group called xmin wins over the side of that name. Here they must be the same facets."""
    if key.strip().lower() == "default":
        return
    mesh, (axis, is_upper) = domain.mesh, divmod(sides[0], 2)
    wall, margin = upper[axis] if is_upper else lower[axis], ROUNDING * (upper - lower)[axis]
    dimension = mesh.topology.dim - 1
    on_side = dolfinx.mesh.locate_entities_boundary(mesh, dimension, lambda x: abs(x[axis] - wall) <= margin)
    owned = mesh.topology.index_map(dimension).size_local
    if anywhere(mesh.comm, (np.setxor1d(on_side, domain.boundaries[key]) < owned).any()):
        raise InputError(f"boundary.{key}: particles take whole sides, and the mesh's group '{key}' is not that side")


def _require_plain_wall(key: str, condition: Boundary, names: tuple[str, ...]) -> None:
    if condition.kind not in ("absorbing", "reflecting"):
        raise InputError(f"boundary.{key}: particles take absorbing and reflecting walls, not {condition.kind}")
    if condition.where is not None:
        raise InputError(f"boundary.{key}.where: particles take whole sides, not parts that a condition picks")
    if key.strip().lower() not in ("default", *names):
        raise InputError(f"boundary.{key}: particles take no groups, only the keys default, {', '.join(names)}")
