"""The kernels of multigrid-preconditioned CG, each one pass over a block of right-hand sides.

Memory bandwidth sets their speed, so each fuses two loops while a row is in the cache: the second follows the first at
the distance of the matrix's `bandwidth`. The first loop takes the rows from `begin` to `end`, and the second those from
`follow_begin` to `follow_end`, so that threads can share a level. A sparse matrix comes in CSR form, as starts, columns
and values. CG's scalars are in the arrays `singles` and `doubles`, of that precision, with a column for each right-hand
side and these rows:

    ALPHA, BETA     CG's step length, and its coefficient of the last direction
    SCALE           the factor that brings a right-hand side to unit norm
    SOLUTION_STEP   α with that scaling and the matrix's undone
    PRODUCT         the inner product that a kernel returns
"""

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.kernels.cache import kernel
from backsolve.kernels.simd import GROUP, fetch, load, store, times, zero

ALPHA, BETA, SOLUTION_STEP, SCALE, PRODUCT = range(5)
_CHUNK = 256
_ROWS, _ENTRIES = 32, 256  # how far ahead memory is asked for


@kernel
def _end_within(starts: Indices, columns: Indices, i: int, size: int) -> int:
    """Where those entries of a sorted row end that lie in the first `size` columns."""
    last = np.int64(starts[i + 1])
    while last > starts[i] and columns[last - 1] >= size:
        last -= 1
    return int(last)


@kernel
def bandwidth_of(starts: Indices, columns: Indices, size: int) -> int:
    """The greatest distance from the diagonal, in the first `size` rows and columns. The indices must be sorted."""
    bandwidth = 0
    for i in range(size):
        last = _end_within(starts, columns, i, size)
        if last > starts[i]:
            bandwidth = max(bandwidth, i - columns[starts[i]], columns[last - 1] - i)
    return bandwidth


@kernel
def count_triangles(
    starts: Indices, columns: Indices, turns: Indices, lower_starts: Indices, upper_starts: Indices
) -> None:
    """Fill in where the rows of the two triangles start, each filled to whole groups.

    An entry is in the lower triangle if its column's turn in a sweep comes before its row's.
    """
    for i in range(len(turns)):
        before, after = 0, 0
        for k in range(np.int64(starts[i]), _end_within(starts, columns, i, len(turns))):
            before += turns[columns[k]] < turns[i]
            after += turns[columns[k]] > turns[i]
        lower_starts[i + 1] = lower_starts[i] + before + -before % GROUP
        upper_starts[i + 1] = upper_starts[i] + after + -after % GROUP


@kernel
def split_triangles(
    starts: Indices, columns: Indices, values: Array, scale: float, turns: Indices,
    lower_starts: Indices, lower_columns: Indices, lower: Array,
    upper_starts: Indices, upper_columns: Indices, upper: Array,
    inverse_diagonal: Array, row_sums: Array,
) -> None:  # fmt: skip
    """Split `scale` A into its strict triangles, inverse diagonal and row sums. Only the sums count ghosts.

    The entry nearest to the diagonal comes last in each row, for a sweep has to wait for that unknown. Zeros
    in front fill the row to whole groups. The matrix's indices must be sorted.
    """
    for i in range(len(turns)):
        first, last = int(np.int64(starts[i])), _end_within(starts, columns, i, len(turns))
        below, above, total = np.int64(lower_starts[i + 1]), np.int64(upper_starts[i + 1]), 0.0
        for step in range(last - first):
            k, back = first + step, last - 1 - step
            total += values[k]
            if turns[columns[back]] < turns[i]:
                below -= 1
                lower_columns[below], lower[below] = columns[back], scale * values[back]
            if turns[columns[k]] > turns[i]:
                above -= 1
                upper_columns[above], upper[above] = columns[k], scale * values[k]
            elif columns[k] == i:
                inverse_diagonal[i] = 1.0 / (scale * values[k])
        for unused in range(np.int64(lower_starts[i]), below):
            lower_columns[unused] = i
        for unused in range(np.int64(upper_starts[i]), above):
            upper_columns[unused] = i
        for k in range(last, np.int64(starts[i + 1])):
            total += values[k]
        row_sums[i] = scale * total


@kernel
def spread_rows(
    starts: Indices, columns: Indices, values: Array, new_starts: Indices, new_columns: Indices, new_values: Array
) -> None:
    """Copy the entries of each row that are not zero to the front of a longer one."""
    for i in range(len(starts) - 1):
        at = np.int64(new_starts[i])
        for k in range(starts[i], starts[i + 1]):
            new_columns[at], new_values[at] = columns[k], values[k]
            at += new_values[at] != 0.0


@kernel
def presmooth_and_restrict(
    lower_starts: Indices, lower_columns: Indices, lower: Array,
    upper_starts: Indices, upper_columns: Indices, upper: Array,
    inverse_diagonal: Array, bandwidth: int,
    parent_starts: Indices, parents: Indices, weights: Array,
    rhs: Array, x: Array, coarse: Array, singles: Array, update_residual: int,
    begin: int, end: int, follow_begin: int, follow_end: int,
) -> None:  # fmt: skip
    """A forward Gauss-Seidel sweep from zero, and the restriction of its residual, added to `coarse`.

    With `update_residual`, x arrives as A p for CG's direction p, and the update rhs −= ALPHA x comes first.
    """
    below, above = (lower_starts, lower_columns, lower), (upper_starts, upper_columns, upper)
    alpha = load(singles, ALPHA)
    for first in range(min(begin, follow_begin), max(end, follow_end) + bandwidth, _CHUNK):
        for row in range(max(first, begin), min(first + _CHUNK, end)):
            i, total = np.uint64(row), load(rhs, row)
            fetch(rhs, row + _ROWS)
            fetch(x, row + _ROWS)
            if update_residual:
                total -= alpha * load(x, i)
                store(rhs, i, total)
            store(x, i, inverse_diagonal[i] * (total - times(below, i, x, None, _ENTRIES)))
        for row in range(max(first - bandwidth, follow_begin), min(first - bandwidth + _CHUNK, follow_end)):
            i, total = np.uint64(row), times(above, row, x, None, _ENTRIES)
            for k in range(parent_starts[i], parent_starts[i + np.uint64(1)]):
                if weights[k] == 0.0:
                    break
                store(coarse, parents[k], load(coarse, parents[k]) - weights[k] * total)


