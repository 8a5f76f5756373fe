"""The transform at real z, in as many digits as it takes: for time scales and for the mean escape time."""

import decimal
from decimal import Decimal

import numpy as np

from benchmarks.hard.assembly import System
from benchmarks.hard.problem import State


def averaged_density(system: System, load: np.ndarray, z: float, digits: int = 50) -> np.ndarray:
    """z G(z), the mean of G(t) with the weight z exp(-z t), for the initial `load` and walls with zero values."""
    count, free = system.state_count, ~system.dirichlet
    symbols = [_symbol(state, z + state.decay) for state in system.problem.states]
    with decimal.localcontext(prec=digits):
        rows: dict[int, dict[int, Decimal]] = {row: {} for row in np.flatnonzero(free).tolist()}
        for (row, column), value in system.operator.items():
            if row in rows and column in rows:
                rows[row][column] = +value
        for (row, column), value in system.mass.items():
            if row in rows and column in rows:
                rows[row][column] = rows[row].get(column, 0) + Decimal(symbols[row % count]) * +value
        solution = _eliminate(rows, {row: Decimal(load[row]) for row in rows}, system.bandwidth)
    u = np.zeros(system.size)
    u[free] = [float(solution[row]) for row in rows]
    factors = [symbol * (z / (z + state.decay)) for symbol, state in zip(symbols, system.problem.states, strict=True)]
    return u * np.tile(factors, len(system.nodes))


def _symbol(state: State, s: float) -> float:
    return sum(
        weight * (rate**order * np.expm1(order * np.log1p(s / rate)) if rate else s**order)
        for weight, order, rate in state.symbol_terms
    )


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
