"""Rectangles and boxes, in which the variables separate."""

import numpy as np

from benchmarks.exact.kinetics import by_transform, step
from benchmarks.exact.problem import ExactProblem, tables
from benchmarks.exact.resolvents import ABSORBING, UNIT_INFLOW, UNIT_VALUE, Line, Observable, product, robin, total

SQUARE, CUBE = {"shape": "rectangle"}, {"shape": "box"}
CLOSED, OPEN = {"default": "reflecting"}, {"default": "absorbing"}
FULL, DRAINED = Line(data=[(0, 1, 1)]), Line(ABSORBING, ABSORBING, data=[(0, 1, 1)])
PROBLEMS = []


def add(name, features, case, evaluate, coarse=None, fine=None):
    usual = {"rectangle": (12, 64), "box": (6, 18)}[case["mesh"]["shape"]]
    PROBLEMS.append(ExactProblem(name, features, case, coarse or usual[0], fine or usual[1], evaluate))


def mass(*lines):
    return product(*(line.integral() for line in lines))


def probe(lines, point):
    return product(*(line.probe(x) for line, x in zip(lines, point, strict=True)))


def flux(wall, first, *others):
    """Through a wall across the x axis."""
    return product(first.flux(wall), *(line.integral() for line in others))


def mean_time(survival):
    return lambda: float(survival.resolvent(np.zeros(1))[0])


axes, point = (DRAINED, DRAINED), [0.23, 0.41]
add(
    "square_absorbing",
    ("flux", "first passage"),
    tables(
        SQUARE,
        {"a": {"alpha": 1, "initial": 1}},
        OPEN | {"xmax": "absorbing"},
        [0.005, 0.03, 0.1],
        probes={"p": point},
        quantiles=[0.5, 0.9],
    ),
    by_transform(
        {"mass": mass(*axes), "probe.p": probe(axes, point), "flux.xmax": flux(1, *axes)}, mean=mean_time(mass(*axes))
    ),
)

axes, point = (Line(right=ABSORBING, release=0.263), Line(left=ABSORBING, release=0.571)), [0.62, 0.33]
add(
    "square_release",
    ("point release", "several states", "fractional", "flux", "first passage"),
    tables(
        SQUARE,
        {"fast": {"alpha": 0.8, "initial": {"point": [0.263, 0.571]}}, "slow": {"alpha": 0.5, "diffusivity": 0.1}},
        CLOSED | {"xmax": "absorbing", "ymin": "absorbing"},
        [0.02, 0.2, 2],
        {"fast -> slow": 2, "slow -> fast": 1},
        probes={"p": point},
        quantiles=[0.5],
    ),
    by_transform({"mass": mass(*axes), "probe.p": probe(axes, point), "flux.xmax": flux(1, *axes)}, shares=(1, 0)),
)

line = Line(data=[(0, 1, 1), (0.501, 0.515, 100)])
add(
    "square_thin_stripe",
    ("thin feature",),
    tables(
        SQUARE,
        {"a": {"alpha": 1, "initial": "1 + 100 * (abs(x - 0.508) < 0.007)"}},
        CLOSED,
        [0.003, 0.03],
        probes={"p": [0.57, 0.3]},
        regions={"left": "x < 0.43"},
    ),
    by_transform({"mass": line.integral(), "probe.p": line.probe(0.57), "region.left": line.integral(0, 0.43)}),
)

axes, point = (Line(data=[(0.213, 0.577, 1)]), Line(data=[(0, 0.391, 1)])), [0.66, 0.45]
patch, in_patch = "0.213 < x < 0.577 and y < 0.391", product(axes[0].integral(0.213, 0.577), axes[1].integral(0, 0.391))
add(
    "square_patch",
    ("jump", "fractional"),
    tables(
        SQUARE,
        {"a": {"alpha": 0.6, "initial": patch}},
        CLOSED,
        [1e-4, 3e-3, 0.1],
        probes={"p": point},
        regions={"patch": patch},
    ),
    by_transform({"probe.p": probe(axes, point), "region.patch": in_patch}),
)
add(
    "square_immobile_patch",
    ("jump", "immobile", "several states", "fractional"),
    tables(
        SQUARE,
        {"free": {"alpha": 1, "diffusivity": 0.2}, "bound": {"alpha": 0.7, "diffusivity": 0, "initial": patch}},
        CLOSED,
        [0.1, 1, 10],
        {"free -> bound": 3, "bound -> free": 1},
        probes={"p": point},
        regions={"patch": patch},
    ),
    by_transform({"probe.p": probe(axes, point), "region.patch": in_patch}, shares=(0, 1)),
)
add(
    "square_cycle",
    ("jump", "several states"),
    tables(
        SQUARE,
        {
            "a": {"alpha": 1, "initial": patch},
            "b": {"alpha": 1, "diffusivity": 0.3},
            "c": {"alpha": 0.9, "diffusivity": 0.05},
        },
        CLOSED,
        [0.03, 0.1, 0.4],
        {"a -> b": 12, "b -> c": 10, "c -> a": 11},
        regions={"patch": patch},
    ),
    by_transform({"region.patch": in_patch}, shares=(1, 0, 0)),
)

