"""The quadratic model of the objective, projected on a subspace that grows by the preconditioned residual.

    q(s) = g·s + ½ sᵀHs + β (r·s + ½ sᵀRs)

For a fixed weight β and preconditioner, to minimize it so is CG with full reorthogonalization. But H and R are
projected apart, so the subspace serves every β and every trust region, and the preconditioner may change on the way.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf, sqrt
from typing import TypeAlias

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from backsolve.arrays import Array, Mask, Operator, Sparse
from backsolve.inverse.objective import Point

WeightedInverse: TypeAlias = Callable[[Array, float], Array]
"""(residual, β) → nearly (H + β R)⁻¹ residual."""

_LEAST, _MOST = 16, 400  # vectors that there is room for
_BYTES = 2**30


@dataclass(frozen=True)
class SearchDirection:
    """A step, with the weight that it belongs to and the CG iterations that it took."""

    step: Array
    weight: float
    iterations: int
    remaining: float
    """About how much the quadratic model could fall, beyond half the slope along the step."""
    decrease: float = 0.0
    """How much the quadratic model falls over this step."""
    damping: float = 0.0
    """Levenberg and Marquardt's λ, which is zero unless a trust region holds the step back."""


@dataclass(frozen=True)
class Accuracy:
    """A step's relative `error` in the Hessian's norm, unless the method's `tolerance` is met sooner."""

    error: float
    tolerance: float

    def allowed(self, value: float, decrease: float) -> float:
        """What may be left to gain, where the step takes this `decrease` off the objective's `value`."""
        return max(self.error**2 * decrease, 0.05 * self.tolerance**2 * (value - decrease), 1e-16 * value)


