"""Results as tables, for the terminal and for notebooks."""

import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

_MAX_ROWS = 60
_ROWS_AT_EACH_END = 10  # of a longer table
_WIDEST_CELL = 48


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        lines = [list(self.header), *self._cells()]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = ["  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)) for line in lines]
        return "\n".join([self.title, *(line.rstrip() for line in body), *self.notes])

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = row(self.header, "th") + "".join(row(cells, "td") for cells in self._cells())
        notes = "".join(f"<div>{html.escape(note)}</div>" for note in self.notes)
        return f"<b>{html.escape(self.title)}</b><table>{body}</table>{notes}"

    def _cells(self) -> list[list[str]]:
        rows = list(self.rows)
        if len(rows) > _MAX_ROWS:
            rows = [*rows[:_ROWS_AT_EACH_END], ["..."] * len(self.header), *rows[-_ROWS_AT_EACH_END:]]
        return [[_shown(value) for value in row] for row in rows]


class Tabular:
    """Prints as the table that `_table` gives."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def _shown(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.6g}"
    text = "function" if type(value).__name__ == "function" else str(value)
    return abridged(text, _WIDEST_CELL)


def abridged(text: str, longest: int = 60) -> str:
    """The user's text, cut so that it cannot swamp a message or a table."""
    return text if len(text) <= longest else text[: longest - len("...")] + "..."
