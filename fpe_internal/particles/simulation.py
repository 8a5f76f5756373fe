"""The observables of a problem from the random walk behind its equation: an independent check of the solver."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fpe_internal import ram
from fpe_internal.display import Table, Tabular
from fpe_internal.errors import InputError
from fpe_internal.model import checks
from fpe_internal.model.problem import Problem
from fpe_internal.model.times import Time
from fpe_internal.parallel import shared_errors
from fpe_internal.particles.box import Box
from fpe_internal.particles.cost import Cost, estimated_cost
from fpe_internal.particles.dynamics import Dynamics
from fpe_internal.particles.estimates import effective_count, estimates, inside
from fpe_internal.particles.paths import Swarm
from fpe_internal.particles.release import Release
from fpe_internal.particles.tally import Plan, Tally, flux_window

_BATCH = 25_000
_LONGEST_SECONDS = 3600
_NOTABLE_SECONDS = 60
_FEW_PARTICLES = 30

type Progress = Callable[[int, int], None]


@dataclass(frozen=True, eq=False, repr=False)
class Particles(Tabular):
    """`observables` and `stderr` map the solver's column names to arrays over `times`; the first also has "t"."""

    times: NDArray[np.float64]
    observables: dict[str, NDArray[np.float64]]
    stderr: dict[str, NDArray[np.float64]]
    count: int
    seed: int
    notes: tuple[str, ...]

    def _table(self) -> Table:
        rows = [
            [t, *(f"{self.observables[name][k]:.5g} +- {errors[k]:.2g}" for name, errors in self.stderr.items())]
            for k, t in enumerate(self.times)
        ]
        return Table(f"{self.count:,} particles, seed {self.seed}", ["t", *self.stderr], rows, self.notes)


def simulate_particles(
    problem: Problem,
    times: Time | Sequence[float] | NDArray[np.float64] | float,
    *,
    count: int = 100_000,
    seed: int = 0,
    progress: Progress | None = None,
) -> Particles:
    """Estimate the observables, with standard errors, from `count` independent particles.

    Valid for constant coefficients and rates >= 0 on an interval, a rectangle or a box with absorbing or reflecting
    sides, initial data >= 0 and no sources; the rest is refused. Collective over the mesh's ranks, with the same result
    on any number of them. Every rank calls `progress(particles done, count)`.
    """
    count, seed = checks.whole(count, "count", 2), checks.whole(seed, "seed", 0)
    comm, values = problem.domain.mesh.comm, Time.of(times).values.copy()
    box = Box.of(problem)
    with shared_errors(comm):
        dynamics = Dynamics.of(problem, box)
        release = Release.of(problem, box)
        plan = Plan.of(problem, box, values, flux_window(dynamics, count))
    cost = estimated_cost(dynamics, release.shares, values, count)
    _require_affordable(comm, cost, plan, count)

    def run_batch(index: int) -> Tally:
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
        swarm = Swarm.released(rng, release, dynamics, min(_BATCH, count - index * _BATCH))
        return Tally.of(plan, swarm.weight, swarm.walk(rng, dynamics, plan.stops))

    tally = _summed(comm, Tally(plan), run_batch, count, progress or (lambda done, total: None))
    columns = estimates(plan, tally, float(release.masses.sum()))
    observables = {"t": values} | {name: value for name, (value, _) in columns.items()}
    notes = (*_notes_on_columns(problem, plan), *_notes_on_run(plan, tally, cost))
    return Particles(values, observables, {name: error for name, (_, error) in columns.items()}, count, seed, notes)


def _summed(comm: MPI.Comm, total: Tally, run_batch: Callable[[int], Tally], count: int, progress: Progress) -> Tally:
    """Batches are added in their own order, so that not even the rounding depends on the number of ranks."""
    batches = -(-count // _BATCH)
    progress(0, count)
    for first in range(0, batches, comm.size):
        with shared_errors(comm):
            own = run_batch(first + comm.rank) if first + comm.rank < batches else None
        for tally in filter(None, comm.allgather(own)):
            total.add(tally)
        progress(total.count, count)
    return total


def _require_affordable(comm: MPI.Comm, cost: Cost, plan: Plan, count: int) -> None:
    seconds = cost.seconds / min(comm.size, -(-count // _BATCH))
    if seconds > _LONGEST_SECONDS:
        raise InputError(
            f"{cost.cause}, so {count:,} particles would take about {seconds / 3600:.2g} hours; "
            "use fewer particles, an earlier end, fewer output times or more ranks"
        )
    copies = comm.size * (2 * comm.size + 3)  # every rank gathers every rank's sums, packed and unpacked
    ram.require(comm, copies * Tally.size(plan), "counting the particles", "use fewer output times or regions")


def _notes_on_columns(problem: Problem, plan: Plan) -> Iterator[str]:
    left_out = "norm.STATE and probe.NAME are" if problem.observe.probes else "norm.STATE is"
    yield f"{left_out} left out: particles give a density only by smoothing, with unknown bias; compare regions instead"
    if problem.observe.quantiles:
        yield "observe.quantiles are left out: compare survival at those times instead"
    if plan.window is None:
        yield "flux through absorbing walls is left out: a state drifts without diffusing, so the flux may jump"
    elif any(plan.box.absorbs):
        start = ", and undefined at t = 0" if plan.times[0] == 0 else ""
        yield f"flux through absorbing walls is the mean over t (1 +- {plan.window:.2g}){start}"


def _notes_on_run(plan: Plan, tally: Tally, cost: Cost) -> Iterator[str]:
    if (effective := float(effective_count(tally.released))) < tally.count / 10:
        yield (
            f"the initial data are too narrow to sample evenly: the particles count as about {effective:.0f}, "
            "and the standard errors may be too small"
        )
    if (few := effective_count(inside(tally)) < _FEW_PARTICLES).any():
        undefined = "; msd is undefined when none is" if plan.origin is not None else ""
        yield (
            f"from t = {plan.times[few][0]:g} fewer than {_FEW_PARTICLES} particles are inside, "
            f"so the standard errors are rough{undefined}"
        )
    if cost.seconds > _NOTABLE_SECONDS:
        yield f"{cost.cause}, which makes the run slow"
