"""Anomalous diffusion with internal states: time-fractional Fokker-Planck systems on FEniCSx."""

import contextlib
import importlib
import sys
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `fpe doctor` can speak where DOLFINx does not import.
_HOMES = {
    "AccuracyWarning": "errors",
    "Boundary": "model.boundary",
    "CQ": "model.solver",
    "Case": "io.case",
    "ComputationError": "errors",
    "Domain": "model.domain",
    "Fit": "model.fit",
    "InputError": "errors",
    "Laplace": "model.solver",
    "Mesh": "mesh.table",
    "Observe": "model.observe",
    "Output": "io.case",
    "PointMass": "model.state",
    "Problem": "model.problem",
    "Solution": "solving.solution",
    "Solver": "model.solver",
    "State": "model.state",
    "Sweep": "solving.sweep",
    "Switching": "model.switching",
    "Time": "model.times",
    "converge": "studies.convergence",
    "fit": "studies.fitting.search",
    "read_case": "io.case",
    "simulate_particles": "particles.simulation",
    "solve": "solving.sweep",
}
__all__ = list(_HOMES)

# First, since DOLFINx and PETSc bind to the MPI that it loads; but the doctor must outlive an MPI that aborts.
if sys.argv[1:2] != ["doctor"]:
    with contextlib.suppress(ImportError, RuntimeError):
        import mpi4py.MPI  # noqa: F401


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fpe_internal' has no attribute '{name}'")
    from fpe_internal.environment import require_dolfinx

    require_dolfinx()
    return getattr(importlib.import_module(f"fpe_internal.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
