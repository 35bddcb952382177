"""A Gaussian with a sparse precision: its exact variances and its samples, from the Cholesky fronts.

A front says x_own = C⁻ᵀ ξ + Pᵀ x_later for white noise ξ. Going down the tree, that draws a sample, and gives each
front's covariance from its parent's (Takahashi, Fagan and Chen 1973).
"""

import numpy as np

from backsolve.arrays import Array, Sparse
from backsolve.inverse.penalty import Penalty
from backsolve.limits import require_memory
from backsolve.linalg.direct.multifrontal import Analysis, with_symmetric_pattern
from backsolve.linalg.positive_definite import PositiveDefinitePattern

_MOST_ENTRIES = 2**27  # of a factor in 3D. That is a gigabyte, and beyond it estimates cost a fraction of the time.
_LEAST_FILL = 8  # a large 3D factor has more than this many times the entries of its matrix


def is_small(matrix: Sparse, positions: Array) -> bool:
    """Whether the solvers factor such a matrix, as they do all in one and two dimensions."""
    return PositiveDefinitePattern(matrix, positions, 0.0).direct


def affordable(precision: Sparse, positions: Array) -> bool:
    """Whether exact variances are worth their factor. The machine has no say, so that every run chooses alike."""
    if is_small(precision, positions):
        return True
    if _LEAST_FILL * precision.nnz > _MOST_ENTRIES:
        return False
    return bool(Analysis(with_symmetric_pattern(precision), positions).offsets[-1] <= _MOST_ENTRIES)


def affordable_prior(penalty: Penalty, variable: Array, positions: Array) -> bool:
    """Whether the regularizers' Hessian can be factored. A Matérn prior's is formed only if its root can be."""
    if not affordable(penalty.second_order(variable), positions):
        return False
    return not penalty.squared or affordable(penalty.hessian(variable).matrix, positions)


class Gaussian:
    """Of zero mean. The unknowns lie at `positions`."""

    def __init__(self, precision: Sparse, positions: Array) -> None:
        large = not is_small(precision, positions)
        refusal = "the factor of the prior", "take a coarser mesh, or Posterior, whose samples need no factor"
        if large:
            require_memory(8.0 * _LEAST_FILL * precision.nnz, *refusal, least=True)
        precision = with_symmetric_pattern(precision)
        tree = Analysis(precision, positions)
        if large:
            require_memory(8.0 * (tree.offsets[-1] + tree.stack_size + tree.widest**2), *refusal)
        self._factor, self._size = tree.cholesky(precision.data), len(positions)

    def covariance(self, block: Array) -> Array:
        return self._factor.solve(block)

    def root(self, block: Array, transposed: bool = False) -> Array:
        """S or Sᵀ times a vector or a block, for the covariance S Sᵀ. S makes a sample of white noise."""
        return self._factor.half_solve(np.array(block, order="C"), not transposed) if block.size else block

    def variances(self) -> Array:
        fronts = self._factor.fronts()
        front_of, place, variances = np.empty(self._size, int), np.empty(self._size, int), np.empty(self._size)
        for index, (members, panel) in enumerate(fronts):
            front_of[members[: len(panel)]] = index
        parents = [front_of[members[len(panel)]] if len(members) > len(panel) else -1 for members, panel in fronts]
        last_child = {parent: index for index, parent in reversed(list(enumerate(parents)))}
        kept: dict[int, Array] = {}
        for index in reversed(range(len(fronts))):
            (members, panel), parent = fronts[index], parents[index]
            width = len(panel)
            later: Array = np.empty((0, 0))
            if parent >= 0:
                place[fronts[parent][0]] = np.arange(len(fronts[parent][0]))
                rows = place[members[width:]]
                later = (kept.pop(parent) if last_child[parent] == index else kept[parent])[rows[:, None], rows]
            mixed = panel[:, width:] @ later
            diagonal_block = panel[:, :width] @ panel[:, :width].T + mixed @ panel[:, width:].T
            variances[members[:width]] = diagonal_block.diagonal()
            if index in last_child:
                kept[index] = np.block([[diagonal_block, mixed], [mixed.T, later]])
        return variances
