"""Overlapping Schwarz preconditioners for systems with several unknowns at each node.

    additive     Σ Rᵢᵀ Kᵢ⁻¹ Rᵢ
    restricted   the same, but each subdomain writes only to the nodes that it owns (Cai and Sarkis 1999)

A coarser level is Pᵀ K P, with P interpolating each field. It corrects first, and the subdomains then work on what
is left. Each Kᵢ is factored with a node's unknowns kept in one front, so that pivoting there steps around the zeros
on the diagonal, as the reordering of Cai, Liu and Zou (2009) does.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Mask, Sparse
from backsolve.linalg import threads
from backsolve.linalg.direct import Analysis, Factor, Solver
from backsolve.linalg.partition import node_graph, overlapping, partition
from backsolve.linalg.transfer import coarse_lines, hats

_NODES = {1: 2000, 2: 1600, 3: 512}  # in a subdomain, unless their number is given


@dataclass(frozen=True, eq=False)
class Layout:
    """Where unknowns lie. `points` and `positions` have a row for each node, the rest an entry for each unknown."""

    points: Array
    positions: Array
    nodes: Indices
    fields: Indices
    """Unknowns of one field are values of one function."""
    fixed: Mask
    """Given in advance, and coupled to no other node."""


def subdomain_count(points: Array) -> int:
    return int(2 ** max(0, round(np.log2(len(points) / _NODES[points.shape[1]]))))


def factor(matrix: Sparse, layout: Layout, symmetric: bool) -> Factor:
    graph = node_graph(matrix, layout.nodes, len(layout.points))
    return Analysis(graph, layout.positions, layout.nodes).pivoted(matrix, symmetric)


def schwarz(
    matrix: Sparse,
    layout: Layout,
    symmetric: bool,
    subdomains: int | None,
    overlap: int,
    restricted: bool,
    levels: int,
    ratio: int,
) -> Solver:
    """The last of several levels is solved directly, and so is a single subdomain."""
    wanted = subdomains or subdomain_count(layout.points)
    if wanted == 1:
        return factor(matrix, layout, symmetric)
    fine = _Subdomains(matrix, layout, symmetric, wanted, overlap, restricted)
    if levels == 1:
        return fine
    prolongation, coarse_layout = _coarsen(layout, ratio)
    restriction = prolongation.T.tocsr()
    pieces = threads.each(
        lambda rows: restriction[rows] @ matrix @ prolongation, threads.shares(restriction.shape[0], 500)
    )
    coarse_matrix = sparse.vstack(pieces, format="csr")
    fewer = 1 if levels == 2 else max(1, wanted // ratio ** layout.points.shape[1])
    coarse = schwarz(coarse_matrix, coarse_layout, symmetric, fewer, overlap, restricted, levels - 1, ratio)
    return _TwoLevels(matrix, prolongation, coarse, fine)


class _Subdomains:
    def __init__(
        self, matrix: Sparse, layout: Layout, symmetric: bool, count: int, overlap: int, restricted: bool
    ) -> None:
        graph = node_graph(matrix, layout.nodes, len(layout.points))
        parts = partition(graph, layout.points, count)
        size = len(layout.nodes)
        at_node = sparse.csr_array((np.ones(size, dtype=bool), (layout.nodes, np.arange(size))), (len(parts), size))

        def prepare(subdomain: tuple[int, Indices]) -> tuple[Indices, Mask, Factor]:
            label, nodes = subdomain
            own = at_node[nodes]
            unknowns, local = own.indices, np.repeat(np.arange(len(nodes)), np.diff(own.indptr))
            analysis = Analysis(graph[nodes][:, nodes], layout.positions[nodes], local)
            written = (parts[nodes][local] == label) | (not restricted)
            return unknowns, written, analysis.pivoted(matrix[unknowns][:, unknowns], symmetric)

        self._pieces = threads.each(prepare, zip(np.unique(parts), overlapping(graph, parts, overlap), strict=True))

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        def some(share: slice) -> Array:
            total = np.zeros_like(rhs)
            for unknowns, written, local in self._pieces[share]:
                values = rhs[unknowns]
                if transposed:
                    values[~written] = 0.0
                values = local.solve(values, transposed)
                if not transposed:
                    values[~written] = 0.0
                total[unknowns] += values
            return total

        first, *others = threads.each(some, threads.shares(len(self._pieces)))
        return sum(others, first)


@dataclass(frozen=True, eq=False)
class _TwoLevels:
    matrix: Sparse
    prolongation: Sparse
    coarse: Solver
    fine: Solver

    def _correct(self, rhs: Array, transposed: bool) -> Array:
        return np.asarray(self.prolongation @ self.coarse.solve(self.prolongation.T @ rhs, transposed))

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        if transposed:
            first = self.fine.solve(rhs, True)
            return first + self._correct(rhs - self.matrix.T @ first, True)
        first = self._correct(rhs, False)
        return first + self.fine.solve(rhs - self.matrix @ first)


def _coarsen(layout: Layout, ratio: int) -> tuple[Sparse, Layout]:
    lines = coarse_lines(layout.points, ratio)
    blocks, nodes = [], []
    for field in np.unique(layout.fields[~layout.fixed]):
        unknowns = np.flatnonzero((layout.fields == field) & ~layout.fixed)
        block, used = hats(lines, layout.points[layout.nodes[unknowns]])
        entries = block.tocoo()
        blocks.append(
            sparse.coo_array(
                (entries.data, (unknowns[entries.row].astype(np.int32), entries.col)), (len(layout.nodes), len(used))
            )
        )
        nodes.append(used)
    used, numbers = np.unique(np.concatenate(nodes), return_inverse=True)
    index = np.unravel_index(used, tuple(len(line) for line in lines))
    points = np.column_stack([line[at] for line, at in zip(lines, index, strict=True)])
    fields = np.repeat(np.arange(len(nodes)), [len(each) for each in nodes])
    return sparse.hstack(blocks, format="csr"), Layout(
        points, np.column_stack(index) * 1.0, numbers, fields, fields < 0
    )
