"""The density along a line: its values, its errors, its file and its picture."""

import csv

import numpy as np
import pytest
from support import columns, grid

import fpe_internal as fpe
from fpe_internal.cli.main import main

DIAGONAL = {"start": [0, 0.1], "end": [1, 0.7], "points": 12}


def heated_plate(cells, degree, **observe):
    """One state has the density x + exp(-2 pi^2 t) sin(pi x) sin(pi y), and the other stays as it is."""
    states = [
        fpe.State("a", 1, initial="x + sin(pi * x) * sin(pi * y)"),
        fpe.State("b", 1, diffusivity=0, initial="x > 0.43"),
    ]
    walls = {"default": {"fixed": {"a": "x"}}}
    return fpe.Problem(grid(cells, cells), states, boundary=walls, observe=fpe.Observe(**observe), degree=degree)


def exact(profile):
    t, x, y = (profile[key] for key in "txy")
    return x + np.exp(-2 * np.pi**2 * t) * np.sin(np.pi * x) * np.sin(np.pi * y)


@pytest.mark.parametrize("method", [fpe.Solver(reduction="krylov"), fpe.CQ(steps=40, order=3, reduction="none")])
def test_a_profile_is_the_exact_density(method):
    solution = fpe.solve(heated_plate(6, 3, profiles={"cut": DIAGONAL}), [0, 0.02, 0.05], method)
    profile = solution.profiles["cut"]
    assert list(profile) == ["t", "distance", "x", "y", "density", "density.a", "density.b"]
    assert profile["distance"][0, -1] == pytest.approx(np.hypot(1, 0.6))
    assert profile["density.a"] == pytest.approx(exact(profile), abs=5e-4)
    assert profile["density.b"] == pytest.approx(1.0 * (profile["x"] > 0.43), abs=1e-6)
    assert profile["density"] == pytest.approx(profile["density.a"] + profile["density.b"])
    assert not [name for name in solution.observables if name.startswith("profile")]


def test_its_errors_cover_the_true_ones():
    solution = fpe.solve(heated_plate(6, 1, profiles={"cut": DIAGONAL}), [0.02, 0.05], fpe.Solver(mesh_error=True))
    profile = solution.profiles["cut"]
    true = abs(profile["density.a"] - exact(profile))
    assert (true <= profile["error.a"] + 1e-12).all()
    assert 1e-3 < profile["error.a"].max() < 4 * true.max()
    assert list(solution.errors) == list(solution.observables)


def test_a_diameter_reaches_the_wall_of_a_disc_and_no_further():
    lines = {"across": {"start": [-0.6, -0.8], "end": [0.72, 0.96], "points": 12}}
    state, disc = fpe.State("a", 1, initial=2), fpe.Mesh("disc", radius=1, size=0.4).build()
    problem = fpe.Problem(disc, [state], boundary={"default": "reflecting"}, observe=fpe.Observe(profiles=lines))
    with pytest.warns(fpe.InputWarning, match="1 of its 12 points lie outside"):
        density = fpe.solve(problem, 1).profiles["across"]["density"][0]
    assert density == pytest.approx([*[2] * 11, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ({"start": [2, 2], "end": [3, 3]}, "all its points lie outside"),
        ({"start": 0, "end": 1}, "start has 1 component"),
        ({"start": [0, 0], "end": 1}, "end has 1"),
        ({"start": [0, 0], "end": [0, 0]}, "same point"),
        ({"start": [0, 0]}, "end is missing"),
        (DIAGONAL | {"points": 1e9}, "from 2 to 10,000"),
        ([0, 1], "must be a table"),
    ],
)
def test_a_bad_line_is_named(line, message):
    with pytest.raises(fpe.InputError, match=f"profiles.cut.*{message}"):
        fpe.solve(heated_plate(2, 1, profiles={"cut": line}), 1)


def test_a_data_frame_holds_the_columns_and_their_errors():
    pytest.importorskip("pandas")
    solution = fpe.solve(heated_plate(3, 1, profiles={"cut": DIAGONAL}), [0.02, 0.05], fpe.Solver(mesh_error=True))
    frame = solution.dataframe()
    assert frame.loc[0.05, "mass.a"] == solution.observables["mass.a"][1]
    assert frame["error.mass"].tolist() == solution.errors["mass"].tolist()
    assert solution.dataframe("cut").loc[0.05]["density"].tolist() == solution.profiles["cut"]["density"][1].tolist()
    with pytest.raises(fpe.InputError, match="cut"):
        solution.dataframe("cat")


CASE = """
parameters = { L = 1 }
mesh = { shape = "interval", cells = 16, degree = 2 }
states.a = { alpha = 1, initial = "sin(pi * x)" }
time = { end = 0.1, output = [0.05, 0.1] }
output.fields = false
observe.planes.gauge = "L / 4"
observe.profiles."=$half/way" = { start = 0, end = "L / 2", points = 5 }
"""


def test_the_commands_write_and_draw_it(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    out = tmp_path / "out"
    assert not main(["run", str(tmp_path / "case.toml"), "--out", str(out)])
    with (out / "profiles.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["profile", "t", "distance", "x", "density", "density.a", "error", "error.a"]
    assert {row[0] for row in rows} == {"'=$half/way"}
    t, _, x, density, _, error, _ = np.array([row[1:] for row in rows], float).T
    assert (abs(density - np.exp(-(np.pi**2) * t) * np.sin(np.pi * x)) <= error).all()
    assert len(rows) == 10 and error.max() < 1e-4
    observables = columns(out / "observables.csv")
    assert list(observables) == list(columns(out / "errors.csv"))
    assert list(observables)[-3:] == ["plane.gauge", "crossed.gauge", "survival"]
    assert not main(["plot", str(out)])
    assert (out / "profiles.png").stat().st_size > 5000


def test_a_profile_is_a_goal_as_a_whole():
    """Its far tail, which is all but 0, must not be held to its own size."""
    state = fpe.State("a", 1, diffusivity=1e-3, initial=fpe.PointMass([0.5]))
    observe = fpe.Observe(profiles={"cut": {"start": 0, "end": 1, "points": 41}})
    solver = fpe.Solver(accuracy=1e-4, goals=["profile.cut"])
    solution = fpe.solve(fpe.Problem(grid(4), [state], observe=observe), [0.5, 1], solver)
    t, x, density = (solution.profiles["cut"][key] for key in ("t", "x", "density"))
    gaussian = np.exp(-((x - 0.5) ** 2) / (4e-3 * t)) / np.sqrt(4e-3 * np.pi * t)
    assert abs(density - gaussian).max() < 1e-4 * gaussian.max()
    assert not solution.warnings and not solution.notes and solution.statistics["adapted"]["cells"] < 100
