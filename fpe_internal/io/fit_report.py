"""Reading back what `fpe fit` found."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.errors import InputError, located
from fpe_internal.io.text import read_text
from fpe_internal.model import checks

FORMAT = 1
REPORT = "fit.json"


@dataclass(frozen=True)
class FitReport:
    """By the names in the report: k, or k[NAME] for an experiment's own.

    `starts` holds all parameters of the fitted case as they were before the search, whether they varied or not.
    """

    values: Mapping[str, float]
    stderrs: Mapping[str, float]
    statuses: Mapping[str, str]
    correlations: Array
    starts: Mapping[str, float]

    def as_seen_by(self, experiment: str) -> "FitReport":
        """Its own parameters take their plain names, and those of other experiments are left out."""
        labels = {label: label for label in self.values if "[" not in label}
        for label in self.values:
            name, _, owner = label.partition("[")
            if owner == f"{experiment}]":
                labels[name] = label
        return self._chosen(labels)

    def of(self, names: list[str]) -> "FitReport":
        """Of some of the varied parameters."""
        return self._chosen({name: name for name in names})

    def _chosen(self, labels: Mapping[str, str]) -> "FitReport":
        """`labels` gives the present name for each new one."""
        places = [list(self.values).index(label) for label in labels.values()]
        return FitReport(
            {name: self.values[label] for name, label in labels.items()},
            {name: self.stderrs[label] for name, label in labels.items()},
            {name: self.statuses[label] for name, label in labels.items()},
            self.correlations[np.ix_(places, places)],
            self.starts,
        )


def read_report(place: Path) -> FitReport:
    """From a fit's folder, or from its file."""
    path = place / REPORT if place.is_dir() else place
    if not path.exists():
        raise InputError(f"there is no {path}; name the folder that fpe fit wrote")
    text = read_text(path)
    with located(str(path)):
        try:
            return _interpreted(json.loads(text))
        except InputError:
            raise
        except (ValueError, RecursionError, KeyError, TypeError, AttributeError):
            raise InputError(f"this is no report of a fit; name the {REPORT} that fpe fit wrote") from None


def _interpreted(stored: Any) -> FitReport:
    if checks.whole(stored["format"], "format", 1) > FORMAT:
        raise InputError(f"this release reads fits up to format {FORMAT}; upgrade it")
    estimates = stored["parameters"]
    return FitReport(
        {name: checks.number(own["value"], f"the value of {name}") for name, own in estimates.items()},
        # JSON has no infinity, so it is stored as a word.
        {
            name: float(e) if isinstance(e := own["stderr"], int | float) else math.inf
            for name, own in estimates.items()
        },
        {name: str(own["status"]) for name, own in estimates.items()},
        np.array([[stored["correlations"][a][b] for b in estimates] for a in estimates], float),
        {name: float(value) for name, value in stored["case"]["parameters"].items()},
    )
