"""A mesh of boxes or of simplices: its geometry, facets and named boundaries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import permutations
from math import factorial, prod

import numpy as np
from numpy.typing import ArrayLike

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError, require_real
from backsolve.limits import require_cells
from backsolve.mesh.element import Element

_TINY = 1e-30
_BATCH = 2**13  # cells whose geometry is worked out together, few enough to stay in the cache
_SIDES = {
    1: ("left", "right"),
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells that are affine images of the unit box or simplex. Make one with `grid` or `read_mesh`.

    A facet's number is its cell's number times the facets of a cell, plus its place in the cell.
    """

    points: Array
    """The vertices: (count, dimension)."""
    cells: Indices
    """The vertices of each cell. Those of a box are numbered with x fastest."""
    shape: tuple[int, ...] | None = None
    """For a grid of boxes, its cells along each axis, else None. Cells and vertices are numbered with x fastest."""
    boundaries: Mapping[str, Indices] = field(default_factory=dict)
    """The facets of each named boundary."""
    regions: Mapping[str, Indices] = field(default_factory=dict)
    """The cells of each named subdomain."""

    @property
    def dimension(self) -> int:
        """The number of coordinates: 1, 2 or 3."""
        return int(self.points.shape[1])

    @cached_property
    def element(self) -> Element:
        return Element(self.dimension, box=self.cells.shape[1] == 2**self.dimension)

    @cached_property
    def centres(self) -> Array:
        """The centroid of each cell: (cells, dimension)."""
        return np.concatenate([self.centres_of(cells) for cells in self._batches()])

    def centres_of(self, cells: Indices | slice) -> Array:
        """The centroids of some cells."""
        return np.asarray(self.points[self.cells[cells]].mean(axis=1))

    def _batches(self) -> list[slice]:
        return [slice(first, first + _BATCH) for first in range(0, max(len(self.cells), 1), _BATCH)]

    def _jacobians_of(self, cells: Indices | slice) -> Array:
        """The Jacobians of some cells, with the cells last: (dimension, dimension, cells)."""
        slopes = self.element.gradients(Element(self.dimension, self.element.box, 0).nodes)[:, 0]
        corners = np.ascontiguousarray(self.points.take(self.cells[cells].T, axis=0).transpose(2, 0, 1), dtype=float)
        return np.asarray(slopes[:, 1:] @ (corners[:, 1:] - corners[:, :1]))

    @property
    def jacobians(self) -> Array:
        """d(position) / d(reference position): (cells, dimension, dimension)."""
        return np.concatenate([self._jacobians_of(cells).transpose(2, 0, 1) for cells in self._batches()])

    @cached_property
    def inverse_jacobians(self) -> Array:
        """The inverse of each cell's Jacobian. One entry of all cells lies together in memory."""
        inverses = np.empty((self.dimension, self.dimension, len(self.cells)))
        for cells in self._batches():
            inverses[:, :, cells] = _inverses(self._jacobians_of(cells))
        return inverses.transpose(2, 0, 1)

    def inverse_jacobians_of(self, cells: Indices | slice) -> Array:
        """Give the inverse Jacobians of some cells. For a few cells, those of the whole mesh are not formed."""
        if isinstance(cells, slice) or "inverse_jacobians" in vars(self) or 8 * cells.size >= len(self.cells):
            return np.asarray(self.inverse_jacobians[cells])
        inverses = np.ascontiguousarray(_inverses(self._jacobians_of(cells.ravel())).transpose(2, 0, 1))
        return inverses.reshape(*cells.shape, self.dimension, self.dimension)

    @cached_property
    def volumes(self) -> Array:
        """The length, area or volume of each cell."""
        determinants = np.concatenate([_determinants(self._jacobians_of(cells)) for cells in self._batches()])
        return np.asarray(np.abs(determinants) * self.element.volume)

    @cached_property
    def positions(self) -> Array:
        """Each cell in the coordinates that nested dissection cuts: its indices in a grid, else its centre."""
        return self.centres if self.shape is None else self.positions_of(np.arange(len(self.cells)))

    def positions_of(self, cells: Indices) -> Array:
        """The `positions` of some cells."""
        if self.shape is None:
            return self.centres_of(cells)
        return np.column_stack(np.unravel_index(cells, self.shape, order="F")) * 1.0

    def split_facets(self, facets: Indices) -> tuple[Indices, Indices]:
        """Each facet's cell, and its place in that cell."""
        return np.divmod(facets, len(self.element.facet_nodes))

    def facet_vertices(self, facets: Indices) -> Indices:
        cells, sides = self.split_facets(facets)
        return self.cells[cells[:, None], self.element.facet_nodes[sides]]

    def facet_normals(self, facets: Indices) -> Array:
        """Each facet's outward normal, times its area (Nanson's formula)."""
        cells, sides = self.split_facets(facets)
        turned = np.einsum("fa,fab->fb", self.element.facet_normals[sides], self.inverse_jacobians_of(cells))
        return np.asarray(turned * (self.volumes[cells] / self.element.volume)[:, None])

    @cached_property
    def inner_facets(self) -> Indices:
        """The facets that two cells share, as each of them numbers it: (2, count)."""
        return self._twins(np.arange(len(self.cells) * len(self.element.facet_nodes)))

    def _twins(self, facets: Indices) -> Indices:
        """The pairs among these facets that have the same vertices: (2, count)."""
        vertices = np.sort(self.facet_vertices(facets))
        order = np.lexsort(vertices.T[:3])
        twins = np.flatnonzero((vertices[order[1:]] == vertices[order[:-1]]).all(axis=1))
        return np.array([facets[order[twins]], facets[order[twins + 1]]])

    @cached_property
    def outer_facets(self) -> Indices:
        """The facets on the boundary.

        Sorting all facets would take most of a large mesh's set-up. So each adds a hash of its vertices, by exclusive
        or, to the lowest of them. The two sides of an inner facet cancel, and only where something is left is sorted.
        """
        if self.shape is not None:
            return np.concatenate([self.boundaries[side] for side in _SIDES[self.dimension]])
        codes = np.random.default_rng(0).integers(0, 2**64, len(self.points), dtype=np.uint64) | np.uint64(1)
        left, lowest = np.zeros_like(codes), []
        for cells in self._batches():
            vertices = np.ascontiguousarray(self.cells[cells].T)[self.element.facet_nodes.T]
            lowest.append(vertices.min(axis=0).astype(np.int32))
            np.bitwise_xor.at(left, lowest[-1].ravel(), codes[vertices].prod(axis=0).ravel())
        unpaired = left != 0
        near = np.flatnonzero(np.concatenate([unpaired[each].T for each in lowest]))
        return near[~np.isin(near, self._twins(near))]


