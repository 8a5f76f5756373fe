"""Whether the 95% intervals of a joint fit, and of a fit on the log scale, cover the truth.

The data are one sine mode on an interval of length L, which for the order 1/2 decays as erfcx(D (pi / L)^2 sqrt(t)).
"""

import argparse
import dataclasses
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.special import erfcx

import fpe_internal as fpe
from benchmarks.harness import Figure

CASE = """
parameters = { alpha = 0.6, D = 0.3, length = 1, depth = 0.7 }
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


def joint(random: np.random.Generator) -> tuple[fpe.Fit, dict[str, float]]:
    """Two raw recoveries of unequal noise, each with a depth of its own and divided by its 8 frames before t = 0."""
    times = np.r_[-8:0, np.geomspace(0.01, 30, 30)]
    experiments, truth = [], {"alpha": ALPHA, "D": D}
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
    return fpe.Fit(data=data, time="t", match={"probe.centre": "c"}, scale="log", **_OPTIONS), {"alpha": ALPHA, "D": D}


def _coverage(label: str, case: fpe.Case, make: Callable, trials: int) -> Iterator[Figure]:
    fits = []
    for seed in range(trials):
        table, truth = make(np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore", category=fpe.AccuracyWarning):
            fits.append(fpe.fit(dataclasses.replace(case, fit=table)).parameters)
    for name, value in truth.items():
        covered = sum(found[name].interval[0] <= value <= found[name].interval[1] for found in fits)
        detail = f"median {np.median([found[name].value for found in fits]):.3g}, truth {value}"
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
