"""Bounds of formulas over boxes: they hold every sampled value, and are tight where they should be."""

import math
import random

import numpy as np
import pytest

from fpe_internal.model.formulas.bounds import bounds
from fpe_internal.model.formulas.formula import Formula
from fpe_internal.model.formulas.operations import ARITY, COMPARISONS, Node

INFIX = ["+", "-", "*", "/", "^", "and", "or", *COMPARISONS]
PATTERNS = [
    *(f"{name}({', '.join(['{}'] * count)})" for name, count in ARITY.items()),
    *(f"({{}} {symbol} {{}})" for symbol in INFIX),
    *("(not {})", "(-{})", "({0} * {0})", "({})^2", "({})^3", "({})^-2", "({})^-1", "({})^0.5", "({})^floor({})"),
]


def random_boxes(rng, count):
    """In x, y and t. Half have their ends on multiples of 1/2, where the jumps and poles are."""
    lower = rng.normal(size=(3, count)) * rng.choice([0.3, 3, 30], count)
    upper = lower + 10 ** rng.uniform(-4, 1, (3, count))
    for ends in (lower, upper):
        ends[:, ::2] = np.round(2 * ends[:, ::2]) / 2
    return lower, upper


def check(text, rng, count):
    formula, (lower, upper) = Formula.parse(text), random_boxes(rng, count)
    found = bounds(formula, lower[:2], upper[:2], t=(lower[2], upper[2]))
    shares = rng.uniform(-0.3, 1.3, (24, 3, count))
    points = np.clip(lower + shares * (upper - lower), lower, upper)
    values = np.broadcast_to(formula.value(dict(zip("xyt", points.swapaxes(0, 1), strict=True))), (24, count))
    slack = 1e-12 * abs(np.nan_to_num(values))
    with np.errstate(over="ignore"):
        inside = (found.lower - slack <= values) & (values <= found.upper + slack)
    unknown = (found.lower == -np.inf) & (found.upper == np.inf) & found.may_jump
    assert (inside | unknown).all(), text
    return unknown.mean()


def test_each_operation_holds_its_values_and_knows_many_of_them():
    rng = np.random.default_rng(0)
    for pattern in PATTERNS:
        assert check(pattern.format("x", "y", "t"), rng, 2000) < 0.8, pattern


def test_random_formulas_hold_their_values():
    rng, choice = np.random.default_rng(1), random.Random(1).choice

    def text(depth):
        if depth == 0:
            return choice(["x", "y", "t", "x", "y", "(x - 1)", "(y * 0.5)", "(t * 100)"])
        return choice(PATTERNS).format(text(depth - 1), choice([text(depth - 1), "2", "0", "-1.5"]), text(0))

    unknown = [check(text(choice([2, 3, 4])), rng, 150) for _ in range(600)]
    assert np.mean(unknown) < 0.6


@pytest.mark.parametrize(
    ("text", "lower", "upper", "trouble"),
    [
        ("x^2", 0, 4, None),
        ("3 * x * x", 0, 12, None),
        ("x^3 / y", -1 / 3, 8 / 3, None),
        ("exp(-x^4)", math.exp(-16), 1, None),
        ("cos(x)", math.cos(2), 1, None),
        ("sin(y)", math.sin(4), math.sin(3), None),
        ("1 / (1 + exp(1000 * x))", 0, 1, None),
        ("abs(x)", 0, 2, "kink"),
        ("abs(y)", 3, 4, None),
        ("hypot(x, y)", 3, math.hypot(2, 4), None),
        ("hypot(x, y - 3.5)", 0, math.hypot(2, 0.5), "kink"),
        ("sqrt(x + 1)", 0, math.sqrt(3), "kink"),
        ("max(x, 0)", 0, 2, "kink"),
        ("max(x, y)", 3, 4, None),
        ("1 + 100 * (abs(x - 0.508) < 0.007)", 1, 101, "jump"),
        ("x < y", 1, 1, None),
        ("x > 0 and y > 5", 0, 0, None),
        ("x * (t < 1)", -1, 2, "jump"),
        ("floor(x)", -1, 2, "jump"),
        ("floor(y / 5) + sign(y)", 1, 1, None),
        ("mod(y, 2.5)", 0.5, 1.5, None),
        ("mod(y, 3.5)", 0, 3.5, "jump"),
        ("atan2(y - 3.5, x)", -math.pi, math.pi, "jump"),
        ("where(x > 0, y, -y)", -4, 4, "jump"),
        ("where(y > 0, y, log(x))", 3, 4, None),
        ("log(x) > 0", -math.inf, math.inf, "jump"),
        ("tanh(1 / x)", -math.inf, math.inf, "jump"),
        ("tan(x)", -math.inf, math.inf, "jump"),
        ("pi", math.pi, math.pi, None),
    ],
)
def test_bounds_are_tight(text, lower, upper, trouble):
    found = bounds(Formula.parse(text), [[-1], [3]], [[2], [4]], t=(0, 2))
    assert (found.lower[0], found.upper[0]) == pytest.approx((lower, upper))
    assert (found.may_be_nonsmooth[0], found.may_jump[0]) == (trouble is not None, trouble == "jump")


def test_a_thin_stripe_is_found_in_its_one_box_among_many():
    edges = np.linspace(0, 1, 50_001)[None]
    found = bounds(Formula.parse("abs(x - 0.90001) < 1e-9"), edges[:, :-1], edges[:, 1:])
    assert np.flatnonzero(found.may_jump).tolist() == np.flatnonzero(found.upper).tolist() == [45_000]


def test_no_boxes():
    assert bounds(Formula.parse("x"), np.empty((3, 0)), np.empty((3, 0))).lower.shape == (0,)


def test_an_operation_without_a_rule_is_unbounded():
    found = bounds(Formula(Node("new", (Node("variable", name="x"),)), "new(x)"), [[0]], [[1]])
    assert (found.lower[0], found.upper[0], found.may_jump[0]) == (-math.inf, math.inf, True)
