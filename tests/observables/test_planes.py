"""The flux through a plane, and the amount that has crossed it, against closed forms."""

import numpy as np
import pytest
from scipy.special import erfc
from support import SHARED, grid, needs_shared

import fpe_internal as fpe

TIMES = np.array([0.05, 0.3, 1.0])


def inverted(transform, times, nodes=24):
    """By the fixed Talbot contour of Abate and Valko."""
    angles = np.pi * np.arange(1, nodes) / nodes
    cot = 1 / np.tan(angles)
    contour = 0.4 * nodes * np.r_[1, angles * (cot + 1j)]
    weights = np.exp(contour) * np.r_[0.5, 1 + 1j * (angles * (1 + cot**2) - cot)]
    return np.array([0.4 / t * sum(weights * [transform(z) for z in contour / t]).real for t in times])


INLETS = {
    "inflow": {"inflow": {"water": "exp(-t)"}},
    "fixed": {"fixed": {"water": "exp(-t)"}},
    "robin": {"robin": 3, "outside": {"water": "exp(-t)"}},
}
OUTLETS = {"outflow": "outflow", "absorbing": "absorbing", "reflecting": "reflecting"}
K, V, SOURCE, DECAYS, ORDERS, FORTH, BACK = 0.2, 0.7, 0.4, (0.3, 0.1), (0.8, 0.5), 2.0, 1.5


def column(inlet, outlet, planes, cells=23, degree=3):
    states = [
        fpe.State("water", ORDERS[0], diffusivity=K, drift=[V], source=SOURCE, decay=DECAYS[0]),
        fpe.State("soil", ORDERS[1], diffusivity=0, initial=0.5, decay=DECAYS[1]),
    ]
    rates = fpe.Switching({"water -> soil": FORTH, "soil -> water": BACK})
    walls = {"xmin": INLETS[inlet], "xmax": OUTLETS[outlet]}
    return fpe.Problem(grid(cells), states, rates, walls, fpe.Observe(planes=planes), degree)


def column_flux(z, x, inlet, outlet):
    """The water's activity solves loss U + V U' - K U'' = supply."""
    water, soil = ((z + decay) ** order for decay, order in zip(DECAYS, ORDERS, strict=True))
    loss = water + FORTH * soil / (soil + BACK)
    level = (SOURCE / z + 0.5 * BACK / (soil + BACK)) / loss
    roots = (V + np.array([1, -1]) * np.sqrt(V**2 + 4 * K * loss)) / (2 * K)

    def activity(x):
        return np.r_[np.exp(roots * (x - np.array([1, 0]))), level]

    def flux(x):
        return activity(x) * (V - K * np.r_[roots, 0])

    signal, of_signal = np.r_[0, 0, 1 / (z + 1)], np.r_[0, 0, water / (z + DECAYS[0]) ** (2 * ORDERS[0] - 1) / (z + 1)]
    left = {
        "inflow": flux(0) - signal,
        "fixed": activity(0) - of_signal,
        "robin": flux(0) + 3 * (activity(0) - of_signal),
    }[inlet]
    right = {"outflow": flux(1) - V * activity(1), "absorbing": activity(1), "reflecting": flux(1)}[outlet]
    conditions = np.array([left, right])
    return flux(x) @ np.r_[np.linalg.solve(conditions[:, :2], -conditions[:, 2]), 1]


@pytest.mark.parametrize(
    ("inlet", "outlet", "reduction"),
    [("inflow", "outflow", "auto"), ("fixed", "absorbing", "krylov"), ("robin", "reflecting", "auto")],
)
def test_a_column_with_all_terms(inlet, outlet, reduction):
    places = {"inlet": 0.0, "first_cell": 0.01, "sampler": 0.4, "outlet": 1.0}
    planes = places | {"back": {"point": [0.4], "normal": [-2]}}
    found = fpe.solve(column(inlet, outlet, planes), [0, *TIMES], fpe.Solver(reduction=reduction)).observables
    for name, x in places.items():
        flux = inverted(lambda z, x=x: column_flux(z, x, inlet, outlet), TIMES)
        crossed = inverted(lambda z, x=x: column_flux(z, x, inlet, outlet) / z, TIMES)
        assert found[f"plane.{name}"][1:] == pytest.approx(flux, abs=3e-6)
        assert found[f"crossed.{name}"] == pytest.approx([0, *crossed], abs=3e-6)
    assert np.isnan(found["plane.sampler"][0])
    assert found["plane.back"][1:] == pytest.approx(-found["plane.sampler"][1:], abs=1e-6)
    assert found["crossed.back"] == pytest.approx(-found["crossed.sampler"], abs=1e-6)


