"""The fast path: reduce in space, then invert the transform in time."""

from collections.abc import Iterator

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.evolution.laplace.inversion import Trajectory, invert
from fpe_internal.reduction.adaptation import Probe, Settled, settle
from fpe_internal.reduction.frames import ReducedFrame
from fpe_internal.semidiscrete.small_systems import SmallSystem
from fpe_internal.semidiscrete.system import Snapshot
from fpe_internal.solving.route import Request, Route

_MOST_PROBED = 400
_BATCH = 5000


class Inversion:
    """The probe that judges a basis by the exact-in-time solution. It remembers its last result."""

    def __init__(self, times: Array, tolerance: float) -> None:
        self.times, self._tolerance = probed_times(times), tolerance
        self._last: tuple[SmallSystem, Trajectory] | None = None

    def __call__(self, model: SmallSystem) -> tuple[Array, Array]:
        self._last = model, invert(model, self.times, self._tolerance)
        return self._last[1].density, self._last[1].errors

    def snapshots(self, model: SmallSystem, times: Array) -> Iterator[Snapshot]:
        if self._last and self._last[0] is model and np.array_equal(times, self.times):
            yield from self._last[1]
            return
        for start in range(0, len(times), _BATCH):
            yield from invert(model, times[start : start + _BATCH], self._tolerance)


def laplace_route(request: Request, reason: str) -> tuple[Route, Settled]:
    inversion = Inversion(request.times, request.solver.tolerance)
    settled = reduce(request, inversion)
    frame = ReducedFrame(request.system, request.reduction, request.band)
    route = Route("laplace", reason, frame, lambda done: inversion.snapshots(settled.model, request.times[done:]))
    account_for_reduction(route, settled, inversion.times, request.solver.tolerance)
    return route, settled


def reduce(request: Request, probe: Probe, share: float = 1.0) -> Settled:
    """A reduced model that uses up at most `share` of the tolerance that the data's compression left."""
    tolerance = share * max(request.solver.tolerance - request.system.data_error, request.solver.tolerance / 2)
    with request.progress.phase("reduction"), request.progress.bar("basis", unit="vectors") as bar:
        return settle(request.reduction, request.system, request.band, probe, tolerance, bar.update)


def account_for_reduction(route: Route, settled: Settled, times: Array, tolerance: float) -> None:
    cause = "rounding errors allow no better; ask for less"
    if settled.full:
        cause = 'the reduced model reached its largest size; try method = "cq" with reduction = "none"'
    route.account(times, settled.errors, settled.sizes, tolerance, cause)
    route.statistics["basis_size"] = settled.model.loads.shape[-1]


def probed_times(times: Array) -> Array:
    """Of very many outputs, some that are spread evenly both in number and in log t."""
    if len(times) <= _MOST_PROBED:
        return times
    logarithmic = np.searchsorted(times, np.geomspace(times[0], times[-1], _MOST_PROBED // 2)).clip(max=len(times) - 1)
    return times[np.union1d(logarithmic, np.linspace(0, len(times) - 1, _MOST_PROBED // 2).astype(int))]