def _determinants(matrices: Array) -> Array:
    """The determinants of matrices whose last axis counts them. In 3D, LAPACK would take seconds on a large mesh."""
    if len(matrices) < 3:
        return np.asarray(np.linalg.det(matrices.transpose(2, 0, 1)))
    return np.asarray((matrices[0] * np.cross(matrices[1], matrices[2], axis=0)).sum(axis=0))


def _inverses(matrices: Array) -> Array:
    """The inverses of matrices whose last axis counts them. In 3D they come from Cramer's rule, for speed."""
    if len(matrices) < 3:
        return np.linalg.inv(matrices.transpose(2, 0, 1)).transpose(1, 2, 0)
    adjugates = np.stack([np.cross(matrices[i - 2], matrices[i - 1], axis=0) for i in range(3)], axis=1)
    return np.asarray(adjugates / (matrices[0] * adjugates[:, 0]).sum(axis=0))


def grid(
    cells: int | Sequence[int | ArrayLike], size: float | Sequence[float] = 1.0, *, simplices: bool = False
) -> Mesh:
    """Make a tensor grid in 1D, 2D or 3D.

    Its boundaries are named left and right (x), front and back (y in 3D), and bottom and top (the last axis in 2D and
    3D).

    Args:
        cells: An entry for each axis: the number of equal cells from 0 to `size`, or the increasing coordinates of the
            grid lines. One number makes a 1D grid.
        size: The length of all axes or of each, in any unit. An axis whose lines are given ignores it. Default 1.
        simplices: Whether to cut each box into two triangles or six tetrahedra. Default False.

    Returns:
        The mesh, with cells and vertices numbered x fastest.
    """
    entries = [cells] if isinstance(cells, int | np.integer) else list(cells)
    if len(entries) not in _SIDES:
        raise InputError(f"a grid has 1, 2 or 3 axes, not {len(entries)}; for grid lines in 1D, write [lines]")
    size, entries = require_real(size, "the size"), [require_real(each, "a grid line") for each in entries]
    if np.size(size) not in (1, len(entries)):
        raise InputError(f"size has {np.size(size)} entries, but the grid has {len(entries)} axes")
    count = prod(max(int(entry), 0) if isinstance(entry, int | np.integer) else np.size(entry) for entry in entries)
    require_cells(count * (factorial(len(entries)) if simplices else 1), "use a coarser grid")
    axes = []
    for name, entry, length in zip("xyz", entries, np.broadcast_to(size, len(entries)), strict=False):
        lines = (
            np.linspace(0.0, length if np.isfinite(length) else 0.0, max(int(entry), 0) + 1)
            if isinstance(entry, int | np.integer)
            else np.array(entry, float)
        )
        if lines.ndim != 1 or len(lines) < 2 or not (np.isfinite(lines).all() and (np.diff(lines) > 0).all()):
            raise InputError(f"the {name} axis needs a positive number of cells and size, or increasing lines")
        if not _TINY < np.diff(lines).min() <= np.abs(lines).max() * 2.0 < 1.0 / _TINY:
            raise InputError(f"the {name} axis is too small or too large to compute with; change its unit")
        axes.append(lines)
    boxes = logical_grid(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
    return _kuhn(boxes) if simplices and len(axes) > 1 else boxes


def _kuhn(boxes: Mesh) -> Mesh:
    """Kuhn's triangulation: a simplex for each path along the edges from a box's lowest corner to its highest."""
    paths = np.array([np.cumsum([0, *(1 << axis for axis in order)]) for order in permutations(range(boxes.dimension))])
    mesh = Mesh(boxes.points, boxes.cells.take(paths, axis=1).reshape(-1, boxes.dimension + 1))
    corners = paths[:, mesh.element.facet_nodes].reshape(-1, boxes.dimension)  # of all the facets in a box
    boundaries = {}
    for name, facets in boxes.boundaries.items():
        cells, sides = boxes.split_facets(facets)
        within = np.flatnonzero(np.isin(corners, boxes.element.facet_nodes[sides[0]]).all(axis=1))
        boundaries[name] = (cells[:, None] * len(corners) + within).ravel()
    return Mesh(mesh.points, mesh.cells, None, boundaries)


def logical_grid(vertices: Array) -> Mesh:
    """The mesh whose vertex (i, j, ...) lies at vertices[i, j, ...], such as a grid that follows terrain."""
    dimension = vertices.shape[-1]
    lines = vertices.shape[:-1]
    shape = tuple(count - 1 for count in lines)
    index = np.unravel_index(np.arange(np.prod(shape)), shape, order="F")
    corners = np.ravel_multi_index(tuple(Element(dimension, True).nodes.astype(int).T), lines, order="F")
    boundaries: dict[str, Indices] = {}
    for side, name in enumerate(_SIDES[dimension]):
        axis, high = divmod(side, 2)
        boundaries[name] = np.flatnonzero(index[axis] == high * (shape[axis] - 1)) * 2 * dimension + side
    cells = np.ravel_multi_index(index, lines, order="F")[:, None] + corners
    return Mesh(np.ascontiguousarray(vertices.reshape(-1, dimension, order="F")), cells, shape, boundaries)
