"""First-passage times: the quantiles of escape, and its mean where that is finite."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from fpe_internal.arrays import Array
from fpe_internal.evolution.laplace.inversion import invert
from fpe_internal.fem.system import MeshSystem
from fpe_internal.parallel import allreduce
from fpe_internal.reduction.adaptation import band_of, settle
from fpe_internal.reduction.reduction import Reduction, restrict
from fpe_internal.semidiscrete.small_systems import SmallSystem

_SEARCH = math.log(1e30)
_STRIDE = math.log(100)


@dataclass(frozen=True)
class FirstPassage:
    """`quantiles` maps a fraction to the time by which it has escaped: infinite if it never does, and NaN
    if the mesh cannot tell. The `mean` is infinite if particles visit a state of order below 1, or some stay."""

    quantiles: dict[float, float]
    mean: float

    def __str__(self) -> str:
        def shown(level: float, t: float) -> str:
            when = "never" if t == math.inf else "sooner than the mesh resolves" if math.isnan(t) else f"by t = {t:.6g}"
            return f"{100 * level:g}% {when}"

        mean = "infinite" if self.mean == math.inf else "unresolved" if math.isnan(self.mean) else f"{self.mean:.6g}"
        return (
            f"Escaped: {', '.join(shown(*pair) for pair in self.quantiles.items())}. Mean first-passage time: {mean}."
        )


def first_passage(
    reduction: Reduction, system: MeshSystem, levels: Sequence[float], span: tuple[float, float], tolerance: float
) -> FirstPassage:
    """From the transform, whatever method gave the outputs, and so neither tied to them nor cut off at their end.

    `span` holds the earliest time that the mesh resolves, and the time from which to search.
    """
    space, (earliest, horizon) = system.space, span
    initial = allreduce(space.comm, system.forcings[0].vectors[0].sum(axis=1))
    visited = np.isfinite(shortest_path(csr_array(system.typical_rates.T != 0))[initial != 0]).any(axis=0)
    ordinary = bool((system.orders[visited] == 1).all())
    wanted = [*levels, 0.5, 0.999] if ordinary else list(levels)  # the mean draws on all of the distribution
    found = np.array([horizon])
    for attempt in range(8):
        times = np.unique(found[np.isfinite(found)]) if np.isfinite(found).any() else np.array([horizon])

        def probe(model: SmallSystem, times: Array = times) -> tuple[Array, Array]:
            return (result := invert(model, times, tolerance)).density, result.errors

        settled = settle(reduction, system, band_of(system, times), probe, tolerance)
        if attempt and not settled.grown:
            break
        model, weights = settled.model, np.tile(space.weights / initial.sum(), (len(initial), 1))
        share = restrict(space, reduction.bases(system), weights)

        def survival(log_t: float, model: SmallSystem = model, share: Array = share) -> float:
            return float(np.vdot(share, invert(model, np.exp([log_t]), tolerance).density))

        found = space.comm.bcast(np.array([_crossing(survival, 1 - level, math.log(horizon)) for level in wanted]))
    mean = math.nan if ordinary and np.isnan(found[-1]) else math.inf
    if ordinary and np.isfinite(found[-1]):
        # The mean is the transform of the survival at z = 0, where particles that never leave give it a pole.
        near, nearer = (np.vdot(share, u).real for u in model.resolve(np.array([1e-9, 1e-11]) / found[-1], model.loads))
        mean = float(nearer) if abs(nearer - near) < 1e-4 * near else math.inf
    found[found < earliest] = math.nan
    return FirstPassage(dict(zip(levels, map(float, found), strict=False)), mean)


def _crossing(survival: Callable[[float], float], level: float, start: float) -> float:
    direction = 1 if survival(start) > level else -1
    for near in start + direction * np.arange(0, _SEARCH, _STRIDE):
        if (survival(far := near + direction * _STRIDE) - level) * direction <= 0:
            return math.exp(brentq(lambda log_t: survival(log_t) - level, near, far, xtol=1e-10))
    return math.inf if direction > 0 else math.nan
