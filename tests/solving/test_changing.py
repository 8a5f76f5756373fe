"""Diffusivities, drifts and rates that depend on time, against series, transforms, moments and an ODE solver."""

import math

import mpmath
import numpy as np
import pytest
import reference
from scipy.integrate import solve_ivp
from support import distance, grid, nodal

import fpe_internal as fpe

CELLS, CLOSED = 24, {"default": "reflecting"}
EIGENVALUE, AMPLITUDE = reference.p1_sine(1, CELLS)
GRADED = {"direct": fpe.Solver(tolerance=1e-8), "reduced": fpe.Solver(tolerance=1e-8, reduction="krylov")}


def one_mode(diffusivity, alpha=0.6, **keys):
    return fpe.Problem(grid(CELLS), [fpe.State("a", alpha, diffusivity, initial="sin(pi * x)", **keys)])


def amplitudes(solution, t):
    x, values = nodal(solution, t)
    return values[:, np.argmin(abs(x[:, 0] - 0.5))] / AMPLITUDE


def power_series(t, alpha, power, factor):
    """For dG/dt = -factor t^power D^(1 - alpha) G: each term follows from the one before."""
    total, term, exponent = 0, 1, 0
    for _ in range(400):
        total += term * t**exponent
        term *= -factor * math.exp(math.lgamma(exponent + 1) - math.lgamma(exponent + alpha))
        term /= (exponent := exponent + alpha + power)
    return total


@pytest.mark.parametrize("method", GRADED)
@pytest.mark.parametrize(("alpha", "power"), [(0.6, 1), (0.05, 0.5), (1, 2)])
def test_a_diffusivity_that_grows_like_a_power(alpha, power, method):
    times = [1e-3, 0.2, 1]
    solution = fpe.solve(one_mode(f"0.1 * t^{power}", alpha, decay=0.5), times, GRADED[method])
    for t in times:
        exact = math.exp(-0.5 * t) * power_series(t, alpha, power, 0.1 * EIGENVALUE)
        assert amplitudes(solution, t) == pytest.approx(exact, rel=1e-8)
    assert (solution.method, solution.warnings) == ("cq", ())


@pytest.mark.parametrize("reduction", ["auto", "none"])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_equal_steps_keep_their_order(order, reduction):
    exact = power_series(1, 0.6, 1, 0.2 * EIGENVALUE)
    methods = [fpe.CQ(steps=steps, order=order, reduction=reduction, tolerance=1e-10) for steps in (40, 80)]
    coarse, fine = (abs(amplitudes(fpe.solve(one_mode("0.2 * t"), [1], method), 1) - exact) for method in methods)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


JUMPS = {
    "a comparison": "t > 0.37",
    "a function without one": "floor(min(t / 0.37, 1.5))",
    "a callable": lambda x, t: np.full(x.shape[1], 1.0 * (t > 0.37)),
}


@pytest.mark.parametrize("jump", JUMPS)
def test_particles_that_have_waited_are_let_go(jump):
    """Before the jump G is 1, so from then on its past acts as the source -K t^(alpha - 1) / Gamma(alpha)."""
    lags = [1e-4, 0.5]
    solution = fpe.solve(one_mode(JUMPS[jump]), [0.2, *(0.37 + lag for lag in lags)], GRADED["direct"])

    def change(z):
        past = mpmath.exp(0.37 * z) * z**-0.6 * mpmath.gammainc(0.6, 0.37 * z, regularized=True)
        return -EIGENVALUE * past / (z + EIGENVALUE * z**0.4)

    assert amplitudes(solution, 0.2) == pytest.approx(1, rel=1e-8)
    for lag in lags:
        exact = 1 + float(mpmath.invertlaplace(change, lag, degree=40))
        assert amplitudes(solution, 0.37 + lag) == pytest.approx(exact, rel=1e-8)
    assert solution.error_estimate < 1e-8


