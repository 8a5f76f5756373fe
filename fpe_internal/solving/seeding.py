"""A basis that starts with the data of the immobile states."""

from fpe_internal.fem.linear_solvers import solve_mass
from fpe_internal.fem.solvers import Solvers
from fpe_internal.fem.system import MeshSystem
from fpe_internal.parallel import allreduce
from fpe_internal.reduction.basis import principal
from fpe_internal.reduction.reducer import Reducer
from fpe_internal.reduction.residual import weighted_loads
from fpe_internal.reduction.shifts import Band
from fpe_internal.reduction.subspace import Subspace

# Loads that differ from a combination of the others by less than this share add no shape.
_SAME_SHAPE = 1e-10


class SeedingReducer(Reducer):
    """An immobile state keeps its data as rough as they are, while every Krylov vector is smoothed by a solve.

    On a mesh that is graded towards a jump, hundreds of those vectors would be needed to build that one shape.
    """

    def subspace(self, system: MeshSystem, solvers: Solvers, band: Band) -> Subspace:
        subspace, space, transport = super().subspace(system, solvers, band), system.space, system.shared_transport
        immobile = [state for state, own in enumerate(system.transports) if not own.terms]
        if transport is not None and transport.terms and immobile:
            loads = weighted_loads(system)[:, immobile]
            if len(loads := loads[allreduce(space.comm, loads.any(axis=2)) > 0]):
                shapes = principal(space.inner(loads, loads), _SAME_SHAPE) @ loads
                subspace.include(solve_mass(space, transport, shapes))
        return subspace
