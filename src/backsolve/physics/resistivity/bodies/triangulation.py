"""Graded triangles inside a polygon, by Delaunay refinement (Chew 1989) and Laplacian smoothing."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import Delaunay, KDTree

from backsolve.arrays import Array, Indices, Mask
from backsolve.errors import InputError
from backsolve.mesh.mesh import Mesh
from backsolve.physics.resistivity.bodies.rings import sides, signed_area

_SMOOTHINGS = 4


def triangulate(polygon: Array, width: Callable[[Array], Array]) -> Mesh:
    """Triangles of about `width` at each place. The polygon's vertices, which must be that close, come first."""
    points, lengths = polygon, sides(polygon)
    middles = KDTree((polygon + np.roll(polygon, -1, axis=0)) / 2.0)
    while True:
        centres, radii = _circumcircles(points[_triangles(points, polygon)])
        widths = width(centres)
        distances, nearest = middles.query(centres)
        # A vertex in the circle on a side of the polygon could take that side out of the triangulation.
        wanted = np.flatnonzero((radii > 0.75 * widths) & (distances > 0.6 * lengths[nearest]))
        wanted = wanted[_inside(centres[wanted], polygon)]
        if not len(wanted):
            break
        wanted = wanted[np.argsort(-(radii / widths)[wanted], kind="stable")]
        points = np.vstack([points, _thinned(centres[wanted], np.maximum(0.75 * widths, 0.7 * radii)[wanted])])
    for _ in range(_SMOOTHINGS):
        cells = _triangles(points, polygon)
        sums = np.zeros_like(points)
        np.add.at(sums, cells, points[cells].mean(axis=1, keepdims=True))
        inner = slice(len(polygon), None)
        points = np.vstack([polygon, sums[inner] / np.bincount(cells.ravel(), minlength=len(points))[inner, None]])
    mesh = Mesh(points, _triangles(points, polygon))
    whole = len(mesh.outer_facets) == len(polygon) and len(np.unique(mesh.cells)) == len(points)
    if not whole or not np.isclose(mesh.volumes.sum(), abs(signed_area(polygon))):
        raise InputError("the rim through the electrodes touches itself; check their positions, or give --mesh (mesh=)")
    return mesh


def _triangles(points: Array, polygon: Array) -> Indices:
    """The Delaunay triangles inside the polygon. Only one with all corners on the polygon can be outside or flat."""
    cells: Indices = Delaunay(points - polygon.mean(axis=0)).simplices.astype(np.int64)
    doubtful = np.flatnonzero((cells < len(polygon)).all(axis=1))
    corners = points[cells[doubtful]]
    arms = corners[:, 1:] - corners[:, :1]
    flat = np.abs(np.linalg.det(arms)) < 1e-7 * np.square(arms).sum(axis=(1, 2))
    return np.delete(cells, doubtful[flat | ~_inside(corners.mean(axis=1), polygon)], axis=0)


def _inside(points: Array, polygon: Array) -> Mask:
    """By the parity of the sides that a ray along x crosses."""
    (x, y), (dx, dy) = polygon.T, (np.roll(polygon, -1, axis=0) - polygon).T
    row, side = np.nonzero((y > points[:, 1:]) != (np.roll(y, -1) > points[:, 1:]))
    crossed = points[row, 0] < x[side] + (points[row, 1] - y[side]) * dx[side] / dy[side]
    return np.asarray(np.bincount(row[crossed], minlength=len(points)) % 2 == 1)


def _circumcircles(corners: Array) -> tuple[Array, Array]:
    arms = corners[:, 1:] - corners[:, :1]
    offsets = np.linalg.solve(2.0 * arms, np.square(arms).sum(axis=2, keepdims=True))[..., 0]
    return corners[:, 0] + offsets, np.linalg.norm(offsets, axis=1)


def _thinned(points: Array, radii: Array) -> Array:
    """The points, less any within the radius of an earlier one that is kept."""
    keep = np.ones(len(points), dtype=bool)
    for index, near in enumerate(KDTree(points).query_ball_point(points, radii)):
        if keep[index]:
            keep[[other for other in near if other > index]] = False
    return np.asarray(points[keep])
