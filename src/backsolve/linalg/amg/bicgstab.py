"""BiCGSTAB with an algebraic multigrid V-cycle, for a matrix that is not symmetric (van der Vorst 1992)."""

import numpy as np

from backsolve.arrays import Array, Sparse
from backsolve.errors import SolveError
from backsolve.linalg.amg.block_cg import MultigridSolver, ratio
from backsolve.linalg.amg.hierarchy import Hierarchy, NotConverged
from backsolve.parallel.halo import row_range


class AlgebraicMultigridBiCGSTAB(MultigridSolver):
    """Solves with a matrix or its transpose, to a relative error of `tolerance`.

    It is preconditioned on the right, so the cycle's single precision does not limit the accuracy. The cycle's image of
    a residual is the estimate of the error.
    """

    def __init__(self, matrix: Sparse, tolerance: float, hierarchy: Hierarchy) -> None:
        super().__init__(matrix, tolerance, hierarchy)
        self._halo, self._rows = hierarchy.halo, row_range(matrix, 0, hierarchy.halo.own)

    def _product(self, block: Array, transposed: bool) -> Array:
        if transposed:
            return self._halo.collected(self._rows.T @ block)
        return np.asarray(self._rows @ self._halo.extended(block))

    def _dot(self, left: Array, right: Array) -> Array:
        return np.asarray(self._halo.sum(left @ right if left.ndim == 1 else np.einsum("ij,ij->j", left, right)))

    def _iterate(self, rhs: Array, guess: Array | None, transposed: bool, tolerance: float, work: list[Array]) -> Array:
        hierarchy, lanes, dot = self.hierarchy, rhs.shape[1:], self._dot
        singles, doubles = np.zeros((5, *lanes), np.float32), np.zeros((5, *lanes))

        def cycle(residual: Array) -> Array:
            size = np.sqrt(dot(residual, residual))
            np.multiply(residual, ratio(1.0, size), out=work[1][0], casting="same_kind")
            hierarchy.cycle(work[1:], singles, doubles, transposed=transposed)
            self.cycles += 1
            return np.asarray(work[1][1] * np.asarray(hierarchy.scale * size).reshape(1, *lanes))

        if not np.isfinite(dot(rhs, rhs)).all():
            raise SolveError("a right-hand side is not finite")
        solution = np.zeros_like(rhs) if guess is None else guess * self._halo.any(rhs.any(axis=0))
        residual = rhs.copy() if guess is None else rhs - self._product(solution, transposed)
        # The usual shadow, the first residual, breaks down where a flow carries that away from a point source.
        shadow = np.random.default_rng(self._halo.first).standard_normal(len(rhs))
        direction, active = residual.copy(), np.ones(lanes, dtype=bool)
        rho = dot(shadow, residual)
        with np.errstate(all="ignore"):
            for iteration in range(1, self.limit // 2):
                search = cycle(direction)
                image = self._product(search, transposed)
                alpha = _quotient(rho, dot(shadow, image)) * active
                solution += alpha * search
                residual -= alpha * image
                error = cycle(residual)
                sizes = dot(error, error)
                if not np.isfinite(sizes).all():
                    break
                if not (active := active & (sizes > tolerance**2 * dot(solution, solution))).any():
                    self.iterations = max(self.iterations, iteration)
                    return np.asarray(solution + error)
                smoothed = self._product(error, transposed)
                omega = _quotient(dot(smoothed, residual), dot(smoothed, smoothed)) * active
                solution += omega * error
                residual -= omega * smoothed
                previous, rho = rho, dot(shadow, residual)
                direction -= omega * image
                direction *= _quotient(rho * alpha, previous * omega)
                direction += residual
        raise NotConverged(f"BiCGSTAB with multigrid did not converge in {iteration} iterations")


def _quotient(above: Array, below: Array) -> Array:
    """above / below, but zero for a column that is empty or has converged."""
    return np.asarray(np.divide(above, below, out=np.zeros_like(below), where=below != 0.0))
