"""The table [fit] of a case file."""

from collections.abc import Callable
from typing import Any

from fpe_internal.errors import located
from fpe_internal.io.case_tables import Reader
from fpe_internal.model.fit import Fit


def read_fit(given: Any, read: Reader, beside: Callable[[Any], Any]) -> Fit:
    """`beside` turns the name of a file into its path beside the case file."""
    with located("fit"):
        return read.build(Fit, given, {**dict.fromkeys(("vary", "starts", "rows"), read.numbers), "data": beside})
