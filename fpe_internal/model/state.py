"""One internal state of the particles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from fpe_internal.errors import InputError
from fpe_internal.model import checks, fields
from fpe_internal.model.fields import Data
from fpe_internal.model.formulas.formula import Formula

SMALLEST_ORDER = 1e-3


@dataclass(frozen=True)
class PointMass:
    """Initial data: `mass` released at `point`."""

    point: Sequence[float]
    mass: float = 1.0

    def __post_init__(self) -> None:
        checks.set_fields(self, point=checks.numbers(self.point, "point"), mass=checks.number(self.mass, "mass"))


@dataclass(frozen=True)
class State:
    """A state whose waiting times have a tail of order `alpha`; 1 is ordinary diffusion.

    `diffusivity` and `drift` run on the state's own clock: their units hold time^(-alpha). `exact` is a
    known solution, for convergence studies. `projection` is "l2", or "ritz" for smooth initial data.
    """

    name: str
    alpha: float
    diffusivity: Data = 1.0
    initial: Data | PointMass = 0.0
    source: Data = 0.0
    drift: Sequence[Data] | None = None
    exact: Data | None = None
    projection: str = "l2"

    def __post_init__(self) -> None:
        checks.label(self.name, "a state")
        if not SMALLEST_ORDER <= checks.number(self.alpha, "alpha") <= 1:
            raise InputError(
                f"alpha is {self.alpha}, but an order lies in (0, 1]; give one from {SMALLEST_ORDER} to 1 "
                "(1 is ordinary diffusion)"
            )
        projection = checks.keyword(self.projection, "projection", ("l2", "ritz"))
        checks.set_fields(self, alpha=float(self.alpha), projection=projection, drift=_components(self.drift))
        for key, data in self.data():
            fields.checked(data, key, steady=key not in ("source", "exact"), nonnegative=key == "diffusivity")
        if projection == "ritz" and isinstance(self.initial, PointMass):
            raise InputError('projection: a point release is not smooth; use "l2"')

    def data(self) -> Iterator[tuple[str, Data]]:
        yield from (("diffusivity", self.diffusivity), ("source", self.source))
        yield from (("drift", component) for component in self.drift or ())
        if not isinstance(self.initial, PointMass):
            yield "initial", self.initial
        if self.exact is not None:
            yield "exact", self.exact

    @property
    def drifts(self) -> bool:
        return not all(map(fields.is_zero, self.drift or ()))

    @property
    def mobile(self) -> bool:
        return self.drifts or not fields.is_zero(self.diffusivity)


def _components(drift: Any) -> tuple[Data, ...] | None:
    if isinstance(drift, ufl.core.expr.Expr):
        return tuple(drift[axis] for axis in range(drift.ufl_shape[0])) if drift.ufl_shape else (drift,)
    if callable(drift) and not isinstance(drift, Formula):
        with np.errstate(all="ignore"):
            rows = drift(np.ones((3, 5)))
        if isinstance(rows, list | tuple) or np.ndim(rows) == 2:
            return tuple(lambda x, axis=axis: drift(x)[axis] for axis in range(len(rows)))
    return None if drift is None else tuple(checks.listed(drift))
