"""Inexact Newton methods in the reduced space: each step solves (H + β R″) s = −g by preconditioned CG.

Convergence is judged by how far the objective could still fall, relative to its value. That measure depends
on neither the mesh nor the units.
"""

from dataclasses import dataclass
from math import sqrt
from typing import ClassVar

from backsolve.arrays import Array, Sparse
from backsolve.errors import InputError
from backsolve.inverse.objective import Objective, Point
from backsolve.linalg.krylov import conjugate_gradients
from backsolve.methods.contract import Aim, Step
from backsolve.methods.forecast import Direction, aim_step
from backsolve.methods.search import backtrack
from backsolve.methods.smoothing import Smoothing

_CG_LIMIT = 2000
_ROUNDING = 1e-24  # of the misfit of errors as large as the data


@dataclass(frozen=True, kw_only=True)
class GaussNewton:
    """Gauss-Newton-CG with a line search. It converges when the objective can fall by less than `tolerance`²
    of itself."""

    tolerance: float = 1e-4
    name: ClassVar[str] = "Gauss-Newton-CG"
    exact: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not 0.0 < self.tolerance < 1.0:
            raise InputError(f"tolerance must lie between 0 and 1, not {self.tolerance}")

    def begin(self, objective: Objective, variable: Array) -> "_Run":
        return _Run(self, objective.at(variable))


class _Run:
    def __init__(self, method: GaussNewton, point: Point) -> None:
        self._method, self.iterate = method, point
        self._smoothing = Smoothing(point.objective)
        self._gain = 1.0

    def step(self, aim: Aim) -> Step:
        point, objective = self.iterate, self.iterate.objective
        matrix = self._smoothing.update(point.variable).matrix
        if aim.goal is not None:
            direction = aim_step(point, self._smoothing, matrix, aim.goal, aim.floor)
        else:
            assert aim.weight is not None
            direction = self._solve(matrix, aim.weight)
        weight, step = direction.weight, direction.step
        value = point.value(weight)
        slope = float((point.gradient + weight * objective.penalty.gradient(point.variable)) @ step)
        possible, noise = direction.remaining - slope / 2.0, _ROUNDING * objective.misfit.scale

        def evaluate(length: float) -> tuple[float, Point]:
            trial = objective.at(point.variable + length * step, point.linearization.state)
            return trial.value(weight), trial

        found = backtrack(evaluate, value, slope, objective.variables.longest(step))
        settled = possible <= self._method.tolerance**2 * value + noise
        if found.trial is None:
            settled = settled or possible <= 1e-10 * value + 100.0 * sqrt(noise * value)
        else:
            self.iterate = found.trial
        self._gain = min(possible / value, 1.0) if value > 0.0 else 0.0
        return Step(weight, found.length, direction.iterations, self._gain, settled, found.trouble)

    def _solve(self, matrix: Sparse, weight: float) -> Direction:
        point = self.iterate
        gradient = point.gradient + weight * point.objective.penalty.gradient(point.variable)
        solved = conjugate_gradients(
            lambda v: point.gauss_newton(v) + weight * (matrix @ v),
            -gradient,
            self._smoothing.preconditioner(point, weight),
            tolerance=min(0.05, max(sqrt(self._gain), 1e-3)),
            limit=_CG_LIMIT,
        )
        return Direction(solved.solution, weight, solved.iterations, solved.residual**2 / 2.0)
