"""Numbers that instruments write for "no value", and that the user has not declared as `missing`."""

import numpy as np

from fpe_internal.arrays import Array

# With either sign. The last three are the ends of 16-bit ranges.
_USUAL = (999, 999.25, 999.9, 999.99, 7999, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 65535)
# As positive numbers, these are too likely to be measurements.
_USUAL_NEGATIVE = (-99, -99.9, -99.99)
# One is suspect if it is so many times as large as all other values, or the only negative one.
_FAR_OFF = 3


def suspected_markers(values: Array) -> list[float]:
    is_marker = np.isin(abs(values), _USUAL) | np.isin(values, _USUAL_NEGATIVE)
    if not (others := values[~is_marker]).any():
        return []
    markers = np.unique(values[is_marker]).tolist()
    return [marker for marker in markers if abs(marker) > _FAR_OFF * abs(others).max() or marker < 0 <= others.min()]
