"""Whether the 95% intervals of a joint fit, of one on the log scale, and of one to replicates cover the truth.

The data are one sine mode on an interval of length L, which for the order 1/2 decays as erfcx(D (pi / L)^2 sqrt(t)).
"""

import argparse
import dataclasses
import functools
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.integrate import quad_vec
from scipy.optimize import curve_fit
from scipy.special import erfcx

import fpe_internal as fpe
from benchmarks.harness import Figure

CASE = """
parameters = { alpha = 0.6, D = 0.3, length = 1, depth = 0.7, stay = "(D * pi^2)^(-1 / alpha)" }
mesh = { shape = "interval", upper = "length", cells = 4, degree = 4 }
states.a = { alpha = "alpha", diffusivity = "D", initial = "sin(pi * x / length)" }
observe.probes.centre = ["length / 2"]
time.end = 1
"""
ALPHA, D = 0.5, 0.2
_OPTIONS = {"vary": {"alpha": (0.1, 1), "D": (0.01, 10)}, "starts": 1, "compare": False}
_TRIALS, _LEAST_SHARE = 100, 0.88


def mode(times: np.ndarray, length: float) -> np.ndarray:
    return erfcx(D * (np.pi / length) ** 2 * np.sqrt(times))


def _truth(alpha: float, diffusivity: float) -> dict[str, float]:
    return {"alpha": alpha, "D": diffusivity, "stay": (diffusivity * np.pi**2) ** (-1 / alpha)}


def joint(random: np.random.Generator) -> tuple[fpe.Fit, dict[str, float]]:
    """Two raw recoveries of unequal noise, each with a depth of its own and divided by its 8 frames before t = 0."""
    times = np.r_[-8:0, np.geomspace(0.01, 30, 30)]
    experiments, truth = [], _truth(ALPHA, D)
    for name, length, depth, noise in [("short", 1, 0.6, 0.004), ("long", 2, 0.8, 0.012)]:
        signal = np.where(times < 0, 1, 1 - depth * mode(times.clip(0), length))
        data = {"t": times, "roi": 500 * (signal + noise * random.standard_normal(len(times)))}
        experiments.append({"name": name, "data": data, "set": {"length": length}, "vary": {"depth": (0.1, 1)}})
        truth[f"depth[{name}]"] = depth
    match = {"1 - depth * probe.centre": "roi / before(roi)"}
    return fpe.Fit(time="t", match=match, experiments=experiments, **_OPTIONS), truth


def logarithmic(random: np.random.Generator) -> tuple[fpe.Fit, dict[str, float]]:
    """A tail over six decades of time, with noise of 5% of each value."""
    times = np.geomspace(0.01, 1e4, 25)
    data = {"t": times, "c": mode(times, 1) * np.exp(0.05 * random.standard_normal(len(times)))}
    return fpe.Fit(data=data, time="t", match={"probe.centre": "c"}, scale="log", **_OPTIONS), _truth(ALPHA, D)


def replicates(count: int, variation: float, random: np.random.Generator) -> tuple[fpe.Fit, dict[str, float]]:
    """Curves with noise of 0.01, whose D varies from one to the next by the share `variation`.

    The truth is the best fit to the mean curve of their whole population.
    """
    times = np.geomspace(0.01, 30, 20)
    lengths = np.exp(-variation / 2 * random.standard_normal(count))  # D enters as D / length^2
    curves = {f"cell{k}": mode(times, own) + 0.01 * random.standard_normal(len(times)) for k, own in enumerate(lengths)}
    return fpe.Fit(
        data={"t": times, **curves}, time="t", match={"probe.centre": list(curves)}, **_OPTIONS
    ), _of_mean_curve(tuple(times), variation)


@functools.cache
def _of_mean_curve(times: tuple[float, ...], variation: float) -> dict[str, float]:
    """A spread of D flattens the mean curve, and so lowers its order."""

    def curve(times: np.ndarray, alpha: float, diffusivity: float) -> np.ndarray:
        """The Mittag-Leffler function, as a mixture of exponentials."""
        angle, rate = alpha * np.pi, diffusivity * np.pi**2

        def part(u: float) -> np.ndarray:
            return np.exp(-((rate * u) ** (1 / alpha)) * times) / (u**2 + 2 * u * np.cos(angle) + 1)

        return np.sin(angle) / angle * quad_vec(part, 0, np.inf)[0]

    deviates, weights = np.polynomial.hermite_e.hermegauss(12)
    mean = np.average([mode(np.array(times), own) for own in np.exp(-variation / 2 * deviates)], 0, weights)
    return _truth(*curve_fit(curve, times, mean, [ALPHA, D])[0])


def _coverage(label: str, case: fpe.Case, make: Callable, trials: int) -> Iterator[Figure]:
    fits = []
    for seed in range(trials):
        table, truth = make(np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore", category=fpe.AccuracyWarning):
            result = fpe.fit(dataclasses.replace(case, fit=table))
        fits.append(result.parameters | result.derived)
    for name, value in truth.items():
        covered = sum(found[name].interval[0] <= value <= found[name].interval[1] for found in fits)
        detail = f"median {np.median([found[name].value for found in fits]):.3g}, truth {value:.3g}"
        yield Figure(f"{label}: intervals that cover {name}, of {trials}", covered, detail, _LEAST_SHARE * trials)
    alarms = sum(any(own.status != "determined" for own in found.values()) for found in fits)
    yield Figure(f"{label}: fits that are wrongly doubted, of {trials}", alarms)


def figures(options: argparse.Namespace) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "case.toml")).write_text(CASE)
        case = fpe.read_case(path)
    trials = 1 if options.quick else _TRIALS
    yield from _coverage("joint fit", case, joint, trials)
    yield from _coverage("log scale", case, logarithmic, trials)
    for count, variation in [(12, 0.2), (3, 0.2), (6, 0.02), (6, 0)]:
        label = f"{count} replicates that vary by {variation:.0%}"
        yield from _coverage(label, case, functools.partial(replicates, count, variation), trials)
