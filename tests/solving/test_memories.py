"""Tempering, any symbol, and decay, against transforms that mpmath inverts."""

import math

import mpmath
import numpy as np
import pytest
import reference
from support import grid, nodal

import fpe_internal as fpe

CELLS, TIMES = 24, [0.25, 1.0]
LAWS = {
    "tempered": ({"alpha": 0.5, "tempering": 3}, lambda s: (s + 3) ** 0.5 - mpmath.sqrt(3)),
    "tempered, written out": ({"memory": "(s + 3)^0.5 - 3^0.5"}, lambda s: (s + 3) ** 0.5 - mpmath.sqrt(3)),
    "mobile-immobile": ({"memory": "s + 0.3 * s^0.5"}, lambda s: s + 0.3 * s**0.5),
    "retarded": ({"memory": "4 * s"}, lambda s: 4 * s),
    "distributed": ({"memory": "(s - 1) / ln(s)"}, lambda s: (s - 1) / mpmath.log(s)),
    "decaying": ({"alpha": 0.6, "decay": 2}, lambda s: s**0.6),
}
METHODS = {
    "direct": (fpe.Solver(), 1e-9),
    "reduced": (fpe.Solver(reduction="krylov"), 1e-6),
    "steps": (fpe.CQ(steps=400, order=4, reduction="none", history="compressed", tolerance=1e-8), 1e-7),
}


def two_states(keys):
    states = [fpe.State("a", diffusivity=0.3, initial="sin(pi * x)", **keys), fpe.State("b", 0.8, 0.05)]
    return fpe.Problem(grid(CELLS), states, fpe.Switching({"a -> b": 2, "b -> a": 1}))


def exact_mode(law, t):
    keys, symbol = LAWS[law]
    (eigenvalue, amplitude), decay = reference.p1_sine(1, CELLS), keys.get("decay", 0)

    def density(z):
        phi = symbol(z + decay), z**0.8
        matrix = mpmath.matrix([[phi[0] + 0.3 * eigenvalue + 2, -1], [-2, phi[1] + 0.05 * eigenvalue + 1]])
        activity = mpmath.lu_solve(matrix, [amplitude, 0])
        return [phi[0] / (z + decay) * activity[0], phi[1] / z * activity[1]]

    return reference.inverted(density, t, 2, degree=24)


