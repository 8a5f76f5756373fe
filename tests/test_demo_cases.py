"""The three demo cases, each against a value that owes nothing to the solver."""

import math

import mpmath
import numpy as np
import pytest
import reference
from support import ROOT

import fpe_internal as fpe


def demo(name, changes=None):
    solution = fpe.read_case(ROOT / f"demos/cases/{name}.toml", changes).solve()
    assert not solution.warnings
    return solution


def test_frap_recovery_against_bessel_functions():
    alpha, diffusivity, on, off, spot, cell = 0.6, 2.0, 1.0, 0.5, 1.5, 5.0
    bessel_i, bessel_k = mpmath.besseli, mpmath.besselk

    def bleached(z):
        """The transform of the share of the spot that is still dark."""
        bound = z**alpha + off
        q = mpmath.sqrt((z + on * z**alpha / bound) / diffusivity)
        inner = bessel_i(1, q * spot)
        kept = 1 - 2 * inner * (bessel_k(1, q * spot) - inner * bessel_k(1, q * cell) / bessel_i(1, q * cell))
        free = kept * (0.4 + 0.6 * off / bound) / (diffusivity * q**2)
        return [free + z ** (alpha - 1) * (0.6 + on * free) / bound]

    solution, area = demo("frap"), np.pi * spot**2
    found, errors = (own["region.spot"][::5] / area for own in (solution.observables, solution.errors))
    exact = np.array([1 - reference.inverted(bleached, t, 1, degree=16)[0] for t in solution.times[::5]])
    assert found == pytest.approx(exact, rel=1e-4)
    assert abs(found - exact).max() <= errors.max() <= 1e-4


def test_escape_through_a_whole_wall_against_a_cosine_series():
    observed = demo("escape", {"window": 1}).observables
    generator = reference.generator(2, {(0, 1): 2.0, (1, 0): 1.0})

    def survival(z):
        total = 0
        for k in np.pi * (np.arange(80) + 0.5):
            weight = 2 * math.cos(k / 4) * math.sin(k) / k
            total += weight * sum(reference.transform(z, (0.8, 0.5), k**2 * np.diag([1, 0.1]) - generator, [1, 0]))
        return [total]

    exact = [reference.inverted(survival, t, 1, degree=14)[0] for t in observed["t"][8::10]]
    assert observed["survival"][8::10] == pytest.approx(exact, rel=1e-4)


def test_escape_through_a_window_has_the_tail_of_the_least_order():
    solution = demo("escape")
    t, survival = solution.times, solution.observables["survival"]
    assert np.log(survival[-1] / survival[-2]) / np.log(t[-1] / t[-2]) == pytest.approx(-0.5, abs=0.01)
    passage = solution.first_passage
    assert passage.mean == math.inf
    assert abs(passage.quantiles[0.5] - 1.150799) <= passage.quantile_errors[0.5] <= 1e-4 * 1.150799


def test_state_fractions_in_a_closed_box_follow_the_late_time_law():
    closed = {"boundary.window": {"kind": "reflecting", "where": "x > 0.999"}, "observe.quantiles": []}
    observed = demo("escape", {**closed, "time.end": 1e12, "time.output": 1}).observables
    assert observed["mass.fast"] == pytest.approx(0.5 * 1e12**-0.3 / math.gamma(0.7), rel=1e-3)


def test_tracer_outlet_against_the_inverted_transform():
    peclet, pulse, alpha = 70, 0.5, 0.6

    def step(z):
        root = mpmath.sqrt(1 + 4 * (z + 0.5 * z**alpha / (z**alpha + 1)) / peclet)
        outlet = (1 + root) ** 2 - (1 - root) ** 2 * mpmath.exp(-root * peclet)
        return [4 * root * mpmath.exp(peclet * (1 - root) / 2) / (outlet * z)]

    observed = demo("tracer").observables
    t, outlet = observed["t"], observed["flux.xmax"]
    for index in (4, 8, 12, 20, 40, 79):
        later, earlier = (reference.inverted(step, s, 1, degree=160)[0] for s in (t[index], t[index] - pulse))
        assert outlet[index] == pytest.approx(later - earlier, rel=1e-5)
    assert np.log(outlet[-1] / outlet[-2]) / np.log(t[-1] / t[-2]) == pytest.approx(-1 - alpha, abs=0.02)
