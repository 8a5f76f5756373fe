"""Any callable object is data, whatever its own == and hash do."""

import dataclasses

import numpy as np
import pytest
from support import grid

import fpe_internal as fpe


@dataclasses.dataclass
class Ramp:
    """Not hashable."""

    height: float

    def __call__(self, x):
        return self.height * (1 + x[0])


@dataclasses.dataclass(frozen=True)
class AlwaysEqual:
    height: float = dataclasses.field(compare=False)
    __call__ = Ramp.__call__


class Tabulated:
    """Its == gives an array, which has no truth value."""

    def __init__(self, height):
        self.values = height * np.array([1.0, 2.0])

    def __call__(self, x):
        return np.interp(x[0], [0, 1], self.values)

    def __eq__(self, other):
        return self.values == other.values if isinstance(other, Tabulated) else NotImplemented

    def __hash__(self):
        return 0


def everywhere(mesh, data):
    states = [
        fpe.State("a", 0.7, diffusivity=data(1), initial=data(2), source=data(3), drift=[data(0.5)]),
        fpe.State("b", 0.5, diffusivity=data(4), initial=data(5)),
    ]
    switching = fpe.Switching({"a -> b": data(6), "b -> a": data(7)})
    boundary = {"xmin": {"fixed": {"a": data(8)}}, "right": {"robin": data(9), "where": "x > 0.9"}}
    return fpe.Problem(mesh, states, switching, boundary, fpe.Observe(regions={"r": data(10)}))


@pytest.mark.parametrize("kind", [Ramp, AlwaysEqual, Tabulated])
def test_callable_objects_give_what_their_formulas_give(kind):
    mesh, method = grid(12), fpe.CQ(steps=8, reduction="none")
    ours = fpe.solve(everywhere(mesh, kind), [1], method).observables
    expected = fpe.solve(everywhere(mesh, lambda height: f"{height} * (1 + x)"), [1], method).observables
    for name, values in expected.items():
        assert ours[name] == pytest.approx(values, rel=1e-8), name


def test_a_sweep_sees_that_a_callable_has_changed():
    ramp = Ramp(1)
    problem = fpe.Problem(grid(12), [fpe.State("a", 0.7, initial=ramp)], boundary={"default": "reflecting"})
    with fpe.Sweep() as sweep:
        for ramp.height in (1, 2):
            assert sweep.solve(problem, [1]).observables["mass"] == pytest.approx([1.5 * ramp.height], rel=1e-5)