def error_of(solution, law, t):
    x, values = nodal(solution, t)
    exact = np.outer(exact_mode(law, t), np.sin(np.pi * x[:, 0]))
    return np.linalg.norm(values - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("law", LAWS)
def test_one_mode(law, method):
    solver, tolerance = METHODS[method]
    solution = fpe.solve(two_states(LAWS[law][0]), TIMES, solver)
    assert max(error_of(solution, law, t) for t in TIMES) < tolerance
    assert not solution.warnings


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("law", ["tempered", "decaying"])
def test_steps_keep_their_order(law, order):
    problem = two_states(LAWS[law][0])
    coarse, fine = (
        error_of(fpe.solve(problem, [1.0], fpe.CQ(steps=n, order=order, reduction="none")), law, 1.0) for n in (80, 160)
    )
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("keys", [LAWS["tempered"][0], LAWS["tempered, written out"][0]])
def test_tempered_waits_give_ordinary_diffusion_and_a_finite_mean(keys):
    """phi'(0) = 1 / (2 sqrt 3), and the mean escape time from the middle is phi'(0) / (8 K)."""
    state = fpe.State("a", diffusivity=1e-9, initial=fpe.PointMass([0.5]), **keys)
    problem = fpe.Problem(grid(40), [state], observe=fpe.Observe(quantiles=[0.5]))
    passage = fpe.solve(problem, [1e7]).first_passage
    assert passage.mean == pytest.approx(1e9 / 16 / math.sqrt(3), rel=1e-7)
    assert passage.quantiles[0.5] / passage.mean == pytest.approx(0.7575, abs=1e-3)  # as for Brownian motion


def test_one_rate_of_decay_is_a_factor_however_late():
    def masses(decay):
        states = [fpe.State("a", 0.4, initial="x < 0.5", decay=decay), fpe.State("b", 0.9, 0, decay=decay)]
        return fpe.solve(fpe.Problem(grid(16), states, fpe.Switching(a=1)), [0.1, 100.0]).observables["mass.b"]

    assert masses(2) == pytest.approx(masses(0) * np.exp([-0.2, -200]), rel=1e-7, abs=0)


@pytest.mark.parametrize("method", [fpe.Solver(), fpe.Solver(reduction="krylov"), fpe.CQ(steps=800, order=2)])
def test_a_decaying_solute_behind_a_fixed_wall(method):
    """G(x, z) = sinh(q (1 - x)) / (z sinh q) with q^2 = phi(z + k), and U = (z + k) / q^2 G."""
    state = fpe.State("a", 0.7, decay=3)
    problem = fpe.Problem(grid(40), [state], boundary={"xmin": {"fixed": 1}, "xmax": "absorbing"}, degree=2)
    observed = fpe.solve(problem, [0.5], method).observables

    def transforms(z):
        q = (z + 3) ** 0.35
        return [
            -(z + 3) / (z * q * mpmath.tanh(q)),
            (z + 3) / (z * q * mpmath.sinh(q)),
            3 * mpmath.tanh(q / 2) / (z * q),
        ]

    ours = [observed[name][0] for name in ("flux.xmin", "flux.xmax", "decay")]
    assert ours == pytest.approx(reference.inverted(transforms, 0.5, 3, degree=24), rel=1e-5)


@pytest.mark.parametrize("reduction", ["auto", "krylov"])
@pytest.mark.parametrize("alpha", [1, 0.6])
def test_first_passage_tells_escape_from_decay(alpha, reduction):
    """Escape times from the middle have the transform f(z) = 1 / cosh(q / 2), with q^2 = (z + k)^alpha."""

    def escapes(z):
        return 1 / mpmath.cosh((z + 20) ** (alpha / 2) / 2)

    state = fpe.State("a", alpha, initial=fpe.PointMass([0.5]), decay=20)
    problem = fpe.Problem(grid(40), [state], observe=fpe.Observe(quantiles=[0.1, 0.9]), degree=2)
    solution = fpe.solve(problem, [0.1], fpe.Solver(reduction=reduction))
    passage = solution.first_passage
    assert passage.decayed == pytest.approx(float(1 - escapes(0)), rel=1e-6)
    assert passage.mean == pytest.approx(float(-mpmath.diff(escapes, 0) / escapes(0)), rel=1e-5)
    escaped = reference.inverted(lambda z: [escapes(z) / z], passage.quantiles[0.1], 1, degree=24)
    assert escaped == pytest.approx(0.1, rel=1e-4)
    assert passage.quantiles[0.9] == math.inf
    assert not solution.warnings


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "alpha is missing"),
        ({"alpha": 0.5, "memory": "s"}, "not both"),
        ({"memory": "s", "tempering": 1}, "tempering goes with alpha"),
        ({"alpha": 0.5, "decay": -1}, "decay is a rate"),
        ({"memory": "s^1.5"}, "must be concave"),
        ({"memory": "s - 1"}, "finite and positive"),
        ({"memory": "1 / (1 + s)"}, "must be rising"),
        ({"memory": "min(s, 1)"}, "analytic in s"),
        ({"memory": "s + 1 - exp(-s)"}, "own angle"),
        ({"memory": "2"}, "formula of s"),
        ({"memory": "s * x"}, "unknown name 'x'"),
    ],
)
def test_what_is_no_memory_is_refused_with_the_reason(keys, message):
    with pytest.raises(fpe.InputError, match=message):
        fpe.State("a", **keys)


def test_a_fit_varies_the_numbers_of_a_memory(tmp_path):
    (path := tmp_path / "case.toml").write_text("""
[parameters]
b = 0.3
k = 0.5
[mesh]
shape = "interval"
cells = 12
[states.a]
memory = "s + b * s^0.5"
decay = "k"
initial = 1
[time]
output = [0.02, 0.05, 0.1, 0.2, 0.5, 1, 2]
[fit]
data = "mass.csv"
time = "t"
match = { mass = "m" }
vary = { b = [0.01, 10], k = [0.01, 10] }
starts = 1
""")
    truth = fpe.read_case(path, {"b": 1.5, "k": 1.2}).solve().observables
    np.savetxt(tmp_path / "mass.csv", np.c_[truth["t"], truth["mass"]], delimiter=",", header="t,m", comments="")
    result = fpe.fit(fpe.read_case(path))
    assert [result.parameters[name].value for name in "bk"] == pytest.approx([1.5, 1.2], rel=1e-4)
    assert result.ordinary.rss > 1e4 * result.rss
