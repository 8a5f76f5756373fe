"""How particles pass from one state to another."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpe_internal.errors import InputError, unknown
from fpe_internal.model import checks, fields
from fpe_internal.model.fields import Data


class Transition(NamedTuple):
    origin: int
    target: int
    rate: Data


@dataclass(frozen=True)
class Switching:
    """One of `rates` ({"bound -> free": rate}), the paper's `a`, or a Markov chain's `transition_matrix`.

    A rate runs on the clock of the state that is left. A transition matrix M gives Q = I - inverse(M^T)
    (Nie, Sun and Deng, arXiv:1811.04723), in which rates may be negative; solutions may then grow.
    """

    rates: Mapping[str, Data] | None = None
    a: Data | None = None
    transition_matrix: Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        if sum(form is not None for form in (self.rates, self.a, self.transition_matrix)) > 1:
            raise InputError("give only one of rates, a and transition_matrix")
        if self.rates is not None:
            checks.set_fields(self, rates=checks.table(self.rates, "rates"))
        for key, rate in (self.rates or {}).items():
            fields.checked(rate, f"rates.'{key}'", steady=True, nonnegative=True)
        if self.a is not None:
            fields.checked(self.a, "a", steady=True)
        if self.transition_matrix is not None:
            checks.set_fields(self, transition_matrix=_stochastic(self.transition_matrix))

    @classmethod
    def symmetric(cls, a: Data) -> "Switching":
        """Two states with Q = a [[-1, 1], [1, -1]]."""
        return cls(a=a)

    def transitions(self, names: Sequence[str]) -> list[Transition]:
        if self.a is not None:
            if len(names) != 2:
                raise InputError(f"a couples two states, but there are {len(names)}; use rates")
            found = [Transition(0, 1, self.a), Transition(1, 0, self.a)]
        elif self.transition_matrix is not None:
            if len(self.transition_matrix) != len(names):
                raise InputError(f"transition_matrix must have one row for each of the {len(names)} states")
            generator = _generator(np.array(self.transition_matrix))
            found = [Transition(j, i, float(generator[i, j])) for i, j in itertools.permutations(range(len(names)), 2)]
        else:
            found = [Transition(*_ends(key, names), rate) for key, rate in (self.rates or {}).items()]
            if len({transition[:2] for transition in found}) < len(found):
                raise InputError("rates: one transition is given twice; keep one")
        return [transition for transition in found if not fields.is_zero(transition.rate)]


def _ends(key: str, names: Sequence[str]) -> tuple[int, int]:
    ends = [end.strip() for end in key.replace("→", "->").split("->")]
    if len(ends) != 2 or ends[0] == ends[1]:
        raise InputError(f"rates: '{key}' must name two different states, as in 'bound -> free'")
    for end in ends:
        if end not in names:
            raise InputError(f"rates.'{key}': {unknown('state', end, names)}")
    return names.index(ends[0]), names.index(ends[1])


def _stochastic(matrix: Sequence[Sequence[float]]) -> tuple[tuple[float, ...], ...]:
    rows = tuple(checks.numbers(row, "transition_matrix") for row in checks.listed(matrix))
    if not rows or any(len(row) != len(rows) for row in rows):
        raise InputError("transition_matrix must be square, such as [[0.75, 0.25], [0.25, 0.75]]")
    for index, row in enumerate(rows, 1):
        if min(row) < 0 or abs(sum(row) - 1) > 1e-9:
            raise InputError(
                f"transition_matrix: row {index} sums to {sum(row):.12g} and its least entry is {min(row):g}; "
                "each row must hold probabilities that sum to 1"
            )
    if np.linalg.cond(rows) > 1e12:
        raise InputError(
            "transition_matrix is singular (as it is for m = 1/2), so it defines no rates; change it, or give rates"
        )
    return rows


def _generator(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    generator = np.eye(len(matrix)) - np.linalg.inv(matrix.T)
    return np.where(abs(generator) > 1e-14 * abs(generator).max(), generator, 0.0)
