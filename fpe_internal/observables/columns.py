"""The columns of observables.csv. All but the norms are linear, and cost no mesh work per time when reduced."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.errors import InputError, located
from fpe_internal.fem.forcing import integrals
from fpe_internal.fem.loads import cell_indicator
from fpe_internal.fem.points import point_vector
from fpe_internal.fem.system import MeshSystem, Outlet, Transport, mass_solver
from fpe_internal.model import fields
from fpe_internal.model.formulas.formula import Formula
from fpe_internal.model.problem import Problem
from fpe_internal.parallel import allreduce
from fpe_internal.reduction.frames import MeshFrame
from fpe_internal.semidiscrete.system import Snapshot


class Observables:
    """What a problem asks to see. Built before the solve, so that a bad probe costs no time."""

    def __init__(self, problem: Problem, system: MeshSystem) -> None:
        self._system, space, observe = system, system.space, problem.observe
        weights = {"mass": space.weights}
        for name, point in observe.probes.items():
            with located(f"observe.probes.{name}"):
                weights[f"probe.{name}"] = point_vector(space, point)
        weights |= {f"region.{name}": self._region(problem, name) for name in observe.regions}
        by_state = [column for name in weights for column in (name, *(f"{name}.{state}" for state in problem.names))]
        masses = 1 + len(problem.names)
        self.columns = ["t", *by_state[:masses], *(f"norm.{state}" for state in problem.names), *by_state[masses:]]
        self.columns += [f"flux.{key}" for key in system.outlets]
        self._integrals, self._has_msd = len(weights), observe.msd_origin is not None
        if observe.msd_origin is not None:
            squares = " + ".join(f"({axis} - {x!r})^2" for axis, x in zip("xyz", observe.msd_origin, strict=False))
            weights["msd"] = integrals(space, Formula.parse(squares), "observe.msd_origin", [])
            self.columns.append("msd")
        self._weights = np.array(list(weights.values()))
        initial = system.forcings[0].vectors
        mass, size = allreduce(space.comm, [initial.sum(), abs(initial).sum()])
        self.initial_mass = float(mass)
        self.has_survival = mass > 1e-9 * size and not problem.supplied and not system.closed
        self.columns += ["survival"] * bool(self.has_survival)
        if observe.quantiles and not self.has_survival:
            raise InputError(
                "observe.quantiles: escape times need a positive initial mass, a way out, and no source, inflow or "
                "fixed value; change the problem, or drop quantiles"
            )
        if repeated := [column for column, count in Counter(self.columns).items() if count > 1]:
            raise InputError(f"observe: two columns would be called '{repeated[0]}'; rename a probe or a region")

    def initial(self) -> tuple[Array, Array]:
        """The row for t = 0 and the nodal values: the data before any wall has acted. There is no flux yet."""
        space = self._system.space
        values = mass_solver(space, Transport())(self._system.forcings[0].vectors[0], 1e-14)
        fluxes = [np.nan] * len(self._system.outlets)
        return self._row(0.0, space.inner(self._weights, values), space.norms(values), fluxes), values

    def reader(self, frame: MeshFrame, *, with_fluxes: bool = True) -> Callable[[Snapshot], Array]:
        system, space = self._system, self._system.space
        linear = frame.functionals(self._weights)
        lifted = [space.inner(self._weights, lift.vectors) for lift in system.lifts]
        norms = _norms(system, frame)
        tests = _wall_tests(system, frame) if with_fluxes else {}
        fluxes = [_flux(system, frame, outlet, tests) for outlet in system.outlets.values() if with_fluxes]

        def row(snapshot: Snapshot) -> Array:
            values = linear(snapshot.density)
            for lift, weights in zip(system.lifts, lifted, strict=True):
                values[:, lift.state] += weights @ lift.values(snapshot.t)
            outward = [flux(snapshot) for flux in fluxes] or [np.nan] * len(system.outlets)
            return self._row(snapshot.t, values, norms(snapshot), outward)

        return row

    def _row(self, t: float, values: Array, norms: Array, fluxes: list[float]) -> Array:
        totals = np.c_[values.sum(axis=1), values]
        row = [t, *totals[0], *norms, *totals[1 : self._integrals].ravel(), *fluxes]
        if self._has_msd:
            row.append(totals[-1, 0] / totals[0, 0] if totals[0, 0] else np.nan)
        if self.has_survival:
            row.append(totals[0, 0] / self.initial_mass)
        return np.array(row)

    def _region(self, problem: Problem, name: str) -> Array:
        space, given, groups = self._system.space, problem.observe.regions[name], problem.domain.regions
        key = f"observe.regions.{name}"
        if isinstance(given, str | int) and str(given) in groups:
            return space.store.get(("region", str(given)), lambda: cell_indicator(space, groups[str(given)]))
        try:
            field = fields.checked(given, key, steady=True)
            if field.constant is not None and not isinstance(given, str | Formula):
                raise InputError(f"{key}: the mesh has no region numbered {given}")
        except InputError as error:
            raise InputError(f"{error}. The mesh's own regions are: {', '.join(groups) or 'none'}") from None
        fields.require_dimension(given, key, problem.dimension)
        return integrals(space, given, key, self._system.cautions)


def _norms(system: MeshSystem, frame: MeshFrame) -> Callable[[Snapshot], Array]:
    space, lifts = system.space, system.lifts
    if not lifts:
        return lambda snapshot: frame.norms(snapshot.density)
    vectors = np.vstack([lift.vectors for lift in lifts])
    owner = np.concatenate([[lift.state] * len(lift.vectors) for lift in lifts])[:, None] == range(len(system.orders))
    cross, gram = frame.functionals(space.mass(vectors)), space.inner(vectors, space.mass(vectors))

    def norms(snapshot: Snapshot) -> Array:
        values = np.concatenate([lift.values(snapshot.t) for lift in lifts])[:, None] * owner
        extra = (values * (2 * cross(snapshot.density) + gram @ values)).sum(axis=0)
        return np.sqrt((frame.norms(snapshot.density) ** 2 + extra).clip(0))

    return norms


def _wall_tests(system: MeshSystem, frame: MeshFrame) -> dict[object, Array]:
    """For each held wall, test functions [state, unknown] that are 1 on it and 0 on the state's other held walls."""
    tests: dict[object, Array] = {}
    for transport in dict.fromkeys(transport for transport in system.transports if transport.held):
        marks = np.array([wall.dofs for wall in transport.held], float)
        smooth = frame.smoothed(transport, marks / marks.sum(axis=0).clip(1))
        for wall, test in zip(transport.held, smooth, strict=True):
            own = tests.setdefault(wall, np.zeros((len(system.orders), system.space.size)))
            own[[other == transport for other in system.transports]] = test
    return tests


