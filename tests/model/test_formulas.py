"""Formulas compute what they say, and are data and nothing more."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fpe_internal import InputError
from fpe_internal.model.formulas.formula import Formula

POINT = np.array([[0.3], [0.7], [2.0]])


def value(text, t=1.5, **parameters):
    return Formula.parse(text, parameters)(POINT, t)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2", 0.09),
        ("-z^2", -4),
        ("2^-z", 0.25),
        ("2^3^z", 512),
        ("z / 4 / 2", 0.25),
        ("1 - z - 3", -4),
        ("0 < x < 0.5", 1),
        ("0 < y < 0.5", 0),
        ("(x > 0) + (y > 0)", 2),
        ("-(x > 0)", -1),
        ("x > 1 OR y < 1 And not z == 3", 1),
        ("x <= 3 / 10", 1),
        ("SIN(Pi / 2) + 1E-1 + .5", 1.6),
        ("z² − 3 × t", -0.5),
        ("where(x > 1, log(x - 1), 7)", 7),
        ("lambda * k_é", 6),
        (" + ".join(["x"] * 4000), 1200),
    ],
    ids=lambda item: str(item)[:30],
)
def test_values(text, expected):
    assert value(text, **{"lambda": 2, "k_é": 3}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "unknown function"),
        ("x.__class__", "unexpected '.'"),
        ("[x for x in (1,)]", "unexpected"),
        ("sine(x)", "did you mean 'sin'"),
        ("2 x", "operator such as"),
        ("0,5", "decimals take a point"),
        ("min(x)", "takes 2"),
        ("(x", r"'\)'"),
        ("", "ends"),
        ("9**9**9", "finite"),
        ("1 / 0", "finite"),
        ("(" * 5000 + "x" + ")" * 5000, "nested"),
        ("-" * 5000 + "x", "nested"),
        ("x+" * 20000 + "x", "characters"),
        ("(0<" * 39 + "x" + "<1)" * 39, "chained"),
    ],
    ids=lambda item: item[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        Formula.parse(text)


def test_nan_does_not_pass_for_false():
    assert math.isnan(value("sqrt(-x) > 1"))


LEAVES = st.sampled_from([("x", 0.3), ("y", 0.7), ("t", 1.5), ("k", -1.25), ("2", 2.0), ("0.5", 0.5)])
BINARY = {
    "({} + {})": lambda a, b: a + b,
    "({} - {})": lambda a, b: a - b,
    "({} * {})": lambda a, b: a * b,
    "({} / (1 + {}^2))": lambda a, b: a / (1 + b**2),
    "(-{} * cos({}))": lambda a, b: -a * math.cos(b),
    "({} > 0.123 and {} < 1.234)": lambda a, b: float(a > 0.123 and b < 1.234),
}


def combined(parts):
    return st.tuples(st.sampled_from(list(BINARY)), parts, parts).map(
        lambda p: (p[0].format(p[1][0], p[2][0]), BINARY[p[0]](p[1][1], p[2][1]))
    )


@settings(max_examples=300)
@given(st.recursive(LEAVES, combined, max_leaves=12))
def test_random_formulas_and_their_separated_forms_agree_with_python(pair):
    text, expected = pair
    formula = Formula.parse(text, {"k": -1.25})
    assert formula(POINT, 1.5)[0] == pytest.approx(expected, abs=1e-12)
    if (terms := formula.separated()) is not None:
        assert all(factor.variables <= {"t"} and "t" not in shape.variables for factor, shape in terms)
        assert sum(f(POINT, 1.5)[0] * s(POINT)[0] for f, s in terms) == pytest.approx(expected, abs=1e-11)


TOKENS = [*"xyt()()+-*/^<>=,.:;'\"[]{}@\\!0129e_ \n\0²é", "**", "and", "not", "sin", "where", "1e999", "lambda", "__"]


@settings(max_examples=1500)
@given(st.text(max_size=20) | st.lists(st.sampled_from(TOKENS), max_size=12).map("".join))
def test_any_text_gives_numbers_or_an_input_error(text):
    with contextlib.suppress(InputError):
        result = Formula.parse(text)(POINT, 1.5)
        assert (result.dtype, result.shape) == (np.float64, (1,))
