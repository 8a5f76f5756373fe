"""The best that ordinary diffusion can do: the same case with no memory in any state.

A power law becomes one of order 1. A tempered or a given symbol phi tends to R s where it is ordinary, and R need not
be 1. So such a state gets the symbol R s, and its retardation R is fitted too.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.model.memory import kernels
from fpe_internal.model.state import State, memory_of, without_memory
from fpe_internal.model.times import positive_times
from fpe_internal.studies.fitting.descent import WIDE_STEP, jacobian, search, spread
from fpe_internal.studies.fitting.experiments import RETARDATION, Experiment, Values
from fpe_internal.studies.fitting.objective import FAILURES, Objective
from fpe_internal.studies.fitting.parameters import Scale
from fpe_internal.studies.fitting.result import Comparison

_MOST_STARTS = 3
# A retardation is sought within this factor of the values that phi(s) / s takes over the times of the data.
_MARGIN = 30.0
# Frequencies at which a kernel is constant only if it is so everywhere.
_FREQUENCIES = np.geomspace(1.07e-9, 1.07e9, 7)
# A slope of which less than this share is left beside the others' belongs to a parameter that adds nothing.
_REDUNDANT = 1e-4


def has_memory(states: Sequence[State]) -> bool:
    """A mere retardation, with the symbol R s, is none."""
    values = kernels([memory_of(state) for state in states], _FREQUENCIES)
    return not np.allclose(values, values[0], rtol=1e-12, atol=0)


def ordinary_fit(full: Objective, best: Array, starts: int) -> Comparison:
    """With the parameters that still act. The experiments' bases are left at the comparison's values."""
    values = full.values(best.clip(0.01, 0.99))
    scales, retardations = _retardations(full.experiments, values)
    everything = Objective(full.experiments, {**full.scales, **scales})
    first = everything.point(values | retardations)
    try:
        for experiment in full.experiments:
            experiment.use_states_of(_without_memories)
        point = _solvable(everything, [first, *spread(_MOST_STARTS, len(first))])
        slopes = jacobian(everything, point, WIDE_STEP, everything(point), central=bool(scales))
        names = _acting(list(everything.scales), slopes, len(full.scales))
        objective = Objective(
            full.experiments, {name: everything.scales[name] for name in names}, everything.values(point)
        )
        start = objective.point(everything.values(point))
        if not names:
            return Comparison({}, rss := objective.rss(start), objective.aic(rss))
        found, _ = search(objective, [start, *spread(min(starts, _MOST_STARTS) - 1, len(names))])
        return Comparison(
            {name: objective.values(found.point)[name] for name in names}, found.rss, objective.aic(found.rss)
        )
    finally:
        for experiment in full.experiments:
            experiment.use_states_of(None)


def _retardations(experiments: Sequence[Experiment], values: Values) -> tuple[dict[str, Scale], dict[str, float]]:
    """Their bounds, and their starting values."""
    ratios: dict[str, list[float]] = {}
    for experiment in experiments:
        case, data = experiment.posed(values)
        frequencies = 1 / np.quantile(positive_times(data.time), [0, 0.5, 1])
        for state in case.states:
            if state.memory is not None or (state.tempering and state.alpha != 1):
                ratios.setdefault(RETARDATION + state.name, []).extend(1 / memory_of(state).kernel(frequencies))
    scales = {name: Scale(min(own) / _MARGIN, max(own) * _MARGIN) for name, own in ratios.items()}
    return scales, {name: float(np.median(own)) for name, own in ratios.items()}


def _without_memories(states: Sequence[State], values: Values) -> tuple[State, ...]:
    def ordinary(state: State) -> State:
        if (retardation := values.get(RETARDATION + state.name)) is None:
            return without_memory(state)
        return dataclasses.replace(state, alpha=None, tempering=None, memory=f"{retardation!r} * s")

    return tuple(map(ordinary, states))


def _solvable(objective: Objective, points: Sequence[Array]) -> Array:
    """The first point at which all residuals are finite. The bases are made for it."""
    failure: Exception = FloatingPointError("a formula in fit.match is not finite")
    for point in points:
        try:
            objective.confirm(point)
            if np.isfinite(objective.rss(point)):
                return point
        except FAILURES as error:
            failure = error
    raise failure


def _acting(names: list[str], slopes: Array, own_count: int) -> list[str]:
    """Those of the fit's own parameters that have a slope, and the retardations that they cannot stand in for."""
    kept = [index for index in range(own_count) if slopes[:, index].any()]
    for index in range(own_count, len(names)):
        others, slope = slopes[:, kept], slopes[:, index]
        rest = slope - others @ np.linalg.lstsq(others, slope)[0]
        if np.linalg.norm(rest) > _REDUNDANT * np.linalg.norm(slope):
            kept.append(index)
    return [names[index] for index in kept]