def _flux(
    system: MeshSystem, frame: MeshFrame, outlet: Outlet, tests: dict[object, Array]
) -> Callable[[Snapshot], float]:
    """The flux that the discrete equations imply, so that the balance of mass closes exactly.

    On a held wall it is the residual load - B dG/dt - L U, tested with a function that is 1 there.
    """
    space, ones = system.space, np.ones(system.space.size)
    loads = [vector for forcing in system.forcings for vector in forcing.vectors]
    on_mobile, on_loads = np.zeros((len(system.orders), space.size)), np.zeros(len(loads))
    for state, operator, weight in outlet.terms:
        on_mobile[state] += weight * operator(ones)
    for lift in system.lifts:
        on_loads[lift.loads] += lift.vectors @ on_mobile[lift.state]
    for span in outlet.inflows:
        on_loads[span] -= [vector.sum() for vector in loads[span]]
    test = tests.get(outlet.wall, np.zeros_like(on_mobile))
    if outlet.wall in tests:
        on_mobile -= sum(c.T @ operator.transposed(test) for operator, c in system.couplings.items())
        on_loads += [np.vdot(test, vector) for vector in loads]
    mobile, rate = frame.functional(on_mobile), frame.functional(space.mass(test))
    on_loads = allreduce(space.comm, on_loads)

    def flux(snapshot: Snapshot) -> float:
        total = mobile(snapshot.mobile) - rate(snapshot.rate) + on_loads @ snapshot.drives
        if system.sampled_load:
            t = snapshot.t * (1 - 1e-14)
            sampled = -sum(inflow(t).sum() for inflow in outlet.sampled_inflows)
            total += allreduce(
                space.comm, sampled + (np.vdot(test, system.sampled_load(t)) if outlet.wall in tests else 0)
            )
        return float(total)

    return flux
