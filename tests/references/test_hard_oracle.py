"""The oracle of benchmarks/hard against closed forms, mpmath, and values that were found in other ways."""

import dataclasses
import math

import mpmath
import numpy as np
import pytest
from scipy import linalg

from benchmarks.hard import judging, oracle, problem_for
from benchmarks.hard.assembly import System
from benchmarks.hard.problem import Grid, HardProblem, Profile, Release, Signal, State, Wall

ONE, ABSORBING, REFLECTING = Profile(1.0), Wall("absorbing"), Wall("reflecting")


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("FPE_REFERENCE_CACHE", str(tmp_path))


def one_exit(state, times, **more):
    return HardProblem(Grid((40,), (1.0,)), (state,), (ABSORBING, REFLECTING), times=times, **more)


@pytest.mark.parametrize(
    ("state", "t", "mass"),
    [
        (State("a", 1, Profile(1 + 1e-8, window=(0, 36), outside=1e-8), initial=ONE), 1e5, 0.0638506),
        (State("a", 1, ONE, (Profile(10),), ONE), 100, 0.585142),
    ],
)
def test_slow_modes(state, t, mass):
    assert oracle.solve(one_exit(state, (t,))).mass.item() == pytest.approx(mass, rel=1e-6)


def test_a_trap_from_which_escape_takes_1e17_times_the_fastest_time():
    n, v, u, mean = 40, 35, 0, 0
    for k in range(1, n + 1):  # the flux through cell k carries all the mass beyond it
        u, before = (1 - (k - 0.5) / n + (n + v / 2) * u) / (n - v / 2), u
        mean += (u + before) / (2 * n)
    answer = oracle.solve(one_exit(State("a", 1, ONE, (Profile(v),), ONE), (mean,), first_passage=True))
    trapped = 1 - 1 / v  # and that share escapes at a constant rate
    assert answer.mean == pytest.approx(mean, rel=1e-12)
    assert answer.median == pytest.approx(mean / trapped * math.log(2 * trapped), rel=1e-8)
    assert answer.mass.item() == pytest.approx(trapped * math.exp(-trapped), rel=1e-8)


def test_fluxes_with_fast_exchange_are_those_of_slower_diffusion():
    """With P1 on 20 cells, the flux at the far wall is a sum over discrete sines."""
    n, diffusivity, length, t = 20, 1e-9, 1e-3, 1e4
    states = (State("mobile", 1, Profile(diffusivity)), State("trapped", 1))
    walls = (Wall("fixed", ((0, 1e20),)), ABSORBING)
    rates = ((0, 1, Profile(1e11)), (1, 0, Profile(1e9)))
    answer = oracle.solve(HardProblem(Grid((n,), (length,)), states, walls, rates, (t,)))
    angles, h = np.arange(1, n) * np.pi / n, length / n
    eigenvalues = 6 * (1 - np.cos(angles)) / (h**2 * (2 + np.cos(angles)))
    weights = (-1) ** np.arange(1, n) * 9 * (1 + np.cos(angles)) / (2 + np.cos(angles)) ** 2 / 2
    series = 1 + 2 * weights @ np.exp(-eigenvalues * diffusivity / 101 * t)
    assert answer.flux[0, 1] == pytest.approx(1e14 * series, rel=1e-9)


def test_a_cycle_with_drift_and_a_pulse_against_the_matrix_exponential():
    states = (
        State("a", 1, Profile(0.1), (Profile(0.7),), Release((0.3,))),
        State("b", 1, Profile(0.1), (Profile(-0.7),), source=(ONE, Signal("pulse", start=1, stop=3))),
        State("c", 1),
    )
    rates = ((0, 1, Profile(9, window=(3, 4))), (1, 2, Profile(9, window=(0, 1))), (2, 0, Profile(5)))
    problem = HardProblem(Grid((4,), (1.0,)), states, (REFLECTING, Wall("robin", ((0, 0.2),))), rates, (8.0,))
    system = System(problem)
    with mpmath.workdps(25):
        inverse_mass = mpmath.matrix(system.mass_matrix) ** -1
        generator = -inverse_mass * mpmath.matrix(system.dense(system.operator))
        step = mpmath.expm(generator)
        steady = mpmath.lu_solve(-generator, inverse_mass * mpmath.matrix(system.load(1, ONE)))
        exact = step**5 * (step**3 * (inverse_mass * mpmath.matrix(system.initial)) + steady - step**2 * steady)
    assert oracle.solve(problem).density.ravel() == pytest.approx([float(x) for x in exact], rel=1e-11)


