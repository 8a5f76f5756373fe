"""The demos and every example in the manual run."""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jupytext
import nbclient
import nbformat
import pytest
from support import ROOT, python

from fpe_internal.cli import check

DEMOS = sorted(path.stem for path in ROOT.glob("demos/*.py"))
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# A block marked `bash` is not run. That is for a slow command whose work another block of its page repeats.
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# What a fragment of a case file leaves out.
COMPLETIONS = {"[mesh]": '\nshape = "interval"\ncells = 8', "[states.": "free]\nalpha = 0.5", "[time]": "\nend = 1"}
# By tutorial: the folder of its fit, and the values from which the scripts in demos/data made its data.
TRUE_VALUES = {
    "frap": ("frap-fit", {"D": 3, "k_on": 0.8, "k_off": 0.4, "alpha": 0.7, "share": 0.6, "depth": 0.8}),
    "breakthrough": ("memory", {"v": 10, "dispersivity": 0.8, "k_in": 0.15, "k_out": 0.8, "alpha": 0.6}),
}


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    for folder in ("demos", "meshes", "docs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / ".venv").symlink_to(sys.prefix)
    (tmp_path / "bootstrap.sh").symlink_to(shutil.which("true"))  # it made the environment that we run in
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", DEMOS)
def test_a_notebook_is_its_source_and_runs_to_a_picture(checkout, name):
    notebook = nbformat.read(ROOT / f"demos/{name}.ipynb", 4)
    assert [cell.source for cell in notebook.cells] == [
        c.source for c in jupytext.read(ROOT / f"demos/{name}.py").cells
    ]
    nbclient.execute(notebook, cwd=checkout / "demos", timeout=300, kernel_name="python3")
    shown = {kind for cell in notebook.cells for output in cell.get("outputs", ()) for kind in output.get("data", ())}
    assert "image/png" in shown
    assert "text/html" in shown


def test_a_demo_runs_as_a_script(checkout):
    result = python(checkout / "demos/first_steps.py")
    assert result.returncode == 0, result.stderr
    assert (checkout / "results/demos/first_steps.png").exists()


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.stem)
def test_examples_in_the_manual(checkout, page):
    """A page's blocks run in order. A whole case file, named by its first line, is saved for those that follow."""
    for language, text in BLOCK.findall(page.read_text()):
        if language == "toml":
            named = re.match(r"# (\S+\.toml)\n", text)
            rest = "".join(f"\n{head}{body}" for head, body in COMPLETIONS.items() if not named and head not in text)
            Path(name := named[1] if named else "fragment.toml").write_text(text + rest)
            check.configure(parser := argparse.ArgumentParser())
            check.main(parser.parse_args([name]))
            continue
        if language == "sh":
            line = ["sh", "-ec", re.sub(r"(?m)^\./check\.sh.*", "", text)]  # which is what runs this test
        else:
            line = [sys.executable, "-W", "error::UserWarning", "-c", text]
        result = subprocess.run(line, capture_output=True, text=True, timeout=300)
        assert result.returncode == 0, f"{text}\n{result.stderr}"
    if page.stem in TRUE_VALUES:
        assert_recovered(*TRUE_VALUES[page.stem])


def assert_recovered(folder, true_values):
    fitted = json.loads(Path("results", folder, "fit.json").read_text())["parameters"]
    for name, true_value in true_values.items():
        lower, upper = fitted[name]["interval"]
        assert fitted[name]["status"] == "determined", name
        assert lower < true_value < upper, name
