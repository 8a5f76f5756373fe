"""Example 5 against every rival at equal error. An error is relative, in the nodal values, at the worst time."""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure as Canvas

import fpe_internal as fpe
from benchmarks import contenders, example5
from benchmarks.example5 import END, WINDOW, unit_square
from benchmarks.harness import OUT, ROOT, Figure, isolated, process, timed
from fpe_internal.arrays import Array

ERRORS = (1e-4, 1e-6, 1e-8)
_COARSE = 24
_ONE = np.array([END])

type Runs = dict[float, tuple[float, float]]


def ours(domain: Any, times: Array, tolerance: float) -> tuple[float, Array]:
    seconds, solution = timed(lambda: fpe.solve(example5.problem(domain), times, fpe.Solver(tolerance=tolerance)))
    return seconds, np.array([[solution.field(state, t).x.array for state in "01"] for t in times])


class Arena:
    def __init__(self, cells: int, times: Array) -> None:
        self.cells, self.times = cells, times
        self.exact = ours(unit_square(cells), times, 1e-10)[1]

    def error(self, values: Array) -> float:
        return float((np.linalg.norm(values - self.exact, axis=(1, 2)) / np.linalg.norm(self.exact, axis=(1, 2))).max())

    def run(self, method: Callable[..., Array], *arguments: Any) -> tuple[float, float]:
        domain = unit_square(self.cells)
        seconds, values = timed(lambda: method(domain, *arguments))
        return seconds, self.error(values)

    def run_ours(self, tolerance: float) -> tuple[float, float]:
        seconds, values = min(
            (ours(unit_square(self.cells), self.times, tolerance) for _ in range(4)), key=lambda r: r[0]
        )
        return seconds, self.error(values)

    def least_nodes(self, error: float) -> int:
        """Found on a coarse mesh and not charged for: a contour's error hardly depends on the mesh."""
        coarse, guess = Arena(_COARSE, self.times), 2 if len(self.times) == 1 else int(-2 * np.log(error))
        return next(n for n in range(guess, 200) if coarse.run(contenders.contour, self.times, n, {})[1] <= error)


def figures(options: argparse.Namespace) -> Iterator[Figure]:
    cells = 16 if options.quick else 256
    one, many = Arena(cells, _ONE), Arena(cells, WINDOW)
    curves: dict[str, Runs] = {"fpe-internal": {error: one.run_ours(error) for error in ERRORS}}
    own, window = curves["fpe-internal"], many.run_ours(1e-8)
    for error, (seconds, reached) in own.items():
        yield Figure(f"ours at tolerance {error:g}: seconds", seconds, f"error {reached:.1e}")
    yield Figure("ours at 1e-08, 100 times: seconds", window[0], f"error {window[1]:.1e}")

    floor = min(timed(lambda domain=domain: contenders.poisson(domain))[0] for domain in map(unit_square, [cells] * 6))
    for error in ERRORS:
        yield Figure(f"ours at {error:g} / one Poisson solve", own[error][0] / floor, f"{floor:.3f} s", at_most=1.5)
    yield Figure("ours at 1e-08, 100 times / one Poisson solve", window[0] / floor, at_most=3)
    yield Figure("ours at 1e-06, 100 times / one Poisson solve", many.run_ours(1e-6)[0] / floor, at_most=3)

    def against(name: str, theirs: tuple[float, float], seconds: float, target: float | None) -> Figure:
        return Figure(
            f"{name} / ours", theirs[0] / seconds, f"{theirs[0]:.3g} s, error {theirs[1]:.1e}", at_least=target
        )

    contour = curves["SciPy contour"] = {}
    for error in ERRORS:
        nodes = one.least_nodes(error)
        contour[error] = one.run(contenders.contour, _ONE, nodes, contenders.SYMMETRIC)
        yield against(f"contour at {error:g}, {nodes} nodes", contour[error], own[error][0], 30)
    yield against("the same with SuperLU's defaults", one.run(contenders.contour, _ONE, nodes, {}), own[1e-8][0], 30)
    nodes = many.least_nodes(1e-8)
    for name, settings in (("", contenders.SYMMETRIC), (", SuperLU's defaults", {})):
        theirs = many.run(contenders.contour, WINDOW, nodes, settings)
        yield against(f"contour, 100 times, {nodes} nodes{name}", theirs, window[0], 100)

    steps, grading = _cheapest_pycaputo(1e-4)
    curves["pycaputo"] = {1e-4: one.run(contenders.pycaputo, steps, grading)}
    yield against(f"pycaputo at 1e-04, {steps} steps, grading {grading}", curves["pycaputo"][1e-4], own[1e-4][0], 100)

    textbook, error = _textbook(one)
    curves["textbook CQ, 1600 steps"] = {error: (textbook["seconds"], error)}
    yield against("textbook CQ, 1600 steps", (textbook["seconds"], error), own[1e-8][0], 250)
    whole = isolated(example5.solve, repeats=3, cells=cells, tolerance=1e-8)
    yield against("textbook CQ, whole process", (textbook["wall"], error), whole["wall"], 50)
    detail = f"textbook {textbook['peak_bytes'] / 1e6:.0f}; our whole process takes {whole['wall']:.2f} s"
    yield Figure("our peak memory, MB", whole["peak_bytes"] / 1e6, detail, at_most=400)
    stepped = isolated(example5.solve, cells=cells, steps=1600, reduction="none")
    apart = max(abs(a / b - 1) for a, b in zip(stepped["mass"], textbook["mass"], strict=True))
    detail = f"{stepped['time']:.3g} s; masses differ by {apart:.0e}"
    yield Figure("textbook CQ / our steps on the whole mesh", textbook["seconds"] / stepped["time"], detail, at_least=3)
    _draw(curves)


def _cheapest_pycaputo(error: float) -> tuple[int, float]:
    coarse = Arena(_COARSE, _ONE)
    settings = ((steps, grading) for steps in range(10, 400, 2) for grading in (2.0, 2.5, 3.0, 4.0))
    return next(setting for setting in settings if coarse.run(contenders.pycaputo, *setting)[1] <= error)


def _textbook(arena: Arena) -> tuple[dict[str, Any], float]:
    process(ROOT / "benchmarks/textbook_cq.py", "--cells", 4, "--steps", 2)  # compiles its forms
    with tempfile.TemporaryDirectory() as folder:
        result = process(
            ROOT / "benchmarks/textbook_cq.py", "--cells", arena.cells, "--save", path := Path(folder, "g.npy")
        )
        return result, arena.error(np.load(path)[:, 3:].T[None])


def _draw(curves: dict[str, Runs]) -> None:
    canvas = Canvas(figsize=(6, 3.8), layout="constrained")
    axes = canvas.add_subplot(xlabel="seconds, from finished mesh to solution", ylabel="relative error")
    for (name, runs), marker in zip(curves.items(), "os^D", strict=True):
        axes.loglog(*zip(*runs.values(), strict=True), marker=marker, label=name)
    axes.set_title("Example 5, one output time")
    axes.grid(alpha=0.3)
    axes.legend()
    canvas.savefig(OUT / "error_against_time.png", dpi=120)
