"""Measured and fitted curves, with the residuals below."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from fpe_internal.arrays import Array
from fpe_internal.plot.figures import VERBATIM, Picture, shortened

_MOST_IN_LEGEND = 6
_LOGARITHMIC_SPAN = 300  # of the last time over the first, beyond which a linear axis hides the early points


class DataAndFit(NamedTuple):
    """One measured column, and the fitted values of the observable that it is matched with."""

    observable: str
    column: str
    times: Array
    measured: Array
    errors: Array
    fitted: Array


def fit_figure(all_curves: Sequence[DataAndFit]) -> Figure:
    observables = list(dict.fromkeys(curve.observable for curve in all_curves))
    figure = Picture(figsize=(1 + 5 * len(observables), 5), layout="constrained", facecolor="white")
    grid = figure.subplots(2, len(observables), sharex="col", squeeze=False, height_ratios=(3, 1))
    for observable, (above, below) in zip(observables, grid.T, strict=True):
        curves = [curve for curve in all_curves if curve.observable == observable]
        shown = []
        for curve in curves:
            errors = None if (curve.errors == 1).all() else curve.errors
            shown.append(above.errorbar(curve.times, curve.measured, errors, fmt="o", markersize=3.5, linewidth=0.8))
            below.plot(curve.times, curve.measured - curve.fitted, "o", markersize=3.5)
        times, first = np.unique(np.concatenate([curve.times for curve in curves]), return_index=True)
        line = above.plot(times, np.concatenate([curve.fitted for curve in curves])[first], color="black", zorder=3)
        labels = ["fit", *(shortened(curve.column) for curve in curves[:_MOST_IN_LEGEND])]
        for text in above.legend([*line, *shown][: len(labels)], labels).get_texts():
            text.set(**VERBATIM)
        above.set_ylabel(shortened(observable), **VERBATIM)
        below.axhline(0, color="black", linewidth=0.8)
        below.set(
            xlabel="t", ylabel="data − fit", xscale="log" if 0 < _LOGARITHMIC_SPAN * times[0] < times[-1] else "linear"
        )
    return figure
