"""The levels of algebraic multigrid, and their V-cycle in single precision.

Scalar fields are coarsened by the classical method, each by itself. A system whose low-energy modes are known, as the
rigid motions of elasticity are, is coarsened by smoothed aggregation, from the first level whose cells are not
stretched. Where a matrix is not symmetric, each level gets
the least artificial diffusion that makes its advection upwind (Kuzmin and Turek 2002), for Gauss-Seidel would diverge
on the coarse levels without it.
"""

from copy import copy

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.errors import SolveError
from backsolve.kernels.simd import GROUP, rows_of, zeros
from backsolve.linalg.amg import sweeps
from backsolve.linalg.amg.aggregation import NearNullSpace, smoothed_aggregation
from backsolve.linalg.amg.coarsening import classical_interpolation, collapsed
from backsolve.linalg.amg.level import Level, Rows
from backsolve.linalg.amg.sweeps import PRODUCT
from backsolve.linalg.amg.transfer import LevelMaker, SharedTransfer, Transfer
from backsolve.parallel import threads
from backsolve.parallel.halo import Halo, RankHalo

_COARSEST = 200  # unknowns, for which a dense inverse costs less than one more level
_STALLED = 0.9  # a level that keeps more than this share of the unknowns is not worth having
_DRIFT = 0.2  # the change in a row, against its diagonal, up to which old coarse levels cost less than new ones
_SINGULAR = 1e-13  # an eigenvalue of the coarsest level, scaled to a unit diagonal, that is zero but for rounding


class NotConverged(SolveError):
    """Multigrid cannot solve with this matrix, though a factorization might."""


class Hierarchy:
    """The multigrid levels of `scale` times a matrix.

    Args:
        matrix: It must have a positive diagonal.
        symmetric: If it is not, the levels of its transpose are made too.
        fields: For a system of scalar fields, that of each unknown.
        modes: For smoothed aggregation, the modes of low energy.
        lattice: For linear elements on a grid of boxes, the indices of each unknown's node along the axes.
        halo: Where the rows are divided among ranks, this rank's. The matrix is then as `assembled` gives it, and
            the other arrays are those of the own rows. Every rank holds the small levels whole.
    """

    def __init__(
        self,
        matrix: Sparse,
        symmetric: bool = True,
        fields: Indices | None = None,
        modes: NearNullSpace | None = None,
        lattice: Indices | None = None,
        halo: Halo | None = None,
    ) -> None:
        self.halo = halo = halo or Halo(matrix.shape[0])
        self.scale = 1.0 / float(halo.sum(matrix.diagonal()[: halo.own].sum()) / halo.total)
        self.symmetric, self._fields = symmetric, None if fields is None else halo.extended(fields)
        self._images = _images(matrix)[:, : halo.own]
        self.sizes = [halo.own]
        self._levels: list[tuple[Level, Level]] = []
        self._transfers: list[Rows] = []
        mixed, guide = False, None
        while not self._levels or halo.total > _COARSEST:
            of_rows = None if fields is None else halo.extended(fields)
            matrix, even = self._stabilized(matrix, of_rows, mixed)
            aggregated = None if modes is None else smoothed_aggregation(even, modes, mixed, halo)
            if aggregated is not None:
                (prolongation, modes, coarse), mixed, fields, guide = aggregated, True, None, None
            else:
                own = even if of_rows is None else within_fields(even, of_rows)
                guide = collapsed(own, lattice, halo) if lattice is not None and not self._levels else guide
                prolongation, chosen, coarse = classical_interpolation(own if guide is None else guide, halo)
                fields, modes = None if fields is None else fields[chosen], modes and modes.of(chosen)
            if coarse.total > max(_STALLED * halo.total, _COARSEST):
                raise NotConverged("multigrid found no coarser level")
            transfer = SharedTransfer(prolongation, halo, coarse) if halo.shared else Transfer(prolongation, coarse)
            if not self._levels:
                self._finest_level = transfer.level_maker()
            self._levels.append(self._split(matrix, transfer.level_maker()))
            self._transfers.append(_padded(transfer.prolongation))
            self.sizes.append(transfer.prolongation.shape[1])
            matrix, guide = transfer.coarsened(matrix), None if guide is None else transfer.coarsened(guide)
            if isinstance(coarse, RankHalo) and not transfer.coarse.shared:
                fields, modes = None if fields is None else coarse.gathered(fields), modes and modes.gathered()
            halo = transfer.coarse
        self._coarsest, self.singular = _dense_inverse(self.scale * matrix.toarray(), symmetric)

    def _stabilized(self, matrix: Sparse, fields: Indices | None, mixed: bool = False) -> tuple[Sparse, Sparse]:
        """The matrix with upwind advection, unless aggregation has `mixed` its fields; and its symmetric part."""
        if self.symmetric:
            return matrix, matrix
        mirror = matrix.T.tocsr()
        even = (matrix + mirror) / 2.0
        if mixed:
            return matrix, even
        excess = (abs(matrix - mirror) / 2.0 + even.minimum(0.0)).maximum(0.0)
        excess = excess if fields is None else within_fields(excess, fields)
        diffusion = sparse.diags_array(excess.sum(axis=1)) - excess
        return (matrix + diffusion).tocsr(), (even + diffusion).tocsr()

    def _split(self, matrix: Sparse, level: LevelMaker) -> tuple[Level, Level]:
        """A level for the matrix, and one for its transpose."""
        split = level(matrix, self.scale)
        return split, split if self.symmetric else level(matrix.T.tocsr(), self.scale)

    def updated(self, matrix: Sparse) -> "Hierarchy | None":
        """These coarse levels under another finest one, or None if that matrix is too far from theirs."""
        rough, smooth = np.abs(_images(matrix)[:, : self.halo.own] - self._images)
        diagonal = matrix.diagonal()[: self.halo.own]
        lowest = np.abs(self._images[1]) + diagonal * self.halo.total ** (-2.0 / 3.0)  # about a smooth mode's image
        if self.halo.any((rough > _DRIFT * diagonal).any() or (smooth > _DRIFT * lowest).any()):
            return None
        other = copy(self)
        finest = matrix if self.symmetric else self._stabilized(matrix, self._fields)[0]
        other._levels = [self._split(finest, self._finest_level), *self._levels[1:]]
        return other

    @property
    def finest(self) -> Level:
        return self._levels[0][0]

    def traffic(self, lanes: int) -> int:
        """The bytes that a V-cycle on this many columns reads and writes, if each array passes once in each sweep.

        Going down, a level reads b, writes x and adds to the coarse b. Going up, it reads b and the coarse x, and
        updates x.
        """
        total = 0
        levels = zip(self._levels, self._transfers, self.sizes, self.sizes[1:], strict=False)
        for (level, _), (_, parents, _), fine, coarse in levels:
            total += 2 * (8 * (level.entries + len(parents)) + 16 * fine) + 4 * lanes * (5 * fine + 4 * coarse)
        return total

    def workspace(self, lanes: tuple[int, ...]) -> list[Array]:
        """Each level's right-hand side and solution, for a vector or for a block."""
        return [zeros((2, size, *lanes), np.float32) for size in self.sizes]

    def cycle(
        self, work: list[Array], singles: Array, doubles: Array, update_residual: bool = False, transposed: bool = False
    ) -> Array:
        """One V-cycle, which takes the finest right-hand side r to the solution z. Returns r·z for each column."""
        levels = [pair[transposed] for pair in self._levels]
        steps = list(zip(levels, self._transfers, work, work[1:], strict=False))
        for level, transfer, fine, coarse in steps:
            level.presmooth(transfer, fine, coarse, singles, update_residual and fine is work[0])
        work[-1][1] = (self._coarsest.T if transposed else self._coarsest) @ work[-1][0]
        for level, transfer, fine, coarse in reversed(steps):
            level.postsmooth(transfer, fine, coarse, doubles)
        return np.array(self.halo.sum(doubles[PRODUCT]))


