"""Tensors, diffusivities that vary, windows and walls for single states."""

import math

import numpy as np
import pytest
from scipy import special
from support import grid

import fpe_internal as fpe

SIGMAS, COUNT = 4, 10_000
CLOSED = {"default": "reflecting"}


def assert_agrees(particles, column, exact):
    scores = (particles.observables[column] - exact) / particles.stderr[column]
    assert (abs(scores) < SIGMAS).all(), (column, scores)


def test_a_mode_of_a_varying_diffusivity():
    """With K = (1 + x)^2, the mode (1 + x)^(-1/2) sin(k ln(1 + x)) fades at the rate 1/4 + k^2."""
    k, times = math.pi / math.log(2), np.array([1e-4, 1e-3, 0.01])
    state = fpe.State("a", 0.5, "(1 + x)^2", f"sin({k} * ln(1 + x)) / sqrt(1 + x)")
    problem = fpe.Problem(grid(1), [state], observe=fpe.Observe(regions={"left": "x < sqrt(2) - 1"}))
    particles, rate = fpe.simulate_particles(problem, times, count=2 * COUNT), 0.25 + k**2
    left = special.erfcx(rate * np.sqrt(times))
    assert_agrees(particles, "survival", left)
    assert_agrees(particles, "region.left", left * (k + 2**0.25 / 2) / rate)
    assert any("short steps" in note for note in particles.notes)


def test_a_wall_reflects_along_the_conormal():
    """From the wall y = 0, x - (K_xy / K_yy) y is a free Brownian motion, and y the modulus of another."""
    state = fpe.State("a", 0.6, [[2, -0.9], [-0.9, 0.5]], fpe.PointMass([0, 0]))
    observe, t = fpe.Observe(regions={"x": "x", "y": "y"}, msd_origin=[0, 0]), np.array([0.1, 3])
    problem = fpe.Problem(grid(1, 1, lower=[-1e3, 0], upper=1e3), [state], boundary=CLOSED, observe=observe)
    particles, height = fpe.simulate_particles(problem, t, count=COUNT), np.sqrt(0.5 * t**0.6) / math.gamma(1.3)
    assert_agrees(particles, "region.y", height)
    assert_agrees(particles, "region.x", -1.8 * height)
    assert_agrees(particles, "msd", 5 * t**0.6 / math.gamma(1.6))


def test_the_divergence_of_a_tensor_is_a_drift():
    """Far from the walls, the mean position moves at div K, which here is (3, -1, 0)."""
    rows = [["9 + x", "1 + 2 * y", 0], ["1 + 2 * y", "9 - y", 0], [0, 0, 0]]
    state, observe = fpe.State("a", 1, rows, fpe.PointMass([0, 0, 0])), fpe.Observe(regions={k: k for k in "xyz"})
    problem = fpe.Problem(grid(1, 1, 1, lower=-2, upper=2), [state], boundary=CLOSED, observe=observe)
    particles = fpe.simulate_particles(problem, 0.01, count=2 * COUNT)
    assert_agrees(particles, "region.x", 0.03)
    assert_agrees(particles, "region.y", -0.01)
    assert 2 * SIGMAS * particles.stderr["region.x"] < 0.03
    assert particles.observables["region.z"] == 0


def test_a_uniform_density_stays_so_under_any_tensor():
    """Without the divergence, or with mirror images at the walls, it would pile up in two corners."""
    rows = [["1 + x", "0.5 + 0.4 * y"], ["0.5 + 0.4 * y", lambda x: 1 + x[1] ** 2]]
    observe = fpe.Observe(regions={"corner": "x + y < 0.4", "other": "y - x > 0.6", "left": "x < 0.2"})
    problem = fpe.Problem(grid(1, 1), [fpe.State("a", 1, rows, initial=1)], boundary=CLOSED, observe=observe)
    particles = fpe.simulate_particles(problem, 0.03, count=COUNT)
    for name, area in {"corner": 0.08, "other": 0.08, "left": 0.2}.items():
        assert_agrees(particles, f"region.{name}", area)


def test_a_narrow_peak_of_the_diffusivity_in_a_wide_box():
    """A formula shows where it is. A callable cannot, and the particles that meet it say so."""

    def problem(diffusivity):
        state, mesh = fpe.State("a", 1, diffusivity, fpe.PointMass([0, 0])), grid(1, 1, lower=-500, upper=500)
        return fpe.Problem(mesh, [state], observe=fpe.Observe(msd_origin=[0, 0]))

    peak = "1 + 2 * exp(-x^2 - y^2)"
    radial = fpe.Problem(
        grid(80, upper=8, symmetry="cylindrical"),
        [fpe.State("a", 1, "1 + 2 * exp(-x^2)", fpe.PointMass([0]))],
        observe=fpe.Observe(msd_origin=[0]),
        degree=2,
    )
    particles = fpe.simulate_particles(problem(peak), 0.1, count=2000)
    assert_agrees(particles, "msd", fpe.solve(radial, 0.1).observables["msd"])
    with pytest.raises(fpe.InputError, match=r"states\.a\.diffusivity: near .* too narrow"):
        fpe.simulate_particles(problem(lambda x: 1 + 2 * np.exp(-(x[0] ** 2) - x[1] ** 2)), 0.1, count=2000)


