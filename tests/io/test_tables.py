"""[tables] in case files: loggers' files and microscopes' images as they are saved."""

import json
import os

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from support import python

import fpe_internal as fpe
from fpe_internal.cli.main import main
from fpe_internal.io.case import described
from fpe_internal.io.results import run_case
from fpe_internal.mesh.masks.images import read_mask
from fpe_internal.mesh.workers import image_tasks, process

COLUMN = """
parameters = { A = 1, lag = 0 }
mesh = { shape = "interval", cells = 20 }
states.water = { alpha = 0.8 }
boundary = { xmin.inflow.water = "A * upstream(t - lag)", xmax = "absorbing" }
time = { end = 2, output = 4 }
output.fields = false
[tables]
upstream = { file = "logger.csv", x = "stamp", y = "level", outside = 0 }
"""
PIXELS = np.arange(12, dtype=np.uint8).reshape(3, 4) * 20


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(COLUMN)
    (tmp_path / "logger.csv").write_text("stamp,level\n0,0\n0.5,2\n1,0.5\n1.5,0\n")
    return tmp_path


@pytest.fixture
def in_process(monkeypatch):
    """A child process for each image would take most of the time."""
    monkeypatch.setattr(process, "read", lambda library, task, size, **options: getattr(image_tasks, task)(**options))


def logged(folder, rows, **keys):
    (folder / "logger.csv").write_text("stamp;level\n" + rows.replace("|", "\n"))
    return fpe.Table("logger.csv", "stamp", "level", **keys)


def centres(table):
    return table.at(np.arange(4) + 0.5, 2.5 - np.arange(3)[:, None])


@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        ("2024-02-28 23:59:30;1|2024-02-29 00:00:00;NA|2024-02-29 00:00:30;3", {}),
        ("2024-03-01T10:01:00;3|2024-03-01T10:00:00;1", {}),
        ("23:59:30;1|00:00:00;-9999|00:00:30;3", {"missing": [-9999]}),
        ("0;1|0;1|60;3", {}),
        ("0;0,5|0;1,5|60;3", {"repeated": "mean"}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_loggers_rows(folder, rows, keys):
    table = logged(folder, rows, **keys)
    assert table.extent == [(0, 60)]
    assert table.at([0, 30, 60]).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("rows", "doubt", "value"),
    [
        ("0;1|4;3|2;5", "were sorted", 4),
        ("0;1|2;1|2;7|4;5", "taken as a jump", 6),
        ("4;5|2;7|2;1|0;1", "taken as a jump", 6),
        ("0;1|3;-9999|4;2", r"missing = \[-9999\]", -9999),
        ("|".join(f"{t};{1 if t < 20 or t > 40 else ''}" for t in range(60)), "no values from 19 to 41", 1),
    ],
)
def test_what_may_be_wrong_is_said(folder, rows, doubt, value):
    with pytest.warns(fpe.InputWarning, match=doubt):
        assert logged(folder, rows).at(3) == value


def test_a_photograph_lies_as_a_mask_does(folder, in_process):
    labels = np.random.default_rng(0).integers(0, 2, (5, 6, 7)).astype(np.uint8)
    tifffile.imwrite("mask.tif", labels)
    centres = (np.indices((7, 6, 5)).T + 0.5) * [0.5, 0.2, 3]
    assert (
        fpe.Table("mask.tif", pixel=[0.5, 0.2, 3]).at(*centres.T).round(9) == read_mask(folder / "mask.tif").labels
    ).all()


def test_intensities_keep_their_values(folder, in_process):
    deep, dark = PIXELS.astype(np.uint16) * 257 + 1, np.zeros_like(PIXELS)
    (folder / "deep.png").write_bytes(imagecodecs.png_encode(np.dstack([dark, deep, dark])))
    assert (centres(fpe.Table("deep.png", pixel=1)) == deep).all()
    palette = Image.fromarray(255 - PIXELS).convert("P")
    palette.putpalette(np.repeat(np.arange(255, -1, -1), 3).tolist())
    palette.save("palette.png")
    assert (centres(fpe.Table("palette.png", pixel=1)) == PIXELS).all()
    Image.fromarray(np.dstack([PIXELS, np.where(PIXELS == 40, 0, 255).astype(np.uint8)])).save("cut.png")
    assert (centres(fpe.Table("cut.png", pixel=1, outside=7)) == np.where(PIXELS == 40, 7, PIXELS)).all()


def test_a_microscopes_series_needs_its_channel_and_frame(in_process):
    series = (PIXELS + np.arange(12, dtype=np.uint16).reshape(2, 3, 2, 1, 1)).astype(">u2")
    tifffile.imwrite("series.tif", series, imagej=True, byteorder=">", metadata={"axes": "TZCYX"})
    with pytest.raises(fpe.InputError, match="2 channels"):
        fpe.Table("series.tif", pixel=1)
    with pytest.raises(fpe.InputError, match="series of 2 times"):
        fpe.Table("series.tif", pixel=1, channel=2)
    stack = fpe.Table("series.tif", pixel=[1, 1, 5], channel=2, frame=2)
    assert stack.at(1.5, 0.5, [2.5, 7.5, 12.5]).tolist() == series[1, :, 1, 2, 1].tolist()


