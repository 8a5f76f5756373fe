"""Measured and fitted curves, with the residuals below."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fpe_internal.arrays import Array
from fpe_internal.model.fit import LOG
from fpe_internal.plot.figures import VERBATIM, Picture, shortened

_MOST_IN_LEGEND = 6
_MOST_ABREAST = 3
_MOST_PANELS = 24  # more could not be read, and would take minutes to draw
_LOGARITHMIC_SPAN = 300  # of the last time over the first, beyond which a linear axis hides the early points
_CROWDED = 300  # points, beyond which markers are small and have no error bars


class DataAndFit(NamedTuple):
    """One measured column, and the fitted values of the observable that it is matched with."""

    observable: str
    column: str
    times: Array
    measured: Array
    errors: Array
    fitted: Array
    residuals: Array
    experiment: str
    positions: Array | None
    scale: str


def fit_figure(all_curves: Sequence[DataAndFit]) -> Figure:
    groups: dict[tuple[str, str], list[DataAndFit]] = {}
    for curve in all_curves:
        groups.setdefault((curve.experiment, curve.observable), []).append(curve)
    shown = list(groups.values())[:_MOST_PANELS]
    rows = math.ceil(len(shown) / _MOST_ABREAST)
    columns = math.ceil(len(shown) / rows)
    figure = Picture(figsize=(1 + 5 * columns, 5 * rows), layout="constrained", facecolor="white")
    if len(shown) < len(groups):
        figure.suptitle(f"The first {len(shown)} of {len(groups)} curves")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=(3, 1) * rows)
    for place, curves in enumerate(shown):
        row, column = divmod(place, columns)
        above = figure.add_subplot(grid[2 * row, column])
        below = figure.add_subplot(grid[2 * row + 1, column], sharex=above)
        (_draw_in_time if curves[0].positions is None else _draw_profiles)(above, below, curves)
        _label(above, below, curves[0])
    return figure


def _draw_in_time(above: Axes, below: Axes, curves: Sequence[DataAndFit]) -> None:
    markers = [_draw_data(above, below, curve, curve.times, slice(None), f"C{k}") for k, curve in enumerate(curves)]
    times, first = np.unique(np.concatenate([curve.times for curve in curves]), return_index=True)
    line = above.plot(times, np.concatenate([curve.fitted for curve in curves])[first], color="black", zorder=3)
    _legend(above, [*line, *markers], ["fit", *(curve.column for curve in curves)])
    below.set(xlabel="t", xscale="log" if 0 < _LOGARITHMIC_SPAN * times[0] < times[-1] else "linear")


def _draw_profiles(above: Axes, below: Axes, curves: Sequence[DataAndFit]) -> None:
    """Each time has its colour."""
    times = np.unique(np.concatenate([curve.times for curve in curves]))
    chosen = times[np.unique(np.linspace(0, len(times) - 1, 2 * _MOST_IN_LEGEND).round().astype(int))]
    markers = []
    for t, colour in zip(chosen, matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(chosen))), strict=True):
        for curve in curves:
            assert curve.positions is not None
            rows = curve.times == t
            marker = _draw_data(above, below, curve, curve.positions, rows, tuple(colour))
            above.plot(curve.positions[rows], curve.fitted[rows], color=colour)
        markers.append(marker)
    step = math.ceil(len(chosen) / _MOST_IN_LEGEND)
    _legend(above, markers[::step], [f"t = {t:.4g}" for t in chosen[::step]])
    below.set_xlabel("position" if len(chosen) == len(times) else f"position, at {len(chosen)} of {len(times)} times")


def _draw_data(above: Axes, below: Axes, curve: DataAndFit, x: Array, rows: Array | slice, colour: object) -> object:
    is_crowded = len(x[rows]) > _CROWDED
    style: dict[str, Any] = {"markersize": 1.5 if is_crowded else 3.5, "color": colour}
    errors = None if is_crowded or (curve.errors == 1).all() else curve.errors[rows]
    below.plot(x[rows], curve.residuals[rows], "o", **style)
    return above.errorbar(x[rows], curve.measured[rows], errors, fmt="o", linewidth=0.8, **style)


def _legend(axes: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    count = 1 + _MOST_IN_LEGEND
    # Matplotlib hides a label that starts with "_", so the texts are put in afterwards.
    legend = axes.legend(handles[:count], ["label"] * len(labels[:count]))
    for text, label in zip(legend.get_texts(), labels, strict=False):
        text.set(text=shortened(label), **VERBATIM)


def _label(above: Axes, below: Axes, curve: DataAndFit) -> None:
    above.set_title(shortened(curve.experiment), **VERBATIM)
    above.set_ylabel(shortened(curve.observable), **VERBATIM)
    above.tick_params(labelbottom=False)
    if curve.scale == LOG:
        above.set_yscale("log")
    below.axhline(0, color="black", linewidth=0.8)
    below.set_ylabel("ln(data / fit)" if curve.scale == LOG else "data − fit")
