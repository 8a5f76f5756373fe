"""Columns of measured numbers, from text files and workbooks as people save them."""

import os
import unicodedata
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fpe_internal.errors import InputError, located, unknown
from fpe_internal.io.measured.columns import ColumnNotFound, find_columns, folded
from fpe_internal.io.measured.decimals import to_numbers
from fpe_internal.io.measured.rows import check_one_table, data_rows
from fpe_internal.io.measured.sheets import Sheet, read_sheets
from fpe_internal.model import checks


@dataclass(frozen=True)
class Measured:
    values: NDArray[np.float64]  # a row for each row of data and a column for each one asked for; NaN where missing
    lines: tuple[int, ...]  # the 1-based row of each in the file
    notes: tuple[str, ...]  # what was skipped or assumed


def read_columns(
    path: str | os.PathLike[str],
    columns: Sequence[str | int],
    *,
    sheet: str | int | None = None,
    rows: tuple[int, int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Measured:
    """Read columns of numbers from a text file or a workbook, past titles, units and footers.

    Parameters
    ----------
    path
        The file. Its content tells its kind, whatever its suffix.
    columns
        Each by its header, its spreadsheet letter or its number from 1. Put the time first: where it starts again
        after a gap, a second table is suspected.
    sheet
        A worksheet's name, or its number from 1. By default it is the only one that has the columns.
    rows
        The first and the last row to use. By default all rows of data are.
    decimal
        "." or ",", for a file whose numbers do not tell.
    encoding
        The codec of a text file, such as "cp1250". By default it is found from the bytes.

    Returns
    -------
    Measured
        The `values` by row and column, the `lines` where they stand, and `notes` on what was skipped or assumed.

    Raises
    ------
    InputError
        If the file cannot be read, lacks a column, or can be read in two ways. The message names the line.

    Examples
    --------
    >>> from pathlib import Path
    >>> from fpe_internal.io.measured import read_columns
    >>> _ = Path("example.csv").write_text("Time;Signal\\n0;1,5\\n2;0,25\\n")
    >>> read_columns("example.csv", ["time", "B"]).values.tolist()
    [[0.0, 1.5], [2.0, 0.25]]
    """
    with located(str(path)):
        wanted, span = _checked_columns(columns), _checked_rows(rows)
        if decimal not in (None, ".", ","):
            raise InputError(f'`decimal` must be "." or ",", not {decimal!r}')
        sheets = read_sheets(Path(path), encoding, [name for name in wanted if isinstance(name, str)])
        notes: list[str] = []
        chosen = _sheet_with(sheets, wanted, span, notes) if sheet is None else _named_sheet(sheets, sheet, notes)
        with located(f"sheet '{chosen.name}'") if chosen.name else nullcontext():
            return _read_sheet(chosen, wanted, span, decimal, notes)


def _read_sheet(
    sheet: Sheet, wanted: list[str | int], span: tuple[int, int] | None, decimal: str | None, notes: list[str]
) -> Measured:
    if not sheet.rows:
        raise InputError("it is empty")
    if sheet.guessed_code_page:
        notes.append(f"the file is not UTF-8 and was read as {sheet.guessed_code_page}; `encoding` overrides that")
    columns = find_columns(sheet, wanted, span[0] if span else 1, notes)
    data = data_rows(sheet, columns, span, notes)
    if decimal == sheet.separator == "," and not any("," in str(cell) for row in data for cell in row.cells):
        raise InputError("commas separate the cells, so they cannot be the `decimal` mark too; save with semicolons")
    values = to_numbers(data, columns.positions, decimal, sheet.separator, notes)
    if span is None:
        check_one_table(data, values)
    return Measured(values, tuple(row.line for row in data), tuple(dict.fromkeys(notes)))


def _checked_columns(columns: Sequence[str | int]) -> list[str | int]:
    wanted: list[str | int] = [
        unicodedata.normalize("NFC", name).strip() if isinstance(name, str) else checks.whole(name, "a column", 1)
        for name in checks.listed(columns)
    ]
    if not wanted or "" in wanted:
        raise InputError("name each column by its header, its letter or its number")
    return wanted


def _checked_rows(rows: tuple[int, int] | None) -> tuple[int, int] | None:
    if rows is None:
        return None
    ends = [checks.whole(end, "each of `rows`", 1) for end in checks.listed(rows)]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"`rows` must be the first and the last row, such as [2, 40], not {ends}")
    return ends[0], ends[1]


def _named_sheet(sheets: list[Sheet], name: str | int, notes: list[str]) -> Sheet:
    names = [sheet.name for sheet in sheets if sheet.name]
    if sheets and not names:
        notes.append("`sheet` is ignored, as this is a text file")
        return sheets[0]
    if not isinstance(name, str):
        return sheets[checks.whole(name, "`sheet`", 1, len(sheets)) - 1]
    found = [name] if name in names else [other for other in names if folded(other) == folded(name)]
    if len(found) != 1:
        raise unknown("`sheet`", name, names)
    return sheets[names.index(found[0])]


def _sheet_with(sheets: list[Sheet], wanted: list[str | int], span: tuple[int, int] | None, notes: list[str]) -> Sheet:
    """The only sheet that has the columns."""
    filled = [sheet for sheet in sheets if sheet.rows]
    if not filled:
        raise InputError("the file is empty")
    if len(filled) == 1:
        return filled[0]
    lacks = [_lack(sheet, wanted, span) for sheet in filled]
    suitable = [sheet for sheet, lack in zip(filled, lacks, strict=True) if lack is None]
    if not suitable:
        reasons = "".join(f"\n  sheet '{sheet.name}': {lack}" for sheet, lack in zip(filled, lacks, strict=True))
        raise InputError(f"no `sheet` has all the columns:{reasons}")
    if len(suitable) > 1:
        names = ", ".join(f"'{sheet.name}'" for sheet in suitable)
        raise InputError(f"several sheets have these columns; set `sheet` to one of {names}")
    notes.append(f"read sheet '{suitable[0].name}', the only one with these columns")
    return suitable[0]


def _lack(sheet: Sheet, wanted: list[str | int], span: tuple[int, int] | None) -> str | None:
    try:
        data_rows(sheet, find_columns(sheet, wanted, span[0] if span else 1, []), span, [])
    except ColumnNotFound as error:
        return str(error)
    except InputError:
        pass  # a flaw in its data is no reason to take another sheet instead
    return None
