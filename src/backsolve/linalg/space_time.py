"""The recurrence M_n Σ_j a[n, j] u[n − j] + A_n u[n] = f[n], from rest, as one matrix J on blocks (steps, nodes).

Each M_n is symmetric. Steps whose matrices are the same objects use one solver: a factorization, or multigrid for a
large symmetric matrix in 3D.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.errors import SolveError
from backsolve.kernels.cache import kernel
from backsolve.linalg.direct.multifrontal import Factor, PivotError, with_symmetric_pattern
from backsolve.linalg.positive_definite import BlockSolver, PositiveDefinitePattern

_NARROW = 17  # up to this half bandwidth all steps run in one kernel, as calls would cost more than arithmetic
_DAMPING = 0.75  # of the absolute row sums; for the three-point Laplacian this is Jacobi's method with ω = 2/3


def map_distinct(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Apply a function once to each distinct object, so that items that were identical stay so."""
    done = {key: function(item) for key, item in {id(item): item for item in items}.items()}
    return [done[id(item)] for item in items]


def _same_pattern(first: Sparse, second: Sparse) -> bool:
    """Whether two CSR matrices store the same entries in the same order."""
    return np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)


@dataclass(frozen=True, eq=False)
class DistinctSteps:
    """The matrices of the distinct time steps, as rows of values on one CSR pattern."""

    indptr: Indices
    indices: Indices
    storage: Array
    """The entries of M_n."""
    step_matrices: Array
    """The entries of a[n, 0] M_n + A_n."""
    step_index: Indices
    """Each time step's row in `storage` and `step_matrices`."""

    def matrix(self, values: Array) -> Sparse:
        return sparse.csr_array((values, self.indices, self.indptr), shape=(len(self.indptr) - 1,) * 2)

    @property
    def rows(self) -> Indices:
        """The row of each entry of the pattern."""
        return np.repeat(np.arange(len(self.indptr) - 1), np.diff(self.indptr))


class _StepSolver:
    """Solves with one step's matrix: by multigrid if it is large, in 3D and positive definite, and else by factors."""

    def __init__(self, pattern: PositiveDefinitePattern, matrix: Sparse) -> None:
        self._pattern, self._values = pattern, matrix.data
        self._symmetric = np.abs(matrix.tocsc().data - matrix.data).max() <= 1e-13 * np.abs(matrix.data).max()
        self._multigrid: BlockSolver | None = None
        if self._symmetric and not pattern.direct and (matrix.diagonal() > 0.0).all():
            self._multigrid = pattern.solver(matrix)

    @cached_property
    def _factor(self) -> Factor:
        if self._symmetric:
            with suppress(PivotError):
                return self._pattern.analysis.cholesky(self._values)
        return self._pattern.analysis.lu(self._values)

    def solve_in_place(self, values: Array, neighbour: Array | None, transposed: bool) -> None:
        """Overwrite a right-hand side with its solution. Multigrid starts from that of the `neighbour` in time."""
        if self._multigrid is not None:
            try:
                values[:] = self._multigrid.solve_block(values, neighbour)
                return
            except SolveError:  # the matrix is indefinite, or its contrast is too great
                self._multigrid = None
        self._factor.solve_in_place(values[:, None], transposed)


