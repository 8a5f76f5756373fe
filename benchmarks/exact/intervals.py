"""Problems in one dimension."""

import math

from benchmarks.exact.kinetics import by_transform, step
from benchmarks.exact.problem import ExactProblem, tables
from benchmarks.exact.resolvents import ABSORBING, UNIT_INFLOW, UNIT_VALUE, Line, Observable, robin

INTERVAL, CLOSED = {"shape": "interval"}, {"default": "reflecting"}
EXITS = {"xmin": "absorbing", "xmax": "absorbing"}
PROBLEMS = []


def add(name, features, case, evaluate, coarse=20, fine=160):
    PROBLEMS.append(ExactProblem(f"interval_{name}", features, case, coarse, fine, evaluate))


line = Line(ABSORBING, ABSORBING, data=[(0, 1, 1)])
add(
    "absorbing",
    ("flux", "first passage"),
    tables(
        INTERVAL,
        {"a": {"alpha": 1, "initial": 1}},
        EXITS,
        [0.003, 0.03, 0.3],
        probes={"p": [0.23]},
        quantiles=[0.5, 0.9],
    ),
    by_transform({"mass": line.integral(), "probe.p": line.probe(0.23), "flux.xmax": line.flux(1)}, mean=1 / 12),
)

line = Line(ABSORBING, ABSORBING, release=0.371)
add(
    "release",
    ("point release", "fractional", "flux", "first passage"),
    tables(
        INTERVAL,
        {"a": {"alpha": 0.6, "initial": {"point": [0.371]}}},
        EXITS,
        [1e-3, 0.01, 0.1],
        probes={"p": [0.613]},
        quantiles=[0.5],
    ),
    by_transform({"mass": line.integral(), "probe.p": line.probe(0.613), "flux.xmin": line.flux(0)}),
)

line = Line(data=[(0, 0.4137, 1)])
add(
    "jump",
    ("jump", "fractional"),
    tables(
        INTERVAL,
        {"a": {"alpha": 0.5, "initial": "x < 0.4137"}},
        CLOSED,
        [1e-5, 1e-3, 0.1],
        probes={"p": [0.47]},
        regions={"right": "x > 0.4137"},
    ),
    by_transform({"probe.p": line.probe(0.47), "region.right": line.integral(0.4137)}),
)

line = Line(data=[(0.50805, 0.50815, 1e4)])
add(
    "thin_stripe",
    ("thin feature",),
    tables(
        INTERVAL,
        {"a": {"alpha": 1, "initial": "1e4 * (abs(x - 0.5081) < 5e-5)"}},
        CLOSED,
        [0.003, 0.03],
        probes={"p": [0.58]},
        regions={"left": "x < 0.43"},
    ),
    by_transform({"mass": line.integral(), "probe.p": line.probe(0.58), "region.left": line.integral(0, 0.43)}),
)

line = Line(right=ABSORBING, data=[(0, 0.5, 2)], layers=[(0.611, 0.615, 0.004)])
add(
    "thin_barrier",
    ("thin feature", "jump in diffusivity", "flux", "first passage"),
    tables(
        INTERVAL,
        {"a": {"alpha": 1, "diffusivity": "where(0.611 < x < 0.615, 0.004, 1)", "initial": "2 * (x < 0.5)"}},
        {"xmin": "reflecting", "xmax": "absorbing"},
        [0.1, 0.5, 2],
        quantiles=[0.5],
    ),
    # From x, the mean time is the integral of y/K(y) from x to 1.
    by_transform({"mass": line.integral(), "flux.xmax": line.flux(1)}, mean=11 / 24 + 249 * 0.613 * 0.004),
)

line = Line(ABSORBING, ABSORBING, data=[(0.302, 0.304, 500)])
add(
    "thin_source",
    ("thin feature", "source", "fractional", "flux"),
    tables(
        INTERVAL,
        {"a": {"alpha": 0.8, "source": "500 * (0.302 < x < 0.304) * t^0.5"}},
        EXITS,
        [0.01, 0.1, 1],
        probes={"p": [0.41]},
    ),
    by_transform(
        {"mass": line.integral(), "probe.p": line.probe(0.41), "flux.xmin": line.flux(0)},
        signal=lambda z: math.gamma(1.5) / z**1.5,
    ),
)

