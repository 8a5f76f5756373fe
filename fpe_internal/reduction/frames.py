"""How the unknowns of a system, whole or reduced, stand for functions on the mesh."""

from collections.abc import Callable

import numpy as np

from fpe_internal.arrays import Array, lengths
from fpe_internal.fem.system import MeshSystem, Transport
from fpe_internal.parallel import allreduce
from fpe_internal.reduction.reduction import Band, Reduction, restrict


class MeshFrame:
    """The unknowns are the nodal values."""

    def __init__(self, system: MeshSystem) -> None:
        self._system, self._space = system, system.space

    def functionals(self, weights: Array) -> Callable[[Array], Array]:
        """The map from unknowns [state, :] to weights[k] . values of each state, as [k, state]."""
        return lambda unknowns: self._space.inner(weights, unknowns)

    def functional(self, weights: Array) -> Callable[[Array], float]:
        """The map from unknowns to the sum over states of weights[state] . values."""
        return lambda unknowns: float(allreduce(self._space.comm, np.vdot(weights, unknowns)))

    def norms(self, unknowns: Array) -> Array:
        return self._space.norms(unknowns)

    def expansion(self) -> Callable[[Array, int], Array]:
        """The map from unknowns and a state to its nodal values. It outlives the system, and holds none of it."""
        return lambda unknowns, state: unknowns[state]

    def smoothed(self, transport: Transport, boundary_values: Array) -> Array:
        """Test functions with these values on the held walls, against which the residual is the flux."""
        return boundary_values


class ReducedFrame(MeshFrame):
    """The unknowns are coefficients on the bases as they are now."""

    def __init__(self, system: MeshSystem, reduction: Reduction, band: Band) -> None:
        super().__init__(system)
        self._reduction, self._band, self._bases = reduction, band, reduction.bases(system)
        self.rows = [basis.rows for basis in self._bases]

    def functionals(self, weights: Array) -> Callable[[Array], Array]:
        small = np.zeros((len(weights), len(self.rows), max(1, *map(len, self.rows))))
        for basis in dict.fromkeys(self._bases):
            states = [other is basis for other in self._bases]
            small[:, states, : basis.size] = self._space.inner(weights, basis.rows)[:, None]
        return lambda unknowns: (small * unknowns).sum(axis=-1)

    def functional(self, weights: Array) -> Callable[[Array], float]:
        small = restrict(self._space, self._bases, weights)
        return lambda unknowns: float(np.vdot(small, unknowns))

    def norms(self, unknowns: Array) -> Array:
        return lengths(unknowns)

    def expansion(self) -> Callable[[Array, int], Array]:
        rows = self.rows
        return lambda unknowns, state: unknowns[state, : len(rows[state])] @ rows[state]

    def smoothed(self, transport: Transport, boundary_values: Array) -> Array:
        # The reduced residual is small only against smooth functions. These add up to 1, so the balance closes.
        if len(boundary_values) == 1:
            return np.ones_like(boundary_values)
        smooth = self._reduction.smoothed(self._system, transport, self._band, boundary_values)
        return smooth + (1 - smooth.sum(axis=0)) / len(smooth)
