"""What happens at a part of the boundary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fpe_internal.errors import InputError, unknown
from fpe_internal.model import checks, fields
from fpe_internal.model.fields import Data
from fpe_internal.model.state import State

_PLAIN = ("absorbing", "reflecting", "outflow")
_VALUED = ("robin", "fixed", "inflow")


@dataclass(frozen=True)
class Boundary:
    """absorbing G = 0; reflecting J.n = 0; outflow grad U.n = 0; robin J.n = value U; fixed G = value;
    inflow -J.n = value.

    `value` is a table by state, and states that it does not name are reflected. `where` picks the
    boundary facets at whose midpoints it holds, in place of a side or a group.
    """

    kind: str
    value: Data | Mapping[str, Data] | None = None
    where: Data | None = None

    def __post_init__(self) -> None:
        checks.set_fields(self, kind=checks.keyword(self.kind, "boundary condition", _PLAIN + _VALUED))
        if self.kind in _VALUED and not self.data():
            raise InputError(f"{self.kind} needs a value, as in {{ {self.kind} = {{ STATE = 1.0 }} }}")
        if self.kind in _PLAIN and self.value is not None:
            raise InputError(f'{self.kind} takes no value; write "{self.kind}"')
        robin = self.kind == "robin"
        for data in self.data():
            fields.checked(data, self.kind, steady=robin, nonnegative=robin)
        if self.where is not None and isinstance(fields.checked(self.where, "where", steady=True), fields.Symbolic):
            raise InputError("where must be a formula or a callable")

    @classmethod
    def of(cls, given: "Boundary | str | Mapping[str, Any]") -> "Boundary":
        """From the forms of a case file: "reflecting", { robin = 2 }, { kind = "absorbing", where = "x > 0" }."""
        if isinstance(given, Boundary):
            return given
        if not isinstance(given, Mapping):
            return cls(given)
        keys = ("kind", "value", "where", *_VALUED)
        entries = {checks.keyword(key, "key", keys): item for key, item in checks.table(given, "a condition").items()}
        where = entries.pop("where", None)
        if "kind" in entries and entries.keys() <= {"kind", "value"}:
            return cls(**entries, where=where)
        if len(entries) != 1 or "value" in entries:
            raise InputError(f"give exactly one of {', '.join(_VALUED)} and kind")
        return cls(*entries.popitem(), where=where)

    def data(self) -> list[Data]:
        if self.value is None:
            return []
        return list(self.value.values()) if isinstance(self.value, Mapping) else [self.value]

    def by_state(self, states: Sequence[State]) -> dict[int, Data]:
        """The states on which this acts, with their values. Immobile states never meet a wall."""
        mobile = {state.name: index for index, state in enumerate(states) if state.mobile}
        if self.kind == "reflecting":
            return {}
        if not isinstance(self.value, Mapping):
            if self.kind in ("fixed", "inflow") and len(mobile) != 1:
                raise InputError(f"say which state it is for, as in {{ {self.kind} = {{ {states[0].name} = 1.0 }} }}")
            return dict.fromkeys(mobile.values(), 0.0 if self.value is None else self.value)
        for name in self.value:
            if name not in (state.name for state in states):
                raise unknown("state", name, (state.name for state in states))
            if name not in mobile:
                raise InputError(f"state '{name}' is immobile, so nothing crosses its boundary; name a mobile state")
        return {mobile[name]: data for name, data in self.value.items()}
