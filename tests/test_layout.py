"""Imports point one way, wherever they stand."""

import ast

from support import ROOT

PACKAGE = ROOT / "fpe_internal"
# The way that data flow. Modules at the top of the package, such as errors.py, come before them all.
LAYERS = (
    "model", "mesh", "semidiscrete", "fem", "reduction", "evolution", "observables", "solving", "particles", "io",
    "studies", "paper", "plot", "doctor", "cli",
)  # fmt: skip


def modules():
    return {".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
            for path in PACKAGE.rglob("*.py")}  # fmt: skip


def imports(path, known):
    """The package's modules that a file imports: at its top, inside a function, or for type checkers."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import, which this test does not follow"
            found |= {full if (full := f"{node.module}.{a.name}") in known else node.module for a in node.names}
    return found & known.keys() - {"fpe_internal"}
