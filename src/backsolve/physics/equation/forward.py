"""Solving the discrete equations: one factorization if they are linear, else Newton's method with a line search.

The search lowers the norm of the Newton correction that the current Jacobian would give (Deuflhard 2004), which
unlike the residual does not depend on how the equations are scaled. The states of a system have units of their own, so
near the end each one's correction is measured against that state alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from backsolve.arrays import Array, Indices, Operator
from backsolve.errors import SolveError
from backsolve.inverse.linearization import Curvature, Linearization
from backsolve.inverse.model import Sampling
from backsolve.linalg.direct.multifrontal import Analysis, Solver
from backsolve.linalg.newton import NewtonCorrection, damped_newton
from backsolve.mesh.space import format_point
from backsolve.parallel import threads
from backsolve.physics.equation.advection import Advection
from backsolve.physics.equation.discretization import DiscreteEquations, Discretization
from backsolve.physics.equation.factoring import Factoring

_TOLERANCE = 1e-9  # of the last correction, which is still applied
_NEAR = 1e-6  # the correction, relative to the largest state, below which each state is judged by itself
_NOISE = 1e-5  # times the tolerance, a few dozen roundings


class NonlinearSystem(Protocol):
    """One experiment's equations at one state: the residual, and a list that holds the values of h_u."""

    @property
    def residual(self) -> Array: ...

    @property
    def jacobians(self) -> list[Array]: ...


class ForwardSolver:
    """Solves a discretized equation for its state. `guess` is where the user starts Newton's method."""

    def __init__(self, discretization: Discretization, guess: Array | None, advection: Advection) -> None:
        self.discretization, self.guess, self.advection = discretization, guess, advection
        self._factoring = Factoring(discretization)

    def only(self, numbers: range) -> "ForwardSolver":
        """The solver for some of the experiments."""
        discretization = self.discretization
        part = Discretization(discretization.weak.only(numbers), discretization.space, discretization.bases)
        return ForwardSolver(part, self.guess, self.advection)

    @property
    def analysis(self) -> Analysis:
        return self._factoring.analysis

    @property
    def factor_bytes(self) -> int:
        return int(self.analysis.offsets[-1]) * (8 if self.discretization.symmetric else 16)

    def factor(self, values: Array) -> Solver:
        """Factor the matrix with these values on the state's pattern."""
        return self._factoring(values)

    @cached_property
    def first_guess(self) -> Array:
        """The user's guess, else the harmonic function with the Dirichlet values, which stays within their range."""
        discretization, basis = self.discretization, self.discretization.basis
        state = discretization.with_fixed_values(
            np.zeros(discretization.shape)
            if self.guess is None
            else self.guess[:, None] + np.zeros(discretization.shape)
        )
        if self.guess is not None or not state.any():
            return state
        laplacian = discretization.laplacian()
        residual = np.where(discretization.weak.fixed[:, None], 0.0, basis.pattern.matrix(laplacian) @ state)
        return state - self.factor(discretization.constrain(laplacian)).solve(residual)

    def solve(self, parameter: Array, guess: Array | None = None) -> tuple[Array, "ExperimentFactors"]:
        """The state, and the factors of h_u there."""
        if self.discretization.linear:
            state = self.discretization.with_fixed_values(np.zeros(self.discretization.shape))
            equations = DiscreteEquations(self.discretization, state, parameter)
            factors = self.factors(equations)
            return state - factors.solve(equations.residual), factors
        start = self.first_guess if guess is None else guess
        solved = [
            self.newton(
                partial(DiscreteEquations, self.discretization, parameter=parameter, experiments=slice(i, i + 1)),
                start[:, [i]],
                i,
            )
            for i in range(self.discretization.shape[1])
        ]
        return np.hstack([state for state, _ in solved]), ExperimentFactors([each for _, each in solved], len(start))

    def factors(self, equations: DiscreteEquations) -> "ExperimentFactors":
        """Of h_u, for each group of experiments."""
        each = [self.factor(values) for values in equations.jacobians]
        return ExperimentFactors(each, self.discretization.shape[0], equations.groups if len(each) > 1 else None)

    @cached_property
    def _state_starts(self) -> Indices:
        """The first entry of each state."""
        firsts = [state.fields[0] for state in self.discretization.weak.states.every]
        return np.searchsorted(self.discretization.basis.field_of, firsts)

    def _weights(self, state: Array, step: Array, size: float, jacobian: Array, factor: Solver) -> Array:
        """For each entry, one over the magnitude of its state. `size` is the step's, against the largest state.

        A state may vanish but for rounding, as the velocity of a fluid at rest does. Its magnitude is then taken from
        its response to errors in the terms of the equations.
        """
        starts = self._state_starts
        magnitudes, changes = (np.maximum.reduceat(np.abs(each[:, 0]), starts) for each in (state, step))
        if (changes > max(_TOLERANCE, 100.0 * size) * magnitudes).any():
            terms = self.discretization.basis.pattern.matrix(np.abs(jacobian)) @ np.abs(state)
            response = factor.solve(terms * np.random.default_rng(0).uniform(-1.0, 1.0, terms.shape))
            magnitudes = np.maximum(magnitudes, _NOISE * np.maximum.reduceat(np.abs(response[:, 0]), starts))
        inverse = np.divide(1.0, magnitudes, out=np.zeros_like(magnitudes), where=magnitudes > 1e-290)
        return np.repeat(inverse, np.diff(starts, append=len(state)))[:, None]

    def newton(self, at: Callable[[Array], NonlinearSystem], state: Array, experiment: int) -> tuple[Array, Solver]:
        """Solve one experiment's equations, which `at` gives for any state. Returns the state, and h_u's factor."""
        factor: Solver
        weights: Array | float = 1.0

        def level_of(trial: NonlinearSystem) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                level = 0.5 * float(np.sum((weights * factor.solve(trial.residual)) ** 2))
            trial.jacobians  # noqa: B018  (raises where the coefficient is negative)
            return level

        def correct(iterate: Array, equations: NonlinearSystem) -> NewtonCorrection[NonlinearSystem]:
            nonlocal factor, weights
            factor = self.factor(equations.jacobians[0])
            step = -factor.solve(equations.residual)
            size = float(np.abs(step).max() / (np.abs(iterate + step).max() or 1.0))
            weights = 1.0
            if size < _NEAR and len(self._state_starts) > 1:
                weights = self._weights(iterate + step, step, size, equations.jacobians[0], factor)
                size = float(np.abs(weights * step).max())
            with np.errstate(over="ignore"):
                return NewtonCorrection(step, size, 0.5 * float(np.sum((weights * step) ** 2)), level_of)

        result = damped_newton(at, correct, state, _TOLERANCE)
        if result.converged:
            return result.state, factor if result.moved < 1e-13 else self.factor(at(result.state).jacobians[0])
        step, failure = result.last_step, result.failure
        worst = format_point(self.discretization.basis.points[np.argmax(np.abs(weights * step))])
        numbers = self.discretization.weak.numbers or (
            range(self.discretization.shape[1]) if self.discretization.shape[1] > 1 else None
        )
        which = f" of experiment {numbers[experiment]}" if numbers else ""
        raise SolveError(
            f"Newton's method did not solve the equation{which}; its last correction is largest at {worst}. "
            + (f"On the way {failure}" if failure else "There may be no solution; if there is, give a `guess` near it")
        )


