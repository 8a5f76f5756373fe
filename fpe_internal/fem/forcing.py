"""Initial data, sources and boundary data as the loads of a system."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from fpe_internal.arrays import Array
from fpe_internal.errors import InputError, located
from fpe_internal.fem import loads
from fpe_internal.fem.coefficients import Coefficient, fill
from fpe_internal.fem.compression import compress
from fpe_internal.fem.loads import Load
from fpe_internal.fem.points import point_vector
from fpe_internal.fem.space import Space
from fpe_internal.fem.system import Lift, MeshSystem, Outlet, Transport
from fpe_internal.fem.walls import Wall
from fpe_internal.model.boundary import Boundary
from fpe_internal.model.fields import Data, Field, Pointwise, Symbolic, as_field, is_zero
from fpe_internal.model.formulas.formula import Formula
from fpe_internal.model.problem import Problem
from fpe_internal.model.solver import Solver
from fpe_internal.model.state import PointMass, State
from fpe_internal.model.times import Time, positive_times
from fpe_internal.parallel import anywhere, shared_errors
from fpe_internal.semidiscrete.signals import Signal, sign_changes
from fpe_internal.semidiscrete.system import Forcing

_ORIGIN = np.zeros((3, 1))
# By dimension. Subdivision isolates a jump on a line entirely, but leaves a layer of rough pieces along a surface.
_UNRESOLVED = {1: 1e-3, 2: 0.5, 3: 0.5}


@dataclass(frozen=True)
class _Support:
    """Where data act: how a field there becomes a vector (of integrals, or of nodal values), and sample points."""

    key: Hashable
    load: Callable[[Field, float], Load]
    points: Callable[[], Array]
    integrates: bool = True


def add_forcings(
    system: MeshSystem, problem: Problem, conditions: Mapping[str, Boundary], time: Time, solver: Solver
) -> None:
    builder = _Builder(system, time, solver)
    initial = np.zeros((1, len(problem.states), system.space.size))
    system.forcings.append(Forcing(initial, power=1))
    for index, state in enumerate(problem.states):
        builder.add_initial(state, system.transports[index], initial[0, index])
        builder.add_supply(f"states.{state.name}.source", index, state.source, None)
    for key, condition in conditions.items():
        for index, data in condition.by_state(problem.states).items():
            if condition.kind == "inflow":
                builder.add_supply(f"boundary.{key}.inflow", index, data, system.outlets[key])
            elif condition.kind == "fixed" and system.outlets[key].wall in system.transports[index].held:
                builder.add_fixed(f"boundary.{key}.fixed", index, data, system.outlets[key].wall)


def integrals(space: Space, data: Data, name: str, cautions: list[str]) -> Array:
    """The load vector of steady data."""
    terms = as_field(data).separated() or []
    return sum((f.constant or 0.0) * _vector(space, _in_cells(space), shape, name, cautions) for f, shape in terms)  # type: ignore[return-value]


def _in_cells(space: Space) -> _Support:
    return _Support("cells", lambda field, t: loads.load(space, field, t=t), lambda: loads.sample_points(space))


def _vector(space: Space, support: _Support, shape: Field, name: str, cautions: list[str]) -> Array:
    with located(name):
        load = space.kept(("load", support.key), shape, lambda: support.load(shape, 0.0))
    if support.integrates and not anywhere(space.comm, load.vector.any()):
        cautions.append(f"{name} has a term that is 0 wherever it was sampled: outside the mesh, or too small for it")
    elif load.unresolved > _UNRESOLVED[space.mesh.topology.dim]:
        cautions.append(f"{name} is singular or too fine for the mesh, so its integral is inexact; refine the mesh")
    return load.vector


class _Builder:
    def __init__(self, system: MeshSystem, time: Time, solver: Solver) -> None:
        self._system, self._space, self._solver = system, system.space, solver
        self._end = time.horizon
        self._first = min(float(positive_times(time)[0]), self._end / (solver.steps or 1))

    def add_initial(self, state: State, transport: Transport, target: Array) -> None:
        name = f"states.{state.name}.initial"
        if isinstance(state.initial, PointMass):
            with located(name):
                target[:] = state.initial.mass * point_vector(self._space, state.initial.point)
        elif is_zero(state.initial):
            return
        elif state.projection == "ritz":
            with located(name):
                target[:] = self._space.mass(self._ritz(as_field(state.initial), transport))
        else:
            target[:] = integrals(self._space, state.initial, name, self._system.cautions)

    def add_supply(self, name: str, state: int, data: Data, outlet: Outlet | None) -> None:
        """A source, or with an `outlet` an inflow."""
        space, support = self._space, _in_cells(self._space)
        if outlet:
            facets = outlet.wall.facets
            support = _Support(
                outlet.wall,
                lambda field, t: loads.load(space, field, t=t, facets=facets),
                lambda: loads.sample_points(space, facets),
            )
        terms = self._terms(name, data, support)
        for vectors, signal in terms or ():
            span = self._add(self._on_state(state, vectors), 0.0, signal)
            if outlet:
                outlet.inflows.append(span)
        if terms is None:

            def vector_at(t: float) -> Array:
                with located(name):
                    return support.load(as_field(data), t).vector

            self._system.sampled.append((state, vector_at))
            if outlet:
                outlet.sampled_inflows.append(vector_at)

    def add_fixed(self, name: str, state: int, data: Data, wall: Wall) -> None:
        space, system = self._space, self._system
        held = system.transports[state].held
        sharing = np.sum([other.dofs for other in held], axis=0)[wall.dofs]  # where walls meet, their values' mean

        def nodal(field: Field, t: float) -> Load:
            values, x = np.zeros(space.size), space.coordinates[: space.size][wall.dofs].T
            if isinstance(field, Symbolic):
                fill(space, function := fem.Function(space.functions), field)
                values[wall.dofs] = function.x.array[: space.size][wall.dofs] / sharing
                return Load(values)
            with shared_errors(space.comm):
                values[wall.dofs] = field(x, t) / sharing
                loads.require_finite(values[wall.dofs], x, space.mesh.geometry.dim)
            return Load(values)

        support = _Support((wall, held), nodal, lambda: space.coordinates[: space.size][wall.dofs].T, False)
        terms = self._terms(name, data, support)
        if terms is None:
            raise InputError(f"{name}: its shape changes too freely in time (does a jump move?); smooth it")
        for vectors, signal in terms:
            self._add(self._on_state(state, -space.mass(vectors)), 1.0, signal)
            pushed = sum(c[:, state, None] * operator(vectors)[:, None] for operator, c in system.couplings.items())
            system.lifts.append(
                Lift(state, vectors, signal, self._add(np.negative(pushed), 1 - system.orders[state], signal))
            )

    def _add(self, vectors: Array, power: float, signal: Signal | None) -> slice:
        start = sum(len(forcing.vectors) for forcing in self._system.forcings)
        self._system.forcings.append(Forcing(vectors, power, signal))
        return slice(start, start + len(vectors))

    def _on_state(self, state: int, vectors: Array) -> Array:
        placed = np.zeros((len(vectors), len(self._system.orders), self._space.size))
        placed[:, state] = vectors
        return placed

    def _terms(self, name: str, data: Data, support: _Support) -> list[tuple[Array, Signal | None]] | None:
        """Vectors with their signals, or None if the data must be sampled at every step."""
        field = as_field(data)
        separated = [] if is_zero(data) else field.separated()
        if "t" in field.variables and not isinstance(field, Symbolic):
            self._system.jumps.append(self._jumps(field))
        if separated is None:
            assert not isinstance(field, Symbolic)
            if support.integrates and self._solver.reduction == "none" and self._solver.bdf_order == 1:
                return None
            key = ("compressed", support.key, self._first, self._end, self._solver.tolerance)
            with located(name):
                found = self._space.kept(key, field, lambda: self._compressed(name, field, support))
            self._system.data_error += found[2] if found else 0.0
            return found and [found[:2]]
        terms: list[tuple[Array, Signal | None]] = []
        for factor, shape in separated:
            vector = _vector(self._space, support, shape, name, self._system.cautions)[None]
            if factor.constant is None:
                terms.append((vector, self._signal(name, factor)))
            else:
                terms.append((factor.constant * vector, None))
        return terms

    def _signal(self, name: str, factor: Formula) -> Signal:
        return self._space.kept(
            ("signal", self._first, self._end),
            factor,
            lambda: Signal(lambda t: factor.at_times(_ORIGIN, t), self._first, self._end, self._jumps(factor), name),
        )

    def _jumps(self, field: Pointwise) -> list[float]:
        def roots(switch: Formula) -> list[float]:
            span = self._first, self._end
            return self._space.kept(
                ("roots", span), switch, lambda: sign_changes(lambda t: switch.at_times(_ORIGIN, t)[:, 0], *span)
            )

        return [t for switch in field.switches() for t in roots(switch)]

    def _compressed(self, name: str, field: Pointwise, support: _Support) -> tuple[Array, Signal, float] | None:
        jumps = self._jumps(field)
        breaks = np.unique([0, *jumps, self._end])
        irregular = np.arange(1, 1200) * (np.sqrt(5) - 1) / 2 % 1  # so that no period hides between samples
        early = np.geomspace(1e-3 * self._first, self._end, 600)
        times = np.unique(np.r_[irregular * self._end, early, (breaks[1:] + breaks[:-1]) / 2])
        found = compress(field, support.points(), times, max(1e-12, self._solver.tolerance / 10), self._space.comm)
        if found is None:
            return None
        parts, error = found
        vectors = parts.mixing.T @ np.array([support.load(field, t).vector for t in parts.times])
        signal = Signal(lambda t: field.at_times(parts.points, t) @ parts.readout, self._first, self._end, jumps, name)
        return vectors, signal, error

    def _ritz(self, field: Field, transport: Transport) -> Array:
        """Projection in the energy of the Laplacian; with no held wall, the mean decides the constant."""
        space = self._space
        fill(space, smooth := fem.Function(fem.functionspace(space.mesh, ("Lagrange", space.degree + 2))), field)
        laplacian = Transport(((Coefficient(space, 1.0).diffusion(), 1.0),), transport.held)
        shift = 0.0 if transport.held else space.diameter**-2
        form = ufl.inner(ufl.grad(smooth), ufl.grad(space.test)) + fem.Constant(space.mesh, shift) * smooth * space.test
        return self._system.scalar_solver(laplacian, shift, 1)(space.vector(form * ufl.dx))
