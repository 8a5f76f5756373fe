"""First passage with decay: the share that decays, its error, and the mean time of the rest."""

import math

import pytest
from support import grid

import fpe_internal as fpe


def passage_with(trap, rates, reduction="auto", decay=0):
    states = [fpe.State("free", 1, initial=fpe.PointMass([0.5]), decay=decay), trap]
    problem = fpe.Problem(grid(40), states, fpe.Switching(rates), observe=fpe.Observe(quantiles=[0.1]), degree=3)
    return fpe.solve(problem, [0.1], fpe.Solver(reduction=reduction)).first_passage


def lost_at(rate):
    """The share of particles from the middle of the unit interval that a loss at this rate takes first."""
    return 1 - 1 / math.cosh(math.sqrt(rate) / 2)


@pytest.mark.parametrize("reduction", ["auto", "krylov"])
def test_decay_that_comes_long_after_the_last_escape(reduction):
    passage = passage_with(fpe.State("trap", 1, 0, decay=1e-7), {"free -> trap": 9}, reduction)
    assert passage.decayed == pytest.approx(lost_at(9), abs=1e-6)
    assert passage.decayed_error < 1e-6


@pytest.mark.parametrize("reduction", ["auto", "krylov"])
def test_a_wait_of_a_small_order_only_delays_it(reduction):
    passage = passage_with(fpe.State("trap", 0.1, 0), {"free -> trap": 9, "trap -> free": 1}, reduction, decay=4)
    assert passage.decayed == pytest.approx(lost_at(4), abs=1e-6)
    assert passage.decayed_error < 1e-6


def test_waits_that_outlast_all_numbers_give_an_error_and_a_warning():
    with pytest.warns(fpe.ToleranceWarning, match="the share that decays"):
        passage = passage_with(fpe.State("trap", 0.01, 0), {"free -> trap": 9, "trap -> free": 1}, decay=4)
    assert 1e-5 < abs(passage.decayed - lost_at(4)) < passage.decayed_error


@pytest.mark.parametrize("reduction", ["auto", "krylov"])
def test_a_few_late_escapes_carry_the_mean(reduction):
    """With q^2 = z + 4 + 1e-9 z / (z + 1e-12), the escape times have the transform 1 / cosh(q / 2)."""
    passage = passage_with(fpe.State("trap", 1, 0), {"free -> trap": 1e-9, "trap -> free": 1e-12}, reduction, decay=4)
    assert passage.mean == pytest.approx(1001 * math.tanh(1) / 8, rel=1e-6)


def test_beside_the_error_of_the_mesh_it_claims_none_that_is_too_small():
    state = fpe.State("a", 1, initial=fpe.PointMass([0.5]), decay=9)
    problem = fpe.Problem(grid(8), [state], observe=fpe.Observe(quantiles=[0.1]))
    passage = fpe.solve(problem, [0.1], fpe.Solver(mesh_error=True)).first_passage
    assert not passage.decayed_error < abs(passage.decayed - lost_at(9))
