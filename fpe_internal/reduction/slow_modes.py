"""The error from modes that outlive the last output, and that the basis lacks.

At z = 1 / t, z G(z) is a weighted mean of G over all times up to t, so its error holds whatever mass is missing.
Transport and switching make no mass, so that error is at most the residual. (Where negative rates do, the growing
modes are the first that a basis finds.) Three ever sharper and dearer bounds are tried in turn: the residual itself,
its part in the modes that are slower than the lowest shift, and the error T(z)^-1 r, which takes a factorisation.
"""

from typing import NamedTuple

from fpe_internal.arrays import Array, lengths, ratio
from fpe_internal.fem.system import MeshSystem
from fpe_internal.parallel import allreduce
from fpe_internal.reduction.model import projected
from fpe_internal.reduction.residual import Residual, Residuals
from fpe_internal.reduction.subspace import Subspace

# The corrections that one check may spend on them.
_MOST_CORRECTIONS = 8
# An error under this many times the estimated rounding error is rounding itself.
_ROUNDING_MARGIN = 4


class SlowError(NamedTuple):
    """The model's relative error in z G(z), and whether the bases have been extended to one that at least halves it."""

    relative: float
    mended: bool = False


def slow_error(subspace: Subspace, residuals: Residuals, residual: Residual, tolerance: float) -> SlowError:
    """Of the model that has this `residual`."""
    system, space, size_before = subspace.system, subspace.system.space, subspace.size

    def relative(norm: Array | float) -> float:
        return space.comm.bcast(float(ratio(norm, residual.late.density_norm)))

    def measured(exactly: bool) -> tuple[float, Array]:
        correction, slow = subspace.slow_part(residual.late.vector, exactly)
        return relative(lengths(space.norms(_without_false_mass(system, slow, residual.late.density)))), correction

    if (error := relative(residual.late.norm)) <= tolerance or (error := measured(exactly=False)[0]) <= tolerance:
        return SlowError(error)
    error, correction = measured(exactly=True)
    first_error = error
    for _ in range(_MOST_CORRECTIONS):
        if space.comm.bcast(error <= max(tolerance, _ROUNDING_MARGIN * residual.rounding)):
            break
        subspace.include(correction)
        residual = residuals(projected(system, subspace.bases))
        error, correction = measured(exactly=True)
    return SlowError(first_error, subspace.size > size_before and not error > first_error / 2)


def _without_false_mass(system: MeshSystem, slow: Array, density: Array) -> Array:
    """A closed system's total mass is exact, so whatever mass the solves show is their own rounding."""
    if not system.closed:
        return slow
    space = system.space
    density = density if len(slow) == len(density) else density.sum(axis=0, keepdims=True)
    shown, mass, magnitude = allreduce(
        space.comm, [(own @ space.weights).sum() for own in (slow, density, abs(density))]
    )
    return slow - shown / mass * density if abs(mass) > magnitude / 2 else slow
