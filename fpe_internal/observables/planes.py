"""The flux through a plane inside the domain, from the balance of mass in the part behind it.

With chi = 1 behind the plane and 0 ahead, and summed over the states so that switching cancels,

    flux = (f, chi) - (dG/dt + decay G, chi) - <J.n, chi>

The last term is what leaves through the walls behind the plane (fluxes.py). No gradient is taken, so the flux converges
like a region's content, and the plane may cut cells. The amount that has crossed is its integral over time.
"""

from dataclasses import dataclass

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.errors import InputError
from fpe_internal.evolution.tally import Tallied
from fpe_internal.fem.forcing import integrals
from fpe_internal.fem.linear_solvers import solve_mass
from fpe_internal.fem.space import Space
from fpe_internal.fem.system import MeshSystem, Transport
from fpe_internal.model.formulas.formula import Formula
from fpe_internal.model.observe import Plane
from fpe_internal.observables.functionals import Observable, Reader, View
from fpe_internal.parallel import allreduce, anywhere
from fpe_internal.semidiscrete.signals import JUST_BEFORE
from fpe_internal.semidiscrete.system import Trajectory, load_slices

# A node lies on a plane if it is within this share of the mesh's extent along the normal.
_ON_PLANE = 1e-9


@dataclass(frozen=True, eq=False)
class Crossing(Observable):
    """The columns plane.NAME and crossed.NAME. The second is tally `number` of a trajectory.

    `weights` is the load vector of chi, and `test` its projection. `walls` tells which of the outlets lie behind.
    """

    number: int
    system: MeshSystem
    weights: Array
    test: Array
    walls: Array

    @classmethod
    def of(cls, name: str, plane: Plane, number: int, system: MeshSystem) -> "Crossing":
        space = system.space
        if len(plane.point) != (dimension := space.mesh.geometry.dim):
            raise InputError(f"point has {len(plane.point)} component(s); give {dimension}, and a normal with as many")
        heights = _heights(space, plane)
        weights = integrals(space, _behind(plane), "it")[0]
        test = space.cache.get(("behind", plane), lambda: solve_mass(space, Transport(), weights))
        return cls([f"plane.{name}", f"crossed.{name}"], number, system, weights, test, _walls_behind(system, heights))

    def reader(self, view: View) -> Reader:
        flux = self.flux_reader(view)

        def read(trajectory: Trajectory) -> Array:
            crossed = np.where(trajectory.times == 0, 0.0, np.nan)
            if isinstance(trajectory, Tallied):
                crossed = trajectory.tallies[:, self.number]
            return np.column_stack([flux(trajectory), crossed])

        return read

    def flux_reader(self, view: View) -> Reader:
        """It is linear in the trajectory."""
        if view.fluxes is None:
            return lambda trajectory: np.full((len(trajectory.times), 1), np.nan)
        loads, decays = self.system.loads, self.system.decays[:, None]
        content, through_walls = (
            view.representation.functionals(self.weights[None, None]),
            view.fluxes.reader(view.representation),
        )
        on_amplitudes = self._tested_loads()
        sources = [load for load in loads.sampled if load.wall is None]

        def read(trajectory: Trajectory) -> Array:
            flux = trajectory.amplitudes @ on_amplitudes - through_walls(trajectory) @ self.walls
            flux -= content(trajectory.density_rate + decays * trajectory.density).sum(axis=(1, 2))
            for load in sources:
                flux += allreduce(
                    view.space.comm, [self.test @ load.vector_at(t * JUST_BEFORE) for t in trajectory.times]
                )
            return flux[:, None]

        return read

    def _tested_loads(self) -> Array:
        """What each load brings to the cells behind: initial data, sources, and the storage of a lift."""
        loads = self.system.loads
        tested = np.array([vector.sum(axis=0) @ self.test for vector in loads.vectors])
        for forcing, place in load_slices(loads.forcings):
            if forcing.memory is not None:  # it stands for transport, or for a wall's term
                tested[place] = 0
        for _, place in loads.inflows:
            tested[place] = 0
        return allreduce(self.system.space.comm, tested)


def _behind(plane: Plane) -> Formula:
    terms = (f"({n!r}) * ({axis} - ({p!r}))" for axis, p, n in zip("xyz", plane.point, plane.normal, strict=False) if n)
    return Formula.parse(f"{' + '.join(terms)} < 0")


def _heights(space: Space, plane: Plane) -> Array:
    """Of this rank's nodes above the plane. One that lies on it counts as ahead, unless all others do."""
    heights = (space.coordinates[: space.size, : len(plane.point)] - plane.point) @ plane.normal
    lowest, highest = (
        pick(space.comm.allgather(pick([*heights, default]))) for pick, default in ((min, np.inf), (max, -np.inf))
    )
    slack = _ON_PLANE * (highest - lowest)
    if lowest > slack or highest < -slack:
        raise InputError("it misses the mesh; move its point inside")
    return heights + (slack if lowest < -slack else -slack)


def _walls_behind(system: MeshSystem, heights: Array) -> Array:
    comm, behind = system.space.comm, []
    for key, outlet in system.outlets.items():
        wall, own = outlet.wall, heights[outlet.wall.touched.dofs]
        behind.append(anywhere(comm, (own < 0).any()))
        entering = [*(own for own, _ in system.loads.inflows), *(load.wall for load in system.loads.sampled)]
        is_open = outlet.terms or wall in entering or any(wall in t.dirichlet for t in system.transports)
        if is_open and behind[-1] and anywhere(comm, (own > 0).any()):
            raise InputError(f"it cuts the wall {key}, which does not reflect")
    return np.array(behind, float)
