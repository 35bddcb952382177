"""Regularizers R(p). Each is a description; `bind` makes it a term on one unknown.

With v = p − reference, a spatial weight w(x), and |∇v|² = Σ directions_i (∂v/∂x_i)²:

    L2              ½ ∫ w v²
    H1              ½ ∫ w |∇v|² + ½ mass ∫ w v²
    TotalVariation  ∫ w (√(|∇v|² + ε²) − ε)
    Huber           ∫ w |∇v|²/2γ where |∇v| < γ, and ∫ w (|∇v| − γ/2) elsewhere

The last two get the primal-dual Hessian of Chan, Golub and Mulet (1999), in the symmetric form of
Hintermüller and Stadler (2006): the unit vector ∇v/|∇v| is an unknown of its own, updated by Newton's
method and kept in the unit ball. It tends to the exact Hessian, and its Newton count holds as ε shrinks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Sparse, Spatial
from backsolve.errors import InputError
from backsolve.inverse.result import LearnedPrior
from backsolve.mesh.space import Gradient, Part, format_point, on_points

_KEPT = 0.02  # of the lagged curvature along a steep gradient, where Huber's function has none to bound a step


class Term(Protocol):
    """A regularizer on one unknown, as a function of v."""

    def value(self, v: Array) -> float: ...

    def gradient(self, v: Array) -> Array: ...

    def hessian(self, v: Array, memory: Any) -> tuple[Sparse, Any]:
        """A positive semidefinite Hessian, and what to pass as `memory` at the next iterate.

        Without memory, its quadratic model lies above the term. A constant Hessian is the same object each time,
        and needs no memory.
        """

    def exact_hessian(self, v: Array) -> Sparse: ...


class Regularizer(Protocol):
    """The description of a regularizer, apart from any mesh."""

    @property
    def reference(self) -> Spatial | None:
        """In physical units, like the start. None is zero, or for a mapped unknown the model's own start."""

    def bind(self, part: Part) -> Term | None:
        """The term on one unknown. None if it does not apply, as a gradient does not to a number."""


class PriorFamily(Protocol):
    """Gaussian priors on one unknown, with hyperparameters θ that have a normal hyperprior."""

    @property
    def mean(self) -> Array:
        """Of the hyperprior."""

    @property
    def precision(self) -> Array:
        """Of the hyperprior."""

    def term(self, theta: Array) -> Term:
        """Minus the logarithm of the prior's density."""

    def projected_covariance(self, loads: Array) -> Callable[[Array], Array]:
        """The function θ → Lᵀ Γ(θ) L for a block L, where Γ is the prior's covariance."""

    def describe(self, theta: Array) -> LearnedPrior:
        """θ in physical terms."""

    def hyperparameters(self, described: LearnedPrior) -> Array:
        """The inverse of `describe`."""


@runtime_checkable
class Learned(Protocol):
    """A regularizer whose hyperparameters are estimated from the data."""

    def family(self, part: Part) -> PriorFamily | None:
        """None if there is nothing to learn on such an unknown, as on a number."""


@dataclass(frozen=True, eq=False, kw_only=True)
class L2:
    """R = ½ ∫ w (p − reference)², which keeps the unknown near the reference.

    Args:
        reference: The value that the unknown is compared with, in its own units: a number, an array or a function of
            x. By default zero, or for a mapped unknown the median of the model's start.
        weights: w, positive: a number, an array or a function of x. 1 by default.
    """

    reference: Spatial | None = None
    weights: Spatial = 1.0

    def bind(self, part: Part) -> Term:
        return QuadraticTerm(_mass(part, self.weights))


