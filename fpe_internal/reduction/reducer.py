"""Growing a reduced model until its estimated error is under the tolerance."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpe_internal.arrays import Array, lengths, ratio
from fpe_internal.fem.solvers import Solvers
from fpe_internal.fem.system import MeshSystem
from fpe_internal.fem.walls import Wall
from fpe_internal.parallel import allreduce
from fpe_internal.reduction.basis import Basis
from fpe_internal.reduction.estimate import Errors, Watched, contraction, contracts, estimated_errors
from fpe_internal.reduction.krylov import KrylovSubspace
from fpe_internal.reduction.model import ReducedModel, projected
from fpe_internal.reduction.moments import MomentSubspace
from fpe_internal.reduction.residual import Residual, Residuals
from fpe_internal.reduction.shifts import Band
from fpe_internal.reduction.subspace import Subspace
from fpe_internal.semidiscrete.dense import DenseSystem

# What a time method makes of a model: its densities first, then whatever else must converge.
type Probe = Callable[[ReducedModel], Sequence[Watched]]

# These decide the cost alone. Between two checks the bases grow by a factor in this range.
_LEAST_GROWTH, _MOST_GROWTH = 1.12, 1.35
# Outputs whose shortfall is under this need no more attention.
_AMPLY_MET = 0.3
# Beyond these sizes a small system costs more than steps on the mesh.
_MAX_MODES, _MAX_DENSE = 1200, 900
# Growth has stalled if so many checks in a row have not halved the shortfall, with the residual this small.
_PATIENCE, _STALLED_RESIDUAL = 4, 1e-7
_MOST_CHECKS = 40
# The share of the tolerance for slow modes, and the corrections that one check may spend on them.
_SLOW_SHARE, _MOST_CORRECTIONS = 0.25, 8
# The old model's error is the new one's, twice the change, plus the change.
_OLD_MODEL_FACTOR = 1.5
# A kept basis starts afresh once other problems have made it this many times as large.
_MOST_BLOAT = 3


@dataclass(frozen=True)
class Reduced:
    """A model, with the errors of all that was watched. A `full` one stopped at the largest size that pays."""

    model: ReducedModel
    errors: Sequence[Errors]
    full: bool


@dataclass(frozen=True)
class _Check:
    size: int
    model: ReducedModel
    watched: Sequence[Watched]
    residuals: Residuals

    @cached_property
    def residual(self) -> Residual:
        """It costs mesh work, and is needed only once the outputs have settled, or will not."""
        return self.residuals(self.model)


class Reducer:
    """Reduces one system after another on one space. Those with a shared operator reuse one basis."""

    def __init__(self) -> None:
        self._kept: tuple[tuple[Wall, ...], Basis] | None = None
        self._first_size = 0

    def subspace(self, system: MeshSystem, solvers: Solvers, band: Band) -> Subspace:
        if (transport := system.shared_transport) is None:
            return MomentSubspace(system, solvers, band)
        if self._kept and not self._first_size:
            self._first_size = self._kept[1].size
        if (
            not self._kept
            or self._kept[0] != transport.dirichlet
            or self._kept[1].size > _MOST_BLOAT * self._first_size
        ):
            self._kept, self._first_size = (transport.dirichlet, Basis(system.space, not transport.dirichlet)), 0
        return KrylovSubspace(system, solvers, band, self._kept[1])


def reduce(
    subspace: Subspace, probe: Probe, tolerance: float, on_growth: Callable[[int], object] = lambda added: None
) -> Reduced:
    """Grow `subspace`, and check each model against the one before it."""
    system, comm = subspace.system, subspace.system.space.comm
    residuals, for_truncation = Residuals(system, subspace.band), (1 - _SLOW_SHARE) * tolerance

    def checked() -> _Check:
        model = projected(system, subspace.bases)
        return _Check(subspace.size, model, probe(model), residuals)

    def compared(new: _Check, old: _Check, rounding: float, **evidence: float) -> tuple[list[Errors], float]:
        pairs = zip(new.watched, old.watched, strict=True)
        errors = [estimated_errors(ours, theirs, rounding, **evidence) for ours, theirs in pairs]
        return errors, comm.bcast(max(float(own.shortfalls(for_truncation).max()) for own in errors))

    inherited = any(basis.size > basis.with_constant for basis in subspace.bases)
    if not inherited:
        subspace.grow(subspace.first_cycles(-math.log10(tolerance)), 0, tolerance, 1.0)
        on_growth(subspace.size)
    first = old = checked()
    # An inherited Krylov basis is tested by one cycle on its true residual, and then given back as it was.
    retractable = subspace if inherited and isinstance(subspace, KrylovSubspace) else None
    wanted = 0.0 if retractable else _LEAST_GROWTH * old.size
    error = tolerance if inherited else math.sqrt(tolerance)  # a guess, which only steers iterative solves
    history: list[tuple[int, float]] = []
    while True:
        subspace.grow(1, wanted, tolerance, error)
        on_growth(subspace.size - old.size)
        new = checked() if subspace.size > old.size else old
        errors, shortfall = compared(new, old, 0.0)
        slowed = bool(history) and shortfall > history[-1][1] / 2
        exhausted = subspace.size == old.size or len(history) + 1 >= _MOST_CHECKS
        if shortfall <= 1 or slowed or exhausted or _too_large(new.model):
            errors, shortfall = compared(new, old, new.residual.rounding)
        history.append((old.size, shortfall))
        # Where rounding alone misses the tolerance, the residual is noise, and more vectors would not help.
        if shortfall <= 1 and not comm.bcast(
            new.residual.rounding > tolerance or contracts(new.residual, old.residual)
        ):
            q = contraction(new.residual, old.residual)
            errors, shortfall = compared(new, old, new.residual.rounding, q=q, bound=subspace.answer(new.residual))
            history[-1] = old.size, max(history[-1][1], min(shortfall, 2.0))
        full = shortfall > 1 and _too_large(new.model)
        exhausted = subspace.size == old.size or len(history) >= _MOST_CHECKS
        if shortfall <= 1 or full or exhausted or (slowed and comm.bcast(_stalled(history, new.residual))):
            slow, corrected = _slow_modes(subspace, residuals, new.residual, _SLOW_SHARE * tolerance)
            if not corrected or full or len(history) >= _MOST_CHECKS:
                break
        pairs = zip(new.watched, errors, strict=True)
        lacking = [watched.times[own.shortfalls(for_truncation) > _AMPLY_MET] for watched, own in pairs]
        subspace.attend_to(comm.bcast(np.concatenate(lacking)))
        old, error, wanted = new, min(1.0, shortfall * tolerance), _next_size(history, new.size, tolerance)
    model, factor = new.model, 1.0
    if retractable and old is first and shortfall * _OLD_MODEL_FACTOR <= 1:
        retractable.truncate(old.size)
        model, factor = old.model, _OLD_MODEL_FACTOR
    for index, (own, watched) in enumerate(zip(errors, new.watched, strict=True)):
        errors[index] = dataclasses.replace(own, reducible=factor * own.reducible + watched.share(slow))
    return Reduced(model, errors, full)


def _slow_modes(subspace: Subspace, residuals: Residuals, residual: Residual, tolerance: float) -> tuple[float, bool]:
    """The relative error of z G(z) at the last output's z, and whether the bases were extended to lower it.

    Mass is never made, so the error is at most the residual. That bound is tried first, then its part in the modes
    that are slower than the lowest shift, and last the error itself, which takes a factorisation at z.
    """
    system, space, size_before = subspace.system, subspace.system.space, subspace.size

    def relative(norm: Array | float) -> float:
        return space.comm.bcast(float(ratio(norm, residual.late.density_norm)))

    def slow_part(exactly: bool) -> tuple[float, Array]:
        correction, slow = subspace.slow_part(residual.late.vector, exactly)
        if system.closed:  # its total mass is exact, so whatever mass the solves show is their own rounding
            density = residual.late.density if len(slow) > 1 else residual.late.density.sum(axis=0, keepdims=True)
            shown, mass, size = allreduce(
                space.comm, [(own @ space.weights).sum() for own in (slow, density, abs(density))]
            )
            if abs(mass) > size / 2:
                slow = slow - shown / mass * density
        return relative(lengths(space.norms(slow))), correction

    if (error := relative(residual.late.norm)) <= tolerance or (error := slow_part(exactly=False)[0]) <= tolerance:
        return error, False
    error, correction = slow_part(exactly=True)
    first_error = error
    for _ in range(_MOST_CORRECTIONS):
        if space.comm.bcast(error <= max(tolerance, 4 * residual.rounding)):
            break
        subspace.include(correction)
        residual = residuals(projected(system, subspace.bases))
        error, correction = slow_part(exactly=True)
    return first_error, subspace.size > size_before and not error > first_error / 2


def _next_size(history: list[tuple[int, float]], size: int, tolerance: float) -> float:
    """Where the shortfall will reach 1/2, if its logarithm goes on falling in proportion to the size."""
    (first_size, first), (last_size, last) = [(0, 1 / tolerance), *history][-3:][0], history[-1]
    if not 0 < last < first < math.inf or last_size <= first_size:
        return (_LEAST_GROWTH if last <= 1 else _MOST_GROWTH) * size
    needed = last_size + (last_size - first_size) * math.log(2 * last) / math.log(first / last)
    return min(max(needed, _LEAST_GROWTH * size), _MOST_GROWTH * size)


def _stalled(history: list[tuple[int, float]], residual: Residual) -> bool:
    shortfalls = [shortfall for _, shortfall in history]
    no_gain = len(shortfalls) > _PATIENCE and min(shortfalls[-_PATIENCE:]) > min(shortfalls[:-_PATIENCE]) / 2
    return no_gain and (residual.relative < _STALLED_RESIDUAL or residual.rounding > 0.01)


def _too_large(model: ReducedModel) -> bool:
    if isinstance(model.system, DenseSystem):
        return len(model.system.matrix) > _MAX_DENSE
    return model.size > _MAX_MODES
