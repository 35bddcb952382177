"""The inverse of I + G T Gᵀ / β on a coarse grid, which preconditions `data_space`.

For few data that matrix is formed and factored. For many, Woodbury's formula gives its inverse as

    I − G (GᵀG + β R″)⁻¹ Gᵀ,

and the coarse Hessian is inverted: by the sparse factors of its KKT matrix if the equation is steady, else as a dense
matrix. The last resort of few data is the fine mesh itself, by blocks of solves.

What a grid misses is mostly each point's own singularity, which adds to the diagonal of G T Gᵀ as a nugget does to a
covariance (Matheron 1963). A nugget s counts as so much more weight, for I + (G T Gᵀ + s I) / β is a multiple of
I + G T Gᵀ / (β + s).
"""

from collections.abc import Callable
from functools import lru_cache
from math import log, sqrt

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from backsolve.arrays import Array, Indices, Mask, Operator, Sparse
from backsolve.errors import SolveError
from backsolve.inverse.model import CoarseSensitivity, Projectable
from backsolve.inverse.objective import Point
from backsolve.kernels.simd import WIDTH
from backsolve.linalg.direct.multifrontal import cholesky
from backsolve.linalg.grid_transfer import coarse_lines, galerkin, prolongation_of_fields
from backsolve.methods.cost import DataSpaceLevel
from backsolve.methods.reduced.krylov_model import WeightedInverse
from backsolve.methods.reduced.regularizer_preconditioner import RegularizerPreconditioner
from backsolve.parallel import ranks, threads
from backsolve.parallel.domain_sums import RankSums
from backsolve.parallel.halo import row_range
from backsolve.progress import phase

_ENTRIES = 2**22  # of a block of coarse states, beyond which it gains nothing and leaves the cache


class Representers:
    """G, Gᵀ and T at one point, on vectors or columns. Neither sees the variables that are `held`."""

    def __init__(self, point: Point, regularizer: RegularizerPreconditioner, held: Mask | None, weight: float) -> None:
        self.point, self.held, self._regularizer = point if held is None else point.holding(held), held, regularizer
        self.roots = np.sqrt(point.fit.gauss_newton_weights)
        floor = regularizer.mass_floor(point, weight)
        self._scales = np.where(floor > 0.0, floor / weight, 1.0)  # on the ones that stand for no regularizer

    def transpose(self, dual: Array) -> Array:
        return self.point.transpose(self.roots * dual)

    def covariance(self, loads: Array) -> Array:
        """T times a vector or columns."""
        found = self._regularizer.solve(loads if self.held is None else (~self.held * loads.T).T)
        return np.asarray((found.T / self._scales).T)

    def shifted_levels(self) -> list[tuple[Indices, float]]:
        """The variables of each unknown whose level has more curvature in T⁻¹ than in R″, and that curvature."""
        if self._regularizer.is_exact:
            return []
        penalty, ones = self.point.objective.penalty, np.ones(len(self._scales))
        image = self._regularizer.shifted @ ones
        return [(group, float(image[group].sum())) for group in penalty.groups(regularized=True)]

    @property
    def precision(self) -> Sparse:
        """T⁻¹"""
        matrix = self._regularizer.shifted
        return matrix if (self._scales == 1.0).all() else (sparse.diags_array(self._scales) @ matrix).tocsr()


