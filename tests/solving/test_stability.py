"""A growing mode of the discrete system is reported, and a stable system is left alone."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse

import fpe_internal as fpe
from benchmarks.hard.generator import problem_for
from fpe_internal.model.memory import PowerLaw
from fpe_internal.semidiscrete.banded import BandedSystem
from fpe_internal.semidiscrete.stability import is_unstable


@pytest.mark.parametrize("order", [1, 0.6])
def test_it_agrees_with_the_eigenvalues(order):
    """The poles are the z with z^order = -eigenvalue."""
    random, size, verdicts = np.random.default_rng(0), 12, []
    for shift in np.linspace(0, 6, 20):
        matrix = np.triu(np.tril(2 * random.standard_normal((size, size)), 2), -2) + shift * np.eye(size)
        roots = -np.linalg.eigvals(matrix).astype(complex)
        poles = roots[abs(np.angle(roots)) < order * np.pi] ** (1 / order)
        mass, nothing, own = map(scipy.sparse.csr_array, (np.eye(size), 0 * matrix, matrix))
        system = BandedSystem([PowerLaw(order)], [], mass, [nothing], [own], [], np.ones((1, size), bool), None, 1e-12)
        verdicts.append(is_unstable(system, horizon=100))
        assert verdicts[-1] == (poles.real > 2 / 100).any()
    assert 3 < sum(verdicts) < 17


def test_a_slow_growth_that_leaves_the_mass_plausible():
    """Drift in one of five columns of cells. The mode grows like exp(2e-7 t), until t = 1.5e7."""
    problem, times, tolerance = problem_for(738).posed()
    with pytest.warns(fpe.AccuracyWarning) as caught:
        solution = fpe.solve(
            dataclasses.replace(problem, observe=fpe.Observe()), times, fpe.Solver(tolerance=tolerance)
        )
    assert any("unstable" in str(warning.message) for warning in caught)
    assert solution.error_estimate >= 1
