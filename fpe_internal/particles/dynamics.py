"""A problem's coefficients as plain numbers, and the refusal of those that are not."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpe_internal.errors import InputError
from fpe_internal.model import fields
from fpe_internal.model.problem import Problem
from fpe_internal.model.state import State
from fpe_internal.particles.axis import Axis, Floats
from fpe_internal.particles.box import Box


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`rates[j, i]` is the rate from state j to state i, in operational time."""

    orders: Floats
    rates: Floats
    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, problem: Problem, box: Box) -> "Dynamics":
        for state in problem.states:
            if not fields.is_zero(state.source):
                raise InputError(f"states.{state.name}.source: particles take no sources, only initial data")
        diffusivity = np.array([_constant(s.diffusivity, f"states.{s.name}.diffusivity") for s in problem.states])
        drift = np.array([_drift(state, problem.dimension) for state in problem.states])
        axes = tuple(
            Axis(float(width), (box.absorbs[2 * k], box.absorbs[2 * k + 1]), diffusivity, drift[:, k])
            for k, width in enumerate(box.widths)
        )
        return cls(np.array([state.alpha for state in problem.states]), _rates(problem), axes)

    @cached_property
    def exit_rates(self) -> Floats:
        """By state, the rate of all switches out of it."""
        return self.rates.sum(axis=1)


def pointwise(data: fields.Data, key: str) -> fields.Pointwise:
    """`data` as a function of position, which needs no mesh."""
    field = fields.checked(data, key, steady=True)
    if isinstance(field, fields.Symbolic):
        raise InputError(f"{key}: particles take no UFL expressions or Functions; give a formula or a callable")
    return field


def _constant(data: fields.Data, key: str) -> float:
    field = fields.as_field(data)
    if field.constant is None:
        kind = "a UFL expression or Function" if isinstance(field, fields.Symbolic) else "one that varies in space"
        raise InputError(f"{key}: particles take a constant coefficient, not {kind}")
    return field.constant


def _drift(state: State, dimension: int) -> list[float]:
    return [_constant(component, f"states.{state.name}.drift") for component in state.drift or [0.0] * dimension]


def _rates(problem: Problem) -> Floats:
    names = problem.names
    rates = np.zeros((len(names), len(names)))
    for origin, target, data in problem.transitions:
        key = _switching_key(problem, f"{names[origin]} -> {names[target]}")
        rates[origin, target] = rate = _constant(data, key)
        if rate < 0:
            raise InputError(
                f"{key}: the rate from {names[origin]} to {names[target]} is {rate:g}, "
                "and no random walk has a negative rate; only the solver takes it"
            )
    return rates


def _switching_key(problem: Problem, transition: str) -> str:
    if problem.switching.rates is not None:
        return f"switching.rates.'{transition}'"
    return "switching.a" if problem.switching.a is not None else "switching.transition_matrix"
