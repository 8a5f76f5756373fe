"""Speed and memory, as ratios measured in one run. Start it with `python -m benchmarks` on an idle machine."""

import mpi4py.MPI  # noqa: F401  (first: DOLFINx and PETSc bind to the MPI that it loads)
