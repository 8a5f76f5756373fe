"""fpe run"""

import argparse
from collections.abc import Mapping, Sequence

import numpy as np

from fpe_internal.arrays import Array
from fpe_internal.cli.arguments import add_case, add_output, case_of, directory_of, say
from fpe_internal.display import Listing, with_error
from fpe_internal.io.results import ERRORS, OBSERVABLES, run_case
from fpe_internal.model.solver import Solver
from fpe_internal.solving.solution import Solution

_SHOWN_TIMES, _SHOWN_COLUMNS = 5, 3
# The kinds of column that are shown, most telling first.
_KINDS = ("mean", "region", "probe", "survival", "plane", "crossed", "flux", "msd", "mass")


def configure(parser: argparse.ArgumentParser) -> None:
    add_case(parser)
    add_output(parser, "CASE")
    parser.add_argument("--resume", action="store_true", help="go on with the unfinished run in DIR")


def main(arguments: argparse.Namespace) -> None:
    case, directory = case_of(arguments), directory_of(arguments, arguments.case.stem)
    solution = run_case(case, directory, resume=arguments.resume, overwrite=arguments.overwrite)
    if solution is None:
        say(f"The run in {directory} is already complete.")
        return
    statistics = solution.statistics
    steps = f" with {statistics['steps']:,} steps of order {statistics['order']}" if "steps" in statistics else ""
    lines = [f"Method: {solution.method}{steps}, because {solution.reason}."]
    if adapted := statistics.get("adapted"):
        lines.append(f"Mesh: {adapted['cells']:,} cells of degree {adapted['degree']}, chosen for the accuracy.")
    lines.append(
        f"{statistics['unknowns']:,} unknowns, {statistics['solves']:,} solves, "
        f"{sum(statistics['seconds'].values()):.2f} s. {_error_of(solution, case.solver)}"
    )
    if solution.errors is not None:
        lines.append(_excerpt(solution, solution.errors, case.solver.goals or ()).text())
    if solution.first_passage:
        lines.append(str(solution.first_passage))
    say(
        *lines,
        *(f"note: {note}" for note in solution.notes),
        *(f"warning: {warning}" for warning in solution.warnings),
        f"Results are in {directory}.",
    )


def _error_of(solution: Solution, solver: Solver) -> str:
    if solution.mesh_error is not None:
        steps = " but not that of the steps" if solver.steps else ""
        return f"Estimated error: {solution.mesh_error:.1e}, with that of the mesh{steps}."
    return (
        f"Estimated error: {solution.error_estimate:.1e}, besides that of the mesh"
        f"{' and the steps' if solver.steps else ''}.\n"
        "The mesh's error may be far larger, and was not estimated; --set solver.mesh_error=true does that."
    )


def _excerpt(solution: Solution, errors: Mapping[str, Array], goals: Sequence[str]) -> Listing:
    """The goals, or else what the user asked to observe, at a few times from the first to the last."""
    per_state = tuple(f".{state}" for state in solution.problem.names)
    totals = [
        name for name in solution.observables if not name.endswith(per_state) and solution.observables[name].any()
    ]
    ranked = [name for kind in _KINDS for name in totals if name.partition(".")[0] == kind]
    columns = ([goal for goal in goals if goal in errors] or ranked or ["mass"])[:_SHOWN_COLUMNS]
    shown = np.unique(np.linspace(0, len(solution.times) - 1, _SHOWN_TIMES).round().astype(int))
    rows = [
        [solution.times[k], *(with_error(solution.observables[name][k], errors[name][k]) for name in columns)]
        for k in shown
    ]
    return Listing(f"From {OBSERVABLES} and {ERRORS}:", ["t", *columns], rows)
