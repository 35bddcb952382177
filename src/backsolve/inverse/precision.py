"""Solves with the regularizers' Hessian R″, which is the prior's precision, at a cost in proportion to the mesh.

Multigrid suits operators of second order. A Matérn precision S A M⁻¹ A S is of fourth order, so it is inverted through
its root A, by two solves. Where some of the field's values are fixed, that is a preconditioner for CG.
"""

from functools import partial
from typing import Protocol

import numpy as np

from backsolve.arrays import Array, Indices, Operator, Sparse
from backsolve.errors import SolveError
from backsolve.inverse.penalty import Penalty, Piece
from backsolve.linalg.direct.multifrontal import with_symmetric_pattern
from backsolve.linalg.positive_definite import PositiveDefinitePattern

_INNER = 1e-4  # the tolerance of the solves in CG's preconditioner; a smaller one saves no iterations
_LIMIT = 500  # CG's iterations, which grow as the root of the cells along a correlation length, and are some tens


class Inverse(Protocol):
    """The inverse of a positive definite matrix."""

    def solve(self, rhs: Array, /) -> Array:
        """Solve for a vector, or for any number of columns."""


def regularizer_solver(penalty: Penalty, matrix: Sparse, tolerance: float, shared: bool) -> Inverse:
    """A solver for R″ on the free variables that is too large to factor, made of one for each unknown.

    The matrix is positive definite, has a symmetric pattern, and does not couple different unknowns. It may differ from
    R″ by a factor, by a diagonal, and by variables that are cut off from the others. `tolerance` is the relative error
    that an iterative solve may leave. If `shared`, all ranks make the solver and use it in step, and divide its work.
    """
    return _ByUnknown(matrix, [(p.group, _block_solver(p, matrix, tolerance, shared)) for p in penalty.pieces(matrix)])


class _ByUnknown:
    """Each group of variables has its own solver. In all other rows the matrix is diagonal."""

    def __init__(self, matrix: Sparse, solvers: list[tuple[Indices, Operator]]) -> None:
        self._diagonal, self._solvers = matrix.diagonal(), solvers

    def solve(self, rhs: Array) -> Array:
        if self._solvers and len(self._solvers[0][0]) == len(rhs):
            return self._solvers[0][1](rhs)
        solution = np.asarray((rhs.T / self._diagonal).T)
        for group, solve in self._solvers:
            solution[group] = solve(rhs[group])
        return solution


def restricted(matrix: Sparse, kept: Indices) -> Sparse:
    """These rows and columns, without a copy if they are all."""
    return matrix if len(kept) == matrix.shape[0] else matrix[kept][:, kept]


def second_order_solver(matrix: Sparse, positions: Array, tolerance: float, shared: bool = False) -> Operator:
    """The inverse of a matrix that multigrid suits."""
    if PositiveDefinitePattern(matrix, positions, tolerance).direct:
        matrix = with_symmetric_pattern(matrix)
    elif shared:
        from backsolve.linalg.shared_solvers import SharedMultigrid

        return SharedMultigrid(matrix, positions, tolerance).solve
    return PositiveDefinitePattern(matrix, positions, tolerance).solver(matrix).solve


def extended(block: Array, group: Indices, size: int) -> Array:
    """The block in these rows, and zeros in all others."""
    if len(group) == size:
        return block
    whole = np.zeros((size, *block.shape[1:]))
    whole[group] = block
    return whole


def piece_solver(piece: Piece, matrix: Sparse, tolerance: float, shared: bool = False) -> Operator:
    """The inverse of one piece's block of `Penalty.second_order`, or of its own term's matrix if that is squared."""
    if (term := piece.squared) is None:
        return second_order_solver(
            restricted(matrix, piece.group), piece.part.positions[piece.entries], tolerance, shared
        )
    if len(piece.entries) == len(term.mass):
        return _through_roots(piece, 1.0, tolerance)
    product = partial(_block_product, term.gradient, piece.entries, len(term.mass))
    return partial(_flexible_cg, product, _through_roots(piece, 1.0, _INNER), tolerance)


def _block_solver(piece: Piece, matrix: Sparse, tolerance: float, shared: bool) -> Operator:
    """The inverse of one piece's block of the matrix itself. A random vector tells whether the roots are exact."""
    if (term := piece.squared) is None:
        return piece_solver(piece, matrix, tolerance, shared)
    product = partial(_block_product, matrix.dot, piece.group, matrix.shape[0])
    probe = np.random.default_rng(0).standard_normal(len(piece.group))
    image, own = product(probe), _block_product(term.gradient, piece.entries, len(term.mass), probe)
    factor = float(probe @ image / (probe @ own))
    # The margin is that of rounding, for a shift that matters to the smooth modes is tiny beside the diagonal.
    same = (np.abs(image - factor * own) <= 1e-12 * matrix.diagonal()[piece.group]).all()
    if same and len(piece.entries) == len(term.mass):
        return _through_roots(piece, factor, tolerance, shared)
    return partial(_flexible_cg, product, _through_roots(piece, factor, _INNER, shared), tolerance)


def _block_product(product: Operator, group: Indices, size: int, block: Array) -> Array:
    """A diagonal block of a matrix times columns, without a copy of that block."""
    return np.asarray(product(extended(block, group, size))[group])


def _through_roots(piece: Piece, factor: float, tolerance: float, shared: bool = False) -> Operator:
    """S⁻¹ A⁻¹ M A⁻¹ S⁻¹ / factor, each restricted to the piece."""
    assert piece.squared is not None
    operator, positions = restricted(piece.squared.operator, piece.entries), piece.part.positions[piece.entries]
    mass, scale = piece.squared.mass[piece.entries] / factor, piece.squared.scale[piece.entries]
    solve = second_order_solver(operator, positions, tolerance, shared)

    def inverse(rhs: Array) -> Array:
        half = solve((rhs.T / scale).T)
        np.multiply(half.T, mass, out=half.T)
        whole = solve(half)
        return np.divide(whole.T, scale, out=whole.T).T

    return inverse


def _flexible_cg(product: Operator, precondition: Operator, tolerance: float, rhs: Array) -> Array:
    """CG on each column, in the form of Polak and Ribière, which bears a preconditioner that is itself iterative."""
    dot = partial(np.einsum, "i...,i...->...")
    solution, residual = np.zeros(rhs.shape), np.array(rhs, dtype=float)
    direction = precondition(residual)
    square = dot(residual, direction)
    goal = tolerance**2 * square
    for _ in range(_LIMIT):
        if not (going := square > goal).any():
            return solution
        image = product(direction)
        curvature = np.where(going, dot(direction, image), np.inf)
        solution += square / curvature * direction
        residual -= square / curvature * image
        descent = precondition(residual)
        square, direction = dot(residual, descent), descent - dot(descent, image) / curvature * direction
    raise SolveError("CG did not converge on the Matérn prior; fix fewer scattered values, or shorten its length")
