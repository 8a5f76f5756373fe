"""Polygons, and the corners at which the solution is singular."""

import math

import numpy as np
from scipy import special

from benchmarks.exact.problem import Answer, ExactProblem, Tables, tables

OPEN = {"default": "absorbing"}
L_SHAPE = {"shape": "polygon", "vertices": [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]]}
# Trefethen and Betcke, 2006
L_SHAPE_EIGENVALUE = 9.6397238440219


def wedge(angle: float, both_absorb: bool = True):
    """A release in an endless wedge whose side at the angle 0 absorbs. Its other side absorbs or reflects.

        G = 1/(angle t) exp(-(r^2 + r0^2)/4t) sum of I_n(r r0/2t) sin(n theta) sin(n theta0)

    The outputs are so early that less than 1e-10 has reached the polygon's other walls.
    """

    def polar(point: list[float]) -> tuple[float, float]:
        return math.hypot(*point), math.atan2(point[1], point[0]) % (2 * math.pi)

    def evaluate(case: Tables) -> Answer:
        t, n = np.array(case["time"]["output"]), (np.arange(1, 200) - (0 if both_absorb else 0.5)) * np.pi / angle
        (r0, theta0), (r, theta) = polar(case["states"]["a"]["initial"]["point"]), polar(case["observe"]["probes"]["p"])
        start, n = np.sin(n * theta0), n[:, None]
        probe = start @ (special.ive(n, r * r0 / (2 * t)) * np.sin(n * theta)) * np.exp(-((r - r0) ** 2) / (4 * t))
        xi = r0**2 / (8 * t)
        over_radius = t * np.sqrt(2 * np.pi * xi) * (special.ive((n - 1) / 2, xi) + special.ive((n + 1) / 2, xi))
        mass = start @ (over_radius * (1 - np.cos(n * angle)) / n)
        return Answer({"mass": mass / (angle * t), "probe.p": probe / (angle * t)})

    return evaluate


def l_shape_reach(angles: np.ndarray) -> np.ndarray:
    """The distance from the inner corner to the outer walls."""
    return 1 / np.maximum(abs(np.cos(angles)), abs(np.sin(angles)))


