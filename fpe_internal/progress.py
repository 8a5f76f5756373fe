"""A progress bar that appears only on long work, and a timer for the phases of a run."""

import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from tqdm import tqdm

_DELAY_SECONDS = 2.0  # shorter work shows no bar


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

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] += time.perf_counter() - start
