"""A V-cycle for the reduced Hessian of a source problem (Adavani and Biros 2008, Algorithm 4).

Residuals are taken with the exact Hessian, also around a waveform-Jacobi smoother, which keeps the cycle symmetric.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np

from backsolve.arrays import Array, Operator
from backsolve.errors import require_count, unknown_name
from backsolve.inverse.objective import Objective
from backsolve.methods.reduced.regularizer_preconditioner import RegularizerPreconditioner
from backsolve.methods.source_multigrid import smoothers
from backsolve.methods.source_multigrid.coarse_levels import GridLevel, dense_inverse, finest_level, tensor_grid_of
from backsolve.methods.source_multigrid.reduced_hessian import CachedPreconditioner, ReducedHessian
from backsolve.methods.source_multigrid.tensor_grid import TensorGrid

_SMOOTHERS: dict[str, Callable[[Operator, Operator, int], Operator]] = {
    "two-step": smoothers.two_step,
    "king": smoothers.king,
    "pointwise": smoothers.pointwise,
}
_COARSE = ("space", "space-time", "galerkin")
_POINTWISE_SWEEPS = 20
_COARSEST = {1: 16, 2: 8, 3: 4}  # cells along an axis, by dimension


@dataclass(frozen=True)
class Multigrid:
    """For `GaussNewton` and `Newton`: a V-cycle on the reduced Hessian of a source problem (Adavani and Biros 2008).

    The equation must be linear in u, and its one unknown a `Field` in the source, on the nodes of a `grid`. The cycle
    is designed for the `L2` regularizer.

    Args:
        smoother: "two-step" (the default) is a second-order stationary iteration behind a high-pass filter. "king" is
            one scale for all high frequencies. "pointwise" inverts the waveform-Jacobi Hessian on them.
        coarse: The coarse Hessians are rediscretized in "space-time" (the default) or in "space", or are the "galerkin"
            products with the finest.
        sweeps: Of waveform Jacobi in place of each solve in the smoother. By default the solves are exact, except that
            "pointwise" takes 20 sweeps.
        levels: The number of grids, 2 or more. By default the coarsest has about 16, 8² or 4³ cells.
    """

    smoother: str = "two-step"
    _: KW_ONLY
    coarse: str = "space-time"
    sweeps: int | None = None
    levels: int | None = None

    def __post_init__(self) -> None:
        if self.smoother not in _SMOOTHERS:
            raise unknown_name("smoother", self.smoother, _SMOOTHERS)
        if self.coarse not in _COARSE:
            raise unknown_name("coarse operator", self.coarse, _COARSE)
        require_count("sweeps", self.sweeps, 1, optional=True)
        require_count("levels", self.levels, 2, optional=True)

    def begin(self, objective: Objective, regularizer: RegularizerPreconditioner) -> CachedPreconditioner:
        tensor_grid = tensor_grid_of(
            objective, "Multigrid()", 2 if self.levels else _COARSEST[objective.space.mesh.dimension]
        )
        return CachedPreconditioner("Multigrid()", regularizer, partial(self._build, objective, tensor_grid))

    def _build(self, objective: Objective, tensor_grid: TensorGrid, problem: ReducedHessian) -> Operator:
        """The preconditioner: the V-cycle off the Dirichlet nodes, and the regularizer's inverse on the rest."""
        finest, embedding, complement_inverse = finest_level(objective, tensor_grid, problem)

        def hessian(change: Array) -> Array:
            objective.solves += 2
            return finest.problem.hessian(change)

        cycle = self._cycle(finest, hessian, 1)
        return lambda residual: embedding @ cycle(embedding.T @ residual) + complement_inverse(residual)

    def _cycle(self, level: GridLevel, hessian: Operator, depth: int) -> Operator:
        """The V-cycle from this level down. The finest has depth 1."""
        size = len(level.points)
        if depth == self.levels or (grid_transfer := level.coarser(self.coarse == "space-time")) is None:
            return dense_inverse(hessian, size)
        coarse, transfer = grid_transfer.coarse, grid_transfer.variables
        if self.coarse == "galerkin":
            correct = self._cycle(coarse, lambda change: transfer.T @ hessian(transfer @ change), depth + 1)
        else:
            correct = self._cycle(coarse, coarse.problem.hessian, depth + 1)
        sweeps = self.sweeps or (_POINTWISE_SWEEPS if self.smoother == "pointwise" else None)
        smoothed = hessian if sweeps is None else partial(level.problem.hessian, sweeps=sweeps)
        scaled = level.points.shape[1] > 1  # in 1D the paper's filter keeps the count flat
        if self.smoother == "two-step" and (
            sines := level.tensor_grid.high_pass(level.points, smoothed if scaled else None)
        ):
            smooth = smoothers.two_step(smoothed, sines, size, 1 if scaled else 2)
        else:
            smooth = _SMOOTHERS[self.smoother](smoothed, grid_transfer.high_pass, size)
        if sweeps is not None:
            smooth = smoothers.damped(hessian, smooth, size)

        def cycle(residual: Array) -> Array:
            found = smooth(residual)
            found = found + transfer @ correct(transfer.T @ (residual - hessian(found)))
            return np.asarray(found + smooth(residual - hessian(found)))

        return cycle
