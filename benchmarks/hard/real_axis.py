"""The transform at real z, in as many digits as it takes: for time scales and for the mean escape time."""

import decimal
import math
from decimal import Decimal

import numpy as np

from benchmarks.hard.assembly import DIGITS, System
from benchmarks.hard.problem import State


def averaged_density(system: System, load: np.ndarray, z: float, digits: int = 50) -> np.ndarray:
    """z G(z), the mean of G(t) with the weight z exp(-z t), for the initial `load` and walls with zero values."""
    with decimal.localcontext(prec=digits):
        densities, averaged = _densities(system, load, Decimal(z)), np.zeros(system.size)
        averaged[list(densities)] = [float(Decimal(z) * value) for value in densities.values()]
    return averaged


def fates(system: System, z: float) -> tuple[float, float]:
    """The share that decays, and the mean time of the escapes, in the limit that this tiny z stands for.

    The escape times' density has the transform f(z) = 1 - sum_i (z + decay_i) mass_i(z), and that mean is -f'/f.
    """
    decays = [Decimal(state.decay) for state in system.problem.states]

    def transforms(z: Decimal) -> tuple[Decimal, Decimal]:
        densities, masses = _densities(system, system.initial, z), [Decimal(0)] * len(decays)
        for (_, column), value in system.mass.items():
            masses[column % len(decays)] += value * densities.get(column, 0)
        total = sum(map(Decimal, system.initial))
        decayed = sum(rate * mass for rate, mass in zip(decays, masses, strict=True)) / total
        return decayed, 1 - decayed - z * sum(masses) / total

    with decimal.localcontext(prec=DIGITS):
        (decayed, escaped), (_, fewer) = transforms(Decimal(z)), transforms(2 * Decimal(z))
        return float(decayed), float((escaped - fewer) / (Decimal(z) * escaped)) if escaped else math.nan


def _densities(system: System, load: np.ndarray, z: Decimal) -> dict[int, Decimal]:
    """G(z) at the free unknowns, in the digits of the context."""
    states, count = system.problem.states, system.state_count
    shifted = [z + Decimal(state.decay) for state in states]
    symbols = [_symbol(state, s) for state, s in zip(states, shifted, strict=True)]
    rows: dict[int, dict[int, Decimal]] = {row: {} for row in np.flatnonzero(~system.dirichlet).tolist()}
    for (row, column), value in system.operator.items():
        if row in rows and column in rows:
            rows[row][column] = +value
    for (row, column), value in system.mass.items():
        if row in rows and column in rows:
            rows[row][column] = rows[row].get(column, 0) + symbols[row % count] * +value
    activities = _eliminate(rows, {row: Decimal(load[row]) for row in rows}, system.bandwidth)
    return {row: u * symbols[row % count] / shifted[row % count] for row, u in activities.items()}


def _symbol(state: State, s: Decimal) -> Decimal:
    terms = (map(Decimal, term) for term in state.symbol_terms)
    # A tempered symbol cancels for small s.
    with decimal.localcontext(prec=decimal.getcontext().prec * (2 if state.tempering else 1)):
        return sum(weight * ((s + rate) ** order - rate**order) for weight, order, rate in terms)


def _eliminate(rows: dict[int, dict[int, Decimal]], right: dict[int, Decimal], bandwidth: int) -> dict[int, Decimal]:
    """Gaussian elimination in place. The spare digits stand in for pivoting."""
    pivots = {}
    for k, pivot_row in rows.items():
        pivots[k] = pivot_row.pop(k)
        for below in range(k + 1, k + bandwidth + 1):
            if k in (row := rows.get(below, {})):
                factor = row.pop(k) / pivots[k]
                right[below] -= factor * right[k]
                for column, value in pivot_row.items():
                    row[column] = row.get(column, 0) - factor * value
    for k in reversed(rows):
        right[k] = (right[k] - sum(value * right[column] for column, value in rows[k].items())) / pivots[k]
    return right
