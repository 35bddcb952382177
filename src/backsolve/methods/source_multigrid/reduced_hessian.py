"""The reduced Hessian of a source problem, H = Bᵀ J⁻ᵀ W J⁻¹ B + β R, in the free variables."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Operator, Sparse
from backsolve.errors import InputError
from backsolve.inverse.objective import Point
from backsolve.inverse.source_problem import HasSourceProblem, SourceProblem
from backsolve.methods.reduced.regularizer_preconditioner import RegularizerPreconditioner


@dataclass(frozen=True, eq=False)
class ReducedHessian:
    """H = Bᵀ J⁻ᵀ W J⁻¹ B + β R, as the sparse matrices that it is made of."""

    source_problem: SourceProblem
    penalty: Sparse
    """β R"""

    def hessian(self, change: Array, sweeps: int | None = None) -> Array:
        """H δm, with exact solves or with `sweeps` of waveform Jacobi for each."""
        return np.asarray(self.source_problem.hessian(change, sweeps) + self.penalty @ change)

    def composed_with(self, transfer: Sparse) -> "ReducedHessian":
        """The Galerkin product Pᵀ H P, for P = `transfer`."""
        return ReducedHessian(
            self.source_problem.composed_with(transfer), (transfer.T @ self.penalty @ transfer).tocsr()
        )


def no_source(name: str) -> InputError:
    """The error for a method `name` that was given something other than a source problem."""
    return InputError(
        f"{name} needs an Equation that is linear in u, and whose unknown is in its source, without a multiplier; in"
        " time, one scalar of first order. GaussNewton(), Newton() and QuasiNewton() solve any problem"
    )


def linearize(point: Point, penalty: Sparse, name: str) -> ReducedHessian:
    """The Gauss-Newton Hessian at a point, in the free variables. `name` names the method in an error."""
    objective, found = point.objective, None
    if isinstance(objective.model, HasSourceProblem):
        found = objective.model.source_problem(
            point.whole_response(), objective.sampling, point.fit.gauss_newton_weights
        )
    if found is None:
        raise no_source(name)
    free, slope = objective.variables.free, point.map_slope
    map_jacobian = sparse.csr_array((slope, (free, np.arange(len(free)))), shape=(objective.space.size, len(free)))
    return ReducedHessian(found.composed_with(map_jacobian), penalty)


class CachedPreconditioner:
    """A preconditioner that is set up again only when the Hessian has changed."""

    def __init__(
        self, name: str, regularizer: RegularizerPreconditioner, build: Callable[[ReducedHessian], Operator]
    ) -> None:
        self._name, self._regularizer, self._build = name, regularizer, build
        self._last: tuple[ReducedHessian, Operator] | None = None

    def at(self, point: Point, weight: float) -> Operator:
        """The approximate inverse of the Hessian at this point and weight."""
        problem = linearize(point, weight * self._regularizer.matrix, self._name)
        if self._last is None or not _same(problem, self._last[0]):
            self._last = None
            self._last = problem, self._build(problem)
        return self._last[1]


def _same(first: ReducedHessian, second: ReducedHessian) -> bool:
    """Whether two Hessians are made of equal matrices."""

    def matrices(problem: ReducedHessian) -> list[Sparse]:
        source_problem = problem.source_problem
        return [
            problem.penalty,
            source_problem.observation_hessian,
            *source_problem.source,
            *source_problem.equations.operator,
        ]

    pairs = {(id(a), id(b)): (a, b) for a, b in zip(matrices(first), matrices(second), strict=True)}
    return not any((a != b).nnz for a, b in pairs.values())
