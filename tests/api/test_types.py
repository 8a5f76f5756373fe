"""Editors and type checkers see the public API as it is."""

import ast
import dataclasses
import functools
import inspect
import re
import textwrap

import pytest
from api.public import PUBLIC
from support import ROOT, python

import fpe_internal as fpe
from fpe_internal import errors

# Its values are numbers, words and tables, as in summary.json.
UNTYPED = ("Solution.statistics",)

SCRIPT = """
import numpy as np
import fpe_internal as fpe

a = fpe.State("a", 0.5, initial=lambda x: x[0], source="t * x", drift=lambda x: [x[0]])
b = fpe.State("b", alpha=1, initial=fpe.PointMass(np.zeros(1)), drift=[1.0])
walls = fpe.Boundary("fixed", {"a": lambda x, t: t})
problem = fpe.Problem(
    fpe.Mesh("interval", cells=8).build(),
    [a, b],
    fpe.Switching({"a -> b": 1, "b -> a": "x"}),
    {"default": "reflecting", "xmin": {"robin": {"a": 2}}, "xmax": walls},
    fpe.Observe(probes={"p": [0.5]}),
)
solution = fpe.solve(problem, fpe.Time(output=np.linspace(1, 2)), fpe.CQ(steps=4))
mass: float = solution.observables["mass"][0]
kind: type[UserWarning] = fpe.MeshWarning
fpe.State("a", alhpa=0.5)  # wrong
fpe.State("a", "half")  # wrong
fpe.Stat("a", 0.5)  # wrong
fpe.CQ(step=4)  # wrong
fpe.solve(problem, [1], "cq")  # wrong
solution.observable  # wrong
fpe.converge(problem, [1]).levels[0].l2  # wrong
fpe.fit(fpe.read_case("a.toml")).parameters["D"].valeu  # wrong
fpe.simulate_particles(problem, [1], count="many")  # wrong
"""


def test_mypy_flags_the_mistakes_of_a_script_and_nothing_else(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    # With the project's own settings, so that the cache of its type check serves here too.
    result = python("-m", "mypy", script, cwd=ROOT)
    flagged = {int(line) for line in re.findall(r"script\.py:(\d+): error", result.stdout)}
    wrong = {number for number, line in enumerate(SCRIPT.split("\n"), 1) if line.endswith("# wrong")}
    assert flagged == wrong, result.stdout + result.stderr
    assert 'Unexpected keyword argument "alhpa"' in result.stdout
    assert (ROOT / "fpe_internal/py.typed").exists()  # or checkers pass over the installed package


def test_checkers_see_the_names_that_load():
    tree = ast.parse(inspect.getsource(fpe))
    block = next(node for node in tree.body if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING")
    seen = {alias.asname: line.module for line in block.body for alias in line.names}
    assert seen == {name: getattr(fpe, name).__module__ for name in fpe.__all__}


def test_every_kind_of_warning_is_exported():
    kinds = {name for name, item in vars(errors).items() if inspect.isclass(item) and issubclass(item, Warning)}
    assert len(kinds) > 1 and kinds <= set(fpe.__all__)
    assert all(issubclass(getattr(fpe, name), errors.AccuracyWarning) for name in kinds)


def test_a_constructor_that_is_written_for_checkers_has_the_real_arguments():
    compared = []
    for name, cls in PUBLIC.items():
        if inspect.isclass(cls) and dataclasses.is_dataclass(cls):
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(cls)))):
                if isinstance(node, ast.FunctionDef) and node.name == "__init__":
                    real = inspect.signature(cls).parameters
                    assert [a.arg for a in node.args.args[1:] + node.args.kwonlyargs] == list(real), name
                    optional = len(node.args.defaults) + sum(d is not None for d in node.args.kw_defaults)
                    assert optional == sum(p.default is not p.empty for p in real.values()), name
                    compared.append(name)
    assert "State" in compared


def annotations(item):
    if isinstance(item, property | functools.cached_property):
        item = item.fget if isinstance(item, property) else item.func
    return {key: str(value) for key, value in inspect.get_annotations(item).items() if not key.startswith("_")}


@pytest.mark.parametrize("name", PUBLIC)
def test_nothing_public_is_any(name):
    """NumPy writes the shape of an array as tuple[Any, ...]."""
    vague = [key for key, text in annotations(PUBLIC[name]).items() if re.search(r"(?<!tuple\[typing\.)\bAny\b", text)]
    assert [key for key in vague if f"{name}.{key}" not in UNTYPED] == []
