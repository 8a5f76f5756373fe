"""Some of the exact answers in benchmarks/exact, against series, mpmath and the equations that they should obey."""

import cmath
import math

import mpmath
import numpy as np
import pytest

from benchmarks.exact import CATALOGUE, corners, windows


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("FPE_REFERENCE_CACHE", str(tmp_path))


def test_every_case_can_be_read():
    assert len(CATALOGUE) >= 44
    for problem in CATALOGUE.values():
        assert problem.case("coarse", degree=2, tolerance=1e-5).mesh.degree == 2
        assert "cells" not in problem.toml() and "size" not in problem.toml()


def test_a_case_and_its_answer_are_of_one_problem():
    problem = CATALOGUE["interval_robin"]
    solution, answer = problem.case("fine", degree=2).solve(), problem.answer()
    for name, values in answer.columns.items():
        assert solution.observables[name] == pytest.approx(values, rel=1e-5)
    assert solution.first_passage.quantiles == pytest.approx(answer.quantiles, rel=1e-5)


def test_frap_against_its_closed_form():
    """The values are those of its transform, a product of Bessel functions, inverted by mpmath."""
    means = CATALOGUE["disc_frap"].answer().columns["region.spot"] / (math.pi * 1.5**2)
    assert means == pytest.approx([0.04398372, 0.14659752, 0.40651561, 0.68994765, 0.85169985], abs=5e-9)


def test_a_drift_layer_against_mpmath():
    def flux(z):
        root = mpmath.sqrt(625 + z)
        return mpmath.exp(25) * root / mpmath.sinh(root) / z

    problem = CATALOGUE["interval_drift_layer"]
    with mpmath.workdps(30):
        exact = [float(mpmath.invertlaplace(flux, t)) for t in problem.times]
    assert problem.answer().columns["flux.xmax"] == pytest.approx(exact, abs=1e-8 * max(exact))


def test_a_square_against_its_sine_series():
    problem, k = CATALOGUE["square_absorbing"], np.arange(1, 2000, 2) * np.pi
    decay = np.exp(-np.outer(problem.times, k**2))
    left, answer = decay @ (8 / k**2), problem.answer()
    assert answer.columns["mass"] == pytest.approx(left**2, rel=1e-8)
    assert answer.columns["flux.xmax"] == pytest.approx(4 * decay.sum(axis=1) * left, rel=1e-8)
    assert (np.exp(-answer.quantiles[0.9] * k**2) @ (8 / k**2)) ** 2 == pytest.approx(0.1, rel=1e-8)
    assert answer.mean == pytest.approx(1 / 12 - 16 * (np.tanh(k / 2) / k**5).sum(), rel=1e-8)


def test_a_ball_against_its_series():
    problem, n = CATALOGUE["ball_release"], np.arange(1, 40)
    exact = np.exp(-np.outer(problem.times, (n * np.pi) ** 2)) @ (-2.0 * (-1) ** n)
    assert problem.answer().columns["mass"] == pytest.approx(exact, rel=1e-8)


def test_the_mean_time_in_a_disc_obeys_its_equation_and_its_walls():
    def time(start):
        return windows.disc_mean_time(0.7, start)

    h, inside, on_wall = 1e-3, 0.4 + 0.5j, cmath.exp(2j)
    laplacian = (sum(time(inside + h * 1j**k) for k in range(4)) - 4 * time(inside)) / h**2
    assert laplacian == pytest.approx(-1, abs=1e-4)
    assert time(cmath.exp(0.5j)) == pytest.approx(0, abs=1e-12)
    assert (time(on_wall * (1 + h)) - time(on_wall * (1 - h))) / h == pytest.approx(0, abs=1e-5)


def test_the_mode_of_the_l_shape_vanishes_on_all_its_walls():
    mode, angles = corners.l_shape_mode(), np.linspace(0, 1.5 * np.pi, 101)
    assert abs(mode(corners.l_shape_reach(angles), angles)).max() < 1e-11 * abs(mode(0.5, 2.3))