axes, point = (Line(robin(5), robin(5), data=[(0, 2, 0.5)], length=2), Line(right=robin(0.5), data=[(0, 1, 1)])), [2, 1]
add(
    "rectangle_robin",
    ("robin", "fractional", "flux", "first passage"),
    tables(
        SQUARE | {"upper": [2, 1]},
        {"a": {"alpha": 0.75, "initial": 0.5}},
        {"xmin": {"robin": 5}, "xmax": {"robin": 5}, "ymin": "reflecting", "ymax": {"robin": 0.5}},
        [0.01, 0.1, 1],
        probes={"corner": point},
        quantiles=[0.5],
    ),
    by_transform({"mass": mass(*axes), "probe.corner": probe(axes, point), "flux.xmax": flux(2, *axes)}),
    coarse=[16, 8],
    fine=[96, 48],
)

# The wall's value jumps at two corners, where the fluxes of the walls that meet are infinite.
axes, point = (Line(UNIT_VALUE, ABSORBING), DRAINED), [0.13, 0.17]
add(
    "square_hot_side",
    ("fixed", "corner", "jump", "flux"),
    tables(
        SQUARE,
        {"a": {"alpha": 1}},
        OPEN | {"xmin": {"fixed": 1}, "xmax": "absorbing"},
        [0.01, 0.05, 0.5],
        probes={"p": point},
    ),
    by_transform({"mass": mass(*axes), "probe.p": probe(axes, point), "flux.xmax": flux(1, *axes)}, signal=step),
)

axes, point = (Line(ABSORBING, ABSORBING, data=[(0.302, 0.308, 100)]), Line(data=[(0.171, 0.633, 1)])), [0.41, 0.52]
add(
    "square_thin_source",
    ("thin feature", "source", "flux"),
    tables(
        SQUARE,
        {"a": {"alpha": 1, "source": "100 * (0.302 < x < 0.308 and 0.171 < y < 0.633) * (t < 0.1)"}},
        CLOSED | {"xmin": "absorbing", "xmax": "absorbing"},
        [0.02, 0.08, 0.15],
        probes={"p": point},
    ),
    by_transform(
        {"mass": mass(*axes), "probe.p": probe(axes, point), "flux.xmin": flux(0, *axes)}, signal=step, stop=0.1
    ),
)

axes, point = (Line(UNIT_INFLOW, ABSORBING), Line(data=[(0.317, 0.529, 1)])), [0.11, 0.47]
add(
    "square_inlet",
    ("inflow", "window", "fractional", "flux"),
    tables(
        SQUARE,
        {"a": {"alpha": 0.8}},
        CLOSED | {"inlet": {"inflow": 1, "where": "x < 1e-9 and 0.317 < y < 0.529"}, "xmax": "absorbing"},
        [0.01, 0.1, 1],
        probes={"p": point},
    ),
    by_transform({"mass": mass(*axes), "probe.p": probe(axes, point), "flux.xmax": flux(1, *axes)}, signal=step),
)

axes, point = (Line(right=ABSORBING, release=0.213, drift=12), Line(release=0.644, drift=-10)), [0.93, 0.04]
add(
    "square_drift_layers",
    ("drift", "point release", "flux", "first passage"),
    tables(
        SQUARE,
        {"a": {"alpha": 1, "drift": [12, -10], "initial": {"point": [0.213, 0.644]}}},
        CLOSED | {"xmax": "absorbing"},
        [0.03, 0.06, 0.12],
        probes={"layer": point},
        quantiles=[0.5],
    ),
    by_transform(
        {"mass": axes[0].integral(), "probe.layer": probe(axes, point), "flux.xmax": axes[0].flux(1)},
        mean=0.787 / 12 - (np.exp(-12 * 0.213) - np.exp(-12)) / 144,
    ),
    coarse=16,
)

