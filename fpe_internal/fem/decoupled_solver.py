"""T(z) at a real z as one scalar solve for each state, where all states have multiples of one operator A.

With the diffusivities K and P = diag(phi(z)) - Q, the eigenvectors of K^-1 P = V diag(shifts) V^-1 part the system:

    U = V (A + shifts B)^-1 V^-1 K^-1 load
"""

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.fem.linear_solvers import scalar_solver
from fpe_internal.fem.system import MeshSystem
from fpe_internal.model.memory import symbols

# Half of the digits may be lost, to eigenvectors that are nearly parallel or to rates that drown phi.
_WORST_CONDITION = 1e8


class DecoupledSolver:
    """It will be used about `solves` times. Destroy it on all ranks together."""

    def __init__(self, system: MeshSystem, shifts: Array, vectors: Array, solves: int) -> None:
        assert system.shared_transport is not None
        self._vectors, self._parting = vectors, np.linalg.inv(vectors) / system.scales
        self._scalars = [scalar_solver(system.space, system.shared_transport, shift, solves, {}) for shift in shifts]

    @classmethod
    def of(cls, system: MeshSystem, z: float, solves: int) -> "DecoupledSolver | None":
        """None unless the shifts are real and positive, and well determined."""
        if system.shared_transport is None or not all(transport.terms for transport in system.transports):
            return None
        coupling = (np.diag(symbols(system.memories, z)) - system.exchange.uniform) / system.scales[:, None]
        shifts, vectors = system.space.comm.bcast(np.linalg.eig(coupling))
        if shifts.imag.any() or not _WORST_CONDITION * shifts.real.min() > np.linalg.cond(vectors) * abs(shifts).max():
            return None
        return cls(system, shifts.real, vectors.real, solves)

    def __call__(self, load: Array, accuracy: float) -> Array:
        """U[state, unknown]"""
        parts = zip(self._scalars, self._parting @ load, strict=True)
        return self._vectors @ np.array([solver(part, accuracy) for solver, part in parts])

    def destroy(self) -> None:
        for solver in self._scalars:
            solver.destroy()
