"""The answer of a hard problem's finite element system, with an estimate of its own error."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from benchmarks.hard.assembly import DIGITS, Forcing, System
from benchmarks.hard.bromwich import Inverter, Rule
from benchmarks.hard.cache import cached
from benchmarks.hard.problem import HardProblem, Profile, Signal, State, parts_of, with_each
from benchmarks.hard.real_axis import averaged_density, fates

# Part of the cache's key: raise it with any change to what the oracle returns.
_VERSION = 3
# No two rules share a frequency, so their difference shows aliasing, truncation and rounding alike.
_RULES = (Rule(14, 20, 22), Rule(16, 30, 28), Rule(18, 70, 44), Rule(17, 200, 60))
# A thousandth of the least tolerance that is posed.
_GOAL = 1e-11
# Of t^alpha times the fastest rate. Beyond it, quadruple precision leaves the survival fewer than six digits.
_HORIZON = 1e22
# The latest output time that the package takes.
_LATEST = 1e40


@dataclass(frozen=True)
class Answer:
    """Arrays have one row for each output time. `density` is [time, node, state], `mass` [time, state], `flux`
    [time, wall], and `error` and `flux_error` are relative to the L2 norm and to `flux_scale`.

    `median` is infinite if half have not escaped by `horizon`, and 0 if they are gone at once. It, `mean` and the
    share that has `decayed` are NaN unless the problem asks for them. With decay, the mean is that of the escapes.
    """

    density: np.ndarray
    mass: np.ndarray
    flux: np.ndarray
    flux_scale: np.ndarray
    error: np.ndarray
    flux_error: np.ndarray
    mean: float = math.nan
    median: float = math.nan
    median_error: float = 0.0
    horizon: float = math.inf
    decayed: float = math.nan


def answer_for(problem: HardProblem) -> Answer:
    """From the cache, if it is there."""

    def compute() -> dict[str, object]:
        return {name: np.asarray(value).tolist() for name, value in dataclasses.asdict(solve(problem)).items()}

    stored = cached(f"hard {_VERSION} {problem!r}", compute)
    return Answer(**{name: np.array(value) if isinstance(value, list) else value for name, value in stored.items()})


def solve(problem: HardProblem) -> Answer:
    if problem.modulation:
        return _modulated(problem, *problem.modulation)
    if any(state.traps for state in problem.states):
        return _with_traps_as_states(problem)
    if any(profile.changes for profile in parts_of(problem, Profile)):
        return _phase_by_phase(problem)
    system = System(problem)
    invert = Inverter(system)
    answer = _gathered(_output(system, invert, t) for t in problem.times)
    if not problem.first_passage:
        return answer
    horizon = min(shortest_time(system, _HORIZON), _LATEST)
    median, error = _median(system, invert, horizon)
    decayed, mean = _fates(system, horizon)
    return dataclasses.replace(answer, mean=mean, median=median, median_error=error, horizon=horizon, decayed=decayed)


def _modulated(problem: HardProblem, depth: float, scale: float) -> Answer:
    """Without memory, decay, supplies and Robin walls, one factor on all coefficients only changes the clock."""
    times = np.array(problem.times)
    clock = times + 2 * depth * scale * np.sin(times / scale / 2) ** 2
    steady = solve(dataclasses.replace(problem, times=tuple(clock.tolist()), modulation=None))
    pace = 1 + depth * np.sin(times / scale)
    flux_scale = steady.flux_scale * np.maximum(pace, clock / times)
    return dataclasses.replace(steady, flux=steady.flux * pace[:, None], flux_scale=flux_scale)


def _with_traps_as_states(problem: HardProblem) -> Answer:
    """The symbol s + b s / (s + c) is that of an ordinary state together with an immobile one, in which U = G is 0."""
    states, rates, owners = list(problem.states), list(problem.rates), list(range(len(problem.states)))
    for index, state in enumerate(problem.states):
        states[index] = dataclasses.replace(state, traps=())
        for stopping, going_on in state.traps:
            rates += [(index, len(states), Profile(stopping)), (len(states), index, Profile(going_on))]
            states.append(State("trap", 1, decay=state.decay))
            owners.append(index)
    answer = solve(dataclasses.replace(problem, states=tuple(states), rates=tuple(rates)))
    sums = np.eye(len(problem.states))[owners]
    return dataclasses.replace(answer, density=answer.density @ sums, mass=answer.mass @ sums)


def _phase_by_phase(problem: HardProblem) -> Answer:
    """Without memory, the density at a change of the coefficients is the initial data of a steady problem."""
    changes = sorted({time for profile in parts_of(problem, Profile) for time, _ in profile.changes})
    rows, initial, inherited_error = [], None, 0.0
    for start, end in itertools.pairwise([0.0, *changes, math.inf]):
        steady = with_each(problem, Profile, lambda profile, start=start: profile.after(start))
        system = System(with_each(steady, Signal, lambda signal, start=start: _from(signal, start)), initial)
        invert = Inverter(system)
        for t in (t for t in problem.times if start < t <= end):
            *values, error, flux_error = _output(system, invert, t - start, t)
            rows.append((*values, error + inherited_error, flux_error + inherited_error))
        if end >= problem.times[-1]:
            break
        density, *_, error, _ = _output(system, invert, end - start)
        initial, inherited_error = system.mass_matrix @ density.ravel(), inherited_error + error
    return _gathered(rows)


def _from(signal: Signal, start: float) -> Signal:
    """The same signal on a clock that begins at `start`."""
    assert signal.kind in ("constant", "pulse")
    return dataclasses.replace(signal, start=max(signal.start - start, 0.0), stop=max(signal.stop - start, 0.0))


def _gathered(rows: Iterable[tuple]) -> Answer:
    return Answer(*map(np.array, zip(*rows, strict=True)))


def shortest_time(system: System, factor: float = 1.0) -> float:
    """The least t at which t^alpha times a state's fastest rate reaches `factor`, or 1 if nothing moves."""
    rates = abs(system.dense(system.operator).diagonal()) / system.mass_matrix.diagonal()
    fastest = rates.reshape(-1, system.state_count).max(axis=0)
    pairs = zip(fastest, system.problem.states, strict=True)
    return float(min(((factor / rate) ** (1 / state.alpha) for rate, state in pairs if rate), default=1.0))


