"""Particles follow each option as the solver does, refuse it, or say that they leave it out."""

import dataclasses
import math

import dolfinx
import numpy as np
import pytest
from support import grid

import fpe_internal as fpe

COUNT = 20_000


def uniform(mesh=None, boundary=None, state=None, **observe):
    states = [state or fpe.State("a", 0.7, initial=1)]
    boundary = boundary or {"default": "reflecting"}
    return fpe.Problem(mesh or grid(8), states, boundary=boundary, observe=fpe.Observe(**observe))


@pytest.mark.parametrize(
    ("weight", "mean", "variance"),
    [
        ("x", 1 / 2, 1 / 12),
        ("1e-9 * x", 1e-9 / 2, 1e-18 / 12),
        ("-3 * (x < 0.25)", -3 / 4, 27 / 16),
        ("x - 0.5", 0, 1 / 12),
        (lambda x: 1e6 * x[0] ** 2, 1e6 / 3, 4e12 / 45),
    ],
)
def test_a_region_is_a_weight(weight, mean, variance):
    """In a closed interval a uniform density stays uniform."""
    problem = uniform(regions={"m": weight})
    particles, error = fpe.simulate_particles(problem, [0, 1], count=COUNT), math.sqrt(variance / COUNT)
    for column in ("region.m", "region.m.a"):
        assert particles.observables[column] == pytest.approx([mean, mean], abs=4 * error)
        assert particles.stderr[column] == pytest.approx([error, error], rel=0.05, abs=0)
    assert fpe.solve(problem, [1]).observables["region.m"] == pytest.approx([mean], abs=0.01 * error)


def test_where_no_particle_is_seen_the_error_is_that_of_one_with_the_weight():
    problem = uniform(state=fpe.State("a", 1, initial=fpe.PointMass([0.1])), regions={"far": "50 * (x > 0.9)"})
    particles = fpe.simulate_particles(problem, [1e-4, 1], count=1000)
    assert particles.observables["region.far"][0] == 0
    assert particles.stderr["region.far"][0] == pytest.approx(50 / 1000, rel=1e-3)


@pytest.mark.parametrize(
    ("regions", "words"),
    [({"m": 0.5}, "observe.regions.m"), ({"m": "x", "m.a": "1 - x"}, "two columns would be called 'region.m.a'")],
)
def test_what_the_solver_refuses_particles_refuse(regions, words):
    for method in (fpe.solve, fpe.simulate_particles):
        with pytest.raises(fpe.InputError, match=words):
            method(uniform(regions=regions), [1])


def test_a_group_that_is_named_after_a_side_must_be_that_side():
    mesh = grid(4, 4).mesh

    def with_group(where):
        domain = fpe.Domain(mesh, {"xmin": dolfinx.mesh.locate_entities_boundary(mesh, 1, where)})
        return uniform(domain, {"default": "reflecting", "xmin": "absorbing"})

    particles = fpe.simulate_particles(with_group(lambda x: x[0] == 0), [0.1], count=100)
    assert particles.observables["mass"] < 1
    for where in (lambda x: x[0] == 1, lambda x: (x[0] == 0) & (x[1] < 0.6)):
        with pytest.raises(fpe.InputError, match="group 'xmin' is not that side"):
            fpe.simulate_particles(with_group(where), [0.1], count=100)


def test_keys_without_effect_are_named():
    state = fpe.State("a", 0.7, initial="sin(pi * x)", exact="0", projection="ritz")
    problem = uniform(state=state, probes={"p": [0.5]}, quantiles=[0.5])
    notes = " ".join(fpe.simulate_particles(problem, [1], count=100).notes)
    assert all(key in notes for key in ("states.a.exact", "states.a.projection", "probe.NAME", "observe.quantiles"))
    assert "states.a" not in " ".join(fpe.simulate_particles(uniform(), [1], count=100).notes)


def test_a_key_that_the_model_gains_is_refused_until_particles_know_it():
    @dataclasses.dataclass(frozen=True)
    class Later(fpe.State):
        novelty: object = 0.0

    fpe.simulate_particles(uniform(state=Later("a", 0.7, initial=1)), [1], count=100)
    for value in (0.1, "x", np.ones(2)):
        with pytest.raises(fpe.InputError, match=r"states\.a\.novelty: particles do not take"):
            fpe.simulate_particles(uniform(state=Later("a", 0.7, initial=1, novelty=value)), [1], count=100)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"state": fpe.State("a", 1, initial="inside(left)")}, r"states.a.initial: particles take no inside"),
        ({"state": fpe.State("a", 1, "1 + inside(left)", 1)}, r"states.a.diffusivity: particles take no inside"),
        ({"regions": {"r": "inside(left)"}}, r"observe.regions.r: particles take no inside"),
        ({"boundary": {"w": fpe.Boundary("absorbing", where="inside(left)")}}, r"w.where: particles take no inside"),
        ({"state": fpe.State("a", 1, [[1, "2 * x"], ["2 * x", 1]], 1)}, "diffusivity: it is not 0 or more in every"),
        ({"state": fpe.State("a", 1, [[1, "x / 2"], ["y / 2", 1]], 1)}, "diffusivity: it is not symmetric"),
    ],
)
def test_materials_and_false_tensors_are_refused(keys, words):
    domain = dataclasses.replace(grid(2, 2), regions={"left": np.arange(4, dtype=np.int32)})
    with pytest.raises(fpe.InputError, match=words):
        fpe.simulate_particles(uniform(domain, **keys), [1], count=100)


def test_a_symmetry_is_refused():
    with pytest.raises(fpe.InputError, match=r"mesh\.symmetry: particles do not take"):
        fpe.simulate_particles(uniform(grid(4, symmetry="spherical")), [1], count=100)
