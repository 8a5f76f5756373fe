"""Where the mesh is plainly too coarse for the problem. The tolerance knows nothing of that."""

import math
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from fpe_internal.fem.coefficients import Coefficient
from fpe_internal.fem.points import spacing_at
from fpe_internal.fem.space import Space
from fpe_internal.fem.system import MeshSystem
from fpe_internal.model.problem import Problem
from fpe_internal.model.state import PointMass
from fpe_internal.parallel import allreduce


def mesh_cautions(system: MeshSystem, problem: Problem, first: float) -> Iterator[str]:
    """`first` is the earliest positive output time."""
    space = system.space
    yield from _peclet_cautions(space, problem)
    for name, time in release_times(space, problem).items():
        if first < time:
            when = f"before t = {time:.2g}" if time < math.inf else "at all times, as it does not diffuse"
            yield (
                f"the point release of state '{name}' is narrower than a cell {when}, so that probes, small regions "
                "and msd may be far off, even negative; refine the mesh, or start from a small disc"
            )
    for name, transport, load in zip(problem.names, system.transports, system.forcings[0].vectors[0], strict=True):
        if transport.free is not None:
            held, total = allreduce(space.comm, [abs(load[~transport.free]).sum(), abs(load).sum()])
            if held > total / 2:
                yield (
                    f"{held / total:.0%} of the initial mass of state '{name}' lies on nodes of absorbing or fixed "
                    "walls, and is lost at once; refine the mesh, or start further inside"
                )


def release_times(space: Space, problem: Problem) -> dict[str, float]:
    """When each point release has spread as far as the next node: 2 K t^alpha / Gamma(1 + alpha) = spacing^2."""
    times = {}
    for state in problem.states:
        if isinstance(state.initial, PointMass):
            needed = math.gamma(1 + state.alpha) * spacing_at(space, state.initial.point) ** 2 / 2
            with np.errstate(divide="ignore", over="ignore"):
                times[state.name] = float(
                    np.divide(needed, Coefficient(space, state.diffusivity).typical) ** (1 / state.alpha)
                )
    return times


def _peclet_cautions(space: Space, problem: Problem) -> list[str]:
    """Galerkin solutions oscillate at fronts and walls once drift outweighs diffusion across a cell."""
    cautions = []
    for state in (state for state in problem.states if state.drifts):
        drift = [Coefficient(space, component).cellwise for component in state.drift or ()]
        x = space.mesh.geometry.x
        along = [sum(x[nodes, axis] * v for axis, v in enumerate(drift)) for nodes in space.cell_nodes.T]
        with np.errstate(divide="ignore", invalid="ignore"):
            local = np.ptp(along, axis=0) / (2 * space.degree * Coefficient(space, state.diffusivity).cellwise)
        peclet = space.comm.allreduce(np.nanmax(local, initial=0), MPI.MAX)
        if peclet > 1 + 1e-9:
            remedy = f"make the cells {peclet:.2g} times smaller" if np.isfinite(peclet) else "give it a diffusivity"
            cautions.append(
                f"the drift of state '{state.name}' is too strong for the mesh (cell Peclet number {peclet:.3g} > 1), "
                f"so the solution may oscillate; {remedy}"
            )
    return cautions
