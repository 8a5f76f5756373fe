"""The signals of data that depend on time, and the times at which they jump."""

from typing import NamedTuple

import numpy as np

from fpe_internal.fem.compression import Compression
from fpe_internal.fem.space import Space
from fpe_internal.model.fields import Pointwise
from fpe_internal.model.formulas.formula import Formula
from fpe_internal.semidiscrete.signals import Signal, sign_changes

_ORIGIN = np.zeros((3, 1))


class Sampling(NamedTuple):
    """Data must be resolved from the time `first` to `end`, to the relative `accuracy`.

    With `each_step`, a source that algebra cannot split is assembled at each step, and not compressed.
    """

    first: float
    end: float
    accuracy: float
    each_step: bool = False


class Signals:
    """The `space` keeps what has been found out, for the next problem of a sweep."""

    def __init__(self, space: Space, sampling: Sampling) -> None:
        self._space, self._span = space, (sampling.first, sampling.end)

    def of_factor(self, name: str, factor: Formula) -> Signal:
        """Of a formula in t alone."""

        def signal() -> Signal:
            return Signal(lambda t: factor.at_times(_ORIGIN, t), *self._span, self.jump_times(factor), name)

        return self._space.kept(("signal", *self._span), factor, signal)

    def of_compression(self, name: str, field: Pointwise, parts: Compression) -> Signal:
        jumps = self.jump_times(field)
        return Signal(lambda t: field.at_times(parts.points, t) @ parts.readout, *self._span, jumps, name)

    def jump_times(self, field: Pointwise) -> list[float]:
        def roots(switch: Formula) -> list[float]:
            return self._space.kept(
                ("roots", self._span),
                switch,
                lambda: sign_changes(lambda t: switch.at_times(_ORIGIN, t)[:, 0], *self._span),
            )

        return [t for switch in field.switches() for t in roots(switch)]