@pytest.mark.parametrize(
    ("plane", "message"),
    [
        (1.5, "misses the mesh"),
        ({"point": [0.5, 0.5]}, "give a normal with 2"),
        ({"point": [0.5, 0.5], "normal": [1, 0]}, "point has 2 component"),
        ({"point": 0.5, "normal": 0}, "normal is 0"),
        ({"normal": 1}, "point is missing"),
        ({"point": 0.5, "nromal": 1}, "normal"),
        ("middle", "finite number"),
    ],
)
def test_a_bad_plane_is_named(plane, message):
    with pytest.raises(fpe.InputError, match=f"planes.gauge.*{message}"):
        fpe.solve(column("inflow", "outflow", {"gauge": plane}), 1)


def test_a_plane_is_a_goal():
    solver = fpe.Solver(accuracy=1e-5, goals=["plane.gauge", "crossed.gauge"])
    solution = fpe.solve(column("fixed", "outflow", {"gauge": 0.4}, cells=3, degree=2), TIMES, solver)
    flux = inverted(lambda z: column_flux(z, 0.4, "fixed", "outflow"), TIMES)
    assert (abs(solution.observables["plane.gauge"] - flux) <= solution.errors["plane.gauge"]).all()
    assert solution.mesh_error <= 1e-5 and solution.statistics["adapted"]["cells"] < 100


def solved(mesh, states, planes, boundary=None, times=TIMES, method=None, degree=2, rates=None):
    observe, switching = fpe.Observe(planes=planes), fpe.Switching(rates or {})
    return fpe.solve(fpe.Problem(mesh, states, switching, boundary or {}, observe, degree), times, method).observables


@pytest.mark.parametrize("reduction", ["auto", "krylov"])
@pytest.mark.parametrize("walls", [{}, {"xmin": "absorbing", "ymax": "absorbing"}])
def test_an_oblique_plane_that_cuts_absorbing_walls(walls, reduction):
    """The density is exp(-2 pi^2 t / 10) sin(pi x) sin(pi y), and the line goes from (0, 0.2) to (0.8, 1)."""
    state, plane = fpe.State("a", 1, 0.1, initial="sin(pi * x) * sin(pi * y)"), {"point": [0, 0.2], "normal": [-1, 1]}
    found = solved(grid(7, 6), [state], {"p": plane}, walls, method=fpe.Solver(reduction=reduction), degree=3)
    rate, first = 0.2 * np.pi**2, 0.1 * np.pi * 0.8 * np.sin(0.2 * np.pi)
    assert found["plane.p"] == pytest.approx(first * np.exp(-rate * TIMES), rel=1e-4)
    assert found["crossed.p"] == pytest.approx(first * (1 - np.exp(-rate * TIMES)) / rate, rel=1e-4)


def test_a_plane_that_cuts_walls_of_every_kind():
    """The steady density 1 + x + 2 y has the flux (-1, -2) + (0, 1) G."""
    walls = {
        "xmin": {"fixed": {"a": "1 + 2 * y"}},
        "xmax": {"inflow": {"a": 1}},
        "ymin": {"inflow": {"a": "x - 1"}},
        "ymax": {"robin": 2, "outside": {"a": "(5 + x) / 2"}},
    }
    planes = {"along": {"point": [0.37, 0], "normal": [1, 0]}, "across": {"point": [0, 0.61], "normal": [0, 1]}}
    state = fpe.State("a", 1, drift=[0, 1], initial="1 + x + 2 * y", source=2)
    found = solved(grid(4, 5), [state], planes, walls, degree=1)
    assert found["plane.along"] == pytest.approx([-1] * 3, abs=1e-6)
    assert found["crossed.across"] == pytest.approx((1.5 + 2 * 0.61 - 2) * TIMES, abs=1e-6)


