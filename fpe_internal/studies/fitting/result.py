"""What a fit returns."""

from dataclasses import dataclass
from typing import Any

from fpe_internal.arrays import Array
from fpe_internal.display import Table, Tabular
from fpe_internal.solving.solution import Solution
from fpe_internal.studies.fitting.curves import Curve


@dataclass(frozen=True)
class Estimate:
    """`interval` is the linearised 95% confidence interval, cut at the bounds. `status` is "determined",
    "undetermined", "at lower bound" or "at upper bound"."""

    value: float
    stderr: float
    interval: tuple[float, float]
    status: str


@dataclass(frozen=True)
class Comparison:
    """The best fit with all orders 1."""

    parameters: dict[str, float]
    rss: float
    aic: float


@dataclass(frozen=True)
class FittedCurve(Curve):
    fitted: Array


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Tabular):
    """`rss`, the curves and `solution` come from a fresh solve at the optimum. `notes` tell how the data were read."""

    parameters: dict[str, Estimate]
    rss: float
    aic: float
    correlations: dict[str, dict[str, float]]
    ordinary: Comparison | None
    curves: tuple[FittedCurve, ...]
    solution: Solution
    evaluations: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def points(self) -> int:
        return sum(len(curve.times) for curve in self.curves)

    def plot(self) -> Any:
        """Data, fitted curves and residuals, as a matplotlib figure."""
        from fpe_internal.plot.fits import DataAndFit, fit_figure

        return fit_figure(
            [DataAndFit(c.observable, c.column, c.times, c.measured, c.errors, c.fitted) for c in self.curves]
        )

    def _table(self) -> Table:
        rows = [
            [name, e.value, f"{e.stderr:.2g}", "{:.4g} to {:.4g}".format(*e.interval), e.status]
            for name, e in self.parameters.items()
        ]
        notes = [f"note: {note}" for note in self.notes]
        if self.ordinary:
            notes.append(
                f"With all orders 1: rss {self.ordinary.rss:.4g}, AIC {self.ordinary.aic:.1f} (lower is better)"
            )
        return Table(
            f"Fit to {self.points} points: rss {self.rss:.4g}, AIC {self.aic:.1f}",
            ["parameter", "value", "stderr", "95% interval", "status"],
            rows,
            [*notes, *(f"warning: {warning}" for warning in self.warnings)],
        )
