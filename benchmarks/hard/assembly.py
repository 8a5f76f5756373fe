"""The P1 system (diag(phi_i) x B + L) U = b of a hard problem, from exact integrals in decimal arithmetic.

Unknown number node * N + i belongs to state i, so the matrices are banded. A vector holds all states.
"""

import decimal
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from benchmarks.hard.problem import Grid, HardProblem, Profile, Release, Signal, Wall

# A drift away from the only exit can make the slowest rate 1e-100 of the fastest, and the mean escape time needs it.
DIGITS = 250

type Node = tuple[int, ...]
type Entries = dict[tuple[int, int], Decimal]


@dataclass(frozen=True)
class Forcing:
    """A load vector and Dirichlet values of G, both times `signal`. With no signal, the load is that of G(0)."""

    signal: Signal | None
    load: np.ndarray
    dirichlet_values: np.ndarray


class System:
    """`mass` is B for all states, and `operator` is L, both before any Dirichlet condition.

    The outward flux through wall w is leaks[w] . U + shares[w] . (b - (phi B + L) U) - inflows[w] signal(t).
    """

    def __init__(self, problem: HardProblem) -> None:
        self.problem, self._grid, self.state_count = problem, problem.grid, len(problem.states)
        self.nodes = list(itertools.product(*(range(count + 1) for count in self._grid.cells)))
        self._numbers = {node: number for number, node in enumerate(self.nodes)}
        self.size = len(self.nodes) * self.state_count
        self.mass: Entries = defaultdict(Decimal)
        self.operator: Entries = defaultdict(Decimal)
        self.forcings: list[Forcing] = []
        self.leaks = np.zeros((len(problem.walls), self.size))
        self.inflows = np.zeros(len(problem.walls))
        with decimal.localcontext(prec=DIGITS):
            self._spacing = [Decimal(x) / n for x, n in zip(self._grid.lengths, self._grid.cells, strict=True)]
            self._volume = math.prod(self._spacing) / len(self._spacing)
            self._add_cells()
            self._add_data()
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
        for cell in _cells(self._grid):
            if isinstance(data, Release):
                offset = np.array(data.point) / np.array(self._spacing, float) - cell[0]
                barycentric = np.array(_gradients(cell)) @ offset + np.eye(len(cell))[0]
                if barycentric.min() >= -1e-14:
                    vector[self._unknowns(cell, state)] = data.mass * barycentric
                    return vector
            else:
                integrals = _moments(self._values(data, cell), self._volume)
                vector[self._unknowns(cell, state)] += np.array(integrals, float)
        return vector

    def _unknowns(self, nodes: list[Node], state: int) -> list[int]:
        return [self._numbers[node] * self.state_count + state for node in nodes]

    def _values(self, profile: Profile, nodes: list[Node]) -> list[Decimal]:
        """At the corners of a cell or a facet, seen from inside the cell."""
        positions, count = [node[profile.axis] for node in nodes], self._grid.cells[profile.axis]
        size = Decimal(profile.size)
        if profile.window and not profile.window[0] <= min(*positions, count - 1) < profile.window[1]:
            size *= Decimal(profile.outside)
        return [size * (Decimal(profile.level) + Decimal(profile.slope) * k / count) for k in positions]

    def _add_cells(self) -> None:
        for cell in _cells(self._grid):
            gradients = [[g / h for g, h in zip(row, self._spacing, strict=True)] for row in _gradients(cell)]
            gradients = np.array(gradients)
            cell_mass = _weighted_mass([Decimal(1)] * len(cell), self._volume)
            for index, state in enumerate(self.problem.states):
                own = self._unknowns(cell, index)
                _add(self.mass, own, own, cell_mass)
                if state.diffusivity:  # (K grad u, grad w)
                    integral = sum(_moments(self._values(state.diffusivity, cell), self._volume))
                    _add(self.operator, own, own, integral * (gradients @ gradients.T))
                for axis, component in enumerate(state.drift):  # -(v u, grad w)
                    moments = _moments(self._values(component, cell), self._volume)
                    _add(self.operator, own, own, -np.outer(gradients[:, axis], moments))
            for origin, target, rate in self.problem.rates:
                exchange = _weighted_mass(self._values(rate, cell), self._volume)
                leaving = self._unknowns(cell, origin)
                _add(self.operator, leaving, leaving, exchange)
                _add(self.operator, self._unknowns(cell, target), leaving, -exchange)

    def _add_data(self) -> None:
        self.initial = np.zeros(self.size)
        for index, state in enumerate(self.problem.states):
            if state.initial:
                self.initial += self.load(index, state.initial)
            if state.source:
                self.forcings.append(Forcing(state.source[1], self.load(index, state.source[0]), np.zeros(self.size)))
        self.forcings.append(Forcing(None, self.initial, np.zeros(self.size)))

    def _add_walls(self) -> None:
        walls = self.problem.walls
        marks, values, loads = np.zeros((3, len(walls), self.size))
        for side, wall in enumerate(walls):
            axis, is_upper = divmod(side, 2)
            area = math.prod((h for k, h in enumerate(self._spacing) if k != axis), start=Decimal(1))
            for facet, (state, value) in itertools.product(self._facets(axis, is_upper), self._acted_on(wall)):
                own, drift = self._unknowns(facet, state), self.problem.states[state].drift
                speeds = None  # J.n = speed U
                if wall.kind in ("absorbing", "fixed"):
                    marks[side, own], values[side, own] = 1, value
                elif wall.kind == "inflow":
                    loads[side, own] += value * float(area) / len(facet)
                elif wall.kind == "robin":
                    speeds = [Decimal(value)] * len(facet)
                elif wall.kind == "outflow" and drift:
                    speeds = [v if is_upper else -v for v in self._values(drift[axis], facet)]
                if speeds:
                    _add(self.operator, own, own, _weighted_mass(speeds, area))
                    self.leaks[side, own] += np.array(_moments(speeds, area), float)
        self.dirichlet = marks.any(axis=0)
        self.shares = marks / marks.sum(axis=0).clip(1)  # a corner takes the mean of its two walls
        self.inflows = loads.sum(axis=1)
        for side, wall in enumerate(walls):
            if wall.kind in ("fixed", "inflow"):
                self.forcings.append(Forcing(wall.signal, loads[side], self.shares[side] * values[side]))

    def _acted_on(self, wall: Wall) -> list[tuple[int, float]]:
        return list(wall.values) or [(index, 0.0) for index, state in enumerate(self.problem.states) if state.mobile]

    def _facets(self, axis: int, is_upper: int) -> list[list[Node]]:
        on_side = [node for node in self.nodes if node[axis] == is_upper * self._grid.cells[axis]]
        return [on_side] if len(on_side) == 1 else [list(pair) for pair in itertools.pairwise(on_side)]


