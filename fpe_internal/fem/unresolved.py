"""The cells that a mesh should refine because of its data. Call these on all ranks; each gets its own cells."""

from collections.abc import Mapping

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.fem.pieces import Pieces, batches
from fpe_internal.fem.quadrature import Rule, integrate
from fpe_internal.fem.space import Space
from fpe_internal.fem.survey import survey_cells
from fpe_internal.fem.walls import Exterior
from fpe_internal.model.boundary import Boundary
from fpe_internal.model.fields import Callback, Data, as_field
from fpe_internal.model.formulas.formula import Formula
from fpe_internal.parallel import shared_errors

# Samples of a callable that a polynomial misses by this share of their range show a jump.
_JUMPING = 0.05


def unresolved_cells(space: Space, data: Data, t: float = 0.0) -> Array:
    """Those inside which the data jump or may peak. A jump on a face does not count. A callable is only sampled."""
    field = as_field(data)
    if isinstance(field, Formula):
        known = survey_cells(space, field, t)
        cells = np.flatnonzero(known.may_jump | known.steep)
        found = integrate(space, field, t, Pieces.of_cells(space, cells), space.element, among=space.cell_count)
        return cells[known.steep[cells] | (found.jumps & (found.lowest < found.highest))].astype(np.int32)
    rough, pieces = np.zeros(space.cell_count, bool), Pieces.of_cells(space, np.arange(space.cell_count))
    if isinstance(field, Callback):
        with shared_errors(space.comm):
            for part in batches(len(pieces)):
                rule = Rule(space, pieces[part], space.element)
                values = rule.values(field, t)
                rough[part] = rule.too_rough(values, 0) & ~(rule.misfits(values) <= _JUMPING * np.ptp(values, axis=0))
    return np.flatnonzero(rough).astype(np.int32)


def cells_at_wall_edges(space: Space, conditions: Mapping[str, Boundary]) -> Array:
    """Those with a boundary facet that a `where` formula covers in part, be it a window that no midpoint sees."""
    exterior = Exterior(space)
    cut = np.zeros(len(exterior.facets), bool)
    for condition in conditions.values():
        if condition.where is not None:
            cut |= exterior.covered(condition.where, exterior.at_midpoints(condition.where)).cut
    return np.unique(exterior.facets[cut, 0])
