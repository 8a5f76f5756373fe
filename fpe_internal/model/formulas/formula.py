"""A formula of position, time and named parameters."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpe_internal.display import abridged
from fpe_internal.errors import InputError, located
from fpe_internal.model.formulas import parser
from fpe_internal.model.formulas.groups import group_of, within
from fpe_internal.model.formulas.operations import COMPARISONS, Node, constant, evaluate, names_in, walk
from fpe_internal.model.formulas.separation import separate

VARIABLES = ("x", "y", "z", "t")


@dataclass(frozen=True)
class Formula:
    """Two formulas are equal if they compute the same thing in the same way, parameter values included."""

    tree: Node
    text: str = field(compare=False)

    @classmethod
    def parse(
        cls, text: str, parameters: Mapping[str, float] | None = None, variables: Sequence[str] = VARIABLES
    ) -> "Formula":
        with located(f"in the formula '{abridged(text, longest=80)}'"):
            formula = cls(parser.parse(text, variables, parameters or {}), text)
            if formula.constant is not None and not np.isfinite(formula.constant):
                raise InputError(f"its value is {formula.constant}; it must be a finite number")
        return formula

    @classmethod
    def of(cls, value: float) -> "Formula":
        return cls(constant(value), repr(value))

    @cached_property
    def variables(self) -> frozenset[str]:
        return names_in(self.tree)

    @cached_property
    def constant(self) -> float | None:
        return None if self.variables else float(self.value({}))

    @cached_property
    def groups(self) -> frozenset[str]:
        """The names of the groups of cells that it asks about with inside()."""
        return frozenset(group for group in map(group_of, self.variables) if group is not None)

    def within(self, groups: Collection[str]) -> "Formula":
        """This formula in a cell that belongs to `groups` and to no others."""
        return Formula(within(self.tree, groups), self.text) if self.groups else self

    def value(self, variables: Mapping[str, Any]) -> Any:
        if self.groups and not self.variables <= variables.keys():
            text = abridged(self.text, longest=80)
            raise InputError(f"inside() needs the mesh's cells, but '{text}' is taken at bare points here")
        with np.errstate(all="ignore"):
            return evaluate(self.tree, variables)

    def __call__(self, x: NDArray[np.float64], t: float = 0.0) -> NDArray[np.float64]:
        """Values at the points x[:, k]."""
        return np.broadcast_to(self.value({**dict(zip("xyz", x, strict=False)), "t": np.float64(t)}), x.shape[1:])

    def at_times(self, x: NDArray[np.float64], times: NDArray[np.float64]) -> NDArray[np.float64]:
        """Values with one row per time and one column per point."""
        variables = {**dict(zip("xyz", x, strict=False)), "t": times[:, None]}
        return np.broadcast_to(self.value(variables), (len(times), x.shape[1]))

    def separated(self) -> list[tuple["Formula", "Formula"]] | None:
        """Pairs (factor of time, shape in space) whose products add up to this, if there are any."""
        terms = separate(self.tree)
        return None if terms is None else [(Formula(f, self.text), Formula(s, self.text)) for f, s in terms]

    def switches(self) -> list["Formula"]:
        """Functions of time alone whose changes of sign are where this formula may jump."""
        tests = {node for node in walk(self.tree) if node.operation in COMPARISONS and names_in(node) == {"t"}}
        sides = sorted(test.operands for test in tests)
        return [Formula(Node("sum", (left, Node("negative", (right,)))), self.text) for left, right in sides]

    def __repr__(self) -> str:
        return repr(self.text)