def test_an_absurd_image_is_refused_before_it_is_unpacked():
    tifffile.imwrite("huge.tif", shape=(20_000, 20_000), dtype=np.uint8)  # a sparse file
    with pytest.raises(fpe.InputError, match="400,000,000 pixels, past the limit"):
        fpe.Table("huge.tif", pixel=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tables.upstream.y": "levl"}, "tables.upstream: .*logger.csv: .*did you mean 'level'"),
        ({"tables.upstream.file": "none.csv"}, "tables.upstream: .*none.csv"),
        ({"tables.upstream.outside": "zero"}, '"hold" or a number'),
        ({"tables.upstream.colum": 1}, "unknown key"),
        ({"tables.A": {"x": [0, 1], "y": [0, 1]}}, "a parameter has this name"),
        ({"tables.sin": {"x": [0, 1], "y": [0, 1]}}, "like a function"),
        ({"tables.other": "logger.csv"}, "must be a table"),
    ],
)
def test_a_wrong_entry_is_located(changes, message):
    with pytest.raises(fpe.InputError, match=message):
        fpe.read_case("case.toml", changes)


def test_check_tells_what_was_read_and_finds_a_table_that_is_too_short(capsys):
    assert main(["check", "case.toml"]) == 0
    assert "tables.upstream: it has values for arguments from 0 to 1.5" in capsys.readouterr().err
    assert main(["check", "case.toml", "--set", "tables.upstream.outside=error"]) == 2
    assert "covers 0 to 1.5" in capsys.readouterr().err


def test_a_changed_file_is_a_changed_case_and_a_moved_one_is_not(folder):
    (folder / "logger.csv").write_text("stamp,level\n0,0\n1,0.5\n0.5,2\n1.5,0\n")
    run_case(fpe.read_case("case.toml"), folder / "out")
    assert any("were sorted" in text for text in json.loads((folder / "out/summary.json").read_text())["warnings"])
    os.rename("logger.csv", "moved.csv")
    assert (
        run_case(fpe.read_case("case.toml", {"tables.upstream.file": "moved.csv"}), folder / "out", resume=True) is None
    )
    (folder / "logger.csv").write_text("stamp,level\n0,0\n0.5,2\n1,0.6\n1.5,0\n")
    with pytest.raises(fpe.InputError, match=r"changed at tables\.upstream"):
        run_case(fpe.read_case("case.toml"), folder / "out", resume=True)
    (folder / "case.toml").write_text(COLUMN.partition("[tables]")[0].replace("upstream", "sin"))
    assert "tables" not in described(fpe.read_case("case.toml"))


def test_a_fit_finds_a_lag_and_reads_the_table_once(folder):
    times = np.linspace(0.2, 3, 15)
    truth = fpe.read_case("case.toml", {"A": 1.7, "lag": 0.31})
    flux = fpe.solve(truth.problem(), times).observables["flux.xmax"]
    np.savetxt("outlet.csv", np.column_stack([times, flux]), delimiter=",", header="t,flux", comments="")
    fit = {"data": "outlet.csv", "time": "t", "match": {"flux.xmax": "flux"}, "vary": {"A": [0.5, 3], "lag": [0, 1]}}
    case = fpe.read_case("case.toml", {f"fit.{key}": value for key, value in fit.items()} | {"lag": 0.1})
    os.remove("logger.csv")
    found = fpe.fit(case).parameters
    assert [found["A"].value, found["lag"].value] == pytest.approx([1.7, 0.31], rel=1e-4)


IN_PARALLEL = """
import numpy as np
import fpe_internal as fpe
from mpi4py import MPI

def message(task):
    try:
        task()
    except fpe.InputError as error:
        return str(error)

def mass(photo):
    state = fpe.State("a", 1, initial=photo)
    problem = fpe.Problem(fpe.Mesh("rectangle", cells=[6, 6]).build(), [state], boundary={"default": "reflecting"})
    return fpe.solve(problem, [1]).observables["mass"][0]

assert abs(mass(fpe.Table("photo.tif", pixel=[1 / 4, 1 / 3])) / 110 - 1) < 1e-4
assert "outside the table" in message(lambda: mass(fpe.Table(image=[[1, 2]], pixel=[0.49, 1])))
assert "levl" in message(lambda: fpe.read_case("case.toml", {"tables.upstream.y": "levl"}))
closed = fpe.read_case("case.toml", {"boundary.xmax": "reflecting"})
assert abs(closed.solve().observables["mass"][-1] - 1.25) < 1e-8
print(MPI.COMM_WORLD.size)
"""


def test_all_ranks_get_the_table_and_its_errors():
    tifffile.imwrite("photo.tif", PIXELS)
    result = python("-c", IN_PARALLEL, ranks=2, timeout=80)
    assert result.stdout.count("2") == 2, result.stderr
