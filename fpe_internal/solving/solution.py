"""What a solve returns."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from fpe_internal.arrays import Array
from fpe_internal.display import Table, Tabular
from fpe_internal.errors import InputError, unknown
from fpe_internal.model import checks
from fpe_internal.model.problem import Problem
from fpe_internal.observables.passage import FirstPassage

_SHOWN_COLUMNS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Tabular):
    """`error_estimate` is the largest relative L2 error over the output times, apart from that of the mesh
    and of a chosen step count. `statistics` holds sizes, counts of solves and seconds by phase."""

    problem: Problem
    times: Array
    observables: dict[str, Array]
    method: str
    reason: str
    error_estimate: float
    warnings: tuple[str, ...]
    statistics: dict[str, Any]
    first_passage: FirstPassage | None
    _functions: Any = dataclasses.field(kw_only=True)
    _nodal: Callable[[int, int], Array] = dataclasses.field(kw_only=True)

    def field(self, state: str | None = None, t: float | None = None) -> fem.Function:
        """The density of `state` (by default of all together) at the output time `t` (by default the last)."""
        names = self.problem.names
        if state is not None and state not in names:
            raise unknown("state", state, names)
        t = None if t is None else checks.number(t, "t")
        index = len(self.times) - 1 if t is None else int(np.argmin(abs(self.times - t)))
        if t is not None and not abs(self.times[index] - t) <= 1e-9 * abs(t):
            raise InputError(f"t = {t} is not an output time; the nearest is {self.times[index]:.12g}")
        function = fem.Function(self._functions, name=state or "total")
        values = sum(self._nodal(index, k) for k, name in enumerate(names) if state in (None, name))
        function.x.array[: self._functions.dofmap.index_map.size_local] = values
        function.x.scatter_forward()
        return function

    def plot(self, t: float | None = None) -> Any:
        """Each state and the total at time `t`, as a matplotlib figure. Under MPI, rank 0 gets it."""
        from fpe_internal.plot.solutions import field_figure

        return field_figure(self.field, self.problem.names, self.times, None if t is None else checks.number(t, "t"))

    def plot_observables(self) -> Any:
        from fpe_internal.plot.curves import observables_figure

        return observables_figure(self.observables)

    def animate(self, path: Any) -> None:
        """Write a GIF of all output times, on one colour scale."""
        from fpe_internal.plot.solutions import animate

        animate(self.field, self.problem.names, self.times, path)

    def _table(self) -> Table:
        columns = sorted(self.observables, key=lambda name: name.startswith(("norm.", "flux.")))[:_SHOWN_COLUMNS]
        others = [name for name in self.observables if name not in columns]
        notes = [f"also: {', '.join(others)}"] if others else []
        notes += [str(self.first_passage)] if self.first_passage else []
        return Table(
            f"Solution by {self.method}, estimated error {self.error_estimate:.1e}",
            columns,
            np.transpose([self.observables[name] for name in columns]).tolist(),
            [*notes, *(f"warning: {warning}" for warning in self.warnings)],
        )