def _cells(grid: Grid) -> Iterator[list[Node]]:
    """Each is a path from the lower to the upper corner of a grid cell, along one axis after the other."""
    for corner in itertools.product(*map(range, grid.cells)):
        for axes in itertools.permutations(range(len(corner))):
            yield [tuple(k + (axis in axes[:step]) for axis, k in enumerate(corner)) for step in range(len(axes) + 1)]


def _gradients(cell: list[Node]) -> list[list[int]]:
    """Of the hat functions, in units of the spacing: each rises on the step to its node, and falls on the next."""
    steps = np.diff([cell[0], *cell, cell[-1]], axis=0)
    return (steps[:-1] - steps[1:]).tolist()


def _moments(values: list[Decimal], measure: Decimal) -> list[Decimal]:
    """The integrals of f w_i over a simplex, for the linear f with these values at its corners."""
    n = len(values)
    return [measure * (sum(values) + value) / (n * (n + 1)) for value in values]


def _weighted_mass(values: list[Decimal], measure: Decimal) -> np.ndarray:
    """The integrals of f w_i w_j, likewise."""
    n = len(values)
    unit, total = measure / (n * (n + 1) * (n + 2)), sum(values)
    return np.array([[unit * (total + values[i] + values[j]) * (1 + (i == j)) for j in range(n)] for i in range(n)])


def _add(entries: Entries, rows: list[int], columns: list[int], block: np.ndarray) -> None:
    for row, line in zip(rows, block, strict=True):
        for column, value in zip(columns, line, strict=True):
            entries[row, column] += value
