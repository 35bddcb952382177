"""BiCGSTAB with an algebraic multigrid V-cycle, for a matrix that is not symmetric (van der Vorst 1992)."""

import numpy as np

from backsolve.arrays import Array, Sparse
from backsolve.errors import SolveError
from backsolve.linalg.amg.block_cg import MultigridSolver, ratio
from backsolve.linalg.amg.hierarchy import Hierarchy, NotConverged


class AlgebraicMultigridBiCGSTAB(MultigridSolver):
    """Solves with a matrix or its transpose, to a relative error of `tolerance`.

    It is preconditioned on the right, so the cycle's single precision does not limit the accuracy. The cycle's image of
    a residual is the estimate of the error.
    """

    def __init__(self, matrix: Sparse, tolerance: float, hierarchy: Hierarchy) -> None:
        super().__init__(matrix, tolerance, hierarchy)
        self._matrices = matrix, matrix.T

    def _iterate(self, rhs: Array, guess: Array | None, transposed: bool, tolerance: float, work: list[Array]) -> Array:
        matrix, hierarchy, lanes = self._matrices[transposed], self.hierarchy, rhs.shape[1:]
        singles, doubles = np.zeros((5, *lanes), np.float32), np.zeros((5, *lanes))

        def cycle(residual: Array) -> Array:
            size = np.sqrt(_dot(residual, residual))
            np.multiply(residual, ratio(1.0, size), out=work[1][0], casting="same_kind")
            hierarchy.cycle(work[1:], singles, doubles, transposed=transposed)
            self.cycles += 1
            return np.asarray(work[1][1] * np.asarray(hierarchy.scale * size).reshape(1, *lanes))

        if not np.isfinite(_dot(rhs, rhs)).all():
            raise SolveError("a right-hand side is not finite")
        solution = np.zeros_like(rhs) if guess is None else guess * rhs.any(axis=0)
        residual = rhs.copy() if guess is None else rhs - matrix @ solution
        shadow, direction, active = residual.copy(), residual.copy(), np.ones(lanes, dtype=bool)
        rho = _dot(shadow, residual)
        with np.errstate(all="ignore"):
            for iteration in range(1, self.limit // 2):
                search = cycle(direction)
                image = matrix @ search
                alpha = _quotient(rho, _dot(shadow, image)) * active
                solution += alpha * search
                residual -= alpha * image
                error = cycle(residual)
                sizes = _dot(error, error)
                if not np.isfinite(sizes).all():
                    break
                if not (active := active & (sizes > tolerance**2 * _dot(solution, solution))).any():
                    self.iterations = max(self.iterations, iteration)
                    return np.asarray(solution + error)
                smoothed = matrix @ error
                omega = _quotient(_dot(smoothed, residual), _dot(smoothed, smoothed)) * active
                solution += omega * error
                residual -= omega * smoothed
                previous, rho = rho, _dot(shadow, residual)
                direction -= omega * image
                direction *= _quotient(rho * alpha, previous * omega)
                direction += residual
        raise NotConverged(f"BiCGSTAB with multigrid did not converge in {iteration} iterations")


def _dot(left: Array, right: Array) -> Array:
    return np.asarray(left @ right if left.ndim == 1 else np.einsum("ij,ij->j", left, right))


def _quotient(above: Array, below: Array) -> Array:
    """above / below, but zero for a column that is empty or has converged."""
    return np.asarray(np.divide(above, below, out=np.zeros_like(below), where=below != 0.0))
