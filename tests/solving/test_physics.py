"""Walls, drift, coefficients and observables, against closed forms."""

import math

import mpmath
import numpy as np
import pytest
import reference
import scipy.integrate
import ufl
from dolfinx import fem
from support import distance, example_5, grid, nodal

import fpe_internal as fpe

CLOSED = {"default": "reflecting"}
METHODS = {
    "laplace": fpe.Laplace(tolerance=1e-8),
    "reduced": fpe.CQ(steps=400, order=3, tolerance=1e-8),
    "whole": fpe.CQ(steps=400, order=3, reduction="none"),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def inverse(function, t):
    return reference.inverted(lambda z: [function(z)], t, 1)[0]


@pytest.mark.filterwarnings("ignore:the output at")
@pytest.mark.parametrize("drift", [None, ["y", "1 - x"]])
@pytest.mark.parametrize(
    "method",
    [None, fpe.CQ(steps=50, order=4), fpe.CQ(steps=50, reduction="none"), fpe.CQ(steps=300, order=2, reduction="none")],
)
def test_reflecting_walls_conserve_mass(method, drift):
    states = [
        fpe.State("a", 0.3, initial="(x > 0.5) * (y < 0.75)", drift=drift),
        fpe.State("b", 0.9, diffusivity=100, initial=fpe.PointMass([0.3, 0.3], 2)),
        fpe.State("c", 1, diffusivity=0.01),
    ]
    switching = fpe.Switching({"a -> b": 1e4, "b -> c": 3, "c -> a": 1e3})
    solution = fpe.solve(fpe.Problem(grid(16, 16), states, switching, CLOSED), [0, 1e-6, 1, 200, 400, 1e4], method)
    assert solution.observables["mass"] == pytest.approx(2.375, rel=1e-10)


@each_method
@pytest.mark.parametrize("kind", ["robin", "fixed", "inflow"])
def test_walls_against_the_transform_of_the_continuous_problem(kind, method):
    alpha, diffusivity, kappa = 0.6, 0.5, 2.0
    wall = {"robin": kappa, "fixed": "1 + t", "inflow": "1 + t"}[kind]
    state = fpe.State("a", alpha, diffusivity, initial=float(kind == "robin"))
    boundary = {"xmin": "reflecting", "xmax": {kind: wall}}
    problem = fpe.Problem(grid(80), [state], None, boundary, fpe.Observe(probes={"left": [0], "right": [1]}), degree=2)
    observed = fpe.solve(problem, [0.3, 1.0], method).observables

    def amplitude(z):  # U = amplitude cosh(k x), plus z^-alpha for the initial value 1
        k, data = mpmath.sqrt(z**alpha / diffusivity), 1 / z + 1 / z**2
        value, slope = mpmath.cosh(k), diffusivity * k * mpmath.sinh(k)
        choices = {"robin": -kappa * z**-alpha / (slope + kappa * value), "fixed": z ** (1 - alpha) * data / value}
        return choices.get(kind, data / slope), value, slope

    for index, t in enumerate(observed["t"]):
        exact = {
            "probe.left": inverse(lambda z: z ** (alpha - 1) * amplitude(z)[0], t) + state.initial,
            "probe.right": inverse(lambda z: z ** (alpha - 1) * amplitude(z)[0] * amplitude(z)[1], t) + state.initial,
            "flux.xmax": inverse(lambda z: -amplitude(z)[0] * amplitude(z)[2], t),
        }
        assert {name: observed[name][index] for name in exact} == pytest.approx(exact, rel=3e-6)


@each_method
def test_mass_balance_closes_with_every_kind_of_wall(method):
    states = [
        fpe.State("a", 0.7, "0.5 + x * y", initial="x * y", source="(1 + sin(3 * t)) * x", drift=[1, "y * (1 - y)"]),
        fpe.State("b", 1, 0.3, source="exp(-t) * (y > 0.5)"),
        fpe.State("c", 0.5, 0, initial=1),
    ]
    boundary = {
        "xmin": {"inflow": {"a": "t * y", "b": "cos(y - t)"}},
        "xmax": "outflow",
        "ymin": {"fixed": {"a": "t * x + 1"}},
        "lid": {"robin": "1 + x", "where": "y > 0.99 and x < 0.5"},
    }
    switching = fpe.Switching({"a -> b": "1 + x", "b -> c": 2, "c -> a": "y"})
    times = np.linspace(0.5, 1, 41)
    observed = fpe.solve(fpe.Problem(grid(8, 8), states, switching, boundary), times, method).observables
    fluxes = [observed[f"flux.{key}"] for key in (*boundary, "default")]
    supplied = (1 + np.sin(3 * times)) / 2 + np.exp(-times) / 2
    gained = scipy.integrate.simpson(supplied - sum(fluxes), x=times)
    assert observed["mass"][-1] - observed["mass"][0] == pytest.approx(gained, abs=1e-6)
    assert fluxes[0] == pytest.approx(-times / 2 - np.sin(1 - times) - np.sin(times), rel=1e-6)


@each_method
def test_each_absorbing_wall_gets_its_own_flux(method):
    state = fpe.State("a", 0.5, initial=fpe.PointMass([0.25]))
    problem = fpe.Problem(grid(40), [state], boundary={"xmin": "absorbing", "xmax": "absorbing"}, degree=2)
    observed = fpe.solve(problem, [0.2], method).observables
    for key, rest in (("xmin", 0.75), ("xmax", 0.25)):
        exact = inverse(lambda z, rest=rest: mpmath.sinh(z**0.25 * rest) / mpmath.sinh(z**0.25), 0.2)
        assert observed[f"flux.{key}"][0] == pytest.approx(exact, rel=1e-6)


@each_method
def test_boundary_value_on_one_state_leaves_the_others_at_zero(method):
    states = [fpe.State("a", 0.5), fpe.State("b", 0.8), fpe.State("c", 0.6, 0)]
    solution = fpe.solve(fpe.Problem(grid(8, 8), states, boundary={"xmin": {"fixed": {"b": 2}}}), [1.0], method)
    x, (a, b, c) = nodal(solution)
    assert not a.any()
    assert not c.any()
    assert b[(x[:, 0] == 0) & (abs(x[:, 1] - 0.5) < 0.4)] == pytest.approx(2)
    squared = fem.assemble_scalar(fem.form(solution.field("b") ** 2 * ufl.dx))
    assert solution.observables["norm.b"][0] == pytest.approx(math.sqrt(squared), rel=1e-10)


@each_method
def test_an_immobile_state_is_not_absorbed_by_a_wall(method):
    states = [fpe.State("free", 1), fpe.State("stuck", 0.5, 0, initial=1)]
    solution = fpe.solve(fpe.Problem(grid(4, 4), states, fpe.Switching({"stuck -> free": 2})), [1.0], method)
    assert nodal(solution)[1][1] == pytest.approx(math.exp(4) * math.erfc(2), rel=1e-6)  # E_1/2(-2)


@pytest.mark.parametrize("method", [fpe.Laplace(), fpe.CQ(steps=60, order=2), fpe.CQ(steps=60, reduction="none")])
def test_metres_and_micrometres_agree(method):
    def solved(unit):
        states = [
            fpe.State("a", 0.6, unit**2, f"(x / {unit} - 0.4)^2 + (y / {unit} - 0.5)^2 < 0.05", drift=[2 * unit, 0]),
            fpe.State("b", 1, 0.1 * unit**2, fpe.PointMass([0.7 * unit, 0.5 * unit], 0.1 * unit**2)),
        ]
        observe = fpe.Observe({"p": [0.3 * unit, 0.3 * unit]}, msd_origin=[0, 0])
        walls = {"xmax": {"robin": 3 * unit}, "ymin": "reflecting"}
        return fpe.solve(
            fpe.Problem(grid(16, 16, scale=unit), states, fpe.Switching(a=2), walls, observe), [0.02, 0.2], method
        )

    small, large = solved(1e-6), solved(1.0)
    assert distance(small, large) < 1e-6
    for name, power in {"mass": 2, "probe.p": 0, "msd": 2, "flux.xmax": 2, "flux.default": 2, "survival": 0}.items():
        assert small.observables[name] / 1e-6**power == pytest.approx(large.observables[name], rel=1e-6)


def as_ufl(domain):
    x = ufl.SpatialCoordinate(domain.mesh)
    return ufl.conditional((x[0] - 0.5) ** 2 + (x[1] - 0.47) ** 2 < 0.04, 1.0, 0.0)


@pytest.mark.parametrize(
    "disc",
    [
        lambda domain: "(x - 0.5)^2 + (y - 0.5)^2 < 0.04",
        lambda domain: "(x - 0.4321)^2 + (y - 0.5678)^2 < 0.04",
        lambda domain: lambda x: (x[0] - 0.5) ** 2 + (x[1] - 0.51) ** 2 < 0.04,
        as_ufl,
    ],
)
def test_a_disc_gets_its_mass_right(disc):
    domain = grid(64, 64)
    problem = fpe.Problem(domain, [fpe.State("a", 0.5, initial=disc(domain))], boundary=CLOSED)
    assert fpe.solve(problem, [0.1]).observables["mass"] == pytest.approx(0.04 * np.pi, rel=1e-4)


def test_a_ball_and_a_slab_get_their_masses_right():
    states = [
        fpe.State("a", 1, initial="(x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2 < 0.09"),
        fpe.State("b", 1, initial="x < 0.37"),
    ]
    observed = fpe.solve(fpe.Problem(grid(12, 12, 12), states, boundary=CLOSED), [0.1]).observables
    assert [observed["mass.a"][0], observed["mass.b"][0]] == pytest.approx([0.036 * np.pi, 0.37], rel=1e-3)


def test_all_forms_of_data_give_one_answer():
    domain = grid(8, 8)
    x, function = ufl.SpatialCoordinate(domain.mesh), fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    function.interpolate(lambda x: 1 + x[0])

    def solved(data):
        states = [fpe.State("a", 0.5, data, data, data, [data, 0]), fpe.State("b", 1)]
        walls = {
            "xmin": {"fixed": {"a": data}},
            "ymin": {"robin": data},
            "ymax": {"inflow": {"b": data}},
            "xmax": "outflow",
        }
        return fpe.solve(
            fpe.Problem(domain.mesh, states, fpe.Switching(a=data), walls), [0.1], fpe.Solver(tolerance=1e-9)
        )

    formula = solved("1 + x")
    assert max(distance(solved(data), formula) for data in (lambda x: 1 + x[0], 1 + x[0], function)) < 1e-8


def test_all_forms_of_a_drift_give_one_answer():
    domain = grid(8, 8)
    x = ufl.SpatialCoordinate(domain.mesh)
    drifts = ["y", -1], lambda x: (x[1], -1), ufl.as_vector([x[1], -1])
    first, *others = (fpe.solve(fpe.Problem(domain, [fpe.State("a", 0.5, 1, 1, drift=v)]), [0.1]) for v in drifts)
    assert max(distance(other, first) for other in others) < 1e-6


def test_ritz_projection_interpolates_in_one_dimension():
    state = fpe.State("a", 0.5, initial="sin(pi * x)", projection="ritz")
    x, values = nodal(fpe.solve(fpe.Problem(grid(10), [state]), [0, 1]), 0)
    assert values[0] == pytest.approx(np.sin(np.pi * x[:, 0]), abs=1e-12)


def test_varying_diffusivity_and_rate_reach_their_equilibrium():
    states = [fpe.State("a", 1, "1 + 9 * (x > 0.5)"), fpe.State("b", 1, 0)]
    walls = {"xmin": {"fixed": {"a": 1}}}
    solution = fpe.solve(
        fpe.Problem(grid(40), states, fpe.Switching({"a -> b": "1 + x", "b -> a": "2 + 2 * x"}), walls), 100
    )
    x, (a, b) = nodal(solution)
    exact = np.interp(x[:, 0], [0, 0.5, 1], [1, 1 / 11, 0])
    assert np.array([a, b]) == pytest.approx(np.array([exact, exact / 2]), abs=1e-6)


def test_mean_squared_displacement_in_free_space():
    state = fpe.State("a", 0.6, 0.002, fpe.PointMass([0.5, 0.5]))
    problem = fpe.Problem(grid(32, 32), [state], None, CLOSED, fpe.Observe(msd_origin=[0.5, 0.5]), degree=2)
    times = np.array([0.03, 0.1])
    assert fpe.solve(problem, times, fpe.Solver(tolerance=1e-9)).observables["msd"] == pytest.approx(
        0.008 * times**0.6 / math.gamma(1.6), rel=1e-5
    )


def escape(alpha, walls=None, **options):
    observe = fpe.Observe(quantiles=[0.1, 0.9])
    problem = fpe.Problem(
        grid(60), [fpe.State("a", alpha, initial=fpe.PointMass([0.5]))], None, walls or {}, observe, 2
    )
    return fpe.solve(problem, [0.05], **options).first_passage


@pytest.mark.parametrize("alpha", [0.5, 1])
def test_escape_quantiles_reach_beyond_the_last_output(alpha):
    for level, t in escape(alpha).quantiles.items():
        assert inverse(lambda z: 1 / (z * mpmath.cosh(z ** (alpha / 2) / 2)), t) == pytest.approx(level, rel=1e-5)


def test_mean_first_passage_time_is_finite_only_for_ordinary_diffusion():
    assert escape(1).mean == pytest.approx(1 / 8, rel=1e-6)
    assert escape(0.99, method=fpe.CQ(steps=20)).mean == math.inf


def test_particles_that_never_escape():
    states = [fpe.State("a", 1, initial=fpe.PointMass([0.5])), fpe.State("trapped", 1, 0)]
    problem = fpe.Problem(
        grid(40), states, fpe.Switching({"a -> trapped": 4}), observe=fpe.Observe(quantiles=[0.5, 0.7])
    )
    passage = fpe.solve(problem, [1.0]).first_passage  # the share that escapes is 1 / cosh(1) = 0.648
    assert (math.isfinite(passage.quantiles[0.5]), passage.quantiles[0.7], passage.mean) == (True, math.inf, math.inf)


def test_drift_too_strong_for_the_mesh_is_warned_of():
    problem = fpe.Problem(grid(10, 100), [fpe.State("a", 1, 0.01, initial=1, drift=[1, 0])])
    with pytest.warns(fpe.AccuracyWarning, match="Peclet number 5 > 1"):
        fpe.solve(problem, [0.1])


@pytest.mark.parametrize(("initial", "message"), [("1 / x", "singular"), ("x > 2", "0 wherever it was sampled")])
def test_data_that_the_mesh_cannot_hold_are_warned_of(initial, message):
    with pytest.warns(fpe.AccuracyWarning, match=message):
        fpe.solve(fpe.Problem(grid(10), [fpe.State("a", 0.5, initial=initial)]), [0.1])


def released(point, diffusivity=1.0):
    states = [fpe.State("a", 1, diffusivity, fpe.PointMass([point]))]
    return fpe.solve(fpe.Problem(grid(40), states, observe=fpe.Observe(quantiles=[0.5])), [0.1])


def test_a_release_that_the_mesh_does_not_resolve_is_reported():
    with pytest.warns(fpe.AccuracyWarning, match=r"narrower than a cell before t = 3\.1e\+05"):
        released(0.5, 1e-9)
    with pytest.warns(fpe.AccuracyWarning, match="100% of the initial mass"):
        assert math.isnan(released(0).first_passage.mean)
    assert math.isnan(released(0.015).first_passage.quantiles[0.5])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: fpe.Problem(grid(4), [fpe.State("a", 1)], {"a -> b": 1}), "must be a Switching"),
        (lambda: fpe.solve("case.toml", [1]), "must be a Problem"),
        (lambda: fpe.fit("case.toml"), "must be a Case"),
        (lambda: fpe.Boundary("fixed", {}), "needs a value"),
        (lambda: fpe.Time(20, 10.0), "a time or a count"),
        (lambda: fpe.solve(example_5(4), [1]).plot("one"), "t must be a finite number"),
        (
            lambda: fpe.solve(fpe.Problem(grid(4), [fpe.State("a", 1, 1, lambda x: x[0] > 0 and 1)]), 1),
            "a.initial.*where",
        ),
    ],
)
def test_mistakes_in_python(mistake, message):
    with pytest.raises(fpe.InputError, match=message):
        mistake()


