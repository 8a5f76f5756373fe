"""Nothing is lost to a kill, a signal or a full disk."""

import json
import os
import resource
import shutil
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest
import pyvista
from support import ROOT, columns, command, fpe

CASE = """
[parameters]
k = 1
[mesh]
shape = "rectangle"
cells = 16
degree = 2
[states.a]
alpha = 0.4
initial = "x > 0.5"
source = "t^0.2 * y"
[states.b]
alpha = 0.7
[switching]
a = "k"
[time]
end = 1
output = [0, 0.0205, 0.3, 0.5, 1]
[output]
checkpoint_seconds = 0.02
[solver]
order = 3
tolerance = 1e-9
"""
WAYS = {
    "stored": 'steps = 3000\nreduction = "none"\nhistory = "stored"',
    "compressed": 'steps = 5000\nreduction = "none"\nhistory = "compressed"',
    "reduced": "steps = 30000",
}
STORED = ROOT / "tests/stored"


def start(case, out, ranks, *words):
    line = command("-m", "fpe_internal", "run", case, "--out", out, *words, ranks=ranks)
    return subprocess.Popen(line, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True)


def saved_step(out):
    manifest = out / "checkpoint/manifest.json"
    return json.loads(manifest.read_text())["facts"]["taken"] if manifest.exists() else 0


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def kill(process):
    for member in [*psutil.Process(process.pid).children(recursive=True), process]:
        try:
            member.kill()
        except psutil.NoSuchProcess:
            continue
    process.communicate()


def assert_same_results(out, expected):
    ours, theirs = (columns(folder / "observables.csv") for folder in (out, expected))
    for name in theirs:
        assert ours[name] == pytest.approx(theirs[name], rel=1e-8, nan_ok=True), name
    reader = pyvista.get_reader(out / "fields.pvd")
    assert reader.time_values == list(theirs["t"])
    for index in range(len(reader.time_values)):
        reader.set_active_time_point(index)
        assert np.isfinite(reader.read()[0]["a"]).all()
    assert not (out / "checkpoint").exists()


@pytest.mark.parametrize("way", WAYS)
def test_kills_and_changes_of_rank_count_leave_the_result_as_it_was(tmp_path, way):
    (case := tmp_path / "case.toml").write_text(CASE + WAYS[way])
    out = tmp_path / "out"
    assert fpe("run", case, "--out", tmp_path / "unbroken").returncode == 0
    process = start(case, out, 1)
    wait_for(lambda: saved_step(out) > 200, process)
    kill(process)
    process, earlier = start(case, out, 2, "--resume"), saved_step(out)
    wait_for(lambda: saved_step(out) > earlier and len(list(out.glob("checkpoint/step*"))) > 1, process)  # in a save
    kill(process)
    refused = fpe("run", case, "--out", out, "--resume", "--set", "k=2")
    assert (refused.returncode, "changed at parameters.k" in refused.stderr) == (2, True)
    assert saved_step(out) > earlier
    result = fpe("run", case, "--out", out, "--resume")
    assert result.returncode == 0, result.stderr
    assert_same_results(out, tmp_path / "unbroken")


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_signals_save_first(tmp_path, number, ranks):
    (case := tmp_path / "case.toml").write_text(
        CASE.replace("0.02\n", "1e6\n") + WAYS["compressed"].replace("5000", "50000")
    )
    process = start(case, out := tmp_path / "out", ranks)
    wait_for(lambda: (out / "fields/00001.pvtu").exists(), process)
    process.send_signal(number)
    assert "is saved, so go on with --resume" in process.communicate(timeout=60)[1]
    assert process.returncode != 0
    assert saved_step(out) >= 1025


def test_a_full_disk_leaves_earlier_output_readable(tmp_path):
    (case := tmp_path / "case.toml").write_text(CASE + WAYS["stored"])
    assert fpe("run", case, "--out", tmp_path / "unbroken").returncode == 0

    def limit():  # Python ignores SIGXFSZ, so a write past this size fails as on a full disk
        resource.setrlimit(resource.RLIMIT_FSIZE, (16_000_000, 16_000_000))

    result = fpe("run", case, "--out", out := tmp_path / "out", preexec_fn=limit)
    assert (result.returncode, "cannot write" in result.stderr, "Traceback" in result.stderr) == (1, True, False)
    assert list(columns(out / "observables.csv")["t"]) == pyvista.get_reader(out / "fields.pvd").time_values != []
    assert fpe("run", case, "--out", out, "--resume").returncode == 0
    assert_same_results(out, tmp_path / "unbroken")


def test_a_kill_during_compilation_does_not_break_the_next_run(tmp_path, monkeypatch):
    monkeypatch.setitem(os.environ, "XDG_CACHE_HOME", str(cache := tmp_path / "cache"))
    (case := tmp_path / "case.toml").write_text(CASE)
    process = start(case, tmp_path / "out", 1)
    wait_for(lambda: list(cache.rglob("*.c")), process)
    kill(process)
    assert not list(cache.rglob("*.c.cached"))
    assert fpe("run", case, "--out", tmp_path / "out", "--resume", timeout=55).returncode == 0


@pytest.mark.parametrize("name", ["format1-whole", "format1-reduced"])
def test_stored_runs_of_every_format_resume(tmp_path, name):
    """tests/stored holds what releases wrote. Add to it when a format changes, and never rewrite it."""
    shutil.copytree(STORED / name, out := tmp_path / "out")
    result = fpe("run", out / "case.toml", "--out", out, "--resume")
    assert result.returncode == 0, result.stderr
    assert fpe("run", out / "case.toml", "--out", tmp_path / "unbroken").returncode == 0
    assert_same_results(out, tmp_path / "unbroken")
    solves = [json.loads((folder / "summary.json").read_text())["solves"] for folder in (out, tmp_path / "unbroken")]
    assert solves[0] < solves[1]


def test_a_damaged_checkpoint_is_refused(tmp_path):
    shutil.copytree(STORED / "format1-whole", out := tmp_path / "out")
    part = next(out.glob("checkpoint/*/part0.npz"))
    content = bytearray(part.read_bytes())
    content[len(content) // 2] ^= 1
    part.write_bytes(content)
    result = fpe("run", out / "case.toml", "--out", out, "--resume")
    assert (result.returncode, "is damaged" in result.stderr) == (2, True)