@pytest.mark.parametrize("memory", [{}, {"tempering": 0.3, "decay": 0.2}, {"further_powers": ((2.0, 1.0),)}])
def test_memories_and_signals_on_one_free_node_against_mpmath(memory):
    state = State("a", 0.4, ONE, initial=ONE, source=(ONE, Signal("power", scale=2, power=0.2)), **memory)
    walls = (Wall("fixed", ((0, 3.0),), Signal("sine", scale=0.5)), ABSORBING)

    def middle(z):
        s = z + state.decay
        phi = (s + state.tempering) ** 0.4 - mpmath.mpf(state.tempering) ** 0.4 + 2 * s * len(state.further_powers)
        load = (1 + mpmath.gamma(1.2) / 2**0.2 / z**1.2) / 2
        return (load * phi / s - (phi / 12 - 2) * 6 / (z**2 + 4)) / (phi / 3 + 4)

    answer = oracle.solve(HardProblem(Grid((2,), (1.0,)), (state,), walls, times=(1.5,)))
    with mpmath.workdps(30):
        assert answer.density[0, 1, 0] == pytest.approx(float(mpmath.invertlaplace(middle, 1.5)), rel=1e-11)


def test_a_change_of_coefficients_with_a_trap_against_matrix_exponentials():
    """The one free node of two cells has B = 1/3 and L = 4 K, and starts at 3/2."""
    state = State("a", 1, Profile(0.1, changes=((0.5, 3.0),)), initial=ONE, traps=((2.0, 0.7),), decay=0.2)
    answer = oracle.solve(HardProblem(Grid((2,), (1.0,)), (state,), (ABSORBING, ABSORBING), times=(0.3, 1.2)))

    def after(t, diffusivity):
        return linalg.expm(t * np.array([[-12 * diffusivity - 2.2, 0.7], [2, -0.9]]))

    exact = [1.5 * own[:, 0].sum() for own in (after(0.3, 0.1), after(0.7, 0.3) @ after(0.5, 0.1))]
    assert answer.density[:, 1, 0] == pytest.approx(exact, rel=1e-10)


def test_a_shell_between_an_outside_density_and_a_sink_has_its_steady_flux():
    """The wall's resistance 1 / (4 pi kappa) and the shell's, (1 - 1/2) / (4 pi), are in series."""
    walls = (Wall("by_state", own=((0, Wall("robin", ((0, 4.0),), outside=((0, 3.0),))),)), ABSORBING)
    problem = HardProblem(Grid((60,), (1.0,), "spherical", 1.0), (State("a", 1, ONE),), walls, times=(50.0,))
    assert oracle.solve(problem).flux[0] == pytest.approx([-16 * math.pi, 16 * math.pi], rel=1e-4)


@pytest.mark.parametrize("seed", [1004, 2001, 2019, 3004, 4002, 5001, 5002, 6003, 6015])
def test_hard_problems_of_each_kind(seed):
    record = judging.judge(seed)
    assert not record.failures and not record.warned, record


def test_the_judge_passes_an_easy_problem_and_sees_a_wrong_answer(monkeypatch):
    state = State("a", 0.7, Profile(1, 1, slope=1), (Profile(1), Profile(0.5)), Release((0.3, 0.4)))
    walls = (Wall("fixed", ((0, 2.0),)), Wall("outflow"), ABSORBING, Wall("inflow", ((0, 1.0),)))
    problem = HardProblem(Grid((4, 3), (1.0, 0.8)), (state,), walls, times=(0.1,))
    record = judging.judge_problem(problem)
    assert not record.failures and not record.warned
    right = oracle.answer_for(problem)
    wrong = dataclasses.replace(right, density=right.density * (1 + 1e-5), flux=right.flux * (1 + 1e-4))
    monkeypatch.setattr(judging, "answer_for", lambda _: wrong)
    assert judging.judge_problem(problem).failures == ["density", "flux"]


def test_a_seed_gives_one_problem():
    assert problem_for(3) == problem_for(3) != problem_for(4)
