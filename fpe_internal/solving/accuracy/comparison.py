"""The errors of a solution, from its difference to another discretisation's.

If the better one's error is at most a share r of the worse one's, and they differ by d, then the worse is off by at
most d / (1 - r), and the better by at most r d / (1 - r). Where the solution is smooth, r is near 0. At the edge of an
absorbing window, which is the common worst case, the error is proportional to h / (p (p + 1)) for the degree p.
"""

import math
from dataclasses import replace

import numpy as np

from fpe_internal.arrays import Array, lengths, ratio
from fpe_internal.observables.passage import FirstPassage
from fpe_internal.solving.solution import Solution

# r, by the worse degree. It is p / (p + 2) at a window, and a margin covers sharper corners.
_WORST_SHARE = {1: 0.55, 2: 0.55, 3: 2 / 3, 4: 2 / 3}
# The difference may pass through 0 at an output where the error does not. So it counts for at least a share of that
# at the outputs beside it: of the smaller if there are two, and of the only one, if the sign changes, at either end.
_SHARE_OF_BOTH, _SHARE_OF_ONE = 0.4, 0.1
# An escape time has no neighbours. If the worse one is right by luck, the better one's error is still believed to be
# this share of the survival's largest.
_SHARE_OF_SURVIVAL = 0.3


def with_errors(solution: Solution, other: Solution, tolerance: float, *, is_better: bool) -> Solution:
    """`solution` with the whole error of each column and of its first-passage times. It was solved to `tolerance`."""
    share = _WORST_SHARE[(other if is_better else solution).problem.degree]
    factor = (share if is_better else 1) / (1 - share)
    later, errors = solution.times > 0, {"t": solution.times}
    of_method, displaced = _relative_errors_of_method(solution, tolerance), dict(errors)
    for name, values in solution.observables.items():
        if name != "t":
            # A sliver of the default wall may exist on one mesh alone.
            difference = values - other.observables.get(name, 0.0)
            of_mesh = abs(difference)
            of_mesh[later] = _envelope(difference[later], values[later])
            errors[name] = factor * of_mesh + of_method * abs(values)
            displaced[name] = values + factor * difference
    passage = solution.first_passage
    if passage and other.first_passage:
        least = _SHARE_OF_SURVIVAL * float(errors["survival"][later].max()) if is_better else 0.0
        passage = _passage_with_errors(passage, other.first_passage, factor, least)
    return replace(solution, errors=errors, first_passage=passage, _displaced=displaced)


def _relative_errors_of_method(solution: Solution, tolerance: float) -> Array:
    """At each time. Where the tolerance is missed, that is at the times when least of the solution is left."""
    norms = np.array([solution.observables[f"norm.{state}"] for state in solution.problem.names])
    sizes, estimate = lengths(norms, 0), solution.error_estimate
    return np.clip(estimate * ratio(sizes[solution.times > 0].min(), sizes).clip(max=1), min(tolerance, estimate), None)


def _envelope(difference: Array, values: Array) -> Array:
    sizes = abs(difference)
    envelope = sizes.copy()
    if len(sizes) > 1:
        envelope[1:-1] = np.fmax(sizes[1:-1], _SHARE_OF_BOTH * np.minimum(sizes[:-2], sizes[2:]))
        for end, beside in ((0, 1), (-1, -2)):
            if difference[end] * difference[beside] < 0:
                decay = min(1.0, float(ratio(abs(values[end]), abs(values[beside]))))
                envelope[end] = max(sizes[end], _SHARE_OF_ONE * decay * sizes[beside])
    return envelope


def _passage_with_errors(passage: FirstPassage, other: FirstPassage, factor: float, least: float) -> FirstPassage:
    """`least` is a relative error under which agreement is put down to luck."""

    def whole(value: float, other_value: float, own: float) -> float:
        if math.isnan(value) or value == other_value == math.inf:
            return own
        difference = abs(value - other_value)
        return own + max(factor * difference, least * value) if math.isfinite(difference) else math.inf

    errors = {
        level: whole(t, other.quantiles[level], passage.quantile_errors[level])
        for level, t in passage.quantiles.items()
    }
    mean_error = whole(passage.mean, other.mean, passage.mean_error)
    return replace(passage, quantile_errors=errors, mean_error=mean_error, includes_mesh=True)
