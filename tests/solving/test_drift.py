"""A drift that varies in space, against the moments and the equilibrium of the harmonic well."""

import numpy as np
import pytest
import reference
from support import grid, nodal

import fpe_internal as fpe


@pytest.mark.parametrize("method", [fpe.Solver(), fpe.Solver(reduction="krylov"), fpe.CQ(steps=200, order=2)])
def test_the_mean_position_relaxes_like_mittag_leffler(method):
    state = fpe.State("a", 0.6, diffusivity=0.5, drift=["-2 * x"], initial="exp(-8 * (x - 1)^2)")
    observe = fpe.Observe(regions={"position": "x"})
    problem = fpe.Problem(grid(200, lower=-4, upper=4), [state], boundary={"default": "reflecting"}, observe=observe)
    observed = fpe.solve(problem, [0.5, 2], method).observables
    exact = [reference.mode([0.6], [[2.0]], [1], t)[0] for t in (0.5, 2)]
    assert observed["region.position"] / observed["mass"] == pytest.approx(exact, rel=2e-4 if method.steps else 2e-6)


def test_the_late_density_is_boltzmanns_under_a_swirling_drift():
    """The swirl runs along the potential's contours, so it leaves the equilibrium as it is."""
    state = fpe.State(
        "a", 1, diffusivity=0.5, drift=["-2 * x + y", "-2 * y - x"], initial="exp(-4 * (x - 0.5)^2 - 4 * y^2)"
    )
    problem = fpe.Problem(grid(26, 26, lower=-2.5, upper=2.5), [state], boundary={"default": "reflecting"}, degree=2)
    solution = fpe.solve(problem, [30])
    x, values = nodal(solution)
    exact = solution.observables["mass"] * 2 / np.pi * np.exp(-2 * (x**2).sum(axis=1))
    assert abs(values[0] - exact).max() < 3e-3 * exact.max()
