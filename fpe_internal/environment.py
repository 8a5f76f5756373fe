"""What the package needs of its surroundings."""

import platform
from functools import cache

from fpe_internal import __version__

INSTALL = 'install the package with its extra, as in pip install ".[wheel]", or use conda-forge\'s fenics-dolfinx 0.11'


@cache
def require_dolfinx() -> None:
    try:
        from mpi4py import MPI  # noqa: F401

        import dolfinx
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"DOLFINx cannot be imported ({error}); {INSTALL}") from error
    if not dolfinx.__version__.startswith("0.11."):
        raise ImportError(f"DOLFINx is {dolfinx.__version__}, but 0.11 is needed; {INSTALL}")
    if dolfinx.default_scalar_type.__name__ != "float64":
        raise ImportError(f"PETSc's scalars are {dolfinx.default_scalar_type.__name__}, not float64; {INSTALL}")


def versions() -> dict[str, str]:
    import dolfinx
    import numpy
    import scipy
    from petsc4py import PETSc

    return {
        "fpe-internal": __version__,
        "python": platform.python_version(),
        **{module.__name__: module.__version__ for module in (dolfinx, numpy, scipy)},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
    }
