"""Case files as people write them: each mistake gets one message, and each harmless variation works."""

import contextlib
import dataclasses
import io
import json

import pytest
import pyvista
from support import columns

from fpe_internal import InputError, read_case
from fpe_internal.cli.main import main

CASE = """
[parameters]
k = 2.0
[mesh]
shape = "interval"
cells = 20
[states.free]
alpha = 0.5
initial = "x^2 * (0 < x < 0.5)"
[states.bound]
alpha = 0.8
diffusivity = 0.5
[switching]
rates = { "free -> bound" = "k", "bound -> free" = 1 }
[boundary]
xmin = "reflecting"
[time]
end = 0.1
output = 2
[observe]
probes = { middle = [0.5] }
[output]
fields = true
"""
RATES = 'rates = { "free -> bound" = "k", "bound -> free" = 1 }'


def command(*words):
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        return main([str(word) for word in words]), errors.getvalue()


def run(folder, text=CASE, *words, encoding="utf-8"):
    folder.mkdir(exist_ok=True)
    (folder / "case.toml").write_bytes(text.encode(encoding))
    return command("run", folder / "case.toml", "--out", folder / "out", *words)


@pytest.mark.parametrize("verb", ["run", "check"])
@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("diffusivity", "difusivity", ["states.bound", "did you mean 'diffusivity'"]),
        ("[switching]", "[swiching]", ["did you mean 'switching'"]),
        ("alpha = 0.5", "alpha = 0", ["states.free", "alpha", "(0, 1]"]),
        ("alpha = 0.5", "alpha = 1.2", ["states.free", "alpha", "(0, 1]"]),
        ("alpha = 0.5", "alpha = nan", ["alpha", "finite"]),
        ("alpha = 0.5", "alpha = true", ["alpha", "number"]),
        ("alpha = 0.5", "alpha = 0,5", ["line 8", "decimals"]),
        ("alpha = 0.5", "", ["states.free", "alpha is missing"]),
        (RATES, "transition_matrix = [[0.5, 0.5], [0.5, 0.5]]", ["transition_matrix", "m = 1/2"]),
        (RATES, "transition_matrix = [[0.7, 0.2], [0.2, 0.8]]", ["row 1", "sum to 1"]),
        (RATES, RATES + "\na = 1", ["only one of"]),
        ('"free -> bound"', '"fre -> bound"', ["switching", "did you mean 'free'"]),
        ("k = 2.0", "k = -2.0", ["rates", "0 or more"]),
        ("k = 2.0", 'k = "9**9**9"', ["parameters.k", "finite"]),
        ("k = 2.0", "k = 2.0\nt = 1", ["parameters.t"]),
        ("xmin", "left", ["boundary.left", "xmin"]),
        ("xmin", "ymin", ["boundary.ymin", "xmax"]),
        ('"reflecting"', '"reflective"', ["boundary.xmin", "did you mean 'reflecting'"]),
        ('"reflecting"', "{ fixed = { fre = 1 } }", ["boundary.xmin", "did you mean 'free'"]),
        ('"reflecting"', "{ fixed = 1 }", ["which state"]),
        ('"reflecting"', '{ robin = "x - 1" }', ["boundary.xmin", "negative"]),
        ('"reflecting"', '{ inflow = { free = "log(t - 0.05)" } }', ["boundary.xmin", "NaN"]),
        ("x^2 *", "y^2 *", ["states.free.initial", "uses y", "1D"]),
        ("x^2 *", "sqrt(x - 0.25) *", ["states.free.initial", "NaN"]),
        ("x^2 *", "t *", ["initial", "cannot depend on t"]),
        ("diffusivity = 0.5", 'diffusivity = "x - 0.5"', ["states.bound.diffusivity", "0 or more"]),
        ("diffusivity = 0.5", "drift = [1, 2]", ["states.bound.drift", "give 1"]),
        ("diffusivity = 0.5", "initial = { point = [2] }", ["states.bound.initial", "outside the mesh"]),
        ("[0.5]", "[1.001]", ["observe.probes.middle", "outside the mesh"]),
        ("probes = { middle = [0.5] }", 'regions = { r = "nucleus" }', ["observe.regions.r", "unknown name"]),
        ("probes = { middle = [0.5] }", "regions = { r = 2020-01-01 }", ["regions.r", "formula in quotes"]),
        ('shape = "interval"\ncells = 20', 'file = "~no-such-user/a.msh"', ["a.msh"]),
        ("output = 2", "output = [0.2]", ["time", "after end"]),
        ("output = 2", "output = 1000000000", ["time", "100,000"]),
        ("cells = 20", "cells = 2.5", ["mesh", "cells", "whole"]),
        ('"interval"\ncells = 20', '"box"\ncells = 1000000', ["mesh", "free"]),
        ('shape = "interval"\ncells = 20', 'file = "absent.msh"', ["absent.msh"]),
        ("[parameters]", "format = 2\n[parameters]", ["format", "upgrade"]),
        ("[output]", '[solver]\nmethod = "laplace"\nsteps = 10\n[output]', ["solver", "no steps"]),
        (
            "cells = 20",
            'cells = 100000\n[solver]\nsteps = 9000000\nhistory = "stored"\nreduction = "none"',
            ["stored history", "GB", 'history = "compressed"'],
        ),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(tmp_path, verb, old, new, words):
    assert old in CASE
    (path := tmp_path / "case.toml").write_text(CASE.replace(old, new))
    code, message = command(verb, path, *(["--out", tmp_path / "out"] if verb == "run" else []))
    assert (code, message.count("\n")) == (2, 1)
    assert [word for word in (str(path), *words) if word not in message] == []
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CASE, "utf-8-sig"),
        (CASE.replace("\n", "\r\n"), "utf-16"),
        ("# Diffusion à deux états\n" + CASE, "cp1252"),
        (CASE.replace("[mesh]", "[Mesh]").replace('"interval"', '"Interval"').replace("alpha", "ALPHA"), "utf-8"),
        (CASE.replace('"reflecting"', '"Reflecting"').replace("true", "True"), "utf-8"),
        (CASE.replace("cells = 20", 'cells = "10 * k"').replace("end = 0.1", 'end = "1 / 10"'), "utf-8"),
        (CASE.replace("(0 < x < 0.5)", "(x > 0 AND x < 1/2)").replace(" -> ", "→"), "utf-8"),
    ],
    ids=range(7),
)
def test_harmless_variations_give_the_same_numbers(tmp_path, text, encoding):
    assert run(tmp_path / "plain")[0] == run(tmp_path / "un été", text, encoding=encoding)[0] == 0
    plain, varied = (columns(tmp_path / name / "out/observables.csv") for name in ("plain", "un été"))
    assert list(plain) == list(varied)
    assert all(varied[name] == pytest.approx(plain[name], rel=1e-12) for name in plain)


