"""The search for the time at which the survival falls to a level."""

import numpy as np

from fpe_internal.observables.passage import SEARCH_RANGE, SurvivalCurve


def plateau(lost_at):
    """S stays at 0.8, with an error that reaches 1 at the given time."""

    class Plateau(SurvivalCurve):
        def at(self, times):
            return np.full(len(times), 0.8), np.zeros(len(times)), times / lost_at

    return Plateau(None, None, 1.0, 1e-6)


def test_the_search_ends_where_rounding_hides_the_survival():
    found, horizon = plateau(1e12).crossings(np.array([0.5]), 1.0)
    assert found.tolist() == [np.inf]
    assert 1e11 < horizon < 1e14


def test_a_survival_that_stays_clear_is_followed_to_the_end():
    assert plateau(np.inf).crossings(np.array([0.5]), 1.0)[1] == SEARCH_RANGE
