"""Running gmsh in a process of its own.

gmsh can crash or loop on bad input, resets signal handlers, and has one global state, which the caller may be
using. A child process keeps all that away from the run, and lets Ctrl-C through.
"""

import json
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from fpe_internal.errors import ComputationError
from fpe_internal.mesh.elements import Block, Elements, Kind

_WORKER = Path(__file__).with_name("gmsh_worker.py")
_LIBRARIES = "libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1"
# Far beyond what gmsh needs: these only end a loop that would never finish.
_SECONDS_TO_START = 60
_SECONDS_PER_CELL = 2e-3
_SECONDS_PER_BYTE = 2e-6


class _GmshError(Exception):
    """gmsh ran, and failed."""


def generate(shape: str, cells: int, **options: object) -> Elements:
    """The mesh, of about `cells` cells, that the worker's function `shape` makes from `options`."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            return _run(Path(folder), shape, options, cells * _SECONDS_PER_CELL)
        except _GmshError as error:
            raise ComputationError(f"gmsh could not mesh the shape ({error}); try another size") from None


def read(content: bytes, legacy: bool) -> Elements:
    """The mesh in `content`, which must start with a mesh's header; `legacy` says that it is of version 2."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy.msh")
        copy.write_bytes(content)
        return _run(Path(folder), "read", {"path": str(copy), "legacy": legacy}, len(content) * _SECONDS_PER_BYTE)


def _run(folder: Path, task: str, options: dict[str, object], seconds: float) -> Elements:
    output = folder / "result.pickle"
    request = json.dumps({"task": task, "options": options, "output": str(output)}).encode()
    command = [sys.executable, "-P", str(_WORKER)]
    try:
        finished = subprocess.run(command, input=request, capture_output=True, timeout=_SECONDS_TO_START + seconds)
    except subprocess.TimeoutExpired:
        raise _GmshError("gmsh did not finish") from None
    if finished.returncode:
        raise _GmshError(f"gmsh stopped with status {finished.returncode}")
    return _elements(pickle.loads(output.read_bytes()))


def _elements(result: dict[str, Any]) -> Elements:
    if "no_library" in result:
        raise ComputationError(f"gmsh cannot be loaded ({result['no_library']}); run: apt-get install {_LIBRARIES}")
    if "no_module" in result:
        raise ComputationError("gmsh is not installed; run: pip install gmsh")
    if "error" in result:
        raise _GmshError(result["error"])
    blocks = [
        Block(Kind.named(name, nodes.shape[1]), nodes, dict.fromkeys(groups, np.arange(len(nodes))))
        for name, nodes, groups in result["blocks"]
    ]
    return Elements(result["points"], blocks, dolfinx.cpp.io.perm_gmsh, result["geometry_dimension"])
