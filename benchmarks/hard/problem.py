"""A hard problem as plain data. All data are linear on each cell, so that the package and the oracle integrate them
exactly, and so solve the same finite element system."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

import fpe_internal as fpe

SIDES = ("xmin", "xmax", "ymin", "ymax")
# The power of the radius in the measure, and its factor.
SYMMETRIES = {"cylindrical": (1, 2 * math.pi), "spherical": (2, 4 * math.pi)}

type Node = tuple[int, ...]
type Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Grid:
    """An interval or a rectangle, whose lower corner is at x = `start` and y = 0. With a symmetry, x is the radius."""

    cells: tuple[int, ...]
    lengths: tuple[float, ...]
    symmetry: str | None = None
    start: float = 0.0

    @property
    def lower(self) -> np.ndarray:
        return np.array([self.start, 0.0][: len(self.cells)])

    def built(self, comm: MPI.Comm, finer: int) -> fpe.Domain:
        shape, cells = ("interval", "rectangle")[len(self.cells) - 1], [finer * count for count in self.cells]
        return fpe.Mesh(shape, self.lower, self.lower + self.lengths, cells=cells, symmetry=self.symmetry).build(comm)

    def labels(self, domain: fpe.Domain) -> list[Node]:
        """For each cell of the `domain`, the label of this grid's cell in which it lies: the sum of its nodes."""
        mesh, dimension = domain.mesh, len(self.cells)
        count = mesh.topology.index_map(dimension).size_local
        midpoints = dolfinx.mesh.compute_midpoints(mesh, dimension, np.arange(count, dtype=np.int32))[:, :dimension]
        corners, within = np.divmod((midpoints - self.lower) / self.lengths * self.cells, 1)
        steps = 1 + within.argsort(axis=1).argsort(axis=1)
        return list(map(tuple, ((dimension + 1) * corners.astype(int) + steps).tolist()))


@dataclass(frozen=True)
class Profile:
    """size (level + slope x/length) along `axis`, times `outside` beyond the cells window[0] <= index < window[1].

    A `material` lists the labels of the cells that are within, with or without a window, and is posed as a group.
    `changes` are pairs (time, the factor from then on).
    """

    size: float
    axis: int = 0
    level: float = 1.0
    slope: float = 0.0
    window: tuple[int, int] | None = None
    outside: float = 0.0
    material: tuple[Node, ...] = ()
    changes: tuple[tuple[float, float], ...] = ()

    @property
    def group(self) -> str:
        return f"part {abs(hash(self.material)):x}"

    def formula(self, grid: Grid) -> str:
        x, cells, length = "xy"[self.axis], grid.cells[self.axis], grid.lengths[self.axis]
        if grid.start and self.axis == 0:
            x = f"(x - {grid.start!r})"
        factors = [repr(self.size)]
        if (self.level, self.slope) != (1, 0):
            factors.append(f"({self.level!r} + {self.slope!r} * {x} / {length!r})")
        if self.material:
            inside = f"inside('{self.group}')"
            forms = [f"where({inside}, 1, {self.outside!r})", f"({inside} + {self.outside!r} * (1 - {inside}))"]
            factors.append(forms[len(self.material) % 2] if self.outside else inside)
        elif self.window:
            first, last = self.window
            tests = []
            if first > 0:
                tests.append(f"{x} > {length * first / cells!r}")
            if last < cells:
                tests.append(f"{x} < {length * last / cells!r}")
            factors.append(f"where({' and '.join(tests)}, 1, {self.outside!r})")
        if self.changes:
            of_time = "1"
            for time, factor in self.changes:
                of_time = f"where(t > {time!r}, {factor!r}, {of_time})"
            factors.append(of_time)
        return " * ".join(factors)

    def after(self, time: float) -> "Profile":
        """The steady profile that holds just after `time`."""
        factors = [1.0, *(factor for start, factor in self.changes if start <= time)]
        return dataclasses.replace(self, size=self.size * factors[-1], changes=())


