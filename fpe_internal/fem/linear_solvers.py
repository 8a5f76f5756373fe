"""Large linear solves: a factorisation or multigrid, as measured rules and the user's options decide."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fpe_internal.arrays import Array
from fpe_internal.errors import ComputationError, InputError
from fpe_internal.fem.operators import Operator
from fpe_internal.fem.space import Space
from fpe_internal.parallel import allreduce

type Options = Mapping[str, str | float | bool]

# Unknowns up to which a factorisation wins, by dimension, for tens of solves and for many hundreds.
# benchmarks/solvers.py measures them.
_DIRECT_UP_TO = {1: (np.inf, np.inf), 2: (2_000_000, 2_000_000), 3: (6_000, 20_000)}
_MANY_SOLVES = 100
_SMALL = 10_000
_DIRECT = ("lu", "cholesky")
_MULTIGRID = {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "mg_levels_ksp_max_it": 1}
JACOBI: Options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 2000}
_prefixes = itertools.count()


def is_direct(dimension: int, unknowns: int, solves: int, options: Options) -> bool:
    if "pc_type" in options:
        return options["pc_type"] in _DIRECT
    return unknowns <= _DIRECT_UP_TO[dimension][solves >= _MANY_SOLVES]


def solver_options(space: Space, solves: int, symmetric: bool, user: Options, states: int = 1) -> Options:
    options: dict[str, str | float | bool]
    if is_direct(space.mesh.topology.dim, space.global_size, solves, user):
        options = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
        # PETSc's own factors take longer to compute than MUMPS's, but a third of the time to apply.
        flat = space.mesh.topology.dim < 3 and solves >= _MANY_SOLVES
        if space.comm.size == 1 and states == 1 and symmetric and (flat or space.global_size < _SMALL):
            options |= {"pc_factor_mat_ordering_type": "nd"}
        elif PETSc.Sys.hasExternalPackage("mumps"):
            ordering = 2 if space.mesh.topology.dim < 3 else 7  # approximate minimum fill; MUMPS's own choice
            options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": ordering, "mat_mumps_icntl_14": 60}
    else:
        options = {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 500, **_MULTIGRID}  # type: ignore[dict-item]
        if states > 1:
            options["pc_type"] = "fieldsplit"
            for state, (key, value) in itertools.product(range(states), {**_MULTIGRID, "ksp_type": "preonly"}.items()):
                options[f"fieldsplit_{state}_{key}"] = value  # type: ignore[assignment]
    if not symmetric and user.get("pc_type") == "cholesky":
        raise InputError('solver.petsc: this system is not symmetric, so cholesky would be wrong; use pc_type = "lu"')
    return {**options, **user}


class LinearSolver:
    """Solves with `matrix` for the unknowns that are `free`; the others are 0.

    It takes over `matrix`, and the `twin` from which it builds the preconditioner if there is one.
    """

    def __init__(
        self, space: Space, matrix: Any, free: Array | None, options: Options, user: Options, twin: Any = None
    ) -> None:
        self._space, self._free, self._user = space, free, user
        self._operator = Operator(matrix, symmetric=False)
        # PETSc's pivot and residual thresholds are absolute, and entries may be 1e-30 in the user's units.
        self._scale = space.comm.allreduce(abs(self._operator.diagonal).max(initial=0), MPI.MAX) or 1.0
        for own in (matrix,) if twin is None else (matrix, twin):
            own.scale(1 / self._scale)
            if free is not None:
                own.zeroRowsColumns((own.owner_range[0] + np.flatnonzero(~free)).astype(PETSc.IntType), 1.0)
            if options["pc_type"] == "cholesky" or options["ksp_type"] == "cg":
                own.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp = PETSc.KSP().create(space.comm)
        self._ksp.setOperators(matrix, twin)
        if twin is not None:
            twin.destroy()  # only our reference
            options = {"pc_use_amat": False, **options}
        self._ksp.setOptionsPrefix(f"fpe{next(_prefixes)}_")
        self._pending: Options | None = options
        self.direct = options["pc_type"] in _DIRECT and options["ksp_type"] == "preonly"
        self.unused: list[str] = []
        self.worst_residual = 0.0

    def __call__(self, loads: Array, accuracy: float = 1e-12, guess: Array | None = None) -> Array:
        """The solution for each row of `loads`, to the relative `accuracy` if the solver iterates."""
        loads = (loads if self._free is None else loads * self._free) / self._scale
        with self._configured():
            if "ksp_rtol" not in self._user:
                self._ksp.setTolerances(rtol=accuracy, atol=1e-300)
            self._ksp.setInitialGuessNonzero(guess is not None and self._ksp.getType() != "preonly")
            if self.direct and loads.ndim == 2 and len(loads) > 1:
                solutions = self._together(loads)
            else:
                solutions = self._operator.rowwise(self._solve, loads, guess)
        if self._free is not None:
            solutions *= self._free  # multigrid leaves traces there, which a basis would take for freedom
        self._space.solves += len(np.atleast_2d(loads))
        if self._user and not self.direct:  # the user's options may stop short and call it convergence
            misfit, size = allreduce(
                self._space.comm, [np.square(self._operator(solutions) - loads).sum(), (loads**2).sum()]
            )
            self.worst_residual = max(self.worst_residual, np.sqrt(misfit / (size or 1)))
        return solutions

    @property
    def ran(self) -> bool:
        return self._pending is None

    def destroy(self) -> None:
        self._ksp.destroy()
        self._operator.destroy()

    def _solve(self, load: Any, solution: Any) -> None:
        self._ksp.solve(load, solution)
        self._space.iterations += self._ksp.getIterationNumber() * (not self.direct)
        self._require_convergence()

    def _together(self, loads: Array) -> Array:
        """One pass over the factors for all rows."""
        solutions, size = np.empty_like(loads, order="C"), (self._operator.matrix.sizes[0], (None, len(loads)))
        blocks = [PETSc.Mat().createDense(size, array=a.ravel(), comm=self._space.comm) for a in (loads, solutions)]
        try:
            self._ksp.matSolve(*blocks)
        finally:
            for block in blocks:
                block.destroy()
        self._require_convergence()
        return solutions

    def _require_convergence(self) -> None:
        if (reason := self._ksp.getConvergedReason()) < 0:
            name = next((k for k, v in vars(PETSc.KSP.ConvergedReason).items() if v == reason), reason)
            raise ComputationError(
                f"a linear solve did not converge ({name} after {self._ksp.getIterationNumber()} iterations of "
                f'{self._ksp.getType()} with {self._ksp.pc.getType()}); try petsc = {{ pc_type = "lu" }} in [solver]'
            )

    @contextmanager
    def _configured(self) -> Iterator[None]:
        """PETSc reads options until the first solve is over, from a database that is global and must not fill up."""
        options, self._pending = self._pending or {}, None
        database, prefix = PETSc.Options(), self._ksp.getOptionsPrefix()
        try:
            for key, value in options.items():
                database[prefix + key] = value
            if options:
                self._ksp.setFromOptions()
            yield
            self.unused += [key for key in options if key in self._user and not database.used(prefix + key)]
        except PETSc.Error as error:
            detail = next((line.split("] ", 1)[-1] for line in reversed(str(error).splitlines()) if line.strip()), "")
            if options and self._user:
                raise InputError(f"solver.petsc: PETSc rejects {dict(self._user)}: {detail}") from None
            raise ComputationError(f"PETSc failed in a linear solve: {detail}") from error
        finally:
            for key in options:
                del database[prefix + key]
