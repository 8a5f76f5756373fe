"""fpe check"""

import argparse
from contextlib import closing

from fpe_internal import ram
from fpe_internal.cli.arguments import add_case, case_of, say
from fpe_internal.cli.mesh_report import add_picture, check_mesh_file, is_mesh_file, report_case
from fpe_internal.errors import MeshWarning, located
from fpe_internal.io.case import solver_of
from fpe_internal.model.times import positive_times
from fpe_internal.solving.accuracy.discretisations import on_domain, starting_domain
from fpe_internal.solving.accuracy.goals import Goals
from fpe_internal.solving.workspace import Workspace
from fpe_internal.studies.fitting.experiments import checked_times


def configure(parser: argparse.ArgumentParser) -> None:
    add_case(parser)
    add_picture(parser)


def main(arguments: argparse.Namespace) -> None:
    if is_mesh_file(arguments.case):
        check_mesh_file(arguments)
        return
    case = case_of(arguments)
    report_case(case, arguments.picture)
    problem, solver = case.problem(), solver_of(case)
    with located(str(case.path)):
        measured = checked_times(case) if case.fit else []
        time = case.time or measured[0]
        refines = solver.accuracy is not None
        start = on_domain(problem, starting_domain(problem, time), problem.degree) if refines else problem
        with closing(Workspace()) as workspace:
            prepared = workspace.prepare(start, time, solver)
            Goals.of(start, prepared.observables, positive_times(time), solver.goals)
    space, needed = prepared.system.space, prepared.needed_bytes
    print(problem)
    print(f"{space.global_size * len(problem.states):,} unknowns, {len(time.values):,} output time(s)")
    print(f"columns: {', '.join(prepared.observables.columns)}")
    print(f"memory: about {ram.readable(needed)}, of {ram.readable(ram.free_bytes(space.comm))} free")
    cautions = prepared.cautions
    if refines:
        print(f"that is for the first mesh, which will be refined to the accuracy {solver.accuracy:g}")
        cautions = [caution for caution in cautions if not caution.is_a(MeshWarning)]
    say(*(f"warning: {caution}" for caution in cautions), f"{case.path} is valid.")
