"""fpe doctor, on this installation and on ones that are really broken."""

import os
import sys

import pytest
from support import MPIRUN, fpe

from fpe_internal.doctor import checks


def doctor(**changes):
    finished = fpe("doctor", env={**os.environ, "PATH": f"{MPIRUN.parent}:{os.environ['PATH']}", **changes})
    assert finished.stderr == ""
    lines = [line.split(maxsplit=2) for line in finished.stdout.splitlines()]
    return finished.returncode, {name: status for status, name, _ in lines}, {name: text for _, name, text in lines}


def check(name):
    return next(run for own, _, run in checks._CHECKS if own == name)()


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


def test_a_sound_installation_passes():
    code, statuses, texts = doctor()
    names = ["MPI", "mpirun", "DOLFINx", "compiler", "cache", "PETSc", "MUMPS", "GAMG", "gmsh", "readers", "rendering"]
    assert (code, statuses) == (0, dict.fromkeys(names, "ok")), texts


def test_it_speaks_without_mpi_and_survives_crashes(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('no MPI here')")
    (tmp_path / "gmsh.py").write_text("import os; os.kill(os.getpid(), 9)")
    code, statuses, texts = doctor(PYTHONPATH=str(tmp_path))
    assert code == 1
    assert [statuses[name] for name in ("MPI", "DOLFINx", "MUMPS", "gmsh")] == ["FAIL", "skip", "skip", "FAIL"]
    assert "no MPI here" in texts["MPI"] and ".[wheel]" in texts["MPI"]
    assert "status -9" in texts["gmsh"] and "libglu1-mesa" in texts["gmsh"]


@pytest.mark.parametrize(
    ("source", "words"), [("raise ImportError('gone')", "gone"), ("__version__ = '0.9.0'", "0.9.0, but 0.11")]
)
def test_a_missing_or_old_dolfinx_fails(tmp_path, monkeypatch, source, words):
    (tmp_path / "dolfinx.py").write_text(source)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    finding = check("DOLFINx")
    assert finding.status == "FAIL" and words in finding.text and ".[wheel]" in finding.text


def test_complex_scalars_fail(tmp_path, monkeypatch):
    (tmp_path / "petsc4py.py").write_text("import numpy\nclass PETSc: ScalarType = numpy.complex128")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    finding = check("PETSc")
    assert finding.status == "FAIL" and "complex128, not float64" in finding.text


def test_a_broken_compiler_fails(monkeypatch):
    monkeypatch.setenv("CC", "/bin/false")
    finding = check("compiler")
    assert finding.status == "FAIL" and "python3-dev" in finding.text and "unset CC" in finding.text


def test_an_unusable_cache_fails(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    finding = check("cache")
    assert finding.status == "FAIL" and "XDG_CACHE_HOME" in finding.text


def test_another_mpirun_on_the_path_is_a_warning(tmp_path, monkeypatch):
    script(tmp_path / "mpirun", "exit 1")
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    finding = check("mpirun")
    assert finding.status == "warn" and f"another, {tmp_path}/mpirun" in finding.text


def test_ranks_that_do_not_meet_fail(tmp_path, monkeypatch):
    script(tmp_path / "python", f'exec "{sys.executable}" "$@"')
    script(tmp_path / "mpirun", 'shift 2; exec "$@"')  # as a foreign launcher does, it leaves the rank alone
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    finding = check("mpirun")
    assert finding.status == "FAIL" and "sees 1" in finding.text
