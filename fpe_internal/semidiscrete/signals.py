"""The time factors of sources and boundary data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import brentq

from fpe_internal.arrays import Array, ratio
from fpe_internal.errors import InputError
from fpe_internal.semidiscrete import piecewise
from fpe_internal.semidiscrete.piecewise import Piecewise

_ACCURACY = 1e-12
_MAX_PANELS = 200_000
_SCAN = 20_000


@dataclass(frozen=True, eq=False)
class Signal:
    """g(t) on (0, end]: `function` maps times to [time, component].

    `first` is the earliest time at which results are wanted; `jumps` are known breaks, which sampling
    alone could step over.
    """

    function: Callable[[Array], Array]
    first: float
    end: float
    jumps: Sequence[float] = ()
    name: str = "a signal"

    def __call__(self, times: Array) -> Array:
        """Limits from the left, so that a pulse that ends on a step or an output time is still on there."""
        return self._finite(times * (1 - 1e-14))

    @cached_property
    def pieces(self) -> Piecewise:
        start = np.r_[0, piecewise.doubling(self.first, self.end)[:-1], self.end, self.jumps]
        edges = np.unique(np.r_[start, self._surprises(self._resolved(np.unique(start)))])
        pieces = self._resolved(edges)
        if (error := _relative_error(pieces)) > 1e-4:
            worst = pieces.edges[np.argmax(pieces.errors[:, 0] * pieces.widths)]
            raise InputError(
                f"{self.name} cannot be resolved in time near t = {worst:.3g} (relative error {error:.1g}): "
                "it is not integrable or it oscillates too fast; smooth it, or shorten the run"
            )
        return pieces

    def resolve(self) -> Piecewise:
        """Do now what `pieces` would do on first use, and so find any fault in g."""
        return self.pieces

    @property
    def error(self) -> float:
        return _relative_error(self.pieces)

    def smooth_span(self, t: float) -> float:
        """A lag over which g, looking back from t, is a cubic to rounding."""
        edges = self.pieces.edges
        panel = self.pieces.panel_of(np.array(t * (1 - 1e-12)))
        return float(min(t - edges[panel], 1e-3 * (edges[panel + 1] - edges[panel])))

    def taylor(self, t: float, lag: float) -> Array:
        """g and its first three derivatives at t - lag, for a lag within `smooth_span`."""
        pieces = self.pieces
        panel = pieces.panel_of(np.array([t * (1 - 1e-12)]))
        coefficients = piecewise.TO_LEGENDRE @ pieces.values[panel[0], :, 0]
        coefficients[abs(coefficients) < 1e-14 * pieces.sizes[panel[0]]] = 0  # derivatives amplify rounding
        basis = piecewise.legendre_at(pieces.edges, np.array([[t - lag]]), panel)[0, 0]
        derivatives = (legendre.legder(coefficients, j, 2 / pieces.widths[panel[0]]) for j in range(4))
        return np.array([basis[: len(derivative)] @ derivative for derivative in derivatives])

    def _finite(self, times: Array) -> Array:
        values = self.function(times)
        if not (finite := np.isfinite(values).all(axis=1)).all():
            raise InputError(
                f"{self.name} is NaN or infinite at t = {times[~finite][0]:.6g}; guard it, as in where(t > 1, ..., 0)"
            )
        return values

    def _resolved(self, edges: Array) -> Piecewise:
        sizes = abs(self._finite(piecewise.gauss_points(edges[:-1], edges[1:]).ravel())).reshape(len(edges) - 1, -1)
        received = np.cumsum(np.median(sizes, axis=1) * np.diff(edges))

        def floor(left: Array, right: Array) -> Array:
            # Near a singularity or a jump, stop once the panel's error is nothing beside all that came before.
            return 1e-3 * _ACCURACY * received[np.searchsorted(edges[1:], right)] / (right - left)

        return piecewise.approximate(
            lambda times: self._finite(times)[:, None], edges, _ACCURACY, budget=_MAX_PANELS, floor=floor
        )

    def _surprises(self, pieces: Piecewise) -> Array:
        """Edges around narrow features that a dense scan sees and the panels' own nodes missed."""
        times = (np.arange(_SCAN) + 0.5) * self.end / _SCAN
        panels = pieces.panel_of(times)
        misfit = abs(self._finite(times) - pieces.at(times[:, None], panels)[:, 0]).max(axis=1)
        missed = times[misfit > 100 * pieces.errors[panels, 0] + 1e-9 * pieces.sizes[panels, 0]]
        return np.clip(np.add.outer(missed, np.array([-1, 0, 1]) * self.end / _SCAN), 0, self.end).ravel()


def _relative_error(pieces: Piecewise) -> float:
    return float(ratio(pieces.errors[:, 0] @ pieces.widths, pieces.sizes[:, 0] @ pieces.widths))


def sign_changes(function: Callable[[Array], Array], first: float, end: float) -> list[float]:
    times = np.unique(np.r_[np.geomspace(1e-12 * first, end, 2000), np.linspace(0, end, _SCAN)[1:]])
    signs = np.sign(function(times))
    roots = list(times[1:-1][(signs[1:-1] == 0) & ((signs[:-2] != 0) | (signs[2:] != 0))])
    for index in np.flatnonzero(signs[:-1] * signs[1:] < 0):
        bracket = times[index : index + 2]
        roots.append(brentq(lambda t: function(np.array([t]))[0], *bracket, xtol=1e-300, rtol=1e-15, disp=False))
    return roots
