"""Wrote interface.json, values/ and the runs in tests/stored, with release 0.1.0 (commit fa54fdf) on the path.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/release/record.py

It is kept to show where the pinned values come from. It needs that release's private modules, so later code cannot
pass its own results off as the release's. A pinned value changes only when it is shown to be wrong.
"""

import contextlib
import csv
import inspect
import json
import shutil
import subprocess
import sys
from pathlib import Path

import fpe_internal.space.mesh_system  # only the release has this module
from common import CASES, COMMANDS, DEMOS, FINISHED, HERE, STORED, attributes, command, flags, instances, parameters

import fpe_internal as fpe
from fpe_internal.errors import Stopped
from fpe_internal.io.saving import Schedule

START = """format = 1
mesh = { shape = "interval", cells = 40 }
time.output = [0, 0.5, 0.705, 1]
switching.rates = { "a -> b" = 2, "b -> a" = 1 }
observe = { probes = { p = [0.3] }, regions = { left = "x < 0.5" } }
output.fields = false
states.a = { alpha = 0.4, initial = "x > 0.5", source = "t^0.2 * x" }
"""
SOLVER = "[solver]\nsteps = 100\norder = 3\ntolerance = 1e-8\n"
ALIKE = "states.b = { alpha = 0.7, diffusivity = 0.5 }\n"
UNLIKE = 'states.b = { alpha = 0.7, diffusivity = "1 + x", drift = [2] }\n'
IMMOBILE = 'states.b = { alpha = 0.7, diffusivity = 0, initial = "x" }\n'
FIXED = 'boundary = { xmin = { fixed = { a = "1 + t" } }, xmax = { robin = 2 } }\n'
SQUARE = START.replace('"interval", cells = 40', '"rectangle", cells = 5').replace("[0.3]", "[0.3, 0.4]")
WHOLE = SOLVER + 'reduction = "none"\n'
# For each run that is stopped at step 70: its case, and its number of ranks.
UNFINISHED = {
    "whole-stored": (START + UNLIKE + FIXED + WHOLE + 'history = "stored"\n', 1),
    "whole-compressed": (START + IMMOBILE + FIXED + WHOLE + 'history = "compressed"\n', 1),
    "whole-two-ranks": (SQUARE + ALIKE + WHOLE, 2),
    "one-basis": (START + ALIKE + SOLVER, 1),
    "one-basis-compressed": (START + ALIKE + SOLVER + 'history = "compressed"\n', 1),
    "unlike-operators": (START + UNLIKE + SOLVER, 1),
    "unlike-walls": (START + ALIKE + "boundary.xmax = { robin = { a = 2 } }\n" + SOLVER, 1),
    "immobile-state": (START + IMMOBILE + SOLVER, 1),
    "fixed-wall": (START + ALIKE + FIXED + SOLVER, 1),
    "bases-two-ranks": (SQUARE + IMMOBILE + FIXED + SOLVER, 2),
}


def run_and_stop():
    def offer(schedule, state):
        if (saved := state()).facts["taken"] == 70:
            schedule._save(saved)
            raise Stopped(15, 70)

    Schedule.offer = offer
    code, text = command("run", "case.toml", "--out", ".")
    assert code == 143, text


def record_unfinished():
    for name, (text, ranks) in UNFINISHED.items():
        shutil.rmtree(folder := STORED / f"format1-{name}", ignore_errors=True)
        folder.mkdir()
        (folder / "case.toml").write_text(text)
        launcher = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)]
        subprocess.run([*launcher, sys.executable, __file__, "stop"], cwd=folder, check=True)
        assert command("run", folder / "case.toml", "--out", folder / "unbroken")[0] == 0
        (folder / "unbroken/observables.csv").rename(folder / "unbroken.csv")
        shutil.rmtree(folder / "unbroken")


def record_finished():
    for name, words in FINISHED.items():
        with contextlib.chdir(CASES):
            code, text = command(*words, "--out", STORED / name, "--overwrite")
        assert code == 0, text
        for picture in (STORED / name).glob("*.png"):
            picture.unlink()


def record_values():
    (HERE / "values").mkdir(exist_ok=True)
    passages = {}
    for name, changes in DEMOS.items():
        solution = fpe.read_case(CASES / f"{name}.toml", changes).solve()
        assert not solution.warnings
        with (HERE / f"values/{name}.csv").open("w") as file:
            rows = zip(*(column.tolist() for column in solution.observables.values()), strict=True)
            csv.writer(file, lineterminator="\n").writerows([solution.observables, *rows])
        if solution.first_passage:
            passages[name] = list(solution.first_passage.quantiles.items())
    (HERE / "values/quantiles.json").write_text(json.dumps(passages) + "\n")


def record_interface():
    # Solutions and cases come from solve and read_case; programs do not construct them.
    made = [
        name for name in fpe.__all__ if not name.endswith(("Error", "Warning")) and name not in ("Solution", "Case")
    ]
    signatures = {name: parameters(getattr(fpe, name)) for name in made}
    known = {}
    for name, item in instances().items():
        known[name] = attributes(item)
        for attribute in known[name]:
            if inspect.ismethod(method := getattr(item, attribute)):
                signatures[f"{name}.{attribute}"] = parameters(method)
    tables = {
        "names": {"fpe_internal": fpe.__all__},
        "signatures": signatures,
        "attributes": known,
        "flags": {name: flags(name) for name in COMMANDS},
    }
    blocks = [
        f'"{title}": {{\n' + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in table.items()) + "\n}"
        for title, table in tables.items()
    ]
    (HERE / "interface.json").write_text("{\n" + ",\n".join(blocks) + "\n}\n")


if __name__ == "__main__":
    if sys.argv[1:] == ["stop"]:
        run_and_stop()
    else:
        record_interface()
        record_finished()
        record_unfinished()
        record_values()
