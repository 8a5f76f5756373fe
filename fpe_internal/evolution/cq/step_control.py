"""Choosing the number of steps: double it until the answer stops changing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fpe_internal.arrays import Array, ratio
from fpe_internal.evolution.cq.stepper import Stepper
from fpe_internal.semidiscrete.system import Snapshot, System

MOST_STEPS = 2**16
_SPAN = 8.0


@dataclass(frozen=True)
class Leg:
    """Outputs from one run that starts at t = 0, with their absolute errors."""

    snapshots: list[Snapshot]
    errors: Array
    sizes: Array
    steps: int


def legs(
    system: System,
    stepper_for: Callable[[int, float], Stepper],
    times: Array,
    tolerance: float,
    longest_step: float,
    after_step: Callable[[], object],
) -> Iterator[Leg]:
    """Equal steps cannot serve many decades, so each group of nearby `times` gets a run of its own."""
    groups = np.floor(np.log(times[-1] / times) / np.log(_SPAN) * (1 - 1e-12))
    for group in np.unique(groups)[::-1]:
        own = times[groups == group]
        steps = int(min(MOST_STEPS / 4, max(8 * own[-1] / own[0], 16, own[-1] / longest_step)))
        earlier: list[Snapshot] = []
        change = np.zeros(len(own))
        while True:
            stepper = stepper_for(steps, own[-1])
            snapshots, before = list(stepper.snapshots(own, after_step)), change
            if earlier:
                change = np.array([system.norm(a.density - b.density) for a, b in zip(snapshots, earlier, strict=True)])
                sizes = np.array([system.norm(snapshot.density) for snapshot in snapshots])
                # Richardson's estimate, at no better than the order seen, with a factor 2 for safety.
                gain = np.clip(ratio(before, change), 1.5, 2**stepper.scheme.order)
                errors = 2 * change / (gain - 1)
                resolved = errors <= np.maximum(tolerance * sizes, 1e-13 * sizes.max())
                if ((before.any() or not change.any()) and resolved.all()) or 2 * steps > MOST_STEPS:
                    yield Leg(snapshots, errors, sizes, steps)
                    break
            earlier, steps = snapshots, 2 * steps
