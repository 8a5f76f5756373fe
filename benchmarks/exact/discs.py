"""Discs and balls, with data or observables that depend on the radius alone."""

import math

from benchmarks.exact.kinetics import by_transform
from benchmarks.exact.problem import ExactProblem, tables
from benchmarks.exact.resolvents import ABSORBING, UNIT_VALUE, Line, robin

DISC, BALL = {"shape": "disc", "radius": 1}, {"shape": "ball", "radius": 1}
CLOSED, OPEN = {"default": "reflecting"}, {"default": "absorbing"}
PROBLEMS = []


def add(name, features, case, evaluate):
    shape, radius = case["mesh"]["shape"], case["mesh"]["radius"]
    coarse, fine = {"disc": (0.16, 0.04), "ball": (0.35, 0.12)}[shape]
    PROBLEMS.append(
        ExactProblem(f"{shape}_{name}", ("curved", *features), case, coarse * radius, fine * radius, evaluate)
    )


line = Line(right=ABSORBING, release=0, dimension=2)
add(
    "release",
    ("point release", "flux", "first passage"),
    tables(
        DISC,
        {"a": {"alpha": 1, "initial": {"point": [0, 0]}}},
        OPEN,
        [0.03, 0.1, 0.4],
        probes={"p": [0.3, 0.4]},
        quantiles=[0.1, 0.5],
    ),
    by_transform({"mass": line.integral(), "probe.p": line.probe(0.5), "flux.default": line.flux(1)}, mean=1 / 4),
)

# An observable that is the same at all angles cannot tell a point from the ring through it.
line = Line(right=ABSORBING, release=0.75, dimension=2)
add(
    "release_near_wall",
    ("point release", "fractional", "first passage"),
    tables(
        DISC,
        {"a": {"alpha": 0.5, "initial": {"point": [0.45, 0.6]}}},
        OPEN,
        [1e-3, 0.01, 0.3],
        regions={"core": "hypot(x, y) < 0.4"},
        quantiles=[0.5],
    ),
    by_transform({"mass": line.integral(), "region.core": line.integral(0, 0.4)}),
)

line = Line(right=robin(2 * 2 * math.pi), data=[(0, 1, 1)], dimension=2)
add(
    "robin",
    ("robin", "several states", "fractional", "flux", "first passage"),
    tables(
        DISC,
        {"fast": {"alpha": 1, "initial": 0.7}, "slow": {"alpha": 0.6, "diffusivity": 0.1, "initial": 0.3}},
        {"default": {"robin": {"fast": 2, "slow": 0.2}}},
        [0.03, 0.3, 3],
        {"fast -> slow": 1, "slow -> fast": 2},
        probes={"centre": [0, 0]},
        quantiles=[0.5],
    ),
    by_transform(
        {"mass": line.integral(), "probe.centre": line.probe(0), "flux.default": line.flux(1)}, shares=(0.7, 0.3)
    ),
)

line = Line(data=[(1.5, 5, 1)], length=5, dimension=2)
add(
    "frap",
    ("jump", "immobile", "several states", "fractional"),
    tables(
        DISC | {"radius": 5},
        {
            "free": {"alpha": 1, "diffusivity": 2, "initial": "0.4 * (x^2 + y^2 > 1.5^2)"},
            "bound": {"alpha": 0.6, "diffusivity": 0, "initial": "0.6 * (x^2 + y^2 > 1.5^2)"},
        },
        CLOSED,
        [0.01, 0.1, 1, 10, 100],
        {"free -> bound": 1, "bound -> free": 0.5},
        regions={"spot": "x^2 + y^2 < 1.5^2"},
    ),
    by_transform({"region.spot": line.integral(0, 1.5)}, shares=(0.4, 0.6)),
)

