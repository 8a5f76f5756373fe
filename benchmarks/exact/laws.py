"""Tempered and given memories, decay, membranes, walls by state, and changing coefficients."""

import numpy as np

from benchmarks.exact.inversion import along_vertical_line
from benchmarks.exact.kinetics import by_transform
from benchmarks.exact.problem import Answer, ExactProblem, Tables, tables
from benchmarks.exact.resolvents import ABSORBING, Line, Wall, product

INTERVAL, CLOSED = {"shape": "interval"}, {"default": "reflecting"}
PROBLEMS = []

line = Line(ABSORBING, ABSORBING, release=0.371)
PROBLEMS.append(
    ExactProblem(
        "interval_tempered",
        ("tempering", "point release", "flux", "first passage"),
        tables(
            INTERVAL,
            {"a": {"alpha": 0.5, "tempering": 20, "initial": {"point": [0.371]}}},
            {"xmin": "absorbing", "xmax": "absorbing"},
            [1e-3, 0.01, 0.1],
            probes={"p": [0.613]},
            quantiles=[0.5],
        ),
        20,
        160,
        # The mean is that of order 1 times phi'(0).
        by_transform(
            {"mass": line.integral(), "probe.p": line.probe(0.613), "flux.xmin": line.flux(0)},
            mean=0.371 * 0.629 / 2 * 0.5 / 20**0.5,
        ),
    )
)

across, along = Line(right=ABSORBING, data=[(0.213, 0.577, 1)]), Line(data=[(0, 0.41, 1)])
PROBLEMS.append(
    ExactProblem(
        "square_decay",
        ("decay", "memory", "jump", "immobile", "several states", "flux"),
        tables(
            {"shape": "rectangle"},
            {
                "free": {"memory": "s + 0.3 * s^0.5", "decay": 2, "initial": "0.213 < x < 0.577 and y < 0.41"},
                "bound": {"alpha": 0.6, "diffusivity": 0, "decay": 5},
            },
            CLOSED | {"xmax": "absorbing"},
            [0.02, 0.1, 0.6],
            {"free -> bound": 4, "bound -> free": 1},
            probes={"p": [0.66, 0.52]},
        ),
        12,
        64,
        by_transform(
            {
                "mass": product(across.integral(), along.integral()),
                "probe.p": product(across.probe(0.66), along.probe(0.52)),
                "flux.xmax": product(across.flux(1), along.integral()),
            },
            shares=(1, 0),
        ),
    )
)

# J.n = 4 (U - U outside), over the whole rim. A density of 1 outside is U = z^(1 - alpha) / z.
line = Line(right=Wall(8 * np.pi, -1, 8 * np.pi), dimension=2)
PROBLEMS.append(
    ExactProblem(
        "disc_membrane",
        ("outside", "robin", "curved", "fractional", "flux"),
        tables(
            {"shape": "disc", "radius": 1},
            {"a": {"alpha": 0.7}},
            {"default": {"robin": 4, "outside": 1}},
            [0.003, 0.03, 0.3],
            probes={"p": [0.48, 0.64]},
        ),
        0.16,
        0.04,
        by_transform(
            {"mass": line.integral(), "probe.p": line.probe(0.8), "flux.default": line.flux(1)},
            signal=lambda z: z**-0.7,
        ),
    )
)


def walls_by_state(case: Tables) -> Answer:
    """U = P^-1 g + sum of a_k v_k cosh(q_k x), with the eigenpairs (q^2, v) of P / K. At x = 1 the first state's U
    vanishes, and the second's has -K U' = 2 U."""
    orders, diffusivities = np.array([1, 0.6]), np.array([1, 0.1])

    def transforms(z: np.ndarray) -> np.ndarray:
        """[z, (the mass of each state, the flux)]"""
        p = z[:, None, None] ** orders * np.eye(2) + [[3, -1], [-3, 1]]
        uniform = np.linalg.solve(p, np.array([[0.7], [0.3]]))[..., 0]
        squares, modes = np.linalg.eig(p / diffusivities[:, None])
        slopes = np.sqrt(squares) * np.tanh(np.sqrt(squares))
        at_wall = modes * np.stack([np.ones_like(slopes), 2 + diffusivities[1] * slopes], axis=1)
        amplitudes = np.linalg.solve(at_wall, -(uniform * [1, 2])[..., None])
        contents = uniform + (modes @ (amplitudes * (slopes / squares)[..., None]))[..., 0]
        flux = -(modes @ (amplitudes * slopes[..., None]))[..., 0] @ diffusivities
        return np.c_[z[:, None] ** (orders - 1) * contents, flux]

    values = np.array([along_vertical_line(transforms, t) for t in case["time"]["output"]])
    return Answer(dict(zip(("mass.fast", "mass.slow", "flux.xmax"), values.T, strict=True)))


PROBLEMS.append(
    ExactProblem(
        "interval_by_state",
        ("by state", "robin", "several states", "fractional", "flux"),
        tables(
            INTERVAL,
            {"fast": {"alpha": 1, "initial": 0.7}, "slow": {"alpha": 0.6, "diffusivity": 0.1, "initial": 0.3}},
            {"xmin": "reflecting", "xmax": {"by_state": {"fast": "absorbing", "slow": {"robin": 2}}}},
            [0.003, 0.05, 1],
            {"fast -> slow": 3, "slow -> fast": 1},
        ),
        20,
        160,
        walls_by_state,
    )
)


def changing_diffusivity(case: Tables) -> Answer:
    """At order 1, K(t) = 1 + 0.8 sin(20 t) only changes the clock, to the integral of K."""
    t, k = np.array(case["time"]["output"]), np.arange(1, 400, 2) * np.pi
    decay = np.exp(-np.outer(t + 0.04 * (1 - np.cos(20 * t)), k**2))
    return Answer({"mass": decay @ (8 / k**2), "flux.xmax": 4 * decay.sum(axis=1) * (1 + 0.8 * np.sin(20 * t))})


def tide(case: Tables) -> Answer:
    """A Gaussian that the drift 2 cos(3 t) carries along. Less than 1e-10 of it reaches the walls."""
    t = np.array(case["time"]["output"])
    variance = 0.02 + 0.1 * t
    return Answer(
        {"probe.p": np.sqrt(0.02 / variance) * np.exp(-((0.47 - 2 / 3 * np.sin(3 * t)) ** 2) / (2 * variance))}
    )


PROBLEMS += [
    ExactProblem(
        "interval_changing_diffusivity",
        ("changing", "flux"),
        tables(
            INTERVAL,
            {"a": {"alpha": 1, "diffusivity": "1 + 0.8 * sin(20 * t)", "initial": 1}},
            {"xmin": "absorbing", "xmax": "absorbing"},
            [0.01, 0.1, 0.25],
        ),
        20,
        160,
        changing_diffusivity,
    ),
    ExactProblem(
        "interval_tide",
        ("changing", "drift"),
        tables(
            INTERVAL | {"lower": -2.5, "upper": 2.5},
            {"a": {"alpha": 1, "diffusivity": 0.05, "drift": ["2 * cos(3 * t)"], "initial": "exp(-25 * x^2)"}},
            CLOSED,
            [0.2, 0.5, 0.9],
            probes={"p": [0.47]},
        ),
        100,
        500,
        tide,
    ),
]
