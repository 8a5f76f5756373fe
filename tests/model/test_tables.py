"""Tables as functions: their values, their ranges over boxes, and the times at which they kink."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import fpe_internal as fpe
from fpe_internal.model.formulas.bounds import bounds
from fpe_internal.model.formulas.tabulated import breaks_in_time


@pytest.mark.parametrize(
    ("outside", "expected"), [(0, [0, 0]), ("Hold", [2, 5]), ([-1, "hold"], [-1, 5]), (("hold", 7.5), [2, 7.5])]
)
def test_what_holds_outside_is_the_users_choice(outside, expected):
    table = fpe.Table(x=[1, 2, 4], y=[2, 1, 5], outside=outside)
    assert table.at([0, 9]).tolist() == expected
    assert table.at([1, 1.5, 3, 4]).tolist() == [2, 1.5, 3, 5]


def test_by_default_it_is_an_error_that_names_the_table_and_its_range():
    table, x = fpe.Table(x=[0, 0.3], y=[1, 2]), np.array([[0.1, 5.0]])
    assert table.at(0.1 * 3) == 2  # beyond by rounding alone
    for text in ("level(x)", "level(x) > 1", "max(level(x), 0)", "where(x > 1, level(x), 0)", "level(5) * x"):
        with pytest.raises(fpe.InputError, match=r"level\(5\) lies outside the table, which covers 0 to 0.3"):
            fpe.formula(text, level=table)(x)
    assert fpe.formula("where(x < 0.3, level(x), 0)", level=table)(x).tolist() == pytest.approx([4 / 3, 0])


@pytest.mark.parametrize("shape", [(5, 7), (1, 4), (3, 4, 6)])
def test_an_image_is_multilinear_between_the_centres_of_its_pixels(shape):
    rng = np.random.default_rng(0)
    pixels, sizes = rng.integers(0, 256, shape).astype(np.uint8), [0.5, 2.0, 3.0][: len(shape)]
    padded = np.pad(np.flip(pixels, -2).T.astype(float), 1, mode="edge")
    axes = [(np.arange(count) - 0.5) * size for count, size in zip(padded.shape, sizes, strict=True)]
    x = rng.random((200, len(shape))) * shape[::-1] * sizes
    assert fpe.Table(image=pixels, pixel=sizes).at(*x.T) == pytest.approx(RegularGridInterpolator(axes, padded)(x))


def test_equal_pixels_give_exactly_their_value():
    x = np.random.default_rng(0).random((2, 1000))
    assert (fpe.Table(image=np.full((7, 7), 255), pixel=1 / 7).at(*x) == 255).all()


@pytest.mark.parametrize("outside", [9.0, "hold"])
@pytest.mark.parametrize("shape", [(300,), (37, 50), (9, 11, 21)])
def test_bounds_hold_all_values_and_are_tight_in_small_boxes(shape, outside):
    rng, dimension = np.random.default_rng(1), len(shape)
    if dimension == 1:
        table = fpe.Table(x=np.sort(rng.random(shape)).round(3), y=rng.random(shape), outside=outside)
    else:
        table = fpe.Table(image=rng.random(shape), pixel=1 / np.array(shape[::-1]), outside=outside)
    formula = fpe.formula(f"f({', '.join('xyz'[:dimension])})", f=table)
    lower, sizes = rng.uniform(-0.2, 1.1, (dimension, 400)), 10 ** rng.uniform(-6, 0, (dimension, 400))
    found = bounds(formula, lower, lower + sizes)
    values = formula(lower[:, None] + sizes[:, None] * rng.random((dimension, 500, 1)))
    assert (found.lower <= values.min(axis=0) + 1e-12).all() and (values.max(axis=0) <= found.upper + 1e-12).all()
    small = (sizes.max(axis=0) < 1e-3) & ~found.may_jump
    assert ((found.upper - found.lower)[small] <= 2 * np.ptp(values, axis=0)[small] + 1e-12).all()


@pytest.mark.parametrize(
    ("text", "kinks", "jumps"),
    [
        ("f(t - 0.5)", [0.5, 1.5, 2.5, 4.5], [2.5]),
        ("f(t^2) + x", [1, 2**0.5, 2], [2**0.5]),
        ("f(4.5 - t)", [0.5, 2.5, 3.5, 4.5], [2.5]),
        ("max(f(t), 0.5)", [0.25, 1, 2, 3.75, 4], [2]),
        ("f(t) > 0.5", [0.25, 1, 2, 3.75, 4], [0.25, 2, 3.75]),
    ],
)
def test_the_times_at_which_rows_are_passed(text, kinks, jumps):
    found = breaks_in_time(fpe.formula(text, f=fpe.Table(x=[0, 1, 2, 2, 4], y=[0, 2, 1, 4, 0], outside=0)), 5.0)
    assert np.unique(found.kinks.round(12)) == pytest.approx(kinks)
    assert np.unique(found.jumps.round(12)) == pytest.approx(jumps)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "x is missing"),
        ({"x": [0, 1], "y": [1]}, "same length"),
        ({"x": [1, 1], "y": [1, 2]}, "two different x"),
        ({"x": [0, 1], "y": [np.nan] * 2}, "two different x"),
        ({"x": [0, 1], "y": [0, np.inf]}, "infinite"),
        ({"x": "time", "y": "level"}, "must hold numbers"),
        ({"x": [0, 1], "y": [0, 1], "outside": "zero"}, "unknown outside"),
        ({"x": [0, 1], "y": [0, 1], "sheet": 1}, "sheet has no meaning"),
        ({"x": np.arange(1_000_001), "y": np.zeros(1_000_001)}, "past the limit"),
        ({"file": "cell.tif"}, "pixel is missing"),
        ({"image": [[1, 2], [3]], "pixel": 1}, "must hold numbers"),
        ({"image": [1, 2], "pixel": 1}, "row and column"),
        ({"image": [[1, 2]], "pixel": [1, 1, 1]}, "image is 2D"),
        ({"image": [[1, 2]], "pixel": 0}, "positive"),
        ({"image": [[1, np.nan]], "pixel": 1}, "outside = 0"),
        ({"image": [[1, 2]], "pixel": 1, "outside": [0, 1]}, "only a curve"),
    ],
)
def test_wrong_keys_are_explained(keys, message):
    with pytest.raises(fpe.InputError, match=message):
        fpe.Table(**keys)


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("f", "f", r"as in f\(t\)"),
        ("f(x, y)", "f", "takes 1 value"),
        ("flw(t)", "flow", "'flow'"),
        ("1", "Exp", "name"),
    ],
)
def test_wrong_uses_are_explained(text, name, message):
    with pytest.raises(fpe.InputError, match=message):
        fpe.formula(text, **{name: fpe.Table(x=[0, 1], y=[0, 1])})