@dataclass(frozen=True, eq=False)
class SpaceTimeOperator:
    """The block lower triangular matrix J of all time steps.

    `storage` holds each step's M_n, `operator` its A_n, and `bdf_weights` its a[n, j]. The nodes lie at `positions`.
    """

    storage: Sequence[Sparse]
    operator: Sequence[Sparse]
    bdf_weights: Array
    positions: Array
    tolerance: float = 1e-12
    """The relative error that multigrid may leave in a step. By default it is near that of factors."""

    @cached_property
    def distinct_steps(self) -> DistinctSteps:
        """The steps' matrices on one pattern, once for each distinct (M_n, A_n, a[n, 0])."""
        matrices = list({id(matrix): matrix for matrix in (*self.storage, *self.operator)}.values())
        pattern = sparse.csr_array(sum(map(abs, matrices)))
        if not (_same_pattern(pattern, pattern.T.tocsr()) and pattern.diagonal().all()):
            pattern = with_symmetric_pattern(pattern)
        values = {
            id(matrix): matrix.data
            if matrix.format == "csr" and _same_pattern(matrix, pattern)
            else np.ravel(matrix[pattern.tocoo().coords])
            for matrix in matrices
        }
        keys = [
            (id(m), id(a), rate) for m, a, rate in zip(self.storage, self.operator, self.bdf_weights[:, 0], strict=True)
        ]
        number = {key: index for index, key in enumerate(dict.fromkeys(keys))}
        return DistinctSteps(
            pattern.indptr.astype(np.int64),
            pattern.indices.astype(np.int64),
            np.array([values[m] for m, _, _ in number]),
            np.array([rate * values[m] + values[a] for m, a, rate in number]),
            np.array([number[key] for key in keys]),
        )

    @cached_property
    def _bands(self) -> Array | None:
        """The banded LU factors of each distinct step, or None if the band is too wide."""
        steps = self.distinct_steps
        offsets = steps.indices - steps.rows
        if (width := int(offsets.max())) > _NARROW:
            return None
        bands = np.zeros((len(steps.step_matrices), len(self.positions), 2 * width + 1))
        bands[:, steps.rows, offsets + width] = steps.step_matrices
        _factor_bands(bands)
        if not np.isfinite(bands).all():
            raise SolveError("the equation's matrix is singular on a coarser grid")
        return bands

    @cached_property
    def _solvers(self) -> list[tuple[_StepSolver, Sparse]]:
        """The solver of each distinct step, and its M_n."""
        steps = self.distinct_steps
        pattern = PositiveDefinitePattern(steps.matrix(steps.step_matrices[0]), self.positions, self.tolerance)
        return [
            (_StepSolver(pattern, steps.matrix(step_matrices)), steps.matrix(mass))
            for step_matrices, mass in zip(steps.step_matrices, steps.storage, strict=True)
        ]

    def multiply(self, block: Array, transposed: bool = False) -> Array:
        """J or Jᵀ times the block."""
        steps, product = self.distinct_steps, np.zeros_like(block)
        _multiply(
            steps.indptr, steps.indices, steps.storage, steps.step_matrices, steps.step_index, self.bdf_weights,
            block, product, np.empty(block.shape[1]), transposed,
        )  # fmt: skip
        return product

    def solve(self, block: Array, transposed: bool = False) -> Array:
        """Overwrites the block with J⁻¹ or J⁻ᵀ times it."""
        steps = self.distinct_steps
        if self._bands is not None:
            _banded_sweep(
                steps.indptr, steps.indices, steps.storage, self._bands, steps.step_index, self.bdf_weights,
                block, np.empty(block.shape[1]), transposed,
            )  # fmt: skip
            return block
        last = None
        for step in range(len(block))[:: -1 if transposed else 1]:
            solver, storage = self._solvers[steps.step_index[step]]
            first = max(0, step + 1 - self.bdf_weights.shape[1])
            bdf_weights = self.bdf_weights[step, step - first : 0 : -1]
            if step and not transposed:
                block[step] -= storage @ (bdf_weights @ block[first:step])
            solver.solve_in_place(block[step], last, transposed)
            last = block[step]
            if step and transposed:
                block[first:step] -= np.outer(bdf_weights, storage @ block[step])
        return block

    @cached_property
    def _diagonal_part(self) -> "SpaceTimeOperator":
        """The splitting of damped waveform Jacobi: J with each M_n and A_n lumped into a diagonal."""

        def lumped(matrix: Sparse) -> Sparse:
            return sparse.diags_array(_DAMPING * abs(matrix).sum(axis=1), format="csr")

        return SpaceTimeOperator(
            map_distinct(lumped, self.storage), map_distinct(lumped, self.operator), self.bdf_weights, self.positions
        )

    def waveform_jacobi(self, block: Array, sweeps: int, transposed: bool = False) -> Array:
        """Waveform-Jacobi sweeps from zero: each solves an ordinary differential equation at every node."""
        found = self._diagonal_part.solve(block.copy(), transposed)
        for _ in range(sweeps - 1):
            image = self.multiply(found, transposed)
            found += self._diagonal_part.solve(np.subtract(block, image, image), transposed)
        return found


