"""Which measured curves a case is to be fitted to, and what may vary."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from fpe_internal.errors import InputError
from fpe_internal.model import checks

_MOST_STARTS = 1000

type Column = str | int


@dataclass(frozen=True, kw_only=True)
class Fit:
    """Which measured curves a case is to be fitted to, and what may vary.

    A column is given by its header, its spreadsheet letter, or its number from 1.

    Parameters
    ----------
    data
        A text file or a workbook, or a mapping from headers to arrays.
    time
        The column of times.
    match
        For an observable, or a formula of observables and parameters: its column, or a list of replicate columns.
    vary
        For each of the case's parameters that is to be found, its lower and upper bound.
    errors
        For every matched column or for none: the column of its standard errors, or one number.
    starts
        How many points the search starts from. The first is the case's own values.
    compare
        Whether to fit ordinary diffusion too, with all orders 1.
    sheet
        A worksheet's name, or its number from 1. By default it is the only one that has the columns.
    rows
        The first and the last row of the file to use. By default all rows of data are.
    decimal
        "." or ",", for a file whose numbers do not tell.
    encoding
        The codec of a text file, such as "cp1250". By default it is found from the bytes.

    Raises
    ------
    InputError
        If `match` or `vary` is empty, bounds are out of order, or `errors` cover only some columns.

    Examples
    --------
    >>> import fpe_internal as fpe
    >>> fpe.Fit(data="frap.csv", time="t", match={"region.spot": ["B", "C"]}, vary={"D": [0.1, 10]}).columns
    ['B', 'C']
    """

    data: str | os.PathLike[str] | Mapping[str, ArrayLike]
    time: Column
    match: Mapping[str, Column | Sequence[Column]]
    vary: Mapping[str, Sequence[float]]
    errors: Mapping[str, Column | float] = field(default_factory=dict)
    starts: int = 4
    compare: bool = True
    sheet: str | int | None = None
    rows: Sequence[int] | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.data, str | os.PathLike | Mapping):
            raise InputError(f'data must be a path such as "curve.csv", not {self.data!r}')
        checks.set_fields(
            self,
            match={key: tuple(checks.listed(columns)) for key, columns in checks.table(self.match, "match").items()},
            vary={name: checks.numbers(b, f"vary.{name}") for name, b in checks.table(self.vary, "vary").items()},
            errors=checks.table(self.errors, "errors"),
            starts=checks.whole(self.starts, "starts", 1, _MOST_STARTS),
            compare=checks.flag(self.compare, "compare"),
            rows=None if self.rows is None else tuple(checks.whole(n, "rows", 1) for n in checks.listed(self.rows)),
        )
        if not self.vary or not self.columns:
            raise InputError(
                'give at least one entry each, as in match = { mass = "signal" }, vary = { k = [0.1, 10] }'
            )
        for name, bounds in self.vary.items():
            if len(bounds) != 2 or bounds[0] >= bounds[1]:
                raise InputError(f"vary.{name} must be [lower, upper], with lower < upper, not {list(bounds)}")
        if self.rows is not None and len(self.rows) != 2:
            raise InputError("rows must be [first, last]")
        for column in (self.time, *self.columns):
            if isinstance(column, bool) or not isinstance(column, str | int):
                raise InputError(f"a column is named by its header, its letter or its number, not by {column!r}")
        if self.errors and self.errors.keys() != set(map(str, self.columns)):
            raise InputError(f"errors must have one entry for each matched column ({self.columns}), or none at all")

    @property
    def columns(self) -> list[Column]:
        """All columns that are matched, replicates included."""
        return [column for columns in self.match.values() for column in checks.listed(columns)]
