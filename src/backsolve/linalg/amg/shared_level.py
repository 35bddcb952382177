"""A level of multigrid whose rows are divided among the ranks.

Each rank sweeps its own rows by Gauss-Seidel, and takes its ghosts' values from before the sweep. That converges if
the diagonal outweighs the couplings to the ghosts, so it is raised where it does not (Baker, Falgout, Kolev and Yang
2011). The kernels see the block of the own rows alone. What the ghosts add lies on the border, and is added here.
"""

import numpy as np

from backsolve.arrays import Array, Sparse
from backsolve.kernels.simd import zeros
from backsolve.linalg.amg.level import Level, Rows
from backsolve.linalg.amg.sweeps import PRODUCT
from backsolve.linalg.shared_matrix import rows_beyond
from backsolve.parallel import ranks
from backsolve.parallel.halo import RankHalo

_MARGIN = 1.5  # by which the smoother's diagonal outweighs the couplings to ghosts, so that their modes are damped too


class SharedLevel(Level):
    """One rank's rows of `scale` times a matrix, which is given as `assembled` gives it.

    `prolongation` has the own rows. Its columns are in the local numbers of the `coarse` halo; without one they are in
    global numbers, and every rank holds the whole coarse level.
    """

    def __init__(
        self, matrix: Sparse, scale: float, halo: RankHalo, prolongation: Sparse, coarse: RankHalo | None
    ) -> None:
        own = halo.own
        super().__init__(matrix, scale, own)
        self._border = border = np.union1d(rows_beyond(matrix, own), halo.sent)
        self._halo, self._coarse, self._sent = halo, coarse, np.searchsorted(border, halo.sent)
        rows = scale * matrix[border]
        self._coupling, self._prolongation = rows[:, own:], prolongation[border].astype(np.float32)
        self._reached = np.unique(self._prolongation.indices)
        self._restriction = self._prolongation.T.tocsr()[self._reached]
        diagonal = 1.0 / self._inverse[border].astype(float)
        # A coupling that goes one way, as from one field to another, cannot make the sweeps diverge.
        mutual = abs(self._coupling).minimum(scale * abs(matrix[own:][:, border].T))
        self._raised = np.maximum(_MARGIN * mutual.sum(axis=1) - diagonal, 0.0) / 2.0
        self._inverse[border] = 1.0 / (diagonal + self._raised)
        self._outflow = self._coupling.sum(axis=1)

    def _spill(self, values: Array) -> Array:
        """What the sweeps' own matrix has and the true one has not, times these values on the border."""
        return np.asarray((self._raised * values.T).T - self._coupling @ self._halo.exchange(values[self._sent]))

    def presmooth(self, transfer: Rows, fine: Array, coarse: Array, singles: Array, update_residual: bool) -> None:
        super().presmooth(transfer, fine, coarse, singles, update_residual)
        coarse[0][self._reached] += self._restriction @ self._spill(fine[1][self._border]).astype(np.float32)
        if self._coarse is None:
            ranks.add_up(coarse[0])
        else:
            self._coarse.collected(coarse[0])

    def postsmooth(self, transfer: Rows, fine: Array, coarse: Array, doubles: Array) -> None:
        if self._coarse is not None:
            coarse[1][self._coarse.own :] = self._coarse.exchange(coarse[1][self._coarse.sent])
        rhs = fine[0][self._border]
        spill = self._spill(fine[1][self._border] + self._prolongation @ coarse[1])
        fine[0][self._border] = changed = (rhs + spill).astype(rhs.dtype)
        super().postsmooth(transfer, fine, coarse, doubles)
        fine[0][self._border] = rhs
        doubles[PRODUCT] -= _dot(changed.astype(float) - rhs, fine[1][self._border])

    def update_direction(self, z: Array, direction: Array, solution: Array, singles: Array, doubles: Array) -> None:
        super().update_direction(z, direction, solution, singles, doubles)
        values = direction[self._border]
        image = self._coupling @ self._halo.exchange(values[self._sent]) - (self._outflow * values.T).T
        z[self._border] += image
        doubles[PRODUCT] = self._halo.sum(doubles[PRODUCT] + _dot(image, values))

    def true_residual(self, matrix: Rows, rhs: Array, solution: Array, residual: Array, doubles: Array) -> None:
        extended = zeros((len(matrix[0]) - 1, *rhs.shape[1:]), float)
        extended[: len(rhs)], extended[len(rhs) :] = solution, self._halo.exchange(solution[self._halo.sent])
        super().true_residual(matrix, rhs, extended, residual, doubles)
        doubles[PRODUCT] = self._halo.sum(doubles[PRODUCT])


def _dot(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("i...,i...->...", left, right))
