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

_ROW_SUM_SLACK = 1e-9  # lets thirds pass that are typed with ten digits
_SINGULAR = 1e12  # a condition number beyond which the inverse keeps fewer than four digits
_ROUNDING = 1e-14  # an entry of Q this far below the largest is a 0 that the inversion has spoilt


class Transition(NamedTuple):
    origin: int
    target: int
    rate: Data


@dataclass(frozen=True)
class Switching:
    """How particles pass from one state to another. Give at most one of the three forms.

    Parameters
    ----------
    rates
        Data >= 0 by transition, as in {"bound -> free": 2}. A rate is per time^alpha of the state that is left.
    a
        For two states, the rate in both directions: Q = a [[-1, 1], [1, -1]]. It may be negative, if it is steady.
    transition_matrix
        The matrix M of a Markov chain, whose rows sum to 1. It gives Q = I - inverse(M^T) (Nie, Sun and Deng,
        arXiv:1811.04723), in which rates may be negative; solutions may then grow.

    Raises
    ------
    InputError
        If two forms are given, one of `rates` is negative, or the matrix is not stochastic or is singular.

    Examples
    --------
    >>> import fpe_internal as fpe
    >>> fpe.Switching({"free -> bound": "5 * (x > 0)", "bound -> free": 1}).rates["bound -> free"]
    1
    """

    rates: Mapping[str, Data] | None = None
    a: Data | None = None
    transition_matrix: Sequence[Sequence[float]] | NDArray[np.float64] | None = None

    def __post_init__(self) -> None:
        if sum(form is not None for form in (self.rates, self.a, self.transition_matrix)) > 1:
            raise InputError("give only one of rates, a and transition_matrix")
        if self.rates is not None:
            checks.set_fields(self, rates=checks.table(self.rates, "rates"))
        for key, rate in (self.rates or {}).items():
            fields.checked(rate, f"rates.'{key}'", nonnegative=True)
        if self.a is not None:
            fields.checked(self.a, "a")
        if self.transition_matrix is not None:
            checks.set_fields(self, transition_matrix=_stochastic(self.transition_matrix))

    @classmethod
    def symmetric(cls, a: Data) -> "Switching":
        """Couple two states by the same rate in both directions.

        Parameters
        ----------
        a
            The rate, as any data.

        Returns
        -------
        Switching
            With Q = a [[-1, 1], [1, -1]].

        Raises
        ------
        InputError
            If `a` is no data.

        Examples
        --------
        >>> import fpe_internal as fpe
        >>> fpe.Switching.symmetric(2) == fpe.Switching(a=2)
        True
        """
        return cls(a=a)

    def transitions(self, names: Sequence[str]) -> list[Transition]:
        """List the switches whose rates are not 0, in whichever form they were given.

        Parameters
        ----------
        names
            Those of all states, in their order.

        Returns
        -------
        list
            For each switch, the index of the state that is left, that of the one entered, and the rate.

        Raises
        ------
        InputError
            If the form does not fit these states, or a switch is given twice.

        Examples
        --------
        >>> import fpe_internal as fpe
        >>> fpe.Switching({"b -> a": 3}).transitions(["a", "b"])
        [Transition(origin=1, target=0, rate=3)]
        """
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


def _stochastic(matrix: object) -> tuple[tuple[float, ...], ...]:
    rows = tuple(checks.numbers(row, "transition_matrix") for row in checks.listed(matrix))
    if not rows or any(len(row) != len(rows) for row in rows):
        raise InputError("transition_matrix must be square, such as [[0.75, 0.25], [0.25, 0.75]]")
    for index, row in enumerate(rows, 1):
        if min(row) < 0 or abs(sum(row) - 1) > _ROW_SUM_SLACK:
            raise InputError(
                f"transition_matrix: row {index} sums to {sum(row):.12g} and its least entry is {min(row):g}; "
                "each row must hold probabilities that sum to 1"
            )
    if np.linalg.cond(rows) > _SINGULAR:
        raise InputError(
            "transition_matrix is singular (as it is for m = 1/2), so it defines no rates; change it, or give rates"
        )
    return rows


def _generator(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    """Q = I - inverse(M^T), where Q[i, j] is the rate from state j to state i."""
    generator = np.eye(len(matrix)) - np.linalg.inv(matrix.T)
    return np.where(abs(generator) > _ROUNDING * abs(generator).max(), generator, 0.0)
