"""From a problem to its semi-discrete system. The terms are those of forms.py."""

from collections.abc import Iterator, Mapping, Sequence

from mpi4py import MPI

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.cautions import Caution
from fpe_internal.errors import InputError, InputWarning, MeshWarning, located
from fpe_internal.fem.coefficients import Coefficient
from fpe_internal.fem.diffusivity import diffusivity_of
from fpe_internal.fem.forcing import assemble_loads
from fpe_internal.fem.operators import Operator
from fpe_internal.fem.space import Space
from fpe_internal.fem.system import Exchange, MeshSystem, Outlet, Transport
from fpe_internal.fem.timing import Sampling
from fpe_internal.fem.walls import Wall, walls_of
from fpe_internal.model.boundary import Boundary, laws_of
from fpe_internal.model.fields import is_zero
from fpe_internal.model.problem import Problem
from fpe_internal.model.state import PointMass, State, diffusivity_entries, memory_of
from fpe_internal.model.symmetry import ON_AXIS
from fpe_internal.model.wall_laws import WallLaw
from fpe_internal.parallel import allreduce, anywhere

type Terms = list[tuple[Operator, float]]

# Without a diffusivity, a state's scale is the one that would give its drift this Peclet number.
_NOMINAL_PECLET = 1e3
# A wall's terms may be negative by this share of their size, from rounding in the normal.
_NEGLIGIBLE_GAIN = 1e-9


def assemble(space: Space, problem: Problem, sampling: Sampling) -> MeshSystem:
    space.cache.next_problem()
    walls, cautions = walls_of(space, problem.conditions)
    laws = _wall_laws(space, problem, walls)
    transports, leaving = zip(
        *(_transport(space, state, own, walls) for state, own in zip(problem.states, laws, strict=True)), strict=True
    )
    outlets = {
        key: Outlet(wall, [(state, *term) for state, own in enumerate(leaving) for term in own.get(key, ())])
        for key, wall in walls.items()
    }
    entering = [key for key in walls if any(_gains(space, own.get(key, [])) for own in leaving)]
    warned = [
        Caution(f"boundary.{key} is an outflow, but the drift enters through it", InputWarning) for key in entering
    ]
    exchange, negative_rates = _exchange(space, problem)
    warned += [*_coefficient_cautions(space, problem), *_releases_off_the_axis(space, problem)]
    memories = [memory_of(state) for state in problem.states]
    generators = {space.mass: exchange.uniform, **exchange.local}
    loads, of_loads = assemble_loads(space, problem.states, memories, transports, generators, walls, laws, sampling)
    may_grow = negative_rates or bool(entering)
    return MeshSystem(space, memories, transports, exchange, outlets, loads, may_grow, (*cautions, *warned, *of_loads))


def _coefficient_cautions(space: Space, problem: Problem) -> Iterator[Caution]:
    named = [(f"the rate '{problem.names[i]} -> {problem.names[j]}'", rate) for i, j, rate in problem.transitions]
    for state in (state for state in problem.states if state.mobile):
        name, entries = f"states.{state.name}.diffusivity", diffusivity_entries(state)
        named += [(name, entry) for entry in entries]
        named += [(f"states.{state.name}.drift along {x}", v) for x, v in zip("xyz", state.drift or (), strict=False)]
        for diagonal in entries[:: problem.dimension + 1]:
            if position := Coefficient(space, diagonal).barrier_near:
                text = f"{name} has a barrier near {position} that is thinner than the cells, and so holds back too"
                yield Caution(f"{text} little; refine the mesh there until whole cells lie inside it", MeshWarning)
    for name, data in named:
        if position := Coefficient(space, data).unresolved_near:
            text = f"{name} is too fine for the mesh near {position}, so its integral is inexact; refine the mesh"
            yield Caution(text, MeshWarning)


def _releases_off_the_axis(space: Space, problem: Problem) -> Iterator[Caution]:
    for state in problem.states if space.symmetry else ():
        if isinstance(state.initial, PointMass) and state.initial.point[0] > ON_AXIS * space.bounds[1][0]:
            body = "shell" if problem.domain.symmetry == "spherical" else "ring"
            text = f"states.{state.name}.initial: by the symmetry, a release off x = 0 is spread over a whole {body}"
            yield Caution(text, InputWarning)


