from mpi4py import MPI  # noqa: F401  (first: DOLFINx binds to the MPI that it loads)

from hypothesis import HealthCheck, settings
from quick import pytest_addoption, pytest_collection_modifyitems, pytest_configure  # noqa: F401

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
