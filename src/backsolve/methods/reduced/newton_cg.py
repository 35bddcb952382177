"""Inexact Newton methods in the reduced space: each step solves (H + β R″) s = −g by preconditioned CG.

Convergence is judged by how far the objective could still fall, relative to its value. That measure depends
on neither the mesh nor the units.
"""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from math import inf, sqrt
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np

from backsolve.arrays import Array, Mask, Operator, Sparse
from backsolve.errors import InputError, require_fraction
from backsolve.inverse.objective import Objective, Point
from backsolve.linalg.accuracy import allowing
from backsolve.linalg.krylov.cg import KrylovResult, conjugate_gradients
from backsolve.linalg.line_search import LineSearchResult, backtrack
from backsolve.methods.contract import Checkpointable, Method, Step, StepRequest
from backsolve.methods.reduced.acceleration import Acceleration
from backsolve.methods.reduced.descent import Descent, ModelMaker
from backsolve.methods.reduced.krylov_model import (
    Accuracy,
    KrylovModel,
    ProjectedModel,
    SearchDirection,
    WeightedInverse,
)
from backsolve.methods.reduced.negative_curvature import descend_negative_curvature
from backsolve.methods.reduced.regularizer_preconditioner import RegularizerPreconditioner
from backsolve.methods.reduced.trust_region import TrustRegion, search_within, size_of
from backsolve.progress import phase

_CG_LIMIT = 2000
_FEW = 12  # unknowns, for which an exact step costs next to nothing
_ROUNDING = 1e-24  # of the misfit of errors as large as the data
_MAJORIZED = 30.0  # about how much more can be gained than a majorizer of total variation promises
_PRODUCTS = 1e-5  # times the data's relative noise, the error of a gradient or a product that CG bears without stalling
_ITERATED = 1e-3  # the error of a step for a quadratic objective, whose iterative solves would spoil an exact one
# The least errors of a step where a duality gap bounds them. For a quadratic objective it is what the solves leave, and
# for any other about the factor by which Gauss-Newton converges at best.
_BOUNDED = 1e-4, 0.1
_NEAR = 0.1  # the gain below which the exact Hessian is trusted


class Preconditioning(Protocol):
    """A preconditioner under way."""

    def at(self, point: Point, weight: float) -> Operator:
        """Nearly the inverse of the reduced Hessian. Called once a step, after the regularizer's update."""


@runtime_checkable
class AnyWeight(Protocol):
    """A preconditioning that serves every weight, and so a search for it."""

    def at_any_weight(self, point: Point, weight: float) -> WeightedInverse:
        """As `at`, where `weight` is the first guess."""


@runtime_checkable
class MakesModels(Protocol):
    """A preconditioning that brings its own way to grow the subspace of a Gauss-Newton step, at any positive weight."""

    def model(
        self, point: Point, matrix: Sparse, held: Mask | None, offset: Array | None, weight: float
    ) -> ProjectedModel:
        """The quadratic model about a point, whose `held` variables stay at the `offset`. `matrix` is R″."""


@runtime_checkable
class AdaptivePreconditioning(Protocol):
    """A preconditioning that improves by seeing the products which CG asks for."""

    def gauss_newton_action(self, point: Point, direction: Array) -> Array:
        """JᵀWJ times the direction, from which it learns."""

    def damp(self) -> bool:
        """Trust what was learnt less, for a step was cut short. Returns whether that step relied on it."""

    def clear(self) -> bool:
        """Forget all, and say whether there was anything to forget."""


class Preconditioner(Protocol):
    """The settings of a preconditioner of the reduced Hessian."""

    def begin(self, objective: Objective, regularizer: RegularizerPreconditioner) -> Preconditioning: ...


@dataclass(frozen=True)
class GaussNewton:
    """Gauss-Newton-CG with a line search: each step solves (JᵀWJ + weight R″) s = −g. It works for any model.

    Args:
        preconditioner: Of the reduced Hessian: `LowRank()`, `Secant()`, `Multigrid()` or `Shifted()`; or
            `DataSpace()`. By default the regularizer's Hessian.
        tolerance: The method has converged when the objective can fall by less than this squared, as a fraction of
            itself. 1e-4 by default.
        forcing: CG stops when its residual has fallen by this factor. By default it stops at an error that tightens
            as the minimizer comes near.
        search: `TrustRegion()`, which takes over where the line search has to cut steps short. By default there is only
            the line search.
    """

    preconditioner: Preconditioner | None = None
    _: KW_ONLY
    tolerance: float = 1e-4
    forcing: float | None = None
    search: TrustRegion | None = None
    name: ClassVar[str] = "Gauss-Newton-CG"
    exact: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_fraction("tolerance", self.tolerance)
        require_fraction("forcing", self.forcing)
        if not (self.search is None or isinstance(self.search, TrustRegion)):
            raise InputError(f"search is TrustRegion() or None, not {self.search!r}")
        given = self.preconditioner
        if given is not None and (isinstance(given, type | Method) or not hasattr(given, "begin")):
            raise InputError(f"{given!r} is no preconditioner of the reduced Hessian")

    def begin(self, objective: Objective, variable: Array) -> "NewtonRun":
        return NewtonRun(self, objective.at(variable))


