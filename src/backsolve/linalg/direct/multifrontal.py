"""Sparse direct solves: analyse a pattern once, factor each matrix on it, solve for blocks of sources."""

from contextlib import nullcontext, suppress
from typing import Protocol

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.errors import SolveError
from backsolve.linalg.direct import frontal
from backsolve.linalg.direct.nested_dissection import dissect
from backsolve.parallel import threads

_LEAF = 24  # unknowns in the smallest fronts: fewer waste calls, more waste arithmetic
_WIDE_FRONT = 1500  # from here on a threaded BLAS pays

_Compressed = tuple[Indices, Indices, Array]


class Solver(Protocol):
    """Solves with a matrix or its transpose, for a vector or for the columns of a block."""

    def solve(self, rhs: Array, transposed: bool = False) -> Array: ...


class PivotError(SolveError):
    """The matrix is singular or, for Cholesky's method, not positive definite."""

    def __init__(self, unknown: int) -> None:
        super().__init__(f"the factorization broke down at unknown {unknown}")
        self.unknown = unknown


class Analysis:
    """The symbolic factorization of a symmetric pattern, in the nested dissection order of its nodes' `positions`.

    A node is one unknown, or all those that `nodes` assigns to it. They stay together in every front.
    """

    def __init__(self, pattern: Sparse, positions: Array, nodes: Indices | None = None) -> None:
        count = pattern.shape[0]
        self.indptr = pattern.indptr.astype(np.int64)
        self.indices = pattern.indices.astype(np.int32, copy=False)
        self.size = count if nodes is None else len(nodes)
        order, starts, first_leaf = dissect(pattern, positions, max(4, _LEAF * count // self.size))
        rank = np.empty_like(order)
        rank[order] = np.arange(count)
        self.widths, self.bounds = np.diff(starts), np.zeros_like(starts)
        found, room = 0, 4 * count
        while not found:
            room *= 2
            members = np.empty(room, dtype=np.int64)
            self.children = np.zeros_like(first_leaf)
            work = np.full(count, -1), np.empty_like(first_leaf)
            found = frontal.find_fronts(
                self.indptr, self.indices, order, rank, starts, first_leaf, *work, members, self.bounds, self.children
            )
        # In order of elimination, so that a child's lower triangle lands in its parent's.
        front = np.repeat(np.arange(len(self.widths)), np.diff(self.bounds))
        self.members = order[np.sort(front * count + rank[members[: self.bounds[-1]]]) % count]
        if nodes is not None:
            self._expand(nodes, count)
        sizes = np.diff(self.bounds)
        self.offsets = np.concatenate([[0], np.cumsum(sizes * self.widths)])
        self.flops = float((1.0 * sizes**2 * self.widths).sum())
        self.widest = int(sizes.max())
        self.stack_size = frontal.stack_peak((sizes - self.widths) ** 2, self.children, np.empty_like(sizes))

    def on(self, pattern: Sparse) -> "Analysis":
        """Have `cholesky` and `lu` take values on this pattern of the unknowns, whose nodes were analysed."""
        self.indptr, self.indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32, copy=False)
        return self

    def _expand(self, nodes: Indices, count: int) -> None:
        """Replace each node in the fronts by its unknowns."""
        per_node = np.bincount(nodes, minlength=count)
        sizes = per_node[self.members]
        ends = np.concatenate([[0], np.cumsum(sizes)])
        firsts = np.repeat((np.cumsum(per_node) - per_node)[self.members] - ends[:-1], sizes)
        self.members = np.argsort(nodes, kind="stable")[firsts + np.arange(ends[-1])]
        self.widths, self.bounds = ends[self.bounds[:-1] + self.widths] - ends[self.bounds[:-1]], ends[self.bounds]

    def cholesky(self, values: Array) -> "Factor":
        """Factor the symmetric positive definite matrix that has these values on the pattern."""
        rows = self.indptr, self.indices, values
        return self._factor(rows, rows, frontal.DEFINITE)

    def lu(self, values: Array) -> "Factor":
        """Factor any matrix that has these values on the pattern."""
        return self.pivoted(sparse.csr_array((values, self.indices, self.indptr), shape=(self.size, self.size)), False)

    def pivoted(self, matrix: Sparse, symmetric: bool) -> "Factor":
        """Factor a CSR matrix that lies within the pattern. Pivots are sought within each front's diagonal block."""
        rows, columns = (
            (each.indptr.astype(np.int64), each.indices.astype(np.int32, copy=False), each.data)
            for each in (matrix, matrix if symmetric else matrix.tocsc())
        )
        return self._factor(rows, columns, frontal.SYMMETRIC if symmetric else frontal.GENERAL)

    def _factor(self, rows: _Compressed, columns: _Compressed, kind: int) -> "Factor":
        """The numeric factorization of a matrix in CSR and CSC form. Raises `PivotError` if it breaks down."""
        forward = np.empty(self.offsets[-1])
        backward = np.empty_like(forward) if kind == frontal.GENERAL else forward
        work = np.empty(self.widest**2), np.empty(self.stack_size), np.full((4, self.size + 1), -1)
        with threads.blas_threads(threads.count()) if self.widest > _WIDE_FRONT else nullcontext():
            failed = frontal.eliminate(
                *rows, *columns, kind,
                self.widths, self.members, self.bounds, self.children, self.offsets, forward, backward, *work,
            )  # fmt: skip
        if failed >= 0:
            raise PivotError(failed)
        return Factor(self, forward, backward, kind)


class Factor:
    """A multifrontal Cholesky or LU factorization."""

    def __init__(self, analysis: Analysis, forward: Array, backward: Array, kind: int) -> None:
        self._analysis, self._panels, self._kind = analysis, (forward, backward), kind

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        solution = np.array(rhs, dtype=np.float64, order="C")
        self.solve_in_place(solution.reshape(len(solution), -1), transposed)
        return solution

    def fronts(self) -> list[tuple[Indices, Array]]:
        """In order of elimination, each front's unknowns, and its backward panel with a row for each pivot."""
        tree = self._analysis
        members, panels = np.split(tree.members, tree.bounds[1:-1]), np.split(self._panels[1], tree.offsets[1:-1])
        return [(unknowns, panel.reshape(-1, len(unknowns))) for unknowns, panel in zip(members, panels, strict=True)]

    def solve_block(self, rhs: Array, guess: Array | None = None) -> Array:
        """`solve`, under the interface of `BlockSolver`. A direct solver ignores the guess."""
        return self.solve(rhs)

    def half_solve(self, rhs: Array, transposed: bool) -> Array:
        """L⁻¹ rhs or L⁻ᵀ rhs, for a Cholesky factorization LLᵀ. It may overwrite `rhs`."""
        solution = np.ascontiguousarray(rhs)
        self._substitute(solution.reshape(len(solution), -1), False, (int(transposed), int(transposed)))
        return solution

    def solve_in_place(self, block: Array, transposed: bool = False) -> None:
        """Overwrite a C-ordered block with the solutions."""
        self._substitute(block, transposed, (0, 1))

    def _substitute(self, block: Array, transposed: bool, sweeps: tuple[int, int]) -> None:
        """The block's columns are divided among the threads."""
        tree = self._analysis
        if len(block) != tree.size:
            raise ValueError(f"the matrix has {tree.size} rows, the right-hand side {len(block)}")
        forward, backward = self._panels[::-1] if transposed else self._panels

        def run(columns: slice) -> None:
            count = columns.stop - columns.start
            work = np.empty((2, tree.widest * count))
            frontal.substitute(
                tree.widths, tree.members, tree.bounds, tree.offsets, forward, backward, self._kind, *sweeps,
                block, columns.start, count, work[0], work[1],
            )  # fmt: skip

        threads.each(run, threads.chunks(block.shape[1], least=8))


def with_symmetric_pattern(matrix: Sparse) -> Sparse:
    """The same matrix, with explicit zeros that make its pattern symmetric and its diagonal full."""
    entries = sparse.coo_array(matrix)
    diagonal = np.arange(matrix.shape[0])
    rows = np.concatenate([entries.row, entries.col, diagonal])
    columns = np.concatenate([entries.col, entries.row, diagonal])
    values = np.concatenate([entries.data, np.zeros(entries.nnz + len(diagonal))])
    return sparse.csr_array((values, (rows, columns)), shape=matrix.shape)


def cholesky(matrix: Sparse, positions: Array) -> Factor:
    """Analyse and factor a symmetric positive definite matrix, for when its pattern is not used again."""
    matrix = with_symmetric_pattern(matrix)
    return Analysis(matrix, positions).cholesky(matrix.data)


def factored(matrix: Sparse, positions: Array) -> Factor:
    """Analyse and factor any matrix, by Cholesky's method if it can be, for when its pattern is not used again."""
    matrix = with_symmetric_pattern(matrix)
    analysis, mirror = Analysis(matrix, positions), matrix.tocsc().data
    if np.allclose(matrix.data, mirror, 1e-10, 1e-13 * np.abs(mirror).max()):
        with suppress(PivotError):
            return analysis.cholesky(matrix.data)
    return analysis.lu(matrix.data)
