"""Imports point one way, and the public names stay."""

import ast

from support import ROOT

import fpe_internal

LAYERS = (
    "model", "evolution", "space", "methods", "analysis", "solution", "workspace", "solving", "io", "studies", "paper",
    "plot", "cli",
)  # fmt: skip
RELEASED = """AccuracyWarning Boundary CQ Case ComputationError Domain Fit InputError Laplace Mesh Observe Output
PointMass Problem Solution Solver State Sweep Switching Time converge fit read_case simulate_particles solve"""


def imported_layers(path):
    modules = [node.module for node in ast.parse(path.read_text()).body if isinstance(node, ast.ImportFrom)]
    return {module.split(".")[1] for module in modules if module.startswith("fpe_internal.")} & set(LAYERS)


def test_no_layer_imports_a_later_one():
    for index, layer in enumerate(LAYERS):
        paths = [*ROOT.glob(f"fpe_internal/{layer}/**/*.py"), *ROOT.glob(f"fpe_internal/{layer}.py")]
        assert paths
        assert {path.name: later for path in paths if (later := imported_layers(path) - set(LAYERS[: index + 1]))} == {}


def test_every_public_name_loads():
    assert sorted(fpe_internal.__all__) == sorted(RELEASED.split())
    assert all(getattr(fpe_internal, name).__doc__ for name in fpe_internal.__all__)
