"""How a problem is to be solved."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fpe_internal.errors import InputError
from fpe_internal.model import checks

MAX_STEPS = 10_000_000


@dataclass(frozen=True, kw_only=True)
class Solver:
    """`method` is "laplace", "cq", or "auto": cq if `steps` is given or laplace cannot be used.

    `tolerance` is the relative L2 error allowed, at each output time, to all but the mesh and a chosen
    step count. With `reduction = "none"` every step is a solve on the whole mesh. `petsc` holds PETSc
    options, without their dash, for the large linear solves.
    """

    method: str = "auto"
    tolerance: float = 1e-6
    steps: int | None = None
    order: int | None = None
    history: str = "auto"
    reduction: str = "auto"
    petsc: Mapping[str, str | float | bool] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.set_fields(
            self,
            method=checks.keyword(self.method, "method", ("auto", "laplace", "cq")),
            steps=None if self.steps is None else checks.whole(self.steps, "steps", 1, MAX_STEPS),
            order=None if self.order is None else checks.whole(self.order, "order", 1, 4),
            history=checks.keyword(self.history, "history", ("auto", "stored", "compressed")),
            reduction=checks.keyword(self.reduction, "reduction", ("auto", "none")),
            petsc={key.lstrip("-"): value for key, value in checks.table(self.petsc, "petsc").items()},
        )
        if not 1e-13 <= checks.number(self.tolerance, "tolerance") < 1:
            raise InputError(f"tolerance is {self.tolerance}; give a relative error from 1e-13 up to 1, such as 1e-6")
        if not all(isinstance(value, str | int | float) for value in self.petsc.values()):
            raise InputError('petsc: each option takes one word or number, as in { pc_type = "gamg" }')
        if self.method == "laplace" and (self.steps is not None or self.reduction == "none"):
            raise InputError('laplace takes no steps and needs the reduction; drop those keys, or set method = "cq"')

    @property
    def bdf_order(self) -> int:
        """The paper's scheme where the user counts the steps; the best A-stable one where we do."""
        return self.order or (1 if self.steps else 2)


@dataclass(frozen=True, kw_only=True)
class Laplace(Solver):
    """Krylov reduction in space and inversion of the Laplace transform in time: no steps."""

    method: str = "laplace"


@dataclass(frozen=True, kw_only=True)
class CQ(Solver):
    """Convolution quadrature. Without `steps`, they are doubled until `tolerance` is met."""

    method: str = "cq"
