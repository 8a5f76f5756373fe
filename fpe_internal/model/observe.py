"""What is measured, besides masses, norms and fluxes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fpe_internal.errors import InputError
from fpe_internal.model import checks, fields
from fpe_internal.model.fields import Data


@dataclass(frozen=True)
class Observe:
    """What is measured, besides masses, norms and fluxes.

    Parameters
    ----------
    probes
        Points by name. Each gives the column probe.NAME: the density there.
    regions
        By name, a condition such as "x < 0.5", a group of the mesh's cells, or any steady weight f. Each gives the
        column region.NAME: the integral of f G.
    msd_origin
        The point from which the column msd takes the mean squared displacement.
    quantiles
        Fractions between 0 and 1. `Solution.first_passage` tells by when each has escaped.

    Raises
    ------
    InputError
        If a name is not printable, a point is not made of numbers, or a fraction is out of range.

    Examples
    --------
    >>> import fpe_internal as fpe
    >>> fpe.Observe(probes={"centre": [0.5, 0.5]}, regions={"left": "x < 0.5"}, quantiles=[0.5]).probes
    {'centre': (0.5, 0.5)}
    """

    probes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    regions: Mapping[str, Data] = field(default_factory=dict)
    msd_origin: Sequence[float] | None = None
    quantiles: Sequence[float] = ()

    if TYPE_CHECKING:  # more may be given than is kept: numbers become tuples

        def __init__(
            self,
            probes: Mapping[str, Sequence[float] | NDArray[np.float64] | float] = ...,
            regions: Mapping[str, Data] = ...,
            msd_origin: Sequence[float] | NDArray[np.float64] | float | None = None,
            quantiles: Sequence[float] | NDArray[np.float64] | float = (),
        ) -> None: ...

    def __post_init__(self) -> None:
        probes = checks.table(self.probes, "probes")
        checks.set_fields(
            self,
            probes={checks.label(name, "a probe"): checks.numbers(x, f"probes.{name}") for name, x in probes.items()},
            regions={checks.label(name, "a region"): r for name, r in checks.table(self.regions, "regions").items()},
            msd_origin=None if self.msd_origin is None else checks.numbers(self.msd_origin, "msd_origin"),
            quantiles=checks.numbers(self.quantiles, "quantiles"),
        )
        for name, region in self.regions.items():
            if not isinstance(region, str):  # text may be the name of a group, which only the mesh can tell
                fields.checked(region, f"regions.{name}", steady=True)
        if not all(0 < level < 1 for level in self.quantiles):
            raise InputError(f"quantiles are fractions between 0 and 1, such as 0.5, not {list(self.quantiles)}")
