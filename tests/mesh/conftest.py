"""The mesh tests start some two hundred child processes, which would spend most of their time importing libraries.

So here each child is forked from a process that has imported them. It runs the same script, and is as isolated.
"""

import json
import os
import subprocess
import sys

import pytest

from fpe_internal.mesh.workers import process

# For each line with a script and its argument, this runs a child and prints how it ended.
FORKER = """
import importlib, json, os, runpy, sys
LIBRARIES = {"gmsh": ["gmsh"], "vtk": ["vtkmodules.vtkIOXML", "vtkmodules.vtkIOLegacy", "vtkmodules.vtkFiltersCore"],
             "hdf5": ["h5py"], "meshio": ["meshio"], "image": ["tifffile", "PIL.Image"]}
for module in ["numpy", "psutil", *LIBRARIES[sys.argv[1]]]:
    importlib.import_module(module)
for line in sys.stdin:
    if not (child := os.fork()):
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        folder, *sys.argv = json.loads(line)
        os.chdir(folder)
        runpy.run_path(sys.argv[0], run_name="__main__")
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@pytest.fixture(scope="session")
def forkers():
    """By library."""
    started = {}
    yield started
    for forker in started.values():
        forker.communicate()


@pytest.fixture
def cold_children():
    """A test that asks for this has its children started as a user's are."""


@pytest.fixture(autouse=True)
def warm_children(request, forkers, monkeypatch):
    start_cold = process._wait_for

    def wait_for(command, library, seconds):
        # It is put back only once it has answered, so that an interrupted test cannot confuse the next.
        forker = forkers.pop(library, None) or subprocess.Popen(
            [sys.executable, "-c", FORKER, library], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        print(json.dumps([os.getcwd(), *command[-2:]]), file=forker.stdin, flush=True)
        status = int(forker.stdout.readline())
        forkers[library] = forker
        if status:  # once more, for the real message
            start_cold(command, library, seconds)

    if "cold_children" not in request.fixturenames:
        monkeypatch.setattr(process, "_wait_for", wait_for)
