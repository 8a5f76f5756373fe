"""inside(group) in formulas, apart from any mesh."""

import numpy as np
import pytest

from fpe_internal import InputError
from fpe_internal.model.formulas.bounds import bounds
from fpe_internal.model.formulas.features import has_features
from fpe_internal.model.formulas.formula import Formula


@pytest.mark.parametrize(
    ("written", "group"),
    [
        ("nucleus", "nucleus"),
        (" 7 ", "7"),
        ("'my part'", "my part"),
        ('"a (b) × c²"', "a (b) × c²"),
        ("“it's”", "it's"),
        ("‘NOT’", "NOT"),
        ("x", "x"),
        ("k", "k"),
        ("sin", "sin"),
        ("zone–1", "zone–1"),
    ],
)
def test_a_group_may_have_any_name(written, group):
    formula = Formula.parse(f"k × inside({written}) + inside('other')", {"k": 3})
    assert formula.groups == {group, "other"}
    assert formula.constant is None
    assert [formula.within(groups).constant for groups in ([], [group], [group, "other"])] == [0, 3, 4]


@pytest.mark.parametrize(
    ("text", "outside", "inside"),
    [
        ("inside(a) / x", "0", "1 / x"),
        ("(1 - inside(a)) * log(x) + y", "log(x) + y", "y"),
        ("where(inside(a) > 0.5, x, y)", "y", "x"),
        ("inside(a) and log(x) > 0", "0", "1 and log(x) > 0"),
        ("not inside(a)", "1", "0"),
    ],
)
def test_what_a_group_switches_off_is_dropped(text, outside, inside):
    x = np.array([[0.0, 2.0], [3.0, 4.0]])
    for groups, expected in (([], Formula.parse(outside)), (["a"], Formula.parse(inside))):
        found = Formula.parse(text).within(groups)
        assert found.variables == expected.variables
        np.testing.assert_array_equal(found(x), expected(x))


def test_it_is_a_shape_between_0_and_1_with_no_features():
    [(factor, shape)] = Formula.parse("sin(t) * (inside(a) > 0) * inside(b)").separated()
    assert (factor.variables, shape.groups) == ({"t"}, {"a", "b"})
    assert not has_features(shape)
    assert [end[0] for end in bounds(shape, [[0.0]], [[1.0]])[:2]] == [0, 1]


@pytest.mark.parametrize("text", ["inside()", "inside( )", "inside('a)", "inside(f(x))", "inside(a"])
def test_a_malformed_call_is_explained(text):
    with pytest.raises(InputError, match="one group of cells"):
        Formula.parse(text)


def test_it_needs_space_and_cells():
    with pytest.raises(InputError, match="varies in space"):
        Formula.parse("inside(a)", {}, ())
    with pytest.raises(InputError, match="needs the mesh's cells"):
        Formula.parse("inside(a)")(np.zeros((3, 1)))
    assert Formula.parse("2 * inside", {"inside": 2}).constant == 4
