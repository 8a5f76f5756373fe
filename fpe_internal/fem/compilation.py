"""Compiling forms so that a process killed on the way does not break the next one."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem, jit

from fpe_internal.errors import ComputationError
from fpe_internal.parallel import shared_errors


def compiled(form: Any, comm: MPI.Comm) -> Any:
    with _compiler(comm) as options:
        return fem.form(form, jit_options=options)


def interpolate(function: Any, expression: Any) -> None:
    space = function.function_space
    with _compiler(space.mesh.comm) as options:
        points = space.element.interpolation_points
        function.interpolate(fem.Expression(expression, points, comm=space.mesh.comm, jit_options=options))


@contextmanager
def _compiler(comm: MPI.Comm) -> Iterator[dict[str, Any]]:
    """FFCx takes a source file with no finished mark for another process's work, and waits for it in vain.

    In a cache of our own, under a lock that dies with its holder, such a file can only be an orphan.
    """
    cache = Path(jit.get_options()["cache_dir"]) / "fpe-internal"
    with ExitStack() as stack:
        with shared_errors(comm):
            if comm.rank == 0:
                _lock_and_clean(cache, stack)
        try:
            yield {"cache_dir": cache, "timeout": 60}
        except Exception as error:
            raise ComputationError(
                f"a form could not be compiled ({type(error).__name__}: {str(error)[:300]}); run `fpe doctor`"
            ) from error


def _lock_and_clean(cache: Path, stack: ExitStack) -> None:
    try:
        cache.mkdir(parents=True, exist_ok=True)
        lock = stack.enter_context((cache / "lock").open("a"))
    except OSError as error:
        raise ComputationError(f"cannot write compiled forms to {cache}: {error}; set XDG_CACHE_HOME") from None
    with suppress(OSError):  # some cluster file systems have no locks
        fcntl.flock(lock, fcntl.LOCK_EX)
        names = set(os.listdir(cache))
        for name in names:
            if name.endswith(".c") and f"{name}.cached" not in names:
                (cache / name).unlink()
