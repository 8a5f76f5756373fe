"""The measured curves of a fit, cleaned of what cannot be fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpe_internal.arrays import Array
from fpe_internal.errors import InputError, located, unknown
from fpe_internal.io.case import Case, communicator
from fpe_internal.io.measured import read_columns
from fpe_internal.model import checks
from fpe_internal.model.fit import Column, Fit
from fpe_internal.model.formulas.formula import Formula
from fpe_internal.model.times import Time
from fpe_internal.parallel import on_root

_KEYS_OF_FILES = ("sheet", "rows", "decimal", "encoding")


@dataclass(frozen=True)
class Curve:
    """One column of data, in order of time, and the observable or formula that is to match it."""

    observable: str
    column: str
    times: NDArray[np.float64]
    measured: NDArray[np.float64]
    errors: NDArray[np.float64]


@dataclass(frozen=True)
class Measurements:
    curves: tuple[Curve, ...]
    notes: tuple[str, ...]

    @cached_property
    def time(self) -> Time:
        return Time.of(np.unique(np.concatenate([curve.times for curve in self.curves])))

    def formulas(self, columns: Sequence[str], parameters: Mapping[str, float]) -> list[Formula]:
        with located("fit.match"):
            return [Formula.parse(curve.observable, parameters, columns) for curve in self.curves]

    def modelled(self, observables: Mapping[str, Array], parameters: Mapping[str, float]) -> list[Array]:
        times, formulas = self.time.values, self.formulas(list(observables), parameters)
        return [
            np.broadcast_to(formula.value(observables), times.shape)[np.searchsorted(times, curve.times)]
            for curve, formula in zip(self.curves, formulas, strict=True)
        ]

    def residuals(self, modelled: Sequence[Array]) -> Array:
        return np.concatenate([(c.measured - m) / c.errors for c, m in zip(self.curves, modelled, strict=True)])


def measured_curves(case: Case) -> Measurements:
    if (fit := case.fit) is None:
        raise InputError("[fit] is missing; add it, with data, time, match and vary")
    for name in fit.vary:
        if name not in case.parameters:
            raise InputError(f"fit.vary: {unknown('parameter', name, case.parameters)}")
    with located("fit"):
        measurements = on_root(communicator(case), lambda: _read(fit))
        if (count := sum(len(curve.times) for curve in measurements.curves)) <= len(fit.vary):
            raise InputError(f"{count} measured value(s) cannot determine {len(fit.vary)} parameter(s); vary fewer")
        measurements.time  # noqa: B018  (its checks belong to the data)
    return measurements


def _read(fit: Fit) -> Measurements:
    error_columns = [column for column in fit.errors.values() if isinstance(column, str)]
    names = list(dict.fromkeys([fit.time, *fit.columns, *error_columns]))
    values, lines, notes = _columns(fit, names)
    table = dict(zip(names, values.T, strict=True))
    times, curves = table[fit.time], []
    if (early := times < 0).any():
        notes.append(f"{early.sum()} row(s) before t = 0 were left out")
    for observable, columns in fit.match.items():
        for column in checks.listed(columns):
            given = fit.errors.get(str(column), 1.0)
            errors = table[given] if isinstance(given, str) else np.full(len(times), checks.positive(given, "errors"))
            timed = np.isfinite(times) & ~early
            kept = timed & np.isfinite(table[column]) & np.isfinite(errors)
            if missing := np.count_nonzero(timed & ~kept):
                notes.append(f"{missing} row(s) with a missing cell were left out of '{column}'")
            if "flux." in observable and (times[kept] == 0).any():
                kept &= times > 0
                notes.append(f"t = 0 was left out of '{column}': a flux has no value there")
            if (bad := kept & (errors <= 0)).any():
                raise InputError(
                    f"errors: '{given}' is {errors[bad][0]:g} in row {lines[bad][0]}, but a standard error must be "
                    "positive; leave that row out with rows = [first, last]"
                )
            if not kept.any():
                raise InputError(f"column '{column}' has no value at a time of 0 or later; check time and rows")
            order = np.flatnonzero(kept)[np.lexsort((table[column][kept], times[kept]))]
            curves.append(Curve(observable, str(column), times[order], table[column][order], errors[order]))
    return Measurements(tuple(curves), tuple(notes))


def _columns(fit: Fit, names: list[Column]) -> tuple[Array, Array, list[str]]:
    if not isinstance(fit.data, Mapping):
        options: dict[str, Any] = {key: getattr(fit, key) for key in _KEYS_OF_FILES}
        found = read_columns(Path(fit.data), names, **options)
        return found.values, np.asarray(found.lines), list(found.notes)
    for name in names:
        if name not in fit.data:
            raise unknown("column", name, fit.data)
    try:
        values = np.column_stack([np.asarray(fit.data[str(name)], float) for name in names])
    except (ValueError, TypeError):
        raise InputError("data: its columns must be lists of numbers, all of one length") from None
    ignored = [key for key in _KEYS_OF_FILES if getattr(fit, key) is not None]
    return values, np.arange(1, len(values) + 1), [f"`{key}` is ignored, as the data are no file" for key in ignored]