class SteadyLinearization(Linearization):
    """A steady equation solved at one parameter, with the factors of h_u there."""

    def __init__(self, forward: ForwardSolver, parameter: Array, sampling: Sampling, guess: Array | None) -> None:
        (state, self._factors), self._forward = forward.solve(parameter, guess), forward
        super().__init__(state, sampling)
        self.equations = DiscreteEquations(forward.discretization, state, parameter)

    def notes(self) -> tuple[str, ...]:
        return self._forward.advection.notes(self.equations.values)

    def states(self) -> dict[str, Array]:
        return self._forward.discretization.weak.states.shown(self.state)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        return self._factors.solve(rhs, transposed)

    def parameter_jacobian(self, change: Array) -> Array:
        return np.asarray(self.equations.parameter_jacobian @ change).reshape(self.state.shape)

    def parameter_jacobian_transpose(self, adjoint: Array) -> Array:
        return np.asarray(self.equations.parameter_jacobian.T @ adjoint.ravel())

    def apply_block(self, changes: Array) -> Array:
        by_parameter = self.equations.parameter_jacobian
        return _by_threads(lambda block: -(self._matrix @ self.solve(by_parameter @ block)), changes)

    def transpose_block(self, weights: Array) -> Array:
        by_parameter = self.equations.parameter_jacobian
        return _by_threads(lambda block: by_parameter.T @ self.solve(self._matrix.T @ -block, True), weights)

    def curvature(self, adjoint: Array) -> Curvature:
        state, mixed, parameter_block = self.equations.hessian_blocks(adjoint)
        return lambda response, change: (
            (state @ response.ravel() + mixed @ change).reshape(response.shape),
            mixed.T @ response.ravel() + parameter_block @ change,
        )


def _by_threads(product: Operator, block: Array) -> Array:
    """The product with a block, whose columns are divided among the threads."""
    return np.hstack(threads.each(lambda columns: product(block[:, columns]), threads.chunks(block.shape[1], least=8)))


@dataclass(frozen=True, eq=False)
class ExperimentFactors:
    """One factor for all experiments, or for each, or for each of their `groups`.

    It solves for states, flat or not, or for columns of flat ones.
    """

    each: list[Solver]
    nodes: int
    groups: Indices | None = None

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        if (groups := self.groups) is not None:
            whole = np.array(rhs).reshape(self.nodes, len(groups), -1)

            def of_group(number: int) -> None:
                whole[:, groups == number] = self.each[number].solve(whole[:, groups == number], transposed)

            threads.each(of_group, range(len(self.each)))
            return whole.reshape(rhs.shape)
        blocks = rhs.reshape(self.nodes, len(self.each), -1)
        solved = threads.each(lambda i: self.each[i].solve(blocks[:, i], transposed), range(len(self.each)))
        return (solved[0] if len(solved) == 1 else np.stack(solved, axis=1)).reshape(rhs.shape)
