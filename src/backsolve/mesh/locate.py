"""Finding points and named parts in a mesh."""

from typing import Any

import numpy as np

from backsolve.arrays import Array, Indices, Mask
from backsolve.errors import InputError, require_real, unknown_name
from backsolve.mesh.mesh import Mesh
from backsolve.mesh.space import format_point, on_points

_SLACK = 1e-7  # of a cell
_MANY_CELLS = 50_000  # below this a tree of all cells takes only hundredths of a second


def as_points(given: Any, dimension: int, what: str) -> Array:
    """A user's coordinates as (count, dimension), also from one point, or in 1D from a list of numbers."""
    given = require_real(given, f"a coordinate of {what}")
    try:
        points = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be an array of coordinates") from None
    if points.ndim < 2 and (dimension == 1 or points.size == dimension):
        points = points.reshape(-1, dimension)
    if points.ndim != 2 or points.shape[1] != dimension or not len(points):
        raise InputError(f"{what} have shape {points.shape}, but need a row of {dimension} coordinates each")
    return points


class OutsideMeshError(InputError):
    """A point, number `row`, is not in the mesh."""

    def __init__(self, what: str, row: int, point: Array, mesh: Mesh) -> None:
        box = f"which spans {format_point(mesh.points.min(axis=0))} to {format_point(mesh.points.max(axis=0))}"
        self.row = row
        self.cause = f"at {format_point(point)} " + (
            f"lies outside the mesh, {box}" if np.isfinite(point).all() else "is not finite"
        )
        super().__init__(f"{what} {row} (counting from 0) {self.cause}")


def locate(mesh: Mesh, points: Array, what: str) -> tuple[Indices, Array]:
    """The cell of each point, and its reference coordinates there. `what` names one of them in a message."""
    outside = ~np.isfinite(points).all(axis=1)
    if not outside.any():
        cells = _search_unstructured(mesh, points) if mesh.shape is None else _search_grid(mesh, mesh.shape, points)
        reference, excess = _reference(mesh, cells, points)
        outside = excess > _SLACK
    if outside.any():
        raise OutsideMeshError(what, int(np.argmax(outside)), points[np.argmax(outside)], mesh)
    return cells, reference


def nearest_cells(mesh: Mesh, points: Array) -> tuple[Indices, Mask]:
    """The cell that each point lies in or beside, and whether it lies there. The cells need only be nearly affine."""
    from scipy.spatial import KDTree

    tree, cells, excess = KDTree(mesh.centres), [], []
    for some in np.array_split(points, 1 + len(points) // 4096):
        near = tree.query(some, min(64, len(mesh.cells)))[1].reshape(len(some), -1)
        beyond = _reference(mesh, near, some[:, None])[1]
        cells.append(near[np.arange(len(some)), beyond.argmin(axis=1)])
        excess.append(beyond.min(axis=1))
    return np.concatenate(cells), np.concatenate(excess) < 0.25


def _reference(mesh: Mesh, cells: Indices, points: Array) -> tuple[Array, Array]:
    """The points' reference coordinates in these cells, and how far they lie outside them."""
    offsets = points - mesh.points[mesh.cells[cells, 0]]
    reference = np.einsum("...ab,...b->...a", mesh.inverse_jacobians_of(cells), offsets)
    top = reference.max(axis=-1) if mesh.element.box else reference.sum(axis=-1)
    return reference, np.maximum(top - 1.0, -reference.min(axis=-1))


def _search_grid(mesh: Mesh, shape: tuple[int, ...], points: Array) -> Indices:
    """The cell of each point in a tensor grid, by binary search along each axis."""
    index, stride = [], 1
    for axis, count in enumerate(shape):
        inner_lines = mesh.points[stride * np.arange(1, count), axis]
        index.append(np.searchsorted(inner_lines, points[:, axis], side="right"))
        stride *= count + 1
    return np.asarray(np.ravel_multi_index(tuple(index), shape, order="F"))


def _search_unstructured(mesh: Mesh, points: Array) -> Indices:
    """The cell of each point: try those with the nearest centres, and for the few points left, all cells.

    A few points in a large mesh are first sought in the cells about their nearest vertices, for a tree of all cells
    would take seconds to build.
    """
    from scipy.spatial import KDTree

    total, cells, lost = len(mesh.cells), np.zeros(len(points), dtype=np.int64), np.arange(len(points))
    searches = [np.arange(total)]
    if total > _MANY_CELLS and total > 200 * len(points):
        marked = np.zeros(len(mesh.points), dtype=bool)
        marked[KDTree(mesh.points, balanced_tree=False).query(points, 4)[1]] = True
        searches.insert(0, np.flatnonzero(marked[mesh.cells].any(axis=1)))
    for among in searches:
        tree = KDTree(mesh.centres if len(among) == total else mesh.centres_of(among))
        for tried in (min(6, len(among)), min(48, len(among))):
            near = among[tree.query(points[lost], tried)[1].reshape(len(lost), tried)]
            excess = _reference(mesh, near, points[lost, None])[1]
            cells[lost] = near[np.arange(len(lost)), excess.argmin(axis=1)]
            lost = lost[excess.min(axis=1) > _SLACK]
        if not len(lost):
            break
    for index in lost:
        excess = _reference(mesh, np.arange(total), points[index])[1]
        cells[index] = excess.argmin()
        if excess.min() > _SLACK:
            break  # it will be refused, so the others do not matter
    return cells


def facets_of(mesh: Mesh, where: Any) -> Indices:
    """The facets of a named boundary or a tuple of them, or the outer ones whose middles satisfy a function of x."""
    if isinstance(where, tuple):
        return np.unique(np.concatenate([facets_of(mesh, each) for each in where]))
    if callable(where):
        middles = mesh.points[mesh.facet_vertices(mesh.outer_facets)].mean(axis=1)
        return _require_any(mesh.outer_facets[on_points(where, middles, "the choice of boundary") != 0], "boundary")
    if where not in mesh.boundaries:
        raise unknown_name("boundary", where, mesh.boundaries)
    return mesh.boundaries[where]


def cells_of(mesh: Mesh, where: Any) -> Indices:
    """The cells of a named region, or those whose centres satisfy a function of x."""
    if callable(where):
        return _require_any(np.flatnonzero(on_points(where, mesh.centres, "the choice of subdomain")), "mesh")
    if where not in mesh.regions:
        raise unknown_name("boundary or region", where, [*mesh.boundaries, *mesh.regions])
    return mesh.regions[where]


def _require_any(chosen: Indices, of: str) -> Indices:
    if not len(chosen):
        raise InputError(f"the function of x chooses no part of the {of}")
    return chosen
