"""Cells that a coefficient's jump or the edge of a `where` wall runs through. A higher degree is no cure there."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np

from fpe_internal.arrays import Array, ratio
from fpe_internal.fem.pieces import Pieces
from fpe_internal.fem.space import Space
from fpe_internal.fem.walls import walls_of
from fpe_internal.model.boundary import plain_conditions
from fpe_internal.model.fields import Data, Pointwise, Symbolic, as_field
from fpe_internal.model.formulas.bounds import bounds
from fpe_internal.model.formulas.formula import Formula
from fpe_internal.model.problem import Problem
from fpe_internal.model.wall_laws import WALL_KINDS
from fpe_internal.parallel import shared_errors

# Pieces shrink by this share of the domain, so that a jump along a side of a cell, or a hair from it, is not inside.
_INSET = 1e-7
# Data that change by this share of their largest value within one piece are as bad as a jump.
_STEEP = 0.3
# By dimension: how often a piece is halved in search of a thin feature.
_MOST_LEVELS = {0: 0, 1: 16, 2: 7, 3: 4}
_MOST_PIECES = 100_000
# Samples of one cell that differ by less than this share of the largest value show no jump.
_SAME_VALUE = 0.02
# A diffusivity that falls to 0 counts as falling to this share.
_LEAST_SHARE = 1e-3
# A jump is taken to bend with about this curvature, times the diameter of the domain.
_CURVATURE = 5.0


@dataclass(frozen=True)
class Edges:
    """For each cell: whether a wall's law changes inside one of its facets, and by how much a coefficient jumps in it.

    The jump of a diffusivity is relative; those of a drift and a rate are absolute.
    """

    wall: Array
    diffusivity: Array
    drift: Array
    rate: Array

    @property
    def cells(self) -> Array:
        return np.flatnonzero(self.wall + self.diffusivity + self.drift + self.rate)


def wall_fields(problem: Problem) -> list[Pointwise]:
    """The data that can give a wall an edge: each `where`, and Robin constants that vary."""
    conditions = problem.conditions.values()
    plain = [own for condition in conditions for own in plain_conditions(condition)]
    rates = [data for own in plain if WALL_KINDS[own.kind].value == "rate" for data in own.data()]
    return _varying([*(own.where for own in conditions if own.where is not None), *rates])


def cell_fields(problem: Problem) -> list[Pointwise]:
    """The coefficients that vary."""
    return _varying(itertools.chain(*_in_cells(problem)))


def costly_fields(problem: Problem) -> list[Pointwise]:
    """The coefficients whose jumps cost O(h) inside a cell."""
    return list(dict.fromkeys(itertools.chain(*_costly(problem))))


def edges_of(space: Space, problem: Problem) -> Edges:
    """Collective."""
    wall = np.zeros(space.cell_count)
    if on_walls := wall_fields(problem):
        facets = exterior_facets(space)
        for field in on_walls:
            low, high = value_ranges(space, field, Pieces.of_facets(space, facets))
            wall[facets[high > low, 0]] = 1
    cells = Pieces.of_cells(space, np.arange(space.cell_count))
    diffusivity, drift, rate = np.zeros((3, space.cell_count))
    for jumps, fields in zip((diffusivity, drift, rate), _costly(problem), strict=True):
        for field in fields:
            low, high = value_ranges(space, field, cells)
            jump = high - low
            if jumps is diffusivity:
                jump = ratio(jump, np.sqrt(abs(high * np.maximum(low, _LEAST_SHARE * high))))
            np.maximum(jumps, jump * _share_cut_off(space, field, jump > 0), out=jumps)
    return Edges(wall, diffusivity, drift, rate)


def _share_cut_off(space: Space, field: Pointwise, cut: Array) -> Array:
    """Beside a cell that the jump runs straight through. Where a triangle's side is a chord of it, that is a sliver."""
    shares, diameter = np.ones(space.cell_count), space.diameter
    with shared_errors(space.comm):
        if space.mesh.basix_cell() == basix.CellType.triangle and cut.any():
            corners = space.mesh.geometry.x[space.cell_nodes[cut, :3]]
            on_jump = on_a_jump(field, corners.reshape(-1, 3).T, diameter).reshape(-1, 3)
            sizes = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
            shares[cut] = np.where(on_jump.sum(axis=1) >= 2, np.minimum(_CURVATURE * sizes / diameter, 1), 1)
    return shares


