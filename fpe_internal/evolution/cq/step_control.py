"""Choosing the number of steps: double it until the answer stops changing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fpe_internal.arrays import Array, ratio
from fpe_internal.evolution.cq.amplitudes import attained_order
from fpe_internal.evolution.cq.stepper import Stepper
from fpe_internal.semidiscrete.system import SteppedSystem, Trajectory

MOST_STEPS = 2**16
# Equal steps cannot serve many decades, so one run serves the outputs within this ratio.
_SPAN = 8.0
# The first try takes at least this many steps in all, and half as many before its first output.
_FEWEST_STEPS = 16
# The least gain from a doubling that is assumed, where the changes show none.
_LEAST_GAIN = 1.5
# Steps cannot follow a solution below the rounding errors that they made while it was large.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Run:
    """Outputs from one run that starts at t = 0, with their absolute errors and their norms."""

    outputs: list[Trajectory]
    errors: Array
    sizes: Array
    steps: int


def nearby_groups(times: Array) -> list[Array]:
    """Ascending `times` in groups that one run of equal steps can serve."""
    groups = np.floor(np.log(times[-1] / times) / np.log(_SPAN) * (1 - 1e-12))
    return [times[groups == group] for group in np.unique(groups)[::-1]]


def converged_runs(
    system: SteppedSystem,
    stepper_for: Callable[[int, float], Stepper],
    times: Array,
    tolerance: float,
    longest_step: float,
    after_step: Callable[[], object],
) -> Iterator[Run]:
    """One run for each group of nearby `times`. `stepper_for` takes the number of steps and the end."""
    for own in nearby_groups(times):
        wanted = max(_FEWEST_STEPS / 2 * own[-1] / own[0], _FEWEST_STEPS, own[-1] / longest_step)
        steps = int(min(MOST_STEPS / 4, wanted))
        earlier: list[Trajectory] = []
        change = np.zeros(len(own))
        while True:
            stepper = stepper_for(steps, own[-1])
            outputs, change_before = list(stepper.outputs(own, after_step)), change
            if earlier:
                pairs = zip(outputs, earlier, strict=True)
                change = np.array([system.norm(new.density[0] - old.density[0]) for new, old in pairs])
                sizes = np.array([system.norm(output.density[0]) for output in outputs])
                # Richardson's estimate, at no better than the order seen, with a factor 2 for safety.
                gain = np.minimum(ratio(change_before, change).clip(_LEAST_GAIN), _best_gain(stepper))
                errors = 2 * change / (gain - 1)
                resolved = errors <= np.maximum(tolerance * sizes, _ROUNDING * sizes.max())
                order_seen = change_before.any() or not change.any()
                if (order_seen and resolved.all()) or 2 * steps > MOST_STEPS:
                    yield Run(outputs, errors, sizes, steps)
                    break
            earlier, steps = outputs, 2 * steps


def _best_gain(stepper: Stepper) -> float:
    """By what factor a doubling of the steps can lower the error in the end."""
    order, signals = stepper.scheme.bdf_order, (forcing.signal for forcing in stepper.system.forcings)
    return 2.0 ** min((attained_order(signal, order) for signal in signals if signal), default=order)