def test_a_diagonal_tensor_needs_no_steps():
    state = fpe.State("a", 1, [[2, 0], [0, 0.1]], "sin(pi * x) * sin(pi * y)")
    particles = fpe.simulate_particles(fpe.Problem(grid(1, 1), [state]), 0.05, count=COUNT)
    assert_agrees(particles, "survival", math.exp(-0.105 * math.pi**2))
    assert not any("short steps" in note for note in particles.notes)


def test_each_state_meets_its_own_wall():
    """One mode is sin(pi x), and the other sin(pi x / 2)."""
    states = [fpe.State("a", 1, initial="pi / 2 * sin(pi * x)"), fpe.State("b", 1, initial="pi / 2 * sin(pi * x / 2)")]
    problem = fpe.Problem(grid(1), states, boundary={"xmax": {"by_state": {"a": "absorbing"}}})
    times = np.array([0.03, 0.2])
    particles, rate = fpe.simulate_particles(problem, times, count=5 * COUNT), math.pi**2
    a, b = np.exp(-rate * times), np.exp(-rate / 4 * times)
    assert_agrees(particles, "mass.a", a)
    assert_agrees(particles, "mass.b", b)
    assert_agrees(particles, "flux.xmax", rate / 2 * a)
    assert_agrees(particles, "flux.default", rate / 2 * a + rate / 4 * b)
    assert not any("short steps" in note for note in particles.notes)


def test_a_where_that_picks_whole_sides_is_those_sides():
    def survival(boundary):
        problem = fpe.Problem(grid(1, 1, lower=0.1, upper=0.3), [fpe.State("a", 0.7, initial=1)], boundary=boundary)
        return fpe.simulate_particles(problem, 1e-3, count=1000).observables["survival"]

    picked = {"door": fpe.Boundary("absorbing", where="x == 0.3 or y < 0.1 + 1e-9")}
    assert survival(CLOSED | picked) == survival(CLOSED | {"xmax": "absorbing", "ymin": "absorbing"})


def test_the_smaller_of_two_walls_gets_its_share_of_the_flux():
    """The flux of sin(pi x) sin(pi y) through the middle half of one side is sqrt(1/2) of that side's."""
    boundary = {"middle": fpe.Boundary("absorbing", where="x > 0.99 and abs(y - 0.5) < 0.25"), "xmax": "absorbing"}
    problem = fpe.Problem(grid(1, 1), [fpe.State("a", 1, initial="sin(pi * x) * sin(pi * y)")], boundary=boundary)
    particles, side = fpe.simulate_particles(problem, 0.02, count=4 * COUNT), 2 * math.exp(-0.04 * math.pi**2)
    for key, share in {"middle": math.sqrt(0.5), "xmax": 1 - math.sqrt(0.5), "default": 3}.items():
        assert_agrees(particles, f"flux.{key}", share * side)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_flux_into_a_part_of_a_plane(dimension):
    """Particles arrive from the height 1 with Levy's law, and have then spread freely along the plane."""
    where = "y < 1e-9 and " + ("abs(x) < 1" if dimension == 2 else "hypot(x, z) < 1")
    mesh = grid(*[1] * dimension, lower=[-1e2, 0, -1e2][:dimension], upper=1e2)
    state = fpe.State("a", 1, initial=fpe.PointMass([0, 1, 0][:dimension]))
    problem = fpe.Problem(mesh, [state], boundary={"window": fpe.Boundary("absorbing", where=where)})
    particles, t = fpe.simulate_particles(problem, 0.3, count=2 * COUNT), 0.3
    arriving = math.exp(-1 / (4 * t)) / math.sqrt(4 * math.pi * t**3)
    within = math.erf(1 / math.sqrt(4 * t)) if dimension == 2 else -math.expm1(-1 / (4 * t))
    assert_agrees(particles, "flux.window", arriving * within)


def test_escape_through_a_window_as_the_solver_finds_it():
    boundary = CLOSED | {"window": fpe.Boundary("absorbing", where="x > 0.999 and abs(y - 0.5) < 0.125")}
    state = fpe.State("a", 0.8, initial=fpe.PointMass([0.75, 0.5]))
    problem, times = fpe.Problem(grid(8, 8), [state], boundary=boundary), [0.02, 0.2]
    exact = fpe.solve(problem, times, fpe.Solver(accuracy=1e-3, goals=["survival"])).observables
    particles = fpe.simulate_particles(problem, times, count=COUNT)
    for column in ("survival", "flux.window"):
        assert_agrees(particles, column, exact[column])
