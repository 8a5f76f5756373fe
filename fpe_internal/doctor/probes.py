"""The child process of checks.py: `python probes.py NAME` tries one thing for real, and prints what it found."""

import importlib
import os
import runpy
import sys
import tempfile
from pathlib import Path
from typing import Any

FOUND, FAILED = "probe found: ", "probe failed: "


class Unfit(Exception):
    """It runs, but is not what the package needs."""


def mpi() -> str:
    import mpi4py
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return f"mpi4py {mpi4py.__version__} on {name} {'.'.join(map(str, version))}"


def ranks() -> str:
    from mpi4py import MPI

    if (seen := MPI.COMM_WORLD.allreduce(1)) != 2:
        raise Unfit(f"each of 2 ranks sees {seen}, so the launcher belongs to another MPI")
    return "starts 2 ranks that see each other"


def dolfinx() -> str:
    mpi()  # first: DOLFINx and PETSc bind to the MPI that it loads
    from dolfinx import __version__

    if not __version__.startswith("0.11."):
        raise Unfit(f"version {__version__}, but 0.11 is needed")
    return f"version {__version__}"


def petsc() -> str:
    library = _petsc()
    if (scalars := library.ScalarType.__name__) != "float64":
        raise Unfit(f"its scalars are {scalars}, not float64")
    return f"version {'.'.join(map(str, library.Sys.getVersion()))}, with float64 scalars"


def mumps() -> str:
    if not _petsc().Sys.hasExternalPackage("mumps"):
        raise Unfit("PETSc was built without it")
    return _solve("preonly", "lu", "mumps")


def gamg() -> str:
    return _solve("cg", "gamg")


def compiler() -> str:
    mpi()
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, mesh

    x = ufl.SpatialCoordinate(mesh.create_unit_interval(MPI.COMM_SELF, 4))
    with tempfile.TemporaryDirectory() as empty:  # a cached form would prove nothing
        integral = fem.assemble_scalar(fem.form(2 * x[0] * ufl.dx, jit_options={"cache_dir": Path(empty)}))
    if not abs(integral - 1) < 1e-5:
        raise Unfit(f"a compiled form gave {integral} instead of 1")
    return "compiled a form against Python's headers, and integrated it"


def cache() -> str:
    mpi()
    from dolfinx import jit

    folder = Path(jit.get_options()["cache_dir"]) / "fpe-internal"
    # By its path, as importing the package is no part of this check.
    form_cache = runpy.run_path(str(Path(__file__).parents[1] / "fem" / "form_cache.py"))
    with form_cache["locked"](folder) as alone:
        tempfile.TemporaryFile(dir=folder).close()
        broken = form_cache["heal"](folder, alone=alone, thorough=True)
    repaired = f"; {broken} that had lost files are removed, and will be compiled again" if broken else ""
    return f"compiled forms are kept in {folder}{repaired}"


def gmsh() -> str:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(2)
    if not len(gmsh.model.mesh.getElementsByType(2)[0]):
        raise Unfit("it made no triangles of a disc")
    return f"version {gmsh.__version__} meshed a disc"


def readers() -> str:
    for library in ("vtkmodules.vtkIOXML", "h5py", "meshio", "tifffile", "imagecodecs", "shapely"):
        importlib.import_module(library)
    return "the libraries for mesh files and masks load"


def _petsc() -> Any:
    mpi()
    from petsc4py import PETSc

    return PETSc


def _solve(method: str, preconditioner: str, package: str | None = None, size: int = 500) -> str:
    """Solve a one-dimensional Laplace problem whose solution is 1."""
    library = _petsc()
    matrix = library.Mat().createAIJ(size, nnz=3, comm=library.COMM_SELF)
    for row in range(size):
        for column in range(max(row - 1, 0), min(row + 2, size)):
            matrix[row, column] = 2 if row == column else -1
    matrix.assemble()
    solution, load = matrix.createVecs()
    load.array[[0, -1]] = 1
    solver = library.KSP().create(library.COMM_SELF)
    solver.setOperators(matrix)
    solver.setType(method)
    solver.setTolerances(rtol=1e-10, max_it=100)
    solver.pc.setType(preconditioner)
    if package:
        solver.pc.setFactorSolverType(package)
    solver.solve(load, solution)
    if not (error := abs(solution.array - 1).max()) < 1e-6:
        raise Unfit(f"a solve was wrong by {error:.1e}")
    return f"solved for {size} unknowns, to {error:.0e}"


def main(name: str) -> int:
    try:
        report, code = FOUND + globals()[name](), 0
    except Exception as error:
        report, code = FAILED + (str(error) if isinstance(error, Unfit) else f"{type(error).__name__}: {error}"), 1
    os.write(1, f"\n{' '.join(report.split())}\n".encode(errors="replace"))  # in one piece, as ranks share the pipe
    return code


if __name__ == "__main__":
    sys.exit(main(sys.argv.pop()))
