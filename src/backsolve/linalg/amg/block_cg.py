"""CG with an algebraic multigrid V-cycle, on blocks of right-hand sides and in mixed precision.

Every column runs its own CG, but one pass over the matrix serves all. The cycle and CG's vectors are in single
precision. The solution is in double, and from it the residual is recomputed whenever that has fallen far
(van der Vorst and Ye 2000), so the accuracy is that of double precision.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from backsolve.arrays import Array, Indices, Sparse
from backsolve.errors import SolveError
from backsolve.kernels.simd import GROUP, WIDTH, rows_of, zeros
from backsolve.linalg.amg import sweeps
from backsolve.linalg.amg.coarsening import coarsen
from backsolve.linalg.amg.sweeps import ALPHA, BETA, PRODUCT, SCALE, SOLUTION_STEP
from backsolve.parallel import threads

_Triangles: TypeAlias = tuple[Indices, Indices, Array, Indices, Indices, Array]
_CycleArguments: TypeAlias = tuple[*_Triangles, Array, int, Indices, Array, Array, Array]

_COARSEST = 200
_REPLACEMENT = 1e-4  # the fall of the residual that single precision is trusted to follow
_LIMIT = 300


@dataclass(frozen=True, eq=False)
class _SplitMatrix:
    """A level's matrix as Gauss-Seidel needs it: the strict lower and upper triangles, and the diagonal's inverse."""

    triangles: _Triangles
    inverse: Array
    row_sums: Array
    bandwidth: int


def _split_matrix(matrix: Sparse, scale: float) -> _SplitMatrix:
    """`scale` times a matrix, in single precision and split for Gauss-Seidel."""
    matrix.sort_indices()
    size = matrix.shape[0]
    room = matrix.nnz + GROUP * size  # what is not filled is never touched, and takes no memory
    lower, upper = (
        (np.zeros(size + 1, np.uint32), np.zeros(room, np.uint32), np.zeros(room, np.float32)) for _ in range(2)
    )
    inverse, row_sums = np.ones((2, size), dtype=np.float32)
    bandwidth = sweeps.split_triangles(*rows_of(matrix), scale, *lower, *upper, inverse, row_sums)
    return _SplitMatrix((*lower, *upper), inverse, row_sums, bandwidth)


class AlgebraicMultigridCG:
    """Solves with a symmetric positive definite matrix, to a relative error of `tolerance` in the energy norm.

    The hierarchy is built on the `surrogate`, if given: a matrix close to this one, and more like a scalar diffusion.
    """

    def __init__(self, matrix: Sparse, tolerance: float, surrogate: Sparse | None = None) -> None:
        self.tolerance = tolerance
        self.iterations = 0
        """The most that a solve has taken."""
        self._workspaces: dict[
            int, list[list[Array]]
        ] = {}  # work space, for fresh memory costs as much as several cycles
        self._matrix = rows_of(matrix)
        self._scale = 1.0 / float(matrix.diagonal().mean())
        matrices = [matrix if surrogate is None else surrogate]
        self._transfers: list[tuple[Indices, Array]] = []
        while not self._transfers or matrices[-1].shape[0] > _COARSEST:
            parents, weights, coarse = coarsen(matrices[-1])
            matrices.append(coarse)
            self._transfers.append((parents, weights))
        self.sizes = [each.shape[0] for each in matrices]
        self._levels = threads.each(lambda each: _split_matrix(each, self._scale), matrices[:-1])
        self._operator = self._levels[0] if surrogate is None else _split_matrix(matrix, self._scale)
        self._coarsest = np.linalg.pinv(self._scale * matrices[-1].toarray(), rcond=1e-14, hermitian=True)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """Solve for a vector or for any number of columns, whose blocks are divided among the threads."""
        columns = rhs.reshape(len(rhs), -1)
        if columns.shape[1] == 1:
            return self.solve_block(np.ascontiguousarray(columns[:, 0], dtype=float)).reshape(rhs.shape)
        solution = np.empty(columns.shape)

        def solve_from(first: int) -> None:
            block, given = zeros((len(rhs), WIDTH), float), columns[:, first : first + WIDTH]
            block[:, : given.shape[1]] = given
            solution[:, first : first + WIDTH] = self.solve_block(block)[:, : given.shape[1]]

        threads.each(solve_from, range(0, columns.shape[1], WIDTH))
        return solution.reshape(rhs.shape)

    def solve_block(self, rhs: Array, guess: Array | None = None) -> Array:
        """Solve for a vector, or for one block of `simd.WIDTH` columns, on the calling thread."""
        idle = self._workspaces.setdefault(rhs.ndim, [])
        try:
            direction, *work = idle.pop()
            direction[...] = 0.0
        except IndexError:
            direction = zeros(rhs.shape, np.float32)
            work = [zeros((2, size, *rhs.shape[1:]), np.float32) for size in self.sizes]
        solution = self._iterate(rhs, guess, direction, work)
        idle.append([direction, *work])
        return solution

    def _iterate(self, rhs: Array, guess: Array | None, direction: Array, work: list[Array]) -> Array:
        """The CG loop. `work` holds each level's right-hand side and solution; on the finest they are r and z."""
        lane, (residual, z) = rhs.shape[1:], work[0]
        solution, singles, doubles = zeros(rhs.shape, float), np.zeros((5, *lane), np.float32), np.zeros((5, *lane))
        sweeps.squared_norm(rhs, doubles)
        if not np.isfinite(doubles).all():
            raise SolveError("a right-hand side is not finite")
        doubles[SCALE] = _ratio(1.0, np.sqrt(doubles[PRODUCT]))
        if guess is None:
            np.multiply(rhs, doubles[SCALE], out=residual, casting="same_kind")
            energy = np.zeros(lane)
        else:
            np.multiply(guess, doubles[SCALE] > 0.0, out=solution)
            sweeps.true_residual(*self._matrix, rhs, solution, residual, doubles)
            energy = doubles[PRODUCT] * doubles[SCALE] ** 2 / self._scale
        at_replacement = square = self._cycle(work, singles, doubles, update_residual=False)
        goal = self.tolerance**2 * (energy if guess is not None else square)
        goal = np.where(goal > 0.0, goal, self.tolerance**2 * square)
        operator = self._operator
        for iteration in range(_LIMIT):
            if (np.abs(square) <= goal).all():
                sweeps.update_solution(direction, solution, doubles)
                self.iterations = max(self.iterations, iteration)
                return solution
            sweeps.update_direction(
                *operator.triangles, operator.row_sums, operator.bandwidth, z, direction, solution, singles, doubles
            )
            if not (doubles[PRODUCT] > 0.0)[square > goal].all() or not np.isfinite(square).all():
                break
            singles[ALPHA] = _ratio(square, doubles[PRODUCT]) * (square > 1e-4 * goal)
            doubles[SOLUTION_STEP] = _ratio(self._scale * singles[ALPHA].astype(float), doubles[SCALE])
            replace_residual = bool(
                (
                    (square < _REPLACEMENT**2 * at_replacement) & (goal < (0.01 * _REPLACEMENT) ** 2 * at_replacement)
                ).any()
            )
            if replace_residual:
                sweeps.update_solution(direction, solution, doubles)
                sweeps.true_residual(*self._matrix, rhs, solution, residual, doubles)
                doubles[SOLUTION_STEP] = 0.0
            previous, square = square, self._cycle(work, singles, doubles, update_residual=not replace_residual)
            singles[BETA] = _ratio(square, previous) * (singles[ALPHA] > 0.0)
            if replace_residual:  # a residual that rounding had hidden starts CG anew
                singles[BETA] *= square < previous
                at_replacement = square
        raise SolveError("multigrid did not converge: the contrast in the coefficient is too great to compute with")

    def _cycle(self, work: list[Array], singles: Array, doubles: Array, update_residual: bool) -> Array:
        """One V-cycle, which takes the residual r to z. Returns r·z for each column."""
        arguments: list[_CycleArguments] = [
            (*level.triangles, level.inverse, level.bandwidth, parents, weights, fine[0], fine[1])
            for level, (parents, weights), fine in zip(self._levels, self._transfers, work, strict=False)
        ]
        for level_arguments, coarse in zip(arguments, work[1:], strict=True):
            coarse[0] = 0.0
            sweeps.presmooth_and_restrict(*level_arguments, coarse[0], singles, update_residual and coarse is work[1])
        work[-1][1] = self._coarsest @ work[-1][0]
        for level_arguments, coarse in zip(arguments[::-1], work[:0:-1], strict=True):
            sweeps.prolong_and_postsmooth(*level_arguments, coarse[1], doubles)
        return np.array(doubles[PRODUCT])


def _ratio(above: Array | float, below: Array) -> Array:
    """above / below, but zero for a column that is empty or has converged."""
    return np.asarray(np.divide(above, below, out=np.zeros_like(below), where=below > 0.0))
