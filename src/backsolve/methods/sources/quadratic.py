"""The reduced Hessian of a source problem, H = Bᵀ J⁻ᵀ W J⁻¹ B + β R, in the free variables."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Operator, Sparse
from backsolve.errors import InputError
from backsolve.inverse.evolution import Evolution, Sourced
from backsolve.inverse.objective import Point
from backsolve.methods.smoothing import Smoothing


@dataclass(frozen=True, eq=False)
class Quadratic:
    evolution: Evolution
    penalty: Sparse
    """β R"""

    def hessian(self, change: Array, sweeps: int | None = None) -> Array:
        return np.asarray(self.evolution.hessian(change, sweeps) + self.penalty @ change)

    def through(self, transfer: Sparse) -> "Quadratic":
        return Quadratic(self.evolution.through(transfer), (transfer.T @ self.penalty @ transfer).tocsr())


def no_source(name: str) -> InputError:
    return InputError(
        f"{name} needs an Equation that is linear in u, and whose unknown is in its source. "
        "GaussNewton(), Newton() and QuasiNewton() solve any problem"
    )


def linearize(point: Point, penalty: Sparse, name: str) -> Quadratic:
    objective, found = point.objective, None
    if isinstance(objective.model, Sourced):
        found = objective.model.evolution(point.unshared(), objective.sampling, point.fit.stiffness)
    if found is None:
        raise no_source(name)
    free, slope = objective.variables.free, objective.variables.forward(point.variable)[1]
    chain = sparse.csr_array((slope, (free, np.arange(len(free)))), shape=(objective.space.size, len(free)))
    return Quadratic(found.through(chain), penalty)


class Rebuilt:
    """A preconditioner that is set up again only when the Hessian has changed."""

    def __init__(self, name: str, smoothing: Smoothing, build: Callable[[Quadratic], Operator]) -> None:
        self._name, self._smoothing, self._build = name, smoothing, build
        self._last: tuple[Quadratic, Operator] | None = None

    def at(self, point: Point, weight: float) -> Operator:
        problem = linearize(point, weight * self._smoothing.matrix, self._name)
        if self._last is None or not _same(problem, self._last[0]):
            self._last = None
            self._last = problem, self._build(problem)
        return self._last[1]


def _same(first: Quadratic, second: Quadratic) -> bool:
    def matrices(problem: Quadratic) -> list[Sparse]:
        own = problem.evolution
        return [problem.penalty, own.watch, *own.source, *own.equations.operator]

    pairs = {(id(a), id(b)): (a, b) for a, b in zip(matrices(first), matrices(second), strict=True)}
    return not any((a != b).nnz for a, b in pairs.values())