def _output(system: System, invert: Inverter, t: float, since_release: float | None = None) -> tuple:
    """One row of each of the answer's arrays, from the two successive rules that agree best."""
    rows = []
    for (rough_density, rough_flux), (density, flux) in itertools.pairwise(invert(t, rule) for rule in _RULES):
        # What passes through all walls, plus the flux that would empty the domain within t.
        flux_scale = abs(flux).sum() + system.weights @ abs(density) / (since_release or t) or 1.0
        error = system.norm(density - rough_density) / (system.norm(density) or 1.0)
        flux_error = abs(flux - rough_flux).max() / flux_scale
        mass = (system.weights * density).reshape(-1, system.state_count).sum(axis=0)
        rows.append((density.reshape(-1, system.state_count), mass, flux, flux_scale, error, flux_error))
        if max(error, flux_error) < _GOAL:
            break
    return min(rows, key=lambda row: max(row[-2:]))


def _averaged_survival(system: System, z: float, digits: int = 50) -> float:
    return float(system.weights @ averaged_density(system, system.initial, z, digits) / system.initial.sum())


def _fates(system: System, horizon: float) -> tuple[float, float]:
    """The share that decays, and the mean escape time. That counts as infinite if the mean time of staying is."""
    mean = _mean(system, horizon)
    if not any(state.decay for state in system.problem.states):
        return 0.0, mean
    # The differences in the mean cost twice the digits of z, and only a small order needs one that is tinier yet.
    return fates(system, 1e-150 / horizon)[0], fates(system, 1e-60 / horizon)[1] if mean < math.inf else mean


def _mean(system: System, horizon: float) -> float:
    """The transform of the survival at z = 0. It is infinite if it still grows far below the slowest rate."""
    near, nearer = (_averaged_survival(system, z, DIGITS) / z for z in (1e-120 / horizon, 1e-150 / horizon))
    return nearer if abs(nearer - near) <= _GOAL * abs(near) else math.inf


def _median(system: System, invert: Inverter, horizon: float) -> tuple[float, float]:
    """The time at which the survival passes 1/2, and its relative error."""

    decays = np.tile([state.decay for state in system.problem.states], len(system.nodes))
    integrate = Inverter(system, [Forcing.within(Signal(), system.initial)])

    @functools.cache
    def excess(log_t: float, rule: Rule = _RULES[0]) -> float:
        """What has decayed has not escaped."""
        density = invert(math.exp(log_t), rule)[0]
        if decays.any():
            density = density + decays * integrate(math.exp(log_t), rule)[0]
        return float(system.weights @ density / system.initial.sum() - 0.5)

    def averaged_excess(log_t: float) -> float:
        return _averaged_survival(system, math.exp(-log_t)) - 0.5

    first, last = math.log(shortest_time(system, 1e-3)), math.log(horizon)
    if excess(last) > 0:
        return math.inf, 0.0
    if excess(first) < 0:
        return 0.0, 0.0
    # The real axis is cheap, and puts the search within a small factor of the root.
    guess = (
        brentq(averaged_excess, first, last, xtol=0.1) if averaged_excess(first) > 0 > averaged_excess(last) else first
    )
    early, late = guess - 0.7, guess + 0.3
    while excess(early) < 0:
        early, late = early - 2 * (late - early), early
    while excess(late) > 0:
        early, late = late, min(late + 2 * (late - early), last)
    root, step = brentq(excess, early, late, xtol=1e-11), 1e-3
    slope = (excess(root + step) - excess(root)) / step
    return math.exp(root), abs(excess(root, _RULES[1]) / slope)