def _wall_laws(space: Space, problem: Problem, walls: Mapping[str, Wall]) -> list[dict[str, WallLaw]]:
    """For each state, its law on each wall that acts on it and has a facet."""
    laws: list[dict[str, WallLaw]] = [{} for _ in problem.states]
    for key, wall in walls.items():
        if wall.parts or anywhere(space.comm, len(wall.facets)):
            for state, law in laws_of(problem.conditions.get(key, Boundary("absorbing")), problem.states).items():
                laws[state][key] = law
    return laws


def _transport(
    space: Space, state: State, laws: Mapping[str, WallLaw], walls: Mapping[str, Wall]
) -> tuple[Transport, dict[str, Terms]]:
    """The state's transport, and those of its terms that belong to each wall."""
    if not state.mobile:
        return Transport(), {}
    with located(f"states.{state.name}.diffusivity"):
        diffusivity = diffusivity_of(space, state.diffusivity)
        terms = [(diffusivity.diffusion(), diffusivity.factor)]
    with located(f"states.{state.name}.drift"):
        drift = {axis: Coefficient(space, v) for axis, v in enumerate(state.drift or ()) if not is_zero(v)}
        terms += [(v.drift(axis), v.factor) for axis, v in drift.items()]
    leaving = {}
    for key, law in laws.items():
        with located(f"boundary.{key}"):
            leaving[key] = _wall_terms(space, law, walls[key], drift)
        terms += leaving[key]
    speed = sum(v.typical for v in drift.values())
    scale = diffusivity.typical or speed * space.diameter / _NOMINAL_PECLET or 1.0
    # Rounded, so that states whose coefficients are proportional share one operator despite rounding.
    relative = tuple((operator, float(f"{weight / scale:.14e}")) for operator, weight in terms)
    dirichlet = tuple(walls[key] for key, law in laws.items() if law.density is not None)
    return Transport(relative, dirichlet, scale, speed / scale), leaving


def _wall_terms(space: Space, law: WallLaw, wall: Wall, drift: Mapping[int, Coefficient]) -> Terms:
    terms: Terms = []
    if not is_zero(law.conductance):
        kappa = Coefficient(space, law.conductance)
        terms.append((kappa.robin(wall), kappa.factor))
        if _gains(space, terms):
            raise InputError("robin is negative on part of the wall; it must be 0 or more")
    if law.drift_leaves:
        terms += [(v.outflow(wall, axis), v.factor) for axis, v in drift.items()]
    return terms


def _gains(space: Space, terms: Sequence[tuple[Operator, float]]) -> bool:
    """Whether a wall's terms add particles anywhere."""
    if not terms:
        return False
    parts = np.array([weight * operator.diagonal for operator, weight in terms])
    gain, size = allreduce(space.comm, [-parts.sum(axis=0).min(initial=0), abs(parts).max(initial=0)], MPI.MAX)
    return bool(gain > _NEGLIGIBLE_GAIN * size)


def _exchange(space: Space, problem: Problem) -> tuple[Exchange, bool]:
    """Switching, and whether any rate is negative."""
    shape = (len(problem.states),) * 2
    uniform, typical, negative = np.zeros(shape), np.zeros(shape), False
    local: dict[Operator, Array] = {}
    by_cell = {}
    for origin, target, data in problem.transitions:
        with located(f"switching: the rate '{problem.names[origin]} -> {problem.names[target]}'"):
            rate = Coefficient(space, data)
            negative |= rate.least < 0
            if problem.switching.rates:
                rate.require_nonnegative()
            own = uniform if rate.uniform else local.setdefault(rate.switching(), np.zeros(shape))
        by_cell[origin, target] = rate.cellwise
        for generator, value in ((own, rate.factor), (typical, rate.typical)):
            generator[target, origin] += value
            generator[origin, origin] -= value
    return Exchange(uniform, local, typical, by_cell), negative
