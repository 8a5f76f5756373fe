"""UFL's measures, with the weight that turns an integral over a section into one over the whole body."""

from dataclasses import dataclass
from typing import Any

import ufl


@dataclass(frozen=True)
class Weighted:
    """Stands for `weight * measure`, such as 2 pi r dx, so that the forms read the same with any symmetry."""

    weight: Any
    measure: ufl.Measure

    def __call__(self, **options: Any) -> "Weighted":
        return Weighted(self.weight, self.measure(**options))

    def __rmul__(self, integrand: Any) -> ufl.Form:
        return integrand * self.weight * self.measure
