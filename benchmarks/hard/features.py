"""Features that are laid over a problem once it is drawn. None raises a cell's Peclet number."""

import dataclasses
import math
import random
from collections.abc import Callable

from benchmarks.hard.assembly import cells_of, label_of
from benchmarks.hard.problem import HardProblem, Matrix, Profile, Signal, State, rounded, with_each


def with_tensors(problem: HardProblem, stream: random.Random, shape: Callable[[float], Profile]) -> HardProblem:
    """One or two families of fibres, up to 1e4 times as fast as the rest, which may also be immobile."""

    def fibres() -> Matrix:
        # Eighths keep the products exact, and so the matrix semi-definite.
        x, y = stream.choice(
            [(1, 0), (0, 1), (1, 1), (1, -1), *[(stream.randint(1, 8) / 8, stream.randint(-8, 8) / 8)] * 6]
        )
        return (x * x, x * y), (x * y, y * y)

    def changed(state: State) -> State:
        if not state.diffusivity or (state.name != "a" and stream.random() < 0.3):
            return state
        sizes = [state.diffusivity.size * 10 ** stream.uniform(-0.5, 4) for _ in range(stream.choice([1, 1, 2]))]
        isotropic = state.diffusivity if state.drift or stream.random() < 0.85 else None
        return dataclasses.replace(state, diffusivity=isotropic, anisotropy=tuple((shape(k), fibres()) for k in sizes))

    return with_each(problem, State, changed)


def with_materials(problem: HardProblem, stream: random.Random) -> HardProblem:
    """Windows become groups of cells, and other data get one: scattered cells, which no formula of x could follow."""
    cells = list(cells_of(problem.grid))
    scattered = [
        tuple(sorted(map(label_of, stream.sample(cells, stream.randint(1, len(cells) - 1))))) for _ in range(2)
    ]

    def as_group(profile: Profile) -> Profile:
        if not profile.window:
            return profile
        within = (cell for cell in cells if profile.window[0] <= cell[0][profile.axis] < profile.window[1])
        return dataclasses.replace(profile, material=tuple(map(label_of, within)))

    def scatter(profile: Profile) -> Profile:
        if profile.window or stream.random() < 0.3:
            return as_group(profile)
        outside = stream.choice([0.0, 0.5, rounded(10 ** stream.uniform(-6, 2))])
        return dataclasses.replace(profile, material=stream.choice(scattered), outside=outside)

    def changed(state: State) -> State:
        moving = with_each((state.diffusivity, state.drift), Profile, as_group if state.drift else scatter)
        data = with_each((state.initial, state.source), Profile, scatter)
        return dataclasses.replace(state, diffusivity=moving[0], drift=moving[1], initial=data[0], source=data[1])

    states, rates = with_each(problem.states, State, changed), with_each(problem.rates, Profile, scatter)
    return dataclasses.replace(problem, states=states, rates=rates)


def changing_in_time(problem: HardProblem, stream: random.Random) -> HardProblem:
    """For states of order 1. Where the oracle can follow, all coefficients oscillate; otherwise they jump."""
    problem, end = dataclasses.replace(problem, first_passage=False), problem.times[-1]
    kinds = {wall.kind for wall in problem.walls}
    if not kinds & {"robin", "fixed", "inflow"} and not any(s.source for s in problem.states) and stream.random() < 0.6:
        modulation = stream.choice([0.1, 0.5, 0.95]), rounded(end / 10 ** stream.uniform(0, 1.6))
        return dataclasses.replace(problem, modulation=modulation)
    # A fourth digit keeps a jump off the outputs, which have three, and off the ends of pulses.
    jumps = (stream.choice(problem.times) * 10 ** stream.uniform(-1.3, -0.02) for _ in range(stream.randint(1, 3)))
    times = sorted({float(f"{t:.2e}".replace("e", "3e")) for t in jumps})

    def changes(factors: list[float]) -> Callable[[Profile], Profile]:
        return lambda profile: dataclasses.replace(profile, changes=tuple(zip(times, factors, strict=True)))

    def rate(profile: Profile) -> Profile:
        return changes([stream.choice([0.0, 1.0, _factor(stream)]) for _ in times])(profile)

    def changed(state: State) -> State:
        factors = [_factor(stream) if stream.random() < 0.7 else 1.0 for _ in times]
        turns = [factor * stream.choice([1, 1, 0, 0.5 if "outflow" in kinds else -1]) for factor in factors]
        rates = [rounded(10 ** stream.uniform(-1, 2.5) / end) for _ in range(stream.choice([0, 0, 1, 2]))]
        traps = tuple((rounded(rate * _factor(stream)), rate) for rate in rates)
        return dataclasses.replace(
            state,
            diffusivity=with_each(state.diffusivity, Profile, changes(factors)),
            drift=with_each(state.drift, Profile, changes(turns)),
            traps=() if "fixed" in kinds else traps,  # a fixed wall would hold the sum of two of the oracle's states
            decay=rounded(10 ** stream.uniform(-1, 0.5) / end) if stream.random() < 0.25 else 0.0,
        )

    problem = with_each(problem, Signal, lambda signal: signal if signal.kind == "pulse" else Signal())
    states, rates = with_each(problem.states, State, changed), with_each(problem.rates, Profile, rate)
    return dataclasses.replace(problem, states=states, rates=rates)


def _factor(stream: random.Random) -> float:
    return rounded(math.exp(stream.uniform(-3, 3)))
