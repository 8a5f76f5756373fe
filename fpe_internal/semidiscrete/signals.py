"""The time factors of sources and boundary data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import brentq

from fpe_internal.arrays import EPSILON, Array, ratio
from fpe_internal.errors import InputError, located
from fpe_internal.semidiscrete import piecewise
from fpe_internal.semidiscrete.piecewise import Piecewise

# Times that differ by less than this share are one time: an output on a jump comes before the jump.
SAME_TIME = 1e-12
# Sampling at t times this gives the limit from the left.
JUST_BEFORE = 1 - 1e-14
CUBIC_TERMS = 4
_ACCURACY = 1e-12
_ROUNDING = 1e-14
# A signal whose panels leave a larger relative error than this is refused.
_WORST_ERROR = 1e-4
_MAX_PANELS = 200_000  # besides two for each kink
# g(t) is uncertain by this many roundings of t, times its slope. In a noisy table that is far above _ROUNDING.
_ROUNDINGS_OF_TIME = 32
_LOUDEST_NOISE = 1e-7  # as a share of the rise over a panel, which in a sliver may be a jump
# Edges that differ by less than this share are one edge.
_SAME_EDGE = 1e-14
# Equally spaced samples that look for narrow features, and so many of them at a time.
_SCAN, _BATCH = 20_000, 4000
# Over this share of a resolved panel, the terms of degree 4 and more are under (1e-3)^4.
_CUBIC_SHARE = 1e-3
# [derivative, degree, degree]: from Legendre coefficients to those of a derivative.
_DERIVATIVES = np.array(
    [np.pad(legendre.legder(np.eye(piecewise.POINTS), j), ((0, j), (0, 0))) for j in range(CUBIC_TERMS)]
)


@dataclass(frozen=True, eq=False)
class Signal:
    """g(t) on (0, end]: `function` maps times to [time, component].

    `first` is the earliest time at which results are wanted; `jumps` are known breaks, which sampling
    alone could step over. `kinks` are the rows of the tables that it draws on.
    """

    function: Callable[[Array], Array]
    first: float
    end: float
    jumps: Sequence[float] = ()
    name: str = "a signal"
    kinks: Array | None = None

    def __call__(self, times: Array) -> Array:
        """Limits from the left, so that a pulse that ends on a step or an output time is still on there."""
        return self._finite(times * JUST_BEFORE)

    @cached_property
    def pieces(self) -> Piecewise:
        start = np.r_[0, piecewise.doubling(self.first, self.end)[:-1], self.end, self.jumps]
        if self.kinks is not None:
            start = np.union1d(start, self.kinks)
            start = start[np.r_[np.diff(start) > _SAME_EDGE * start[1:], True]]
        pieces = self._resolved(np.unique(start))
        if len(surprises := self._surprises(pieces)):
            pieces = self._resolved(np.unique(np.r_[start, surprises]))
        if (error := _relative_error(pieces)) > _WORST_ERROR:
            worst = pieces.edges[np.argmax(pieces.errors[:, 0] * pieces.widths)]
            raise InputError(
                f"{self.name} cannot be resolved in time near t = {worst:.3g} (relative error {error:.1g}): "
                "it is not integrable or it oscillates too fast; smooth it, or shorten the run"
            )
        return _with_plateaus_joined(pieces)

    def resolve(self) -> Piecewise:
        """Do now what `pieces` would do on first use, and so find any fault in g."""
        return self.pieces

    @property
    def error(self) -> float:
        return _relative_error(self.pieces)

    def cubic_spans(self, times: Array) -> Array:
        """For each time, a lag over which g, looking back, is a cubic to rounding."""
        pieces, panels = self.pieces, self._panels_before(times)
        since_start = times - pieces.edges[panels]
        is_linear = ~self._significant[:, 2:].any(axis=(1, 2))
        return np.where(is_linear[panels], since_start, np.minimum(since_start, _CUBIC_SHARE * pieces.widths[panels]))

    def taylor(self, times: Array, lags: Array) -> Array:
        """g and its first three derivatives at times - lags, within `cubic_spans`: [time, component, derivative]."""
        pieces, panels = self.pieces, self._panels_before(times)
        basis = piecewise.legendre_at(pieces.edges, (times - lags)[:, None], panels)
        per_unit_time = (2 / pieces.widths[panels, None]) ** np.arange(CUBIC_TERMS)
        derivatives = (basis[:, 0] @ _DERIVATIVES).swapaxes(0, 1) * per_unit_time[:, :, None]
        return (derivatives @ self._significant[panels]).swapaxes(1, 2)

    def magnitudes(self) -> Array:
        """The weight of each component: its largest share of all that the signal has reached until then."""
        values = abs(self.pieces.values[:, :, 0])
        so_far = np.maximum.accumulate(values.max(axis=(1, 2))).clip(np.finfo(float).tiny)
        return (values / so_far[:, None, None]).max(axis=(0, 1))

    @cached_property
    def _significant(self) -> Array:
        """The Legendre coefficients without those that are rounding, which derivatives would amplify."""
        pieces, coefficients = self.pieces, self.pieces.coefficients
        noise = _ROUNDING * pieces.sizes[:, 0]
        significant = np.where(abs(coefficients) < noise[:, None, None], 0, coefficients)
        if self.kinks is not None:
            noise += _noise_of_time(pieces.edges[:-1], pieces.edges[1:], pieces.values)
            significant[:, 2:][abs(coefficients[:, 2:]) < noise[:, None, None]] = 0
        return significant

    def _panels_before(self, times: Array) -> Array:
        return self.pieces.panel_of(times * (1 - SAME_TIME))

    def _finite(self, times: Array) -> Array:
        with located(self.name):
            values = self.function(times)
        if not (finite := np.isfinite(values).all(axis=1)).all():
            raise InputError(
                f"{self.name} is NaN or infinite at t = {times[~finite][0]:.6g}; guard it, as in where(t > 1, ..., 0)"
            )
        return values

    def _resolved(self, edges: Array) -> Piecewise:
        values = self._finite(piecewise.gauss_points(edges[:-1], edges[1:]).ravel())
        values = values.reshape(len(edges) - 1, piecewise.POINTS, -1)
        received = np.cumsum(np.median(abs(values), axis=(1, 2)) * np.diff(edges))
        noise, budget = np.zeros(len(values)), _MAX_PANELS
        if self.kinks is not None:
            noise, budget = _noise_of_time(edges[:-1], edges[1:], values), _MAX_PANELS + 2 * len(self.kinks)

        def floor(left: Array, right: Array) -> Array:
            # Near a singularity or a jump, stop once the panel's error is nothing beside all that came before.
            first_panels = np.searchsorted(edges[1:], right)
            return 1e-3 * _ACCURACY * received[first_panels] / (right - left) + noise[first_panels]

        return piecewise.approximate(
            lambda times: self._finite(times)[:, None], edges, _ACCURACY, budget=budget, floor=floor
        )

    def _surprises(self, pieces: Piecewise) -> Array:
        """Edges around narrow features that a dense scan sees and the panels' own nodes missed."""
        times = (np.arange(_SCAN) + 0.5) * self.end / _SCAN
        panels = pieces.panel_of(times)
        parts = (slice(start, start + _BATCH) for start in range(0, _SCAN, _BATCH))
        fitted = np.vstack([pieces.at(times[part, None], panels[part])[:, 0] for part in parts])
        misfit = abs(self._finite(times) - fitted).max(axis=1)
        missed = times[misfit > 100 * pieces.errors[panels, 0] + 1e-9 * pieces.sizes[panels, 0]]
        return np.clip(np.add.outer(missed, np.array([-1, 0, 1]) * self.end / _SCAN), 0, self.end).ravel()


