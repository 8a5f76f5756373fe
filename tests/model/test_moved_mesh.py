"""Users move a mesh's nodes in place. Nothing may go on believing where they were."""

import math

import numpy as np
import pytest
from support import grid

import fpe_internal as fpe
from fpe_internal.errors import MeshWarning
from fpe_internal.model.domain import Grid, present_grid

MOVES = {
    "scaled": lambda x, y: (2 * x, 2 * y),
    "shifted": lambda x, y: (x + 1000, y - 3),
    "mirrored": lambda x, y: (1 - x, y),
    "sheared": lambda x, y: (x + y / 2, y),
    "graded": lambda x, y: ((x + x**2) / 2, y),
    "turned": lambda x, y: (0.6 * x - 0.8 * y, 0.8 * x + 0.6 * y),
}


def moved(domain, how):
    nodes = domain.mesh.geometry.x
    nodes[:, :2] = np.transpose(MOVES[how](*nodes.T[:2]))
    return domain


def mass(problem, solve=fpe.solve):
    return solve(problem, [0.1]).observables["mass"][0]


def test_the_present_grid():
    found = {how: present_grid(moved(grid(4, 2), how)) for how in MOVES}
    assert found.pop("scaled") == Grid((0, 0), (2, 2), (4, 2))
    assert found.pop("shifted") == Grid((1000, -3), (1001, -2), (4, 2))
    assert found.pop("mirrored") == Grid((0, 0), (1, 1), (4, 2))
    assert set(found.values()) == {None}


@pytest.mark.parametrize("how", MOVES)
def test_a_problem_and_a_sweep_from_before_the_move_follow_it(how):
    domain, states = grid(6, 6), [fpe.State("a", 1, initial="1 + x")]
    problem = fpe.Problem(domain, states)
    with fpe.Sweep() as sweep:
        mass(problem, sweep.solve)
        moved(domain, how)
        expected = mass(fpe.Problem(domain.mesh, states))  # a bare mesh has no past
        assert (mass(problem), mass(problem, sweep.solve)) == pytest.approx((expected, expected), rel=1e-5)


def test_sides_and_probes_move_with_the_mesh():
    state = fpe.State("a", 1, initial="sin(pi * x / 4)")
    boundary, observe = {"default": "reflecting", "xmin": "absorbing"}, fpe.Observe(probes={"p": [1.5, 1.5]})
    problem = fpe.Problem(grid(6, 2), [state], boundary=boundary, observe=observe, degree=2)
    moved(problem.domain, "scaled")
    expected = math.sin(1.5 * math.pi / 4) * math.exp(-(math.pi**2) / 16)
    assert fpe.solve(problem, [1]).observables["probe.p"] == pytest.approx([expected], rel=1e-3)


@pytest.mark.parametrize(("how", "side"), [("scaled", 2), ("graded", 1), ("mirrored", 1)])
def test_particles_walk_in_the_box_as_it_is_now(how, side):
    problem = fpe.Problem(grid(4, 4), [fpe.State("a", 1, initial=f"sin(pi * x / {side}) * sin(pi * y / {side})")])
    moved(problem.domain, how)
    particles = fpe.simulate_particles(problem, [0.1], count=10_000)
    expected = (2 * side / math.pi) ** 2 * math.exp(-0.2 * (math.pi / side) ** 2)
    assert particles.observables["mass"] == pytest.approx([expected], abs=4 * particles.stderr["mass"][0])


@pytest.mark.parametrize("how", ["sheared", "turned"])
def test_particles_refuse_what_is_no_longer_a_box(how):
    with pytest.raises(fpe.InputError, match="bounding box"):
        fpe.simulate_particles(fpe.Problem(moved(grid(4, 4), how), [fpe.State("a", 1, initial=1)]), [0.1])


@pytest.mark.parametrize("how", ["scaled", "mirrored", "sheared", "graded"])
def test_a_study_refines_the_mesh_as_it_is_now(how):
    problem = fpe.Problem(moved(grid(8, 8), how), [fpe.State("a", 1, initial=1)])
    states = problem.states
    ours, bare = (fpe.converge(p, [0.05], levels=2).levels for p in (problem, fpe.Problem(problem.domain.mesh, states)))
    assert ours[-1].l2_rate > 1.7  # DOLFINx's first refinement also mends the shape of sheared cells, and gains more
    assert [level.size for level in ours] == pytest.approx([level.size for level in bare])
    # DOLFINx halves a triangle's edges, but not into four similar ones, so the errors are only alike.
    assert ours[0].l2_error == pytest.approx(bare[0].l2_error, rel=0.3)


@pytest.mark.parametrize("how", ["scaled", "shifted", "sheared"])
def test_a_study_does_not_pull_a_moved_disc_back_to_its_circle(how):
    domain = moved(fpe.Mesh("disc", radius=1, size=0.4).build(), how)
    problem = fpe.Problem(domain, [fpe.State("a", 1, initial=1, exact=0)], boundary={"default": "reflecting"})
    # The density stays 1, so its distance from 0 is the root of the area.
    areas = [level.l2_error**2 for level in fpe.converge(problem, [0.1], levels=2).levels]
    assert areas == pytest.approx([math.pi * (4 if how == "scaled" else 1)] * 2, rel=0.04)


def test_a_case_keeps_to_the_mesh_of_its_file(tmp_path):
    (path := tmp_path / "case.toml").write_text(
        'parameters.k = 1\nmesh = { shape = "rectangle", cells = 6 }\nstates.a = { alpha = 1, initial = "k" }\n'
        "time.end = 0.1"
    )
    case = fpe.read_case(path)
    problem = case.problem()
    before = mass(problem)
    assert case.updated({"k": 2}).problem().domain is problem.domain
    moved(problem.domain, "scaled")
    with pytest.warns(MeshWarning, match="were moved"):
        assert mass(case.updated({"k": 2}).problem()) == pytest.approx(2 * before, rel=1e-5)
    assert mass(case.problem()) == pytest.approx(before, rel=1e-5)
    assert mass(problem) > 4 * before
