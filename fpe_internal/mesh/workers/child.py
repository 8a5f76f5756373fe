"""`python child.py FOLDER` runs the task in FOLDER/request.pickle, and writes FOLDER/result.pickle."""

import pickle
import resource
import runpy
import sys
from pathlib import Path
from typing import Any

import psutil

_BYTES_FOR_LIBRARIES = 2**31  # address space, which is far more than they use


def _limit_memory(extra: int) -> None:
    """Make a damaged count of nodes an error, instead of a request for all the machine's memory."""
    if sys.platform == "linux":
        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        if soft == resource.RLIM_INFINITY:
            limit = psutil.Process().memory_info().vms + _BYTES_FOR_LIBRARIES + extra
            resource.setrlimit(resource.RLIMIT_AS, (limit, hard))


def _outcome(library: str, task: str, options: dict[str, Any], memory: int | None) -> tuple[str, object]:
    try:
        tasks = runpy.run_path(str(Path(__file__).with_name(f"{library}_tasks.py")))
    except OSError as error:
        return "no library", str(error)
    except ImportError as error:
        return "no module", str(error)
    if memory is not None:
        _limit_memory(memory)
    try:
        return "done", tasks[task](**options)
    except OverflowError as error:  # the tasks' word for a count past the limit that they were given
        return "too large", error.args[0]
    except Exception as error:  # the libraries raise nothing more specific
        return "failed", str(error) or type(error).__name__


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    outcome = _outcome(**pickle.loads((folder / "request.pickle").read_bytes()))
    with (folder / "result.pickle").open("wb") as file:
        pickle.dump(outcome, file, pickle.HIGHEST_PROTOCOL)
