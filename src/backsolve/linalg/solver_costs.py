"""What a sparse solver costs, estimated from sizes alone.

The unit is a second on a typical core. Only ratios matter, and nothing is timed, so every run chooses alike.
"""

from dataclasses import dataclass

import numpy as np

from backsolve.arrays import Array, Indices

STREAM = 2.0e-9
"""The time for an entry of a matrix that is read from memory twice, as by a solve for one vector."""
FLOP = 4.0e-11
"""The time for an operation in a product of dense matrices."""
_SOLVES = 30  # with one matrix, as in a step of Gauss-Newton
_SWEPT = 1.5e-9  # for an entry of the finest matrix in a V-cycle, where the coarse levels count as 20 more in a row
_CYCLE_CALLS = 4e-4  # for the Python of one V-cycle
_LOADING = 0.02  # for importing and linking multigrid, and for the Python of its set-up


@dataclass(frozen=True)
class SolverCost:
    """The cost of solving with one matrix.

    Attributes:
        set_up: The time to factor it, or to make its multigrid levels.
        solve: The time to solve for one vector, to the accuracy that a Hessian product needs.
        column: The time for one more column of a block.
        bytes: The memory that the solver keeps.
        cycle: The time for one V-cycle; zero for factors.
        entries: The number in one triangle of the factors; zero for multigrid.
        flops: The operations that it takes to make that triangle.
    """

    set_up: float
    solve: float
    column: float
    bytes: float
    cycle: float = 0.0
    entries: float = 0.0
    flops: float = 0.0


def factor_cost(entries: float, flops: float, symmetric: bool = True) -> SolverCost:
    """The cost of factors that have this many entries in one triangle, and take this many operations to make."""
    triangles = 1 if symmetric else 2
    times = triangles * FLOP * flops, STREAM * entries, 4.0 * FLOP * entries
    return SolverCost(*times, 8.0 * triangles * entries, 0.0, entries, flops)


def dissection_cost(size: float, separator: float, fields: float = 1.0, symmetric: bool = True) -> SolverCost:
    """The cost of the factors on a 3D mesh whose first separator has this many unknowns, `fields` at each node.

    Nested dissection of a cube gives each unknown of a scalar about 8 times the separator's root in entries.
    """
    entries = 8.0 * size * (separator * fields) ** 0.5
    return factor_cost(entries, 0.9 * entries * separator, symmetric)


def multigrid_cost(size: float, row: float, symmetric: bool = True, iterations: float = 6.0) -> SolverCost:
    """The cost of multigrid for `size` unknowns with `row` entries each.

    The default `iterations` are a scalar diffusion's. A block of 16 columns takes as long as four single vectors.
    """
    cycle = _CYCLE_CALLS + size * (row + 20.0) * _SWEPT
    solve = cycle * iterations * (1.0 if symmetric else 1.5)
    memory = size * (row + 20.0) * (24.0 if symmetric else 36.0)
    return SolverCost(_LOADING + 30.0 * cycle * (1.0 if symmetric else 3.0), solve, solve / 4.0, memory, cycle)


def prefers_multigrid(direct: SolverCost, multigrid: SolverCost) -> bool:
    """Whether multigrid is the cheaper for the solves of a typical step."""
    return multigrid.set_up + _SOLVES * multigrid.solve < direct.set_up + _SOLVES * direct.solve


def separator_size(points: Array, cells: Indices) -> float:
    """The number of vertices in the smallest cut that halves a mesh across one of the axes."""
    sizes = []
    for axis in points.T:
        beyond = axis > np.median(axis)
        sides = [beyond[corner] for corner in cells.T]
        cut = cells[np.logical_or.reduce(sides) & ~np.logical_and.reduce(sides)]
        sizes.append(len(np.unique(cut[~beyond[cut]])) or len(points))
    return float(min(sizes))
