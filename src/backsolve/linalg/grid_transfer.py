"""Multilinear interpolation from a tensor grid, which gives coarse spaces for any mesh that the grid is laid over.

A grid is its `lines`, the increasing coordinates along each axis. Its nodes are numbered with the last axis fastest.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.parallel import threads
from backsolve.parallel.domain_sums import DomainSums

_PIECE = 2**19  # entries of a restriction that are multiplied at once, which bounds the intermediate product
_ON_LINE = 1e-9  # of a cell: a point this near a grid line lies on it


def grid_lines(points: Array) -> list[Array] | None:
    """The coordinates along each axis, if the points are those of a tensor grid."""
    scale = 1e9 / (np.ptp(points, axis=0).max() or 1.0)
    lines = [axis[np.unique(np.round((axis - axis.min()) * scale), return_index=True)[1]] for axis in points.T]
    return lines if np.prod([len(line) for line in lines], dtype=float) <= 1.5 * len(points) else None


def coarse_lines(points: Array, ratio: float) -> list[Array]:
    """A grid `ratio` times coarser than the points: some of their lines if they form a grid, else their quantiles."""
    lines = grid_lines(points)
    if lines is None:
        extent = np.ptp(points, axis=0)
        counts = extent * (len(points) / np.prod(extent)) ** (1.0 / len(extent)) / ratio
        return [
            np.unique(np.quantile(axis, np.linspace(0, 1, max(2, int(n) + 1))))
            for axis, n in zip(points.T, counts, strict=True)
        ]
    picks = (np.linspace(0, len(line) - 1, int(np.ceil((len(line) - 1) / ratio)) + 1) for line in lines)
    return [line[np.round(pick).astype(int)] for line, pick in zip(lines, picks, strict=True)]


def fractional_indices(lines: Sequence[Array], points: Array) -> list[Array]:
    """Each point's index along each axis: i + f, if it lies the fraction f of the way from line i to the next."""
    return [np.interp(axis, line, np.arange(len(line))) for line, axis in zip(lines, points.T, strict=True)]


def nearest_nodes(lines: Sequence[Array], points: Array) -> Indices:
    """The numbers of the grid nodes that are the nearest of some point, sorted."""
    index = tuple(np.round(exact).astype(np.int64) for exact in fractional_indices(lines, points))
    return np.unique(np.ravel_multi_index(index, tuple(len(line) for line in lines)))


def node_indices(lines: Sequence[Array], nodes: Indices) -> tuple[Indices, ...]:
    """The index along each axis of the grid nodes with these numbers."""
    return np.unravel_index(nodes, tuple(len(line) for line in lines))


def node_points(lines: Sequence[Array], nodes: Indices) -> Array:
    """The coordinates of the grid nodes with these numbers: (count, dimension)."""
    return np.column_stack([line[index] for line, index in zip(lines, node_indices(lines, nodes), strict=True)])


def interpolation(lines: Sequence[Array], points: Array, x_fastest: bool = False) -> Sparse:
    """The matrix of multilinear interpolation from all grid nodes to the points. Outside the grid it is constant.

    With `x_fastest` the nodes are numbered as a mesh's vertices are, with the first axis fastest.
    """
    if x_fastest:
        lines, points = lines[::-1], points[:, ::-1]
    columns, weights, size = np.zeros((len(points), 1), dtype=np.int32), np.ones((len(points), 1)), 1
    for line, exact in zip(lines[::-1], fractional_indices(lines, points)[::-1], strict=True):
        exact = np.where(np.abs(exact - exact.round()) < _ON_LINE, exact.round(), exact)[:, None]
        low = np.minimum(exact.astype(np.int32), len(line) - 2)
        columns = np.hstack([columns + size * (low + side) for side in (0, 1)])
        weights = np.hstack([weights * (low + 1 - exact), weights * (exact - low)])
        size *= len(line)
    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
    matrix = sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(points), size))
    matrix.eliminate_zeros()
    return matrix


def prolongation_from_grid(
    lines: Sequence[Array], points: Array, kept: Indices | None = None
) -> tuple[Sparse, Indices]:
    """Interpolation to the points from some grid nodes, and those nodes: `kept`, by default the `nearest_nodes`.

    Leaving out the nodes with no point near keeps the columns independent. Rows are scaled to sum to one.
    """
    kept = nearest_nodes(lines, points) if kept is None else kept

    def rows(some: Array) -> Sparse:
        matrix = interpolation(lines, some)[:, kept]
        matrix.data /= np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
        return matrix

    return sparse.vstack(threads.each(rows, np.array_split(points, 1 + 8 * len(points) // _PIECE)), format="csr"), kept


def galerkin(left: Sparse, matrix: Sparse, right: Sparse) -> Sparse:
    """leftᵀ × matrix × right, whose rows are divided among the threads."""
    restriction = left.T.tocsr()
    pieces = max(len(threads.chunks(left.shape[1], least=200)), left.nnz // _PIECE)
    ends = np.linspace(0, left.shape[1], pieces + 1).astype(int)
    parts = threads.each(lambda i: restriction[ends[i] : ends[i + 1]] @ matrix @ right, range(pieces))
    return sparse.vstack(parts, format="csr")


def prolongation_of_fields(
    lines: Sequence[Array], points: Array, fields: Indices, sums: DomainSums | None = None
) -> tuple[Sparse, Array]:
    """Interpolation from the grid for each field by itself, and the grid indices of each coarse unknown.

    A point of the field −1 gets a row of zeros. With `sums`, the coarse unknowns are those of all ranks' points.
    """
    each = (sums or DomainSums()).each
    blocks, positions = [sparse.csr_array((len(points), 0))], [np.empty((0, len(lines)))]
    for field in np.unique(np.concatenate(each(np.flatnonzero(np.bincount(fields + 1)[1:])))):
        own = fields == field
        kept = np.unique(np.concatenate(each(nearest_nodes(lines, points[own]))))
        matrix = prolongation_from_grid(lines, points[own], kept)[0]
        starts = matrix.indptr[np.append(0, np.cumsum(own))]
        blocks.append(sparse.csr_array((matrix.data, matrix.indices, starts), shape=(len(points), len(kept))))
        positions.append(np.transpose(node_indices(lines, kept)))
    return blocks[1] if len(blocks) == 2 else sparse.hstack(blocks, format="csr"), np.vstack(positions)