@kernel
def _factor_bands(bands: Array) -> None:
    """Banded LU without pivoting, in place. The diagonal is left inverted.

    LAPACK's banded LU is not used, because its solves are slower, and there is one in every step of every sweep. By
    processor time, dgbtrs takes 4 to 6 times as long as `_substitute` on 1023 rows with a half bandwidth of 1, 3 to 5
    times with 2, and 1.4 to 2 times on 225 rows with 16.
    """
    size, width = bands.shape[1], bands.shape[2] // 2
    for index in range(len(bands)):
        band = bands[index]
        for row in range(size):
            band[row, width] = 1.0 / band[row, width]
            for below in range(1, width + 1):
                if row + below < size:
                    ratio = band[row + below, width - below] * band[row, width]
                    band[row + below, width - below] = ratio
                    for right in range(1, width + 1):
                        band[row + below, width - below + right] -= ratio * band[row, width + right]


@kernel
def _substitute(band: Array, values: Array, transposed: bool) -> None:
    """Solve in place with one banded LU factorization, or with its transpose."""
    size, width = len(band), band.shape[1] // 2
    for row in range(size):
        total = values[row]
        for k in range(1, (width if width < row else row) + 1):
            other = np.uint64(row - k)
            total -= (band[other, np.uint64(width + k)] if transposed else band[row, np.uint64(width - k)]) * values[
                other
            ]
        values[row] = total * band[row, width] if transposed else total
    for rest in range(size):
        row = size - 1 - rest
        total = values[row]
        for k in range(1, (width if width < rest else rest) + 1):
            other = np.uint64(row + k)
            total -= (band[other, np.uint64(width - k)] if transposed else band[row, np.uint64(width + k)]) * values[
                other
            ]
        values[row] = total if transposed else total * band[row, width]


@kernel
def _add_product(indptr: Indices, indices: Indices, entries: Array, scale: float, vector: Array, sums: Array) -> None:
    """sums += scale × (a CSR matrix) × vector"""
    for row in range(len(sums)):
        total = 0.0
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            total += entries[entry] * vector[np.uint64(indices[entry])]
        sums[row] += scale * total


@kernel
def _add_history(
    indptr: Indices,
    indices: Indices,
    storage: Array,
    bdf_weights: Array,
    step: int,
    sign: float,
    given: Array,
    sums: Array,
    work: Array,
    transposed: bool,
) -> None:
    """Add `sign` times the terms M_n Σ_{j>0} a[n, j] u[n − j] of one step to `sums`, or their transpose."""
    for row in range(len(work)):
        work[row] = 0.0
    if transposed:
        _add_product(indptr, indices, storage, sign, given[step], work)
    for back in range(1, len(bdf_weights)):
        if back <= step:
            source, target = (work, sums[step - back]) if transposed else (given[step - back], work)
            rate = bdf_weights[back]
            for row in range(len(work)):
                target[row] += rate * source[row]
    if not transposed:
        _add_product(indptr, indices, storage, sign, work, sums[step])


@kernel
def _banded_sweep(
    indptr: Indices,
    indices: Indices,
    storage: Array,
    bands: Array,
    step_index: Indices,
    bdf_weights: Array,
    block: Array,
    work: Array,
    transposed: bool,
) -> None:
    """Overwrite the block with J⁻¹ times it, forwards in time, or with J⁻ᵀ times it, backwards."""
    for count in range(len(block)):
        step = len(block) - 1 - count if transposed else count
        if transposed:
            _substitute(bands[step_index[step]], block[step], transposed)
        _add_history(
            indptr, indices, storage[step_index[step]], bdf_weights[step], step, -1.0, block, block, work, transposed
        )
        if not transposed:
            _substitute(bands[step_index[step]], block[step], transposed)


@kernel
def _multiply(
    indptr: Indices,
    indices: Indices,
    storage: Array,
    step_matrices: Array,
    step_index: Indices,
    bdf_weights: Array,
    block: Array,
    product: Array,
    work: Array,
    transposed: bool,
) -> None:
    """product += J block, or Jᵀ block"""
    for step in range(len(block)):
        _add_history(
            indptr, indices, storage[step_index[step]], bdf_weights[step], step, 1.0, block, product, work, transposed
        )
        entries, given, sums = step_matrices[step_index[step]], block[step], product[step]
        if not transposed:
            _add_product(indptr, indices, entries, 1.0, given, sums)
            continue
        for row in range(len(sums)):
            for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                sums[np.uint64(indices[entry])] += entries[entry] * given[row]