@dataclass(frozen=True)
class Signal:
    """By `kind`: "constant" 1; "power" (t/scale)^power; "sine" sin(t/scale); "pulse" 1 from `start` to `stop`."""

    kind: str = "constant"
    scale: float = 1.0
    power: float = 0.0
    start: float = 0.0
    stop: float = 0.0

    def formula(self) -> str:
        return {
            "constant": "1",
            "power": f"(t / {self.scale!r})^{self.power!r}",
            "sine": f"sin(t / {self.scale!r})",
            "pulse": f"({self.start!r} < t < {self.stop!r})" if self.start else f"(t < {self.stop!r})",
        }[self.kind]


@dataclass(frozen=True)
class Release:
    """`point` is counted from the grid's lower corner."""

    point: tuple[float, ...]
    mass: float = 1.0


@dataclass(frozen=True)
class State:
    """The symbol is (s + tempering)^alpha - tempering^alpha + the sum of weight s^order over `further_powers`.

    A state with no `diffusivity` and no `drift` is immobile. `decay` is a loss per unit of real time.

    A tensor is the sum of profile x matrix over `anisotropy`, added to the `diffusivity`. Each of the `traps`, a pair
    (b, c), adds b s / (s + c) to the symbol: particles stop at the rate b, and go on at the rate c.
    """

    name: str
    alpha: float
    diffusivity: Profile | None = None
    drift: tuple[Profile, ...] = ()
    initial: Profile | Release | None = None
    source: tuple[Profile, Signal] | None = None
    tempering: float = 0.0
    decay: float = 0.0
    further_powers: tuple[tuple[float, float], ...] = ()
    anisotropy: tuple[tuple[Profile, Matrix], ...] = ()
    traps: tuple[tuple[float, float], ...] = ()

    @property
    def mobile(self) -> bool:
        return bool(self.diffusivity or self.anisotropy or self.drift)

    @property
    def symbol_terms(self) -> list[tuple[float, float, float]]:
        """(weight, order, tempering) of each term."""
        return [(1.0, self.alpha, self.tempering), *((weight, order, 0.0) for weight, order in self.further_powers)]

    def posed(self, grid: Grid, modulation: str = "") -> fpe.State:
        """`modulation` is appended to each coefficient."""
        keys: dict[str, Any] = {"alpha": self.alpha}
        keys["diffusivity"] = self.diffusivity.formula(grid) + modulation if self.diffusivity else 0
        if self.anisotropy:
            axes, scalar = range(len(grid.cells)), keys["diffusivity"]

            def entry(i: int, j: int) -> str:
                terms = [f"{matrix[i][j]!r} * {own.formula(grid)}{modulation}" for own, matrix in self.anisotropy]
                return " + ".join([*terms, str(scalar)] if i == j else terms)

            keys["diffusivity"] = [[entry(i, j) for j in axes] for i in axes]
        if self.drift:
            keys["drift"] = [component.formula(grid) + modulation for component in self.drift]
        if isinstance(self.initial, Release):
            keys["initial"] = fpe.PointMass(grid.lower + self.initial.point, self.initial.mass)
        elif self.initial:
            keys["initial"] = self.initial.formula(grid)
        if self.source:
            keys["source"] = f"{self.source[0].formula(grid)} * {self.source[1].formula()}"
        if self.further_powers:
            terms = (f"{w!r} * ((s + {rate!r})^{order!r} - {rate!r}^{order!r})" for w, order, rate in self.symbol_terms)
            keys |= {"alpha": None, "memory": " + ".join(terms)}
        elif self.traps:
            keys |= {"alpha": None, "memory": " + ".join(["s", *(f"{b!r} * s / (s + {c!r})" for b, c in self.traps)])}
        elif self.tempering:
            keys["tempering"] = self.tempering
        if self.decay:
            keys["decay"] = self.decay
        return fpe.State(self.name, **keys)


