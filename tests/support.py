"""Running the product as users do: as a command, and under mpirun."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
MPIRUN = Path(sys.executable).with_name("mpirun")

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="third-party meshes and data are not beside the checkout")


def command(*arguments, ranks=1):
    launcher = [str(MPIRUN), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, timeout=300, **options):
    return subprocess.run(command(*arguments, ranks=ranks), capture_output=True, text=True, timeout=timeout, **options)


def fpe(*arguments, **options):
    return python("-m", "fpe_internal", *arguments, **options)
