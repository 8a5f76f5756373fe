"""One solve from start to end: assemble, choose a route, record its outputs, and collect a Solution."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np

from fpe_internal import ram
from fpe_internal.arrays import Array
from fpe_internal.errors import ComputationError
from fpe_internal.fem.assembly import assemble
from fpe_internal.fem.resolution import mesh_cautions, release_times
from fpe_internal.fem.space import Space
from fpe_internal.fem.system import MeshSystem
from fpe_internal.model.problem import Problem
from fpe_internal.model.solver import Solver
from fpe_internal.model.times import Time, positive_times
from fpe_internal.observables.columns import Observables
from fpe_internal.observables.passage import first_passage
from fpe_internal.parallel import one_thread_per_rank
from fpe_internal.progress import Progress
from fpe_internal.reduction.adaptation import band_of
from fpe_internal.reduction.frames import MeshFrame, ReducedFrame
from fpe_internal.reduction.reduction import Reduction
from fpe_internal.semidiscrete.growth import refuse_overflow
from fpe_internal.solving.choice import chosen_route, requested
from fpe_internal.solving.route import Checkpoints, Route
from fpe_internal.solving.solution import Solution
from fpe_internal.solving.stepping import history_bytes
from fpe_internal.solving.transform import Inversion

type Nodal = Callable[[int], Array]


class Recorder:
    """Takes the outputs as they come. This one keeps them in memory."""

    checkpoints: Checkpoints | None = None

    def __init__(self) -> None:
        self.rows: list[Array] = []
        self._fields: list[Nodal] = []

    def recording(self, space: Space, problem: Problem, columns: Sequence[str]) -> AbstractContextManager[object]:
        """Entered once the input has proved good. A resumed run has its earlier `rows` from then on."""
        return nullcontext()

    def add(self, row: Array, nodal: Nodal) -> None:
        self.rows.append(row)
        self._fields.append(nodal)

    def nodal(self, index: int, state: int) -> Array:
        return self._fields[index](state)


class Workspace:
    """A mesh's finite element space and reduction, with their PETSc objects."""

    def __init__(self, problem: Problem) -> None:
        self.space = Space(problem.domain, problem.degree)
        self._reduction = Reduction(self.space)

    def serves(self, problem: Problem) -> bool:
        own, other = self.space.domain, problem.domain
        same = own is other or (own.mesh is other.mesh and not (other.boundaries or other.regions))
        return same and self.space.degree == problem.degree and self.space.unmoved()

    def close(self) -> None:
        self.space.close()

    def forget_basis(self) -> None:
        self._reduction = Reduction(self.space)

    def prepare(self, problem: Problem, time: Time, solver: Solver) -> tuple[MeshSystem, Observables, list[str]]:
        """All that can find fault with the input, and the cautions that it gives."""
        history_bytes(self.space, problem, time, solver)
        system = assemble(self.space, problem, time, solver)
        observables = Observables(problem, system)
        for signal in (forcing.signal for forcing in system.forcings if forcing.signal):
            signal.resolve()
        first = positive_times(time)[0]
        return system, observables, [*system.cautions, *mesh_cautions(system, problem, first)]

    def solve(self, problem: Problem, time: Time, solver: Solver, progress: Progress, recorder: Recorder) -> Solution:
        space, solves, iterations = self.space, self.space.solves, self.space.iterations
        with one_thread_per_rank():
            space.factorisations.next_problem()
            with progress.phase("assembly"):
                system, observables, cautions = self.prepare(problem, time, solver)
            with recorder.recording(space, problem, observables.columns):
                request = requested(system, self._reduction, time, solver, progress, recorder.checkpoints)
                with _failures_explained(request.growth, time.horizon):
                    route = chosen_route(request)
                    _record(route, system, observables, time, progress, recorder)
            passage = None
            if levels := problem.observe.quantiles:
                with progress.phase("first passage"):
                    earliest = max((t for t in release_times(space, problem).values() if t < np.inf), default=0.0)
                    passage = first_passage(self._reduction, system, levels, (earliest, time.horizon), solver.tolerance)
        error, solver_cautions = _linear_solver_report(system, route, solver)
        error += route.error + system.data_error
        cautions += [*route.cautions, *solver_cautions]
        if error > solver.tolerance and not any("was not met" in caution for caution in cautions):
            cautions.append(
                f"the tolerance {solver.tolerance:g} was not met: with the compression of the history or of the data, "
                f"the estimated error is {error:.2g}"
            )
        sizes = {
            "unknowns": space.global_size * len(problem.states),
            "solves": space.solves - solves,
            "iterations": space.iterations - iterations,
        }
        return Solution(
            problem,
            time.values,
            dict(zip(observables.columns, np.array(recorder.rows).T.copy(), strict=True)),
            route.method,
            route.reason,
            error,
            tuple(dict.fromkeys(cautions)),
            {
                **sizes,
                **route.statistics,
                "seconds": dict(progress.seconds),
                "peak_bytes": ram.peak_bytes(space.comm),
            },
            passage,
            _functions=space.functions,
            _nodal=recorder.nodal,
        )

    def on_present_basis(self, problem: Problem, time: Time, solver: Solver, with_fluxes: bool) -> dict[str, Array]:
        """The observables by the Laplace method, with the basis as it is and no check of it: for a fit's inner loop."""
        system, times = assemble(self.space, problem, time, solver), positive_times(time)
        observables = Observables(problem, system)
        read = observables.reader(
            ReducedFrame(system, self._reduction, band_of(system, times)), with_fluxes=with_fluxes
        )
        rows = [observables.initial()[0]] if time.values[0] == 0 else []
        rows += map(read, Inversion(times, solver.tolerance).snapshots(self._reduction.project(system), times))
        return dict(zip(observables.columns, np.array(rows).T, strict=True))


