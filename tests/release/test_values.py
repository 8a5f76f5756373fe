"""Copies of the release's demo cases give the values that they gave then, as far as their tolerance promises.

A run is within `tolerance` of the finite element solution, in the L2 norm of all states and at each time. So two runs
differ by at most d = 2 tolerance |G|, and their integrals over any part of a domain of measure m, summed over n
states, by at most d sqrt(n m).
"""

import json
import math

import numpy as np
import pytest
from release.common import CASES, DEMOS, HERE
from support import columns

import fpe_internal as fpe

MEASURES = {"escape": 1, "frap": 25 * math.pi, "polyhedron": 1, "tracer": 1, "two_region": 1}  # or upper bounds
# The tolerance bounds no flux. Against its own runs at 1e-9, the release's fluxes are off by a quarter of this.
FLUX_OF_ITSELF, FLUX_OF_PEAK = 2e-3, 2e-5
# 2 tolerance in the survival S, and t |dS/dt| is about 0.05 or more at these quantiles.
QUANTILE = 4e-5
QUANTILES = json.loads((HERE / "values/quantiles.json").read_text())


def allowed_difference(column, released, tolerance, measure):
    norms = [values for name, values in released.items() if name.startswith("norm.")]
    in_norm = 2 * tolerance * np.linalg.norm(norms, axis=0)
    in_integral = in_norm * math.sqrt(len(norms) * measure)
    size = abs(released[column])
    match column.split(".")[0]:
        case "t":
            return 1e-14 * size
        case "norm":
            return in_norm
        case "mass" | "region" | "survival":  # wherever there is a survival, the initial mass is 1
            return in_integral
        case "msd":  # a ratio of two integrals, with r^2 < 1
            return in_integral * (1 + size) / released["mass"]
        case "flux":
            return FLUX_OF_ITSELF * size + FLUX_OF_PEAK * size.max()


@pytest.mark.parametrize("name", DEMOS)
def test_demo_cases(name):
    case, released = fpe.read_case(CASES / f"{name}.toml", DEMOS[name]), columns(HERE / f"values/{name}.csv")
    solution = case.solve()
    assert not solution.warnings
    assert list(solution.observables) == list(released)
    for column, values in released.items():
        allowed = allowed_difference(column, released, 1e-6, MEASURES[name])
        np.testing.assert_array_less(abs(solution.observables[column] - values), allowed + 1e-300, column)
    if name in QUANTILES:
        assert solution.first_passage.quantiles == pytest.approx(dict(QUANTILES[name]), rel=QUANTILE)
        assert solution.first_passage.mean == math.inf