def test_names_stay_text_in_csv_xml_and_latex(tmp_path):
    name = '=1+2, <"a_b"> & 50% #'
    text = CASE.replace(RATES, "a = 1").replace("states.free", f"states.'{name}'").replace("states.bound", "states.lié")
    assert run(tmp_path, text)[0] == 0
    assert {f"mass.{name}", "mass.lié"} < columns(tmp_path / "out/observables.csv").keys()
    assert pyvista.read(tmp_path / "out/fields.pvd")[0].point_data.keys() == [name, "lié"]
    assert command("converge", tmp_path / "case.toml", "--levels", 2, "--out", tmp_path)[0] == 0
    assert "\n\"'=1+2" in (tmp_path / "convergence.csv").read_text()
    assert r'a\_b"\textgreater{} \& 50\% \#' in (tmp_path / "convergence.tex").read_text()


def test_columns_summary_and_set(tmp_path):
    assert run(tmp_path, CASE, "--set", "k=3/2", "--set", "solver.steps=10", "--set", "solver.reduction=none")[0] == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["format"], summary["method"], summary["reason"]) == (1, "cq", "steps were given")
    assert (summary["case"]["parameters"], summary["solves"], summary["warnings"]) == ({"k": 1.5}, 20, [])
    observed = columns(tmp_path / "out/observables.csv")
    assert " ".join(observed) == (
        "t mass mass.free mass.bound norm.free norm.bound probe.middle probe.middle.free probe.middle.bound "
        "flux.xmin flux.default survival"
    )
    changes = {"k": 1.5, "solver.steps": 10, "solver.reduction": "none"}
    assert list(observed["mass"]) == list(read_case(tmp_path / "case.toml", changes).solve().observables["mass"])
    assert "did you mean 'k'" in run(tmp_path, CASE, "--set", "kk=1")[1]


