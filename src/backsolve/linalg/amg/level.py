"""One level of multigrid: its matrix as Gauss-Seidel needs it, and its sweeps, which threads can share.

The rows are cut into parts, with a gap as wide as the matrix's band between each two. No part is coupled to another, so
all are swept at once, and the gaps after them. That is Gauss-Seidel in another order, and no approximation of it. A gap
and the rows that are coupled to it make a seam, whose other work waits until both sides are ready for it.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from backsolve.arrays import Array, Indices, Sparse
from backsolve.kernels.simd import rows_of
from backsolve.linalg.amg import sweeps
from backsolve.linalg.amg.sweeps import PRODUCT
from backsolve.parallel import ranks, threads

Rows: TypeAlias = tuple[Indices, Indices, Array]
"""The starts, columns and values of a sparse matrix, whose rows are filled with zeros to whole groups."""

_LEAST_ENTRIES = 250_000  # in a part, whose sweep then takes several times as long as waking a thread
_LEAST_BANDS = 6  # in a part, so that the seams, which one thread sweeps, are the lesser share of the work


class Level:
    """`scale` times a matrix in single precision: its strict lower and upper triangles, and its diagonal's inverse.

    With a `size`, these are of its first rows and columns alone.
    """

    def __init__(self, matrix: Sparse, scale: float, size: int | None = None) -> None:
        matrix.sort_indices()
        rows, size = rows_of(matrix), matrix.shape[0] if size is None else size
        self.bandwidth = band = sweeps.bandwidth_of(*rows[:2], size)
        most = 1 if ranks.launch() else threads.count()  # ranks must round alike, whatever their threads
        count = max(min(most, matrix.nnz // _LEAST_ENTRIES, size // (_LEAST_BANDS * band + 1)), 1)
        cuts = [
            int(row) - band // 2 for row in np.searchsorted(matrix.indptr, np.arange(1, count) * matrix.nnz // count)
        ]
        cuts = cuts if (np.diff([-band, *cuts, size + band]) >= 4 * band).all() else []
        self._gaps = [(cut, cut + band) for cut in cuts]
        self._seams = [(cut - band, cut + 2 * band) for cut in cuts]
        self._parts, self._cores = (_between(each, size) for each in (self._gaps, self._seams))
        turns = np.arange(size, dtype=np.uint32)
        for begin, end in self._gaps:
            turns[begin:end] += np.uint32(size)
        starts = np.zeros((2, size + 1), np.uint32)
        sweeps.count_triangles(*rows[:2], turns, *starts)
        lower, upper = ((each, np.zeros(each[-1], np.uint32), np.zeros(each[-1], np.float32)) for each in starts)
        self._triangles, self.entries = (*lower, *upper), int(starts[:, -1].sum())
        self._inverse, self._row_sums = np.ones((2, size), dtype=np.float32)
        sweeps.split_triangles(*rows, scale, turns, *self._triangles, self._inverse, self._row_sums)

    def presmooth(self, transfer: Rows, fine: Array, coarse: Array, singles: Array, update_residual: bool) -> None:
        """Sweep forwards from zero, and restrict the residual. A level's pair is its right-hand side and solution."""
        given = *self._triangles, self._inverse, self.bandwidth, *transfer, fine[0], fine[1]
        coarse[0] = 0.0
        sums = [coarse[0], *(np.zeros_like(coarse[0]) for _ in self._gaps)]

        def sweep(part: int) -> None:
            rows = *self._parts[part], *self._cores[part]
            sweeps.presmooth_and_restrict(*given, sums[part], singles, update_residual, *rows)

        threads.together(sweep, len(sums))
        for gap, seam, others in zip(self._gaps, self._seams, sums[1:], strict=True):
            sweeps.presmooth_and_restrict(*given, coarse[0], singles, update_residual, *gap, *seam)
            coarse[0] += others

    def postsmooth(self, transfer: Rows, fine: Array, coarse: Array, doubles: Array) -> None:
        """Add the coarse solution, and sweep backwards. The PRODUCT is that of the right-hand side and the solution."""
        given = *self._triangles, self._inverse, self.bandwidth, *transfer, fine[0], fine[1], coarse[1]
        self._seams_first(lambda *rest: sweeps.prolong_and_postsmooth(*given, *rest), doubles)

    def update_direction(self, z: Array, direction: Array, solution: Array, singles: Array, doubles: Array) -> None:
        """CG's `sweeps.update_direction`, on all rows."""
        given = *self._triangles, self._row_sums, self.bandwidth, z, direction, solution, singles
        self._seams_first(lambda *rest: sweeps.update_direction(*given, *rest), doubles)

    def true_residual(self, matrix: Rows, rhs: Array, solution: Array, residual: Array, doubles: Array) -> None:
        """CG's `sweeps.true_residual` with this matrix in double precision, on all rows."""
        ends, own = [0, *(begin for begin, _ in self._gaps), len(rhs)], [doubles.copy() for _ in self._parts]
        given = *matrix, rhs, solution, residual
        threads.together(lambda part: sweeps.true_residual(*given, own[part], *ends[part : part + 2]), len(own))
        doubles[PRODUCT] = sum(each[PRODUCT] for each in own)

    def _seams_first(self, kernel: Callable[..., None], doubles: Array) -> None:
        """Run a kernel's first loop on the seams and its second on their gaps, and then both on the rest."""
        if not self._gaps:
            kernel(doubles, *self._parts[0], *self._parts[0])
            return
        own = [doubles.copy() for _ in (*self._parts, *self._gaps)]
        for seam, gap, each in zip(self._seams, self._gaps, own[len(self._parts) :], strict=True):
            kernel(each, *seam, *gap)
        threads.together(lambda part: kernel(own[part], *self._cores[part], *self._parts[part]), len(self._parts))
        doubles[PRODUCT] = sum(each[PRODUCT] for each in own)


def _between(ranges: list[tuple[int, int]], size: int) -> list[tuple[int, int]]:
    """The ranges of rows that these leave."""
    ends = [0, *(end for pair in ranges for end in pair), size]
    return list(zip(ends[::2], ends[1::2], strict=True))
