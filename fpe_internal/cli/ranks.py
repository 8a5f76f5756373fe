"""For the commands that need no MPI, and must also work where it is missing."""

import sys
from collections.abc import Callable


def once(task: Callable[[], None]) -> None:
    """Run `task`, and under mpirun on the first rank alone. All ranks get its error."""
    if "mpi4py.MPI" not in sys.modules:
        return task()
    from fpe_internal.parallel import on_root

    return on_root(sys.modules["mpi4py.MPI"].COMM_WORLD, task)
