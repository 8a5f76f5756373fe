"""From one state of order 1 to any states and orders, where all mobile states have multiples of one operator A.

    (P + K A) U = shares g,    P = diag(phi_i(s_i)) - Q,    G_i = phi_i(s_i) U_i / s_i,    s_i = z + decay_i

Immobile states are eliminated point by point. The eigenvalues s of what is left of P/K then give scalar problems
(s + A) u = g, which resolvents.py solves.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.optimize import brentq

from benchmarks.exact.inversion import Transform, along_vertical_line
from benchmarks.exact.problem import Answer, Tables
from benchmarks.exact.resolvents import Observable

_MEMORIES = {"s + 0.3 * s^0.5": lambda s: s + 0.3 * s**0.5}


def step(z: np.ndarray) -> np.ndarray:
    """The transform of a constant source or inflow."""
    return 1 / z


def by_transform(
    columns: Mapping[str, Observable],
    shares: Sequence[float] = (1,),
    signal: Transform = np.ones_like,
    stop: float = math.inf,
    mean: float | Callable[[], float] | None = None,
) -> Callable[[Tables], Answer]:
    """The evaluation of these columns, in all and by state, and of the quantiles that the tables ask for.

    State i gets shares[i] g, as initial data or else times the function whose transform is `signal`. A `step` may end
    at `stop`. Memories, rates and diffusivities come from the tables; a formula or a tensor belongs to A.
    """

    def evaluate(tables: Tables) -> Answer:
        names, times = list(tables["states"]), tables["time"]["output"]

        def by_state(column: str, t: float) -> np.ndarray:
            def transform(z: np.ndarray) -> np.ndarray:
                return signal(z)[:, None] * _response(tables, shares, columns[column], column.startswith("flux."), z)

            return along_vertical_line(transform, t) - (along_vertical_line(transform, t - stop) if t > stop else 0)

        found = {}
        for column in columns:
            values = np.array([by_state(column, t) for t in times])
            found[column] = values.sum(axis=1)
            if len(names) > 1 and column.startswith(("mass", "probe.", "region.")):
                found |= {f"{column}.{name}": values[:, k] for k, name in enumerate(names)}

        @functools.cache
        def escaped(log_t: float) -> float:
            return 1 - by_state("mass", math.exp(log_t)).sum() / (sum(shares) * columns["mass"].of_data)

        span = math.log(times[0] / 100), math.log(times[-1] * 100)
        quantiles = {
            level: math.exp(brentq(lambda log_t, level=level: escaped(log_t) - level, *span, xtol=1e-10))
            for level in tables["observe"].get("quantiles", ())
        }
        return Answer(found, quantiles, mean() if callable(mean) else mean)

    return evaluate


def _symbol(state: Tables, s: np.ndarray) -> np.ndarray:
    if "memory" in state:
        return _MEMORIES[state["memory"]](s)
    tempering = state.get("tempering", 0)
    return (s + tempering) ** state["alpha"] - tempering ** state["alpha"]


def _response(
    tables: Tables, shares: Sequence[float], observable: Observable, is_flux: bool, z: np.ndarray
) -> np.ndarray:
    """[z, state]: the observable of G, or for a flux that of K U."""
    names, states = list(tables["states"]), tables["states"].values()
    shifted = np.array([z + state.get("decay", 0) for state in states]).T
    phi = np.array([_symbol(state, s) for state, s in zip(states, shifted.T, strict=True)]).T
    diffusivities = np.array([1 if isinstance(k := state.get("diffusivity", 1), str | list) else k for state in states])
    p = phi[:, :, None] * np.eye(len(names))
    for key, rate in tables["switching"].get("rates", {}).items():
        origin, target = map(names.index, key.split(" -> "))
        p[:, origin, origin] += rate
        p[:, target, origin] -= rate

    mobile, immobile = np.flatnonzero(diffusivities), np.flatnonzero(diffusivities == 0)
    loads, k = np.array(shares, float)[:, None], diffusivities[mobile, None]
    held = np.linalg.inv(p[:, immobile][:, :, immobile])
    to_mobile, to_immobile = p[:, mobile][:, :, immobile], p[:, immobile][:, :, mobile]
    s, modes = np.linalg.eig((p[:, mobile][:, :, mobile] - to_mobile @ held @ to_immobile) / k)
    amplitudes = np.linalg.solve(modes, (loads[mobile] - to_mobile @ held @ loads[immobile]) / k)

    u = np.zeros((len(z), len(names), 1), complex)
    u[:, mobile] = modes @ (observable.resolvent(s)[..., None] * amplitudes)
    u[:, immobile] = held @ (observable.of_data * loads[immobile] - to_immobile @ u[:, mobile])
    return u[..., 0] * (diffusivities if is_flux else phi / shifted)
