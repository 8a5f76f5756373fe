"""A cache of compiled forms that has lost some of its files."""

import pytest
from support import python

from fpe_internal.doctor import checks
from fpe_internal.fem import form_cache

AREAS = """
from mpi4py import MPI
import dolfinx, ufl
from fpe_internal.fem.compilation import compiled
dx = ufl.dx(dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1))
print(*(round(dolfinx.fem.assemble_scalar(compiled(k * dx, MPI.COMM_SELF))) for k in (1, 2, 3, 4)))
"""


def test_runs_and_the_doctor_heal_it(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert python("-c", AREAS).stdout.split() == ["1", "2", "3", "4"]
    libraries = sorted(tmp_path.rglob("*.so"))
    sources = [library.with_name(library.name.split(".")[0] + ".c") for library in libraries]
    libraries[0].unlink()
    sources[1].unlink()
    sources[2].with_suffix(".c.cached").unlink()
    libraries[3].write_bytes(libraries[3].read_bytes()[:5000])
    run = python("-c", AREAS, timeout=50)
    assert run.stdout.split() == ["1", "2", "3", "4"], run.stderr

    libraries[0].unlink()
    finding = next(check for name, _, check in checks._CHECKS if name == "cache")()
    assert finding.status == "ok" and "1 that had lost files" in finding.text
    assert [source.exists() for source in sources] == [False, True, True, True]


@pytest.mark.parametrize("alone", [True, False])
def test_without_a_lock_work_in_progress_is_left(tmp_path, alone):
    (source := tmp_path / "libffcx_forms_a.c").touch()
    form_cache.heal(tmp_path, alone=alone)
    assert source.exists() != alone