class ProjectedModel(ABC):
    """The model about a point, for steps s = `offset` + Σ yᵢ `basis`ᵢ. The basis is zero wherever `held` is true.

    `matrix` is R″, and each vector of the basis takes `entries` numbers to store. A subclass says how the basis grows.
    """

    _product: Operator | None = None

    def __init__(self, point: Point, matrix: Sparse, entries: int, held: Mask | None, offset: Array | None) -> None:
        self.point, self._matrix, self._held, self._volumes = point, matrix, held, point.objective.volumes
        size, data = len(self._volumes), len(point.fit.residual)
        self.room = min(size, max(_LEAST, min(_MOST, _BYTES // (8 * entries))))
        self.count = self.products = 0
        self._basis, self._changes = np.empty((self.room, size)), np.empty((self.room, data))
        self._blocks, self._slopes = np.zeros((2, self.room, self.room)), np.zeros((2, self.room))
        self._norm = np.zeros((0, 0))
        self._gradients = np.array([point.gradient, point.objective.penalty.gradient(point.variable)])
        self._offset, self._at_offset = offset, np.zeros(2)
        self._offset_change: Array | float = 0.0
        if offset is not None:
            self._offset_change, images = self._multiply(offset)
            self._at_offset = (self._gradients + images / 2.0) @ offset
            self._gradients = self._gradients + images

    def _multiply(self, vector: Array) -> tuple[Array | float, Array]:
        """J times the vector, and H and R times it."""
        self.products += 1
        if self._product is not None:
            return 0.0, np.array([self._product(vector), self._matrix @ vector])
        point, change = self.point, self.point.apply(vector)
        by_data = point.transpose(point.fit.gauss_newton_weights * change)
        return change, np.array([by_data, self._matrix @ vector])

    @abstractmethod
    def _project(self, vector: Array) -> tuple[Array, Array]:
        """Note J times the basis's next vector, and give its products by H and by R with all the basis."""

    @abstractmethod
    def gradient(self, coefficients: Array, weight: float) -> Array:
        """dq/ds, for the held variables too."""

    @abstractmethod
    def improvement(
        self, coefficients: Array, weight: float, damping: float = 0.0, norm: Sparse | None = None
    ) -> tuple[Callable[[], bool], float]:
        """A function that grows the subspace and says whether it could, and about how much more q could fall."""

    @property
    def blocks(self) -> Array:
        """The projections of H and of R."""
        return self._blocks[:, : self.count, : self.count]

    @property
    def slopes(self) -> Array:
        """The projections of the two gradients."""
        return self._slopes[:, : self.count]

    def expand(self, vector: Array) -> bool:
        """Add a vector to the subspace, unless it lies there or there is no room."""
        count, basis, volumes = self.count, self._basis, self._volumes
        before = vector @ (volumes * vector)
        for _ in range(2):
            vector = vector - (basis[:count] @ (volumes * vector)) @ basis[:count]
        square = vector @ (volumes * vector)
        if count == self.room or not square > 1e-24 * before:
            return False
        basis[count] = vector = vector / np.sqrt(square)
        for block, row in zip(self._blocks, self._project(vector), strict=True):
            block[count, : count + 1] = block[: count + 1, count] = row
        self._slopes[:, count] = self._gradients @ vector
        self.count += 1
        return True

    def products_with(self, vector: Array) -> Array:
        """Each vector of the basis times this one."""
        return np.asarray(self._basis[: self.count] @ vector)

    def coordinates(self, vector: Array) -> Array:
        """The coefficients of the vector's projection onto the subspace."""
        return self.products_with(self._volumes * vector)

    def step(self, coefficients: Array) -> Array:
        within = coefficients @ self._basis[: self.count]
        return np.asarray(within if self._offset is None else self._offset + within)

    def decrease(self, coefficients: Array, weight: float) -> float:
        """−q(s)"""
        by_data, by_penalty = self._at_offset + (self.slopes + self.blocks @ coefficients / 2.0) @ coefficients
        return -float(by_data + weight * by_penalty)

    def score(self, coefficients: Array) -> float:
        """The misfit's score, if the data were linear in the variables."""
        fit, change = self.point.fit, self._offset_change + coefficients @ self._changes[: self.count]
        return self.point.objective.misfit.score(fit.residual + fit.slope * change)

    def minimize(
        self, weight: float, accuracy: Accuracy, norm: Sparse | None = None, radius: float = inf, damping: float = 0.0
    ) -> tuple[SearchDirection, Callable[[], Array]]:
        """Minimize q(s) + ½ λ sᵀDs for D = `norm`. Gives the step, and a function for that sum's gradient.

        λ is `damping`, or with a `radius` the least for which sᵀDs is within its square (Moré and Sorensen 1983).
        """
        spent, due = self.products, 0
        while True:
            matrix, slope = self.blocks[0] + weight * self.blocks[1], self.slopes[0] + weight * self.slopes[1]
            if radius < inf and self.count >= max(due, 1):
                damping, due = _damping(matrix, slope, self._projected(norm), radius), self.count * 7 // 6
            damped, pulled = matrix, slope
            if damping and norm is not None:
                damped = matrix + damping * self._projected(norm)
                if self._offset is not None:
                    pulled = slope + damping * self._basis[: self.count] @ (norm @ self._offset)
            coefficients, definite = newton_step(damped, pulled)
            grow, remaining = self.improvement(coefficients, weight, damping, norm)
            decrease = self.decrease(coefficients, weight)
            if (
                not definite
                or (self.count and remaining <= accuracy.allowed(self.point.value(weight), decrease))
                or not grow()
            ):
                break
        possible = decrease + remaining
        if damping:
            possible = self.decrease(newton_step(matrix, slope)[0], weight) + remaining
        step, gradient = self.step(coefficients), partial(self._damped_gradient, coefficients, weight, damping, norm)
        forgone = possible + float(self.point.total_gradient(weight) @ step) / 2.0
        return SearchDirection(step, weight, self.products - spent, forgone, decrease, damping), gradient

    def _damped_gradient(self, coefficients: Array, weight: float, damping: float, norm: Sparse | None) -> Array:
        gradient = self.gradient(coefficients, weight)
        return gradient + damping * (norm @ self.step(coefficients)) if damping and norm is not None else gradient

    def _projected(self, norm: Sparse | None) -> Array:
        """The projection of D, which must be the same at every call."""
        assert norm is not None
        known, basis = len(self._norm), self._basis[: self.count]
        if known < self.count:
            self._norm = np.pad(self._norm, (0, self.count - known))
            self._norm[:, known:] = basis @ (norm @ basis[known:].T)
            self._norm[known:] = self._norm[:, known:].T
        return self._norm


class KrylovModel(ProjectedModel):
    """A `ProjectedModel` whose subspace grows by the preconditioned residual.

    `product` stands in for Gauss-Newton's H; the model then cannot predict the fit.
    """

    def __init__(
        self,
        point: Point,
        matrix: Sparse,
        precondition: WeightedInverse,
        product: Operator | None = None,
        held: Mask | None = None,
        offset: Array | None = None,
    ) -> None:
        self._precondition, self._product = precondition, product
        super().__init__(point, matrix, 3 * len(point.variable) + len(point.fit.residual), held, offset)
        self._images = np.empty((2, *self._basis.shape))

    def _project(self, vector: Array) -> tuple[Array, Array]:
        count = self.count
        self._changes[count], self._images[:, count] = self._multiply(vector)
        return self._basis[: count + 1] @ self._images[0, count], self._basis[: count + 1] @ self._images[1, count]

    def gradient(self, coefficients: Array, weight: float) -> Array:
        by_data, by_penalty = self._gradients + coefficients @ self._images[:, : self.count]
        return np.asarray(by_data + weight * by_penalty)

    def precondition(self, residual: Array, weight: float) -> tuple[Array, float]:
        """The next vector for the subspace, and about how much more q could fall."""
        if self._held is None:
            vector = self._precondition(residual, weight)
        else:
            vector = ~self._held * self._precondition(~self._held * residual, weight)
        return vector, 0.5 * abs(float(residual @ vector))

    def improvement(
        self, coefficients: Array, weight: float, damping: float = 0.0, norm: Sparse | None = None
    ) -> tuple[Callable[[], bool], float]:
        residual = self._damped_gradient(coefficients, weight, damping, norm)
        vector, remaining = self.precondition(residual, weight and weight + damping)
        return partial(self.expand, vector), remaining


def newton_step(matrix: Array, slope: Array) -> tuple[Array, bool]:
    """−matrix⁻¹ slope, and whether the matrix is positive definite. If not, its eigenvalues count by their size."""
    if not len(slope):
        return slope, True
    try:
        return -cho_solve(cho_factor(matrix, check_finite=False), slope, check_finite=False), True
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        return -vectors @ (slope @ vectors / _positive(values)), False


def _positive(eigenvalues: Array) -> Array:
    return np.asarray(np.maximum(np.abs(eigenvalues), 1e-14 * np.abs(eigenvalues).max() + 1e-300))


def _damping(matrix: Array, slope: Array, norm: Array, radius: float) -> float:
    """The least λ whose step is within the radius, by Newton's method on 1 / ‖s(λ)‖ (Reinsch 1971)."""
    values, vectors = eigh(matrix, norm + 1e-13 * np.diag(norm.diagonal()), check_finite=False)
    damping, shares = max(-1.5 * float(values[0]), 0.0), slope @ vectors
    for _ in range(50):
        shifted = _positive(values + damping)
        length = sqrt(float(np.sum((shares / shifted) ** 2)))
        if length <= 1.01 * radius:
            break
        damping += (length / radius - 1.0) / float(np.sum((shares / shifted / length) ** 2 / shifted))
    return damping