def test_the_response_to_a_switched_field_dies_away():
    """The mean position moves at v(t) t^(alpha - 1) / Gamma(alpha) (Sokolov and Klafter, 2006)."""
    state = fpe.State("a", 0.5, 0.02, initial=fpe.PointMass([0]), drift=["where(mod(t, 1) < 0.5, 0.1, -0.1)"])
    domain, times = fpe.Mesh("interval", lower=-6, upper=6, cells=120).build(), np.linspace(0.05, 3, 100)
    problem = fpe.Problem(domain, [state], boundary=CLOSED, observe=fpe.Observe(regions={"x": "x"}), degree=2)
    clocks = np.minimum.outer(times, np.arange(7) / 2) ** 0.5 / math.gamma(1.5)
    exact = np.diff(clocks) @ (0.1 * (-1) ** np.arange(6))
    assert fpe.solve(problem, times).observables["region.x"] == pytest.approx(exact, abs=2e-7)


def test_rates_that_change():
    states = [fpe.State("a", 1, "0.1 + 0.1 * sin(9 * t)", initial="sin(pi * x)"), fpe.State("b", 1, 0.02)]
    switching = fpe.Switching({"a -> b": "30 * (abs(t - 0.5) < 0.01) + t", "b -> a": "exp(-t)"})
    solution, values = fpe.solve(fpe.Problem(grid(CELLS), states, switching), [1], GRADED["direct"]), [1, 0]
    for span, pulse in [((0, 0.49), 0), ((0.49, 0.51), 30), ((0.51, 1), 0)]:

        def slope(t, g, pulse=pulse):
            moving = (pulse + t) * g[0] - math.exp(-t) * g[1]
            return np.array([-moving, moving]) - EIGENVALUE * np.array([0.1 + 0.1 * math.sin(9 * t), 0.02]) * g

        values = solve_ivp(slope, span, values, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    assert amplitudes(solution, 1) == pytest.approx(values, rel=1e-8)


@pytest.mark.parametrize("method", [GRADED["reduced"], fpe.CQ(steps=50, order=4, reduction="none")])
@pytest.mark.filterwarnings("ignore::fpe_internal.StepWarning")
def test_fluxes_with_a_pump_and_a_fixed_wall(method):
    """U = 1 + x throughout, so G = (1 + x) t^0.3 / Gamma(1.3), and J = -K + v (1 + x). No sum separates K."""
    diffusivity, pump, density = "exp(x * t)", "(1 + sin(3 * t))", "t^0.3 / gamma(1.3)"
    source = f"(1 + x) * t^-0.7 / gamma(0.3) - t * {diffusivity} + {pump}"
    state = fpe.State("a", 0.7, diffusivity, source=source, drift=[pump])
    walls = {"xmin": {"fixed": density}, "xmax": {"fixed": f"2 * {density}"}}
    found = fpe.solve(fpe.Problem(grid(4), [state], boundary=walls, degree=4), [0.5, 1], method).observables
    t, rel = found["t"], 1e-4 if method.steps else 1e-7
    assert found["flux.xmin"] == pytest.approx(-np.sin(3 * t), rel=rel)
    assert found["flux.xmax"] == pytest.approx(2 * (1 + np.sin(3 * t)) - np.exp(t), rel=rel)


@pytest.mark.parametrize("method", [*GRADED.values(), fpe.CQ(steps=200, order=2, reduction="none")])
def test_the_balance_closes_through_an_outflow(method):
    states = [fpe.State("a", 0.8, 0.2, initial=1, drift=["1 + cos(2 * t)"]), fpe.State("b", 0.5, 0, decay=1)]
    walls = {"xmin": {"fixed": {"a": "t"}}, "xmax": "outflow"}
    problem = fpe.Problem(grid(20), states, fpe.Switching({"a -> b": "t * x", "b -> a": 1}), walls)
    found = fpe.solve(problem, [0.99, 0.995, 1], method).observables
    lost = found["flux.xmin"] + found["flux.xmax"] + found["decay"]
    assert (found["mass"][0] - found["mass"][2]) / 0.01 == pytest.approx(lost @ [1, 4, 1] / 6, rel=2e-4)


def test_a_reduced_model_follows_a_switched_field_and_tensor():
    tensor = [[1, "0.5 * (t > 0.5)"], ["0.5 * (t > 0.5)", 1]]
    states = [fpe.State("a", 0.6, tensor, initial="x < 0.5", drift=["5 * (t > 0.3)", 0]), fpe.State("b", 0.9, 0)]
    problem = fpe.Problem(grid(14, 14), states, fpe.Switching(a=2), {"default": "reflecting", "xmax": {"robin": 1}})
    reduced, whole = (fpe.solve(problem, [0.4, 1], method) for method in (fpe.Solver(reduction="krylov"), None))
    assert reduced.statistics["basis_size"] < 100
    assert whole.statistics["reduction"] == "none"
    assert max(distance(reduced, whole, t) for t in (0.4, 1)) < reduced.error_estimate + whole.error_estimate < 2e-6


@pytest.mark.parametrize("method", [*GRADED.values(), fpe.CQ(steps=3)])
@pytest.mark.parametrize(("cells", "initial"), [(8, 0), (1, 1)])
@pytest.mark.filterwarnings("ignore::fpe_internal.MeshWarning")
def test_nothing_to_solve_for(cells, initial, method):
    problem = fpe.Problem(grid(cells), [fpe.State("a", 0.5, "1 + t", initial=initial)])
    assert fpe.solve(problem, [1], method).observables["mass"] == 0


def test_a_solution_that_dies_away_stays_on_the_reduced_model():
    problem = fpe.Problem(grid(50), [fpe.State("a", 1, "1 + t", initial=1)])
    with pytest.warns(fpe.DecayedWarning):
        solution = fpe.solve(problem, [0.5, 10], fpe.Solver(reduction="krylov"))
    assert solution.statistics["reduction"] == "krylov"
    assert solution.observables["mass"] == pytest.approx([8 / np.pi**2 * np.exp(-0.625 * np.pi**2), 0], rel=3e-3)


@pytest.mark.parametrize("diffusivity", ["where(x < 0.9, 1 + t, 1e-9)", "max((1 + t) * (x < 0.9), 1e-9)"])
def test_a_slow_part_keeps_its_own_diffusivity(diffusivity):
    def masses(diffusivity, method):
        state = fpe.State("a", 1, diffusivity, initial="where(x < 0.9, 1, 1e-4)")
        return fpe.solve(fpe.Problem(grid(100), [state]), [5, 10], method).observables["mass"]

    summed = masses("(1 + t) * (x < 0.9) + 1e-9 * (x > 0.9)", fpe.Solver(tolerance=1e-8))
    assert masses(diffusivity, fpe.Solver(reduction="krylov")) == pytest.approx(summed, rel=1e-6, abs=0)


def test_equal_steps_warn_of_a_jump():
    with pytest.warns(fpe.StepWarning, match="order 1 and not 2"):
        fpe.solve(one_mode("1 + (t > 0.5)"), [1], fpe.CQ(steps=20, order=2))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"diffusivity": "x + cos(4 * t)"}, r"diffusivity: it falls to -0.9.* at t = 0.7"),
        ({"diffusivity": [["1 - 2 * t"]]}, "at t = .* not positive semi-definite"),
        ({"diffusivity": "1 + (x < t)"}, "does a jump move"),
        ({"diffusivity": "sqrt(0.5 - t)"}, "diffusivity.* NaN"),
        ({"switching": fpe.Switching(a="0.5 - t")}, "only a steady rate"),
        ({"method": fpe.Laplace()}, "solver.method.*depends on t"),
        ({"observe": fpe.Observe(quantiles=[0.5])}, "quantiles.*survival"),
    ],
)
def test_refusals(keys, message):
    keys = dict(keys)
    method, state = keys.pop("method", None), fpe.State("a", 0.5, keys.pop("diffusivity", "1 + t"), initial=1)
    with pytest.raises(fpe.InputError, match=message):
        fpe.solve(fpe.Problem(grid(8), [state, fpe.State("b", 1)], **keys), [1], method)
