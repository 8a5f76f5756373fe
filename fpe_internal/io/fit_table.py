"""The table [fit] of a case file."""

from collections.abc import Callable
from typing import Any

from fpe_internal.errors import located
from fpe_internal.io.case_tables import Reader, keyed
from fpe_internal.model import checks
from fpe_internal.model.fit import EXPERIMENT_KEYS, Fit


def read_fit(given: Any, read: Reader, beside: Callable[[Any], Any]) -> Fit:
    """`beside` turns the name of a file into its path beside the case file."""
    readers = {**dict.fromkeys(("vary", "starts", "rows"), read.numbers), "data": beside}

    def experiment(table: Any) -> dict[str, Any]:
        entries = keyed(table, EXPERIMENT_KEYS, "each")
        return {key: readers[key](value) if key in readers else value for key, value in entries.items()}

    with located("fit"):
        return read.build(Fit, given, {**readers, "experiments": lambda all_: [*map(experiment, checks.listed(all_))]})
