"""The sum of the ranks' terms of a matrix, in the form that multigrid takes.

Only the rows on a subdomain's border are changed by the sum. So only they are added, renumbered and sent, and the rest
is copied once.
"""

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.kernels.cache import kernel
from backsolve.kernels.simd import rows_of
from backsolve.parallel.halo import RankHalo


def assembled(terms: Sparse, held: RankHalo, halo: RankHalo | None = None) -> tuple[Sparse, RankHalo]:
    """The matrix between a rank's own rows and their ghosts, in local numbers, and the halo of those ghosts.

    `terms` are this rank's, between the rows that are `held`. A `halo` from an earlier matrix is used again. The
    ghosts' rows lack the columns that are neither own nor ghosts.
    """
    own, received = held.own, held.received_rows(held.globalized(terms[held.own :]))
    border = np.union1d(rows_beyond(terms, own), held.sent)

    def summed(rows: Indices) -> Sparse:
        return held.globalized(terms[rows]) + received[rows]

    rows = summed(border)
    halo = halo or held.around(rows.indices)
    patch = halo.localized(sparse.vstack([rows, halo.ghost_rows(summed(halo.sent))], format="csr"))
    sources = np.full(patch.shape[1], -1, dtype=np.int32)
    sources[np.append(border, np.arange(own, len(sources)))] = np.arange(patch.shape[0])
    entries = int(terms.indptr[own] - np.diff(terms.indptr)[border].sum() + patch.nnz)
    starts, columns, values = np.zeros(len(sources) + 1, np.int32), np.empty(entries, np.int32), np.empty(entries)
    _splice(*rows_of(terms), *rows_of(patch), sources, starts, columns, values)
    return sparse.csr_array((values, columns, starts), shape=(len(sources),) * 2), halo


def rows_beyond(matrix: Sparse, own: int) -> Indices:
    """List the own rows that have an entry in a ghost's column. A row is listed once for each such entry."""
    return np.searchsorted(matrix.indptr, np.flatnonzero(matrix.indices[: matrix.indptr[own]] >= own), side="right") - 1


@kernel
def _splice(
    starts: Indices, columns: Indices, values: Array, patch_starts: Indices, patch_columns: Indices, patch: Array,
    sources: Indices, new_starts: Indices, new_columns: Indices, new_values: Array,
) -> None:  # fmt: skip
    """Copy each row of a matrix, or in its place the row of the patch that `sources` names."""
    count = 0
    for i in range(len(sources)):
        if sources[i] < 0:
            for k in range(starts[i], starts[i + 1]):
                new_columns[count], new_values[count] = columns[k], values[k]
                count += 1
        else:
            for k in range(patch_starts[sources[i]], patch_starts[sources[i] + 1]):
                new_columns[count], new_values[count] = patch_columns[k], patch[k]
                count += 1
        new_starts[i + 1] = count
