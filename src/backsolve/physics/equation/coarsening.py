"""A coarser grid for an equation, and the interpolation of its unknowns from there."""

import numpy as np
from scipy.spatial import KDTree

from backsolve.arrays import Array, Operator
from backsolve.linalg.grid_transfer import coarse_lines, grid_lines, interpolation
from backsolve.mesh.mesh import Mesh, grid
from backsolve.mesh.space import Part, Space

_LEAST = 8_000  # vertices, below which a coarser level costs more in Python than it saves
_RATIO = {2: 4, 3: 2}


def coarser_grid(mesh: Mesh) -> Mesh | None:
    """A grid on some of this mesh's lines, if it is a large one that `grid` made."""
    if mesh.dimension not in _RATIO or len(mesh.points) < _LEAST or mesh.regions:
        return None
    lines = grid_lines(mesh.points)
    if lines is None or np.prod([len(line) for line in lines]) != len(mesh.points):
        return None
    coarse = grid(coarse_lines(mesh.points, _RATIO[mesh.dimension]), simplices=not mesh.element.box)
    alike = coarse.boundaries.keys() == mesh.boundaries.keys() and np.isclose(coarse.volumes.sum(), mesh.volumes.sum())
    return coarse if alike else None


def prolongation(coarse: Space, fine: Space) -> Operator:
    """Multilinear for fields on the nodes; any other value is taken from the nearest coarse one."""

    def of_part(values: Array, source: Part, target: Part) -> Array:
        if source.kind == "nodes" and (lines := grid_lines(source.points)) is not None:
            return np.asarray(interpolation(lines, target.points, x_fastest=True) @ values)
        return np.asarray(values[KDTree(source.points).query(target.points)[1]])

    return lambda whole: np.concatenate(
        [of_part(whole[coarse.slices[name]], coarse.parts[name], part) for name, part in fine.parts.items()]
    )