line = Line(UNIT_VALUE, ABSORBING, drift=50)
add(
    "drift_layer",
    ("drift", "fixed", "flux"),
    tables(
        INTERVAL,
        {"a": {"alpha": 1, "drift": [50]}},
        {"xmin": {"fixed": 1}, "xmax": "absorbing"},
        [0.01, 0.02, 0.05],
        probes={"layer": [0.983]},
    ),
    by_transform({"mass": line.integral(), "probe.layer": line.probe(0.983), "flux.xmax": line.flux(1)}, signal=step),
    coarse=40,
    fine=320,
)

line = Line(data=[(0, 1, 1)], drift=30)
add(
    "sediment",
    ("drift", "fractional"),
    tables(
        INTERVAL,
        {"a": {"alpha": 0.7, "drift": [30], "initial": 1}},
        CLOSED,
        [1e-3, 0.01, 0.1],
        probes={"wall": [1]},
        regions={"layer": "x > 0.957"},
    ),
    by_transform({"probe.wall": line.probe(1), "region.layer": line.integral(0.957)}),
    coarse=30,
    fine=240,
)

line = Line(right=robin(3), release=0.283)
add(
    "robin",
    ("robin", "several states", "point release", "fractional", "flux", "first passage"),
    tables(
        INTERVAL,
        {"fast": {"alpha": 0.9, "initial": {"point": [0.283]}}, "slow": {"alpha": 0.5, "diffusivity": 0.1}},
        {"xmin": "reflecting", "xmax": {"robin": {"fast": 3, "slow": 0.3}}},
        [0.05, 0.5, 5],
        {"fast -> slow": 2, "slow -> fast": 1},
        quantiles=[0.5],
    ),
    by_transform({"mass": line.integral(), "flux.xmax": line.flux(1)}, shares=(1, 0)),
)

line = Line(left=UNIT_VALUE)
add(
    "fixed",
    ("fixed", "fractional", "flux"),
    tables(
        INTERVAL,
        {"a": {"alpha": 0.4}},
        {"xmin": {"fixed": "t"}, "xmax": "reflecting"},
        [1e-3, 0.03, 1],
        probes={"p": [0.317]},
    ),
    # G = t on the wall is U = z^(1 - alpha) / z^2.
    by_transform(
        {"mass": line.integral(), "probe.p": line.probe(0.317), "flux.xmin": line.flux(0)}, signal=lambda z: z**-1.4
    ),
)

line = Line(UNIT_INFLOW, robin(20), drift=20)  # outflow is J.n = v U
add(
    "column",
    ("drift", "inflow", "immobile", "several states", "fractional", "flux"),
    tables(
        INTERVAL,
        {"water": {"alpha": 1, "diffusivity": 0.05, "drift": [1]}, "clay": {"alpha": 0.6, "diffusivity": 0}},
        {"xmin": {"inflow": {"water": "t < 0.5"}}, "xmax": "outflow"},
        [0.4, 1, 1.5, 4],
        {"water -> clay": 1, "clay -> water": 0.7},
    ),
    by_transform({"mass": line.integral(), "flux.xmax": line.flux(1)}, shares=(1, 0), signal=step, stop=0.5),
)

line = Line(right=ABSORBING, data=[(0.213, 0.577, 1)])
add(
    "cycle",
    ("several states", "jump", "first passage"),
    tables(
        INTERVAL,
        {
            "a": {"alpha": 1, "initial": "0.213 < x < 0.577"},
            "b": {"alpha": 0.95, "diffusivity": 0.2},
            "c": {"alpha": 1, "diffusivity": 0.03},
        },
        {"xmin": "reflecting", "xmax": "absorbing"},
        [0.05, 0.2, 1],
        {"a -> b": 12, "b -> c": 10, "c -> a": 11},
        probes={"p": [0.66]},
        quantiles=[0.5],
    ),
    by_transform({"mass": line.integral(), "probe.p": line.probe(0.66)}, shares=(1, 0, 0)),
)

# With the drift -k x, the moments obey m1' = -k m1 and m2' = 2 - 2 k m2. The density at the walls is 1e-13.
add(
    "well",
    ("drift", "point release", "fractional"),
    tables(
        INTERVAL | {"lower": -2.5, "upper": 2.5},
        {"a": {"alpha": 0.7, "drift": ["-10 * x"], "initial": {"point": [0.613]}}},
        CLOSED,
        [0.01, 0.1, 1],
        regions={"position": "x"},
        msd_origin=[0],
    ),
    by_transform(
        {
            "region.position": Observable(lambda s: 0.613 / (s + 10)),
            "msd": Observable(lambda s: (0.613**2 + 2 / s) / (s + 20)),
        }
    ),
    coarse=70,
    fine=560,
)
