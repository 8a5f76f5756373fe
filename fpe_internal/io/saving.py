"""When a stepping run saves: at intervals, and before it obeys SIGTERM or Ctrl-C."""

import signal
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mpi4py import MPI

from fpe_internal.errors import Stopped
from fpe_internal.solving.route import Saved

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_WORK_PER_SAVE = 10


class Schedule:
    """The Checkpoints of a run on disk. It holds back signals only once there are steps to save."""

    def __init__(self, comm: MPI.Comm, seconds: float, saved: Saved | None, save: Callable[[Saved], None]) -> None:
        self._comm, self._seconds, self._saved, self._save = comm, seconds, saved, save
        self._due, self._signal = time.monotonic() + seconds, 0
        self._handlers: dict[int, Any] | None = None

    def latest(self) -> Saved | None:
        return self._saved

    def offer(self, state: Callable[[], Saved]) -> None:
        if self._handlers is None:
            self._handlers = {}
            with suppress(ValueError):  # only the main thread may handle signals
                self._handlers = {number: signal.signal(number, self._note) for number in _SIGNALS}
        cause = self._comm.allreduce(self._signal or int(time.monotonic() > self._due), MPI.MAX)
        if not cause:
            return
        start = time.monotonic()
        self._save(saved := state())
        self._due = time.monotonic() + max(self._seconds, _WORK_PER_SAVE * (time.monotonic() - start))
        if cause in _SIGNALS:
            raise Stopped(cause, saved.facts["taken"])

    def close(self) -> None:
        for number, handler in (self._handlers or {}).items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: object) -> None:
        self._signal = number
