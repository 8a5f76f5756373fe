"""--fitted carries a fit's values into other commands."""

import json
import math

import pytest
from support import columns

from fpe_internal.cli.main import main

CASE = """
parameters = { k = 1, amount = 1 }
mesh = { shape = "interval", cells = 2 }
states.u = { alpha = 1, initial = "amount", decay = "k" }
boundary.default = "reflecting"
time.end = 3
fit = { data = "data.csv", time = "t", match.mass = "m", vary = { k = [0.1, 10], amount = [0, 9] }, starts = 1 }
"""


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.toml").write_text(CASE)


def report(tmp_path, values, version=1):
    parameters = {name: {"value": value} for name, value in values.items()}
    (tmp_path / "fit.json").write_text(json.dumps({"format": version, "parameters": parameters}))


def test_a_run_predicts_from_a_fit_and_set_wins(tmp_path):
    (tmp_path / "data.csv").write_text("t,m\n" + "".join(f"{t},{5 * math.exp(-0.7 * t)}\n" for t in (0.2, 0.5, 1)))
    assert main(["fit", "a.toml"]) == 0
    for amount, flags in ((5, []), (2, ["--set", "amount=2"])):
        assert main(["run", "a.toml", "--fitted", "results/a-fit", "--overwrite", *flags]) == 0
        assert columns("results/a/observables.csv")["mass"][-1] == pytest.approx(amount * math.exp(-2.1), rel=1e-4)


def test_an_experiments_own_parameter_must_be_chosen(tmp_path, capsys):
    report(tmp_path, {"k": 2, "amount[small]": 3, "amount[large]": 4, "gain": 7})
    assert main(["run", "a.toml", "--fitted", "fit.json"]) == 2
    assert "amount[small] = 3, amount[large] = 4" in capsys.readouterr().err
    assert main(["run", "a.toml", "--fitted", "fit.json", "--set", "amount=4"]) == 0
    assert "has no parameter gain" in capsys.readouterr().err
    assert columns("results/a/observables.csv")["mass"][-1] == pytest.approx(4 * math.exp(-6))


@pytest.mark.parametrize(
    ("values", "version", "cause"),
    [({"D": 2}, 1, "none of the fitted parameters: D"), ({"k": None}, 1, "value of k"), ({"k": 2}, 2, "upgrade")],
)
def test_a_report_that_does_not_serve_is_refused(tmp_path, capsys, values, version, cause):
    report(tmp_path, values, version)
    assert main(["run", "a.toml", "--fitted", "."]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(("place", "cause"), [("a.toml", "no report of a fit"), ("nowhere", "there is no nowhere")])
def test_another_file_is_refused(capsys, place, cause):
    assert main(["run", "a.toml", "--fitted", place]) == 2
    assert cause in capsys.readouterr().err
