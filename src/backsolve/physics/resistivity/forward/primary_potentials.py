"""The potentials of electrodes in uniform ground under any surface, with their singularity removed.

Take w = 1/r + 1/r′, from the electrode and from its image above the ground. The current that w sends through the
surface, fed back in there, gives a smooth potential s, which the mesh resolves well; by reciprocity it is the feed
times the electrodes' fields. The potential of a unit current is w + s over the current that leaves through the whole
boundary. Under a plane surface s vanishes.
"""

import numpy as np
from scipy import sparse

from backsolve.arrays import Array
from backsolve.mesh.element import Element
from backsolve.physics.resistivity.meshing.local_mesh import LocalMesh
from backsolve.physics.resistivity.meshing.survey_mesh import SurveyMesh

_RIM = 64  # points along each side of the mesh
_BLOCK = 16  # electrodes at a time


def uniform_potentials(survey_mesh: SurveyMesh, mesh: LocalMesh, places: Array, fields: Array) -> Array:
    """The table of potentials in ground of 1 Ω·m among electrodes at `places`, whose discrete fields are given."""
    tops = np.column_stack([places[:, :2], survey_mesh.tops(places[:, :2])])
    sources = np.column_stack([places[:, :2], survey_mesh.elevations(places)])
    images = 2.0 * tops - sources
    with np.errstate(divide="ignore"):
        direct = np.sum([1.0 / np.linalg.norm(sources[:, None] - each, axis=2) for each in (sources, images)], axis=0)
    np.fill_diagonal(direct, 0.0)
    if not np.ptp(survey_mesh.tops(mesh.low[mesh.tree.layers == 0, :2])) and not np.ptp(tops[:, 2]):
        return np.asarray(direct / (4.0 * np.pi))
    points, normals, softening, on_points = _surface(survey_mesh, mesh)
    seen, table = on_points @ fields, np.empty_like(direct)
    currents = _far_angles(survey_mesh, mesh, sources) + _far_angles(survey_mesh, mesh, images)
    for block in (slice(first, first + _BLOCK) for first in range(0, len(places), _BLOCK)):
        feeds = _solid_angles(points, normals, softening, sources[block])
        feeds += _solid_angles(points, normals, softening, images[block]) if (tops > sources)[block].any() else feeds
        table[:, block] = (direct[:, block] + (feeds @ seen).T) / (currents[block] + feeds.sum(axis=1))
    return np.asarray((table + table.T) / 2.0)


def _surface(survey_mesh: SurveyMesh, mesh: LocalMesh) -> tuple[Array, Array, Array, sparse.csr_array]:
    """Gauss points on the true surface: where, their outward normals times their areas, the square of a length below
    which 1/r is not resolved there, and the matrix that takes a field to them."""
    reference, weights = Element(2, box=True).quadrature(4)
    low, widths = mesh.low[mesh.tree.layers == 0, :2], mesh.widths[mesh.tree.layers == 0, :2]
    level = (low[:, None] + widths[:, None] * reference).reshape(-1, 2)
    areas, heights = np.outer(widths.prod(axis=1), weights).ravel(), survey_mesh.tops(level)
    step = 1e-3 * np.sqrt(areas)
    slopes = [(survey_mesh.tops(level + step[:, None] * unit) - heights) / step for unit in np.eye(2)]
    normals = areas[:, None] * np.column_stack([-slopes[0], -slopes[1], np.ones(len(areas))])
    on_points = mesh.interpolation(np.column_stack([level, mesh.depths[0] * (heights > survey_mesh.heights(level))]))
    return np.column_stack([level, heights]), normals, 0.05 * areas, on_points


def _solid_angles(points: Array, normals: Array, softening: Array, sources: Array) -> Array:
    """That each piece of the surface subtends at each source."""
    points, sources = points - sources[0], sources - sources[0]
    squares = (points**2).sum(axis=1) + softening - 2.0 * sources @ points.T + (sources**2).sum(axis=1, keepdims=True)
    return np.asarray(((points * normals).sum(axis=1) - sources @ normals.T) / (squares * np.sqrt(squares)))


def _far_angles(survey_mesh: SurveyMesh, mesh: LocalMesh, sources: Array) -> Array:
    """The solid angle of the sides and the bottom: that of a cone from the surface's rim to a point far below.

    Each of its triangles has the angle of Van Oosterom and Strackee (1983).
    """
    low, high = mesh.low[:, :2].min(axis=0), (mesh.low + mesh.widths)[:, :2].max(axis=0)
    corners = np.array([low, [high[0], low[1]], high, [low[0], high[1]], low])
    level = np.column_stack([np.interp(np.arange(4 * _RIM) / _RIM, np.arange(5), axis) for axis in corners.T])
    rim = np.column_stack([level, survey_mesh.tops(level)])
    keel = np.append((low + high) / 2.0, min(rim[:, 2].min(), sources[:, 2].min()) - np.ptp(corners, axis=0).max())
    a, b, c = (np.broadcast_to(each, rim.shape) - sources[:, None] for each in (np.roll(rim, -1, axis=0), rim, keel))
    lengths = [np.linalg.norm(corner, axis=2) for corner in (a, b, c)]
    below = lengths[0] * lengths[1] * lengths[2]
    for first, second, length in ((a, b, lengths[2]), (b, c, lengths[0]), (c, a, lengths[1])):
        below = below + (first * second).sum(axis=2) * length
    return np.asarray(2.0 * np.arctan2((a * np.cross(b, c)).sum(axis=2), below).sum(axis=1))
