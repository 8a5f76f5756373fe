"""Absorbing windows in reflecting walls, where the solution is singular like the root of the distance to an edge."""

import cmath
import math

from benchmarks.exact.problem import Answer, ExactProblem, tables

PROBLEMS = []


def disc_mean_time(half_angle: float, start: complex) -> float:
    """To leave the unit disc through the arc about 1 (Caginalp and Chen, 2012)."""
    edge = cmath.exp(1j * half_angle)
    root = cmath.sqrt(1 - start * edge) * cmath.sqrt(1 - start / edge)
    return (1 - abs(start) ** 2) / 4 + math.log(abs(1 - start + root) / (2 * math.sin(half_angle / 2)))


def add_disc(name: str, half_angle: float, initial: object, mean: float) -> None:
    window = {"kind": "absorbing", "where": f"abs(atan2(y, x)) < {half_angle}"}
    states, walls = {"a": {"alpha": 1, "initial": initial}}, {"default": "reflecting", "window": window}
    features = ("window", "curved", "first passage", *(["point release"] if isinstance(initial, dict) else []))
    case = tables({"shape": "disc", "radius": 1}, states, walls, [1], quantiles=[0.5])
    PROBLEMS.append(ExactProblem(name, features, case, 0.12, 0.03, lambda _: Answer(mean=mean)))


add_disc("disc_narrow_window", 0.1, {"point": [0, 0]}, disc_mean_time(0.1, 0))
add_disc("disc_wide_window", 0.7, {"point": [0.4, 0.5]}, disc_mean_time(0.7, 0.4 + 0.5j))
# The logarithm is harmonic, so its mean over the disc is its value at the centre.
add_disc("disc_window_uniform_start", 0.3, 1, disc_mean_time(0.3, 0) - 1 / 8)


def added_length(opening: float) -> float:
    """By conformal mapping, a central opening in the end of a strip of width 1 resists like this much more strip.

    The disturbance dies like exp(-2 pi x), and returns from the other end of a strip of length 2 as 1e-11.
    """
    return -math.log(math.sin(math.pi * opening / 2)) / math.pi


STRIP = {"shape": "rectangle", "upper": [2, 1]}
WALLS = {"default": "reflecting", "window": {"kind": "absorbing", "where": "x > 2 - 1e-9 and abs(y - 0.5) < 0.115"}}
# From x, the mean time over a cross-section is (L^2 - x^2)/2 + L added_length.
ESCAPE = Answer(mean=2**2 / 3 + 2 * added_length(0.23))
FILLED = {"a": {"alpha": 1, "initial": 1}}
CURRENT = 1 / (2 + added_length(0.23))

PROBLEMS += [
    ExactProblem(
        "strip_window",
        ("window", "first passage"),
        tables(STRIP, FILLED, WALLS, [1], quantiles=[0.5]),
        [24, 12],
        [128, 64],
        lambda _: ESCAPE,
    ),
    # By t = 60 the slowest mode has decayed by exp(-100). Over a cross-section, the mean density is 1 - current x.
    ExactProblem(
        "strip_window_current",
        ("window", "fixed", "flux"),
        tables(STRIP, {"a": {"alpha": 1}}, WALLS | {"xmin": {"fixed": 1}}, [60]),
        [24, 12],
        [128, 64],
        lambda _: Answer({"flux.window": [CURRENT], "mass": [2 - 2 * CURRENT]}),
    ),
    ExactProblem(
        "box_slit",
        ("window", "first passage"),
        tables({"shape": "box", "upper": [2, 1, 0.5]}, FILLED, WALLS, [1], quantiles=[0.5]),
        [12, 6, 3],
        [40, 20, 10],
        lambda _: ESCAPE,
    ),
]
