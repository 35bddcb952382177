"""Smoothed aggregation, for systems whose modes of low energy are known (Vaněk, Mandel and Brezina 1996).

Nodes are gathered into aggregates. The modes, cut off at each aggregate's edge, make a tentative prolongation, and one
step of Jacobi's method smooths it. Two nodes count as neighbours only if they are close, for in a stretched cell the
entries of a system's matrix do not show which way the error is smooth; and only if no jump lies between them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Mask, Sparse
from backsolve.linalg.amg.greedy_aggregates import greedy_aggregates
from backsolve.parallel import ranks, threads
from backsolve.parallel.halo import Halo

_CLOSE = 1.9  # times the distance to the nearest node, which takes in the corners of a cube but no stretched side
_JUMP = 30.0  # the ratio of two nodes' stiffnesses from which they are kept apart
_FEWEST = 10  # nodes in the mean aggregate, for one that is flat or a line has nine at most
_DEPENDENT = 1e-10  # the share of its energy below which a mode adds nothing to the others on an aggregate
_POWER_STEPS = 8  # which bring the largest eigenvalue to within about a tenth, as the damping allows


@dataclass(frozen=True, eq=False)
class NearNullSpace:
    """The `modes` of low energy as columns, the node of each unknown, and the nodes' coordinates."""

    modes: Array
    nodes: Indices
    points: Array

    def of(self, chosen: Mask) -> "NearNullSpace":
        """Restrict the modes to some of the unknowns."""
        used, nodes = np.unique(self.nodes[chosen], return_inverse=True)
        return NearNullSpace(self.modes[chosen], nodes, self.points[used])

    def gathered(self) -> "NearNullSpace":
        """Join the modes of all ranks."""
        parts = ranks.allgather(self)
        firsts = np.cumsum([0, *(len(each.points) for each in parts)])
        nodes = np.concatenate([each.nodes + first for each, first in zip(parts, firsts, strict=False)])
        return NearNullSpace(
            np.vstack([each.modes for each in parts]), nodes, np.vstack([each.points for each in parts])
        )


def smoothed_aggregation(
    matrix: Sparse, space: NearNullSpace, always: bool, halo: Halo
) -> tuple[Sparse, NearNullSpace, Halo] | None:
    """The prolongation for a symmetric matrix, and the modes and rows of the coarse level. No aggregate spans ranks.

    Stretched cells give small aggregates, whose coarse matrix would be denser than this one. Unless it is wanted
    `always`, the result is then None.
    """
    aggregates, count = _aggregates(matrix, space)
    if not always and halo.sum(count * _FEWEST - len(space.points)) > 0:
        return None
    members = _membership(aggregates, count)
    points = (members @ space.points) / members.sum(axis=1)[:, None]
    tentative, modes, nodes = _tentative(space.modes, aggregates[space.nodes], count)
    coarse, inverse = halo.divided(len(modes)), 1.0 / matrix.diagonal()
    entries = tentative.data, tentative.indices + coarse.first, tentative.indptr
    tentative = halo.extended_rows(sparse.csr_array(entries, shape=(halo.own, coarse.total)))
    vector = np.random.default_rng(0).standard_normal(len(inverse))
    for _ in range(_POWER_STEPS):
        vector /= np.linalg.norm(vector)
        vector = inverse * (matrix @ vector)
    damping = -4.0 / 3.0 / np.linalg.norm(vector) * inverse

    def smoothed(rows: slice) -> Sparse:
        image = matrix[rows] @ tentative
        image.data *= np.repeat(damping[rows], np.diff(image.indptr))
        return tentative[rows] + image

    parts = threads.each(smoothed, threads.chunks(halo.own, least=1000))
    return sparse.vstack(parts, format="csr"), NearNullSpace(modes, nodes, points), coarse


def _membership(groups: Indices, count: int) -> Sparse:
    """The matrix that sums the items of each of `count` groups. An item of the group −1 is in none."""
    items = np.flatnonzero(groups >= 0).astype(np.int32)
    return sparse.csr_array((np.ones(len(items)), (groups[items].astype(np.int32), items)), (count, len(groups)))


def _aggregates(matrix: Sparse, space: NearNullSpace) -> tuple[Indices, int]:
    """The aggregate of each node, and their number. A node without neighbours has −1, and is left to the smoother."""
    count = len(space.points)
    members = _membership(np.pad(space.nodes, (0, matrix.shape[0] - len(space.nodes)), constant_values=-1), count)
    _, firsts = np.unique(space.nodes, return_index=True)
    graph = (_membership(space.nodes[firsts], count) @ abs(matrix[firsts]) @ members.T).tocoo()
    rows, columns = (each[graph.row != graph.col] for each in (graph.row, graph.col))
    squares = sum((axis[rows] - axis[columns]) ** 2 for axis in space.points.T)
    nearest = np.full(count, np.inf)
    np.minimum.at(nearest, rows, squares)
    stiffness = members @ matrix.diagonal()
    strong = squares <= _CLOSE**2 * np.maximum(nearest[rows], nearest[columns])
    strong &= (stiffness[rows] < _JUMP * stiffness[columns]) & (stiffness[columns] < _JUMP * stiffness[rows])
    links = rows[strong].astype(np.int32), columns[strong].astype(np.int32)
    strengths = sparse.csr_array((np.ones(len(links[0])), links), shape=(count, count))
    return greedy_aggregates((strengths + strengths.T).tocsr())


def _tentative(modes: Array, aggregates: Indices, count: int) -> tuple[Sparse, Array, Indices]:
    """An orthonormal basis of the modes on each aggregate, the modes in that basis, and each coarse unknown's node.

    It is Gram and Schmidt's process on all aggregates at once.
    """
    width, members = modes.shape[1], _membership(aggregates, count)
    basis, factor = np.array(modes.T * (aggregates >= 0), order="C"), np.zeros((count + 1, width, width))
    for j, column in enumerate(basis):
        before = members @ column**2
        for i in range(j):
            factor[:count, i, j] = members @ (basis[i] * column)
            column -= factor[aggregates, i, j] * basis[i]
        after = members @ column**2
        factor[:count, j, j] = np.sqrt(after) * (after > _DEPENDENT * before)
        column *= np.divide(1.0, factor[:, j, j], out=np.zeros(count + 1), where=factor[:, j, j] > 0.0)[aggregates]
    kept = np.flatnonzero(factor[:count].diagonal(axis1=1, axis2=2))
    numbers = np.zeros((count + 1) * width, dtype=np.int32)
    numbers[kept] = np.arange(len(kept))
    columns, starts = numbers.reshape(-1, width)[aggregates], np.arange(0, basis.size + 1, width, dtype=np.int32)
    tentative = sparse.csr_array((basis.T.ravel(), columns.ravel(), starts), shape=(len(modes), max(len(kept), 1)))
    tentative.eliminate_zeros()
    return tentative[:, : len(kept)], factor.reshape(-1, width)[kept], kept // width