@dataclass(frozen=True)
class Wall:
    """`values` pairs the index of a state with its Robin constant, or with the factor on `signal`.

    `outside` pairs it with the factor on `signal` of the density beyond a Robin wall. A wall of the kind "by_state"
    pairs it with a wall of its own, in `own`.
    """

    kind: str
    values: tuple[tuple[int, float], ...] = ()
    signal: Signal = Signal()
    outside: tuple[tuple[int, float], ...] = ()
    own: tuple[tuple[int, "Wall"], ...] = ()

    @property
    def plain(self) -> list["Wall"]:
        return [wall for _, wall in self.own] or [self]

    @property
    def supplies(self) -> bool:
        return any(wall.kind in ("fixed", "inflow") or wall.outside for wall in self.plain)

    def posed(self, names: list[str]) -> Any:
        def supplied(values: tuple[tuple[int, float], ...]) -> dict[str, str]:
            return {names[state]: f"{value!r} * {self.signal.formula()}" for state, value in values}

        if self.kind == "by_state":
            return {"by_state": {names[state]: wall.posed(names) for state, wall in self.own}}
        if self.kind == "robin":
            outside = {"outside": supplied(self.outside)} if self.outside else {}
            return {"robin": {names[state]: value for state, value in self.values}, **outside}
        return {self.kind: supplied(self.values)} if self.kind in ("fixed", "inflow") else self.kind


@dataclass(frozen=True)
class HardProblem:
    """`walls` are in the order of SIDES, and `rates` are (from, to, rate). `first_passage` asks for escape times.

    A `modulation` (depth, scale) multiplies all diffusivities, drifts and rates by 1 + depth sin(t / scale).
    """

    grid: Grid
    states: tuple[State, ...]
    walls: tuple[Wall, ...]
    rates: tuple[tuple[int, int, Profile], ...] = ()
    times: tuple[float, ...] = ()
    tolerance: float = 1e-6
    first_passage: bool = False
    modulation: tuple[float, float] | None = None

    def posed(self, comm: MPI.Comm = MPI.COMM_WORLD, finer: int = 1) -> tuple[fpe.Problem, list[float], float]:
        """The problem, the output times and the tolerance, as the package takes them, on `finer` times the cells."""
        grid, names, domain = self.grid, [state.name for state in self.states], self.grid.built(comm, finer)
        if materials := {own.group: set(own.material) for own in parts_of(self, Profile) if own.material}:
            labels = grid.labels(domain)
            members = {name: np.flatnonzero([label in own for label in labels]) for name, own in materials.items()}
            domain = dataclasses.replace(domain, regions={name: own.astype(np.int32) for name, own in members.items()})
        modulation = " * (1 + {!r} * sin(t / {!r}))".format(*self.modulation) if self.modulation else ""
        rates = {f"{names[i]} -> {names[j]}": rate.formula(grid) + modulation for i, j, rate in self.rates}
        problem = fpe.Problem(
            domain,
            states=[state.posed(grid, modulation) for state in self.states],
            switching=fpe.Switching(rates),
            boundary={side: wall.posed(names) for side, wall in zip(SIDES, self.walls, strict=False)},
            observe=fpe.Observe(quantiles=[0.5] if self.first_passage else []),
        )
        return problem, list(self.times), self.tolerance


def rounded(value: float) -> float:
    """Three digits read well, and hide the last bits, in which machines differ."""
    return float(f"{value:.2e}")


def parts_of[T](whole: Any, kind: type[T]) -> Iterator[T]:
    """All the values of that `kind` in a problem, however deep."""
    if isinstance(whole, kind):
        yield whole
    elif isinstance(whole, tuple) or dataclasses.is_dataclass(whole):
        for part in whole if isinstance(whole, tuple) else vars(whole).values():
            yield from parts_of(part, kind)


def with_each[T](whole: Any, kind: type[T], change: Callable[[T], T]) -> Any:
    """A copy in which all the values of that `kind` are changed."""
    if isinstance(whole, kind):
        return change(whole)
    if isinstance(whole, tuple):
        return tuple(with_each(part, kind, change) for part in whole)
    if dataclasses.is_dataclass(whole):
        return type(whole)(**{name: with_each(part, kind, change) for name, part in vars(whole).items()})
    return whole
