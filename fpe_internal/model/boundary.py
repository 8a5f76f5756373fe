"""What happens at a part of the boundary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fpe_internal.errors import InputError, unknown
from fpe_internal.model import checks, fields
from fpe_internal.model.fields import Data
from fpe_internal.model.state import State
from fpe_internal.model.wall_laws import WALL_KINDS

_WITHOUT_VALUE = tuple(name for name, kind in WALL_KINDS.items() if kind.value is None)
_WITH_VALUE = tuple(name for name, kind in WALL_KINDS.items() if kind.value is not None)

# A Boundary, or one of the forms in which a case file gives it.
type Condition = Boundary | str | Mapping[str, Data | Mapping[str, Data]]


@dataclass(frozen=True)
class Boundary:
    """What happens at a part of the boundary, whose outward normal is n.

    Parameters
    ----------
    kind
        "absorbing" (G = 0), "reflecting" (J.n = 0), "outflow" (grad U.n = 0), "robin" (J.n = value U),
        "fixed" (G = value) or "inflow" (-J.n = value).
    value
        For the last three kinds: data by the name of the state, and states that are not named are reflected. Plain
        data are for all mobile states with "robin", and for the only mobile state otherwise.
    where
        A condition that picks the boundary facets at whose midpoints it holds, in place of a side or a group.

    Raises
    ------
    InputError
        If the kind is unknown, lacks its value or takes none, or if a Robin value is negative or depends on t.

    Examples
    --------
    >>> import fpe_internal as fpe
    >>> fpe.Boundary("inflow", {"water": "t < 3"}, where="x < 0.01").kind
    'inflow'
    """

    kind: str
    value: Data | Mapping[str, Data] | None = None
    where: Data | None = None

    def __post_init__(self) -> None:
        checks.set_fields(self, kind=checks.keyword(self.kind, "boundary condition", _WITHOUT_VALUE + _WITH_VALUE))
        if self.kind in _WITH_VALUE and not self.data():
            raise InputError(f"{self.kind} needs a value, as in {{ {self.kind} = {{ STATE = 1.0 }} }}")
        if self.kind in _WITHOUT_VALUE and self.value is not None:
            raise InputError(f'{self.kind} takes no value; write "{self.kind}"')
        is_rate = WALL_KINDS[self.kind].value == "rate"
        for data in self.data():
            fields.checked(data, self.kind, steady=is_rate, nonnegative=is_rate)
        if self.where is not None and isinstance(fields.checked(self.where, "where", steady=True), fields.Symbolic):
            raise InputError("where must be a formula or a callable")

    @classmethod
    def of(cls, given: "Condition") -> "Boundary":
        """Read a condition in any form that a case file allows.

        Parameters
        ----------
        given
            Such as "reflecting", {"robin": 2} or {"kind": "absorbing", "where": "x > 0"}, or a `Boundary`.

        Returns
        -------
        Boundary
            The same condition.

        Raises
        ------
        InputError
            If `given` has an unknown key, or not exactly one kind.

        Examples
        --------
        >>> import fpe_internal as fpe
        >>> fpe.Boundary.of({"robin": 2}) == fpe.Boundary("robin", 2)
        True
        """
        if isinstance(given, Boundary):
            return given
        if not isinstance(given, Mapping):
            return cls(given)
        keys = ("kind", "value", "where", *_WITH_VALUE)
        entries = {checks.keyword(key, "key", keys): item for key, item in checks.table(given, "a condition").items()}
        where = entries.pop("where", None)
        if "kind" in entries and entries.keys() <= {"kind", "value"}:
            return cls(**entries, where=where)
        if len(entries) != 1 or "value" in entries:
            raise InputError(f"give exactly one of {', '.join(_WITH_VALUE)} and kind")
        return cls(*entries.popitem(), where=where)

    def data(self) -> list[Data]:
        """The condition's values, whichever states they are for.

        Returns
        -------
        list
            Empty for a kind that takes no value.

        Examples
        --------
        >>> import fpe_internal as fpe
        >>> fpe.Boundary("fixed", {"a": 1, "b": "t"}).data()
        [1, 't']
        """
        if self.value is None:
            return []
        return list(self.value.values()) if isinstance(self.value, Mapping) else [self.value]

    def by_state(self, states: Sequence[State]) -> dict[int, Data]:
        """Find the states on which the condition acts. Immobile states never meet a wall.

        Parameters
        ----------
        states
            All states of the problem.

        Returns
        -------
        dict
            For the index of each state that is not reflected, its value; 0 for a kind that takes none.

        Raises
        ------
        InputError
            If a named state is unknown or immobile, or it is unclear which state a value is for.

        Examples
        --------
        >>> import fpe_internal as fpe
        >>> fpe.Boundary("robin", 2).by_state([fpe.State("bound", 0.5, diffusivity=0), fpe.State("free", 1)])
        {1: 2}
        """
        mobile = {state.name: index for index, state in enumerate(states) if state.mobile}
        if self.kind == "reflecting":
            return {}
        if not isinstance(self.value, Mapping):
            if WALL_KINDS[self.kind].value == "supply" and len(mobile) != 1:
                raise InputError(f"say which state it is for, as in {{ {self.kind} = {{ {states[0].name} = 1.0 }} }}")
            return dict.fromkeys(mobile.values(), 0.0 if self.value is None else self.value)
        for name in self.value:
            if name not in (state.name for state in states):
                raise unknown("state", name, (state.name for state in states))
            if name not in mobile:
                raise InputError(f"state '{name}' is immobile, so nothing crosses its boundary; name a mobile state")
        return {mobile[name]: data for name, data in self.value.items()}
