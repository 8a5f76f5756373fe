"""What samples of a formula can miss: the surfaces on which it jumps or kinks, and narrow smooth features."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpe_internal.model.formulas.bounds import bounds
from fpe_internal.model.formulas.formula import Formula, Subformula
from fpe_internal.model.formulas.groups import varies_in_cells
from fpe_internal.model.formulas.operations import Node, constant, tables_in, walk

# These functions change their course over a unit of their argument.
_OF_UNIT_SCALE = ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "erfc", "atan", "gamma", "j0", "j1")
# Over so many units, or so many factors of e in a power, a few samples still notice what such a function does.
_WIDEST_ARGUMENT, _WIDEST_LOG_RANGE = 6.0, 4.0
# One that changes by less than this has levelled off, as in the tail of a Gaussian.
_LEVELLED_OFF = 1e-9
# Powers from 0 to this make no narrow peak.
_MILD_POWER = 8
_STEPS = ("<", "<=", ">", ">=", "and", "or", "not", "sign", "floor", "ceil")
# A table with more jumps than this is only sampled.
_MOST_CUT_JUMPS = 100
_ZERO = constant(0)


class Interface(NamedTuple):
    """The surface left = right, or if it is `repeated`, all those on which left - right is a whole number."""

    left: Formula
    right: Formula
    jumps: bool  # or else the formula only has a kink there
    repeated: bool = False

    @property
    def level(self) -> Formula:
        return Subformula(Node("sum", (self.left.tree, Node("negative", (self.right.tree,)))), self.left.text)


@lru_cache(maxsize=256)
def interfaces(formula: Formula) -> tuple[Interface, ...]:
    """Inner ones come first, so that each one's level is smooth between those before it."""
    nodes = reversed(list(_varying_in_space(formula)))
    return tuple(dict.fromkeys(interface for node in nodes for interface in _interfaces_of(node, formula.text)))


def may_meet_interface(
    formula: Formula, lower: NDArray[np.float64], upper: NDArray[np.float64], t: float
) -> NDArray[np.bool_]:
    """The boxes through which one of its interfaces may pass."""
    meets = np.zeros(lower.shape[1], bool)
    for interface in interfaces(formula):
        least, most = bounds(interface.level, lower, upper, (t, t))[:2]
        meets |= np.ceil(least) <= most if interface.repeated else (least <= 0) & (most >= 0)
    return meets


def may_be_steep(
    formula: Formula, lower: NDArray[np.float64], upper: NDArray[np.float64], t: float
) -> NDArray[np.bool_]:
    """The boxes in which a function inside the formula runs through so much that a peak could hide between samples.

    The formula's own bounds cannot tell: they may be wide merely because a variable occurs twice.
    """
    steep = np.zeros(lower.shape[1], bool)

    def ends(node: Node, boxes: NDArray[np.bool_] | slice) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        return bounds(Formula(node, formula.text), lower[:, boxes], upper[:, boxes], (t, t))[:2]

    with np.errstate(all="ignore"):
        for node in _peaked(formula):
            if node.operation in _OF_UNIT_SCALE:
                least, most = ends(node.operands[0], slice(None))
                if (wide := ~(most - least <= _WIDEST_ARGUMENT)).any():
                    least, most = ends(node, wide) if node.operation != "exp" else np.exp([least[wide], most[wide]])
                    steep[wide] |= ~(most - least <= _LEVELLED_OFF)
            else:
                least, most = ends(node, slice(None))
                steep |= (least != most) & ~(abs(np.log(most / least)) <= _WIDEST_LOG_RANGE)
    return steep


