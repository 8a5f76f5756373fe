"""Anisotropic and composite media, and bodies of revolution."""

import math
from pathlib import Path

from benchmarks.exact import discs
from benchmarks.exact.kinetics import by_transform
from benchmarks.exact.problem import Answer, ExactProblem, tables
from benchmarks.exact.resolvents import ABSORBING, Line, product, robin

CLOSED = {"default": "reflecting"}
# The unit square, with its quarters as the groups sw, se, nw and ne.
QUADRANTS = {"file": Path(__file__).with_name("quadrants.msh").as_posix()}
PROBLEMS = []


def sheared(x: float, y: float) -> list[float]:
    """A map L that keeps areas. It turns the unit square with K = 1 into a parallelogram with K = L L'."""
    return [1.25 * x + 0.9 * y, 0.8 * y]


across, along = Line(right=ABSORBING, release=0.263), Line(left=ABSORBING, release=0.571)
PROBLEMS.append(
    ExactProblem(
        "parallelogram_tensor",
        ("tensor", "point release", "fractional", "flux", "first passage"),
        tables(
            {"shape": "polygon", "vertices": [sheared(0, 0), sheared(1, 0), sheared(1, 1), sheared(0, 1)]},
            {
                "a": {
                    "alpha": 0.8,
                    "diffusivity": [[2.3725, 0.72], [0.72, 0.64]],
                    "initial": {"point": sheared(0.263, 0.571)},
                }
            },
            CLOSED | {"side1": "absorbing", "side2": "absorbing"},
            [0.02, 0.1, 1],
            probes={"p": sheared(0.62, 0.33)},
            quantiles=[0.5],
        ),
        0.1,
        0.025,
        by_transform(
            {
                "mass": product(across.integral(), along.integral()),
                "probe.p": product(across.probe(0.62), along.probe(0.33)),
                "flux.side2": product(across.flux(1), along.integral()),
            }
        ),
    )
)

# The second material has a layer of its own inside, which no side of a cell follows.
line = Line(right=ABSORBING, data=[(0, 0.5, 1)], layers=[(0.5, 0.813, 0.05), (0.813, 1, 0.4)])
PROBLEMS.append(
    ExactProblem(
        "square_materials",
        ("materials", "jump in diffusivity", "fractional", "flux", "first passage"),
        tables(
            QUADRANTS,
            {
                "a": {
                    "alpha": 0.7,
                    "diffusivity": "where(inside(sw) or inside(nw), 1, where(x < 0.813, 0.05, 0.4))",
                    "initial": "inside(sw) + inside(nw)",
                }
            },
            CLOSED | {"xmax": "absorbing"},
            [0.2, 2, 20],
            probes={"p": [0.6, 0.3]},
            quantiles=[0.5],
        ),
        2,
        4,
        by_transform({"mass": line.integral(), "probe.p": line.probe(0.6), "flux.xmax": line.flux(1)}),
    )
)

# A chessboard conducts like the geometric mean of its two materials (Keller, 1964). At its centre, the solution goes
# like r^0.41, which is sharper than at the edge of a window.
PROBLEMS.append(
    ExactProblem(
        "square_chessboard",
        ("materials", "corner", "fixed", "flux"),
        tables(
            QUADRANTS,
            {"a": {"alpha": 1, "diffusivity": "1 + 8 * (inside(sw) + inside(ne))"}},
            CLOSED | {"xmin": {"fixed": 1}, "xmax": "absorbing"},
            [5],
        ),
        2,
        4,
        lambda _: Answer({"flux.xmax": [3.0]}),
    )
)

disc = next(problem for problem in discs.PROBLEMS if problem.name == "disc_frap")
radial = {
    name: state | {"initial": state["initial"].replace(" + y^2", "")} for name, state in disc.tables["states"].items()
}
PROBLEMS.append(
    ExactProblem(
        "radial_frap",
        ("symmetry", "jump", "immobile", "several states", "fractional"),
        {
            **disc.tables,
            "mesh": {"shape": "interval", "upper": 5, "symmetry": "cylindrical"},
            "states": radial,
            "observe": {"regions": {"spot": "x < 1.5"}},
        },
        32,
        256,
        disc.evaluate,
    )
)

line = Line(right=robin(3 * 4 * math.pi), release=0, dimension=3)
PROBLEMS.append(
    ExactProblem(
        "radial_bead",
        ("symmetry", "point release", "robin", "fractional", "flux", "first passage"),
        tables(
            {"shape": "interval", "symmetry": "spherical"},
            {"a": {"alpha": 0.7, "initial": {"point": [0]}}},
            {"xmax": {"robin": 3}},
            [0.01, 0.1, 1],
            probes={"p": [0.317]},
            quantiles=[0.5],
        ),
        20,
        160,
        by_transform({"mass": line.integral(), "probe.p": line.probe(0.317), "flux.xmax": line.flux(1)}),
    )
)

across, along = Line(right=ABSORBING, release=0, dimension=2), Line(left=ABSORBING, release=0.571)
PROBLEMS.append(
    ExactProblem(
        "cylinder_release",
        ("symmetry", "point release", "flux", "first passage"),
        tables(
            {"shape": "rectangle", "symmetry": "cylindrical"},
            {"a": {"alpha": 1, "initial": {"point": [0, 0.571]}}},
            {"xmax": "absorbing", "ymin": "absorbing", "ymax": "reflecting"},
            [0.02, 0.08, 0.3],
            probes={"p": [0.23, 0.41]},
            quantiles=[0.5],
        ),
        12,
        64,
        by_transform(
            {
                "mass": product(across.integral(), along.integral()),
                "probe.p": product(across.probe(0.23), along.probe(0.41)),
                "flux.xmax": product(across.flux(1), along.integral()),
            }
        ),
    )
)
