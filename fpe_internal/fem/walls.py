"""Which boundary facets each key of the boundary table gets."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import basix
import dolfinx
import numpy as np

from fpe_internal.arrays import EPSILON, Array
from fpe_internal.cautions import Caution
from fpe_internal.errors import InputError, InputWarning, located, unknown
from fpe_internal.fem.cache import LIFETIME
from fpe_internal.fem.quadrature import require_finite
from fpe_internal.fem.space import Space
from fpe_internal.model.boundary import Boundary
from fpe_internal.model.domain import present_grid
from fpe_internal.model.fields import Callback, as_field
from fpe_internal.parallel import anywhere, shared_errors

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
# A node lies on a side of the bounding box if it is within this share of the box's width.
_ON_SIDE = 1e-10


@dataclass(frozen=True, eq=False)
class Wall:
    """Boundary facets as rows (cell, local number of the facet)."""

    space: Space
    facets: Array

    @cached_property
    def dofs(self) -> Array:
        """Which of this rank's unknowns lie on the wall."""
        space, marks = self.space, np.zeros(self.space.ghosted_size)
        closures = np.array(space.functions.element.basix_element.entity_closure_dofs[space.mesh.topology.dim - 1])
        marks[space.cell_dofs[self.facets[:, :1], closures[self.facets[:, 1]]]] = 1
        return space.summed(marks) > 0


def walls_of(space: Space, conditions: Mapping[str, Boundary]) -> tuple[dict[str, Wall], list[Caution]]:
    """A wall for each key, "default" too if it gets a facet, and cautions. A facet goes to its smallest group."""
    wheres = {key: None if c.where is None else as_field(c.where) for key, c in conditions.items()}
    # A callable may mean something else in the next problem.
    lifetime = 0 if any(isinstance(where, Callback) for where in wheres.values()) else LIFETIME
    return space.cache.get(("walls", *wheres.items()), lambda: _assign(space, conditions), lifetime=lifetime)


def _assign(space: Space, conditions: Mapping[str, Boundary]) -> tuple[dict[str, Wall], list[Caution]]:
    exterior = _Exterior(space)
    cautions: list[Caution] = []
    default = next((key for key, c in conditions.items() if key.lower() == "default" and c.where is None), "default")
    chosen = {}
    for key, condition in conditions.items():
        if key != default:
            with located(f"boundary.{key}"):
                chosen[key] = exterior.select(key, condition, cautions)
    counts = {key: space.comm.allreduce(int(mask.sum())) for key, mask in chosen.items()}
    taken = np.zeros(len(exterior.facets), bool)
    for key in sorted(chosen, key=counts.__getitem__):
        if anywhere(space.comm, (shared := chosen[key] & taken).any()):
            others = ", ".join(k for k in chosen if k != key and anywhere(space.comm, (chosen[k] & shared).any()))
            chosen[key] = chosen[key] & ~taken
            if not anywhere(space.comm, chosen[key].any()):
                raise InputError(f"boundary.{key}: all its facets also belong to {others}; keep only one of them")
            text = f"boundary.{key} overlaps {others}; each shared facet goes to the smaller part"
            cautions.append(Caution(text, InputWarning))
        taken |= chosen[key]
    if default in conditions or anywhere(space.comm, not taken.all()):
        chosen[default] = ~taken
    return {key: _wall(space, key, exterior.facets[chosen[key]]) for key in {**conditions, **chosen}}, cautions


def _wall(space: Space, key: str, facets: Array) -> Wall:
    """The same object for the same facets, so that what was built on it serves while a fit varies its `where`."""
    digests = space.comm.allgather(hashlib.sha256(facets.tobytes()).digest())
    return space.cache.get(("wall", key, *digests), lambda: Wall(space, facets))


class _Exterior:
    def __init__(self, space: Space) -> None:
        self._space, mesh = space, space.mesh
        self._corners = np.array(basix.topology(mesh.basix_cell())[mesh.topology.dim - 1])
        # One bit for each side of the bounding box on which a node lies.
        self._node_sides = np.zeros(len(mesh.geometry.x), np.uint8)
        for axis, ends in enumerate(zip(*space.bounds, strict=True)):
            slack = _ON_SIDE * (ends[1] - ends[0]) + 4 * EPSILON * max(map(abs, ends))
            for side, end in enumerate(ends):
                self._node_sides[abs(mesh.geometry.x[:, axis] - end) <= slack] |= 1 << (2 * axis + side)
        self.facets = self._on_box() if present_grid(space.domain) else self._by_topology()
        self._nodes = space.cell_nodes[self.facets[:, :1], self._corners[self.facets[:, 1]]]

    def select(self, key: str, condition: Boundary, cautions: list[Caution]) -> Array:
        space, groups = self._space, self._space.domain.boundaries
        sides = SIDES[: 2 * space.mesh.geometry.dim]
        if condition.where is not None:
            midpoints = space.mesh.geometry.x[self._nodes].mean(axis=1).T
            with shared_errors(space.comm):
                values = as_field(condition.where)(midpoints)  # type: ignore[operator]
                require_finite(values, midpoints, space.mesh.geometry.dim)
            mask = values != 0
        elif key in groups:
            mask = np.isin(self._indices, groups[key])
            if anywhere(space.comm, not np.isin(self._owned(groups[key]), self._indices).all()):
                cautions.append(
                    Caution(f"boundary.{key}: the group's facets inside the mesh are ignored", InputWarning)
                )
        elif key.lower() in sides:
            mask = np.bitwise_and.reduce(self._node_sides[self._nodes], axis=1) >> sides.index(key.lower()) & 1 > 0
        else:
            raise unknown("boundary", key, ["default", *sides, *groups])
        if not anywhere(space.comm, mask.any()):
            raise InputError("no facet of the mesh's outer boundary belongs to it; check the name, or refine the mesh")
        return mask

    @cached_property
    def _indices(self) -> Array:
        topology = self._space.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        indices = dolfinx.mesh.exterior_facet_indices(topology)
        if topology.dim > 1:
            return indices
        # Without ghost cells, DOLFINx takes the vertex between two ranks' intervals for an end of the mesh.
        space, valence = self._space, np.zeros(self._space.ghosted_size)
        np.add.at(valence, space.cell_dofs[:, :2], 1)
        ends = space.with_ghosts(space.summed(valence))[space.cell_dofs[:, :2]] == 1
        return np.unique(topology.connectivity(1, 0).array.reshape(-1, 2)[: space.cell_count][ends])

    def _owned(self, facets: Array) -> Array:
        topology = self._space.mesh.topology
        return facets[facets < topology.index_map(topology.dim - 1).size_local]

    def _by_topology(self) -> Array:
        topology, indices = self._space.mesh.topology, self._indices
        topology.create_connectivity(topology.dim, topology.dim - 1)
        kind = dolfinx.fem.IntegralType.exterior_facet
        return np.asarray(dolfinx.fem.compute_integration_domains(kind, topology, indices), np.int32).reshape(-1, 2)

    def _on_box(self) -> Array:
        """Numbering all facets of a large 3D grid takes longer than assembly, and a box has no need of it."""
        sides = [self._node_sides[nodes] for nodes in self._space.cell_nodes.T]
        found = [np.flatnonzero(np.bitwise_and.reduce([sides[k] for k in corners])) for corners in self._corners]
        facets = np.vstack([np.c_[cells, np.full(len(cells), local)] for local, cells in enumerate(found)])
        return facets[np.argsort(facets[:, 0], kind="stable")].astype(np.int32)
