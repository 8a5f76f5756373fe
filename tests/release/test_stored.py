"""What release 0.1.0 stored still opens and resumes, and what is stored now has all that it had."""

import csv
import json
import shutil

import numpy as np
import pytest
import support
from release.common import CASES, FINISHED, STORED, command
from support import columns

from fpe_internal.io import checkpoints
from fpe_internal.paper import tables

UNFINISHED = sorted(path.parent.name for path in STORED.glob("*/unbroken.csv"))
# Tables whose keys depend on how the work was done.
FREE_TABLES = ("seconds",)


def read_json(path):
    return json.loads(path.read_text())


def rows(path):
    return list(csv.reader(path.read_text().splitlines()))


def assert_same_columns(path, released_path, share):
    """Each column is within `share` of the largest value of its kind."""
    ours, released = columns(path), columns(released_path)
    assert list(ours) == list(released)
    for name, values in released.items():
        kind = [other for key, other in released.items() if key.split(".")[0] == name.split(".")[0]]
        np.testing.assert_allclose(ours[name], values, rtol=0, atol=share * np.nanmax(np.abs(kind)), err_msg=name)


def lost_entries(released, present, same_values=False, path=""):
    """The keys of `released` that `present` lacks, or holds another type in. The case must keep its values too."""
    if isinstance(released, list) and same_values and len(released) == len(present):
        released, present = dict(enumerate(released)), dict(enumerate(present))
    if not (isinstance(released, dict) and isinstance(present, dict)):
        numbers = all(type(value) in (int, float) for value in (released, present))
        if released != present and (same_values or not (numbers or type(released) is type(present))):
            yield path
        return
    for key, value in released.items():
        if key not in present:
            yield f"{path}.{key}"
        elif key not in FREE_TABLES:
            yield from lost_entries(value, present[key], same_values or key == "case", f"{path}.{key}")


def test_lost_entries_are_seen():
    released = {"a": 1, "b": {"c": "x"}, "case": {"states": [{"d": 1}]}}
    assert not list(lost_entries(released, {"a": 2.5, "b": {"c": "y"}, "case": {"states": [{"d": 1, "e": 0}]}, "f": 0}))
    changed = {"a": "1", "b": {}, "case": {"states": [{"d": 2}]}}
    assert list(lost_entries(released, changed)) == [".a", ".b.c", ".case.states.0.d"]


def assert_resumed(folder):
    """The cases ask for 1e-8. Fluxes and probes lie outside that promise, hence the margin for reduced runs."""
    summary = read_json(folder / "summary.json")
    whole_mesh = summary["case"]["solver"]["reduction"] == "none"
    assert_same_columns(folder / "observables.csv", folder / "unbroken.csv", 2e-8 if whole_mesh else 1e-6)
    assert summary["status"] == "complete"
    assert not (folder / "checkpoint").exists()


def test_every_kind_of_checkpoint_is_kept():
    manifests = [read_json(STORED / name / "checkpoint/manifest.json") for name in UNFINISHED]
    assert {manifest["format"] for manifest in manifests} == set(range(1, checkpoints.FORMAT + 1))
    manifests = [manifest for manifest in manifests if manifest["format"] == 1]
    kinds = {(min(len(m["facts"]["bases"]), 2), bool(m["facts"]["compression"]), len(m["boxes"])) for m in manifests}
    # The number of bases, whether the history is compressed, and the number of ranks.
    assert kinds >= {
        (0, False, 1),
        (0, True, 1),
        (0, False, 2),
        (1, False, 1),
        (1, True, 1),
        (2, False, 1),
        (2, False, 2),
    }


@pytest.mark.parametrize("name", UNFINISHED)
def test_checkpoints_resume(tmp_path, name):
    folder = shutil.copytree(STORED / name, tmp_path / "run")
    code, text = command("run", folder / "case.toml", "--out", folder, "--resume")
    assert code == 0, text
    assert_resumed(folder)
    # It went on from step 70, and did not start again.
    earlier = rows(STORED / name / "observables.csv")
    assert rows(folder / "observables.csv")[: len(earlier)] == earlier
    assert command("run", folder / "case.toml", "--out", tmp_path / "fresh")[0] == 0
    assert read_json(folder / "summary.json")["solves"] < read_json(tmp_path / "fresh/summary.json")["solves"]


