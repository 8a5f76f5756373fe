"""Which method runs, and why."""

from fpe_internal.errors import InputError
from fpe_internal.fem.system import MeshSystem
from fpe_internal.model.solver import Solver
from fpe_internal.model.times import Time, positive_times
from fpe_internal.progress import Progress
from fpe_internal.reduction.adaptation import band_of, mesh_growth_rate
from fpe_internal.reduction.reduction import Reduction
from fpe_internal.semidiscrete.growth import refuse_overflow
from fpe_internal.solving.route import Checkpoints, Request, Route
from fpe_internal.solving.stepping import stepping_route
from fpe_internal.solving.transform import laplace_route


def requested(
    system: MeshSystem,
    reduction: Reduction,
    time: Time,
    solver: Solver,
    progress: Progress,
    checkpoints: Checkpoints | None,
) -> Request:
    times, step = positive_times(time), time.horizon / solver.steps if solver.steps else 0.0
    band = band_of(system, times, step)
    with progress.phase("reduction"):
        growth = mesh_growth_rate(system, band)
    if growth * step < 1:  # longer steps do not see the growth, and run with a warning
        refuse_overflow(growth, times[-1])
    return Request(system, reduction, band, times, time.horizon, growth, solver, progress, checkpoints)


def chosen_route(request: Request) -> Route:
    solver = request.solver
    stepped = {
        "it was asked for": solver.method == "cq",
        "steps were given": solver.steps,
        'reduction = "none" was given': solver.reduction == "none",
    }
    if request.system.sampled and solver.reduction != "none":
        reason = "a source or inflow is no short sum of shapes times signals, so it is assembled at every step"
        if solver.method == "laplace":
            raise InputError(f'solver.method: {reason}, which laplace cannot do; use "auto", or smooth the data')
        return stepping_route(request, reason, whole_mesh=True)
    if reason := next((reason for reason, holds in stepped.items() if holds), ""):
        return stepping_route(request, reason, whole_mesh=solver.reduction == "none")
    asked = solver.method == "laplace"
    route, settled = laplace_route(request, "it was asked for" if asked else "it needs no steps, and none were given")
    if settled.full and not asked:
        return stepping_route(request, "the reduced model did not converge at any size that pays", whole_mesh=True)
    return route
