"""A hard problem as plain data. All data are linear on each cell, so that the package and the oracle integrate them
exactly, and so solve the same finite element system."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import fpe_internal as fpe

SIDES = ("xmin", "xmax", "ymin", "ymax")


@dataclass(frozen=True)
class Grid:
    """An interval or a rectangle with its lower corner at the origin."""

    cells: tuple[int, ...]
    lengths: tuple[float, ...]


@dataclass(frozen=True)
class Profile:
    """size (level + slope x/length) along `axis`, times `outside` beyond the cells window[0] <= index < window[1]."""

    size: float
    axis: int = 0
    level: float = 1.0
    slope: float = 0.0
    window: tuple[int, int] | None = None
    outside: float = 0.0

    def formula(self, grid: Grid) -> str:
        x, cells, length = "xy"[self.axis], grid.cells[self.axis], grid.lengths[self.axis]
        factors = [repr(self.size)]
        if (self.level, self.slope) != (1, 0):
            factors.append(f"({self.level!r} + {self.slope!r} * {x} / {length!r})")
        if self.window:
            first, last = self.window
            tests = []
            if first > 0:
                tests.append(f"{x} > {length * first / cells!r}")
            if last < cells:
                tests.append(f"{x} < {length * last / cells!r}")
            factors.append(f"where({' and '.join(tests)}, 1, {self.outside!r})")
        return " * ".join(factors)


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
    point: tuple[float, ...]
    mass: float = 1.0


@dataclass(frozen=True)
class State:
    """The symbol is (s + tempering)^alpha - tempering^alpha + the sum of weight s^order over `further_powers`.

    A state with no `diffusivity` and no `drift` is immobile. `decay` is a loss per unit of real time.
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

    @property
    def mobile(self) -> bool:
        return bool(self.diffusivity or self.drift)

    @property
    def symbol_terms(self) -> list[tuple[float, float, float]]:
        """(weight, order, tempering) of each term."""
        return [(1.0, self.alpha, self.tempering), *((weight, order, 0.0) for weight, order in self.further_powers)]

    def posed(self, grid: Grid) -> fpe.State:
        keys: dict[str, Any] = {"alpha": self.alpha}
        keys["diffusivity"] = self.diffusivity.formula(grid) if self.diffusivity else 0
        if self.drift:
            keys["drift"] = [component.formula(grid) for component in self.drift]
        if isinstance(self.initial, Release):
            keys["initial"] = fpe.PointMass(self.initial.point, self.initial.mass)
        elif self.initial:
            keys["initial"] = self.initial.formula(grid)
        if self.source:
            keys["source"] = f"{self.source[0].formula(grid)} * {self.source[1].formula()}"
        if self.further_powers:
            terms = (f"{w!r} * ((s + {rate!r})^{order!r} - {rate!r}^{order!r})" for w, order, rate in self.symbol_terms)
            keys |= {"alpha": None, "memory": " + ".join(terms)}
        elif self.tempering:
            keys["tempering"] = self.tempering
        if self.decay:
            keys["decay"] = self.decay
        return fpe.State(self.name, **keys)


@dataclass(frozen=True)
class Wall:
    """`values` pairs the index of a state with its Robin constant, or with the factor on `signal`."""

    kind: str
    values: tuple[tuple[int, float], ...] = ()
    signal: Signal = Signal()

    def posed(self, names: list[str]) -> Any:
        if self.kind == "robin":
            return {"robin": {names[state]: value for state, value in self.values}}
        if self.kind in ("fixed", "inflow"):
            return {self.kind: {names[state]: f"{value!r} * {self.signal.formula()}" for state, value in self.values}}
        return self.kind


@dataclass(frozen=True)
class HardProblem:
    """`walls` are in the order of SIDES, and `rates` are (from, to, rate). `first_passage` asks for escape times."""

    grid: Grid
    states: tuple[State, ...]
    walls: tuple[Wall, ...]
    rates: tuple[tuple[int, int, Profile], ...] = ()
    times: tuple[float, ...] = ()
    tolerance: float = 1e-6
    first_passage: bool = False

    def posed(self, comm: MPI.Comm = MPI.COMM_WORLD) -> tuple[fpe.Problem, list[float], float]:
        """The problem, the output times and the tolerance, as the package takes them."""
        grid, names = self.grid, [state.name for state in self.states]
        shape = "interval" if len(grid.cells) == 1 else "rectangle"
        problem = fpe.Problem(
            fpe.Mesh(shape, cells=list(grid.cells), upper=list(grid.lengths)).build(comm),
            states=[state.posed(grid) for state in self.states],
            switching=fpe.Switching({f"{names[i]} -> {names[j]}": rate.formula(grid) for i, j, rate in self.rates}),
            boundary={side: wall.posed(names) for side, wall in zip(SIDES, self.walls, strict=False)},
            observe=fpe.Observe(quantiles=[0.5] if self.first_passage else []),
        )
        return problem, list(self.times), self.tolerance
