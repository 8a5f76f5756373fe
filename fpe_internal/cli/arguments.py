"""What the commands that take a case have in common. On all ranks but the first, printing goes nowhere."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fpe_internal.errors import InputError, located
from fpe_internal.io.case import Case, read_case
from fpe_internal.io.files import claim
from fpe_internal.io.fit_report import fitted_values
from fpe_internal.io.toml_text import parse_toml
from fpe_internal.parallel import on_root


def add_case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE.toml")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a parameter (k_off=2) or a key (solver.steps=400); may be repeated",
    )
    parser.add_argument(
        "--fitted", type=Path, metavar="DIR", help="take the parameters that fpe fit found, from its folder of results"
    )


def add_output(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"where to write (default: results/{default})")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")


def case_of(arguments: argparse.Namespace) -> Case:
    changes = dict(map(_assignment, arguments.set))
    case = read_case(arguments.case, changes)
    if arguments.fitted:
        case = _with_fitted(case, arguments.fitted, {name.removeprefix("parameters.") for name in changes})
    for name, table in case.tables.items():
        say(f"tables.{name}: {table}", *(f"note: tables.{name}: {note}" for note in table._notes))
    return case


def _with_fitted(case: Case, place: Path, already_set: set[str]) -> Case:
    """The case may be another than the one that was fitted, and then takes the parameters that it shares."""
    with located("--fitted"):
        found = on_root(MPI.COMM_WORLD, lambda: fitted_values(place))
        # An experiment's own parameter has no one value, and the case's first guess must not stand in for it unseen.
        own = {name.partition("[")[0] for name in found if "[" in name} - found.keys() - already_set
        if open_names := sorted(own & case.parameters.keys()):
            name = open_names[0]
            choices = ", ".join(f"{key} = {value:.6g}" for key, value in found.items() if key.startswith(f"{name}["))
            raise InputError(f"each experiment has its own {name} ({choices}); choose one, with --set {name}=VALUE")
        unused = [name for name in found if name.partition("[")[0] not in case.parameters]
        if len(unused) == len(found):
            raise InputError(f"{case.path} has none of the fitted parameters: {', '.join(found)}")
    values = {name: value for name, value in found.items() if name in case.parameters and name not in already_set}
    say(f"From {place}: {', '.join(f'{name} = {value:.6g}' for name, value in values.items()) or 'nothing'}")
    if unused:
        say(f"note: {case.path} has no parameter {', '.join(unused)}")
    return case.updated(values)


def directory_of(arguments: argparse.Namespace, default: str, names: Iterable[str] = ()) -> Path:
    """The output directory, once it is sure that `names` can be written there."""
    directory = arguments.out or Path("results") / default
    on_root(MPI.COMM_WORLD, lambda: claim(directory, names, arguments.overwrite))
    return directory


def say(*lines: str) -> None:
    print(*lines, sep="\n", file=sys.stderr, flush=True)


def _assignment(text: str) -> tuple[str, Any]:
    name, sign, value = text.partition("=")
    if not sign or not name.strip():
        raise InputError(f"--set {text}: write NAME=VALUE, as in --set k_off=2")
    try:
        return name.strip(), parse_toml(f"value = {value}")["value"]
    except InputError:  # the shell has taken the quotes off a word or a formula
        return name.strip(), value
