"""What an all-at-once method may ask of a model: its equations h(u, m) at any state, solved or not.

States are flat here, in the order on which a sampling's matrix acts. Matrices are sparse. A model too large to
assemble may give anything with `@` and `.T` instead, which only Schur preconditioners can use.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from backsolve.arrays import Array, Indices, Sparse
from backsolve.inverse.model import Model, Sampling
from backsolve.inverse.stored import Curvature
from backsolve.linalg.direct import Solver
from backsolve.linalg.schwarz import Layout
from backsolve.linalg.spread import Spread


class Constraints(Protocol):
    """At one state and parameter."""

    @property
    def residual(self) -> Array: ...

    @property
    def by_state(self) -> Sparse: ...

    @property
    def by_parameter(self) -> Sparse: ...

    @property
    def conductance(self) -> float:
        """The size of h_u, as a multiple of the Laplacian's."""

    @property
    def solver(self) -> Solver:
        """For h_u."""

    def second(self, adjoint: Array) -> tuple[Sparse, Sparse, Sparse]:
        """The uu, um and mm blocks of the Hessian of λᵀh."""

    def curvature(self, adjoint: Array) -> Curvature:
        """Products with that Hessian, which is not assembled."""


class FullSpace(Protocol):
    @property
    def layout(self) -> Layout: ...

    @property
    def volumes(self) -> Array: ...

    @property
    def mass(self) -> Sparse: ...

    @property
    def laplacian(self) -> Sparse:
        """Made definite, and with the identity at fixed unknowns."""

    @property
    def affine(self) -> bool:
        """Whether h has no second derivatives at all."""

    @property
    def guess(self) -> Array:
        """A state with the fixed values, at no cost."""

    def constraints(self, state: Array, parameter: Array) -> Constraints: ...

    def solve(self, parameter: Array) -> Array:
        """The state that satisfies the equations."""

    def fit(self, sampling: Sampling) -> Array:
        """The state that matches the data, whatever the equations say."""


@runtime_checkable
class Coupled(Protocol):
    """A model that can be solved all at once."""

    def full_space(self) -> FullSpace: ...


@dataclass(frozen=True, eq=False)
class Held:
    """The numbers, in the whole problem, of a piece's unknowns."""

    states: Indices
    total: int
    """Of the whole state."""
    entries: Indices
    """Of m."""
    points: Array
    """Where all nodes of the whole mesh lie."""


class PieceSpace(FullSpace, Protocol):
    """A piece cannot solve anything alone, so it is handed `solve(matrix, rhs)`, which sums the terms of all."""

    def first_guess(self, solve: Callable[[Sparse, Array], Array]) -> Array: ...

    def fit_with(self, sampling: Sampling, solve: Callable[[Sparse, Array], Array], spread: Spread) -> Array: ...


class Piece(Model, Protocol):
    """A model's terms on some of its cells."""

    @property
    def held(self) -> Held: ...

    @property
    def data(self) -> Indices:
        """The numbers, in the whole, of the data that it last sampled."""

    def full_space(self) -> PieceSpace: ...


@runtime_checkable
class Divisible(Protocol):
    def piece(self, index: int, pieces: int) -> Piece: ...
