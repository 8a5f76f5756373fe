"""The mean density in a region, against closed forms."""

import math

import numpy as np
import pytest
from PIL import Image
from support import grid

import fpe_internal as fpe
from fpe_internal.cli.main import main

CLOSED = {"default": "reflecting"}
ACCURATE = fpe.Solver(accuracy=1e-5)


def test_means_of_a_cosine_mode():
    means = {"left": "x < 0.3", "weighted": "x", "everything": "all", "mostly_outside": "x > 0.9"}
    state = fpe.State("u", 1, initial="2 + cos(pi * x)")
    problem = fpe.Problem(grid(7), [state], boundary=CLOSED, observe=fpe.Observe(means=means))
    solution, mode = fpe.solve(problem, [0.1], ACCURATE), math.exp(-0.1 * math.pi**2)
    exact = {
        "left": 2 + mode * math.sin(0.3 * math.pi) / (0.3 * math.pi),
        "weighted": 2 - mode * 4 / math.pi**2,
        "everything": 2,
        "mostly_outside": 2 - mode * math.sin(0.9 * math.pi) / (0.1 * math.pi),
    }
    for name, value in exact.items():
        assert abs(solution.observables[f"mean.{name}"][0] - value) <= solution.errors[f"mean.{name}"][0] < 3e-5


def test_the_mean_in_a_sphere_is_over_its_volume():
    mesh = fpe.Mesh("interval", cells=10, upper=2, symmetry="spherical").build()
    observe = fpe.Observe(regions={"all": "all"}, means={"all": "all", "core": "x < 1"})
    problem = fpe.Problem(mesh, [fpe.State("u", 1, initial="x < 1")], boundary=CLOSED, observe=observe)
    columns = fpe.solve(problem, [100]).observables
    assert [columns["mean.all"][0], columns["mean.core"][0]] == pytest.approx([1 / 8, 1 / 8])
    assert columns["region.all"] == pytest.approx(4 * math.pi / 3)


def test_a_sharp_spot_that_stands_still_keeps_its_mean():
    spot = "hypot(x - 0.5, y - 0.5) < 0.23"
    state = fpe.State("bound", 1, diffusivity=0, initial=f"1 - 0.8 * ({spot})")
    problem = fpe.Problem(grid(6, 6), [state], boundary=CLOSED, observe=fpe.Observe(means={"spot": spot}))
    assert fpe.solve(problem, [1]).observables["mean.spot.bound"] == pytest.approx(0.2, rel=1e-4)


@pytest.mark.parametrize(("region", "cause"), [("x > 2", "covers no part"), ("x - 0.5", "weight is 0")])
def test_a_region_without_a_size_is_refused(region, cause):
    problem = fpe.Problem(grid(4), [fpe.State("u", 1, initial=1)], observe=fpe.Observe(means={"m": region}))
    with pytest.raises(fpe.InputError, match=f"observe.means.m: .*{cause}"):
        fpe.solve(problem, [1])


def test_check_tells_and_draws_where_a_region_lies(tmp_path, capsys):
    case = tmp_path / "a.toml"
    case.write_text("""
        parameters.r = 0.25
        mesh = { shape = "rectangle", cells = 8 }
        states.u = { alpha = 1, initial = 1 }
        time.end = 1
        [observe]
        means."$half" = "hypot(x - 0.5, y) < r"
        probes.p = [0.2, 0.8]
        planes.gate = { point = [0.8, 0.5], normal = [1, 1] }
        profiles.line = { start = [0, 0.6], end = [1, 0.6] }
    """)
    pictures = []
    for radius in (0.25, 0.4):
        assert main(["check", str(case), "--set", f"r={radius}", "--picture", str(tmp_path / "a.png")]) == 0
        pictures.append(np.asarray(Image.open(tmp_path / "a.png")))
    printed = capsys.readouterr().out
    assert f"observe.means.$half: area {math.pi / 32:.5g}, centred at (0.5, {1 / (3 * math.pi):.4f}" in printed
    assert "profile.line\n" in printed
    assert (pictures[0] != pictures[1]).any()