def test_three_states_agree_with_particles():
    states = [
        fpe.State("a", 0.5, 0.3, fpe.PointMass([0.4, 0.5])),
        fpe.State("b", 0.8, 0.1, drift=[0.3, 0]),
        fpe.State("c", 1.0, 0.02, initial="2 * (x < 0.5) * y"),
    ]
    switching = fpe.Switching({"a -> b": 2, "b -> c": 3, "c -> a": 1, "b -> a": 0.5})
    observe = fpe.Observe(regions={"left": "x < 0.3"}, msd_origin=[0.4, 0.5])
    problem = fpe.Problem(grid(40, 40), states, switching, {**CLOSED, "xmax": "absorbing"}, observe, degree=2)
    times = [0.05, 0.5, 5.0]
    solved, walked = fpe.solve(problem, times).observables, fpe.simulate_particles(problem, times, count=200_000)
    scores = np.array(
        [(walked.observables[k] - solved[k]) / error for k, error in walked.stderr.items() if error.all()]
    )
    assert scores.size >= 30
    assert abs(scores).max() < 3.5


def test_a_sweep_reuses_its_basis_and_checks_it():
    domain = example_5(24).mesh

    def problem(alpha, a, edge=0.5):
        states = [fpe.State("one", alpha, initial=f"x > {edge}"), fpe.State("two", 0.6)]
        return fpe.Problem(domain, states, fpe.Switching(a=a))

    with fpe.Sweep() as sweep:
        variants = [problem(0.4, 1), problem(0.45, 2), problem(1, 300), problem(0.4, 1, edge=0.2)]
        swept = [sweep.solve(variant, [0.1]) for variant in variants]
    assert swept[1].statistics["solves"] <= 2 < swept[0].statistics["solves"]
    for solution, variant in zip(swept, variants, strict=True):
        assert distance(solution, fpe.solve(variant, [0.1], fpe.Solver(tolerance=1e-10))) < 1e-6
