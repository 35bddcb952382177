"""Cutting the image of a survey off at a depth.

The ground below stays in the inversion, for the readings see it whether or not it is shown.
"""

from dataclasses import replace

import numpy as np

from backsolve.inverse.result import Result
from backsolve.mesh.layers import cell_layers
from backsolve.mesh.mesh import Mesh, logical_grid


def cropped(result: Result, depth: float) -> Result:
    """The result with the cells above this depth. The lowest layer of them ends at it."""
    mesh = result.mesh
    layers, depths = cell_layers(mesh)
    count = int(np.searchsorted(depths, depth * (1.0 - 1e-9)))
    if count >= len(depths):
        return replace(
            result, notes=(*result.notes, f"The image ends at {depths[-1]:.3g} m, far below what the data see.")
        )
    kept, points = layers < count, mesh.points.copy()
    points[np.unique(mesh.cells[layers == count - 1, mesh.cells.shape[1] // 2 :]), -1] += depths[count] - depth
    if mesh.shape is not None:
        vertices = points.reshape(*(cells + 1 for cells in mesh.shape), -1, order="F")
        mesh = logical_grid(vertices[..., : count + 1, :])
    else:
        used, cells = np.unique(mesh.cells[kept], return_inverse=True)
        mesh = Mesh(points[used], cells.reshape(kept.sum(), -1), regions=dict(list(mesh.regions.items())[:count]))
    unknowns = dict(result.unknowns)
    for name, image in unknowns.items():
        if image.kind == "cells":
            extras = {key: column[kept] for key, column in image.extras.items()}
            unknowns[name] = replace(image, values=image.values[kept], points=mesh.centres, extras=extras)
    stages = {name: replace(stage, mesh=mesh) for name, stage in result.stages.items()}
    return replace(result, mesh=mesh, unknowns=unknowns, stages=stages, state=result.state | {"shown": kept})