@dataclass(frozen=True, eq=False, kw_only=True)
class _OnGradient:
    reference: Spatial | None = None
    weights: Spatial = 1.0
    directions: Sequence[float] | None = None

    def _directions(self, part: Part) -> Array:
        dimension = part.points.shape[1]
        directions = np.ones(dimension) if self.directions is None else np.asarray(self.directions, float)
        if directions.shape != (dimension,) or not (np.isfinite(directions) & (directions > 0)).all():
            raise InputError(f"directions must be {dimension} positive numbers, not {self.directions}")
        return directions

    def _scales(self, part: Part, gradient: Gradient) -> tuple[Array, Array]:
        """The quadrature weight at each point, and the factor on each component's square."""
        stretch = gradient.stretch(self._directions(part))
        return gradient.weights * gradient.average(_weights(part, self.weights)), stretch


@dataclass(frozen=True, eq=False, kw_only=True)
class H1(_OnGradient):
    """R = ½ ∫ w |∇v|² + ½ mass ∫ w v² for v = p − reference, which keeps the unknown smooth.

    Args:
        reference: The value that the unknown is compared with, in its own units: a number, an array or a function of
            x. By default zero, or for a mapped unknown the median of the model's start.
        weights: w, positive: a number, an array or a function of x. 1 by default.
        directions: A positive factor for each axis, on the square of that component of the gradient. All 1 by default.
        mass: How much of `L2` is added, in units of 1 / length². 0 by default.
    """

    mass: float = 0.0

    def __post_init__(self) -> None:
        if not 0.0 <= self.mass < np.inf:
            raise InputError(f"mass must be zero or more, not {self.mass}")

    def bind(self, part: Part) -> Term | None:
        if part.gradient is None:
            return QuadraticTerm(self.mass * _mass(part, self.weights)) if self.mass else None
        matrix = part.gradient.stiffness(_weights(part, self.weights), self._directions(part))
        return (
            QuadraticTerm(matrix + self.mass * _mass(part, self.weights)) if self.mass else QuadraticTerm(matrix, True)
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class TotalVariation(_OnGradient):
    """R = ∫ w (√(|∇v|² + ε²) − ε) for v = p − reference, which lets the unknown jump.

    Args:
        reference: The value that the unknown is compared with, in its own units: a number, an array or a function of
            x. By default zero, or for a mapped unknown the median of the model's start.
        weights: w, positive: a number, an array or a function of x. 1 by default.
        directions: A positive factor for each axis, on the square of that component of the gradient. All 1 by default.
        smoothing: ε, in the units of ∇v. By default 0.1 over the mesh's width.
    """

    smoothing: float | None = None

    def bind(self, part: Part) -> Term | None:
        if part.gradient is None:
            return None
        epsilon = _positive("smoothing", self.smoothing, 0.1 / _width(part))

        def profile(square: Array) -> tuple[Array, Array, Array]:
            length = np.sqrt(square + epsilon**2)
            return square / (length + epsilon), length, np.ones_like(length)

        return _EdgePreservingTerm(part.gradient, *self._scales(part, part.gradient), profile)


@dataclass(frozen=True, eq=False, kw_only=True)
class Huber(_OnGradient):
    """R = ∫ w ψ(|∇v|) for v = p − reference: quadratic below a threshold γ, and total variation above.

    ψ(g) is g²/2γ where g < γ, and g − γ/2 elsewhere.

    Args:
        reference: The value that the unknown is compared with, in its own units: a number, an array or a function of
            x. By default zero, or for a mapped unknown the median of the model's start.
        weights: w, positive: a number, an array or a function of x. 1 by default.
        directions: A positive factor for each axis, on the square of that component of the gradient. All 1 by default.
        threshold: γ, in the units of ∇v. By default 1 over the mesh's width.
    """

    threshold: float | None = None

    def bind(self, part: Part) -> Term | None:
        if part.gradient is None:
            return None
        gamma = _positive("threshold", self.threshold, 1.0 / _width(part))

        def profile(square: Array) -> tuple[Array, Array, Array]:
            length = np.maximum(np.sqrt(square), gamma)
            steep = length > gamma
            return np.where(steep, length - gamma / 2.0, square / (2.0 * gamma)), length, steep * 1.0

        return _EdgePreservingTerm(part.gradient, *self._scales(part, part.gradient), profile, _KEPT)


@dataclass(frozen=True, eq=False)
class QuadraticTerm:
    """R = ½ vᵀ matrix v."""

    matrix: Sparse
    ignores_constants: bool = False
    """If so, the mean is taken off first, lest its rounding count as roughness."""

    def value(self, v: Array) -> float:
        return max(0.5 * float((v - self.ignores_constants * v.mean()) @ self.gradient(v)), 0.0)

    def gradient(self, v: Array) -> Array:
        return np.asarray(self.matrix @ (v - self.ignores_constants * v.mean()))

    def hessian(self, v: Array, memory: Any) -> tuple[Sparse, Any]:
        return self.matrix, None

    def exact_hessian(self, v: Array) -> Sparse:
        return self.matrix


@dataclass(frozen=True, eq=False)
class _EdgePreservingTerm:
    """∫ w ψ(g) for the stretched gradient g, where ∇ψ = g / length."""

    operator: Gradient
    weights: Array
    stretch: Array
    profile: Callable[[Array], tuple[Array, Array, Array]] = field(repr=False)
    """|g|² → ψ, the length, and 1 where the length follows g."""
    kept: float = 0.0

    @cached_property
    def _roots(self) -> Array:
        return np.sqrt(self.stretch)

    def _at(self, v: Array) -> tuple[Array, Array, Array, Array]:
        slope = self._roots * self.operator.apply(v)
        return slope, *self.profile((slope**2).sum(axis=0))

    def value(self, v: Array) -> float:
        return float(self.weights @ self._at(v)[1])

    def gradient(self, v: Array) -> Array:
        slope, _, length, _ = self._at(v)
        return self.operator.transpose(self._roots * slope * (self.weights / length))

    def hessian(self, v: Array, memory: Any) -> tuple[Sparse, Any]:
        slope, _, length, steep = self._at(v)
        dual = np.zeros_like(slope)
        if memory is not None:
            old_slope, old_length, old_steep, old_dual = memory
            growth = old_steep * (old_slope * (slope - old_slope)).sum(axis=0) / old_length
            dual = (slope - old_dual * growth) / old_length
            dual /= np.maximum(1.0, np.sqrt((dual**2).sum(axis=0)))
        return self._matrix(slope, length, (1.0 - self.kept) * steep, dual), (slope, length, steep, dual)

    def exact_hessian(self, v: Array) -> Sparse:
        slope, _, length, steep = self._at(v)
        return self._matrix(slope, length, steep, slope / length)

    def _matrix(self, slope: Array, length: Array, steep: Array, dual: Array) -> Sparse:
        def entry(i: int, j: int) -> Array:
            rank_one = steep * (dual[i] * slope[j] + dual[j] * slope[i]) / (2.0 * length)
            return np.asarray(self._roots[i] * self._roots[j] * self.weights / length * (float(i == j) - rank_one))

        axes = range(len(slope))
        return self.operator.matrix([[entry(i, j) for j in axes] for i in axes])


def _weights(part: Part, weights: Spatial) -> Array:
    values = on_points(weights, part.points, "the regularizer's weights")
    if (values <= 0).any():
        raise InputError(f"the regularizer's weight is not positive at {format_point(part.points[np.argmin(values)])}")
    return values


def _mass(part: Part, weights: Spatial) -> Sparse:
    values = _weights(part, weights)
    if not np.ptp(values):
        return values[0] * part.mass
    roots = sparse.diags_array(np.sqrt(values))
    return (roots @ part.mass @ roots).tocsr()


def _width(part: Part) -> float:
    """A rank's piece of an unknown knows the width of the whole."""
    return float(getattr(part, "width", np.ptp(part.points, axis=0).max())) or 1.0


def _positive(name: str, value: float | None, default: float) -> float:
    if value is not None and not 0.0 < value < np.inf:
        raise InputError(f"{name} must be positive, not {value}")
    return default if value is None else value
