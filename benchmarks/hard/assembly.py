"""The P1 system (diag(phi_i) x B + L) U = b of a hard problem, from exact integrals in decimal arithmetic.

Unknown number node * N + i belongs to state i, so the matrices are banded. A vector holds all states.
"""

import decimal
import functools
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from benchmarks.hard.problem import SYMMETRIES, Grid, HardProblem, Node, Profile, Release, Signal, Wall

# A drift away from the only exit can make the slowest rate 1e-100 of the fastest, and the mean escape time needs it.
DIGITS = 250

type Entries = dict[tuple[int, int], Decimal]


@dataclass(frozen=True)
class Forcing:
    """A load vector and Dirichlet values of G, both times `signal`. With no signal, the load is that of G(0).

    The `outside_load` is times the signal passed through each state's memory. Both loads enter through `side`, if any.
    """

    signal: Signal | None
    load: np.ndarray
    dirichlet_values: np.ndarray
    outside_load: np.ndarray
    side: int | None = None

    @classmethod
    def within(cls, signal: Signal | None, load: np.ndarray) -> "Forcing":
        return cls(signal, load, np.zeros_like(load), np.zeros_like(load))


class System:
    """`mass` is B for all states, and `operator` is L, both before any Dirichlet condition.

    The outward flux through wall w is leaks[w] . U + shares[w] . (b - (phi B + L) U) - the loads that enter there.
    An `initial` load takes the place of the states' own data.
    """

    def __init__(self, problem: HardProblem, initial: np.ndarray | None = None) -> None:
        self.problem, self._grid, self.state_count = problem, problem.grid, len(problem.states)
        self.nodes = list(itertools.product(*(range(count + 1) for count in self._grid.cells)))
        self._numbers = {node: number for number, node in enumerate(self.nodes)}
        self.size = len(self.nodes) * self.state_count
        self.mass: Entries = defaultdict(Decimal)
        self.operator: Entries = defaultdict(Decimal)
        self.forcings: list[Forcing] = []
        self.leaks = np.zeros((len(problem.walls), self.size))
        with decimal.localcontext(prec=DIGITS):
            self._spacing = [Decimal(x) / n for x, n in zip(self._grid.lengths, self._grid.cells, strict=True)]
            self._volume = math.prod(self._spacing) / len(self._spacing)
            self._add_cells()
            self._add_data(initial)
            self._add_walls()
        self.bandwidth = max(abs(row - column) for row, column in (*self.mass, *self.operator))
        self.mass_matrix = self.dense(self.mass)
        self.weights = self.mass_matrix.sum(axis=0)

    def dense(self, entries: Entries) -> np.ndarray:
        matrix = np.zeros((self.size, self.size))
        for index, value in entries.items():
            matrix[index] = value
        return matrix

    def norm(self, density: np.ndarray) -> float:
        """In L2, of all states together."""
        peak = abs(density).max() or 1.0
        return float(peak * np.sqrt((density / peak) @ self.mass_matrix @ (density / peak)))

    def load(self, state: int, data: Profile | Release) -> np.ndarray:
        vector = np.zeros(self.size)
        for cell in cells_of(self._grid):
            if isinstance(data, Release):
                offset = np.array(data.point) / np.array(self._spacing, float) - cell[0]
                barycentric = np.array(_gradients(cell)) @ offset + np.eye(len(cell))[0]
                if barycentric.min() >= -1e-14:
                    vector[self._unknowns(cell, state)] = data.mass * barycentric
                    return vector
            else:
                integrals = self._moments(self._values(data, cell), cell, self._volume)
                vector[self._unknowns(cell, state)] += np.array(integrals, float)
        return vector

    def _unknowns(self, nodes: list[Node], state: int) -> list[int]:
        return [self._numbers[node] * self.state_count + state for node in nodes]

    def _values(self, profile: Profile, nodes: list[Node]) -> list[Decimal]:
        """At the corners of a cell or a facet, seen from inside the cell."""
        positions, count = [node[profile.axis] for node in nodes], self._grid.cells[profile.axis]
        size = Decimal(profile.size)
        if profile.material and not profile.window:
            is_within = label_of(nodes) in profile.material
        else:
            is_within = not profile.window or profile.window[0] <= min(*positions, count - 1) < profile.window[1]
        if not is_within:
            size *= Decimal(profile.outside)
        return [size * (Decimal(profile.level) + Decimal(profile.slope) * k / count) for k in positions]

    def _weighted_mass(self, values: list[Decimal], nodes: list[Node], measure: Decimal) -> np.ndarray:
        """The integrals of f w_i w_j over a simplex, for the linear f with these values at its corners."""
        power, factor = SYMMETRIES[self._grid.symmetry] if self._grid.symmetry else (0, 1)
        radii = [Decimal(self._grid.start) + node[0] * self._spacing[0] for node in nodes]
        integrals = _integrals_of_hat_products(len(nodes), 3 + power)
        for linear in [values, *[radii] * power]:
            integrals = integrals @ np.array(linear)
        return integrals * measure * Decimal(factor)

    def _moments(self, values: list[Decimal], nodes: list[Node], measure: Decimal) -> np.ndarray:
        """The integrals of f w_i, likewise."""
        return self._weighted_mass(values, nodes, measure).sum(axis=1)

    def _add_cells(self) -> None:
        volume, identity = self._volume, np.eye(len(self._spacing)).tolist()
        for cell in cells_of(self._grid):
            gradients = [[g / h for g, h in zip(row, self._spacing, strict=True)] for row in _gradients(cell)]
            gradients = np.array(gradients)
            cell_mass = self._weighted_mass([Decimal(1)] * len(cell), cell, volume)
            for index, state in enumerate(self.problem.states):
                own = self._unknowns(cell, index)
                _add(self.mass, own, own, cell_mass)
                isotropic = [(state.diffusivity, identity)] if state.diffusivity else []
                for profile, matrix in (*isotropic, *state.anisotropy):  # (K grad u, grad w)
                    integral = sum(self._moments(self._values(profile, cell), cell, volume))
                    tensor = np.array([[integral * Decimal(entry) for entry in row] for row in matrix])
                    _add(self.operator, own, own, gradients @ tensor @ gradients.T)
                for axis, component in enumerate(state.drift):  # -(v u, grad w)
                    moments = self._moments(self._values(component, cell), cell, volume)
                    _add(self.operator, own, own, -np.outer(gradients[:, axis], moments))
            for origin, target, rate in self.problem.rates:
                exchange = self._weighted_mass(self._values(rate, cell), cell, volume)
                leaving = self._unknowns(cell, origin)
                _add(self.operator, leaving, leaving, exchange)
                _add(self.operator, self._unknowns(cell, target), leaving, -exchange)

    def _add_data(self, initial: np.ndarray | None) -> None:
        self.initial = np.zeros(self.size) if initial is None else initial
        for index, state in enumerate(self.problem.states):
            if state.initial and initial is None:
                self.initial += self.load(index, state.initial)
            if state.source:
                self.forcings.append(Forcing.within(state.source[1], self.load(index, state.source[0])))
        self.forcings.append(Forcing.within(None, self.initial))

    def _add_walls(self) -> None:
        marks, supplies = np.zeros((len(self.problem.walls), self.size)), []
        for side, whole in enumerate(self.problem.walls):
            for state, wall, value in self._acted_on(whole):
                supply = Forcing(wall.signal, *np.zeros((3, self.size)), side)
                for facet in self._facets(*divmod(side, 2)):
                    if wall.kind in ("absorbing", "fixed"):
                        own = self._unknowns(facet, state)
                        marks[side, own], supply.dirichlet_values[own] = 1, value
                    else:
                        self._add_flux(supply, facet, state, wall, value)
                supplies.append(supply)
        self.dirichlet = marks.any(axis=0)
        self.shares = marks / marks.sum(axis=0).clip(1)  # a corner takes the mean of its two walls
        for supply in supplies:
            supply.dirichlet_values[:] *= self.shares[supply.side]
        self.forcings += supplies

    def _add_flux(self, supply: Forcing, facet: list[Node], state: int, wall: Wall, value: float) -> None:
        """J.n = speed (U - U of the outside density) - influx"""
        axis, is_upper = divmod(supply.side, 2)
        area = math.prod((h for k, h in enumerate(self._spacing) if k != axis), start=Decimal(1))
        own, drift = self._unknowns(facet, state), self.problem.states[state].drift
        values = [Decimal(value)] * len(facet)
        if wall.kind == "outflow" and drift:
            values = [v if is_upper else -v for v in self._values(drift[axis], facet)]
        moments = self._moments(values, facet, area).astype(float)
        if wall.kind == "inflow":
            supply.load[own] += moments
        elif moments.any():
            _add(self.operator, own, own, self._weighted_mass(values, facet, area))
            self.leaks[supply.side, own] += moments
            supply.outside_load[own] += dict(wall.outside).get(state, 0.0) * moments

    def _acted_on(self, wall: Wall) -> list[tuple[int, Wall, float]]:
        """Each state, with the plain wall that it meets and its value."""
        if wall.kind == "by_state":
            return [(state, own, dict(own.values).get(state, 0.0)) for state, own in wall.own]
        values = wall.values or [(index, 0.0) for index, state in enumerate(self.problem.states) if state.mobile]
        return [(state, wall, value) for state, value in values]

    def _facets(self, axis: int, is_upper: int) -> list[list[Node]]:
        on_side = [node for node in self.nodes if node[axis] == is_upper * self._grid.cells[axis]]
        return [on_side] if len(on_side) == 1 else [list(pair) for pair in itertools.pairwise(on_side)]