def l_shape_rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Radii, angles and weights of Gauss points. With r = rho^3, powers of r^(2/3) are polynomials."""
    points, weights = special.roots_sh_legendre(40)
    angles = (np.arange(6)[:, None] + points).ravel() * np.pi / 4
    reach = l_shape_reach(angles)
    areas = np.outer(3 * points**5 * weights, reach**2 * np.tile(weights, 6) * np.pi / 4)
    return np.outer(points**3, reach).ravel(), np.tile(angles, len(points)), areas.ravel()


def l_shape_mode():
    """The first eigenfunction: sum of c_n J_n(sqrt(eigenvalue) r) sin(n theta), fitted to vanish on the outer walls."""
    orders = np.array([2 * k / 3 for k in range(1, 72, 2) if k % 3])  # the others lack its symmetries

    def terms(r: np.ndarray, theta: np.ndarray) -> np.ndarray:
        wavenumber = math.sqrt(L_SHAPE_EIGENVALUE)
        sizes = special.jv(orders, wavenumber * math.sqrt(2))
        return special.jv(orders, wavenumber * np.c_[r]) / sizes * np.sin(orders * np.c_[theta])

    angles = np.linspace(0, 0.75 * np.pi, 300)  # up to its axis of symmetry
    on_wall = terms(l_shape_reach(angles), angles)
    coefficients = np.r_[1, np.linalg.lstsq(on_wall[:, 1:], -on_wall[:, 0])[0]]
    return lambda r, theta: terms(r, theta) @ coefficients


def l_shape_decay(case: Tables) -> Answer:
    """Only the first mode is left: the next that a uniform start excites has the eigenvalue 31.9."""
    mode, (r, theta, areas) = l_shape_mode(), l_shape_rule()
    values, (x, y) = mode(r, theta), case["observe"]["probes"]["p"]
    amplitude = areas @ values / (areas @ values**2) * np.exp(-L_SHAPE_EIGENVALUE * np.array(case["time"]["output"]))
    mass, probe = amplitude * (areas @ values), amplitude * mode(math.hypot(x, y), math.atan2(y, x))
    return Answer({"mass": mass, "flux.default": L_SHAPE_EIGENVALUE * mass, "probe.p": probe})


def l_shape_harmonic(case: Tables) -> Answer:
    """The harmonic part stays. The mode decays like E_alpha(-2 pi^2 t^alpha), which is erfcx for alpha = 1/2."""
    (r, theta, areas), (x, y) = l_shape_rule(), case["observe"]["probes"]["p"]
    decay = special.erfcx(2 * np.pi**2 * np.sqrt(case["time"]["output"]))
    mass = areas @ (r ** (2 / 3) * np.sin(2 * theta / 3)) + 4 / np.pi**2 * decay
    steady = math.hypot(x, y) ** (2 / 3) * math.sin(2 * math.atan2(y, x) / 3)
    return Answer({"mass": mass, "probe.p": steady + math.sin(math.pi * x) * math.sin(math.pi * y) * decay})


def released(x: float, y: float) -> Tables:
    return {"a": {"alpha": 1, "initial": {"point": [x, y]}}}


# The angle is measured from the middle of the domain, so that the cut of atan2 lies outside it.
HARMONIC = "hypot(x, y)^(2/3) * cos(2/3 * atan2(-x - y, y - x))"
NOTCHED = {"shape": "polygon", "vertices": [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [1, -1], [1, -0.25]]}
HEIGHT = math.sqrt(3) / 2
EARLY = [0.002, 0.004, 0.008]

PROBLEMS = [
    ExactProblem(
        "l_shape_decay",
        ("corner", "flux"),
        tables(L_SHAPE, {"a": {"alpha": 1, "initial": 1}}, OPEN, [1, 1.1], probes={"p": [-0.13, 0.21]}),
        0.15,
        0.04,
        l_shape_decay,
    ),
    ExactProblem(
        "l_shape_harmonic",
        ("corner", "fixed", "fractional"),
        tables(
            L_SHAPE,
            {"a": {"alpha": 0.5, "initial": f"{HARMONIC} + sin(pi * x) * sin(pi * y)"}},
            {"default": {"fixed": HARMONIC}},
            [1e-3, 0.01, 0.1],
            probes={"p": [-0.13, 0.21]},
        ),
        0.15,
        0.04,
        l_shape_harmonic,
    ),
    ExactProblem(
        "l_shape_release",
        ("corner", "point release"),
        tables(L_SHAPE, released(-0.06, 0.09), OPEN, EARLY, probes={"p": [-0.11, -0.03]}),
        0.06,
        0.02,
        wedge(1.5 * math.pi),
    ),
    ExactProblem(
        "notch_release",
        ("corner", "point release"),
        tables(NOTCHED, released(-0.09, 0.05), OPEN, EARLY, probes={"p": [-0.05, -0.08]}),
        0.06,
        0.02,
        wedge(2 * math.pi - math.atan(0.25)),
    ),
    ExactProblem(
        "half_absorbing_wall",
        ("corner", "window", "point release"),
        tables(
            {"shape": "rectangle", "lower": [-1.013, 0], "upper": [0.987, 1]},
            released(-0.06, 0.07),
            {"default": "reflecting", "window": {"kind": "absorbing", "where": "y < 1e-9 and x > 0"}},
            EARLY,
            probes={"p": [0.05, 0.09]},
        ),
        [40, 20],
        [128, 64],
        wedge(math.pi, both_absorb=False),
    ),
    # In an equilateral triangle, the mean time is the product of the distances to the sides, over the height.
    ExactProblem(
        "triangle_release",
        ("point release", "first passage"),
        tables(
            {"shape": "polygon", "vertices": [[0, 0], [1, 0], [0.5, HEIGHT]]},
            released(0.4, 0.2),
            OPEN,
            [0.02],
            quantiles=[0.5],
        ),
        0.08,
        0.02,
        lambda _: Answer(mean=0.2 * (0.4 * HEIGHT - 0.1) * (0.6 * HEIGHT - 0.1) / HEIGHT),
    ),
]
