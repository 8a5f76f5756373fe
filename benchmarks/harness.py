"""Running each measurement in a process of its own, and reporting it against its target."""

import importlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

ROOT = Path(__file__).resolve().parents[1]
OUT = ROOT / "results/benchmarks"


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        target = ""
        if self.at_least is not None:
            target = f"target >= {self.at_least:g}: {'met' if self.value >= self.at_least else 'MISSED'}"
        if self.at_most is not None:
            target = f"target <= {self.at_most:g}: {'met' if self.value <= self.at_most else 'MISSED'}"
        return f"{self.name:<62}{self.value:>9.3g}  {target:<24}{self.detail}"


def process(*words: object, ranks: int = 1) -> dict[str, Any]:
    """The JSON on the last line that Python prints, with the `wall` seconds and, on one rank, the peak memory."""
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", ranks] if ranks > 1 else []
    start = time.perf_counter()
    child = subprocess.Popen(list(map(str, [*launcher, sys.executable, *words])), stdout=subprocess.PIPE, cwd=ROOT)
    assert child.stdout
    lines = child.stdout.read().splitlines()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{words} failed")
    result = json.loads(lines[-1]) if lines and lines[-1].startswith(b"{") else {}
    return {"peak_bytes": usage.ru_maxrss * 1024, **result, "wall": time.perf_counter() - start}


def isolated(
    function: Callable[..., dict[str, Any]], ranks: int = 1, repeats: int = 1, **arguments: Any
) -> dict[str, Any]:
    """The fastest of `repeats` processes that call `function`."""
    words = "-m", __name__, function.__module__, function.__name__, json.dumps(arguments)
    return min((process(*words, ranks=ranks) for _ in range(repeats)), key=lambda result: result["wall"])


def timed[T](task: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = task()
    return time.perf_counter() - start, result


if __name__ == "__main__":
    outcome = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])(**json.loads(sys.argv[3]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(outcome))
