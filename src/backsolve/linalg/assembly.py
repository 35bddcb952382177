"""Assembly into a fixed sparsity pattern."""

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.kernels.cache import kernel


class Pattern:
    """A CSR sparsity pattern, and the place in it of each entry of each element matrix.

    `rows` and `columns` hold the unknowns of the test and the trial functions, a row for each cell. A place is kept as
    its offset within the matrix's row, which mostly fits in one byte.
    """

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        self.shape, self._rows = shape, np.ascontiguousarray(rows, dtype=np.int64)
        structure = _incidence(rows, shape[0]).T.tocsr() @ _incidence(columns, shape[1])
        structure.sort_indices()
        self.indptr, self.indices = structure.indptr, structure.indices
        kind = np.min_scalar_type(int(np.diff(self.indptr).max()))
        self._offsets = np.empty((len(rows), rows.shape[1] * columns.shape[1]), dtype=kind)
        _find_offsets(self.indptr, self.indices, self._rows, np.ascontiguousarray(columns, np.int64), self._offsets)

    def zeros(self) -> Array:
        """The values of the zero matrix."""
        return np.zeros(len(self.indices))

    def add(self, values: Array, local: Array, cells: Indices | slice) -> None:
        """Add the element matrices of these cells, a row of `local` for each, to a matrix's values."""
        offsets = self._offsets[cells]
        _add_elements(
            self.indptr, self._rows[cells], offsets, np.ascontiguousarray(local).reshape(offsets.shape), values
        )

    def local(self, values: Array, cells: Indices | slice) -> Array:
        """The entries of a matrix between the unknowns of each of these cells: the transpose of `add`."""
        starts = self.indptr[self._rows[cells]]
        slots = starts[:, :, None] + self._offsets[cells].reshape(*starts.shape, -1)
        return np.asarray(values[slots.reshape(len(slots), -1)])

    def matrix(self, values: Array | Indices) -> Sparse:
        return sparse.csr_array((values, self.indices, self.indptr), shape=self.shape)


def _incidence(unknowns: Indices, size: int) -> Sparse:
    """The Boolean matrix of cells by unknowns."""
    cells, each = unknowns.shape
    indptr = np.arange(0, cells * each + 1, each, dtype=np.int32)
    entries = np.ones(unknowns.size, dtype=bool), unknowns.ravel().astype(np.int32), indptr
    return sparse.csr_array(entries, shape=(cells, size))


@kernel
def _find_offsets(indptr: Indices, indices: Indices, rows: Indices, columns: Indices, offsets: Indices) -> None:
    """Fill in how far into its row each entry lies, which is the number of lower columns there."""
    width = columns.shape[1]
    for cell in range(len(rows)):
        for i in range(rows.shape[1]):
            row = np.uint64(rows[cell, i])
            for j in range(width):
                low, count, column = np.int64(indptr[row]), np.int64(indptr[row + 1] - indptr[row]), columns[cell, j]
                while count > 1:
                    half = count >> 1
                    low += half * (indices[np.uint64(low + half)] <= column)
                    count -= half
                offsets[cell, i * width + j] = low - indptr[row]


@kernel
def _add_elements(indptr: Indices, rows: Indices, offsets: Indices, local: Array, values: Array) -> None:
    """Add each entry of each element matrix at its offset in its row."""
    width = np.uint64(offsets.shape[1] // rows.shape[1])
    for cell in range(len(rows)):
        entry = np.uint64(0)
        for i in range(rows.shape[1]):
            start, end = np.uint64(indptr[np.uint64(rows[cell, i])]), entry + width
            while entry < end:
                values[start + np.uint64(offsets[cell, entry])] += local[cell, entry]
                entry += np.uint64(1)
