"""What a method may ask of a model h(u, m) = 0. Methods know nothing else of the physics.

A state u holds all experiments, in an array whose shape is the model's own affair.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias, runtime_checkable

from backsolve.arrays import Array, Sparse
from backsolve.inverse.maps import Maps
from backsolve.inverse.observations import Observations
from backsolve.mesh.space import Space

Curvature: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
"""(δu, δm) → the u and m parts of the Hessian of λᵀh times (δu, δm)."""


@dataclass(frozen=True, eq=False)
class Sampling:
    """Observations as a model understands them: the predicted data are `matrix` times the flattened state."""

    matrix: Sparse
    values: Array
    sd: Array
    measure: Array
    """Each datum's weight in the sum: 1 for a point, a quadrature weight for a piece of a field."""
    coefficient: Sparse | None = None
    """Takes m to a further factor on each datum's term."""
    labels: dict[str, Array] = field(default_factory=dict)
    sensors: Array | None = None
    """These two go to the result as they are."""


class Linearization(Protocol):
    """The model at one solution (u, m). It owns the factorization of h_u."""

    @property
    def state(self) -> Array: ...

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """h_u⁻¹ rhs, or h_u⁻ᵀ rhs."""

    def push(self, change: Array) -> Array:
        """h_m δm"""

    def pull(self, adjoint: Array) -> Array:
        """h_mᵀ λ"""

    def curvature(self, adjoint: Array) -> Curvature: ...


@runtime_checkable
class Reciprocal(Protocol):
    """A linearization that can form its sensitivity from the fields that it already has."""

    def sensitivity(self) -> Array | None:
        """d(data)/dm, transposed: a row per parameter. None where products with it would cost less."""


class Model(Protocol):
    """Physics, discretized."""

    @property
    def space(self) -> Space: ...

    @property
    def start(self) -> Array:
        """The m to start from unless the problem names one."""

    @property
    def maps(self) -> Maps:
        """The parameter maps to use unless the problem names its own."""

    def sample(self, observations: Observations) -> Sampling: ...

    def linearize(self, parameter: Array, guess: Array | None = None) -> Linearization:
        """Solve for u, from a nearby state if there is one. Raises SolveError where that is impossible."""
