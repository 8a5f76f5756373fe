"""What is asked of the release by record.py, and of every later version by the tests. Public names only."""

import contextlib
import dataclasses
import inspect
import io
import re
import signal
import sys
from pathlib import Path

import fpe_internal as fpe
from fpe_internal.cli.main import main

HERE = Path(__file__).parent
CASES, STORED = HERE / "cases", HERE.parent / "stored"
COMMANDS = ("run", "converge", "paper", "particles", "fit", "plot", "init", "check", "doctor")
# Changes to the demo cases: two_region.toml is made for a fit, and has no times of its own.
DEMOS = {"escape": {}, "frap": {}, "polyhedron": {}, "tracer": {}, "two_region": {"time.end": 6, "time.output": 12}}
# The folder in tests/stored, and the command that wrote it.
FINISHED = {
    "format1-every-key": ["run", "every_key.toml"],
    "format1-transform": ["run", "small.toml"],
    "format1-particles": ["particles", "small.toml", "--count", 2000, "--seed", 3],
    "format1-converge": ["converge", "small.toml", "--vary", "space", "--levels", 2],
    "format1-fit": ["fit", "small.toml"],
}


def command(*words):
    """The exit code of `fpe WORDS` and all that it prints, without the cost of a new process."""
    arguments = sys.argv[:]
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGPIPE, signal.SIGHUP)}
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.redirect_stderr(text):
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
        finally:
            sys.argv[:] = arguments
            for number, handler in handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)
    return code, text.getvalue()


def flags(name):
    return sorted(set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", command(name, "--help")[1])))


def instances():
    """One object of each class that a program can get hold of, under the name that the release gave the class."""
    case = fpe.read_case(CASES / "small.toml")
    problem, fitted, study = case.problem(), fpe.fit(case), fpe.converge(case, levels=1)
    solution = case.solve()
    given = [fpe.Boundary("absorbing"), fpe.CQ(), fpe.Laplace(), fpe.PointMass([0]), fpe.Sweep()]
    tables = [case.mesh, case.states[0], case.switching, case.time, case.solver, case.observe, case.output, case.fit]
    return {type(item).__name__: item for item in (*given, *tables)} | {
        "Case": case,
        "Problem": problem,
        "Domain": problem.domain,
        "Solution": solution,
        "FirstPassage": solution.first_passage,
        "Study": study,
        "Level": study.levels[0],
        "FitResult": fitted,
        "Estimate": fitted.parameters["D"],
        "Comparison": fitted.ordinary,
        "FittedCurve": fitted.curves[0],
        "Particles": fpe.simulate_particles(problem, [0.1], count=100),
    }


def attributes(item):
    names = (
        {*dir(item), *(field.name for field in dataclasses.fields(item))}
        if dataclasses.is_dataclass(item)
        else dir(item)
    )
    return sorted(name for name in names if not name.startswith("_"))


def parameters(function):
    """For each: its name, whether it may be given by position, and its default if it has one."""
    found = []
    for parameter in inspect.signature(function).parameters.values():
        entry = {"name": parameter.name, "positional": parameter.kind is parameter.POSITIONAL_OR_KEYWORD}
        if parameter.default is not parameter.empty:
            plain = isinstance(parameter.default, str | int | float | tuple | None)
            entry["default"] = repr(parameter.default) if plain else "an object"
        found.append(entry)
    return found