@pytest.mark.parametrize(
    ("data", "crossed"),
    [
        ({"initial": "x < 0.43"}, lambda t: np.sqrt(0.01 * t / np.pi)),
        ({"initial": lambda x: x[0] < 0.43}, lambda t: np.sqrt(0.01 * t / np.pi)),
        ({"source": "3 * (x < 0.43)"}, lambda t: 2 * t * np.sqrt(0.01 * t / np.pi)),
        ({"source": "t * (x < 0.43)"}, lambda t: 4 / 15 * t**2 * np.sqrt(0.01 * t / np.pi)),
        ({"initial": fpe.PointMass([0.42], 2)}, lambda t: erfc(0.01 / np.sqrt(0.04 * t))),
        ({"initial": fpe.PointMass([0.43], 2)}, lambda t: 0 * t),
    ],
)
def test_data_that_jump_at_the_plane_are_not_smeared_across_it(data, crossed):
    times = np.array([0.3, 0.6])
    found = solved(grid(30), [fpe.State("a", 1, 0.01, **data)], {"p": 0.43}, {"default": "reflecting"}, times, degree=3)
    assert found["crossed.p"] == pytest.approx(crossed(times), abs=2e-5)


def test_a_deposit_that_ends_at_the_plane():
    states = [fpe.State("a", 1, 0.01), fpe.State("b", 0.6, 0, initial="x < 0.43")]
    times = np.array([0.3, 0.6])
    found = solved(grid(30), states, {"p": 0.43}, {"default": "reflecting"}, times, rates={"b -> a": 2}, degree=3)

    def flux(z):
        return 2 / (z**0.6 + 2) * np.sqrt(0.01 / z) / 2

    assert found["plane.p"] == pytest.approx(inverted(flux, times), rel=2e-3)
    assert found["crossed.p"] == pytest.approx(inverted(lambda z: flux(z) / z, times), rel=2e-3)


@pytest.mark.parametrize(("symmetry", "dimension"), [("cylindrical", 2), ("spherical", 3)])
def test_with_a_symmetry_it_is_a_shell(symmetry, dimension):
    """A uniform source in a ball with an absorbing wall: at last, all that is made inside a shell crosses it."""
    found = solved(grid(5, symmetry=symmetry), [fpe.State("a", 1, source=1)], {"p": 0.45}, times=[20])
    assert found["plane.p"] == pytest.approx([np.pi * 0.45**dimension * (1 if dimension == 2 else 4 / 3)], rel=1e-7)


@needs_shared
def test_the_equator_of_a_closed_surface():
    sphere, equator = (
        fpe.Mesh(file=SHARED / "meshes/surfacesphere_bin.msh").build(),
        {"point": [0, 0, 0], "normal": [0, 0, -1]},
    )
    found = solved(
        sphere, [fpe.State("a", 1, initial="1 + z")], {"p": equator}, method=fpe.Solver(reduction="krylov"), degree=1
    )
    assert found["plane.p"] == pytest.approx(2 * np.pi * np.exp(-2 * TIMES), rel=0.05)  # its facets are flat


def test_coefficients_that_depend_on_time():
    """With a diffusivity (1 + t) / 10, time runs as t + t^2 / 2."""
    state = fpe.State("a", 1, "(1 + t) / 10", initial="sin(pi * x) * sin(pi * y)")
    found = solved(grid(6, 6), [state], {"p": {"point": [0, 0.2], "normal": [-1, 1]}}, degree=3)
    rate, first = 0.2 * np.pi**2, 0.1 * np.pi * 0.8 * np.sin(0.2 * np.pi)
    left = np.exp(-rate * (TIMES + TIMES**2 / 2))
    assert found["plane.p"] == pytest.approx(first * (1 + TIMES) * left, rel=3e-4)
    assert found["crossed.p"] == pytest.approx(first * (1 - left) / rate, rel=3e-4)


def test_a_drift_that_depends_on_time_and_leaves_through_a_wall_that_is_cut():
    state, walls = fpe.State("a", 1, drift=["1 + t", "2 * t"], initial=1), {"xmax": "outflow", "ymax": "outflow"}
    walls |= {"xmin": {"inflow": {"a": "1 + t"}}, "ymin": {"fixed": {"a": 1}}}
    found = solved(grid(3, 3), [state], {"p": {"point": [0.4, 0], "normal": [1, 0]}}, walls, degree=1)
    assert found["plane.p"] == pytest.approx(1 + TIMES, rel=1e-6)
    assert found["crossed.p"] == pytest.approx(TIMES + TIMES**2 / 2, rel=1e-6)
