"""The few directions in which data change a Gaussian prior (Flath et al. 2011).

With G = D^½ J the sensitivity of the weighted residuals and Γ the prior's covariance, they are the dominant
eigenvectors of G Γ Gᵀ. Block Lanczos from a random start finds them (Halko, Martinsson and Tropp 2011), at one adjoint
and one linearized solve each. What comes out is the exact posterior of the data QᵀG m for the Lanczos basis Q. So
stopping early can only overstate a variance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from backsolve.arrays import Array, Operator

_BLOCK = 32
_ROWS = 4096  # of a single-precision array that are widened at a time, so that the copy stays in the cache


@dataclass(frozen=True, eq=False)
class InformedSubspace:
    """The data's Hessian is W Wᵀ for the `loads` W, and WᵀΓW is diagonal. `modes` is ΓW."""

    eigenvalues: Array
    loads: Array
    modes: Array
    complete: bool


def inner(tall: Array, block: Array) -> Array:
    """tallᵀ block in double precision, without a whole copy of a `tall` that is kept in single."""
    if tall.dtype == float:
        return tall.T @ block
    return np.asarray(sum(tall[rows].astype(float).T @ block[rows] for rows in row_chunks(tall)))


def combine(tall: Array, factors: Array, out: Array | None = None) -> Array:
    """tall × factors, in the same way. `out` is where a single-precision product may go, and may be `tall` itself."""
    if tall.dtype == float:
        return tall @ factors
    out = np.empty((len(tall), factors.shape[1])) if out is None else out
    for rows in row_chunks(tall):
        out[rows] = tall[rows].astype(float) @ factors
    return out


def row_chunks(tall: Array) -> list[slice]:
    return [slice(first, first + _ROWS) for first in range(0, len(tall), _ROWS)]


def informed_subspace(
    apply: Operator,
    transpose: Operator,
    covariance: Operator,
    deflated: Array,
    size: int,
    rank: int,
    draw: Callable[[tuple[int, int]], Array],
    least: float = 3e-3,
    single: bool = False,
) -> InformedSubspace:
    """G, Gᵀ and Γ act on blocks. The orthonormal columns of `deflated` are combinations of data that count no more.

    A block that can lower no variance by the share `least` is the last. With `single`, the loads and the modes are kept
    in single precision and rotated in place, in a quarter of the memory, and the blocks are half as wide. Their
    products are still formed in double.
    """
    count, taken = deflated.shape
    limit = min(rank, count - taken, size + _BLOCK)
    basis = np.empty((count, taken + limit), order="F")
    loads, modes = (np.empty((size, limit), np.float32 if single else float, order="F") for _ in range(2))
    basis[:, :taken], small = deflated, np.zeros((limit, limit))
    found, gain, step = 0, np.inf, _BLOCK // 2 if single else _BLOCK
    ahead: Array | None = None
    while found < limit and gain > least:
        old, new = slice(found), slice(found, found := min(found + step, limit))
        width, known = new.stop - new.start, basis[:, : taken + new.start]
        block = draw((count, width))
        if ahead is not None:  # a trace of noise takes over where the Krylov space runs out
            image, ahead = apply(ahead[:, :width]), None
            block = image + 1e-12 * (np.abs(image).max(axis=0) + 1e-100) * block
        for _ in range(3):
            block = np.linalg.qr(block - known @ (known.T @ block))[0]
        basis[:, taken + new.start : taken + found] = block
        loads[:, new] = transpose(block)
        modes[:, new] = ahead = covariance(np.asarray(loads[:, new], dtype=float))
        small[:found, new] = inner(loads[:, :found], ahead if single else modes[:, new])
        small[new, old] = small[old, new].T
        # The covariance so far, times the new loads.
        ahead = ahead - combine(modes[:, old], np.linalg.solve(np.eye(new.start) + small[old, old], small[old, new]))
        gains, rotation = np.linalg.eigh(inner(loads[:, new], ahead))
        ahead, gain = ahead @ rotation[:, ::-1], gains[-1] if new.start else np.inf
    values, vectors = np.linalg.eigh(small[:found, :found])
    vectors = np.ascontiguousarray(vectors[:, ::-1])
    complete = gain <= least or found == min(count - taken, size + _BLOCK)
    loads, modes = (combine(each[:, :found], vectors, each[:, :found]) for each in (loads, modes))
    return InformedSubspace(np.maximum(values[::-1], 0.0), loads, modes, complete)
