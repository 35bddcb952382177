"""The set-up of classical algebraic multigrid, for symmetric matrices.

Unknown i depends strongly on j if −a_ij exceeds a quarter of the largest in its row. Coarse unknowns are chosen as
Ruge and Stüben (1987) do in their first pass. Interpolation is the "extended+i" of De Sterck, Falgout, Nolting and
Yang (2008), cut to its largest weights. Both follow the matrix, so jumps and stretched cells need no special care.
"""

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Mask, Sparse
from backsolve.kernels.cache import kernel
from backsolve.kernels.simd import rows_of
from backsolve.parallel import threads
from backsolve.parallel.halo import Halo

_STRONG = 0.25
_PARENTS = 6  # of an unknown, as many as a node of a cubic grid has neighbours; fewer break its symmetry
_STRETCHED = 0.15  # of the diagonal, which a positive entry reaches in a box about 2.5 times as wide as it is high
_FINE, _UNDECIDED = -1, -2


def classical_interpolation(matrix: Sparse, halo: Halo) -> tuple[Sparse, Mask, Halo]:
    """The prolongation P from one level coarser, the unknowns that stay, and the rows of that level.

    A row of P has at most _PARENTS entries. Each rank chooses among its own unknowns, and interpolates from all.
    """
    size, own = matrix.shape[0], halo.own
    rows = rows_of(matrix)
    thresholds, diagonal, number = np.empty(size), np.empty(size), np.full(size, _FINE, dtype=np.int32)
    _strength_thresholds(*rows, thresholds, diagonal)
    ranks = 2 * int(np.diff(matrix.indptr).max()) + 2
    coarse = halo.divided(_choose_coarse(*rows, thresholds, own, number, np.zeros((size + ranks, 3), dtype=np.int32)))
    chosen = number[:own] >= 0
    number = halo.extended(number[:own] + np.int32(coarse.first) * chosen)
    columns, weights = np.zeros((own, _PARENTS), dtype=np.int32), np.zeros((own, _PARENTS))

    def interpolate(rows_chunk: slice) -> None:
        work = np.full(size, -1, dtype=np.int32), np.empty(size, dtype=np.uint32), np.empty(size)
        _interpolate(*rows, thresholds, diagonal, number, rows_chunk.start, rows_chunk.stop, columns, weights, *work)

    threads.each(interpolate, threads.chunks(own, least=1000))
    starts = np.arange(0, weights.size + 1, _PARENTS, dtype=np.int32)
    interpolation = sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(own, coarse.total), copy=True)
    interpolation.eliminate_zeros()
    return interpolation, chosen, coarse


def collapsed(matrix: Sparse, lattice: Indices, halo: Halo) -> Sparse | None:
    """A matrix with seven points in place of the 27 of stretched boxes, or None if they are not stretched.

    Large entries of both signs cancel there, and where the coefficient varies they hide which way is strong. So each
    plane of neighbours is summed onto the one that lies on the axis (Dendy 1982).
    """
    entries, diagonal = matrix.tocoo(), matrix.diagonal()
    rows, columns, size = entries.row, entries.col, len(diagonal)
    if not halo.any(((entries.data > _STRETCHED * diagonal[rows]) & (rows != columns)).any()):
        return None
    steps = np.array([(axis[columns] - axis[rows]).astype(np.int8) for axis in halo.extended(lattice).T])
    on_axis, sums = np.abs(steps).sum(axis=0) == 1, np.zeros(len(rows))
    for along in steps:
        plane, own = 3 * rows.astype(np.int64) + along + 1, on_axis & (along != 0)
        sums[own] = np.minimum(np.bincount(plane, entries.data, 3 * size)[plane[own]], 0.0)
    links = sparse.csr_array((sums[on_axis] / 2.0, (rows[on_axis], columns[on_axis])), shape=matrix.shape)
    links = links + links.T
    leak = np.maximum(matrix @ np.ones(size), 1e-14 * diagonal)
    return (links + sparse.diags_array(leak - links.sum(axis=1))).tocsr()


def submatrix(matrix: Sparse, order: Indices, scales: Array, least: float) -> Sparse:
    """The rows and columns in this order, times their scales, without entries below `least` of their row's largest."""
    numbers = np.full(matrix.shape[0], -1, dtype=np.int32)
    numbers[order] = np.arange(len(order))
    starts, columns, values = np.zeros(len(order) + 1, np.int32), np.empty(matrix.nnz, np.int32), np.empty(matrix.nnz)
    count = _extract(*rows_of(matrix), order, numbers, scales, least, starts, columns, values)
    columns.resize(count, refcheck=False)
    values.resize(count, refcheck=False)
    return sparse.csr_array((values, columns, starts), shape=(len(order), len(order)))


@kernel
def _extract(
    starts: Indices, columns: Indices, values: Array, order: Indices, numbers: Indices, scales: Array,
    share: float, new_starts: Indices, new_columns: Indices, new_values: Array,
) -> int:  # fmt: skip
    """Fill in the rows of `submatrix`, and return its number of entries. `numbers` is the inverse of `order`."""
    count = 0
    for i in range(len(order)):
        first, last, largest = starts[order[i]], starts[order[i] + 1], 0.0
        for k in range(first, last):
            if numbers[columns[k]] >= 0:
                largest = max(largest, abs(values[k]) * scales[numbers[columns[k]]])
        for k in range(first, last):
            j = numbers[columns[k]]
            if j >= 0 and abs(values[k]) * scales[j] >= share * largest:
                new_columns[count], new_values[count] = j, scales[i] * values[k] * scales[j]
                count += 1
        new_starts[i + 1] = count
    return count


