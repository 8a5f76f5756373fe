"""Planes and profiles under time steps, and across a checkpoint."""

import numpy as np
import pytest
from observables.test_planes import column, column_flux, inverted
from support import grid

import fpe_internal as fpe
from fpe_internal.errors import Stopped
from fpe_internal.io.results import run_case
from fpe_internal.io.saving import Schedule

TIMES = np.array([0.303, 1.0])


@pytest.mark.parametrize(
    "method",
    [fpe.CQ(steps=160, order=3), fpe.CQ(steps=160, order=3, reduction="none"), fpe.Solver(method="cq", tolerance=1e-5)],
)
def test_a_column_with_all_terms(method):
    found = fpe.solve(column("fixed", "absorbing", {"p": 0.4}), TIMES, method).observables
    for name, power in (("plane.p", 0), ("crossed.p", 1)):
        exact = inverted(lambda z, power=power: column_flux(z, 0.4, "fixed", "absorbing") / z**power, TIMES)
        assert found[name] == pytest.approx(exact, abs=2e-5)


def test_a_source_that_is_assembled_at_each_step_closes_the_balance():
    """A front that moves. Nothing leaves, so all that it makes behind the wall at x = 1 stays there."""
    state = fpe.State("a", 1, source="1 + (x < 0.2 + t / 2)")
    problem = fpe.Problem(grid(40), [state], boundary={"default": "reflecting"}, observe=fpe.Observe(planes={"p": 1}))
    solution = fpe.solve(problem, TIMES, fpe.CQ(steps=20, order=3))
    assert "assembled at every step" in solution.reason
    assert solution.observables["crossed.p"] == pytest.approx([0, 0], abs=1e-10)


CASE = """
mesh = { shape = "interval", cells = 8 }
states.a = { alpha = 0.7, drift = [1], initial = "x < 0.3" }
time = { end = 1, output = [0, 0.2, 0.5, 1] }
solver = { steps = 20, order = 3, reduction = "%s" }
output.fields = false
observe = { planes.p = 0.4, profiles.q = { start = 0, end = 1, points = 3 } }
"""


@pytest.mark.parametrize("reduction", ["auto", "none"])
def test_a_resumed_run_ends_like_an_unbroken_one(reduction, tmp_path, monkeypatch):
    def stop_at_step_7(schedule, state):
        if (saved := state()).facts["taken"] == 7:
            schedule._save(saved)
            raise Stopped(15, 7)

    (tmp_path / "case.toml").write_text(CASE % reduction)
    case = fpe.read_case(tmp_path / "case.toml")
    unbroken = run_case(case, tmp_path / "unbroken")
    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(Schedule, "offer", stop_at_step_7)
        run_case(case, tmp_path / "broken")
    assert len((tmp_path / "broken/profiles.csv").read_text().splitlines()) == 1 + 2 * 3
    with pytest.raises(fpe.InputError, match=r"observe.profiles.q.points"):
        run_case(case.updated({"observe.profiles.q.points": 4}), tmp_path / "broken", resume=True)
    resumed = run_case(case, tmp_path / "broken", resume=True)
    assert resumed.observables["crossed.p"] == pytest.approx(unbroken.observables["crossed.p"], abs=1e-12)
    assert resumed.profiles["q"]["density"] == pytest.approx(unbroken.profiles["q"]["density"], abs=1e-12)
    assert len((tmp_path / "broken/profiles.csv").read_text().splitlines()) == 1 + 4 * 3
