"""The step that a quadratic model offers: at a weight or for a goal, within a radius, and within bounds."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import inf
from typing import TypeAlias

from backsolve.arrays import Array, Mask, Operator, Sparse
from backsolve.inverse.objective import Point
from backsolve.methods.contract import StepRequest
from backsolve.methods.reduced.acceleration import Acceleration
from backsolve.methods.reduced.active_set import binding, within_bounds
from backsolve.methods.reduced.hybrid_projection import ERROR, hybrid_projection_step
from backsolve.methods.reduced.krylov_model import Accuracy, ProjectedModel, SearchDirection
from backsolve.methods.reduced.regularizer_preconditioner import RegularizerPreconditioner
from backsolve.methods.reduced.trust_region import size_of, step_norm

ModelMaker: TypeAlias = Callable[[Point, Sparse, Mask | None, Array | None, float], ProjectedModel]
"""(point, R″, the variables that are held, their offset, weight) → the quadratic model there."""

_ON_FACE = 0.03  # the largest error of a step from which the next active set is told


class Descent:
    """A function from a radius to a step at one point. The subspace that one call builds serves the next.

    `matrix` is R″, and `product` takes the place of Gauss-Newton's Hessian.
    """

    def __init__(
        self,
        point: Point,
        matrix: Sparse,
        regularizer: RegularizerPreconditioner,
        model: ModelMaker,
        product: Operator | None,
        request: StepRequest,
        accuracy: Accuracy,
        acceleration: Acceleration | None = None,
    ) -> None:
        self._acceleration = acceleration
        self._point, self._matrix, self._regularizer, self._make = point, matrix, regularizer, model
        self._product, self._weight, self._accuracy = product, request.weight or 0.0, accuracy
        self._held = binding(point, self._weight) if point.objective.variables.boxed else None
        self._hybrid: SearchDirection | None = None
        if request.goal is None:
            self._model = self._on(self._held, None, self._weight)
        else:
            self._model = self._on(self._held, None, request.floor or 1.0)
            self._hybrid = hybrid_projection_step(self._model, request.goal, request.floor)
            self._weight, self._accuracy = self._hybrid.weight, replace(accuracy, error=ERROR)
        self._counted = 0

    def _on(self, held: Mask | None, offset: Array | None, weight: float) -> ProjectedModel:
        """A new model, in which the `held` variables stay at the offset."""
        if held is not None:
            self._regularizer.hold(held)
        return self._make(self._point, self._matrix, held, offset, weight)

    @cached_property
    def norm(self) -> Sparse:
        """The matrix by which the radius is measured."""
        return step_norm(self._point, self._regularizer, self._weight)

    def __call__(self, radius: float) -> SearchDirection:
        norm, direction = self.norm if radius < inf else None, self._hybrid
        if direction is None or (norm is not None and size_of(direction.step, norm) > radius):
            if self._held is not None:
                self._regularizer.hold(self._held)
            direction = self._model.minimize(self._weight, self._accuracy, norm, radius)[0]
            if self._acceleration is not None and not direction.damping:
                corrected, self._acceleration = self._acceleration.corrected(self._model, direction), None
                direction = corrected if norm is None or size_of(corrected.step, norm) <= radius else direction
        direction = replace(direction, iterations=self._model.products - self._counted)
        self._counted = self._model.products
        if self._held is None:
            return direction
        weight, damping, product = self._weight, direction.damping, self._product or self._point.gauss_newton_action
        accuracy = replace(self._accuracy, error=min(self._accuracy.error, _ON_FACE))

        def on_face(held: Mask, offset: Array) -> tuple[SearchDirection, Array]:
            found, gradient = self._on(held, offset, weight).minimize(weight, accuracy, norm, damping=damping)
            return found, gradient()

        return within_bounds(
            self._point, direction, self._held, on_face, lambda step: product(step) + weight * (self._matrix @ step)
        )
