"""fpe run"""

import argparse

from fpe_internal.cli.arguments import add_case, add_output, case_of, directory_of, say
from fpe_internal.io.results import run_case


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
    say(
        f"Method: {solution.method}{steps}, because {solution.reason}.",
        f"{statistics['unknowns']:,} unknowns, {statistics['solves']:,} solves, "
        f"{sum(statistics['seconds'].values()):.2f} s. Estimated error: {solution.error_estimate:.1e}, "
        f"besides that of the mesh{' and the steps' if case.solver.steps else ''}.",
        *([str(solution.first_passage)] if solution.first_passage else []),
        *(f"warning: {warning}" for warning in solution.warnings),
        f"Results are in {directory}.",
    )
