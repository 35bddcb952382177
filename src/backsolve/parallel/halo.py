"""Vectors and sparse matrices whose rows are divided among the ranks.

Rows are numbered so that each rank owns one range of them. A rank's ghosts are the rows of others that it reads or adds
to. Locally its own rows come first and its ghosts after them. A matrix that goes between ranks has the global numbers
for its columns.

Exchanges of vectors are too many and too small for a handshake each. So nothing may fail on some ranks alone between
them, and a caller begins a series of them with `Halo.begin`.
"""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.parallel import ranks


class Halo:
    """The rows of one process that owns them all, for which every exchange does nothing.

    Attributes:
        own: The number of rows that this process owns.
        first: The global number of the first of them.
        total: The number of rows on all ranks.
    """

    shared = False

    def __init__(self, own: int) -> None:
        self.own, self.first, self.total = own, 0, own

    def divided(self, own: int) -> "Halo":
        """Other rows on the same ranks, of which this one owns so many."""
        return Halo(own)

    def begin(self) -> None:
        """Wait for all ranks, and raise what any of them has raised."""

    def sum(self, values: Any) -> Any:
        """The sum over the ranks of a number or a small array."""
        return values

    def any(self, flags: Any) -> Any:
        """Whether it holds on any rank, entry by entry."""
        return flags

    def extended(self, values: NDArray[Any]) -> NDArray[Any]:
        """The values of the own rows, followed by those that the ghosts have on their owners."""
        return values

    def collected(self, terms: Array) -> Array:
        """The terms of the own rows, to which those of other ranks' ghosts are added. `terms` may be overwritten."""
        return terms

    def extended_rows(self, rows: Sparse) -> Sparse:
        """The own rows of a matrix, followed by those of the ghosts."""
        return rows


class RankHalo(Halo):
    """One rank's rows and its `ghosts`, which are sorted global numbers. Rank r owns those from `starts[r]` on."""

    shared = True

    def __init__(self, starts: Indices, ghosts: Indices | None = None) -> None:
        self.starts, self.ghosts, rank = starts, np.empty(0, dtype=np.int64) if ghosts is None else ghosts, ranks.rank()
        self.own, self.first, self.total = int(starts[rank + 1] - starts[rank]), int(starts[rank]), int(starts[-1])
        cuts = np.searchsorted(self.ghosts, starts)
        wanted = [] if ghosts is None else ranks.alltoall(np.split(ghosts, cuts[1:-1]))
        self._counts = np.array([len(each) for each in wanted]), np.diff(cuts)
        self.sent: Indices = np.concatenate([self.ghosts[:0], *wanted]) - self.first
        """The own rows that are ghosts elsewhere, rank by rank."""

    @classmethod
    def of(cls, own: int) -> "RankHalo":
        """The rows of a rank that owns so many, without ghosts."""
        return cls(np.cumsum([0, *ranks.allgather(own)]))

    def divided(self, own: int) -> "RankHalo":
        return RankHalo.of(own)

    def begin(self) -> None:
        ranks.agree(f"a solve for {self.total} unknowns")

    def around(self, columns: Indices) -> "RankHalo":
        """Make a halo with the same own rows, whose ghosts are the given columns that other ranks own."""
        foreign = columns[(columns < self.first) | (columns >= self.first + self.own)]
        return RankHalo(self.starts, np.unique(foreign).astype(np.int64))

    def sum(self, values: Any) -> Any:
        return ranks.add_up(np.array(values, dtype=float))

    def any(self, flags: Any) -> Any:
        return self.sum(flags) > 0.0

    def exchange(self, values: Array) -> Array:
        """The values of the ghosts, given those of the `sent` rows."""
        return ranks.exchange(values, *self._counts)

    def extended(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate([values[: self.own], self.exchange(values[self.sent])])

    def collected(self, terms: Array) -> Array:
        received = ranks.exchange(terms[self.own : self.own + len(self.ghosts)], *self._counts[::-1])
        ends = np.cumsum(self._counts[0])
        for end, count in zip(ends, self._counts[0], strict=True):
            terms[self.sent[end - count : end]] += received[end - count : end]
        return terms[: self.own]

    def extended_rows(self, rows: Sparse) -> Sparse:
        return sparse.vstack([rows, self.ghost_rows(rows[self.sent])], format="csr")

    def ghost_rows(self, rows: Sparse) -> Sparse:
        """The ghosts' rows of a matrix, given the `sent` ones."""
        return _exchanged(rows, self._counts[0])

    def received_rows(self, terms: Sparse) -> Sparse:
        """What other ranks add to the own rows of a matrix, given this rank's terms of its ghosts' rows."""
        places = np.ones(len(self.sent)), (self.sent.astype(np.int32), np.arange(len(self.sent), dtype=np.int32))
        return sparse.csr_array(places, shape=(self.own, len(self.sent))) @ _exchanged(terms, self._counts[1])

    def globalized(self, rows: Sparse) -> Sparse:
        """The matrix with global numbers for its columns."""
        numbers = np.append(self.first + np.arange(self.own), self.ghosts).astype(np.int32)
        return sparse.csr_array((rows.data, numbers.take(rows.indices), rows.indptr), shape=(rows.shape[0], self.total))

    def gathered(self, values: NDArray[Any]) -> NDArray[Any]:
        """The values of all rows, on every rank."""
        whole = np.zeros((self.total, *values.shape[1:]), values.dtype)
        whole[self.first : self.first + self.own] = values[: self.own]
        return ranks.allreduce(whole, "the rows of a vector")

    @cached_property
    def _numbers(self) -> Indices:
        """The local number of each global one, or −1."""
        numbers = np.full(self.total, -1, dtype=np.int32)
        numbers[self.first : self.first + self.own] = np.arange(self.own)
        numbers[self.ghosts] = self.own + np.arange(len(self.ghosts))
        return numbers

    def localized(self, rows: Sparse) -> Sparse:
        """The matrix with local numbers for its columns, and without the columns that have none. It shares values."""
        columns, starts, values = self._numbers.take(rows.indices), rows.indptr, rows.data
        if len(unknown := np.flatnonzero(columns < 0)):
            starts = starts - np.searchsorted(unknown, starts).astype(starts.dtype)
            values, columns = values[columns >= 0], columns[columns >= 0]
        return sparse.csr_array((values, columns, starts), shape=(rows.shape[0], self.own + len(self.ghosts)))


def _exchanged(rows: Sparse, counts: Indices) -> Sparse:
    """Send the ranks so many of the rows each, in order. Gives those that they send."""
    parts = [rows[begin:end] for begin, end in pairwise(np.cumsum([0, *counts]))]
    return sparse.vstack(ranks.alltoall(parts), format="csr")


def row_range(matrix: Sparse, begin: int, end: int) -> Sparse:
    """These rows, which share the matrix's memory."""
    if (begin, end) == (0, matrix.shape[0]):
        return matrix
    rows, entries = sparse.csr_array((end - begin, matrix.shape[1])), slice(matrix.indptr[begin], matrix.indptr[end])
    rows.indptr = matrix.indptr[begin : end + 1] - matrix.indptr[begin]
    rows.indices, rows.data = matrix.indices[entries], matrix.data[entries]
    return rows