def test_checkpoints_resume_on_two_ranks(tmp_path):
    names = ("format1-whole-two-ranks", "format1-bases-two-ranks", "format1-fixed-wall")
    folders = [shutil.copytree(STORED / name, tmp_path / name) for name in names]
    script = """
import sys
from fpe_internal.cli.main import main
for folder in sys.argv[1:]:
    assert main(["run", f"{folder}/case.toml", "--out", folder, "--resume"]) == 0
"""
    result = support.python("-c", script, *folders, ranks=2)
    assert result.returncode == 0, result.stderr
    for folder in folders:
        assert_resumed(folder)


def written_again(name, folder, monkeypatch):
    monkeypatch.chdir(CASES)
    code, text = command(*FINISHED[name], "--out", folder)
    assert code == 0, text
    for path in (STORED / name).iterdir():
        assert (folder / path.name).exists()
        if path.suffix == ".json":
            assert list(lost_entries(read_json(path), read_json(folder / path.name))) == []
        elif path.suffix == ".csv":
            assert rows(folder / path.name)[0] == rows(path)[0]
    return STORED / name


@pytest.mark.parametrize(
    ("name", "share"), [("format1-every-key", 2e-8), ("format1-transform", 1e-5), ("format1-particles", 1e-12)]
)
def test_runs_write_the_same_keys_columns_and_values(tmp_path, monkeypatch, name, share):
    released = written_again(name, tmp_path, monkeypatch)
    assert_same_columns(tmp_path / "observables.csv", released / "observables.csv", share)


def test_a_study_writes_the_same_table(tmp_path, monkeypatch):
    released = written_again("format1-converge", tmp_path, monkeypatch)
    assert (tmp_path / "convergence.tex").read_text() == (released / "convergence.tex").read_text()
    assert (tmp_path / "convergence.png").exists()


def test_a_fit_writes_the_same_keys_and_finds_the_same_values(tmp_path, monkeypatch):
    released = read_json(written_again("format1-fit", tmp_path, monkeypatch) / "fit.json")
    ours = read_json(tmp_path / "fit.json")
    for name, estimate in released["parameters"].items():
        assert ours["parameters"][name]["value"] == pytest.approx(estimate["value"], abs=0.02 * estimate["stderr"])
        assert ours["parameters"][name]["stderr"] == pytest.approx(estimate["stderr"], rel=0.02)
        assert ours["parameters"][name]["status"] == estimate["status"]
    assert (tmp_path / "fit.png").exists()


def test_the_tables_of_the_paper_have_the_same_columns(tmp_path, monkeypatch):
    def quickly(number):  # the values have tests of their own
        return [entry._replace(computed=entry.l2_error) for entry in tables.printed(number)], []

    monkeypatch.setattr(tables, "recomputed", quickly)
    assert command("paper", "--table", 3, "--out", tmp_path)[0] == 0
    header = "table,alpha1,alpha2,state,varied,value,l2_error,computed"
    assert ",".join(rows(tmp_path / "paper.csv")[0]) == header


@pytest.mark.parametrize("name", ["format1-every-key", "format1-transform"])
def test_a_finished_run_is_recognised(tmp_path, name):
    folder = shutil.copytree(STORED / name, tmp_path / "run")
    code, text = command("run", CASES / FINISHED[name][1], "--out", folder, "--resume")
    assert (code, "already complete" in text) == (0, True), text


def test_a_finished_run_is_drawn(tmp_path):
    folder = shutil.copytree(STORED / "format1-transform", tmp_path / "run")
    code, text = command("plot", folder, "--time", 0.1, "--no-animation")
    assert code == 0, text
    assert {path.name for path in folder.glob("*.png")} == {"observables.png", "fields.png"}