line = Line(data=[(0.597, 0.603, 50)], dimension=2)
add(
    "thin_ring",
    ("thin feature", "fractional"),
    tables(
        DISC,
        {"a": {"alpha": 0.8, "initial": "50 * (abs(hypot(x, y) - 0.6) < 0.003)"}},
        CLOSED,
        [0.003, 0.03],
        probes={"p": [0.27, 0.36]},
        regions={"core": "hypot(x, y) < 0.5"},
    ),
    by_transform({"mass": line.integral(), "probe.p": line.probe(0.45), "region.core": line.integral(0, 0.5)}),
)

line = Line(right=UNIT_VALUE, dimension=2)
add(
    "uptake",
    ("fixed", "fractional", "flux"),
    tables(DISC, {"a": {"alpha": 0.7}}, {"default": {"fixed": 1}}, [0.003, 0.03, 0.3], probes={"p": [0.48, 0.64]}),
    # G = 1 on the wall is U = z^(1 - alpha) / z.
    by_transform(
        {"mass": line.integral(), "probe.p": line.probe(0.8), "flux.default": line.flux(1)}, signal=lambda z: z**-0.7
    ),
)

line = Line(right=ABSORBING, data=[(0, 0.43, 1)], layers=[(0, 0.43, 0.1)], dimension=2)
add(
    "slow_core",
    ("jump in diffusivity", "jump", "first passage"),
    tables(
        DISC,
        {"a": {"alpha": 1, "diffusivity": "where(hypot(x, y) < 0.43, 0.1, 1)", "initial": "hypot(x, y) < 0.43"}},
        OPEN,
        [0.05, 0.3, 1],
        probes={"centre": [0, 0]},
        quantiles=[0.5],
    ),
    by_transform({"mass": line.integral(), "probe.centre": line.probe(0)}, mean=(1 - 0.43**2) / 4 + 0.43**2 / 0.8),
)

line = Line(right=ABSORBING, release=0, dimension=3)
add(
    "release",
    ("point release", "flux", "first passage"),
    tables(BALL, {"a": {"alpha": 1, "initial": {"point": [0, 0, 0]}}}, OPEN, [0.05, 0.1, 0.3], quantiles=[0.5]),
    by_transform({"mass": line.integral(), "flux.default": line.flux(1)}, mean=1 / 6),
)

line = Line(right=ABSORBING, release=0.3, dimension=3)
add(
    "two_states",
    ("point release", "several states", "fractional", "first passage"),
    tables(
        BALL,
        {"fast": {"alpha": 0.8, "initial": {"point": [0.1, 0.2, 0.2]}}, "slow": {"alpha": 0.5, "diffusivity": 0.2}},
        OPEN,
        [0.03, 0.2, 2],
        {"fast -> slow": 2, "slow -> fast": 1},
        quantiles=[0.5],
    ),
    by_transform({"mass": line.integral()}, shares=(1, 0)),
)

line = Line(right=robin(1.5 * 4 * math.pi), data=[(0, 1, 1)], dimension=3)
add(
    "robin",
    ("robin", "flux", "first passage"),
    tables(
        BALL,
        {"a": {"alpha": 1, "initial": 1}},
        {"default": {"robin": 1.5}},
        [0.03, 0.1, 0.5],
        probes={"centre": [0, 0, 0]},
        quantiles=[0.5],
    ),
    by_transform(
        {"mass": line.integral(), "probe.centre": line.probe(0), "flux.default": line.flux(1)}, mean=1 / 15 + 1 / 4.5
    ),
)

line, outside = Line(data=[(0.5, 1, 1)], dimension=3), "(x^2 + y^2 + z^2 > 0.25)"
add(
    "frap",
    ("jump", "immobile", "several states", "fractional"),
    tables(
        BALL,
        {
            "free": {"alpha": 1, "initial": f"0.4 * {outside}"},
            "bound": {"alpha": 0.6, "diffusivity": 0, "initial": f"0.6 * {outside}"},
        },
        CLOSED,
        [0.02, 0.2, 2],
        {"free -> bound": 3, "bound -> free": 2},
        regions={"spot": f"not {outside}"},
    ),
    by_transform({"region.spot": line.integral(0, 0.5)}, shares=(0.4, 0.6)),
)