def test_a_table_replaced_from_python_outlives_updates(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    case = dataclasses.replace(read_case(tmp_path / "case.toml"), boundary={"default": "reflecting"})
    assert case.updated({"k": 3}).updated({"time.end": 9}).solve().observables["mass"] == pytest.approx(0.5**3 / 3)
    with pytest.raises(InputError, match="replaced from Python"):
        case.updated({"boundary.xmax": "outflow"})


def test_earlier_results_give_way_only_when_asked_and_only_to_new_ones(tmp_path):
    run(tmp_path)
    before = (tmp_path / "out/observables.csv").read_bytes()
    assert run(tmp_path, CASE, "--set", "k=5")[0] == 2
    assert run(tmp_path, CASE.replace("[0.5]", "[7]"), "--overwrite")[0] == 2
    assert run(tmp_path, CASE, "--resume") == (0, f"The run in {tmp_path / 'out'} is already complete.\n")
    assert (tmp_path / "out/observables.csv").read_bytes() == before
    assert run(tmp_path, CASE.replace("output = 2", "output = 1"), "--overwrite")[0] == 0
    assert sorted(path.name for path in (tmp_path / "out/fields").iterdir()) == ["00000.0.vtu", "00000.pvtu"]


def test_particles_write_each_column_with_its_error(tmp_path):
    run(tmp_path)
    assert command("particles", tmp_path / "case.toml", "--count", "2e4", "--out", tmp_path / "walk")[0] == 0
    solved, walked = (columns(tmp_path / name / "observables.csv") for name in ("out", "walk"))
    assert list(walked)[:3] == ["t", "mass", "stderr.mass"]
    assert (abs(walked["mass"] - solved["mass"]) < 4 * walked["stderr.mass"]).all()
    assert command("particles", tmp_path / "case.toml", "--set", "states.free.source=1", "--out", tmp_path)[0] == 2


def test_the_starter_case_is_valid_and_is_not_overwritten(tmp_path, capsys):
    assert command("init", tmp_path / "my case")[0] == 0
    assert command("check", tmp_path / "my case.toml")[0] == 0
    assert "memory: about" in capsys.readouterr().out
    assert command("run", tmp_path / "my case.toml", "--out", tmp_path / "out")[0] == 0
    assert command("init", tmp_path / "my case")[0] == 2


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ('{ pc_type = "none", ksp_max_it = 2 }', 1, "did not converge"),
        ('{ pc_type = "magic" }', 2, "PETSc rejects"),
        ("{ ksp_rtoll = 1e-3 }", 0, "did not use the option 'ksp_rtoll'"),
        ('{ pc_type = "jacobi", ksp_rtol = 0.1 }', 0, "tolerance was not met"),
    ],
)
def test_petsc_options_cannot_spoil_a_result_in_silence(tmp_path, options, code, words):
    result = run(tmp_path, CASE + f'[solver]\nsteps = 4\nreduction = "none"\npetsc = {options}')
    assert result[0] == code
    assert words in result[1]
