"""Cheap, unchecked solutions of problems near those that were last solved, which are smooth in their parameters."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from fpe_internal.arrays import EPSILON, Array
from fpe_internal.evolution.laplace.inversion import Inversion
from fpe_internal.fem.system import MeshSystem
from fpe_internal.observables.columns import Observables
from fpe_internal.reduction.basis import Basis
from fpe_internal.reduction.model import ReducedModel, projected
from fpe_internal.reduction.shifts import effective_shifts, largest_eigenvalue
from fpe_internal.solving.models import Model
from fpe_internal.solving.route import Request
from fpe_internal.solving.transform import model_growth
from fpe_internal.solving.trial_columns import TrialColumns

# A fit compares each value with data, to far fewer digits than a run's early outputs are held to. So one line may serve
# this ratio of lags, which is enough for most records.
_WINDOW = 4096.0
# An inversion keeps the panels that any earlier trial needed, and so slows down as the search moves on. It starts
# afresh once they are this many times as many as at first, or after so many trials.
_MOST_BLOAT, _MOST_USES = 1.5, 40
# Up to so many nodes, an operator's Schur form, or its eigenvectors, cost less than banded factors at each frequency.
_MOST_MODES, _MOST_SYMMETRIC_MODES = 160, 300
# Of the tolerance. Rounding is not smooth in the parameters, and differences magnify it.
_SHARE_FOR_ROUNDING = 1e-3


class Trials:
    """A trial uses the bases of the last two solves together, which gives a slope to a parameter that reshapes data."""

    def __init__(self) -> None:
        self._solved: list[tuple[Hashable, Model]] = []
        self._bases: Sequence[Basis] | None = None
        self._inversion: Inversion | None = None
        self._first_panels = self._uses = 0

    @property
    def available(self) -> bool:
        return bool(self._solved)

    def remember(self, system: MeshSystem, model: Model | None) -> None:
        """`model` is None if the solve took steps."""
        self._solved = [*self._solved[-1:], (_structure(system), model)] if model else []
        self._bases = None

    def columns(
        self, request: Request, observables: Observables, with_fluxes: bool, from_zero: bool
    ) -> Mapping[str, Array] | None:
        """None if the system is too unlike the last one. With `from_zero` they start with t = 0."""
        system, (structure, latest) = request.system, self._solved[-1]
        if system.loads.sampled or system.changes:
            return None
        model: Model
        if isinstance(latest, ReducedModel):
            if structure != _structure(system):
                return None
            model = projected(system, self._joined_bases(system, latest))
        elif system.may_grow:
            return None
        elif _suits_modes(request) and (basis := _complete_basis(system)):
            model = projected(system, [basis] * system.state_count)
        else:
            model = request.models.direct_model
        view = request.models.view(model, with_fluxes or bool(observables.crossings))
        growth, first = model_growth(request, model, request.end), observables.initial()[0] if from_zero else None
        return TrialColumns(observables, model, view, self._inversion_at(request), growth, first)

    def _inversion_at(self, request: Request) -> Inversion:
        kept = self._inversion
        if kept and np.array_equal(kept.times, request.times):
            self._first_panels = self._first_panels or kept.panel_count
            if kept.panel_count <= _MOST_BLOAT * self._first_panels and self._uses < _MOST_USES:
                self._uses += 1
                return kept
        self._inversion = Inversion(request.times, request.solver.tolerance, _WINDOW)
        self._first_panels = self._uses = 0
        return self._inversion

    def _joined_bases(self, system: MeshSystem, latest: ReducedModel) -> Sequence[Basis]:
        if self._bases is None:
            structure, earlier = self._solved[0]
            by_state: dict[int, Basis] = {}
            for states in latest.groups:
                first = states[0]
                basis = Basis(system.space, not system.transports[first].dirichlet, latest.rows[first])
                if isinstance(earlier, ReducedModel) and earlier is not latest and structure == _structure(system):
                    basis.extend(earlier.rows[first])
                by_state |= dict.fromkeys(states, basis)
            self._bases = [by_state[state] for state in range(system.state_count)]
        return self._bases


def _suits_modes(request: Request) -> bool:
    """Whether all modes of the mesh make a cheaper model than its bands, and one that rounding spoils as little."""
    system, transport = request.system, request.system.shared_transport
    if transport is None or not transport.terms:
        return False
    if system.space.global_size > (_MOST_SYMMETRIC_MODES if transport.symmetric else _MOST_MODES):
        return False
    rounding = EPSILON * largest_eigenvalue(system, transport) / effective_shifts(system, request.band.low).min()
    return system.space.comm.bcast(rounding <= _SHARE_FOR_ROUNDING * request.solver.tolerance)


def _complete_basis(system: MeshSystem) -> Basis | None:
    """Of all free unknowns, so that projection loses nothing."""
    space, free, dirichlet = system.space, system.free[0], system.transports[0].dirichlet

    def complete() -> Basis | None:
        basis, start = Basis(space, with_constant=not dirichlet), space.mass.matrix.owner_range[0]
        basis.extend(np.eye(space.global_size, space.size, -start) * free)
        return basis if basis.size == space.comm.allreduce(int(free.sum())) else None

    return space.cache.get(("complete basis", dirichlet), complete)


def _structure(system: MeshSystem) -> Hashable:
    """What bases depend on in kind, not just in degree: the Dirichlet walls, and which states move and are loaded."""
    loaded = np.concatenate([forcing.vectors.any(axis=(0, 2)) for forcing in system.loads.forcings])
    walls = tuple((transport.dirichlet, bool(transport.terms)) for transport in system.transports)
    everywhere = tuple(np.any(system.space.comm.allgather(loaded), axis=0))
    return walls, system.shared_transport is None, everywhere, (system.exchange.typical != 0).tobytes()
