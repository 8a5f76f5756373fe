"""The cost of a fit, and whether its intervals cover the truth."""

import argparse
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chndtr

import fpe_internal as fpe
from benchmarks.harness import OUT, ROOT, Figure, process, timed

TRUTH = {"alpha": 0.6, "D": 2.0, "k_off": 0.5}
_START = {"alpha": 0.8, "D": 0.7, "k_off": 1.5}
_BOUNDS = {"alpha": (0.1, 1), "D": (0.1, 20), "k_off": (0.02, 20)}
COLUMN = ROOT / "demos/cases/two_region.toml"
_COLUMN_TRUTH, _PULSE = {"P": 70.0, "beta": 0.8, "omega": 0.9}, 3.102
# Enough for seven digits at these values.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(100)


def frap(cells: int) -> fpe.Case:
    case = fpe.read_case(ROOT / "benchmarks/frap.toml", {"mesh.cells": cells, **TRUTH})
    case.problem()  # builds the mesh, which is charged to neither side
    return case


def fitted(case: fpe.Case, solution: fpe.Solution, seed: int, compare: bool) -> dict:
    """Noise of 1% of the full recovery, which is the spot's area."""
    recovery = solution.observables["region.spot"] / (np.pi * 1.5**2)
    data = {"t": solution.times, "f": recovery + 0.01 * np.random.default_rng(seed).standard_normal(len(recovery))}
    table = fpe.Fit(data=data, time="t", match={"region.spot / (pi * 1.5^2)": "f"}, vary=_BOUNDS, compare=compare)
    with warnings.catch_warnings(action="ignore", category=fpe.AccuracyWarning):
        return fpe.fit(dataclasses.replace(case.updated(_START), fit=table)).parameters


def figures(options: argparse.Namespace) -> Iterator[Figure]:
    case = frap(16 if options.quick else 256)
    forward, solution = min((timed(case.solve) for _ in range(3)), key=lambda run: run[0])
    for compare in (False, True):
        seconds, found = timed(lambda compare=compare: fitted(case, solution, 0, compare))
        detail = f"{seconds:.3g} s, {forward:.3g} s; " + ", ".join(f"{k} {e.value:.3g}" for k, e in found.items())
        yield Figure(
            f"FRAP fit{' with the comparison' * compare} / one forward run", seconds / forward, detail, at_most=5
        )
    case, trials = frap(32), 2 if options.quick else 100
    solution = case.solve()
    fits = [fitted(case, solution, seed, compare=False) for seed in range(trials)]
    for name, truth in TRUTH.items():
        covered = sum(found[name].interval[0] <= truth <= found[name].interval[1] for found in fits)
        detail = f"median {np.median([found[name].value for found in fits]):.3g}, truth {truth}"
        yield Figure(f"95% intervals that cover {name}, of {trials}", covered, detail, at_least=0.85 * trials)
    yield from column_figures(options)
    if options.tritium:
        words = COLUMN, "--set", f"fit.data={Path(options.tritium).resolve()}"
        run = process("-m", "fpe_internal", "fit", *words, "--out", OUT, "--overwrite")
        yield Figure("tritium fit as a whole process: seconds", run["wall"], at_most=30)


def two_region_step(times: np.ndarray, P: float, beta: float, omega: float) -> np.ndarray:
    """The effluent of a semi-infinite column after a step (van Genuchten and Wierenga, 1976).

    It is the integral over tau < t of the density of the time tau spent mobile, times Goldstein's
    J(omega tau / beta, omega (t - tau) / (1 - beta)), which is the tail of a noncentral chi-squared law.
    """
    spans = times.clip(1e-12)[:, None]
    tau = spans * (_GAUSS_NODES + 1) / 2
    arrivals = np.sqrt(beta * P / (4 * np.pi * tau**3)) * np.exp(-P * (beta - tau) ** 2 / (4 * beta * tau))
    goldstein = 1 - chndtr(2 * omega * tau / beta, 2, 2 * omega * (spans - tau) / (1 - beta))
    return (spans / 2 * arrivals * goldstein) @ _GAUSS_WEIGHTS


def two_region_pulse(times: np.ndarray, *values: float) -> np.ndarray:
    return two_region_step(times, *values) - two_region_step(times - _PULSE, *values)


def closed_form_fit(case: fpe.Case, times: np.ndarray, measured: np.ndarray) -> dict[str, float]:
    """From the case's starting values alone, within its bounds, and with no check of any error."""
    start, bounds = [case.parameters[name] for name in _COLUMN_TRUTH], [case.fit.vary[name] for name in _COLUMN_TRUTH]
    found = least_squares(lambda values: two_region_pulse(times, *values) - measured, start, bounds=np.array(bounds).T)
    return dict(zip(_COLUMN_TRUTH, found.x.tolist(), strict=True))


def column_fit(case: fpe.Case, times: np.ndarray, measured: np.ndarray) -> dict[str, float]:
    table = dataclasses.replace(case.fit, data={"pore_volumes": times, "concentration": measured})
    with warnings.catch_warnings(action="ignore", category=fpe.AccuracyWarning):
        found = fpe.fit(dataclasses.replace(case, fit=table)).parameters
    return {name: estimate.value for name, estimate in found.items()}


def made_up_effluent(rows: int) -> tuple[np.ndarray, np.ndarray]:
    times = np.linspace(0.5, 7.5, rows)
    return times, two_region_pulse(times, *_COLUMN_TRUTH.values()) + 0.01 * np.random.default_rng(0).standard_normal(
        rows
    )


def column_figures(options: argparse.Namespace) -> Iterator[Figure]:
    """Our column is finite and the closed form's is not, which lowers our P by about 1."""
    case = fpe.read_case(COLUMN, {"fit.starts": 1} if options.quick else {})
    curve = np.loadtxt(options.tritium, delimiter=",", skiprows=1).T if options.tritium else made_up_effluent(36)
    repeats = range(1 if options.quick else 3)
    ours, theirs = (
        min((timed(lambda fit=fit: fit(case, *curve)) for _ in repeats), key=lambda run: run[0])
        for fit in (column_fit, closed_form_fit)
    )
    detail = "; ".join(
        f"{seconds:.2g} s: " + ", ".join(f"{name} {value:.4g}" for name, value in found.items())
        for seconds, found in (ours, theirs)
    )
    yield Figure("two-region fit / SciPy on the closed form, from one start", ours[0] / theirs[0], detail)
    if not options.quick:
        long_curve = made_up_effluent(7200)
        seconds = timed(lambda: column_fit(case, *long_curve))[0]
        yield Figure("two-region fit: 7,200 rows / 36 rows", seconds / ours[0], f"{seconds:.2g} s", at_most=3)
