"""From a problem to its semi-discrete system."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.errors import InputError, located
from fpe_internal.fem.coefficients import Coefficient
from fpe_internal.fem.forcing import add_forcings
from fpe_internal.fem.operators import Operator
from fpe_internal.fem.space import Space
from fpe_internal.fem.system import MeshSystem, Outlet, Transport
from fpe_internal.fem.walls import walls_of
from fpe_internal.model.boundary import Boundary
from fpe_internal.model.fields import is_zero
from fpe_internal.model.problem import Problem
from fpe_internal.model.solver import Solver
from fpe_internal.model.times import Time
from fpe_internal.parallel import allreduce, anywhere


def assemble(space: Space, problem: Problem, time: Time, solver: Solver) -> MeshSystem:
    space.store.next_problem()
    walls, cautions = walls_of(space, problem.conditions)
    conditions = {key: problem.conditions.get(key, Boundary("absorbing")) for key in walls}
    outlets = {key: Outlet(wall) for key, wall in walls.items()}
    transports = [_transport(space, problem, state, conditions, outlets) for state in range(len(problem.states))]
    rates, local_rates, typical_rates, negative = _switching(space, problem)
    entering = [key for key in outlets if conditions[key].kind == "outflow" and _gains(space, outlets[key])]
    system = MeshSystem(
        space,
        np.array([state.alpha for state in problem.states]),
        transports,
        rates,
        local_rates,
        typical_rates,
        negative or bool(entering),
        outlets,
        solver.petsc,
        cautions=[*cautions, *(f"boundary.{key} is an outflow, but the drift enters through it" for key in entering)],
    )
    add_forcings(system, problem, conditions, time, solver)
    return system


def _transport(
    space: Space, problem: Problem, index: int, conditions: Mapping[str, Boundary], outlets: Mapping[str, Outlet]
) -> Transport:
    state = problem.states[index]
    if not state.mobile:
        return Transport()
    with located(f"states.{state.name}.diffusivity"):
        diffusivity = Coefficient(space, state.diffusivity).require_nonnegative()
        terms = [(diffusivity.diffusion(), diffusivity.factor)]
    with located(f"states.{state.name}.drift"):
        drift = {axis: Coefficient(space, v) for axis, v in enumerate(state.drift or ()) if not is_zero(v)}
        terms += [(v.advection(axis), v.factor) for axis, v in drift.items()]
    held = []
    for key, condition in conditions.items():
        wall, values = outlets[key].wall, condition.by_state(problem.states)
        if index not in values or not anywhere(space.comm, len(wall.facets)):
            continue
        leaving: list[tuple[Operator, float]] = []
        with located(f"boundary.{key}"):
            if condition.kind in ("absorbing", "fixed"):
                held.append(wall)
            elif condition.kind == "outflow":
                leaving = [(v.outflow(wall, axis), v.factor) for axis, v in drift.items()]
            elif condition.kind == "robin" and not is_zero(values[index]):
                kappa = Coefficient(space, values[index])
                leaving = [(kappa.absorption(wall), kappa.factor)]
                if _gains(space, Outlet(wall, [(index, *leaving[0])])):
                    raise InputError("robin is negative on part of the wall; it must be 0 or more")
        outlets[key].terms.extend((index, *term) for term in leaving)
        terms += leaving
    speed = sum(v.typical for v in drift.values())
    scale = diffusivity.typical or 1e-3 * speed * space.diameter or 1.0
    # Rounded, so that states whose coefficients are proportional share one operator despite rounding.
    relative = tuple((operator, float(f"{weight / scale:.14e}")) for operator, weight in terms)
    return Transport(relative, tuple(held), scale, speed / scale)


def _gains(space: Space, outlet: Outlet) -> bool:
    """Whether the wall's terms add particles anywhere."""
    for state in {state for state, _, _ in outlet.terms}:
        parts = np.array([weight * operator.diagonal for own, operator, weight in outlet.terms if own == state])
        gain, size = allreduce(space.comm, [-parts.sum(axis=0).min(initial=0), abs(parts).max(initial=0)], MPI.MAX)
        if gain > 1e-9 * size:
            return True
    return False


def _switching(space: Space, problem: Problem) -> tuple[Array, dict[Operator, Array], Array, bool]:
    """The uniform part of Q, the parts that vary in space, Q's typical magnitudes, and whether a rate is negative."""
    size = len(problem.states)
    uniform, typical, negative = np.zeros((size, size)), np.zeros((size, size)), False
    local: dict[Operator, Array] = {}
    for origin, target, data in problem.transitions:
        with located(f"switching: the rate '{problem.names[origin]} -> {problem.names[target]}'"):
            rate = Coefficient(space, data)
            negative |= rate.least < 0
            if problem.switching.rates:
                rate.require_nonnegative()
            matrix = uniform if rate.uniform else local.setdefault(rate.exchange(), np.zeros((size, size)))
        for generator, value in ((matrix, rate.factor), (typical, rate.typical)):
            generator[[target, origin], origin] += value, -value
    return uniform, local, typical, negative
