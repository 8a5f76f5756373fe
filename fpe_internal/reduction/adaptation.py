"""Growing a reduction until the answer has settled."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpe_internal.arrays import Array, lengths, ratio
from fpe_internal.fem.system import MeshSystem
from fpe_internal.reduction.reduction import Band, Reduction
from fpe_internal.semidiscrete.growth import growth_rate
from fpe_internal.semidiscrete.small_systems import ModalSystem, SmallSystem
from fpe_internal.semidiscrete.system import Forcing

# Densities [time, state, unknown] of a reduced model, and the absolute error of the method that gave them.
type Probe = Callable[[SmallSystem], tuple[Array, Array]]

_MAX_MODES, _MAX_DENSE = 1200, 900
_ROUNDING = 1e-8


@dataclass(frozen=True)
class Settled:
    """`errors` are absolute and `sizes` are the solution's norms, at the probed times.

    A model that is `full` stopped at the largest size that pays, short of the tolerance.
    """

    model: SmallSystem
    errors: Array
    sizes: Array
    grown: bool
    full: bool = False


def band_of(system: MeshSystem, times: Array, step: float = 0.0) -> Band:
    lags = [times[0]]
    for signal in (forcing.signal for forcing in system.forcings if forcing.signal):
        since = np.subtract.outer(times, signal.jumps)
        lags.append(since[since > 1e-12 * times[:, None]].min(initial=np.inf))
        lags.append(signal.pieces.widths[signal.pieces.panel_of(times * (1 - 1e-9))].min())
    return Band(1 / times[-1], 1 / min(times[-1], max(step, min(lags))))


def settle(
    reduction: Reduction,
    system: MeshSystem,
    band: Band,
    probe: Probe,
    tolerance: float,
    on_growth: Callable[[int], object] = lambda added: None,
) -> Settled:
    """The change that further vectors make estimates the error without them; it is claimed for the model with them."""
    bases = list(dict.fromkeys(reduction.bases(system)))
    start = [basis.size for basis in bases]
    reused = any(basis.size > basis.with_constant for basis in bases)
    model = reduction.project(system)
    density, noise = probe(model) if reused else (np.zeros((1, 1, 0)), np.zeros(1))
    changes: list[float] = []
    while True:
        # Early solves shape the whole basis; later ones add corrections that need only a few digits.
        accuracy = float(np.clip(tolerance / max(min([1, *changes]), tolerance) / 30, 1e-10, 1e-4))
        added = _enrich(reduction, system, band, accuracy, _growth(model, changes, tolerance) if changes else 1)
        on_growth(added)
        earlier, earlier_noise, earlier_model, model = density, noise, model, reduction.project(system)
        density, noise = probe(model)
        padding = ((0, 0), (0, 0), (0, density.shape[-1] - earlier.shape[-1]))
        sizes, change = lengths(density, (1, 2)), lengths(density - np.pad(earlier, padding), (1, 2)) * bool(added)
        visible = np.where(change > 3 * (noise + earlier_noise), change, 0)
        changes.append(system.space.comm.bcast(float(ratio(visible, sizes).max())))
        errors = noise + change * _tail_factor(changes)
        met = changes[-1] * _tail_factor(changes) <= 0.9 * tolerance
        if met and reused and len(changes) == 1:  # the test vectors would only bloat a sweep's basis
            for basis, size in zip(bases, start, strict=True):
                basis.truncate(size)
            return Settled(earlier_model, errors, sizes, grown=False)
        stalled = len(changes) > 6 and min(changes[:-4]) < min(_ROUNDING, 2 * min(changes[-4:]))
        full = model.blocks()[1].shape[-1] > _MAX_DENSE or model.loads.shape[-1] > _MAX_MODES
        if not added or (met and (reused or len(changes) > 2)) or stalled or full:
            return Settled(model, errors, sizes, grown=True, full=full and not met)


def mesh_growth_rate(system: MeshSystem, band: Band) -> float:
    """The growth rate of any solution, from a small model for data that no growing mode is blind to."""
    if not system.may_grow:
        return 0.0
    generic = np.sqrt(np.arange(2, 2 + len(system.orders)))[None, :, None] * system.space.weights
    probe = dataclasses.replace(system, forcings=[Forcing(generic, 1.0)])
    reduction, rates = Reduction(system.space), [-1.0, -1.0]
    while reduction.enrich(probe, band, 1e-8) and len(rates) < 16:
        rates.append(system.space.comm.bcast(growth_rate(reduction.project(probe), 1 / band.low)))
        if math.isclose(rates[-1], rates[-3], rel_tol=1e-3, abs_tol=band.low):
            break
    return max(0.0, rates[-1]) if len(rates) > 2 else growth_rate(reduction.project(probe), 1 / band.low)


def _enrich(reduction: Reduction, system: MeshSystem, band: Band, accuracy: float, growth: float) -> int:
    """At least one cycle, and enough for the basis to grow by a share: slow convergence must show in the change."""
    wanted, added = (growth - 1) * reduction.size, 0
    while (new := reduction.enrich(system, band, accuracy)) and (added := added + new) < wanted:
        pass
    return added


def _growth(model: SmallSystem, changes: list[float], tolerance: float) -> float:
    """The factor by which to grow before the next check: larger where checks are dear and the goal is far."""
    cheap = isinstance(model, ModalSystem) and model.loads.size < 400 and changes[-1] < 0.01
    if cheap or len(changes) < 2 or changes[-1] < changes[-2] / 10:
        return 1.08
    return 1.2 if changes[-1] < 300 * tolerance else 1.5


def _tail_factor(changes: list[float]) -> float:
    """The sum of all later changes over the last one, if they go on falling as they have, but at least 2."""
    if len(changes) < 3 or not all(0 < change < math.inf for change in changes[-3:]):
        return 2.0
    # Convergence comes in fits, and one small change after slow progress is luck.
    luck = max(1.0, min(1.0, changes[-2] / changes[-3]) * changes[-2] / changes[-1] / 2)
    rate = min(0.9, math.sqrt(changes[-1] / changes[-3]))
    return luck * max(2.0, 2 * rate / (1 - rate))
