"""Pictures, judged by their pixels, scales and labels."""

import io
import json
import os
import shutil
from argparse import Namespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from PIL import Image
from support import fpe, python

from fpe_internal.cli import plot as command
from fpe_internal.errors import ComputationError, InputError
from fpe_internal.plot import rendering
from fpe_internal.plot.curves import observables_figure
from fpe_internal.plot.fields import still
from fpe_internal.plot.scales import scale_of
from fpe_internal.plot.series import Grid, Series, thinned
from fpe_internal.plot.solutions import animate, field_figure
from fpe_internal.plot.stored import StoredFields, _matching

ODD = "_lié $\\frac$"
CASE = f"""
mesh = {{ shape = "rectangle", upper = [2, 1], cells = [8, 4] }}
states.free = {{ alpha = 1, initial = "x" }}
states.'{ODD}' = {{ alpha = 0.5, diffusivity = 0, initial = "y" }}
boundary.default = "reflecting"
time = {{ end = 10, output = [0.001, 0.1, 10] }}
"""
VIRIDIS = colormaps["viridis"](np.arange(256), bytes=True)[:, :3].astype(int)


def given(domain, degree, fields, times=(1.0,)):
    """Densities that are known exactly, with their names and times."""
    space = fem.functionspace(domain, ("Lagrange", degree))

    def field(state=None, t=None):
        function = fem.Function(space)
        function.interpolate(lambda x: fields[state or next(iter(fields))](x, t or times[-1]))
        return function

    return field, list(fields), np.array(times)


def levels(pixels):
    """Where colours lie on the colour map, from 0 to 1; NaN for those that are not on it."""
    distances = abs(np.asarray(pixels, int)[..., None, :3] - VIRIDIS).sum(axis=-1)
    return np.where(distances.min(axis=-1) < 12, distances.argmin(axis=-1) / 255, np.nan)


def shown_at(axes, point):
    """The value that a reader would take from the colour at `point` and the colour bar."""
    axes.figure.canvas.draw()
    x, y = axes.transData.transform(point).astype(int)
    low, high = axes.child_axes[0].get_ylim()
    return low + (high - low) * levels(np.asarray(axes.figure.canvas.buffer_rgba())[-y - 1, x])


def by_title(figure):
    return {axes.get_title(): axes for axes in figure.axes}


def draw(directory, time=None):
    command.main(Namespace(directory=directory, time=time, no_animation=True))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plot")
    (folder / "case.toml").write_text(CASE, encoding="utf-8")
    run = fpe("run", folder / "case.toml", "--out", folder / "run", ranks=2)
    assert run.returncode == 0, run.stderr
    return folder / "run"


@pytest.fixture
def results(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("quadrilateral", 2), ("quadrilateral", 1)])
def test_colours_are_the_values_at_their_coordinates(cell, degree):
    domain = mesh.create_rectangle(MPI.COMM_SELF, [[1e-6, 0], [3e-6, 1e-6]], [1, 1], mesh.CellType[cell])
    fields = {"a": lambda x, t: (x[0] * 1e6) ** degree, ODD: lambda x, t: 1e12 * x[0] * x[1]}
    panels = by_title(field_figure(*given(domain, degree, fields)))
    assert list(panels) == ["a", ODD, "total"]
    for axes, value in zip(panels.values(), (1.5**degree, 1.2, 1.5**degree + 1.2), strict=True):
        assert shown_at(axes, (1.5e-6, 0.8e-6)) == pytest.approx(value, rel=0.04)
        assert (axes.get_xlabel(), axes.get_ylabel(), axes.child_axes[0].get_ylabel()) == ("x", "y", "density")


def test_a_volume_is_sliced_through_its_peak():
    fields = {"a": lambda x, t: np.exp(-9 * ((x.T - [0.25, 0.5, 0.75]) ** 2).sum(axis=1))}
    figure = field_figure(*given(mesh.create_unit_cube(MPI.COMM_SELF, 4, 4, 4), 2, fields))
    assert figure.get_suptitle() == "t = 1; slices at x = 0.25, y = 0.5, z = 0.75"
    seen = levels(figure.axes[0].images[0].get_array()[::8, ::8])
    assert np.nanmax(seen) > 0.85 and np.nanmin(seen) < 0.1
    assert {"x", "y", "z"} <= {text.get_text() for text in figure.axes[0].texts}


