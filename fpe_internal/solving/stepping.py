"""Convolution quadrature on the whole mesh or on a reduced model, with given or with chosen steps."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from fpe_internal import ram
from fpe_internal.arrays import Array
from fpe_internal.evolution.cq import step_control
from fpe_internal.evolution.cq.history import rows_held
from fpe_internal.evolution.cq.stepper import Stepper
from fpe_internal.evolution.cq.weights import Scheme
from fpe_internal.fem.space import Space
from fpe_internal.model.problem import Problem
from fpe_internal.model.solver import Solver
from fpe_internal.model.times import Time
from fpe_internal.reduction.adaptation import Probe
from fpe_internal.reduction.frames import MeshFrame, ReducedFrame
from fpe_internal.semidiscrete.small_systems import SmallSystem
from fpe_internal.semidiscrete.system import Snapshot, System
from fpe_internal.solving.route import Request, Route, Saved
from fpe_internal.solving.transform import Inversion, account_for_reduction, probed_times, reduce

# Beyond this many steps the solution is so near the exact one that the latter, far cheaper, can judge a basis.
_PROBE_STEPS = 4096
_CHEAP_STEPS = 128
_STORED_STEPS, _STORED_BYTES = 2000, 2e9
# A compression that the user did not ask for must not show in a convergence table.
_UNASKED_COMPRESSION = 1e-11
_LONGEST_STEP_OF_GROWTH = 0.3


def compression(comm: MPI.Comm, solver: Solver, scheme: Scheme, unknowns: int) -> float | None:
    """The tolerance of a compressed history, or None for a stored one. One that cannot fit is refused."""
    stored, compressed = (8.0 * unknowns * rows_held(scheme, kind) for kind in (False, True))
    if solver.history == "stored":
        what = f"solver.history: a stored history of {scheme.steps:,} steps"
        if stored > 1e8:
            ram.require(comm, stored, what, 'set history = "compressed", or take fewer steps')
        return None
    if solver.history == "auto":
        fits = stored < 1e8 or stored <= min(_STORED_BYTES, ram.free_bytes(comm) / 2)
        if stored <= compressed or (scheme.steps <= _STORED_STEPS and fits):
            return None
    if compressed > 1e8:
        ram.require(comm, compressed, "the history", 'coarsen the mesh, or drop reduction = "none"')
    return solver.tolerance / 4 if solver.history == "compressed" else min(solver.tolerance / 4, _UNASKED_COMPRESSION)


def history_bytes(space: Space, problem: Problem, time: Time, solver: Solver) -> float:
    """The size of the history of given steps on the whole mesh. One that cannot fit is refused."""
    if not solver.steps or solver.reduction != "none":
        return 0.0
    scheme = Scheme(solver.bdf_order, solver.steps, time.horizon)
    unknowns = space.global_size * sum(state.alpha < 1 for state in problem.states)
    return 8.0 * unknowns * rows_held(scheme, compression(space.comm, solver, scheme, unknowns) is not None)


def stepping_route(request: Request, reason: str, *, whole_mesh: bool) -> Route:
    system, solver = request.system, request.solver
    saved = request.checkpoints.latest() if request.checkpoints and solver.steps else None
    whole_mesh = saved.facts["whole_mesh"] if saved else whole_mesh
    route = Route("cq", reason, MeshFrame(system), lambda done: iter(()))
    model: System = system if whole_mesh else _reduced(request, route, saved)
    if model is system:
        system.accuracy = min(1e-10, max(1e-14, solver.tolerance * 1e-4))
    else:
        route.frame = ReducedFrame(system, request.reduction, request.band)
    route.statistics["reduction"] = "none" if model is system else "krylov"
    if solver.steps:
        scheme = Scheme(solver.bdf_order, solver.steps, request.end)
        route.cautions += [caution for caution in _cautions(request, scheme) if caution not in route.cautions]
        route.snapshots = lambda done: _given_steps(request, route, model, scheme, saved, done)
    else:
        route.snapshots = lambda done: _chosen_steps(request, route, model)
    return route


def _reduced(request: Request, route: Route, saved: Saved | None) -> System:
    system, solver = request.system, request.solver
    if saved:  # the same basis again: another partition would grow one that differs by rounding
        for index, basis in enumerate(dict.fromkeys(request.reduction.bases(system))):
            saved.on_mesh[f"basis{index}"](rows := np.empty((saved.facts["bases"][index], system.space.size)))
            basis.truncate(0)
            basis.append(rows)
        route.error, route.cautions = saved.facts["error"], saved.facts["cautions"]
        route.statistics["basis_size"] = max(saved.facts["bases"])
        return request.reduction.project(system)
    times = probed_times(request.times)

    def stepped(steps: int) -> Probe:
        def probe(model: SmallSystem) -> tuple[Array, Array]:
            stepper = _stepper(request, model, Scheme(solver.bdf_order, steps, request.end))
            density = np.array([snapshot.density for snapshot in stepper.snapshots(times)])
            # Steps cannot follow a solution below the rounding errors that they made while it was large.
            return density, np.full(len(times), 1e-15 * max(abs(density).max(), abs(model.loads[0]).max()))

        return probe

    # A cheap probe grows the basis, and the scheme itself then confirms it.
    steps = solver.steps or 0
    blind = steps and request.growth * request.end / steps > _LONGEST_STEP_OF_GROWTH
    probes = [stepped(_CHEAP_STEPS) if blind else Inversion(times, solver.tolerance)] * (not 0 < steps <= _CHEAP_STEPS)
    for probe in probes + [stepped(steps)] * bool(blind or 0 < steps <= _PROBE_STEPS):
        settled = reduce(request, probe, share=0.5)
    if settled.full:
        route.reason += "; the reduced model did not converge, so the steps are on the whole mesh"
        return system
    account_for_reduction(route, settled, times, solver.tolerance)
    return settled.model


def _stepper(request: Request, model: System, scheme: Scheme, saved: Saved | None = None) -> Stepper:
    space = request.system.space
    size = space.global_size if model is request.system else space.comm.size * model.forcings[0].vectors.shape[-1]
    if saved:
        return Stepper(model, scheme, saved.facts["compression"])
    unknowns = size * np.count_nonzero(model.orders < 1)
    return Stepper(model, scheme, compression(space.comm, request.solver, scheme, int(unknowns)))


def _given_steps(
    request: Request, route: Route, model: System, scheme: Scheme, saved: Saved | None, done: int
) -> Iterator[Snapshot]:
    whole_mesh = model is request.system
    request.system.expected_solves = scheme.steps
    stepper = _stepper(request, model, scheme, saved)
    if saved:
        stepper.taken = saved.facts["taken"]
        for name, target in stepper.arrays().items():
            saved.on_mesh[name](target) if whole_mesh else np.copyto(target, saved.shared[name])

    def state() -> Saved:
        bases = [] if whole_mesh else list(dict.fromkeys(request.reduction.bases(request.system)))
        facts: dict[str, object] = {
            "taken": stepper.taken,
            "whole_mesh": whole_mesh,
            "compression": stepper.compression,
        }
        facts |= {"bases": [basis.size for basis in bases], "error": route.error, "cautions": route.cautions}
        if whole_mesh:
            return Saved(facts, {}, stepper.arrays())
        return Saved(facts, stepper.arrays(), {f"basis{index}": basis.rows for index, basis in enumerate(bases)})

    with request.progress.bar("steps", scheme.steps, "steps", stepper.taken) as bar:

        def after_step() -> None:
            bar.update()
            if request.checkpoints:
                request.checkpoints.offer(state)

        yield from stepper.snapshots(request.times[done:], after_step)
    route.error += stepper.history_error
    history = "compressed" if stepper.compression else "stored"
    route.statistics |= {"steps": scheme.steps, "order": scheme.order, "history": history}


def _chosen_steps(request: Request, route: Route, model: System) -> Iterator[Snapshot]:
    system, solver = request.system, request.solver
    order = solver.order or (2 if system.may_oscillate or system.sampled else 4)
    if model is system:
        held = 48.0 * len(request.times) * len(system.orders) * system.space.global_size
        ram.require(system.space.comm, held, "choosing the steps for so many outputs", "give steps, or fewer outputs")

    def stepper_for(steps: int, end: float) -> Stepper:
        system.expected_solves = steps
        system.release_step_solvers()
        return _stepper(request, model, Scheme(order, steps, end))

    # A pulse or a growth that falls between the steps of two runs would pass for convergence.
    longest = min(_shortest_pulse(request) / 2, _LONGEST_STEP_OF_GROWTH / (request.growth or 1e-300))
    errors, sizes, steps = [], [], 0
    with request.progress.bar("steps", unit="steps") as bar:
        for leg in step_control.legs(model, stepper_for, request.times, solver.tolerance / 2, longest, bar.update):
            errors.append(leg.errors)
            sizes.append(leg.sizes)
            steps = max(steps, leg.steps)
            yield from leg.snapshots
    cause = f"{steps:,} steps were not enough; ask for less, or give steps"
    route.account(request.times, np.concatenate(errors), np.concatenate(sizes), solver.tolerance, cause)
    route.statistics |= {"steps": steps, "order": order}


def _shortest_pulse(request: Request) -> float:
    gaps = np.concatenate([[np.inf], *(np.diff(np.unique([0, *jumps])) for jumps in request.system.jumps)])
    return float(gaps[gaps > 1e-12 * request.end].min())


def _cautions(request: Request, scheme: Scheme) -> Iterator[str]:
    if request.growth * scheme.step > _LONGEST_STEP_OF_GROWTH:
        yield (
            f"the true solution grows like exp({request.growth:.3g} t), and steps of {scheme.step:.3g} are too long to "
            "see that growth: the result does not approximate the equation's solution"
        )
    if request.times[0] < scheme.order * scheme.step * (1 - 1e-9):
        yield (
            f"the output at t = {request.times[0]:.3g} lies within the first {scheme.order} step(s) of "
            f'{scheme.step:.3g}, where the scheme is not accurate; take more steps, or use method = "laplace"'
        )
    if (pulse := _shortest_pulse(request)) < scheme.step * (1 - 1e-9):
        yield f"a pulse of length {pulse:.3g} is shorter than the steps of {scheme.step:.3g}; take more steps"
    if scheme.order > 2 and request.system.may_oscillate:
        yield (
            f"order {scheme.order} is not A-stable, and drift or cyclic switching at orders near 1 can make it "
            "unstable; compare with order = 2"
        )
