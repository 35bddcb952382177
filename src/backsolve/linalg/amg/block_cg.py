"""CG with an algebraic multigrid V-cycle, on blocks of right-hand sides and in mixed precision.

Every column runs its own CG, but one pass over the matrix serves all. The cycle and CG's vectors are in single
precision. The solution is in double, and from it the residual is recomputed whenever that has fallen far
(van der Vorst and Ye 2000), so the accuracy is that of double precision.
"""

from abc import ABC, abstractmethod

import numpy as np

from backsolve.arrays import Array, Sparse
from backsolve.errors import SolveError
from backsolve.kernels.simd import WIDTH, rows_of, zeros
from backsolve.linalg.accuracy import allowed
from backsolve.linalg.amg import sweeps
from backsolve.linalg.amg.hierarchy import Hierarchy, NotConverged
from backsolve.linalg.amg.level import Level
from backsolve.linalg.amg.sweeps import ALPHA, BETA, PRODUCT, SCALE, SOLUTION_STEP
from backsolve.parallel import threads

_REPLACEMENT = 1e-4  # the fall of the residual that single precision is trusted to follow


class MultigridSolver(ABC):
    """A Krylov method that a `hierarchy` preconditions. It stops at its `tolerance`, or at the error `allowed`.

    Attributes:
        iterations: The most that a solve has taken.
        cycles: The number of V-cycles so far, on a vector or a block.
    """

    FEW = 4
    """The most columns that are solved for one by one, which takes no longer than a whole block."""
    limit = 300
    """The most V-cycles in one solve."""

    def __init__(self, matrix: Sparse, tolerance: float, hierarchy: Hierarchy) -> None:
        self.matrix, self.tolerance, self.hierarchy = matrix, tolerance, hierarchy
        self.iterations = self.cycles = 0
        self._workspaces: dict[int, list[list[Array]]] = {}  # kept, for fresh memory costs as much as several cycles

    def passes(self, columns: int) -> int:
        """The number of vectors or blocks in which this many columns are solved for."""
        return columns if columns <= self.FEW else -(-columns // WIDTH)

    def solve(self, rhs: Array, transposed: bool = False, guess: Array | None = None) -> Array:
        """Solve for a vector or for any number of columns, whose blocks are divided among the threads."""
        columns = rhs.reshape(len(rhs), -1)
        solution, width = np.empty(columns.shape), 1 if columns.shape[1] <= self.FEW else WIDTH

        def solve_from(first: int) -> None:
            some = slice(first, first + width)
            start = None if guess is None else _packed(guess.reshape(columns.shape)[:, some], width)
            found = self.solve_block(_packed(columns[:, some], width), start, transposed)
            solution[:, some] = found.reshape(len(found), -1)[:, : columns.shape[1] - first]

        threads.each(solve_from, range(0, columns.shape[1], width))
        self._workspaces.pop(2, None)
        return solution.reshape(rhs.shape)

    def solve_block(self, rhs: Array, guess: Array | None = None, transposed: bool = False) -> Array:
        """Solve for a vector, or for one block of `simd.WIDTH` columns, on the calling thread."""
        idle = self._workspaces.setdefault(rhs.ndim, [])
        try:
            work = idle.pop()
            work[0][...] = 0.0
        except IndexError:
            work = [zeros(rhs.shape, np.float32), *self.hierarchy.workspace(rhs.shape[1:])]
        solution = self._iterate(rhs, guess, transposed, allowed(self.tolerance), work)
        idle.append(work)
        return solution

    @abstractmethod
    def _iterate(self, rhs: Array, guess: Array | None, transposed: bool, tolerance: float, work: list[Array]) -> Array:
        """The Krylov loop. `work` holds zeros of the right-hand side's shape, and then the hierarchy's workspace."""


def _packed(columns: Array, width: int) -> Array:
    """One column as a vector, or several as an aligned block of this width."""
    if width == 1:
        return np.ascontiguousarray(columns[:, 0], dtype=float)
    block = zeros((len(columns), width), float)
    block[:, : columns.shape[1]] = columns
    return block


class AlgebraicMultigridCG(MultigridSolver):
    """Solves with a symmetric positive definite matrix, to a relative error of `tolerance` in the energy norm.

    The `hierarchy` is by default the matrix's own. That of a `surrogate`, a matrix close to this one, is marked so.
    """

    def __init__(
        self, matrix: Sparse, tolerance: float, hierarchy: Hierarchy | None = None, surrogate: bool = False
    ) -> None:
        super().__init__(matrix, tolerance, hierarchy or Hierarchy(matrix))
        self._scale = self.hierarchy.scale
        self._operator = Level(matrix, self._scale) if surrogate else self.hierarchy.finest
        self._matrix = rows_of(matrix)

    def _iterate(self, rhs: Array, guess: Array | None, transposed: bool, tolerance: float, work: list[Array]) -> Array:
        """On the finest level, the right-hand side and the solution of the cycle are CG's r and z."""
        lane, direction, (residual, z), work = rhs.shape[1:], work[0], work[1], work[1:]
        solution, singles, doubles = zeros(rhs.shape, float), np.zeros((5, *lane), np.float32), np.zeros((5, *lane))
        halo = self.hierarchy.halo
        sweeps.squared_norm(rhs, doubles)
        doubles[PRODUCT] = halo.sum(doubles[PRODUCT])
        if not np.isfinite(doubles).all():
            raise SolveError("a right-hand side is not finite")
        doubles[SCALE] = ratio(1.0, np.sqrt(doubles[PRODUCT]))
        if guess is None:
            np.multiply(rhs, doubles[SCALE], out=residual, casting="same_kind")
            energy = np.zeros(lane)
        else:
            np.multiply(guess, doubles[SCALE] > 0.0, out=solution)
            self._operator.true_residual(self._matrix, rhs, solution, residual, doubles)
            energy = doubles[PRODUCT] * doubles[SCALE] ** 2 / self._scale
        at_replacement = square = self._cycle(work, singles, doubles, update_residual=False)
        if guess is not None and (square > energy).any():
            # The goal would follow the error of a guess that is worse than none, so such a guess is dropped.
            far = (square > energy) & (halo.sum(np.einsum("i...,i...->...", residual, residual)) > 4.0)
            if (far & halo.any(guess.any(axis=0))).any():
                return self._iterate(rhs, guess * ~far, transposed, tolerance, [direction, *work])
        goal = tolerance**2 * np.maximum(energy, square)
        for iteration in range(self.limit):
            if (np.abs(square) <= goal).all():
                sweeps.update_solution(direction, solution, doubles)
                self.iterations = max(self.iterations, iteration)
                return solution
            self._operator.update_direction(z, direction, solution, singles, doubles)
            if not (doubles[PRODUCT] > 0.0)[square > goal].all() or not np.isfinite(square).all():
                break
            singles[ALPHA] = ratio(square, doubles[PRODUCT]) * (square > 1e-4 * goal)
            doubles[SOLUTION_STEP] = ratio(self._scale * singles[ALPHA].astype(float), doubles[SCALE])
            replace_residual = bool(
                (
                    (square < _REPLACEMENT**2 * at_replacement) & (goal < (0.01 * _REPLACEMENT) ** 2 * at_replacement)
                ).any()
            )
            if replace_residual:
                sweeps.update_solution(direction, solution, doubles)
                self._operator.true_residual(self._matrix, rhs, solution, residual, doubles)
                doubles[SOLUTION_STEP] = 0.0
            previous, square = square, self._cycle(work, singles, doubles, update_residual=not replace_residual)
            singles[BETA] = ratio(square, previous) * (singles[ALPHA] > 0.0)
            if replace_residual:  # a residual that rounding had hidden starts CG anew
                singles[BETA] *= square < previous
                at_replacement = square
        raise NotConverged(
            f"multigrid did not converge in {iteration + 1} iterations: the matrix is not positive definite, or the"
            " contrast in its coefficient is too great to compute with"
        )

    def _cycle(self, work: list[Array], singles: Array, doubles: Array, update_residual: bool) -> Array:
        self.cycles += 1
        return self.hierarchy.cycle(work, singles, doubles, update_residual)


def ratio(above: Array | float, below: Array) -> Array:
    """above / below, but zero for a column that is empty or has converged."""
    return np.asarray(np.divide(above, below, out=np.zeros_like(below), where=below > 0.0))
