"""Solving the discrete equations: one linear solve if they are linear, else Newton's method with a line search.

The search lowers the norm of the Newton correction that the current Jacobian would give (Deuflhard 2004), which
unlike the residual does not depend on how the equations are scaled. The states of a system have units of their own, so
near the end each one's correction is measured against that state alone.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from backsolve.arrays import Array, Indices, Operator, Sparse
from backsolve.errors import SolveError
from backsolve.inverse.linearization import Curvature, Linearization
from backsolve.inverse.model import CoarseSensitivity, Sampling
from backsolve.kernels.simd import WIDTH
from backsolve.linalg.accuracy import allowing
from backsolve.linalg.direct.multifrontal import Solver
from backsolve.linalg.newton import NewtonCorrection, damped_newton
from backsolve.mesh.space import format_point
from backsolve.parallel import threads
from backsolve.parallel.domain_sums import DomainSums
from backsolve.physics.equation.advection import Advection
from backsolve.physics.equation.discretization import DiscreteEquations, Discretization
from backsolve.physics.equation.form import Form, QuadratureValues
from backsolve.physics.equation.state_solvers import IterativeSolver, StateSolvers

_TOLERANCE = 1e-9  # of the last correction, which is still applied
_NEAR = 1e-6  # the correction, relative to the largest state, below which each state is judged by itself
_CORRECTION = 1e-5  # the error that an iterative solver may leave in a correction, for the next one takes it out
_NOISE = 1e-5  # times the tolerance, a few dozen roundings


class NonlinearSystem(Protocol):
    """One experiment's equations at one state: the residual, and a list that holds the values of h_u."""

    @property
    def residual(self) -> Array: ...

    @property
    def jacobians(self) -> list[Array]: ...


class ForwardSolver:
    """Solves a discretized equation for its state. `guess` is where the user starts Newton's method.

    On a subdomain, the `solvers` and the `sums` are those that join it to the others.
    """

    def __init__(
        self,
        discretization: Discretization,
        guess: Array | None,
        advection: Advection,
        solvers: StateSolvers | None = None,
        sums: DomainSums | None = None,
    ) -> None:
        self.discretization, self.guess, self.advection = discretization, guess, advection
        self.solvers, self.sums = solvers or StateSolvers(discretization), sums or DomainSums()

    def only(self, numbers: range) -> "ForwardSolver":
        """The solver for some of the experiments."""
        discretization = self.discretization
        part = Discretization(discretization.weak.only(numbers), discretization.space, discretization.bases)
        return ForwardSolver(part, self.guess, self.advection)

    def notes(self, at: Callable[[Form], Iterable[QuadratureValues]]) -> tuple[str, ...]:
        """What the user should know of a solution and its solver. `at` gives a form's values there."""
        return self.advection.notes(at) + self.solvers.notes()

    @cached_property
    def first_guess(self) -> Array:
        """The user's guess, else the harmonic function with the Dirichlet values, which stays within their range."""
        discretization, basis = self.discretization, self.discretization.basis
        state = discretization.with_fixed_values(
            np.zeros(discretization.shape)
            if self.guess is None
            else self.guess[:, None] + np.zeros(discretization.shape)
        )
        if self.guess is not None or not discretization.whole.dirichlet_values.any():
            return state
        laplacian = discretization.laplacian()
        residual = np.where(discretization.weak.fixed[:, None], 0.0, basis.pattern.matrix(laplacian) @ state)
        return state - self.solvers(discretization.constrain(laplacian)).solve(residual)

    def solve(
        self, parameter: Array, guess: Array | None = None, near: "ExperimentSolvers | None" = None
    ) -> tuple[Array, "ExperimentSolvers"]:
        """The state, and the solvers of h_u there. `guess` and `near` are those of a nearby parameter."""
        if self.discretization.linear:
            state = self.discretization.with_fixed_values(np.zeros(self.discretization.shape))
            equations = DiscreteEquations(self.discretization, state, parameter)
            solvers = self.solvers_of(equations, near)
            return state - solvers.solve(equations.residual, guess=None if guess is None else state - guess), solvers
        start = self.first_guess if guess is None else guess
        solved = [
            self.newton(
                partial(DiscreteEquations, self.discretization, parameter=parameter, experiments=slice(i, i + 1)),
                start[:, [i]],
                i,
                near and near.each[i],
            )
            for i in range(self.discretization.shape[1])
        ]
        return np.hstack([state for state, _ in solved]), ExperimentSolvers([each for _, each in solved], len(start))

    def solvers_of(self, equations: DiscreteEquations, near: "ExperimentSolvers | None" = None) -> "ExperimentSolvers":
        """The solver of h_u for each group of experiments."""
        each = [self.solvers(values, near and near.each[i]) for i, values in enumerate(equations.jacobians)]
        return ExperimentSolvers(each, self.discretization.shape[0], equations.groups if len(each) > 1 else None)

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

        def largest(values: Array) -> Array:
            return self.sums.most(np.maximum.reduceat(np.abs(values[:, 0]), starts))

        magnitudes, changes = (largest(each) for each in (state, step))
        if (changes > max(_TOLERANCE, 100.0 * size) * magnitudes).any():
            terms = self.discretization.basis.pattern.matrix(np.abs(jacobian)) @ np.abs(state)
            response = factor.solve(terms * np.random.default_rng(0).uniform(-1.0, 1.0, terms.shape))
            magnitudes = np.maximum(magnitudes, _NOISE * largest(response))
        inverse = np.divide(1.0, magnitudes, out=np.zeros_like(magnitudes), where=magnitudes > 1e-290)
        return np.repeat(inverse, np.diff(starts, append=len(state)))[:, None]

    def newton(
        self, at: Callable[[Array], NonlinearSystem], state: Array, experiment: int, near: Solver | None = None
    ) -> tuple[Array, Solver]:
        """Solve one experiment's equations, which `at` gives for any state. Returns the state, and h_u's solver.

        `near` is the solver of a matrix that is likely to be close to theirs.
        """
        factor: Any = near
        weights: Array | float = 1.0
        sums = self.sums

        def level_of(trial: NonlinearSystem) -> float:
            with np.errstate(over="ignore", invalid="ignore"), sums.together():
                level = 0.5 * sums.sum(np.sum((weights * factor.solve(trial.residual)) ** 2))
            with sums.together():
                trial.jacobians  # noqa: B018  (raises where the coefficient is negative)
            return level

        def correct(iterate: Array, equations: NonlinearSystem) -> NewtonCorrection[NonlinearSystem]:
            nonlocal factor, weights
            factor = self.solvers(equations.jacobians[0], factor)
            step = -factor.solve(equations.residual)
            size = float(sums.most(np.abs(step).max()) / (sums.most(np.abs(iterate + step).max()) or 1.0))
            weights = 1.0
            if size < _NEAR and len(self._state_starts) > 1:
                weights = self._weights(iterate + step, step, size, equations.jacobians[0], factor)
                size = float(sums.most(np.abs(weights * step).max()))
            with np.errstate(over="ignore"):
                return NewtonCorrection(step, size, 0.5 * sums.sum(np.sum((weights * step) ** 2)), level_of)

        with allowing(_CORRECTION):
            result = damped_newton(at, correct, state, _TOLERANCE)
        if result.converged:
            return result.state, factor if result.moved < 1e-13 else self.solvers(at(result.state).jacobians[0], factor)
        sizes, failure = np.abs(weights * result.last_step), result.failure
        worst = max(sums.each((sizes.max(), format_point(self.discretization.basis.points[np.argmax(sizes)]))))[1]
        numbers = self.discretization.weak.numbers or (
            range(self.discretization.shape[1]) if self.discretization.shape[1] > 1 else None
        )
        which = f" of experiment {numbers[experiment]}" if numbers else ""
        raise SolveError(
            f"Newton's method did not solve the equation{which}; its last correction is largest at {worst}. "
            + (f"On the way {failure}" if failure else "There may be no solution; if there is, give a `guess` near it")
        )