def cells_of(grid: Grid) -> Iterator[list[Node]]:
    """Each is a path from the lower to the upper corner of a grid cell, along one axis after the other."""
    for corner in itertools.product(*map(range, grid.cells)):
        for axes in itertools.permutations(range(len(corner))):
            yield [tuple(k + (axis in axes[:step]) for axis, k in enumerate(corner)) for step in range(len(axes) + 1)]


def label_of(cell: list[Node]) -> Node:
    return tuple(map(sum, zip(*cell, strict=True)))


def _gradients(cell: list[Node]) -> list[list[int]]:
    """Of the hat functions, in units of the spacing: each rises on the step to its node, and falls on the next."""
    steps = np.diff([cell[0], *cell, cell[-1]], axis=0)
    return (steps[:-1] - steps[1:]).tolist()


@functools.cache
def _integrals_of_hat_products(corners: int, factors: int) -> np.ndarray:
    """The means of w_i w_j w_k ... over a simplex of the dimension d: d! (the powers' factorials) / (d + factors)!."""
    means = np.empty((corners,) * factors, object)
    for index in np.ndindex(means.shape):
        numerator = math.factorial(corners - 1) * math.prod(map(math.factorial, Counter(index).values()))
        means[index] = decimal.Context(prec=DIGITS).divide(numerator, math.factorial(corners - 1 + factors))
    return means


def _add(entries: Entries, rows: list[int], columns: list[int], block: np.ndarray) -> None:
    for row, line in zip(rows, block, strict=True):
        for column, value in zip(columns, line, strict=True):
            entries[row, column] += value