def test_a_surface_in_space_is_drawn():
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    points = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 1], [0, 1, 1]])
    domain = mesh.create_mesh(MPI.COMM_SELF, np.array([[0, 1, 2], [0, 2, 3]]), element, points)
    image = field_figure(*given(domain, 1, {"a": lambda x, t: x[2]})).axes[0].images[0].get_array()
    green = image[image.min(axis=-1) < 250][:, 1]  # from the top row down
    assert green[:500].mean() > 150 and green[-500:].mean() < 50


def test_curves_show_themselves_without_pyplot():
    fields = {f"s{k}": lambda x, t: t * x[0] ** 2 for k in range(2)}
    figure = field_figure(*given(mesh.create_unit_interval(MPI.COMM_SELF, 3), 2, fields, (1.0, 2.0)), 1.0)
    x, y = by_title(figure)["total"].lines[0].get_data()
    assert x == pytest.approx(np.linspace(0, 1, 7)) and y == pytest.approx(2 * x**2)
    assert Image.open(io.BytesIO(figure._repr_png_())).format == "PNG"
    assert figure.canvas.manager is None


def image_at(path):
    """From memory: a file left open would warn in whichever test happens to collect it."""
    return Image.open(io.BytesIO(path.read_bytes()))


def test_an_animation_keeps_one_scale_that_shows_the_last_frame(tmp_path):
    densities = given(
        mesh.create_unit_square(MPI.COMM_SELF, 1, 1), 1, {"a": lambda x, t: 0 * x[0] + 1 / t}, (1, 10, 1e3)
    )
    animate(*densities, tmp_path / "film.gif")
    film, seen = image_at(tmp_path / "film.gif"), []
    for frame in range(film.n_frames):
        film.seek(frame)
        seen.append(levels(film.convert("RGB").getpixel((film.width // 2, film.height // 2))))
    assert seen == pytest.approx([1, 0.75, 0.25], abs=0.02)  # from 1e-4 to 1
    with pytest.raises(InputError, match="GIF"):
        animate(*densities, tmp_path / "film.mp4")


@pytest.mark.parametrize(
    ("frames", "kind", "limits"),
    [
        ([[0, 1], [0.2, 0.5]], Normalize, (0, 1)),
        ([[0, 1e-9], [0, 0.5], [0, 1]], Normalize, (0, 1)),
        ([[-100, 1000], [0, 10], [0, 1]], LogNorm, (0.1, 1000)),
        ([[1000, *[1] * 200]], LogNorm, (1, 1000)),
        ([[-1000, 1000], [-1, 1]], SymLogNorm, (-1000, 1000)),
        ([[1, 1 + 1e-15]], Normalize, (0.9995, 1.0005)),
        ([[0, 0]], Normalize, (0, 1)),
    ],
)
def test_scales(frames, kind, limits):
    scale = scale_of(np.array(frames, float))
    assert type(scale) is kind and (scale.vmin, scale.vmax) == pytest.approx(limits)


def test_many_times_and_states_are_thinned():
    frames = thinned(10_000, 100)
    assert (len(set(frames)), frames[0], frames[-1]) == (60, 0, 9999)
    assert thinned(3, 100) == [0, 1, 2] and len(thinned(100, 10**8)) == 8
    series = Series.of_states(Grid(np.eye(3), np.array([[0, 1, 2]]), 5), [1], ["s"] * 50, [np.ones((50, 3))])
    assert len(series.titles) == 36 and series.values[0, -1, 0] == 50 and "35 of 50" in series.note


def test_observables_get_fitting_axes():
    t = np.linspace(0, 1, 201)
    columns = {"t": t, "mass": 1 + 1e-14 * t, f"mass.{ODD}": t, "mass.b.c": 1 - t, "probe.p.q": t, "probe.p.q.b.c": t}
    columns |= {"flux.wall": 0 * t, "flux.out": np.r_[np.nan, t[1:]], "msd": t, "stderr.msd": t / 9, "survival": 1 - t}
    figure = observables_figure(columns)
    figure.savefig(io.BytesIO())
    panels = by_title(figure)
    assert {title: (axes.get_xscale(), axes.get_yscale()) for title, axes in panels.items()} == {
        **dict.fromkeys(["mass", "probe.p.q", "flux.out"], ("linear", "linear")),
        **dict.fromkeys(["msd", "survival"], ("log", "log")),
    }
    assert [text.get_text() for text in panels["mass"].get_legend().get_texts()] == ["total", ODD, "b.c"]
    assert panels["msd"].containers[0].has_yerr and not panels["survival"].containers[0].has_yerr


@pytest.mark.filterwarnings("error")
def test_decades_of_time_and_degenerate_columns():
    t = np.geomspace(1e-3, 1e3, 7)
    figure = observables_figure({"t": t, "mass": 2 + 1e-14 * np.log(t), "flux.out": t**-1.5, "msd": t * np.nan})
    figure.savefig(io.BytesIO())
    mass, flux, _ = figure.axes
    assert (mass.get_xscale(), mass.get_yscale(), flux.get_yscale()) == ("log", "linear", "log")
    assert mass.get_ylim() == pytest.approx((1.8, 2.2))
    observables_figure({"t": [0.0], "mass": [0.0], "survival": [1.0]}).savefig(io.BytesIO())


def test_the_command_needs_no_dolfinx_mpi_or_display(results, tmp_path):
    for name in ("dolfinx", "mpi4py"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    run = fpe("plot", results, "--time", 0.09, env={**os.environ, "PYTHONPATH": str(tmp_path), "DISPLAY": ""})
    assert run.returncode == 0 and "at t = 0.1." in run.stderr
    assert [line.split()[0] for line in run.stderr.splitlines()] == ["Wrote"] * 3
    assert image_at(results / "fields.gif").n_frames == 3
    assert image_at(results / "fields.png").width > 1000 and image_at(results / "observables.png").width > 500


def test_the_pieces_of_two_ranks_are_joined(results):
    series = StoredFields(results).series([2])
    assert len(series.grid.cells) == 64 and series.values[0, 1] == pytest.approx(series.grid.points[:, 1], abs=1e-4)
    total = by_title(still(series))["total"]
    assert [shown_at(total, (x, 0.25)) for x in (0.2, 1.8)] == pytest.approx([1.25, 1.25], abs=0.02)
    points = series.grid.points
    assert (points[::-1][_matching(points[::-1], points)] == points).all()


def test_a_solution_is_drawn_on_rank_0(finished, tmp_path):
    code = f"""
import fpe_internal as fpe, numpy
problem = fpe.read_case({str(finished.parent / "case.toml")!r}).problem()
figure = fpe.solve(problem, times=[10]).plot()
assert (figure is None) == (problem.domain.mesh.comm.rank > 0)
if figure:
    numpy.save({str(tmp_path / "total.npy")!r}, figure.axes[2].images[0].get_array().data)
"""
    run = python("-m", "mpi4py", "-c", code, ranks=2, timeout=90)
    assert run.returncode == 0 and "X server" not in run.stderr, run.stderr
    seen = levels(np.load(tmp_path / "total.npy")[::20, ::20])
    assert abs(seen - np.linspace(1, 0.05, 20)[:, None]).max() < 0.02


@pytest.mark.parametrize("change", [{"status": "running"}, {"method": "particles"}])
def test_results_without_fields(results, capsys, change):
    (results / "summary.json").write_text(json.dumps({"format": 1, **change}))
    if "status" in change:
        (results / "fields.pvd").unlink()
    draw(results)
    assert [path.name for path in results.glob("*.png")] == ["observables.png"]
    assert ("unfinished" in capsys.readouterr().err) == ("status" in change)


@pytest.mark.parametrize(
    "name", ["summary.json", "observables.csv", "fields.pvd", "fields/00002.pvtu", "fields/00002.1.vtu"]
)
def test_damage_is_named(results, name):
    content = (results / name).read_bytes()
    for damaged in (content[: len(content) * 2 // 3], b"", b"\xff[1]"):
        (results / name).write_bytes(damaged)
        with pytest.raises(InputError, match=name):
            draw(results)


def test_wrong_arguments(results):
    for directory, time, words in [(results / "no", None, "not a directory"), (results.parent, None, "no summary")]:
        with pytest.raises(InputError, match=words):
            draw(directory, time)
    for time in (-1, 11, float("nan")):
        with pytest.raises(InputError, match="the outputs go from"):
            draw(results, time)


def test_a_crash_while_rendering_gives_the_install_command(tmp_path, monkeypatch):
    (tmp_path / "pyvista.py").write_text("import os, sys; assert 'mpi4py' not in sys.modules; os.kill(os.getpid(), 9)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(ComputationError, match="no working OpenGL; run: apt-get install libegl1 libgl1"):
        rendering.try_rendering()
