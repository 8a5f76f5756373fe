"""The script that `gmsh_process` runs: a JSON request on standard input, a pickled mesh into a file.

It must not import this package, which would start MPI in a process that is no rank.
"""

import importlib
import json
import os
import pickle
import resource
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

type Gmsh = Any  # the module, which is imported where its failure can be reported
type GroupsOf = Callable[[int, int], list[str]]


def polygon(gmsh: Gmsh, corners: list[list[float]], size: float) -> GroupsOf:
    geo = gmsh.model.geo
    points = [geo.addPoint(x, y, 0) for x, y in corners]
    sides = [geo.addLine(start, end) for start, end in zip(points, points[1:] + points[:1], strict=True)]
    geo.addPlaneSurface([geo.addCurveLoop(sides)])
    geo.synchronize()
    _generate(gmsh, 2, size)
    return lambda dimension, tag: [f"side{tag}"] if dimension == 1 else []


def unit_ball(gmsh: Gmsh, dimension: int, size: float, refine: int, order: int) -> GroupsOf:
    if dimension == 2:
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    else:
        gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.synchronize()
    _generate(gmsh, dimension, size)
    for _ in range(refine):
        gmsh.model.mesh.refine()
    gmsh.model.mesh.setOrder(order)
    return lambda dimension, tag: []


def read(gmsh: Gmsh, path: str, legacy: bool) -> GroupsOf:
    _limit_memory(2**30 + 100 * os.path.getsize(path))
    # Version 2 gives each element a group, but gmsh keeps groups by entity, and would merge those that share
    # one. With the two tags switched, each entity is exactly one group.
    gmsh.option.setNumber("Mesh.SwitchElementTags", legacy)
    gmsh.option.setNumber("Mesh.IgnoreParametrization", 1)
    gmsh.merge(path)

    def groups_of(dimension: int, tag: int) -> list[str]:
        if tag < 0:  # to the API that means every entity
            raise ValueError(f"the tag {tag} is negative")
        tags = [tag] if legacy else gmsh.model.getPhysicalGroupsForEntity(dimension, tag)
        numbers = [abs(int(number)) for number in tags if number]
        names = [gmsh.model.getPhysicalName(dimension, number) for number in numbers]
        return [*map(str, numbers), *filter(None, names)]

    return groups_of


def _generate(gmsh: Gmsh, dimension: int, size: float) -> None:
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    # Otherwise short sides would spread their size inwards, and the estimate of the cell count would fail.
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(dimension)


def _limit_memory(extra: int) -> None:
    """Make a damaged count of nodes an error, instead of a request for all the machine's memory."""
    if sys.platform == "linux":
        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        if soft == resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + extra, hard))


def _mesh(gmsh: Gmsh, groups_of: GroupsOf) -> dict[str, object]:
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    tags, blocks = tags[order], []
    for dimension, entity in gmsh.model.getEntities():
        groups = groups_of(dimension, entity)
        for element_type, numbers, nodes in zip(*gmsh.model.mesh.getElements(dimension, entity), strict=True):
            name = gmsh.model.mesh.getElementProperties(element_type)[0]
            blocks.append((name, np.searchsorted(tags, nodes).reshape(len(numbers), -1), groups))
    points = coordinates.reshape(-1, 3)[order]
    return {"points": points, "blocks": blocks, "geometry_dimension": gmsh.model.getDimension()}


def _result(task: str, options: dict[str, Any]) -> dict[str, object]:
    try:
        gmsh = importlib.import_module("gmsh")
    except OSError as error:
        return {"no_library": str(error)}
    except ImportError as error:
        return {"no_module": str(error)}
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        return _mesh(gmsh, _TASKS[task](gmsh, **options))
    except Exception as error:  # gmsh raises nothing more specific
        return {"error": str(error).replace(options.get("path", "\0"), "the file") or "gmsh gave no reason"}


_TASKS: dict[str, Callable[..., GroupsOf]] = {"polygon": polygon, "unit_ball": unit_ball, "read": read}

if __name__ == "__main__":
    request = json.load(sys.stdin)
    Path(request["output"]).write_bytes(pickle.dumps(_result(request["task"], request["options"])))