@lru_cache(maxsize=256)
def at_time(formula: Formula, t: float) -> Formula:
    """With each part that is the same everywhere in space replaced by its value, which saves work on arrays."""

    def folded(node: Node) -> Node:
        if node.operation == "variable" and node.name == "t":
            return constant(t)
        node = node._replace(operands=tuple(map(folded, node.operands)))
        uniform = node.operands and all(operand.operation in ("number", "parameter") for operand in node.operands)
        # A product takes a reciprocal as a true division.
        if uniform and node.operation != "reciprocal" and np.isfinite(value := Formula(node, "").value({})):
            return constant(value)
        numbers = [operand.value for operand in node.operands if operand.operation == "number"]
        if node.operation == "sum" and len(numbers) > 1:
            others = (operand for operand in node.operands if operand.operation != "number")
            return Node("sum", (*others, constant(sum(numbers))))
        return node

    return Formula(folded(formula.tree), formula.text)


def has_features(formula: Formula) -> bool:
    """Whether anything in it could make a jump, a kink or a narrow peak."""
    return bool(interfaces(formula) or _peaked(formula) or formula.tables_of_space)


def with_steps_held(formula: Formula, x: NDArray[np.float64], at: NDArray[np.float64], t: float) -> NDArray[np.float64]:
    """The values at x[:, k, n], with each comparison or other step function held at its value in at[:, n]."""
    variables = {**dict(zip("xyz", x, strict=True)), "t": np.float64(t)}

    def held(node: Node) -> Node:
        if node.operation not in _STEPS or _has_table_of_space(node):
            return node._replace(operands=tuple(map(held, node.operands)))
        variables[name := f"step {len(variables)}"] = Subformula(node, formula.text)(at, t)
        return Node("variable", name=name)

    return np.broadcast_to(Formula(held(formula.tree), formula.text).value(variables), x.shape[1:])


def combined(operation: str, *operands: Formula) -> Formula:
    """Such as the "product" of formulas."""
    return Formula(Node(operation, tuple(operand.tree for operand in operands)), operands[0].text)


def _varying_in_space(formula: Formula) -> Iterator[Node]:
    return (node for node in walk(formula.tree) if node.operands and varies_in_cells(node))


def _has_table_of_space(node: Node) -> bool:
    """Whether it draws on a table of space. It is then too ragged to cut or to bound, and is sampled densely."""
    return any(map(varies_in_cells, tables_in(node)))


def _interfaces_of(node: Node, text: str) -> Iterator[Interface]:
    if node.table is None:
        if not _has_table_of_space(node) and (interface := _interface(node, text)):
            yield interface
        return
    for axis, argument in enumerate(node.operands):
        jumps = node.table.jumps(axis)
        if varies_in_cells(argument) and not _has_table_of_space(argument) and len(jumps) <= _MOST_CUT_JUMPS:
            yield from (Interface(Subformula(argument, text), Formula(constant(at), text), True) for at in jumps)


def _interface(node: Node, text: str) -> Interface | None:
    first, last = node.operands[0], node.operands[-1]
    match node.operation:
        case "<" | "<=" | ">" | ">=":
            sides, jumps = (first, last), True
        case "min" | "max":
            sides, jumps = (first, last), False
        case "sign" | "atan2" | "floor" | "ceil":
            sides, jumps = (first, _ZERO), True
        case "abs":
            sides, jumps = (first, _ZERO), False
        case "mod":
            sides, jumps = (Node("product", (first, Node("reciprocal", (last,)))), _ZERO), True
        case _:
            return None
    return Interface(
        Subformula(sides[0], text), Subformula(sides[1], text), jumps, node.operation in ("floor", "ceil", "mod")
    )


@lru_cache(maxsize=256)
def _peaked(formula: Formula) -> tuple[Node, ...]:
    """The operations that can make a narrow feature out of gentle operands."""

    def is_peaked(node: Node) -> bool:
        if node.operation == "pow":
            exponent = Subformula(node.operands[1], formula.text).constant
            return exponent is None or not 0 <= exponent <= _MILD_POWER
        return node.operation == "reciprocal" or node.operation in _OF_UNIT_SCALE

    return tuple(
        dict.fromkeys(node for node in _varying_in_space(formula) if is_peaked(node) and not _has_table_of_space(node))
    )
