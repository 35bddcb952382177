"""V-cycles set up by PyAMG, as symmetric positive definite preconditioners for one vector at a time."""

from contextlib import suppress
from importlib.util import find_spec
from math import ceil
from typing import Any

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Operator, Sparse
from backsolve.errors import InputError, SolveError
from backsolve.kernels.cache import kernel

_COARSEST = 300  # unknowns; a product with their dense inverse costs less than another level's calls
# Of a row's largest coupling. It lies above the quarter that couples the corners of a stretched rectangle, which must
# count as weak, and below the half that couples those of a cube.
_STRONG = 0.4


def require_pyamg(what: str) -> None:
    """Refuse `what` without PyAMG, which is installed with backsolve only for the Pythons that it has wheels for."""
    if find_spec("pyamg") is None:
        raise InputError(
            f'{what} needs PyAMG: run `pip install pyamg`, which may need a C++ compiler, or take subsolves="lumped"'
        )


def _for_pyamg(matrix: Sparse) -> Any:
    """The matrix in CSR form with 32-bit indices, which PyAMG's kernels require."""
    matrix = matrix.tocsr()
    return sparse.csr_array(
        (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape
    )


def _cycles(hierarchy: Any, count: int) -> Operator:
    """The operator that applies `count` V-cycles, starting from zero."""
    once, matrix = hierarchy.aspreconditioner(), hierarchy.levels[0].A

    def apply(rhs: Array) -> Array:
        solution: Array = once @ rhs
        for _ in range(count - 1):
            solution += once @ (rhs - matrix @ solution)
        return solution

    return apply


def root_node(matrix: Sparse, count: int) -> Operator:
    """Root-node smoothed aggregation (Olson, Schroder and Tuminaro 2011), with PyAMG's defaults."""
    import pyamg

    # Its energy minimization stops at an absolute residual, and divides by zero if rounding never gets there.
    scale = float(np.median(matrix.diagonal()))
    # Its spectral estimates draw on NumPy's global generator.
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    try:
        # The levels tell of a breakdown. The floating-point flags cannot, for Apple's Accelerate sets them without one.
        with np.errstate(all="ignore"), suppress(ValueError):
            hierarchy = pyamg.rootnode_solver(_for_pyamg(matrix / scale))
            if all(np.isfinite(level.A.data).all() for level in hierarchy.levels):
                cycles = _cycles(hierarchy, count)
                return lambda rhs: cycles(rhs) / scale
    finally:
        np.random.set_state(state)  # noqa: NPY002
    raise SolveError('algebraic multigrid broke down on this matrix; subsolves="lumped" factors it')


def fourth_order(hessian: Sparse, operator: Sparse, mass: Array, fields: Indices, sweeps: float = 1.0) -> Operator:
    """One V-cycle for H + AᵀW⁻¹A, where A is of second order, W is the diagonal `mass`, and unknowns have `fields`.

    The interpolation is that of classical multigrid for A, so it follows jumps and stretched cells. H, A and W are
    coarsened one by one, because the kinks of an interpolant would dominate the Galerkin product of the whole. Such
    levels are not nested, so the `sweeps` of symmetric Gauss-Seidel grow on the coarser ones, as in the variable
    V-cycle of Bramble, Pasciak and Xu (1991). They grow as the root of the fall in size, which keeps the cost linear.
    """
    matrix = _for_pyamg(hessian + operator.T.tocsr() @ (sparse.diags_array(1.0 / mass) @ operator))
    if len(mass) <= _COARSEST:
        scales = np.outer(*[matrix.diagonal() ** -0.5] * 2)
        inverse = scales * np.linalg.pinv(scales * matrix.toarray(), hermitian=True)
        return lambda rhs: inverse @ rhs
    lower, upper = (_for_pyamg(part) for part in (sparse.tril(matrix, -1), sparse.triu(matrix, 1)))
    inverse_diagonal = 1.0 / matrix.diagonal()
    del matrix
    prolongation, kept = _classical_interpolation(operator, fields)
    restriction = prolongation.T.tocsr()
    correct: Operator = np.zeros_like
    if 0 < len(kept) < len(mass):  # else A has no strong couplings, and smoothing is enough
        correct = fourth_order(
            restriction @ hessian @ prolongation,
            restriction @ operator @ prolongation,
            abs(restriction) @ mass,
            fields[kept],
            sweeps * min(2.0, (len(mass) / len(kept)) ** 0.5),
        )

    def smooth(rhs: Array, solution: Array, sums: Array) -> None:
        for _ in range(ceil(sweeps)):
            for part, backward in ((lower, False), (upper, True)):
                _sweep(part.indptr, part.indices, part.data, inverse_diagonal, rhs, solution, sums, backward)

    def cycle(rhs: Array) -> Array:
        solution, sums = np.zeros((2, len(rhs)))
        smooth(rhs, solution, sums)
        residual = rhs - sums - solution / inverse_diagonal - lower @ solution
        solution += prolongation @ correct(restriction @ residual)
        smooth(rhs, solution, upper @ solution)
        return np.asarray(solution)

    return cycle


@kernel
def _sweep(
    starts: Indices, columns: Indices, values: Array, inverse_diagonal: Array,
    rhs: Array, solution: Array, sums: Array, backward: bool,
) -> None:  # fmt: skip
    """A Gauss-Seidel sweep that reads only one strict triangle: the lower going forward, the upper going backward.

    `sums` arrives as the other triangle's product with the solution, and leaves as this one's, for the sweep back.
    """
    for count in range(len(rhs)):
        i, total = len(rhs) - 1 - count if backward else count, 0.0
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            total += values[k] * solution[np.uint64(columns[k])]
        solution[i], sums[i] = inverse_diagonal[i] * (rhs[i] - sums[i] - total), total


def _classical_interpolation(operator: Sparse, fields: Indices) -> tuple[Sparse, Indices]:
    """Ruge and Stüben's prolongation for the symmetric part within each field, and the unknowns that it keeps."""
    from pyamg.classical.interpolate import classical_interpolation
    from pyamg.classical.split import RS
    from pyamg.strength import classical_strength_of_connection

    matrix = _for_pyamg(operator + operator.T)
    lengths = np.diff(matrix.indptr)
    matrix.data *= (fields[matrix.indices] == fields.repeat(lengths)) * np.sign(matrix.diagonal()).repeat(lengths)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    strength = classical_strength_of_connection(matrix, theta=_STRONG, norm="min")
    splitting = RS(strength)
    prolongation = sparse.csr_array(classical_interpolation(matrix, strength, splitting))
    prolongation.data[~np.isfinite(prolongation.data)] = 0.0  # a row whose weak couplings cancel its diagonal
    return prolongation, np.flatnonzero(splitting)
