"""Cheap, unchecked solutions of problems near those that were last solved, which are smooth in their parameters."""

from collections.abc import Hashable, Sequence

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.evolution.laplace.inversion import Inversion
from fpe_internal.evolution.tally import Tallied, integrated
from fpe_internal.fem.system import MeshSystem
from fpe_internal.observables.columns import Observables
from fpe_internal.reduction.basis import Basis
from fpe_internal.reduction.model import ReducedModel, projected
from fpe_internal.solving.models import Model
from fpe_internal.solving.route import Request
from fpe_internal.solving.transform import model_growth


class Trials:
    """It spans the bases of the last two solves, so that a parameter which reshapes the solution has a derivative."""

    def __init__(self) -> None:
        self._solved: list[tuple[Hashable, Model]] = []
        self._bases: Sequence[Basis] | None = None
        self._inversion: Inversion | None = None

    @property
    def available(self) -> bool:
        return bool(self._solved)

    def remember(self, system: MeshSystem, model: Model | None) -> None:
        """`model` is None if the solve took steps."""
        self._solved = [*self._solved[-1:], (_structure(system), model)] if model else []
        self._bases = None

    def rows(self, request: Request, observables: Observables, with_fluxes: bool) -> Array | None:
        """[time, column], or None if the system is too unlike the last one."""
        system, (structure, latest) = request.system, self._solved[-1]
        if system.loads.sampled:
            return None
        model: Model
        if isinstance(latest, ReducedModel):
            if structure != _structure(system):
                return None
            model = projected(system, self._joined_bases(system, latest))
        elif system.may_grow:
            return None
        else:
            model = request.models.direct_model
        if self._inversion is None or not np.array_equal(self._inversion.times, request.times):
            self._inversion = Inversion(request.times, request.solver.tolerance)
        growth = model_growth(request, model, request.end)
        trajectory = self._inversion(model.system, growth)
        view = request.models.view(model, with_fluxes or bool(observables.crossings))
        if observables.crossings:
            trajectory = Tallied.of(
                trajectory, observables.rates(view)(self._inversion(integrated(model.system), growth))
            )
        return observables.reader(view)(trajectory)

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


def _structure(system: MeshSystem) -> Hashable:
    """What bases depend on in kind, not just in degree: the Dirichlet walls, and which states move and are loaded."""
    loaded = np.concatenate([forcing.vectors.any(axis=(0, 2)) for forcing in system.loads.forcings])
    walls = tuple((transport.dirichlet, bool(transport.terms)) for transport in system.transports)
    everywhere = tuple(np.any(system.space.comm.allgather(loaded), axis=0))
    return walls, system.shared_transport is None, everywhere, (system.exchange.typical != 0).tobytes()
