"""What the methods in this layer see of a problem, on the whole mesh or reduced.

    (diag(z^alpha) B + L) U(z) = sum over forcings of z^power g(z) vectors,      G_i(z) = z^(alpha_i - 1) U_i(z)

Arrays of unknowns are indexed [state, unknown].
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from fpe_internal.arrays import Array
from fpe_internal.semidiscrete.signals import Signal


@dataclass(frozen=True, eq=False)
class Forcing:
    """The load sum_k vectors[k] D^power g_k(t); without a signal, g = 1.

    Sources have power 0. Initial data are g = 1 with power 1: an impulse at t = 0. Fixed boundary values
    act through B with power 1 and through L with power 1 - alpha.
    """

    vectors: Array
    power: float = 0.0
    signal: Signal | None = None


class Snapshot(NamedTuple):
    """G, U and dG/dt at one time, and D^power g of each load. Fluxes need the last three."""

    t: float
    density: Array
    mobile: Array
    rate: Array
    drives: Array


class System(Protocol):
    @property
    def orders(self) -> Array: ...

    @property
    def forcings(self) -> Sequence[Forcing]: ...

    @property
    def sampled_load(self) -> Callable[[float], Array] | None:
        """The part of the load that is no short sum of shapes times signals."""

    def apply_mass(self, values: Array) -> Array: ...

    def solve_mass(self, load: Array) -> Array: ...

    def shifted_solver(self, z: float) -> Callable[[Array], Array]:
        """The map from a load to U, for diag(z^alpha) B + L."""

    def norm(self, values: Array) -> float: ...