def on_a_jump(field: Pointwise, x: Array, diameter: float) -> Array:
    """For each of the points x[:, k] of a plane."""
    around = _INSET / 2 * diameter * np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
    values = np.nan_to_num([field(x + offset[:, None]) for offset in around])
    return np.ptp(values, axis=0) > _SAME_VALUE * abs(values).max(axis=0)


def exterior_facets(space: Space) -> Array:
    """Rows (cell, local number of the facet). A closed surface has none."""
    walls = walls_of(space, {})[0]
    return walls["default"].facets if walls else np.empty((0, 2), np.int32)


def value_ranges(space: Space, field: Pointwise, pieces: Pieces) -> tuple[Array, Array]:
    """The least and the largest value in each of `pieces` in which `field` jumps; elsewhere both are 0.

    A piece is halved for as long as a formula's bounds allow a jump that no sample has shown. Collective.
    """
    low, high = np.full(len(pieces), np.inf), np.full(len(pieces), -np.inf)
    corners = basix.geometry(pieces.shape) if pieces.dimension else np.zeros((1, 0))
    points, inset = np.vstack([corners, corners.mean(axis=0)]), _INSET * space.diameter
    owners, largest = np.arange(len(pieces)), 0.0
    for level in range(_MOST_LEVELS[pieces.dimension] + 1):
        with shared_errors(space.comm):
            x = pieces.mapped(space, points)[0] if len(pieces) else np.zeros((3, 0, len(points)))
            inward = x[..., -1:] - x
            x = x + inward * inset / np.linalg.norm(inward, axis=0).clip(inset)
            values = np.nan_to_num(field(x.reshape(3, -1)).reshape(x.shape[1:]), posinf=0, neginf=0)
        largest = max(largest, space.comm.allreduce(abs(values).max(initial=0), MPI.MAX))
        if isinstance(field, Formula):
            within = bounds(field, x.min(axis=2), x.max(axis=2))
            suspect = (within.may_jump & (within.upper > within.lower)) | (
                within.upper > within.lower + _STEEP * largest
            )
        else:
            suspect = np.ptp(values, axis=1) > _STEEP * largest
        counted = suspect if level == 0 else np.ones(len(pieces), bool)
        np.minimum.at(low, owners[counted], values[counted].min(axis=1))
        np.maximum.at(high, owners[counted], values[counted].max(axis=1))
        hidden = suspect & (high - low <= _SAME_VALUE * largest)[owners]
        if not 0 < space.comm.allreduce(int(hidden.sum())) * 2**pieces.dimension <= _MOST_PIECES:
            break
        if pieces.dimension:
            pieces, owners = pieces[hidden].split(), np.repeat(owners[hidden], 2**pieces.dimension)
    jumps = high - low > _SAME_VALUE * np.maximum(abs(low), abs(high))
    return np.where(jumps, low, 0.0), np.where(jumps, high, 0.0)


def _varying(data: Iterable[Data]) -> list[Pointwise]:
    fields = dict.fromkeys(map(as_field, data))
    return [field for field in fields if not isinstance(field, Symbolic) and field.variables - {"t"}]


def _costly(problem: Problem) -> tuple[list[Pointwise], list[Pointwise], list[Pointwise]]:
    """A formula for a drift or a rate is integrated exactly. Only an immobile state takes on a rate's jump."""
    diffusivities, drifts, rates = map(_varying, _in_cells(problem))
    if all(state.mobile for state in problem.states):
        rates = [rate for rate in rates if not isinstance(rate, Formula)]
    return diffusivities, [drift for drift in drifts if not isinstance(drift, Formula)], rates


def _in_cells(problem: Problem) -> tuple[list[Data], list[Data], list[Data]]:
    """Diffusivities, the components of drifts, and rates."""
    data = [pair for state in problem.states for pair in state.data()]
    return (
        [value for key, value in data if key == "diffusivity"],
        [value for key, value in data if key == "drift"],
        [transition.rate for transition in problem.transitions],
    )