def _noise_of_time(left: Array, right: Array, values: Array) -> Array:
    """For each panel, what the rounding of the time alone does to values[panel, node, ...]."""
    rises = np.ptp(values, axis=1).reshape(len(values), -1).max(axis=1)
    return np.minimum(_ROUNDINGS_OF_TIME * EPSILON * right / (right - left), _LOUDEST_NOISE) * rises


def _with_plateaus_joined(pieces: Piecewise) -> Piecewise:
    """One panel for each stretch on which the signal is constant. Every edge costs work in a convolution."""
    levels = pieces.values[:, 0, 0]
    constant = (pieces.values[:, :, 0] == levels[:, None]).all(axis=(1, 2))
    continues = np.r_[False, constant[1:] & constant[:-1] & (levels[1:] == levels[:-1]).all(axis=1)]
    kept = np.flatnonzero(~continues)
    errors = np.where(constant[:, None], 0, pieces.errors)
    return Piecewise(np.r_[pieces.edges[kept], pieces.edges[-1]], pieces.values[kept], errors[kept], pieces.sizes[kept])


def _relative_error(pieces: Piecewise) -> float:
    return float(ratio(pieces.errors[:, 0] @ pieces.widths, pieces.sizes[:, 0] @ pieces.widths))


def sign_changes(function: Callable[[Array], Array], first: float, end: float) -> list[float]:
    """The roots in (0, end) that a scan finds, on equal steps and on steps that shrink towards 0."""
    times = np.unique(np.r_[np.geomspace(1e-12 * first, end, 2000), np.linspace(0, end, _SCAN)[1:]])
    signs = np.sign(function(times))
    roots = list(times[1:-1][(signs[1:-1] == 0) & ((signs[:-2] != 0) | (signs[2:] != 0))])
    for index in np.flatnonzero(signs[:-1] * signs[1:] < 0):
        bracket = times[index : index + 2]
        roots.append(brentq(lambda t: function(np.array([t]))[0], *bracket, xtol=1e-300, rtol=1e-15, disp=False))
    return roots
