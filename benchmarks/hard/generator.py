"""Hard problems from seeds. Sizes are drawn in natural units (length 1, K near 1), then put in the problem's own."""

import dataclasses
import itertools
import math
import random

import numpy as np

from benchmarks.hard.assembly import System
from benchmarks.hard.features import changing_in_time, with_materials, with_tensors
from benchmarks.hard.problem import Grid, HardProblem, Profile, Release, Signal, State, Wall, rounded, with_each
from benchmarks.hard.real_axis import averaged_density

# The decades, in natural units, in which the slowest time scale is looked for.
_DECADES = range(-6, 14)

# Each range of seeds adds one feature. All but the first have other memories too.
SEEDS_OF_A_KIND = 1000
KINDS = ("power laws", "other memories", "tensors", "materials", "symmetry", "richer walls", "coefficients in time")


def problem_for(seed: int) -> HardProblem:
    """The same problem for the same seed. A new feature should draw from a stream of its own, to keep the rest."""
    kind, stream = KINDS[seed // SEEDS_OF_A_KIND % len(KINDS)], random.Random(f"{seed} features")
    draw = _Draw(seed, kind)
    states = [draw.state(name, may_be_immobile=name != "a") for name in "abc"[: draw.random.choice([1, 2, 2, 3])]]
    is_supplied = draw.chance(0.65 if kind == "richer walls" else 0.45)
    walls = [draw.wall(side, states, is_supplied) for side in range(2 * len(draw.grid.cells))]
    has_inlet = any(wall.supplies for wall in walls)
    states = draw.with_data(states, is_supplied, has_inlet)
    problem = HardProblem(draw.grid, tuple(states), tuple(walls), draw.rates(states))
    if kind == "tensors":
        problem = with_tensors(problem, stream, draw.shape)
    elif kind == "materials":
        problem = with_materials(problem, stream)
    states = list(problem.states)

    times = draw.times(_slowest_time(problem, draw.duration))
    for index, state in enumerate(states):
        if state.source:
            states[index] = dataclasses.replace(
                state, source=(draw.per_time(state.source[0], times), draw.signal(times))
            )
    for side, wall in enumerate(walls):
        if wall.supplies:
            walls[side] = with_each(wall, Signal, lambda _: draw.signal(times))
    has_exit = any(own.kind != "reflecting" for wall in walls for own in wall.plain)
    if kind not in ("power laws", "coefficients in time"):
        states = [_with_another_memory(state, random.Random(f"{seed} {state.name}"), times) for state in states]
    problem = dataclasses.replace(
        problem,
        states=tuple(states),
        walls=tuple(walls),
        times=times,
        tolerance=draw.random.choice([1e-4, 1e-5, 1e-6, 1e-6, 1e-7, 1e-8]),
        first_passage=has_exit and not is_supplied and draw.chance(0.6),
    )
    return changing_in_time(problem, stream) if kind == "coefficients in time" else problem


def _with_another_memory(state: State, stream: random.Random, times: tuple[float, ...]) -> State:
    """Tempering, a second power or decay, each on a time scale that shows in the outputs."""
    rate, kind = rounded(10 ** stream.uniform(-1, 3) / times[-1]), stream.choice(["tempered", "two powers", "plain"])
    if kind == "tempered" and state.alpha < 1:
        state = dataclasses.replace(state, tempering=rate)
    elif kind == "two powers":
        order = rounded(stream.uniform(0.2, 0.9))
        state = dataclasses.replace(state, further_powers=((rounded(rate ** (state.alpha - order)), order),))
    decay = rounded(10 ** stream.uniform(-1, 1) / times[-1])
    return dataclasses.replace(state, decay=decay) if stream.random() < 0.5 else state


class _Draw:
    def __init__(self, seed: int, kind: str) -> None:
        self.random, self.kind = random.Random(seed), kind
        has_odd_units = self.chance(0.3)
        self.length = self.between(1e-7, 1e4) if has_odd_units else 1.0
        self.duration = self.between(1e-9, 1e9) if has_odd_units else 1.0
        self.density = self.between(1e-12, 1e20) if has_odd_units else 1.0
        if self.chance({"tensors": 1, "materials": 0.5, "symmetry": 0.35}.get(kind, 0.2)):
            cells = (self.random.randint(4, 8), self.random.randint(2, 4))
            self.grid = Grid(cells, (self.length, rounded(self.length * self.between(0.3, 1.5))))
        else:
            self.grid = Grid((self.random.randint(8, 60),), (self.length,))
        if kind == "symmetry":
            symmetry = "spherical" if len(self.grid.cells) == 1 and self.chance(0.6) else "cylindrical"
            start = rounded(self.length * self.between(1e-3, 10)) if self.chance(0.3) else 0.0
            self.grid = dataclasses.replace(self.grid, symmetry=symmetry, start=start)

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def between(self, least: float, most: float) -> float:
        """Evenly in the logarithm."""
        return rounded(least * (most / least) ** self.random.random())

    def sloped(self, size: float) -> Profile:
        return Profile(rounded(size), self._axis(), slope=self.random.choice([-0.5, 1.0, 3.0]))

    def windowed(self, size: float, outside: float = 0.0) -> Profile:
        """A layer at either end or in the middle."""
        axis = self._axis()
        count = self.grid.cells[axis]
        edge = self.random.randint(1, count - 1)
        window = self.random.choice([(0, edge), (edge, count), (edge, self.random.randint(edge + 1, count))])
        return Profile(rounded(size), axis, window=window, outside=outside)

    def shape(self, size: float) -> Profile:
        return self.random.choice([Profile(rounded(size)), self.sloped(size), self.windowed(size)])

    def state(self, name: str, may_be_immobile: bool) -> State:
        alpha = self.random.choices([1.0, self.random.uniform(0.9, 0.99), self.random.uniform(0.1, 0.9)], [5, 1, 4])[0]
        alpha = 1.0 if self.kind == "coefficients in time" else round(alpha, 2)
        if may_be_immobile and self.chance(0.35):
            return State(name, alpha)
        size = self.between(1e-9, 1) if may_be_immobile and self.chance(0.25) else self.between(0.01, 10)
        size = rounded(size * self.length**2 / self.duration**alpha)
        contrast = self.random.choice([1e-9, self.between(1e-9, 0.1), self.between(1e-9, 0.1)])
        shapes = [Profile(size), self.sloped(size), self.windowed(size, contrast), self.windowed(size)]
        diffusivity = self.random.choices(shapes, [9, 3, 6, 2])[0]
        return State(name, alpha, diffusivity, self._drift(diffusivity) if self.chance(0.4) else ())

    def _drift(self, diffusivity: Profile) -> tuple[Profile, ...]:
        """The cell Peclet number stays below 1: where K falls by a jump, so does the drift."""
        diameter = math.hypot(*(x / n for x, n in zip(self.grid.lengths, self.grid.cells, strict=True)))
        least = diffusivity.size * min(1, 1 + diffusivity.slope)
        speed = self.between(0.02, 0.95) * 2 * least / diameter / math.sqrt(len(self.grid.cells))
        components = []
        for _ in self.grid.cells:
            level, slope = self.random.choice([(1, 0), (1, 0), (1, 0), (0.5, 0.5), (1, -1), (1, -2)])
            axis = diffusivity.axis if diffusivity.window else self._axis()
            size = rounded(self.random.choice([-1, 1]) * speed)
            components.append(Profile(size, axis, level, slope, diffusivity.window, diffusivity.outside))
        return tuple(components)

    def wall(self, side: int, states: list[State], is_supplied: bool) -> Wall:
        if side == 0 and self.grid.symmetry and not self.grid.start:
            return Wall("reflecting")  # the axis
        mobile = [index for index, state in enumerate(states) if state.mobile]
        if self.kind == "richer walls" and self.chance(0.6):
            named = sorted(self.random.sample(mobile, self.random.randint(max(len(mobile) - 1, 1), len(mobile))))
            return Wall("by_state", own=tuple((i, self._plain_wall(side, states, [i], is_supplied)) for i in named))
        return self._plain_wall(side, states, mobile, is_supplied)

    def _plain_wall(self, side: int, states: list[State], mobile: list[int], is_supplied: bool) -> Wall:
        weights = {"absorbing": 3, "reflecting": 4 * len(self.grid.cells), "robin": 2}
        if is_supplied:
            weights |= {"fixed": 3, "inflow": 3}
        has_outside = is_supplied and self.kind == "richer walls"
        if has_outside:
            weights["robin"] = 12
        if _drifts_out(side, [states[index] for index in mobile]):
            weights["outflow"] = 6
        kind = self.random.choices(list(weights), list(weights.values()))[0]
        if kind not in ("robin", "fixed", "inflow"):
            return Wall(kind)
        values = []
        for index in sorted(self.random.sample(mobile, self.random.randint(1, len(mobile)))):
            value = {
                "robin": self.between(1e-6, 1e4) * self.length / self.duration ** states[index].alpha,
                "fixed": self.between(0.1, 10) * self.density,
                "inflow": self.between(0.1, 10) * self.density * self.length / self.duration,
            }[kind]
            values.append((index, rounded(value)))
        supplied = values[: self.random.randint(1, len(values))] if kind == "robin" and has_outside else []
        outside = tuple((index, rounded(self.between(0.1, 10) * self.density)) for index, _ in supplied)
        return Wall(kind, tuple(values), outside=outside)

    def with_data(self, states: list[State], is_supplied: bool, has_inlet: bool) -> list[State]:
        """Initial data and the shapes of sources. One state is sure to have whichever the problem needs."""
        chosen, starts_empty = self.random.randrange(len(states)), is_supplied and self.chance(0.5)
        result = []
        for index, state in enumerate(states):
            initial = source = None
            if not starts_empty and (index == chosen or self.chance(0.4)):
                size = self.density * self.between(0.1, 10)
                point = tuple(rounded(length * self.random.uniform(0.03, 0.97)) for length in self.grid.lengths)
                if self.grid.symmetry and self.chance(0.7):
                    point = (0.0, *point[1:])
                release = Release(point, rounded(size * math.prod(self.grid.lengths)))
                initial = release if self.chance(0.3) else self.shape(size)
            if is_supplied and ((index == chosen and not has_inlet) or self.chance(0.2)):
                source = (self.shape(self.density * self.between(0.1, 10)), Signal())
            result.append(dataclasses.replace(state, initial=initial, source=source))
        return result

    def rates(self, states: list[State]) -> tuple[tuple[int, int, Profile], ...]:
        chain = list(itertools.pairwise(self.random.sample(range(len(states)), len(states))))
        if not chain:
            return ()
        cycle = [*chain, (chain[-1][1], chain[0][0])]
        both_ways = [*chain, *((target, origin) for origin, target in chain)]
        pairs = self.random.choice(
            [chain, cycle, cycle, both_ways, list(itertools.permutations(range(len(states)), 2))]
        )
        # Rates of like size make a cycle oscillate, and unlike ones make it stiff.
        common = self.between(3e-6, 3e5) if self.chance(0.4) else None
        rates = []
        for origin, target in pairs:
            size = common * self.between(1 / 3, 3) if common else self.between(1e-6, 1e6)
            size = rounded(size / self.duration ** states[origin].alpha)
            varying = [self.windowed(size), self.windowed(size, self.between(1e-6, 0.1))]
            # On triangles, and with the weight of a cylinder, the package's rule is exact only for constant rates.
            if len(self.grid.cells) == 1 and self.grid.symmetry != "cylindrical":
                varying.append(self.sloped(size))
            rates.append((origin, target, self.random.choice(varying) if self.chance(0.3) else Profile(size)))
        return tuple(rates)

    def times(self, slowest: float) -> tuple[float, ...]:
        if self.chance(0.4):
            return (rounded(slowest * self.between(1, 16)),)
        last, decades = slowest * self.between(0.03, 5), self.random.uniform(1, 7)
        count = self.random.randint(2, 5)
        return tuple(rounded(last * 10 ** (-decades * k / (count - 1))) for k in reversed(range(count)))

    def per_time(self, shape: Profile, times: tuple[float, ...]) -> Profile:
        """A source that supplies about as much as the initial data hold, by one of the outputs."""
        return dataclasses.replace(shape, size=rounded(shape.size / self.random.choice(times)))

    def signal(self, times: tuple[float, ...]) -> Signal:
        kind, t = self.random.choice(["constant", "power", "pulse", "pulse", "sine"]), self.random.choice(times)
        if kind == "power":
            return Signal(kind, scale=t, power=self.random.choice([0.2, 0.5, 1.0, 1.5, 2.0]))
        if kind == "sine":
            return Signal(kind, scale=rounded(times[-1] / self.between(1, 60)))
        if kind == "pulse":
            # A fourth digit keeps its ends off the outputs, which have three.
            stop = float(f"{t * self.between(0.05, 2):.2e}".replace("e", "5e"))
            start = float(f"{stop * self.between(0.1, 0.8):.2e}".replace("e", "5e"))
            return Signal(kind, start=self.random.choice([0.0, start]), stop=stop)
        return Signal()

    def _axis(self) -> int:
        return self.random.randrange(len(self.grid.cells))


def _drifts_out(side: int, states: list[State]) -> bool:
    """Whether an outflow wall can stand here. Where a drift points inwards, it would make particles."""
    axis, is_upper = divmod(side, 2)
    outward = []
    for component in (state.drift[axis] for state in states if state.drift):
        if component.window and (component.axis != axis or not component.outside):
            return False  # the package takes a wall's drift at the nodes, where this one jumps; or it may be 0
        positions = [is_upper] if component.axis == axis else [0, 1]
        outward += [(2 * is_upper - 1) * component.size * (component.level + component.slope * x) for x in positions]
    return bool(outward) and min(outward) >= 0 and max(outward) > 0


def _slowest_time(problem: HardProblem, duration: float) -> float:
    """The last t at which the solution changes faster, for each decade, than it does before and after.

    A mode with the rate r adds 1/(1 + r t^alpha) to the average z G(z) at z = 1/t, and so changes most at its own
    time scale. Changes below a thousandth of the solution's peak do not count.
    """
    system = System(problem)
    load = system.initial
    if not load.any():
        load = sum(system.load(state, Profile(1.0, slope=3.0)) for state in range(system.state_count))
    averages = [averaged_density(system, load, 10.0**-decade / duration) for decade in _DECADES]
    changes = np.array([system.norm(late - early) for early, late in itertools.pairwise(averages)])
    noticeable = 1e-3 * max(map(system.norm, averages))
    peaks = [k for k in range(1, len(changes) - 1) if changes[k] > max(changes[k - 1], changes[k + 1], noticeable)]
    if not peaks:
        return duration
    before, at, after = changes[peaks[-1] - 1 : peaks[-1] + 2]
    vertex = (after - before) / (2 * (2 * at - before - after))  # of the parabola through the three
    return duration * 10 ** (_DECADES[peaks[-1]] + 0.5 + round(float(vertex), 1))