def _record(
    route: Route, system: MeshSystem, observables: Observables, time: Time, progress: Progress, recorder: Recorder
) -> None:
    starts_at_zero = int(time.values[0] == 0)
    with progress.phase("output"):
        read = observables.reader(route.frame)
        if starts_at_zero and not recorder.rows:
            row, values = observables.initial()
            recorder.add(row, values.__getitem__)
    snapshots = route.snapshots(len(recorder.rows) - starts_at_zero)
    with progress.bar("outputs", len(time.values), "times", len(recorder.rows)) as bar:
        while True:
            with progress.phase("evolution"):
                snapshot = next(snapshots, None)
            if snapshot is None:
                return
            with progress.phase("output"):
                if not np.isfinite((row := read(snapshot))[: 2 + 2 * len(system.orders)]).all():
                    raise FloatingPointError(f"the solution is not finite at t = {snapshot.t:g}")
                recorder.add(row, _nodal(route.frame, system, snapshot.t, snapshot.density.copy()))
            bar.update(route.method == "laplace")


def _nodal(frame: MeshFrame, system: MeshSystem, t: float, density: Array) -> Nodal:
    """Fields are rebuilt when they are asked for; a reduced one takes a few numbers until then."""
    lifts, expand = system.lifts, frame.expansion()
    return lambda state: (
        expand(density, state) + sum(lift.values(t) @ lift.vectors for lift in lifts if lift.state == state)
    )


def _linear_solver_report(system: MeshSystem, route: Route, solver: Solver) -> tuple[float, list[str]]:
    used = [linear for linear in system.solvers if linear.ran]
    if used:
        route.statistics["linear_solver"] = "direct" if used[-1].direct else "iterative"
    unused = [key for key in solver.petsc if used and all(key in linear.unused for linear in used)]
    cautions = [f"solver.petsc: PETSc did not use the option '{key}'; check its spelling" for key in unused]
    # The reduction corrects for inexact solves; steps on the whole mesh do not.
    whole_mesh = route.statistics.get("reduction") == "none"
    residual = max((linear.worst_residual for linear in used), default=0.0) if whole_mesh else 0.0
    if residual > solver.tolerance:
        cautions.append(f"the tolerance was not met: the options in solver.petsc leave residuals of {residual:.1g}")
    return float(residual), cautions


@contextmanager
def _failures_explained(growth: float, horizon: float) -> Iterator[None]:
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        refuse_overflow(growth, horizon)
        raise ComputationError(f"the computation broke down ({error}); check the sizes of the data") from error
