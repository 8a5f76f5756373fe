"""How a problem is to be solved."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fpe_internal.errors import InputError
from fpe_internal.model import checks

MAX_STEPS = 10_000_000
_LEAST_TOLERANCE = 1e-13  # a few hundred times the rounding error of one operation


@dataclass(frozen=True, kw_only=True)
class Solver:
    """How a problem is to be solved.

    Parameters
    ----------
    method
        "laplace" inverts the Laplace transform, and "cq" takes steps by convolution quadrature. "auto" is "cq" if
        `steps` are given or the transform cannot be used.
    tolerance
        The relative L2 error allowed at each output time, from 1e-13 up to 1. It leaves out the error of the mesh,
        and that of `steps` if they are given.
    steps
        The number of equal steps to the end. Without it, "cq" doubles them until the tolerance is met.
    order
        Of the backward difference formula behind the steps, from 1 to 4. With `steps` the default is 1.
    history
        How the steps keep the past: "stored" in full, "compressed" to a sum of exponentials, or "auto".
    reduction
        "auto" works on a reduced model unless the mesh is so small that this cannot pay, and "krylov" does even then.
        With "none", every step is a solve on the whole mesh.
    petsc
        PETSc options for the large linear solves, without their dash, such as {"pc_type": "gamg"}.

    Raises
    ------
    InputError
        If a value is out of range, or "laplace" comes with `steps` or without the reduction.

    Examples
    --------
    >>> import fpe_internal as fpe
    >>> fpe.Solver(tolerance=1e-8).method
    'auto'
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
            reduction=checks.keyword(self.reduction, "reduction", ("auto", "krylov", "none")),
            petsc={key.lstrip("-"): value for key, value in checks.table(self.petsc, "petsc").items()},
        )
        if not _LEAST_TOLERANCE <= checks.number(self.tolerance, "tolerance") < 1:
            raise InputError(
                f"tolerance is {self.tolerance}; give a relative error from {_LEAST_TOLERANCE} up to 1, such as 1e-6"
            )
        if not all(isinstance(value, str | int | float) for value in self.petsc.values()):
            raise InputError('petsc: each option takes one word or number, as in { pc_type = "gamg" }')
        if self.method == "laplace" and (self.steps is not None or self.reduction == "none"):
            raise InputError('laplace takes no steps and needs the reduction; drop those keys, or set method = "cq"')

    @property
    def bdf_order(self) -> int:
        """`order`, or else 1 (the paper's scheme) with given steps, and 2 (the highest A-stable one) without."""
        return self.order or (1 if self.steps else 2)


@dataclass(frozen=True, kw_only=True)
class Laplace(Solver):
    """Krylov reduction in space and inversion of the Laplace transform in time: no steps.

    Parameters
    ----------
    method
        "laplace".
    tolerance
        The relative L2 error allowed at each output time, besides that of the mesh.
    steps, order, history
        These belong to `CQ`; leave them as they are.
    reduction
        "auto", or "krylov" to reduce even a small mesh.
    petsc
        PETSc options for the large linear solves, as in `Solver`.

    Raises
    ------
    InputError
        If the tolerance is out of range, `steps` are given, or `reduction` is "none".

    Examples
    --------
    >>> import fpe_internal as fpe
    >>> fpe.Laplace(tolerance=1e-8).method
    'laplace'
    """

    method: str = "laplace"


@dataclass(frozen=True, kw_only=True)
class CQ(Solver):
    """Time steps by convolution quadrature.

    Parameters
    ----------
    method
        "cq".
    tolerance
        The relative L2 error allowed at each output time, besides those of the mesh and of given `steps`.
    steps
        The number of equal steps to the end. Without it, they are doubled until the tolerance is met.
    order, history, reduction, petsc
        As in `Solver`.

    Raises
    ------
    InputError
        If a value is out of range.

    Examples
    --------
    >>> import fpe_internal as fpe
    >>> fpe.CQ(steps=400, order=2).bdf_order
    2
    """

    method: str = "cq"
