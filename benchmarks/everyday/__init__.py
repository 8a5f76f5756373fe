"""Problems that people bring, each in units of one assembly and solve of Poisson's problem on its own mesh."""

import argparse
import functools
import statistics
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import fpe_internal as fpe
from benchmarks.harness import Figure, isolated, timed

CASES = ("escape", "channel", "well", "nucleus", "cell3d", "laser", "column", "motor")
TINY_CELLS = 8
POISSON_SOLVERS = (
    {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2},
    {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"},
    {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
)


def poisson(domain: Any, degree: int, options: dict[str, Any]) -> None:
    space, dimension = fem.functionspace(domain, ("Lagrange", degree)), domain.topology.dim
    domain.topology.create_connectivity(dimension - 1, dimension)
    walls = fem.locate_dofs_topological(space, dimension - 1, mesh.exterior_facet_indices(domain.topology))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    forms = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    bcs = [fem.dirichletbc(0.0, walls, space)]
    LinearProblem(*forms, bcs=bcs, petsc_options=options, petsc_options_prefix="unit_").solve()


def measured(name: str, changes: dict[str, Any], rounds: int) -> dict[str, Any]:
    """The least `time` of a solve from the finished mesh, and the least `unit`. Compiling the forms is not counted."""
    path = Path(__file__).with_name(f"{name}.toml")
    times, units = [], []
    for compiling in (True, *[False] * rounds):
        case = fpe.read_case(path, {**changes, "mesh.cells": TINY_CELLS} if compiling else changes)
        problem = case.problem()
        with warnings.catch_warnings(action="ignore"):
            seconds, solution = timed(lambda case=case, problem=problem: fpe.solve(problem, case.time, case.solver))
        # Factors of a 3D mesh of this size take many times as long as multigrid.
        solvers = POISSON_SOLVERS[-1:] if problem.dimension == 3 else POISSON_SOLVERS
        own = [timed(functools.partial(poisson, case.mesh.build().mesh, problem.degree, o))[0] for o in solvers]
        if not compiling:
            times.append(seconds)
            units += own
    report = {"time": min(times), "unit": min(units), "error": solution.error_estimate, "warnings": solution.warnings}
    return {**solution.statistics, **report}


def other_orders_and_rates(name: str) -> dict[str, Any]:
    """Each order below 1 is lowered by 0.2, each first rate made ten times as large, and the second a third."""
    case = fpe.read_case(Path(__file__).with_name(f"{name}.toml"))
    changes: dict[str, Any] = {f"states.{s.name}.alpha": s.alpha - 0.2 for s in case.states if s.alpha < 1}
    if case.switching.rates is None:
        return {**changes, "switching.a": 10}
    for (key, rate), factor in zip(case.switching.rates.items(), ("10", "1 / 3"), strict=False):
        changes[f"switching.rates.{key}"] = f"{factor} * ({getattr(rate, 'text', rate)})"
    return changes


def figures(options: argparse.Namespace) -> Iterator[Figure]:
    for label, changes_of in (("", lambda name: {}), (", other orders and rates", other_orders_and_rates)):
        costs = []
        for name in ("well", "column") if options.quick else CASES:
            changes = {**changes_of(name), **({"mesh.cells": TINY_CELLS} if options.quick else {})}
            run = isolated(measured, name=name, changes=changes, rounds=1 if options.quick else 2)
            cost = run["time"] / run["unit"]
            costs += [] if name == "column" else [cost]
            detail = f"{run['time']:.3g} s, {run['solves']} solves, {len(run['warnings'])} warning(s)"
            yield Figure(f"{name}{label}: Poisson solves", cost, detail, at_most=30 if name == "column" else 40)
        yield Figure(f"geometric mean in 2D and 3D{label}", statistics.geometric_mean(costs), at_most=15)
    if not options.quick:
        small, large = (isolated(cell3d, cells=cells) for cells in (32, 70))
        detail = f"{large['unknowns'] / small['unknowns']:.3g} times the unknowns"
        yield Figure("cell3d, ten times the unknowns: time", large["time"] / small["time"], detail, at_most=13)
        yield Figure("cell3d, ten times the unknowns: memory", large["peak_bytes"] / small["peak_bytes"], at_most=11)


def cell3d(cells: int) -> dict[str, Any]:
    case = fpe.read_case(Path(__file__).with_name("cell3d.toml"), {"mesh.cells": cells})
    case.problem()
    seconds, solution = timed(case.solve)
    return {**solution.statistics, "time": seconds}
