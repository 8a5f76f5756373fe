"""Convolution quadrature: one stepper for the whole mesh and for the reduced model.

    B (delta G / step)^n + L U^n = load^n,        U_i^n = sum_{k=0}^{n-1} weight_k G_i^(n-k)

Initial data enter as a load, so G^0 is in neither sum. Order 1 is the scheme of Nie, Sun and Deng.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.evolution.cq.drives import drives
from fpe_internal.evolution.cq.history import CompressedHistory, History, StoredHistory
from fpe_internal.evolution.cq.weights import Scheme
from fpe_internal.semidiscrete.system import Snapshot, System


class Stepper:
    """`compression` is the tolerance of a compressed history; None stores every step."""

    def __init__(self, system: System, scheme: Scheme, compression: float | None = None) -> None:
        self.system, self.scheme, self.compression, self.taken = system, scheme, compression, 0
        self._shape = system.forcings[0].vectors.shape[1:]
        self._histories = [_history(self._shape[1], scheme, 1 - alpha, compression) for alpha in system.orders]
        self._drives = np.hstack([drives(forcing, scheme) for forcing in system.forcings])
        self._loads = [vector for forcing in system.forcings for vector in forcing.vectors]
        z = scheme.derivative[0]
        self._solve = system.shifted_solver(z)
        self._leading, self._shifts = z ** (1 - system.orders[:, None]), z ** system.orders[:, None]
        # G, U and dG/dt of the latest steps, newest first: for the difference formula and for interpolation.
        self._recent = deque((np.zeros((3, *self._shape)) for _ in range(scheme.order + 1)), scheme.order + 1)

    @property
    def history_error(self) -> float:
        return max(history.error for history in self._histories)

    def snapshots(self, times: Array, after_step: Callable[[], object] = lambda: None) -> Iterator[Snapshot]:
        """Step on to each of the ascending `times`. Times between steps are interpolated to the scheme's order."""
        for t in times:
            position = t / self.scheme.step
            if abs(position - round(position)) < 1e-9 * position:
                position = round(position)
            while self.taken < min(math.ceil(position), self.scheme.steps):
                self._advance()
                after_step()
            yield self._interpolated(t, position)

    def arrays(self) -> dict[str, Array]:
        """Views of the whole state, with the unknowns as last axis: save them, or set `taken` and fill them."""
        state = {f"recent{age}": values for age, values in enumerate(self._recent)}
        for index, history in enumerate(self._histories):
            state |= {f"{name}{index}": values for name, values in history.arrays(self.taken).items()}
        return state

    def _advance(self) -> None:
        memory = np.array([history.total(self.taken) for history in self._histories])
        earlier = sum(weight * past[0] for weight, past in zip(self.scheme.derivative[1:], self._recent, strict=False))
        load = self.system.apply_mass(self._shifts * memory - earlier)
        for drive, vector in zip(self._drives[self.taken], self._loads, strict=True):
            if drive:
                load += drive * vector
        if self.system.sampled_load:
            load += self._sampled(self.system.sampled_load)
        density, mobile, rate = newest = self._recent.pop()
        mobile[:] = self._solve(load)
        np.divide(mobile - memory, self._leading, out=density)
        np.add(self.scheme.derivative[0] * density, earlier, out=rate)
        self._recent.appendleft(newest)
        for history, values in zip(self._histories, density, strict=True):
            history.append(self.taken, values)
        self.taken += 1

    def _sampled(self, load_at: Callable[[float], Array]) -> Array:
        """The load with the start corrections of Jin, Li and Zhou, which assume that it is smooth at t = 0."""
        step, n = self.scheme.step, self.taken
        load = load_at((n + 1) * step * (1 - 1e-14))
        if n < len(self.scheme.constant_start):
            near = np.array([load_at(j * step / 8) for j in range(1, 5)])  # extrapolated: t = 0 may be singular
            value, slope = np.tensordot([[4, -6, 4, -1], [-104 / 3, 76, -56, 44 / 3]], near, 1)
            load = load + self.scheme.constant_start[n] * value + self.scheme.slope_start[n] * slope
        return load

    def _interpolated(self, t: float, position: float) -> Snapshot:
        steps = range(self.taken, max(-1, self.taken - self.scheme.order - 1), -1)
        values, loads = np.zeros((3, *self._shape)), np.zeros(len(self._loads))
        for n in steps:
            if weight := math.prod((position - other) / (n - other) for other in steps if other != n):
                values += weight * self._at_step(n)
                loads += weight * self._drives[max(n, 1) - 1]
        return Snapshot(t, values[0], values[1], values[2], loads)

    def _at_step(self, n: int) -> Array:
        values = self._recent[self.taken - max(n, 1)]
        if n > len(self.scheme.constant_start):
            return values
        # The start corrections scale the initial data in the first steps; undo that, or mass would jump there.
        impulse = sum(f.vectors[0] for f in self.system.forcings if f.power == 1 and f.signal is None)
        initial = self.system.solve_mass(impulse + np.zeros(self._shape))
        return np.array([values[0] - self.scheme.constant_start[n - 1] * initial if n else initial, *values[1:]])


def _history(size: int, scheme: Scheme, power: float, compression: float | None) -> History:
    if power == 0:
        return History(size)
    return CompressedHistory(size, scheme, power, compression) if compression else StoredHistory(size, scheme, power)
