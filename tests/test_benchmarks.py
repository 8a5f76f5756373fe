"""The benchmarks pose the problem that the textbook baseline solves. Nothing is timed here."""

import json

import pytest
from support import ROOT, python


def test_steps_on_the_whole_mesh_give_the_baselines_answer():
    baseline = python(ROOT / "benchmarks/textbook_cq.py", "--cells", 16, "--steps", 100)
    arguments = json.dumps({"cells": 16, "steps": 100, "reduction": "none"})
    ours = python("-m", "benchmarks.harness", "benchmarks.example5", "solve", arguments, cwd=ROOT)
    assert json.loads(ours.stdout)["mass"] == pytest.approx(json.loads(baseline.stdout)["mass"], rel=1e-11)
