"""A program written against release 0.1.0 keeps working. Names and optional arguments may be added; none may go."""

import json
import pkgutil
import signal
import subprocess
import time
import warnings

import pytest
import support
from release.common import CASES, HERE, command, flags, instances, parameters

import fpe_internal as fpe

RELEASED = json.loads((HERE / "interface.json").read_text())
# Besides the public names, these stand in the release's docs, demos and pyproject.toml, or in users' filters.
DOTTED = [
    "fpe_internal.Switching.symmetric",
    "fpe_internal.__version__",
    "fpe_internal.cli.main.main",
    "fpe_internal.errors.AccuracyWarning",
    "fpe_internal.errors.ComputationError",
    "fpe_internal.errors.InputError",
    "fpe_internal.io.measured.read_columns",
]


@pytest.fixture(scope="module")
def objects():
    return instances()


def broken_calls(released, present):
    """The ways in which a call that fitted the `released` parameters may fail, or mean something else, now."""
    by_name = {parameter["name"]: parameter for parameter in present}
    for place, old in enumerate(released):
        if (new := by_name.pop(old["name"], None)) is None:
            yield f"{old['name']} is gone"
        elif old["positional"] and not (new["positional"] and present.index(new) == place):
            yield f"{old['name']} has moved"
        elif "default" in old and new.get("default") != old["default"]:
            yield f"{old['name']} has another default"
    yield from (f"{name} is new and required" for name, new in by_name.items() if "default" not in new)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, []),
        (lambda a=0, b=1: 0, []),
        (lambda a: 0, ["b is gone"]),
        (lambda a, c=2, b=1: 0, ["b has moved"]),
        (lambda a, *, b=1: 0, ["b has moved"]),
        (lambda a, b=2: 0, ["b has another default"]),
        (lambda a, b=1, *, c: 0, ["c is new and required"]),
    ],
)
def test_only_added_options_pass_for_compatible(function, expected):
    assert list(broken_calls(parameters(lambda a, b=1: 0), parameters(function))) == expected


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_signatures(objects, name):
    owner, _, method = name.partition(".")
    function = getattr(objects[owner], method) if method else getattr(fpe, name)
    assert list(broken_calls(RELEASED["signatures"][name], parameters(function))) == []


@pytest.mark.parametrize("name", RELEASED["attributes"])
def test_attributes(objects, name):
    assert [attribute for attribute in RELEASED["attributes"][name] if not hasattr(objects[name], attribute)] == []


def test_a_level_unpacks_into_the_same_seven_values(objects):
    level = objects["Level"]
    names = ("state", "resolution", "size", "l2_error", "l2_rate", "h1_error", "h1_rate")
    assert tuple(level) == tuple(getattr(level, name) for name in names)


def test_public_names():
    assert set(RELEASED["names"]["fpe_internal"]) <= set(fpe.__all__) & set(dir(fpe))
    assert issubclass(fpe.InputError, ValueError)
    assert issubclass(fpe.ComputationError, RuntimeError)
    assert issubclass(fpe.AccuracyWarning, UserWarning)
    assert issubclass(fpe.CQ, fpe.Solver) and issubclass(fpe.Laplace, fpe.Solver)


@pytest.mark.parametrize("name", DOTTED)
def test_dotted_names(name):
    assert pkgutil.resolve_name(name)


def test_read_columns_takes_a_path_as_text():
    from fpe_internal.io.measured import read_columns

    assert read_columns(str(CASES / "small.csv"), ["t", "error"]).values[0].tolist() == [0.01, 0.003]


@pytest.mark.parametrize("name", RELEASED["flags"])
def test_flags(name):
    assert set(RELEASED["flags"][name]) <= set(flags(name))


def test_exit_codes_and_default_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = CASES / "small.toml"
    overflow = ["--set", "states.b.alpha=1", "--set", "switching.a=-1000", "--set", "observe.quantiles=[]"]
    for words, expected in [
        (["--version"], 0),
        (["init", "new"], 0),
        (["check", "new.toml", "--set", "mesh.cells=4"], 0),
        (["run", small], 0),
        (["run", small, "--resume"], 0),
        (["run", small, "--overwrite", "--set", "D=2", "--set", "solver.steps=20"], 0),
        (["particles", small, "--count", "1e2"], 0),
        (["run", small, "--out", "grown", *overflow], 1),
        (["run", small], 2),
        (["run", small, "--out", "other", "--set", "alpha=2"], 2),
        (["run", "absent.toml"], 2),
        (["run", small, "--no-such-flag"], 2),
        (["init", "new"], 2),
        (["plot", "absent"], 2),
    ]:
        code, text = command(*words)
        assert (code, "Traceback" in text) == (expected, False), (words, text)
    assert {path.name for path in (tmp_path / "results").iterdir()} == {"small", "small-particles"}


