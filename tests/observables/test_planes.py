"""The flux through a plane, and the amount that has crossed it, against closed forms."""

import numpy as np
import pytest
from support import grid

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
