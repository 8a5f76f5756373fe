"""Reading back the values that `fpe fit` found."""

import json
from pathlib import Path

from fpe_internal.errors import InputError, located
from fpe_internal.io.text import read_text
from fpe_internal.model import checks

FORMAT = 1
REPORT = "fit.json"


def fitted_values(place: Path) -> dict[str, float]:
    """From a fit's folder, or its report. The names are those of the report: k, or k[NAME] for an experiment's own."""
    path = place / REPORT if place.is_dir() else place
    if not path.exists():
        raise InputError(f"there is no {path}; name the folder that fpe fit wrote")
    text = read_text(path)
    with located(str(path)):
        try:
            report = json.loads(text)
            version, values = report["format"], {name: own["value"] for name, own in report["parameters"].items()}
        except (ValueError, RecursionError, KeyError, TypeError, AttributeError):
            raise InputError(f"this is no report of a fit; name the {REPORT} that fpe fit wrote") from None
        if checks.whole(version, "format", 1) > FORMAT:
            raise InputError(f"this release reads fits up to format {FORMAT}; upgrade it")
        return {name: checks.number(value, f"the value of {name}") for name, value in values.items()}