def test_a_signal_gives_128_plus_its_number(tmp_path):
    changes = ["solver.steps=2000000", "solver.reduction=none", "time.output=[1e-4, 1]"]
    line = support.command("-m", "fpe_internal", "run", CASES / "small.toml", "--out", tmp_path)
    with subprocess.Popen([*line, *(f"--set={change}" for change in changes)], stderr=subprocess.PIPE) as process:
        try:
            deadline = time.monotonic() + 120
            while not (tmp_path / "observables.csv").exists() and process.poll() is None:
                assert time.monotonic() < deadline
                time.sleep(0.01)
            process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 128 + signal.SIGTERM, process.stderr.read()
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("changes", "table", "key", "expected"),
    [
        ('mesh = { shape = "box", cells = [1, 2, 3] }', "mesh", "cells", (1, 2, 3)),
        ('mesh = { shape = "disc", centre = [1, 2], radius = 3, size = 1 }', "mesh", "centre", (1, 2)),
        ('mesh = { shape = "ball", center = [1, 2, 3], radius = 3, size = 1 }', "mesh", "centre", (1, 2, 3)),
        ('mesh = { shape = "polygon", vertices = [[0, 0], [1, 0], [0, 1]], size = 1 }', "mesh", "size", 1),
        ("switching.a = -1", "switching", "a", -1),
        ("switching.transition_matrix = [[1, 0], [0, 1]]", "switching", "transition_matrix", ((1, 0), (0, 1))),
        ('solver = { METHOD = "Laplace" }', "solver", "method", "laplace"),
        ('fit = { data = "a.xlsx", sheet = 2, time = 1, match.mass = ["B", "C"], vary.k = [0, 1] }', "fit", "sheet", 2),
    ],
)
def test_case_keys_that_no_stored_case_has(tmp_path, changes, table, key, expected):
    lines = ['states.a = { alpha = 0.5, projection = "ritz" }', "time.end = 1", changes]
    if table != "mesh":
        lines.append('mesh = { shape = "interval", cells = 2 }')
    (tmp_path / "case.toml").write_text("\n".join(lines))
    assert getattr(getattr(fpe.read_case(tmp_path / "case.toml"), table), key) == expected


def solved(times=(1,), method=None, boundary=None, a=None, **keys):
    states = [fpe.State("a", **{"alpha": 0.7, "initial": 1} | keys), fpe.State("b", 0.7)]
    mesh = fpe.Mesh("interval", cells=16).build()
    return fpe.solve(fpe.Problem(mesh, states, fpe.Switching(a=a), boundary or {}), times, method)


def overlapping():
    walls = {"xmin": "reflecting", "ends": {"kind": "absorbing", "where": "x < 2"}}
    return solved(boundary=walls)


def fitted(**changes):
    changes = {"fit.compare": False, **{key.replace("_", "."): value for key, value in changes.items()}}
    return fpe.fit(fpe.read_case(CASES / "small.toml", changes))


LOOSE = {"ksp_type": "richardson", "pc_type": "jacobi", "ksp_rtol": 0.1, "ksp_max_it": 10_000}
# A filter matches the start of a warning.
WARNINGS = {
    "the drift of state 'a' is too strong for the mesh": lambda: solved(drift=[100]),
    "the point release of state 'a' is narrower than a cell": lambda: solved([1e-6], initial=fpe.PointMass([0.5])),
    "84% of the initial mass of state 'a' lies on nodes of absorbing": lambda: solved(initial=fpe.PointMass([0.01])),
    "boundary.ends overlaps xmin": overlapping,
    "states.a.initial has a term that is 0 wherever it was sampled": lambda: solved(initial="x > 2", source=1),
    "the output at t = 0.01 lies within the first": lambda: solved([0.01, 1], fpe.CQ(steps=4)),
    "a pulse of length 0.01 is shorter than the steps": lambda: solved(method=fpe.CQ(steps=4), source="t < 0.01"),
    "order 3 is not A-stable": lambda: solved(method=fpe.CQ(steps=8, order=3), alpha=1, drift=[1]),
    "the true solution grows like": lambda: solved(method=fpe.CQ(steps=4), a=-20),
    "the tolerance 1e-06 was not met": lambda: solved([0.01, 30], alpha=1),
    "the tolerance .*was not met": lambda: solved(method=fpe.CQ(steps=4, reduction="none", petsc=LOOSE)),
    "D sits on its upper bound": lambda: fitted(fit_vary={"D": [0.1, 0.6]}),
    "the data cannot determine D": lambda: fitted(states_a_diffusivity=1, fit_vary={"D": [0.1, 10], "alpha": [0.3, 1]}),
}


@pytest.mark.parametrize("start", WARNINGS)
def test_filters_on_the_text_and_the_class_of_a_warning(start):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", message=start, category=fpe.AccuracyWarning)
        result = WARNINGS[start]()
    assert seen, result.warnings
    assert {str(warning.message) for warning in seen} <= set(result.warnings)
    assert {warning.filename for warning in seen} == {__file__}  # for filters by module
