"""What a convergence study says of its rates: warnings, the LaTeX table and the figure."""

import numpy as np
import pytest
from support import grid

import fpe_internal as fpe
from fpe_internal.studies.convergence import Level, Study

STUDY = Study(
    "time",
    1e-5,
    False,
    (
        Level("a_1", 50, 2e-7, 1.989e-3, None, 12.0, None),
        Level("a_1", 100, 1e-7, 4.959e-4, 2.004, 3.0, 2.0),
        Level("b", 50, 2e-7, 1e-2, None, 1.0, None),
        Level("b", 100, 1e-7, 5e-3, 1.0, 0.5, 1.0),
    ),
    (),
    (2, 2),
)


def singular(cells, degree):
    """G = (1 + t) sin(pi x), whose source holds t^-0.7."""
    source = "(1 + pi^2 * (t^-0.7 / gamma(0.3) + t^0.3 / gamma(1.3))) * sin(pi * x)"
    state = fpe.State("u", 0.3, initial="sin(pi * x)", source=source, exact="(1 + t) * sin(pi * x)")
    return fpe.Problem(grid(cells), [state], degree=degree)


def in_time(problem, order, levels=3):
    return fpe.converge(problem, [1], fpe.CQ(steps=16, order=order), vary="time", levels=levels)


def test_a_singular_source_lowers_only_order_1_and_is_named():
    first, second = (in_time(singular(32, 4), order) for order in (1, 2))
    assert [study.levels[-1].l2_rate for study in (first, second)] == pytest.approx([0.3, 2], abs=0.2)
    [warning] = first.warnings
    assert "states.u.source grows like t^-0.7" in warning
    assert "step^0.3" in warning
    assert second.warnings == ()


def test_the_floor_of_the_mesh_is_seen_in_h1_alone():
    study = in_time(singular(8, 4), 2)
    assert study.levels[-1].l2_rate > 1.9
    [warning] = study.warnings
    assert warning.is_a(fpe.MeshWarning)
    assert "H1 error of u" in warning


def test_two_levels_do_not_blame_the_mesh_for_what_they_cannot_tell():
    [warning] = in_time(singular(8, 4), 2, levels=2).warnings
    assert "a third level" in warning


def test_the_floor_of_the_steps_is_seen_in_a_study_in_space():
    [warning] = fpe.converge(singular(4, 4), [1], fpe.CQ(steps=8, order=2), levels=3).warnings
    assert "levels off at the error of the steps" in warning


def test_steps_that_are_too_long_are_not_blamed_on_the_mesh():
    source = "(200 * cos(200 * t) + pi^2 * sin(200 * t)) * sin(pi * x)"
    problem = fpe.Problem(grid(32), [fpe.State("u", 1, source=source, exact="sin(200 * t) * sin(pi * x)")], degree=4)
    [warning] = in_time(problem, 4).warnings
    assert "steps are still too long" in warning


def test_the_typeset_table():
    lines = STUDY.latex(typeset=True).splitlines()
    assert (lines[0], lines[-1]) == (r"\begin{table}", r"\end{table}")
    assert r"Errors at $t = 1\times10^{-5}$ against the next level" in lines[2]
    assert r"{a\_1} & $50$ & $2\times10^{-7}$ & $1.99\times10^{-3}$ &  & $1.20\times10^{1}$ &  \\" in lines


def test_the_printed_table_defines_its_rates():
    assert "log2 of the ratio of successive errors, as the step is halved." in str(STUDY)
    on_a_disc = (Level("u", 41, 0.5361, 0.1, None, 0.6, None), Level("u", 164, 0.2876, 0.025, 2.0, 0.3, 1.0))
    assert "the widest cell shrinks by less" in str(Study("space", 1, True, on_a_disc, ()))


def test_the_figure_tells_states_apart_and_has_a_reference_slope():
    axes = STUDY.plot().axes[0]
    one, other, reference = axes.lines
    assert one.get_marker() != other.get_marker()
    assert one.get_linestyle() != other.get_linestyle()
    assert np.polyfit(*np.log(reference.get_data()), 1)[0] == pytest.approx(2)
    labels = [text.get_text() for text in axes.get_legend().get_texts()]
    assert labels == ["a_1: last rate 2.00", "b: last rate 1.00", "slope 2"]
