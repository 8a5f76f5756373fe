"""Writing files so that a kill or a full disk leaves the old one or the new one, never a part."""

import csv
import io
import json
import math
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.errors import ComputationError, InputError


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise ComputationError(f"cannot write {path}: {error.strerror or error}; earlier output is intact") from None
    finally:
        if os.path.lexists(partial):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Strict JSON has no infinity and no NaN: they become "infinite" and null."""
    write_text(path, json.dumps(_plain(content), indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers at full precision. Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(_cell, row) for row in (header, *rows)])
    write_text(path, text.getvalue())


def write_columns(path: Path, columns: Mapping[str, Array]) -> None:
    write_csv(path, list(columns), zip(*columns.values(), strict=True))


def write_figure(path: Path, figure: Any) -> None:
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=130)


def claim(directory: Path, names: Iterable[str], overwrite: bool, remedy: str = "") -> None:
    """Make sure, before any work is done, that `names` can be written and that none is lost unasked."""
    if not overwrite and (present := [name for name in names if (directory / name).exists()]):
        raise InputError(f"{directory} already holds {present[0]}; choose another --out, or add --overwrite{remedy}")
    existing = next(path for path in (directory.absolute(), *directory.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to {directory}: {existing} is no writable directory; choose another --out")


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip()[:1] in tuple("=+-@") else value
    return value.item() if isinstance(value, np.generic) else value


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "infinite"
    return value.item() if isinstance(value, np.generic) else value
