"""A progress bar that appears only on long work, and a timer for the phases of a run."""

import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from tqdm import tqdm

_DELAY_SECONDS = 2.0  # shorter work shows no bar


class Line:
    """As in "fit: start 2 of 4 [00:12]"."""

    def __init__(self, label: str, bar: tqdm) -> None:
        self._bar, self._label = bar, label
        bar.bar_format, bar.miniters, bar.dynamic_miniters = "{desc} [{elapsed}]", 0, False

    def show(self, text: str) -> None:
        self._bar.set_description_str(f"{self._label}: {text}", refresh=False)
        self._bar.update(0)

    def close(self) -> None:
        self._bar.close()


class Pace:
    """Counts a batch of items that are first made all at once, and then handled one by one.

    A bar that heard of the first item at once would take the whole batch's time for that of each item. So it hears
    nothing until the handling has taken as long as the making, or is done.
    """

    def __init__(self, bar: tqdm) -> None:
        self._bar, self._uncounted = bar, 0
        self._start = self._due = time.monotonic()

    def batch_is_ready(self) -> None:
        self._due = self._start + 2 * (time.monotonic() - self._start)

    def count(self, is_last: bool) -> None:
        self._uncounted += 1
        if is_last or time.monotonic() >= self._due:
            self._bar.update(self._uncounted)
            self._uncounted = 0


class Progress:
    def __init__(self, comm: MPI.Comm = MPI.COMM_WORLD, shown: bool = False) -> None:
        self._shown = shown and comm.rank == 0
        self.seconds: dict[str, float] = defaultdict(float)

    def bar(self, label: str, total: float | None = None, unit: str = "it", initial: int = 0) -> tqdm:
        """mpirun hides the terminal from us, so a pipe gets a bar too, but one that is seldom redrawn."""
        return tqdm(
            desc=label,
            total=total,
            unit=f" {unit}",
            initial=initial,
            delay=_DELAY_SECONDS,
            mininterval=0.2 if sys.stderr.isatty() else 2,
            leave=False,
            position=None if sys.stderr.isatty() else 0,  # stacked bars move the cursor
            disable=not self._shown,
        )

    def line(self, label: str) -> Line:
        """For work whose length nobody knows, and which says in words how far it is."""
        return Line(label, self.bar(label))

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] += time.perf_counter() - start
