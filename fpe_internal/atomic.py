"""Writing a file so that a kill or a full disk leaves the old one or the new one, never a part."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from fpe_internal.errors import ComputationError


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