class SteadyLinearization(Linearization):
    """A steady equation solved at one parameter, with the solvers of h_u there."""

    def __init__(self, forward: ForwardSolver, parameter: Array, sampling: Sampling, previous: object) -> None:
        """A `previous` linearization gives the state to start from, and solvers to borrow from."""
        self._solvers: ExperimentSolvers
        near = (previous.state, previous._solvers) if isinstance(previous, SteadyLinearization) else (None, None)
        (state, self._solvers), self._forward = forward.solve(parameter, *near), forward
        super().__init__(state, sampling)
        self.equations = DiscreteEquations(forward.discretization, state, parameter)

    def notes(self) -> tuple[str, ...]:
        return self._forward.notes(self.equations.values)

    def states(self) -> dict[str, Array]:
        return self._forward.discretization.weak.states.shown(self.state)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        return self._solvers.solve(rhs, transposed)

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

    def projected(self, lines: Sequence[Array], variables: Sparse) -> CoarseSensitivity:
        from backsolve.physics.equation.projection import FineStep, ProjectedEquation

        count, sources = self._matrix.shape[0], [(1.0, self.equations.parameter_jacobian)]
        kept = [each.values for each in self._solvers.each if isinstance(each, IterativeSolver)]
        reading = np.arange(count), self._matrix
        step = FineStep(None, lambda: kept or self.equations.jacobians, sources, reading)
        forward, groups = self._forward, self._solvers.groups
        return ProjectedEquation(forward.discretization, [step], lines, variables, count, None, groups, forward.sums)

    def curvature(self, adjoint: Array) -> Curvature:
        state, mixed, parameter_block = self.equations.hessian_blocks(adjoint)
        return lambda response, change: (
            (state @ response.ravel() + mixed @ change).reshape(response.shape),
            mixed.T @ response.ravel() + parameter_block @ change,
        )


def _by_threads(product: Operator, block: Array) -> Array:
    """The product with a block, whose columns are divided among the threads."""
    return np.hstack(
        threads.each(lambda columns: product(block[:, columns]), threads.chunks(block.shape[1], least=WIDTH // 2))
    )


@dataclass(frozen=True, eq=False)
class ExperimentSolvers:
    """One solver for all experiments, or for each, or for each of their `groups`.

    It solves for states, flat or not, or for columns of flat ones.
    """

    each: list[Solver]
    nodes: int
    groups: Indices | None = None

    def solve(self, rhs: Array, transposed: bool = False, guess: Array | None = None) -> Array:
        """An iterative solver starts from the `guess`, if there is one."""
        groups = np.arange(len(self.each)) if self.groups is None else self.groups
        blocks = rhs.reshape(self.nodes, len(groups), -1)
        members = range(len(groups)) if self.groups is None else [groups == i for i in range(len(self.each))]

        def of_group(number: int) -> Array:
            solver, given = self.each[number], blocks[:, members[number]]
            if guess is not None and isinstance(solver, IterativeSolver):
                return solver.solve(given, transposed, guess.reshape(blocks.shape)[:, members[number]])
            return solver.solve(given, transposed)

        if len(solved := threads.each(of_group, range(len(self.each)))) == 1:
            return solved[0].reshape(rhs.shape)
        whole = np.empty(blocks.shape)
        for own, found in zip(members, solved, strict=True):
            whole[:, own] = found
        return whole.reshape(rhs.shape)
