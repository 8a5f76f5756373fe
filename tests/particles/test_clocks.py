"""Tempered and decaying particles against inverted transforms."""

import math

import mpmath
import numpy as np
import pytest
from support import grid

import fpe_internal as fpe
from fpe_internal.particles.clocks import tempered_times

SIGMAS, COUNT = 4, 20_000


def inverted(transform, times):
    return np.array([float(mpmath.invertlaplace(transform, t, method="talbot", degree=20)) for t in times])


def assert_agrees(particles, column, exact):
    scores = (particles.observables[column] - exact) / particles.stderr[column]
    assert (abs(scores) < SIGMAS).all(), (column, scores)


def tempered(z, alpha, rate):
    return (z + rate) ** alpha - mpmath.mpf(rate) ** alpha


@pytest.mark.parametrize("alpha", [0.001, 0.3, 0.7, 0.999])
@pytest.mark.parametrize("mean", [0.2, 3, 1e4, 1e12])
def test_the_tempered_clock_has_its_cumulants(alpha, mean):
    """They are span alpha, span alpha (1 - alpha), span alpha (1 - alpha) (2 - alpha), and so on."""
    times = tempered_times(np.random.default_rng(1), np.full(COUNT, alpha), np.full(COUNT, mean / alpha))
    variance = mean * (1 - alpha)
    fourth = variance * (2 - alpha) * (3 - alpha)
    assert abs(times.mean() - mean) < SIGMAS * math.sqrt(variance / COUNT)
    assert abs(times.var() - variance) < SIGMAS * math.sqrt((fourth + 2 * variance**2) / COUNT)


@pytest.mark.parametrize(
    ("alpha", "rate", "count"),
    [(0.001, 0.005, COUNT // 4), (0.2, 3, COUNT), (0.5, 1e-30, COUNT), (0.8, 1e7, COUNT // 4), (0.99, 30, COUNT)],
)
def test_a_tempered_sine_mode(alpha, rate, count):
    """The mode's rate makes it fade at about t = 1, be that long before 1 / tempering or long after."""
    times, fading = [0.01, 0.3, 2], float(tempered(1, alpha, rate))
    state = fpe.State("a", alpha, fading / math.pi**2, "pi / 2 * sin(pi * x)", tempering=rate)
    particles = fpe.simulate_particles(fpe.Problem(grid(1), [state]), times, count=count)
    assert_agrees(particles, "flux.default", inverted(lambda z: fading / (tempered(z, alpha, rate) + fading), times))
    assert_agrees(particles, "survival", inverted(lambda z: 1 / (z + z * fading / tempered(z, alpha, rate)), times))


def test_states_that_differ_in_tempering_and_decay():
    orders, temperings, decays, diffusivities = (0.4, 0.7, 1), (60, 0, 0), (0.5, 2, 0), (0.02, 0.1, 0)
    states = [
        fpe.State(name, alpha, k, "pi / 2 * sin(pi * x)" if name == "a" else 0, tempering=rate, decay=decay)
        for name, alpha, k, rate, decay in zip("abc", orders, diffusivities, temperings, decays, strict=True)
    ]
    switching = fpe.Switching({"a -> b": 0.1, "b -> c": 2, "c -> a": 4, "b -> a": 1})
    generator, times = mpmath.matrix([[-0.1, 1, 4], [0.1, -3, 0], [0, 2, -4]]), [0.01, 0.2, 3]
    particles = fpe.simulate_particles(fpe.Problem(grid(1), states, switching), times, count=COUNT)

    def exact(of_density, of_activity=(0, 0, 0)):
        def transform(z):
            phi = [tempered(z + k, alpha, rate) for alpha, rate, k in zip(orders, temperings, decays, strict=True)]
            matrix = mpmath.diag(phi) + math.pi**2 * mpmath.diag(diffusivities) - generator
            u = mpmath.lu_solve(matrix, [1, 0, 0])
            return sum((of_density[i] * phi[i] / (z + decays[i]) + of_activity[i]) * u[i] for i in range(3))

        return inverted(transform, times)

    for name, weights in zip("abc", np.eye(3), strict=True):
        assert_agrees(particles, f"mass.{name}", exact(weights))
    assert_agrees(particles, "decay", exact(decays))
    assert_agrees(particles, "flux.default", math.pi**2 * exact((0, 0, 0), diffusivities))


def test_decay_in_a_closed_box_is_a_factor_and_gives_the_solvers_columns():
    state, times = fpe.State("a", 0.3, initial=2, decay=1.5), np.array([0.1, 1, 3])
    problem = fpe.Problem(grid(2), [state], boundary={"default": "reflecting"})
    particles, left = fpe.simulate_particles(problem, times, count=COUNT), np.exp(-1.5 * times)
    assert_agrees(particles, "mass", 2 * left)
    assert_agrees(particles, "decay", 3 * left)
    assert particles.stderr["decay"] == pytest.approx(3 * np.sqrt(left * (1 - left) / COUNT), rel=0.1)
    assert list(particles.observables) == [name for name in fpe.solve(problem, 1).observables if name != "norm.a"]


def test_a_tempered_clock_reaches_a_time_beyond_its_digits():
    state = fpe.State("a", 0.5, initial=fpe.PointMass([0.0]), tempering=1.0)
    problem = fpe.Problem(grid(1, lower=-1e15, upper=1e15), [state], observe=fpe.Observe(msd_origin=[0]))
    times = np.array([1e16, 1e17, 1e18, 1e25])
    assert_agrees(fpe.simulate_particles(problem, times, count=2000), "msd", 4 * times)
