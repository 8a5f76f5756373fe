"""What the standard errors of fitted parameters leave in a prediction.

For a predicted value y, let s_j be the standard error of parameter j times dy/dp_j. With the parameters' correlations
R, the standard error of y is sqrt(s^T R s). The slopes are central differences on the mesh of the prediction.
"""

import dataclasses
from contextlib import closing
from typing import NamedTuple

import numpy as np

from fpe_internal import cautions
from fpe_internal.arrays import Array
from fpe_internal.errors import InputError
from fpe_internal.io.case import Case, communicator, required_time, solver_of
from fpe_internal.io.fit_report import FitReport
from fpe_internal.progress import Progress
from fpe_internal.solving.accuracy.discretisations import on_domain
from fpe_internal.solving.accuracy.driver import solved
from fpe_internal.solving.recorder import Recorder
from fpe_internal.solving.solution import Solution
from fpe_internal.solving.workspace import Workspace

# In standard errors: long enough to stand out from the solver's error, and short enough to see no curvature.
_STEP = 0.3


class ParameterErrors(NamedTuple):
    """Standard errors: of the `columns` of the observables, with the times as "t"; of the escape times by their
    `quantiles`; and of their `mean`."""

    columns: dict[str, Array]
    quantiles: dict[float, float]
    mean: float


def parameter_errors(case: Case, solution: Solution, fitted: FitReport, progress: Progress) -> ParameterErrors:
    """Of the `solution` of a `case` that has the `fitted` values. Their errors must be finite. Collective."""
    with closing(Workspace()) as workspace, cautions.collected(), np.errstate(invalid="ignore"):
        with progress.bar("parameter errors", total=len(fitted.values), unit="parameters") as bar:
            shifts = []
            for name, stderr in fitted.stderrs.items():
                shifts.append(_shift(workspace, case, solution, name, stderr))
                bar.update()
        variances = (np.array(shifts) * (fitted.correlations @ shifts)).sum(axis=0)
        errors = communicator(case).bcast(np.sqrt(variances.clip(0)))
    table, of_passage = np.split(errors, [len(solution.observables) * len(solution.times)])
    columns = dict(zip(solution.observables, table.reshape(-1, len(solution.times)), strict=True))
    if solution.first_passage is None:
        return ParameterErrors(columns | {"t": solution.times}, {}, 0.0)
    *quantiles, mean = of_passage.tolist()
    by_level = dict(zip(solution.first_passage.quantiles, quantiles, strict=True))
    return ParameterErrors(columns | {"t": solution.times}, by_level, mean)


def _shift(workspace: Workspace, case: Case, solution: Solution, name: str, stderr: float) -> Array:
    """What one standard error of a parameter does to the outputs. Beside an order of 1, say, only one side exists."""

    def outputs(steps: int) -> Array:
        moved = case.updated({name: case.parameters[name] + steps * _STEP * stderr})
        return _flattened(_solved_alike(workspace, moved, case, solution), solution)

    sides, refusal = {}, None
    for steps in (-1, 1):
        try:
            sides[steps] = outputs(steps)
        except InputError as error:
            refusal = error
    if not sides:
        raise InputError(f"{name} cannot be moved by {_STEP} standard errors: {refusal}")
    if len(sides) == 1:
        sides[0] = outputs(0)
    return (sides[max(sides)] - sides[min(sides)]) / ((max(sides) - min(sides)) * _STEP)


def _solved_alike(workspace: Workspace, moved: Case, case: Case, solution: Solution) -> Solution:
    """On the mesh of the `solution`, so that its error cancels, unless the parameter changes the shape."""
    problem, solver = moved.problem(), dataclasses.replace(solver_of(moved), mesh_error=False)
    if solver.accuracy is not None and moved.mesh == case.mesh:
        problem = on_domain(problem, solution.problem.domain, solution.problem.degree)
        solver = dataclasses.replace(solver, accuracy=None, goals=None)
    return solved(workspace, problem, required_time(moved), solver, Progress(), Recorder())


def _flattened(solution: Solution, like: Solution) -> Array:
    passage, nothing = solution.first_passage, np.zeros(len(like.times))  # a sliver of the default wall may vanish
    escapes = [*passage.quantiles.values(), passage.mean] if passage else []
    return np.concatenate([*(solution.observables.get(name, nothing) for name in like.observables), escapes])
