"""Particles, from their release to the last output time.

A visit to a state of order alpha lasts an exponential operational time. After s of it the clock has advanced by
s^(1/alpha) Z, with Z one-sided alpha-stable. One Z serves the whole visit. That is not the path of the stable
clock, but it has the clock's law at every single s, and both increase. So the end of the visit, and the operational
time (t/Z)^alpha at which the clock passes any one t, have their exact laws, and so has the particle at that t.
Only the joint law at two times differs, and no observable depends on it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpe_internal.particles.axis import INSIDE, Floats, Indices
from fpe_internal.particles.dynamics import Dynamics
from fpe_internal.particles.release import Release


class Sightings(NamedTuple):
    """Particles that are inside, each at the time with the index `stop`."""

    stop: Indices
    offsets: Floats
    state: Indices
    weight: Floats


class Losses(NamedTuple):
    """Particles that a wall has absorbed."""

    time: Floats
    side: Indices
    weight: Floats


@dataclass
class Swarm:
    """The particles still walking, each on a visit to one state.

    The visit `began` at that clock time. In operational time it has lasted `age` so far, and ends at `holding_time`.
    The two kinds of time are tied by age = pace (t - began)^alpha, with pace = Z^-alpha. `stop` is the index of the
    next clock time at which the particle is to be counted.
    """

    offsets: Floats
    state: Indices
    weight: Floats
    stop: Indices
    began: Floats
    age: Floats
    holding_time: Floats
    pace: Floats

    @classmethod
    def released(cls, rng: np.random.Generator, release: Release, dynamics: Dynamics, count: int) -> "Swarm":
        offsets, state, weight = release.draw(rng, count)
        holding_time, pace = _visits(rng, dynamics, state)
        return cls(
            offsets, state, weight, np.zeros(count, np.intp), np.zeros(count), np.zeros(count), holding_time, pace
        )

    def walk(self, rng: np.random.Generator, dynamics: Dynamics, stops: Floats) -> Iterator[tuple[Sightings, Losses]]:
        """Take every particle to its next switch or stop, again and again, until none is left."""
        while len(self.state):
            due = self.pace * np.maximum(stops[self.stop] - self.began, 0) ** dynamics.orders[self.state]
            side = self._move(rng, dynamics, np.maximum(np.minimum(due, self.holding_time) - self.age, 0))
            inside, switches = side == INSIDE, self.holding_time < due
            seen, lost = np.flatnonzero(inside & ~switches), np.flatnonzero(~inside)
            yield (
                Sightings(self.stop[seen], self.offsets.take(seen, axis=1), self.state[seen], self.weight[seen]),
                Losses(self._clock(dynamics, lost), side[lost], self.weight[lost]),
            )
            self.stop[seen] += 1
            self._switch(rng, dynamics, np.flatnonzero(inside & switches))
            self._keep(np.flatnonzero(inside & (self.stop < len(stops))))

    def _move(self, rng: np.random.Generator, dynamics: Dynamics, duration: Floats) -> Indices:
        """The side of the box that absorbs each particle within `duration`, or INSIDE."""
        side = np.full(len(duration), INSIDE)
        for index, axis in enumerate(dynamics.axes):
            # An absorption shortens the duration, so that a later axis can only find an earlier one.
            self.offsets[index], duration, end = axis.advance(rng, self.offsets[index], self.state, duration)
            side = np.where(end == INSIDE, side, 2 * index + end)
        self.age += duration
        return side

    def _clock(self, dynamics: Dynamics, chosen: Indices) -> Floats:
        return self.began[chosen] + (self.age[chosen] / self.pace[chosen]) ** (1 / dynamics.orders[self.state[chosen]])

    def _switch(self, rng: np.random.Generator, dynamics: Dynamics, chosen: Indices) -> None:
        self.began[chosen], self.age[chosen] = self._clock(dynamics, chosen), 0.0
        self.state[chosen] = state = _next_states(rng, dynamics, self.state[chosen])
        self.holding_time[chosen], self.pace[chosen] = _visits(rng, dynamics, state)

    def _keep(self, chosen: Indices) -> None:
        if len(chosen) < len(self.state):
            for name, values in vars(self).items():
                setattr(self, name, values.take(chosen, axis=-1))


def _next_states(rng: np.random.Generator, dynamics: Dynamics, state: Indices) -> Indices:
    """Draw the state entered, with probabilities in proportion to the rates."""
    thresholds = np.cumsum(dynamics.rates, axis=1).T.take(state, axis=1)
    return (thresholds[:-1] <= rng.random(len(state)) * thresholds[-1]).sum(axis=0)


def _visits(rng: np.random.Generator, dynamics: Dynamics, state: Indices) -> tuple[Floats, Floats]:
    """The holding time and the pace of a new visit to each `state`."""
    exit_rates = dynamics.exit_rates[state]
    holding_time = np.divide(
        rng.standard_exponential(len(state)), exit_rates, out=np.full(len(state), np.inf), where=exit_rates > 0
    )
    orders, pace = dynamics.orders[state], np.ones(len(state))
    fractional = np.flatnonzero(orders < 1)
    pace[fractional] = _paces(rng, orders[fractional])
    return holding_time, pace


def _paces(rng: np.random.Generator, alpha: Floats) -> Floats:
    """Z^-alpha, where E exp(-zZ) = exp(-z^alpha) and 0 < alpha < 1. Z itself would overflow at small orders.

    By Kanter's formula, with u uniform on (0, pi) and W exponential, it is
    sin(u) sin(alpha u)^-alpha (W / sin((1 - alpha) u))^(1 - alpha).
    """
    angle = np.pi * (1 - rng.random(len(alpha)))
    ratio = rng.standard_exponential(len(alpha)) / np.sin((1 - alpha) * angle)
    return np.sin(angle) * ratio / (ratio * np.sin(alpha * angle)) ** alpha
