"""The choice between factoring a positive definite matrix and multigrid."""

from functools import cached_property
from typing import Protocol

from backsolve.arrays import Array, Sparse
from backsolve.linalg.direct.multifrontal import Analysis

_LARGEST_FACTORED = 20_000  # unknowns in 3D, where the work of factoring grows as their square


def is_factored(size: int, dimension: int) -> bool:
    """Whether a positive definite matrix with this many unknowns is factored, and not left to multigrid."""
    return dimension < 3 or size <= _LARGEST_FACTORED


class BlockSolver(Protocol):
    """A direct or iterative solver for a positive definite matrix."""

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """Solve for a vector, or for any number of columns."""

    def solve_block(self, rhs: Array, guess: Array | None = None) -> Array:
        """Solve for a vector, or for a block of `simd.WIDTH` columns. An iterative solver starts from `guess`."""


class PositiveDefinitePattern:
    """Makes solvers for the matrices on one pattern. `tolerance` is the relative error that multigrid may leave."""

    def __init__(self, pattern: Sparse, positions: Array, tolerance: float) -> None:
        self.pattern, self._positions, self._tolerance = pattern, positions, tolerance
        self.direct = is_factored(*positions.shape[:2])

    @cached_property
    def analysis(self) -> Analysis:
        return Analysis(self.pattern, self._positions)

    def solver(self, matrix: Sparse, components: Array | None = None) -> BlockSolver:
        """Cholesky's method, or multigrid for a large 3D matrix.

        `components` says which component of a vector field each unknown is. Multigrid then coarsens each by itself.
        """
        if self.direct:
            return self.analysis.cholesky(matrix.data)
        from backsolve.linalg.amg.block_cg import AlgebraicMultigridCG
        from backsolve.linalg.amg.hierarchy import Hierarchy, within_fields

        if components is None:
            return AlgebraicMultigridCG(matrix, self._tolerance)
        return AlgebraicMultigridCG(matrix, self._tolerance, Hierarchy(within_fields(matrix, components)), True)