@kernel
def prolong_and_postsmooth(
    lower_starts: Indices, lower_columns: Indices, lower: Array,
    upper_starts: Indices, upper_columns: Indices, upper: Array,
    inverse_diagonal: Array, bandwidth: int,
    parent_starts: Indices, parents: Indices, weights: Array,
    rhs: Array, x: Array, coarse: Array, doubles: Array,
    begin: int, end: int, follow_begin: int, follow_end: int,
) -> None:  # fmt: skip
    """x += P coarse, and then a backward Gauss-Seidel sweep. PRODUCT = rhs·x."""
    below, above = (lower_starts, lower_columns, lower), (upper_starts, upper_columns, upper)
    product = zero(doubles)
    for last in range(max(end, follow_end) - 1, min(begin, follow_begin) - 1 - bandwidth, -_CHUNK):
        for row in range(min(last, end - 1), max(last - _CHUNK, begin - 1), -1):
            fetch(x, row - _ROWS)
            store(x, row, load(x, row) + times((parent_starts, parents, weights), row, coarse, None, -_ENTRIES))
        part = zero(x)
        for row in range(min(last + bandwidth, follow_end - 1), max(last + bandwidth - _CHUNK, follow_begin - 1), -1):
            i, given = np.uint64(row), load(rhs, row)
            fetch(rhs, row - _ROWS)
            total = inverse_diagonal[i] * (
                given - times(below, i, x, None, -_ENTRIES) - times(above, i, x, None, -_ENTRIES)
            )
            store(x, i, total)
            part += given * total
        product += part
    store(doubles, PRODUCT, product)


@kernel
def update_direction(
    lower_starts: Indices, lower_columns: Indices, lower: Array,
    upper_starts: Indices, upper_columns: Indices, upper: Array,
    row_sums: Array, bandwidth: int,
    z: Array, direction: Array, solution: Array, singles: Array, doubles: Array,
    begin: int, end: int, follow_begin: int, follow_end: int,
) -> None:  # fmt: skip
    """solution += SOLUTION_STEP p; p = z + BETA p; z = A p; PRODUCT = p·z, where p is CG's `direction`.

    The product with A is taken on differences, so that a good conductor at a high potential loses no digits.
    """
    below, above = (lower_starts, lower_columns, lower), (upper_starts, upper_columns, upper)
    solution_step, beta, product = load(doubles, SOLUTION_STEP), load(singles, BETA), zero(doubles)
    for first in range(min(begin, follow_begin), max(end, follow_end) + bandwidth, _CHUNK):
        for i in range(max(first, begin), min(first + _CHUNK, end)):
            fetch(z, i + _ROWS)
            fetch(direction, i + _ROWS)
            fetch(solution, i + _ROWS)
            old = load(direction, i)
            store(solution, i, load(solution, i) + solution_step * old)
            store(direction, i, load(z, i) + beta * old)
        part = zero(z)
        for i in range(max(first - bandwidth, follow_begin), min(first - bandwidth + _CHUNK, follow_end)):
            centre = load(direction, i)
            total = (
                row_sums[np.uint64(i)] * centre
                + times(below, i, direction, centre, _ENTRIES)
                + times(above, i, direction, centre, _ENTRIES)
            )
            store(z, i, total)
            part += centre * total
        product += part
    store(doubles, PRODUCT, product)


@kernel
def update_solution(direction: Array, solution: Array, doubles: Array) -> None:
    """solution += SOLUTION_STEP direction"""
    solution_step = load(doubles, SOLUTION_STEP)
    for i in range(len(solution)):
        store(solution, i, load(solution, i) + solution_step * load(direction, i))


@kernel
def true_residual(
    starts: Indices, columns: Indices, values: Array, rhs: Array, solution: Array, residual: Array, doubles: Array,
    begin: int, end: int,
) -> None:  # fmt: skip
    """residual = SCALE (rhs − A solution), worked out in double precision; PRODUCT = rhs·solution."""
    scale, product = load(doubles, SCALE), zero(doubles)
    for i in range(begin, end):
        total, centre, row_sum = load(rhs, i), load(solution, i), 0.0
        product += total * centre
        for k in range(starts[i], starts[i + 1]):
            total -= values[k] * (load(solution, columns[k]) - centre)
            row_sum += values[k]
        store(residual, i, scale * (total - row_sum * centre))
    store(doubles, PRODUCT, product)


@kernel
def squared_norm(rhs: Array, doubles: Array) -> None:
    """PRODUCT = rhs·rhs"""
    product = zero(doubles)
    for i in range(len(rhs)):
        product += load(rhs, i) * load(rhs, i)
    store(doubles, PRODUCT, product)
