"""The residuals of a case as a function of its varied parameters."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.errors import ComputationError, InputError
from fpe_internal.io.case import Case, communicator, solver_of
from fpe_internal.model.formulas.formula import Formula
from fpe_internal.model.formulas.operations import names_in
from fpe_internal.model.problem import Problem
from fpe_internal.model.state import without_memory
from fpe_internal.progress import Progress
from fpe_internal.solving.accuracy.discretisations import starting_domain
from fpe_internal.solving.accuracy.goals import FIRST_PASSAGE
from fpe_internal.solving.recorder import Recorder
from fpe_internal.solving.solution import Solution
from fpe_internal.solving.workspace import Workspace
from fpe_internal.studies.fitting.curves import Measurements
from fpe_internal.studies.fitting.meshes import AdaptedMesh, GivenMesh, HalvedMesh

# Bounds further apart than this ratio are searched on a logarithmic scale.
_LOGARITHMIC = 20.0


@dataclasses.dataclass(frozen=True)
class Scale:
    """Maps 0 and 1 to a parameter's bounds: logarithmically where they are positive and far apart."""

    lower: float
    upper: float

    @property
    def logarithmic(self) -> bool:
        return self.lower > 0 and self.upper >= _LOGARITHMIC * self.lower

    def value(self, position: float) -> float:
        if self.logarithmic:
            return float(self.lower * (self.upper / self.lower) ** position)
        return float(self.lower + (self.upper - self.lower) * position)

    def position(self, value: float) -> float:
        value = min(max(value, self.lower), self.upper)
        if self.logarithmic:
            return float(np.log(value / self.lower) / np.log(self.upper / self.lower))
        return (value - self.lower) / (self.upper - self.lower)

    def slope(self, position: float) -> float:
        return self.value(position) * np.log(self.upper / self.lower) if self.logarithmic else self.upper - self.lower


class Objective:
    """Points are positions between the bounds. With `ordinary`, every order is 1.

    Between calls of `confirm`, residuals come from the reduced basis as it stands, which makes them cheap
    and smooth. A fit that moves the mesh, or that must take steps, pays for a whole solve each time.
    """

    def __init__(
        self, case: Case, data: Measurements, bounds: Mapping[str, Sequence[float]], progress: Progress | None = None
    ) -> None:
        self.case, self.data, self.ordinary = case, data, False
        self.scales = {name: Scale(*own) for name, own in bounds.items()}
        self.evaluations, self.on_evaluation = 0, lambda: None
        self._workspace = Workspace()
        self._with_fluxes = any("flux." in curve.observable for curve in data.curves)
        self._progress = progress or Progress()
        self._mesh = GivenMesh(case.solver, data.time, self._progress)

    def choose_mesh(self, point: Array) -> None:
        """One that gives the matched columns to the case's accuracy at `point`, if it has an accuracy."""
        solver = solver_of(self.case)
        # A fit asks for no escape times.
        goals = [goal for goal in solver.goals or () if not goal.startswith(FIRST_PASSAGE)]
        if solver.accuracy is None:
            self._mesh.solver = dataclasses.replace(solver, goals=goals or None)
            return
        case, problem = self._posed(point)
        if not goals:
            problem = dataclasses.replace(problem, mesh=starting_domain(problem))
            columns = self._workspace.assembled(problem, self.data.time, solver).columns
            matched = {name for formula in self.data.formulas(columns, case.parameters) for name in formula.variables}
            goals = sorted(matched - {"t"})
        # Any other values will do, to see whether the mesh depends on them.
        reshaped = self._case_at(np.where(point < 0.5, point + 0.01, point - 0.01)).mesh != case.mesh
        kind = HalvedMesh if reshaped else AdaptedMesh
        self._mesh = kind(dataclasses.replace(solver, goals=goals or None), self.data.time, self._progress)
        self.checked(point)

    def checked(self, point: Array) -> tuple[Solution, bool]:
        """A solve that owes nothing to the search, with its errors if any are asked for; and whether the mesh had to
        be refined for it."""
        return self._mesh.checked(self._case_at(point))

    def values(self, point: Array) -> dict[str, float]:
        return {name: scale.value(position) for (name, scale), position in zip(self.scales.items(), point, strict=True)}

    @property
    def knows_mesh_error(self) -> bool:
        return self._mesh.solver.accuracy is not None or bool(self._mesh.solver.mesh_error)

    def moves_a_wall(self, name: str) -> bool:
        wheres = (condition.where for condition in self.case.boundary.values())
        return any(isinstance(where, Formula) and name in names_in(where.tree, "parameter") for where in wheres)

    def __call__(self, point: Array) -> Array:
        """Where the model cannot be solved the residuals are NaN, and the optimiser steps back."""
        self.evaluations += 1
        self.on_evaluation()
        try:
            case, problem = self._posed(point)
            observables = self._workspace.trial(problem, self.data.time, self._mesh.solver, self._with_fluxes)
            residuals = self.data.residuals(self.data.modelled(observables, case.parameters))
        except (InputError, ComputationError):
            residuals = np.full(sum(len(curve.times) for curve in self.data.curves), np.nan)
        return communicator(self.case).bcast(residuals)

    def confirm(self, point: Array) -> None:
        """Bring the basis up to the tolerance at `point`."""
        self._solve(self._posed(point)[1])

    def fresh(self, point: Array) -> tuple[Solution, list[Array]]:
        """A solve on a basis that owes nothing to the search, and the curves that it gives."""
        case, problem = self._posed(point)
        self._workspace.forget_bases()
        solution = self._solve(problem)
        return solution, self.data.modelled(solution.observables, case.parameters)

    def close(self) -> None:
        self._workspace.close()

    def _posed(self, point: Array) -> tuple[Case, Problem]:
        case = self._case_at(point)
        return case, self._mesh.problem(case)

    def _case_at(self, point: Array) -> Case:
        case = self.case.updated(self.values(point))
        states = tuple(map(without_memory, case.states)) if self.ordinary else case.states
        observe = dataclasses.replace(case.observe, quantiles=())
        return dataclasses.replace(case, states=states, observe=observe)

    def _solve(self, problem: Problem) -> Solution:
        return self._workspace.solve(problem, self.data.time, self._mesh.solver, Progress(), Recorder())
