"""A case with its exact answer."""

import dataclasses
import json
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

import fpe_internal as fpe
from benchmarks.hard.cache import cached

type Tables = Mapping[str, Any]
type Resolution = Literal["coarse", "fine"] | int | float | Sequence[int] | None

_DIMENSIONS = {"interval": 1, "rectangle": 2, "polygon": 2, "disc": 2, "box": 3, "ball": 3, "file": 2}
_RESOLUTION_KEYS = {"interval": "cells", "rectangle": "cells", "box": "cells", "file": "refine"}


@dataclass(frozen=True)
class Answer:
    """Columns of observables.csv at the output times; escape times by their fraction; the mean, if it is known.

    A column is good to 1e-8 of its largest magnitude, and an escape time to 1e-8 of itself.
    """

    columns: Mapping[str, Any] = field(default_factory=dict)
    quantiles: Mapping[float, float] = field(default_factory=dict)
    mean: float | None = None


@dataclass(frozen=True)
class ExactProblem:
    """`tables` are those of a case file whose mesh has no size. `coarse` and `fine` are `cells`, `size` or `refine`.

    `features` name what makes it hard for a mesh. `evaluate` takes the tables, and gives the answer.
    """

    name: str
    features: tuple[str, ...]
    tables: Tables
    coarse: Any
    fine: Any
    evaluate: Callable[[Tables], Answer] = field(repr=False)

    @property
    def dimension(self) -> int:
        return _DIMENSIONS[self.tables["mesh"].get("shape", "file")]

    @property
    def times(self) -> list[float]:
        return list(self.tables["time"]["output"])

    def toml(self, resolution: Resolution = None, degree: int | None = None, **solver: Any) -> str:
        """The case file. With no `resolution` or no `degree`, it leaves that to the solver."""
        mesh = dict(self.tables["mesh"])
        if resolution is not None:
            key = _RESOLUTION_KEYS.get(mesh.get("shape", "file"), "size")
            mesh[key] = (
                {"coarse": self.coarse, "fine": self.fine}[resolution] if isinstance(resolution, str) else resolution
            )
        if degree is not None:
            mesh["degree"] = degree
        lines = []
        for name, table in {**self.tables, "mesh": mesh, "solver": solver}.items():
            if table:
                lines += [f"[{name}]", *(f"{_key(key)} = {_inline(value)}" for key, value in table.items()), ""]
        return "\n".join(lines)

    def case(self, resolution: Resolution = None, degree: int | None = None, **solver: Any) -> fpe.Case:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / f"{self.name}.toml"
            path.write_text(self.toml(resolution, degree, **solver))
            return fpe.read_case(path)

    def answer(self) -> Answer:
        """From the cache, unless a file of this package has changed."""

        def compute() -> dict[str, Any]:
            answer = self.evaluate(self.tables)
            return dataclasses.asdict(answer) | {"columns": {k: list(map(float, v)) for k, v in answer.columns.items()}}

        sources = [path.read_text(encoding="utf-8") for path in sorted(Path(__file__).parent.glob("*.py"))]
        stored = cached(f"exact {self.name} {self.tables} {sources}", compute)
        columns = {name: np.array(values) for name, values in stored["columns"].items()}
        return Answer(columns, {float(level): t for level, t in stored["quantiles"].items()}, stored["mean"])


def tables(
    mesh: Tables, states: Tables, boundary: Tables, times: Sequence[float], rates: Tables | None = None, **observe: Any
) -> Tables:
    switching = {"rates": rates} if rates else {}
    return dict(
        mesh=mesh, states=states, switching=switching, boundary=boundary, time={"output": times}, observe=observe
    )


def _key(name: str) -> str:
    return name if name.isidentifier() else json.dumps(name)


def _inline(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_inline(item)}" for key, item in value.items()) + " }"
    return json.dumps(value)