def is_symmetric(matrix: Sparse) -> bool:
    """Whether the matrix and its transpose do the same to a random vector, but for rounding."""
    probe = np.random.default_rng(0).uniform(0.5, 1.0, matrix.shape[0])
    image, mirrored = threads.each(lambda each: each @ probe, (matrix, matrix.T))
    return bool((np.abs(image - mirrored) <= 1e-12 * np.abs(matrix.diagonal())).all())


def _images(matrix: Sparse) -> Array:
    """The matrix times random signs, which shows its diffusion, and times ones, which shows its reaction."""
    probes = np.random.default_rng(0).integers(0, 2, matrix.shape[0]) * 2.0 - 1.0, np.ones(matrix.shape[0])
    return np.array(threads.each(lambda probe: matrix @ probe, probes))


def within_fields(matrix: Sparse, fields: Indices | Array) -> Sparse:
    """The matrix without the couplings between different fields."""
    own = matrix.copy()
    own.data *= fields[own.indices] == np.repeat(fields, np.diff(own.indptr))
    own.eliminate_zeros()
    return own


def _padded(matrix: Sparse) -> Rows:
    """The rows of a prolongation in single precision, each filled with zeros to whole groups."""
    starts = np.zeros(matrix.shape[0] + 1, np.uint32)
    np.cumsum(-(-np.diff(matrix.indptr) // GROUP) * GROUP, out=starts[1:], dtype=np.uint32)
    columns, weights = np.zeros(starts[-1], np.uint32), np.zeros(starts[-1], np.float32)
    sweeps.spread_rows(*rows_of(matrix), starts, columns, weights)
    return starts, columns, weights


def _dense_inverse(matrix: Array, symmetric: bool) -> tuple[Array, bool]:
    """The pseudoinverse of the coarsest matrix, and whether that is singular."""
    if not len(matrix):
        return matrix, False
    if not (np.isfinite(matrix).all() and (matrix.diagonal() != 0.0).all()):
        return np.zeros_like(matrix), True
    scales = np.outer(*[np.abs(matrix.diagonal()) ** -0.5] * 2)
    left, sizes, right = np.linalg.svd(scales * matrix, hermitian=symmetric)
    kept = sizes > 0.1 * _SINGULAR * sizes[0]
    return scales * ((right[kept].T / sizes[kept]) @ left[:, kept].T), bool(sizes[-1] < _SINGULAR * sizes[0])