# The mean of x + i y obeys m' = (-10 + 15 i) m, and that of r^2 obeys m' = 4 - 20 m. The walls are out of reach.
add(
    "square_spiral",
    ("drift", "point release", "fractional"),
    tables(
        SQUARE | {"lower": -2.3, "upper": 2.3},
        {"a": {"alpha": 0.9, "drift": ["-10 * x - 15 * y", "15 * x - 10 * y"], "initial": {"point": [0.413, 0]}}},
        CLOSED,
        [0.03, 0.1, 0.3],
        regions={"across": "x", "up": "y"},
        msd_origin=[0, 0],
    ),
    by_transform(
        {
            "region.across": Observable(lambda s: 0.413 * (s + 10) / ((s + 10) ** 2 + 225)),
            "region.up": Observable(lambda s: 0.413 * 15 / ((s + 10) ** 2 + 225)),
            "msd": Observable(lambda s: (0.413**2 + 4 / s) / (s + 20)),
        }
    ),
    coarse=32,
    fine=96,
)

axes, point = (DRAINED, DRAINED, DRAINED), [0.31, 0.43, 0.56]
add(
    "box_absorbing",
    ("flux", "first passage"),
    tables(
        CUBE,
        {"a": {"alpha": 1, "initial": 1}},
        OPEN | {"xmax": "absorbing"},
        [0.01, 0.03, 0.1],
        probes={"p": point},
        quantiles=[0.9],
    ),
    by_transform(
        {"mass": mass(*axes), "probe.p": probe(axes, point), "flux.xmax": flux(1, *axes)}, mean=mean_time(mass(*axes))
    ),
)

axes = Line(right=ABSORBING, release=0.313), Line(right=robin(2), release=0.571), Line(release=0.437)
add(
    "box_release",
    ("point release", "robin", "several states", "fractional", "flux", "first passage"),
    tables(
        CUBE,
        {
            "fast": {"alpha": 1, "initial": {"point": [0.313, 0.571, 0.437]}},
            "slow": {"alpha": 0.6, "diffusivity": 0.25},
        },
        CLOSED | {"xmax": "absorbing", "ymax": {"robin": {"fast": 2, "slow": 0.5}}},
        [0.05, 0.2, 1],
        {"fast -> slow": 2, "slow -> fast": 1},
        regions={"low": "z < 0.29"},
        quantiles=[0.5],
    ),
    by_transform(
        {
            "mass": mass(*axes),
            "region.low": product(axes[0].integral(), axes[1].integral(), axes[2].integral(0, 0.29)),
            "flux.xmax": flux(1, *axes),
        },
        shares=(1, 0),
    ),
)

slab, point = (Line(data=[(0.45, 0.55, 10)]), FULL, FULL), [0.63, 0.3, 0.4]
rod = FULL, Line(data=[(0.29, 0.31, 50)]), Line(data=[(0.60, 0.63, 30)])
add(
    "box_thin_slab_and_rod",
    ("thin feature",),
    tables(
        CUBE,
        {"a": {"alpha": 1, "initial": "10 * (abs(x - 0.5) < 0.05) + 1500 * (0.29 < y < 0.31 and 0.6 < z < 0.63)"}},
        CLOSED,
        [0.02, 0.06],
        probes={"p": point},
    ),
    by_transform({"mass": total(mass(*slab), mass(*rod)), "probe.p": total(probe(slab, point), probe(rod, point))}),
    coarse=9,
)

axes, point = (
    (Line(right=ABSORBING, data=[(0, 0.437, 1)], drift=5), Line(data=[(0, 1, 1)], drift=-6), DRAINED),
    [0.81, 0.07, 0.47],
)
add(
    "box_drift_layers",
    ("drift", "jump", "fractional", "flux"),
    tables(
        CUBE,
        {"a": {"alpha": 0.85, "drift": [5, -6, 0], "initial": "x < 0.437"}},
        CLOSED | {"xmax": "absorbing", "zmin": "absorbing", "zmax": "absorbing"},
        [0.02, 0.06, 0.2],
        probes={"layer": point},
    ),
    by_transform({"mass": mass(*axes), "probe.layer": probe(axes, point), "flux.xmax": flux(1, *axes)}),
    coarse=8,
)