def data_space_inverse(representers: Representers, level: DataSpaceLevel, weight: float) -> WeightedInverse:
    """Nearly the inverse of I + G T Gᵀ / β. One that serves no other weight is that of this `weight`."""
    if level.ratio == 1.0:
        return _of_gram(_fine_gram(representers), weight)
    coarse, precision, positions = _projected(representers, level.ratio)
    observation = (sparse.diags_array(representers.roots) @ coarse.observation).tocsr()
    data, states = observation.shape
    width = min(max(_ENTRIES // max(states, 1), WIDTH), 256)
    if level.way == "data":
        half = cholesky(precision, positions).half_solve

        def load(rows: slice) -> Array:
            return half(coarse.adjoint(observation[rows].T.toarray(order="C")), False).T

        loads, own = _by_rows(load, (data, len(positions)), width), ranks.local_range(len(positions))
        with threads.blas_threads(threads.count()):
            loads = loads[:, own.start : own.stop]
            return _of_gram(ranks.allreduce(loads @ loads.T, "a Gram matrix"), weight)
    normal = galerkin(observation, sparse.eye_array(data, format="csr"), observation)
    if level.way == "sparse":
        from backsolve.methods.source_multigrid.reduced_hessian import ReducedHessian
        from backsolve.methods.source_multigrid.shifted import shifted_inverse

        problem = coarse.source_problem(normal)
        assert problem is not None
        exact = shifted_inverse(np.ones(len(positions)), positions, ReducedHessian(problem, weight * precision), 0.0)
        inverse: WeightedInverse = lambda load, _: exact(load)  # noqa: E731
    else:

        def curvature(rows: slice) -> Array:
            units = np.eye(len(positions), rows.stop - rows.start, -rows.start)
            return coarse.adjoint(normal @ coarse.forward(units)).T

        hessian = _by_rows(curvature, (len(positions),) * 2, width)
        inverse = _for_any_weight(lambda beta: hessian + beta * precision.toarray(), weight)

    def woodbury(residual: Array, at_weight: float) -> Array:
        change = inverse(coarse.adjoint((observation.T @ residual)[:, None])[:, 0], at_weight)
        return np.asarray(residual - observation @ coarse.forward(change[:, None])[:, 0])

    return woodbury


def nugget(representers: Representers, inverse: WeightedInverse, weight: float) -> float:
    """How much G T Gᵀ exceeds the coarse grid's, along the preconditioned image of random signs.

    The `inverse` must be exact at this weight. That image lies mostly where G T Gᵀ is small, as CG's slow modes do.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(representers.roots))
    dual = inverse(signs, weight)
    load = representers.transpose(dual)
    excess = load @ representers.covariance(load) - weight * (dual @ (signs - dual))
    return max(float(excess / (dual @ dual)), 0.0)


def nearest_weight(wanted: float, weight: float) -> float:
    """The weight at which an inverse that was made for this `weight` solves, when it is asked for the `wanted` one.

    It is a power of √2 times the first, so that a search seldom needs a new factorization.
    """
    return float(weight * sqrt(2.0) ** round(log(wanted / weight, sqrt(2.0))))


def _projected(representers: Representers, ratio: float) -> tuple[CoarseSensitivity, Sparse, Array]:
    """The sensitivity and T⁻¹ on a grid that is `ratio` times coarser than the mesh, and where its variables lie."""
    point, objective = representers.point, representers.point.objective
    space, free = objective.space, objective.variables.free
    lines, points, fields = coarse_lines(space.mesh.points, ratio), np.zeros((space.size, space.mesh.dimension)), []
    for number, (part, where) in enumerate(zip(space.parts.values(), space.slices.values(), strict=True)):
        spatial = part.kind in ("nodes", "cells", "boundary")
        fields.append(np.full(len(part.volumes), number if spatial else -1))
        points[where] = part.points if spatial else 0.0
    of_free = np.concatenate(fields)[free]
    transfer, positions = prolongation_of_fields(lines, points[free], of_free)
    if len(kept := np.flatnonzero(of_free < 0)):  # zones, numbers and histories stay as they are
        transfer = sparse.hstack([transfer, sparse.eye_array(len(free), format="csc")[:, kept]], format="csr")
        positions = np.pad(positions, ((0, len(kept)), (0, 0)))
    chain = sparse.csr_array((point.map_slope, (free, np.arange(len(free)))), shape=(space.size, len(free)))
    response = point.response
    coarse = response.projected(lines, chain @ transfer) if isinstance(response, Projectable) else None
    if coarse is None:
        raise SolveError("the model has no coarse grid")
    own = ranks.local_range(len(free))
    left, rows = (row_range(each, own.start, own.stop) for each in (transfer, representers.precision))
    precision = RankSums().added(galerkin(left, rows, transfer))
    # Where points are few among the grid's nodes, as on a curved boundary, its functions may depend on each other.
    return coarse, (precision + sparse.diags_array(1e-12 * precision.diagonal())).tocsr(), positions


def _fine_gram(representers: Representers) -> Array:
    """G T Gᵀ on the mesh itself."""
    point, roots = representers.point, representers.roots[:, None]
    gram, blocks = np.empty((len(roots),) * 2), _blocks(range(len(roots)), WIDTH * min(threads.count(), 4))
    with phase("Solving for the sensitivity of each datum", len(blocks)) as advance:
        for rows in blocks:
            units = roots * np.eye(len(roots), len(gram[rows]), -rows.start)
            gram[rows] = (roots * point.apply_block(representers.covariance(point.transpose_block(units)))).T
            advance()
    values, vectors = np.linalg.eigh((gram + gram.T) / 2.0)
    # Inexact solves leave noise, whose size the negative eigenvalues show.
    return np.asarray((vectors * np.maximum(values, -values[0])) @ vectors.T)


def _blocks(rows: range, width: int) -> list[slice]:
    return [slice(first, min(first + width, rows.stop)) for first in rows[::width]]


def _by_rows(block: Callable[[slice], Array], shape: tuple[int, int], width: int) -> Array:
    """A matrix from blocks of its rows, which the ranks divide among them."""
    matrix = np.zeros(shape)
    for rows in _blocks(ranks.local_range(shape[0]), width):
        matrix[rows] = block(rows)
    return ranks.allreduce(matrix, "a coarse matrix")


def _of_gram(gram: Array, weight: float) -> WeightedInverse:
    return _for_any_weight(lambda beta: gram / beta + np.eye(len(gram)), weight)


def _for_any_weight(matrix: Callable[[float], Array], weight: float) -> WeightedInverse:
    """Solves with a dense matrix at the `nearest_weight`."""

    @lru_cache(maxsize=1)
    def solver(nearest: float) -> Operator:
        whole = matrix(nearest)
        whole[np.diag_indices_from(whole)] *= 1.0 + 1e-14 * len(whole)
        with threads.blas_threads(threads.count()):
            factor = cho_factor(whole.T, overwrite_a=True, check_finite=False)
        return lambda rhs: cho_solve(factor, rhs, check_finite=False)

    solver(weight)
    return lambda rhs, other: solver(nearest_weight(other, weight))(rhs)
