"""What is measured, besides masses, norms and fluxes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from fpe_internal.errors import InputError
from fpe_internal.model import checks, fields
from fpe_internal.model.fields import Data


@dataclass(frozen=True)
class Observe:
    """Values at `probes`, integrals over `regions` (conditions, or a mesh's groups), the mean squared
    displacement from `msd_origin`, and the times by which the fractions `quantiles` have escaped."""

    probes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    regions: Mapping[str, Data] = field(default_factory=dict)
    msd_origin: Sequence[float] | None = None
    quantiles: Sequence[float] = ()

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
