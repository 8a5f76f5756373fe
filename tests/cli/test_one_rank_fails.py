"""A fault that only one rank meets is raised on all, and nothing hangs."""

from support import python

SCRIPT = """
import fpe_internal as fpe
import numpy as np
from fpe_internal.cli.main import main
from mpi4py import MPI

comm, mesh = MPI.COMM_WORLD, fpe.Mesh("interval", cells=8).build()

def fails_on_one(*arguments):
    if comm.rank == 1:
        raise KeyError("only here")
    return 1.0

def problem(regions={}, **keys):
    return fpe.Problem(mesh, [fpe.State("a", 0.7, **{"initial": 1} | keys)], observe=fpe.Observe(regions=regions))

attempts = {
    "progress": lambda: fpe.simulate_particles(problem(), [1], count=100, progress=fails_on_one),
    "initial": lambda: fpe.simulate_particles(problem(initial=lambda x: fails_on_one()), [1], count=100),
    "region": lambda: fpe.simulate_particles(problem({"r": "sqrt(x - 0.5)"}), [0.01], count=100),
    "exact": lambda: fpe.converge(problem(exact=lambda x, t: fails_on_one()), [1], levels=1),
    "undefined": lambda: fpe.converge(problem(exact="sqrt(x - 0.1)"), [1], levels=1),
}
for name, attempt in attempts.items():
    try:
        attempt()
        raised = None
    except (fpe.InputError, fpe.ComputationError) as error:
        raised = name
    assert comm.allgather(raised) == [name, name]

# If each rank wrote the file, one would find it there already.
assert comm.allgather(main(["init", "new"])) == [0, 0]
assert comm.allgather(main(["init", "new"])) == [2, 2]

case = fpe.read_case("new.toml", {"mesh.cells": 4})
first = case.problem().domain
if comm.rank == 1:
    first.mesh.geometry.x[:] *= 2
assert comm.allgather(case.problem().domain is first) == [False, False]
"""


def test_all_ranks_raise(tmp_path):
    result = python("-m", "mpi4py", "-c", SCRIPT, ranks=2, cwd=tmp_path, timeout=60)
    assert result.returncode == 0, result.stderr
