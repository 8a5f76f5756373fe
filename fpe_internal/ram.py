"""How much memory there is, so that a run that cannot fit is refused before it starts."""

import re
import resource
from pathlib import Path

from mpi4py import MPI

import psutil

from fpe_internal.errors import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def free_bytes(comm: MPI.Comm) -> float:
    """Free memory of all machines of `comm` together, within a container's or batch job's limit."""
    free = float(psutil.virtual_memory().available)
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            free = min(free, float(text))
    return sum(dict(comm.allgather((MPI.Get_processor_name(), free))).values())


def peak_bytes(comm: MPI.Comm) -> int:
    """Peak resident memory, summed over the ranks."""
    # getrusage counts the peak of the process that started this one, so it serves only where there is no /proc.
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return comm.allreduce(int(found[1]) * 1024 if found else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def readable(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def require(comm: MPI.Comm, size: float, what: str, remedy: str) -> None:
    """Refuse `what` if its `size` in bytes, over all ranks, is more than is free."""
    free = free_bytes(comm)
    if size > free:
        raise InputError(f"{what} needs about {readable(size)}, but {readable(free)} is free; {remedy}")
