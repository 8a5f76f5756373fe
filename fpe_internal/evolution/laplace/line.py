"""The responses of a small system to some loads, from their transforms along one vertical line."""

from dataclasses import dataclass

import numpy as np

from fpe_internal.arrays import Array, lengths, ratio
from fpe_internal.evolution.laplace.bromwich import filon_weights
from fpe_internal.model.memory import kernels
from fpe_internal.semidiscrete import piecewise
from fpe_internal.semidiscrete.piecewise import POINTS
from fpe_internal.semidiscrete.small import SmallSystem

MAX_PANELS = 3000
_MAX_SAMPLE_BYTES = 1e9
# Lags whose weights are held at once.
_BATCH = 500
# The relative error of one sample of a transform, from rounding alone.
_ROUNDING = 1e-15
# A panel with a larger relative error hides a pole, whose share the oscillation of the weights does not damp.
_UNRESOLVED = 1e-6


@dataclass(frozen=True)
class Responses:
    """values[lag, load, quantity, state, unknown] for the quantities G, U and dG/dt, and G's errors[lag, load].

    `amplitudes[lag]` is the time factor of the load itself.
    """

    values: Array
    amplitudes: Array
    errors: Array


class Line:
    """G(z) for each of `loads` on Re z = abscissa, resolved to `accuracy` by halving the panels between `edges`."""

    def __init__(
        self, system: SmallSystem, loads: Array, abscissa: float, edges: Array, accuracy: float, first_width: float
    ) -> None:
        def transform(heights: Array) -> Array:
            z = abscissa + 1j * heights
            density = system.resolve(z, loads) / kernels(system.memories, z)[:, None, :, None]
            return density.reshape(len(z), len(loads), -1)

        budget = int(min(MAX_PANELS, _MAX_SAMPLE_BYTES / (16 * POINTS * loads.size)))
        # No pole is nearer than the first panel is wide, so what a panel under half that leaves is rounding.
        least_width = first_width / 2
        pieces = piecewise.approximate(transform, edges, accuracy, budget=budget, least_width=least_width)
        self.edges, self.z = pieces.edges, abscissa + 1j * pieces.nodes.ravel()
        self._abscissa, self._accuracy = abscissa, accuracy
        self._density = pieces.values.reshape(len(self.z), *loads.shape)
        self._kernels = kernels(system.memories, self.z)
        relative = np.repeat(ratio(pieces.errors, pieces.sizes), POINTS, axis=0)
        self._noise = (relative + _ROUNDING) * lengths(self._density, (2, 3))
        unresolved = np.where(pieces.errors > _UNRESOLVED * pieces.sizes, pieces.errors, 0)
        self._missed = np.repeat(unresolved * pieces.widths[:, None] / POINTS, POINTS, axis=0)

    def responses(self, loads: slice, amplitude: Array, lags: Array) -> Responses:
        """At `lags`, to the loads times the function of time whose transform on the line is `amplitude`."""
        density = self._density[:, loads]
        quantities = (density, density * self._kernels[:, None, :, None], density * self.z[:, None, None, None])
        transforms = np.stack(quantities, axis=2)
        flat = _split(transforms.reshape(len(self.z), -1))
        values, amplitudes, errors = [], [], []
        for start in range(0, len(lags), _BATCH):
            weights = self._weights(part := lags[start : start + _BATCH]) * amplitude
            values.append(weights.view(float) @ flat)
            amplitudes.append(weights.sum(axis=1).real)
            missed = np.outer(np.exp(self._abscissa * part), abs(amplitude) @ self._missed[:, loads])
            errors.append(abs(weights) @ self._noise[:, loads] + missed)
        shape = len(lags), *transforms.shape[1:]
        return Responses(np.concatenate(values).reshape(shape), np.concatenate(amplitudes), np.concatenate(errors))

    def resolved_lags(self, loads: slice, amplitude: Array, edges: Array) -> tuple[Array, Array]:
        """`edges`, halved until those responses are polynomials between them, and the error on each panel."""
        flat = _split(self._density[:, loads].reshape(len(self.z), -1) * amplitude[:, None])
        noise = self._noise[:, loads].sum(axis=1) * abs(amplitude)

        def response(lags: Array) -> Array:
            parts = (lags[start : start + _BATCH] for start in range(0, len(lags), _BATCH))
            return np.concatenate([self._weights(part).view(float) @ flat for part in parts])[:, None]

        def floor(left: Array, right: Array) -> Array:
            return abs(self._weights(right)) @ noise

        pieces = piecewise.approximate(response, edges, self._accuracy, budget=MAX_PANELS, floor=floor)
        return pieces.edges, pieces.errors[:, 0]

    def _weights(self, lags: Array) -> Array:
        """w[lag, node], with f(lag) = Re w @ F(z)."""
        return np.exp(self._abscissa * lags)[:, None] * filon_weights(self.edges, lags)


def _split(transforms: Array) -> Array:
    """Real rows R with Re(w @ transforms) = w.view(float) @ R, which takes half the work."""
    return np.stack([transforms.real, -transforms.imag], axis=1).reshape(2 * len(transforms), -1)