@dataclass(frozen=True)
class Newton(GaussNewton):
    """Newton-CG with a line search, on the exact reduced Hessian.

    It takes Gauss-Newton steps while far from the minimizer, and where the Hessian is indefinite.

    Args:
        preconditioner: Of the reduced Hessian: `LowRank()`, `Secant()`, `Multigrid()` or `Shifted()`. By default
            the regularizer's Hessian.
        tolerance: The method has converged when the objective can fall by less than this squared, as a fraction of
            itself. 1e-4 by default.
        forcing: CG stops when its residual has fallen by this factor. By default it stops at an error that tightens
            as the minimizer comes near.
        search: `TrustRegion()`, which takes over where the line search has to cut steps short. By default there is only
            the line search.
    """

    name: ClassVar[str] = "Newton-CG"
    exact: ClassVar[bool] = True


class NewtonRun:
    """A method in the reduced space: a descent, a search along a line or within a radius, and a convergence test."""

    def __init__(self, method: GaussNewton, point: Point, accelerated: bool = False) -> None:
        self._method, self.iterate = method, point
        self._acceleration = Acceleration() if accelerated and not point.objective.variables.boxed else None
        self.regularizer = RegularizerPreconditioner(point.objective)
        chosen = method.preconditioner
        self.preconditioning = self.regularizer if chosen is None else chosen.begin(point.objective, self.regularizer)
        self._adaptive = self.preconditioning if isinstance(self.preconditioning, AdaptivePreconditioning) else None
        self._gain, self._radius = 1.0, inf
        any_weight = isinstance(self.preconditioning, AnyWeight | MakesModels)
        self._hybrid = not method.exact and any_weight and method.forcing is None
        self._projects = method.search is not None or point.objective.variables.boxed or (any_weight and bool(chosen))
        """Whether every step comes from a `KrylovModel`. Else CG serves, which keeps no basis."""
        self.trusts = False
        """Whether a trust region has taken over from the line search."""
        if method.exact and isinstance(self.preconditioning, MakesModels):
            raise InputError(f"{chosen!r} takes Gauss-Newton steps alone, so give it to GaussNewton and not to Newton")
        if method.exact:
            point.require_second_derivatives()

    @property
    def _learner(self) -> Checkpointable | None:
        learns = self.preconditioning is not self.regularizer and isinstance(self.preconditioning, Checkpointable)
        return self.preconditioning if learns else None  # type: ignore[return-value]

    def memory(self) -> dict[str, Any]:
        learnt = self._learner and self._learner.memory()
        more: dict[str, Any] = {"radius": self._radius} if self._radius < inf else {}
        more |= {"acceleration": dict(vars(self._acceleration))} if self._acceleration is not None else {}
        return {"gain": self._gain, "smoothing": self.regularizer.memory(), "preconditioner": learnt} | more

    def restore(self, memory: dict[str, Any]) -> None:
        self._gain, self._radius, self.trusts = memory["gain"], memory.get("radius", inf), "radius" in memory
        self.regularizer.restore(self.iterate.variable, memory["smoothing"])
        if "acceleration" in memory:
            self._acceleration = Acceleration(**memory["acceleration"])
        if self._learner is not None:
            self._learner.restore(memory["preconditioner"])

    def move_to(self, point: Point) -> None:
        """Go on from a point near the minimizer, which was found by other means."""
        self.iterate, self._gain = point, _NEAR / 10.0

    def step(self, request: StepRequest) -> Step:
        """What was learnt may be wrong, so a step that finds nothing lower is tried again without it."""
        step = self._step(request)
        if step.length > 0.0 or step.settled or not self._clear():
            return step
        again = self._step(request)
        return replace(again, inner_iterations=step.inner_iterations + again.inner_iterations)

    def _clear(self) -> bool:
        return self._adaptive is not None and self._adaptive.clear()

    def _step(self, request: StepRequest) -> Step:
        point, objective = self.iterate, self.iterate.objective
        searching = request.goal is not None
        hybrid = searching and (self._hybrid or request.weight is None)
        hessian = self.regularizer.update(point.variable, majorize=searching)
        with phase("Solving for the step"), allowing(_PRODUCTS * point.noise):
            if hybrid or self._projects:
                direction, found = self._projected(request if hybrid else StepRequest(request.weight), hessian.matrix)
            else:
                assert request.weight is not None
                found = self._search(direction := self._solve(hessian.matrix, request.weight))
        weight, value = direction.weight, point.value(direction.weight)
        slope = float(self._gradient(point, weight) @ direction.step)
        possible, noise = direction.remaining - slope / 2.0, _ROUNDING * objective.misfit.scale
        if searching and not hessian.constant:
            possible *= _MAJORIZED
        settled = possible <= self._method.tolerance**2 * value + noise
        if found.trial is None:
            settled = settled or possible <= 1e-10 * value + 100.0 * sqrt(noise * value)
        else:
            self.iterate = found.trial
        self._gain = min(possible / value, 1.0) if value > 0.0 else 0.0
        # Gauss-Newton is not drawn to a maximum, but it may start on one.
        doubtful = self._method.exact or np.array_equal(self.iterate.variable, objective.variables.start)
        if (
            settled
            and doubtful
            and (lower := descend_negative_curvature(self.iterate, self.regularizer, hessian.matrix, weight))
        ):
            self.iterate, self._gain = lower, 1.0
            return Step(weight, 1.0, direction.iterations, 1.0, False)
        return Step(weight, found.length, direction.iterations, self._gain, settled, found.failure)

    def _gradient(self, point: Point, weight: float) -> Array:
        return point.total_gradient(weight)

    def _projected(self, request: StepRequest, matrix: Sparse) -> tuple[SearchDirection, LineSearchResult[Point]]:
        """A step from a `KrylovModel`, and where the search along it or within the trust region ends."""
        point, region, product = self.iterate, self._method.search, None
        if request.goal is None and self._method.exact and self._gain < _NEAR:
            product = point.hessian_action
        elif request.goal is None and self._adaptive is not None:
            product = partial(self._adaptive.gauss_newton_action, point)
        # With nothing known of the weight, the regularizer preconditions, so that a small subspace is a smooth one.
        chosen = self.regularizer if request.weight is None else self.preconditioning
        model: ModelMaker = partial(_krylov_model, chosen, product)
        structure, forcing = point.objective.structure, self._forcing
        exactly = _ITERATED if structure is not None and structure.solver.cycle else 0.0
        if isinstance(chosen, MakesModels) and (request.weight if request.goal is None else request.floor):
            model, exactly, forcing = chosen.model, _BOUNDED[0], self._method.forcing or max(forcing, _BOUNDED[1])
        at_once = point.objective.quadratic and not (point.objective.variables.boxed or self._method.forcing)
        accuracy = Accuracy(exactly if at_once else forcing, self._method.tolerance)
        acceleration = self._acceleration if request.goal is None and not at_once else None
        if acceleration is not None:
            acceleration.visit(point, request.weight or 0.0, self._gain)
        descent = Descent(point, matrix, self.regularizer, model, product, request, accuracy, acceleration)
        if self._radius < inf:
            direction, found, self._radius = search_within(self._radius, point, descent, lambda: descent.norm)
            return direction, found
        found = self._search(direction := descent(inf))
        if region is not None and 0.0 < found.length < region.cut:
            self._radius, self.trusts = found.length * size_of(direction.step, descent.norm), True
        return direction, found

    @property
    def _forcing(self) -> float:
        """The relative error of a step, which tightens as the minimizer comes near (Eisenstat and Walker 1996)."""
        few = len(self.iterate.variable) <= _FEW
        return self._method.forcing or (1e-7 if few else min(0.3, max(sqrt(self._gain), 0.01)))

    def _search(self, direction: SearchDirection) -> LineSearchResult[Point]:
        value, slope = self._value_and_slope(direction)
        evaluate = self.iterate.along(direction.step, direction.weight)
        found = backtrack(evaluate, value, slope, self.iterate.objective.variables.max_step_length(direction.step))
        misled = found.length < 1.0 and self._adaptive is not None and self._adaptive.damp()
        return LineSearchResult(None, 0.0, found.failure) if misled else found

    def _value_and_slope(self, direction: SearchDirection) -> tuple[float, float]:
        point, weight = self.iterate, direction.weight
        return point.value(weight), float(self._gradient(point, weight) @ direction.step)

    def _solve(self, matrix: Sparse, weight: float) -> SearchDirection:
        """The Newton or Gauss-Newton direction at a fixed weight, by preconditioned CG. `matrix` is R″."""
        point = self.iterate
        gradient = self._gradient(point, weight)
        preconditioner = self.preconditioning.at(point, weight)

        def solve(product: Operator) -> KrylovResult:
            return conjugate_gradients(
                lambda v: product(v) + weight * (matrix @ v),
                -gradient,
                preconditioner,
                self._forcing,
                _CG_LIMIT,
                by_energy=self._method.forcing is None,
            )

        spent = 0
        if self._method.exact and self._gain < _NEAR:
            solved = solve(point.hessian_action)
            if solved.converged:
                return SearchDirection(solved.solution, weight, solved.iterations, solved.residual**2 / 2.0)
            spent = solved.iterations
        solved = solve(
            partial(self._adaptive.gauss_newton_action, point) if self._adaptive else point.gauss_newton_action
        )
        return SearchDirection(solved.solution, weight, spent + solved.iterations, solved.residual**2 / 2.0)


def _krylov_model(
    preconditioning: Preconditioning,
    product: Operator | None,
    point: Point,
    matrix: Sparse,
    held: Mask | None,
    offset: Array | None,
    weight: float,
) -> KrylovModel:
    seen = point if held is None else point.holding(held)
    if isinstance(preconditioning, AnyWeight):
        return KrylovModel(point, matrix, preconditioning.at_any_weight(seen, weight), product, held, offset)
    inverse = preconditioning.at(seen, weight)
    return KrylovModel(point, matrix, lambda residual, _: inverse(residual), product, held, offset)
