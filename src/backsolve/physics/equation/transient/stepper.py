"""What time stepping asks of the equations of one step, F_n(ū, u̇, ü, m) = 0. Blocks are (nodes, experiments).

Each of ū, u̇ and ü is an operand: a stencil's combination of this step's state and of those before it. Where there is
no stencil for ū, it is the step's own state.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np

from backsolve.arrays import Array, Indices, Sparse
from backsolve.errors import SolveError
from backsolve.linalg.checkpointing import StateWindow
from backsolve.linalg.direct.multifrontal import Solver
from backsolve.physics.equation.form import QuadratureValues
from backsolve.physics.equation.forward import ExperimentSolvers

Stencils: TypeAlias = Mapping[str, Array]
"""For each operand, the weights w[n, j] of u[n − j] in step n."""


def linear_combination(factors: Array, window: StateWindow) -> Array:
    """Σ factors[j] × window[j]. The first steps have fewer states than factors, but then those factors are zero."""
    total = factors[0] * window[0]
    for factor, state in zip(factors[1:], window[1:], strict=False):
        total += factor * state
    return np.asarray(total)


class TimeLevel:
    """A state, or a change of it, at one step, with the `window` of earlier ones that its operands need."""

    def __init__(self, step: int, window: StateWindow, stencils: Stencils) -> None:
        self.step, self.window, self._stencils = step, window, stencils
        self._operands: dict[str, Array] = {}

    @property
    def state(self) -> Array:
        return self.window[0]

    def operand(self, kind: str) -> Array:
        """Σ_j w[n, j] u[n − j]"""
        if kind in self._stencils and kind not in self._operands:
            self._operands[kind] = linear_combination(self._stencils[kind][self.step], self.window)
        return self._operands.get(kind, self.state)


@dataclass(frozen=True, eq=False)
class StepLinearization:
    """One step's Jacobians. Each list has one entry for all experiments, or one for each."""

    factors: list[Solver]
    """The solvers of ∂F/∂u[n], with the identity at Dirichlet nodes. An empty list means the identity."""
    lagged: dict[str, list[Sparse]]
    """The derivative of F by each operand that reaches earlier steps, unless that is zero."""
    matrices: list[Array] = field(default_factory=list)
    """The values of the matrices that the `factors` solve with."""

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        return ExperimentSolvers(self.factors, len(rhs)).solve(rhs, transposed) if self.factors else rhs

    def apply(self, kind: str, block: Array, transposed: bool = False) -> Array:
        """The derivative by an operand, or its transpose, times a block, which may have a third axis."""
        matrices = (self._transposes if transposed else self.lagged)[kind]
        if len(matrices) == 1:
            return np.asarray(matrices[0] @ block.reshape(len(block), -1)).reshape(block.shape)
        return np.stack([matrix @ block[:, index] for index, matrix in enumerate(matrices)], axis=1)

    @cached_property
    def _transposes(self) -> dict[str, list[Sparse]]:
        """They are views, which are kept, for making one takes as long as a small product."""
        return {kind: [matrix.T for matrix in matrices] for kind, matrices in self.lagged.items()}

    def subtract_past(self, rhs: Array, stencils: Stencils, step: int, window: StateWindow) -> None:
        """Take from `rhs` what the earlier states in the window add to F."""
        for kind in self.lagged if step else ():
            rhs -= self.apply(kind, linear_combination(stencils[kind][step, 1:], window))


class AdjointSweep:
    """The adjoint equations, last step first. It holds the later steps' terms in the equations of the earlier ones."""

    def __init__(self, stencils: Stencils, order: int, fixed: Indices) -> None:
        self._stencils, self._fixed = stencils, fixed
        self._later_terms: list[Array | float] = [0.0] * order

    def step(
        self, step: int, linearization: StepLinearization, by_state: Array, by_operand: dict[str, Array] | None = None
    ) -> Array:
        """λ, given the derivatives of what drives it by this step's u and operands. `by_state` is overwritten."""
        passed = dict(by_operand or {})
        by_state += self._later_terms[0]
        for kind, part in passed.items():
            by_state += self._stencils[kind][step, 0] * part if kind in self._stencils else part
        by_state[self._fixed] = 0.0
        adjoint = linearization.solve(-by_state, True)
        if step:
            for kind in linearization.lagged:
                product = linearization.apply(kind, adjoint, transposed=True)
                passed[kind] = product + passed[kind] if kind in passed else product
            self._later_terms = [*self._later_terms[1:], 0.0]
            for kind in (kind for kind in self._stencils if kind in passed):
                pairs = zip(self._stencils[kind][step, 1:], self._later_terms, strict=True)
                self._later_terms = [weight * passed[kind] + term for weight, term in pairs]
        return adjoint


class AdjointAccumulator(Protocol):
    """Sums the steps' contributions to a gradient or a Hessian action during a backward sweep."""

    def add(self, at: TimeLevel, adjoint: Array) -> None:
        """Adds (∂F/∂m)ᵀ λ."""

    def add_second_order(self, at: TimeLevel, adjoint: Array, state_change: TimeLevel) -> dict[str, Array]:
        """Adds the m part of the Hessian of λᵀF times the changes, and returns its part for each operand."""

    def total(self) -> Array:
        """The sum, a vector over the parameter."""


class TimeStepper(Protocol):
    """The equations of all steps, at one m."""

    parameter: Array

    @property
    def needs_states(self) -> bool:
        """Whether any derivative depends on u."""

    def advance(self, step: int, window: StateWindow) -> Array:
        """The state of a step, from the window of the states before it."""

    def linearization(self, at: TimeLevel) -> StepLinearization:
        """The factored Jacobians of a step."""

    def tangent(self, change: Array) -> Callable[[TimeLevel], Array]:
        """A function that gives ∂F/∂m δm at each step, perhaps as one column for all experiments."""

    def parameter_jacobian(self, at: TimeLevel) -> Sparse:
        """∂F/∂m at a step, with a row for each entry of the flattened state."""

    def parameter_terms(self, at: TimeLevel) -> list[tuple[float, Sparse]]:
        """∂F/∂m as a sum of amplitudes times matrices. A matrix that does not change stays the same object."""

    def accumulator(self, change: Array | None) -> AdjointAccumulator:
        """A new sum. For a Hessian action, `change` is its direction δm."""


def require_storage(density: Array, values: QuadratureValues) -> None:
    """Raise where the coefficient of u̇ or ü is negative."""
    if density.min() < 0.0:
        raise SolveError(
            f"the storage is negative, {density.min():.4g}, {values.describe(density == density.min())}. "
            "Log() or Bounds() keeps an unknown positive"
        )