@kernel
def _strength_thresholds(starts: Indices, columns: Indices, values: Array, thresholds: Array, diagonal: Array) -> None:
    """Fill in the diagonal, and each row's threshold: a connection is strong if its entry lies below that."""
    for i in range(len(thresholds)):
        lowest, diagonal[i] = 0.0, 0.0
        for k in range(starts[i], starts[i + 1]):
            lowest = min(lowest, values[k])
            if columns[k] == i:
                diagonal[i] = values[k]
        thresholds[i] = min(_STRONG * lowest, -1e-3 * diagonal[i])


@kernel
def _enqueue(buckets: Indices, size: int, i: int) -> None:
    """Put unknown i last in the bucket of its measure.

    The buckets are circular linked lists. A row holds the measure, the previous and the next; row size + r heads list
    r.
    """
    ring = size + buckets[i, 0]
    last = buckets[ring, 1]
    buckets[i, 1], buckets[i, 2] = last, ring
    buckets[last, 2] = buckets[ring, 1] = i


@kernel
def _dequeue(buckets: Indices, i: int) -> None:
    """Take unknown i out of its bucket."""
    before, after = buckets[i, 1], buckets[i, 2]
    buckets[before, 2], buckets[after, 1] = after, before


@kernel
def _choose_coarse(
    starts: Indices, columns: Indices, values: Array, thresholds: Array, own: int, number: Indices, buckets: Indices
) -> int:
    """The C/F splitting of the first `own` unknowns. Numbers the coarse ones, marks the others, and returns the count.

    The next coarse unknown is the one on which most others depend strongly, fine ones counting twice.
    """
    size, top = len(number), 0
    for ring in range(size, len(buckets)):
        buckets[ring, 1] = buckets[ring, 2] = ring
    for i in range(own):
        depends = False
        for k in range(starts[i], starts[i + 1]):
            buckets[i, 0] += values[k] < thresholds[columns[k]]
            depends |= values[k] < thresholds[i]
        number[i] = _UNDECIDED if depends or buckets[i, 0] else _FINE
        if number[i] == _UNDECIDED:
            _enqueue(buckets, size, i)
            top = max(top, buckets[i, 0])
    while top >= 0:
        chosen = buckets[size + top, 2]
        if chosen >= size:
            top -= 1
            continue
        _dequeue(buckets, chosen)
        number[chosen] = 0
        for k in range(starts[chosen], starts[chosen + 1]):
            j = columns[k]
            if number[j] == _UNDECIDED and values[k] < thresholds[j]:
                _dequeue(buckets, j)
                number[j] = _FINE
                for entry in range(starts[j], starts[j + 1]):
                    other = columns[entry]
                    if (
                        number[other] == _UNDECIDED
                        and values[entry] < thresholds[j]
                        and size + buckets[other, 0] + 1 < len(buckets)
                    ):
                        _dequeue(buckets, other)
                        buckets[other, 0] += 1
                        _enqueue(buckets, size, other)
                        top = max(top, buckets[other, 0])
    count = 0
    for i in range(size):
        if number[i] == 0:
            number[i] = count
            count += 1
    return count


@kernel
def _interpolate(
    starts: Indices,
    columns: Indices,
    values: Array,
    thresholds: Array,
    diagonal: Array,
    number: Indices,
    first: int,
    last: int,
    parents: Indices,
    weights: Array,
    marker: Indices,
    interpolatory: Indices,
    sums: Array,
) -> None:
    """Fill rows `first` to `last` of the extended+i prolongation.

    Row i interpolates from its strong coarse neighbours, and from those of its strong fine neighbours. These form the
    `interpolatory` set, and have i as their `marker`. The entry of a strong fine neighbour is distributed among them
    and i itself, as that neighbour is coupled to them. Weak entries go to the diagonal.
    """
    for i in range(first, last):
        if number[i] >= 0:
            parents[i, 0], weights[i, 0] = number[i], 1.0
            continue
        count = 0
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            if values[k] < thresholds[i]:
                begin, end = (k, k + np.uint64(1)) if number[j] >= 0 else (starts[j], starts[j + 1])
                for entry in range(begin, end):
                    other = columns[entry]
                    if number[other] >= 0 and marker[other] != i and (entry == k or values[entry] < thresholds[j]):
                        marker[other], interpolatory[count], sums[other] = i, other, 0.0
                        count += 1
        marker[i], sums[i] = i, 0.0
        for k in range(starts[i], starts[i + 1]):
            j, total = columns[k], 0.0
            if marker[j] == i:
                sums[j] += values[k]
                continue
            if values[k] < thresholds[i]:
                for entry in range(starts[j], starts[j + 1]):
                    total += min(values[entry], 0.0) * (marker[columns[entry]] == i)
            if total == 0.0:
                sums[i] += values[k]
                continue
            ratio = values[k] / total
            for entry in range(starts[j], starts[j + 1]):
                sums[columns[entry]] += ratio * min(values[entry], 0.0)  # only marked ones are read
        whole, kept = 0.0, 0.0
        for member in range(count):
            whole += sums[interpolatory[member]]
        for slot in range(min(count, weights.shape[1])):
            best = slot
            for member in range(slot + 1, count):
                if sums[interpolatory[member]] < sums[interpolatory[best]]:
                    best = member
            interpolatory[slot], interpolatory[best] = interpolatory[best], interpolatory[slot]
            if sums[interpolatory[slot]] < 0.1 * min(sums[interpolatory[0]], 0.0):
                parents[i, slot], weights[i, slot] = number[interpolatory[slot]], sums[interpolatory[slot]]
                kept += weights[i, slot]
        if kept < 0.0:
            scale = -whole / (kept * sums[i]) if whole < 0.0 < sums[i] else 1.0 / kept
            for slot in range(weights.shape[1]):
                weights[i, slot] *= scale
