"""Errors against the mesh width or the step."""

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from fpe_internal.plot.figures import VERBATIM, panels, shortened
from fpe_internal.studies.convergence import Study


def study_figure(study: Study) -> Figure:
    figure, axes = panels(2, 4.4, 3.6)
    for own, norm in zip(axes, ("l2", "h1"), strict=True):
        lines, labels = [], []
        for state in dict.fromkeys(level.state for level in study.levels):
            levels = study.of(state)
            sizes, errors = [level.size for level in levels], [getattr(level, f"{norm}_error") for level in levels]
            if any(errors):
                lines += own.loglog(sizes, errors, "o-")
                rate = getattr(levels[-1], f"{norm}_rate")
                labels.append(shortened(state) + ("" if rate is None else f": rate {rate:.2f}"))
        for text in own.legend(lines, labels).get_texts() if lines else ():
            text.set(**VERBATIM)
        own.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
        own.xaxis.set_minor_locator(NullLocator())
        own.set(xlabel="mesh width h" if study.vary == "space" else "step τ", ylabel=f"{norm.upper()} error")
        own.grid(alpha=0.3)
    return figure
