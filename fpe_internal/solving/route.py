"""What every method is given, and what it hands back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from fpe_internal.arrays import Array, ratio
from fpe_internal.fem.system import MeshSystem
from fpe_internal.model.solver import Solver
from fpe_internal.progress import Progress
from fpe_internal.reduction.frames import MeshFrame
from fpe_internal.reduction.reduction import Band, Reduction
from fpe_internal.semidiscrete.system import Snapshot

ALMOST_NOTHING = "the solution is almost nothing there"


@dataclass(frozen=True)
class Saved:
    """A stepper's state. Arrays `on_mesh` have the mesh's unknowns as their last axis; the `shared` ones are
    the same on every rank. When read back, `on_mesh` holds functions that fill a given array."""

    facts: dict[str, Any]
    shared: dict[str, Array]
    on_mesh: dict[str, Any]


class Checkpoints(Protocol):
    def latest(self) -> Saved | None: ...

    def offer(self, state: Callable[[], Saved]) -> None:
        """Called after each step, on all ranks; saves the state if that is due."""


@dataclass(frozen=True)
class Request:
    """`times` are the positive output times; `growth` is the system's growth rate."""

    system: MeshSystem
    reduction: Reduction
    band: Band
    times: Array
    end: float
    growth: float
    solver: Solver
    progress: Progress
    checkpoints: Checkpoints | None


@dataclass
class Route:
    """`snapshots(k)` yields the outputs from number k on. The other fields are final once it has ended."""

    method: str
    reason: str
    frame: MeshFrame
    snapshots: Callable[[int], Iterator[Snapshot]]
    error: float = 0.0
    cautions: list[str] = field(default_factory=list)
    statistics: dict[str, Any] = field(default_factory=dict)

    def account(self, times: Array, errors: Array, sizes: Array, tolerance: float, cause: str) -> None:
        """Take in absolute `errors` at `times`, and say plainly where they pass the tolerance."""
        relative = np.nan_to_num(ratio(errors, sizes), nan=np.inf, posinf=np.inf)
        self.error += float(min(relative.max(), 1e300))
        if not (missed := relative > tolerance).any():
            return
        first, last = times[missed][[0, -1]]
        where = f"t = {first:.3g}" if first == last else f"{missed.sum()} times from t = {first:.3g} to {last:.3g}"
        if (beside_peak := ratio(errors[missed].max(), sizes.max())) <= 1e-3 * tolerance:
            cause = f"{ALMOST_NOTHING}, and the error only {beside_peak:.1g} of its largest norm"
        self.cautions.append(
            f"the tolerance {tolerance:g} was not met at {where}: the estimated error is {relative.max():.2g}; {cause}"
        )
