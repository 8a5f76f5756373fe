"""Measuring a domain, and writing small mesh files. Everything here works on any number of ranks."""

import contextlib
import warnings

from mpi4py import MPI

import basix
import dolfinx
import gmsh
import numpy as np
from support import ROOT, python

from fpe_internal import Domain, Mesh
from fpe_internal.errors import MeshWarning

COMM = MPI.COMM_WORLD


def cell_count(domain):
    return domain.mesh.topology.index_map(domain.mesh.topology.dim).size_global


def measure(domain, region=None):
    """The length, area or volume of a region, or of the whole domain."""
    dimension = domain.mesh.topology.dim
    cells = np.arange(domain.mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    return _integrals(domain.mesh, dimension, cells if region is None else domain.regions[region])[0]


def boundary(domain, name):
    """The measure of a group of facets (a count, for points) and the coordinates of its centroid."""
    size, *moments = _integrals(domain.mesh, domain.mesh.topology.dim - 1, domain.boundaries[name])
    return size, *(moment / size for moment in moments)


def _integrals(mesh, dimension, entities):
    """The integrals of 1, x, y... over the owned `entities`, by quadrature: compiling forms would take longer."""
    entities = entities[entities < mesh.topology.index_map(dimension).size_local]
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    nodes = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dimension, entities)][..., : mesh.geometry.dim]
    if dimension == 0:
        return COMM.allreduce(np.array([len(nodes), *nodes.sum(axis=(0, 1))]))
    shape = basix.cell.subentity_types(basix.CellType[mesh.topology.cell_name()])[dimension][0]
    degree = mesh.geometry.cmaps[0].degree
    element = basix.create_element(basix.ElementFamily.P, shape, degree, basix.LagrangeVariant.equispaced)
    points, weights = basix.make_quadrature(shape, degree + 5)
    table = element.tabulate(1, points)[..., 0]
    tangents = np.einsum("dqn,enx->eqdx", table[1:], nodes, optimize=True)
    volumes = np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(-1, -2))) * weights
    return COMM.allreduce(
        np.array([volumes.sum(), *np.einsum("eq,qn,enx->x", volumes, table[0], nodes, optimize=True)])
    )


def passes_on_ranks(test_file, selection, ranks):
    """Run the tests of `test_file` that match `selection` again under mpirun."""
    options = ["-xq", "-p", "no:cacheprovider", "-p", "no:xdist", "-k", selection]
    run = python("-m", "pytest", test_file, *options, ranks=ranks, cwd=ROOT, timeout=120)
    assert run.returncode == 0, run.stdout + run.stderr


@contextlib.contextmanager
def gmsh_model(**options):
    """A fresh gmsh session with the given Mesh options."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh.model
    finally:
        gmsh.finalize()


def built_with_notes(**keys):
    """The domain of a `[mesh]` table, and the text of its warnings, on every rank."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        domain = Mesh(**keys).build()
    assert all(warning.category is MeshWarning for warning in raised)
    return domain, COMM.bcast([str(warning.message) for warning in raised])


def outside(domain):
    """The measure of the whole boundary."""
    topology = domain.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return boundary(Domain(domain.mesh, {"all": dolfinx.mesh.exterior_facet_indices(topology)}), "all")[0]
