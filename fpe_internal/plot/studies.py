"""Errors against the mesh width or the step."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from fpe_internal.plot.figures import VERBATIM, panels, shortened


class ErrorCurve(NamedTuple):
    """The errors of one state in one norm, and the rate between the last two."""

    state: str
    errors: Sequence[float]
    rate: float | None


def study_figure(size_label: str, sizes: Sequence[float], by_norm: Mapping[str, Sequence[ErrorCurve]]) -> Figure:
    """A panel for each norm, with the errors against `sizes`."""
    figure, axes = panels(len(by_norm), 4.4, 3.6)
    for own, (norm, curves) in zip(axes, by_norm.items(), strict=True):
        lines, labels = [], []
        for state, errors, rate in curves:
            if any(errors):
                lines += own.loglog(sizes, errors, "o-")
                labels.append(shortened(state) + ("" if rate is None else f": rate {rate:.2f}"))
        for text in own.legend(lines, labels).get_texts() if lines else ():
            text.set(**VERBATIM)
        own.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
        own.xaxis.set_minor_locator(NullLocator())
        own.set(xlabel=size_label, ylabel=f"{norm} error")
        own.grid(alpha=0.3)
    return figure
