"""Running the product as users do: as a command, and under mpirun."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fpe_internal import Mesh, Problem, State, Switching

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
MPIRUN = Path(sys.executable).with_name("mpirun")

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="third-party meshes and data are not beside the checkout")


def command(*arguments, ranks=1):
    launcher = [str(MPIRUN), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, timeout=300, **options):
    return subprocess.run(command(*arguments, ranks=ranks), capture_output=True, text=True, timeout=timeout, **options)


def fpe(*arguments, **options):
    return python("-m", "fpe_internal", *arguments, **options)


def example_5(cells, *, dimension=2, orders=(0.4, 0.6), **options):
    states = [
        State("one", orders[0], initial="(x > 0.5) * (y < 0.75)"),
        State("two", orders[1], initial="(x < 0.75) * (y > 0.5)"),
    ]
    return Problem(grid(*[cells] * dimension), states, Switching.symmetric(1.0), **options)


def grid(*cells, **options):
    return Mesh(("interval", "rectangle", "box")[len(cells) - 1], cells=cells, **options).build()


def nodal(solution, t=None):
    """Coordinates [node, 3] and values [state, node], on one rank."""
    fields = [solution.field(name, t) for name in solution.problem.names]
    return fields[0].function_space.tabulate_dof_coordinates(), np.array([field.x.array for field in fields])


def distance(solution, other, t=None):
    """The relative difference of the nodal values of two solutions on one mesh."""
    ours, theirs = nodal(solution, t)[1], nodal(other, t)[1]
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def columns(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, float).reshape(-1, len(header)).T, strict=True))
