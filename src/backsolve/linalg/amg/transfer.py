"""The passage from a level of multigrid to the next coarser one, in one process or among ranks."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from backsolve.arrays import Sparse
from backsolve.linalg.amg.level import Level
from backsolve.linalg.amg.shared_level import SharedLevel
from backsolve.linalg.grid_transfer import galerkin
from backsolve.linalg.shared_matrix import assembled
from backsolve.parallel.domain_sums import RankSums
from backsolve.parallel.halo import Halo, RankHalo, row_range

LevelMaker: TypeAlias = Callable[[Sparse, float], Level]
"""(a matrix, its scale) → its level."""

_LEAST_SHARED = 2000  # rows on a rank, below which a level's exchanges take longer than sweeping all of it


class Transfer:
    """A `prolongation` from the rows of a `coarse` level."""

    def __init__(self, prolongation: Sparse, coarse: Halo) -> None:
        self.prolongation, self.coarse = prolongation, coarse

    def level_maker(self) -> LevelMaker:
        """What makes the fine level. It keeps little of the transfer alive."""
        return Level

    def coarsened(self, matrix: Sparse) -> Sparse:
        """The Galerkin product PᵀAP."""
        return galerkin(self.prolongation, matrix, self.prolongation)


class SharedTransfer(Transfer):
    """A rank's rows of a prolongation, which are given with global columns. A small coarse level goes to all ranks."""

    def __init__(self, rows: Sparse, fine: Halo, coarse: Halo) -> None:
        assert isinstance(fine, RankHalo) and isinstance(coarse, RankHalo)
        self._fine, self._extended = fine, fine.extended_rows(rows)
        self._held: RankHalo | None = None
        self._ghosts: RankHalo | None = None
        if np.diff(coarse.starts).min() >= _LEAST_SHARED:
            self._held = coarse.around(self._extended.indices)
            self._extended = self._held.localized(self._extended)
        super().__init__(row_range(self._extended, 0, fine.own), self._held or Halo(coarse.total))

    def level_maker(self) -> LevelMaker:
        return partial(SharedLevel, halo=self._fine, prolongation=self.prolongation, coarse=self._held)

    def coarsened(self, matrix: Sparse) -> Sparse:
        """The first matrix sets the ghosts of the coarse level, so a later one must not couple any further."""
        terms = galerkin(self.prolongation, row_range(matrix, 0, self._fine.own), self._extended)
        if self._held is None:
            return RankSums().added(terms)
        matrix, self._ghosts = assembled(terms, self._held, self._ghosts)
        self.coarse = self._ghosts
        return matrix
