"""A secant correction of Gauss-Newton's step, for where the curvature that it leaves out makes it creep.

Near the minimizer, the last step d and the change y of the gradient along it satisfy y ≈ H d for the exact Hessian.
A linearly convergent iteration spends its steps on the direction in which its own Hessian M is most wrong, so that is
d. The BFGS update

    M⁺ = M − M d dᵀM / dᵀM d + y yᵀ / dᵀy

puts the true curvature there (Al-Baali and Fletcher 1985). It is made in the subspace of a `ProjectedModel`, and costs
one product.
"""

from dataclasses import dataclass, replace

import numpy as np

from backsolve.arrays import Array
from backsolve.inverse.objective import Point
from backsolve.methods.reduced.krylov_model import ProjectedModel, SearchDirection, newton_step

_NEAR = 0.03  # the gain below which a step is short enough for the objective to be nearly quadratic along it
_CREEPS = 0.25  # the ratio of two gains from which the error falls by less than half in a step
_LEAST = 0.1  # of the modelled curvature; less in the differences is more likely their error than the objective's


@dataclass(eq=False)
class Acceleration:
    """The last two iterates at one weight, each as its variable and its gradient."""

    weight: float = -1.0
    last: Array | None = None
    secant: Array | None = None
    """d and y."""
    gain: float = 1.0
    creeping: int = 0
    """For how many steps the method has crept. From the second on, all are corrected."""

    def visit(self, point: Point, weight: float, gain: float) -> None:
        """Note an iterate, and the `gain` of the step that led to it."""
        here = np.array([point.variable, point.total_gradient(weight)]) if gain <= _NEAR else None
        if here is None or self.last is None or weight != self.weight:
            self.creeping = 0
        elif self.creeping >= 2 or gain > _CREEPS * self.gain:
            self.creeping, self.secant = self.creeping + 1, here - self.last
        else:
            self.creeping = 0
        self.weight, self.last, self.gain = weight, here, gain

    def corrected(self, model: ProjectedModel, direction: SearchDirection) -> SearchDirection:
        """The step of the corrected model, in place of this undamped one of the `model`."""
        if self.creeping < 2 or self.secant is None:
            return direction
        model.expand(self.secant[0])
        matrix, slope = model.blocks[0] + self.weight * model.blocks[1], model.slopes[0] + self.weight * model.slopes[1]
        step, change = model.coordinates(self.secant[0]), model.products_with(self.secant[1])
        image = matrix @ step
        if not step @ change > _LEAST * (step @ image) > 0.0:
            return direction
        matrix = matrix - np.outer(image, image / (step @ image)) + np.outer(change, change / (step @ change))
        coefficients, definite = newton_step(matrix, slope)
        if not definite:
            return direction
        return replace(direction, step=model.step(coefficients), decrease=-float(slope @ coefficients) / 2.0)
