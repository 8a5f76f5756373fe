"""What a cell of a table holds: a number, a missing value or text."""

import math
import re
from dataclasses import dataclass
from functools import cached_property, lru_cache

from fpe_internal.display import abridged

type Cell = str | float

COMMENT_MARKS = ("#", "%", "//", "```")
_SPREADSHEET_ERRORS = {"#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#wert!"}
_MISSING = {"", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none", "-", "--", "–", "—", "−", ".", "?"}
# Not NFKC, which would turn 10² into 102.
_PLAIN_SIGNS = str.maketrans("−–‐‑－＋．，’\u00a0\u202f\u2009dD", "-----+.,'   ee")
_PLAIN_NUMBER = re.compile(r"-?\d{1,30}(?:\.\d+)?(?:[eE][-+]?\d\d?)?")  # a shortcut for most cells
_NUMBER = {
    mark: re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d?\d?(?:[{group} ']\d{{3}})+)(?:{fraction})?|{bare})(?:[eE][-+]?\d+)?")
    for mark, group, fraction, bare in [(".", ",", r"\.\d*", r"\.\d+"), (",", ".", r",\d+", r",\d+")]
}


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[Cell, ...]

    def cell(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    @cached_property
    def is_comment(self) -> bool:
        first = self.cell(0)
        return is_text(first) and str(first).startswith(COMMENT_MARKS)

    @cached_property
    def has_numbers(self) -> bool:
        return not self.is_comment and any(map(is_number, self.cells))

    def __str__(self) -> str:
        return shown(" ".join(spelled(cell) for cell in self.cells if cell != ""))


@lru_cache(maxsize=2**16)
def readings(text: str) -> dict[str, float]:
    """The finite value of `text` under each decimal mark with which it is a number."""
    plain = text.translate(_PLAIN_SIGNS).removeprefix("'")  # spreadsheets mark text with an apostrophe
    found = {}
    for mark, pattern in _NUMBER.items():
        if pattern.fullmatch(plain):
            value = float(re.sub("[, ']" if mark == "." else "[. ']", "", plain).replace(",", "."))
            if math.isfinite(value):
                found[mark] = value
    return found


def is_number(cell: Cell) -> bool:
    return bool(_PLAIN_NUMBER.fullmatch(cell) or readings(cell)) if isinstance(cell, str) else math.isfinite(cell)


def is_missing(cell: Cell) -> bool:
    if isinstance(cell, str):
        return cell.lower() in _MISSING or cell.lower() in _SPREADSHEET_ERRORS
    return math.isnan(cell)


def is_text(cell: Cell) -> bool:
    return not is_number(cell) and not is_missing(cell)


def spelled(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def shown(cell: Cell) -> str:
    return repr(abridged(spelled(cell)))


def letter(column: int) -> str:
    """The spreadsheet's name of a 0-based column."""
    before, last = divmod(column, 26)
    return (letter(before - 1) if before else "") + chr(ord("A") + last)
