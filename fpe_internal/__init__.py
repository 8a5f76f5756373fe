"""Anomalous diffusion with internal states."""

import mpi4py.MPI  # noqa: F401  (first: DOLFINx and PETSc bind to the MPI that it loads)
