"""The steps of a linear equation: one solver for each distinct matrix, and all experiments as one block."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Sparse
from backsolve.linalg.checkpointing import BoundedCache, StateWindow
from backsolve.linalg.direct.multifrontal import Solver
from backsolve.linalg.space_time import SpaceTimeOperator
from backsolve.physics.equation.forward import ForwardSolver
from backsolve.physics.equation.state_solvers import IterativeSolver
from backsolve.physics.equation.transient.nonlinear_stepper import NonlinearStepper
from backsolve.physics.equation.transient.separable_terms import LOAD, SeparableTerm, add_products
from backsolve.physics.equation.transient.stepper import StepLinearization, TimeLevel
from backsolve.physics.equation.transient.time import RATE, STATE
from backsolve.physics.equation.transient.weak_form import TransientWeakForm


class LinearStepper:
    """The `TimeStepper` of R ü + M u̇ + A ū + f = loads, at one parameter."""

    def __init__(
        self,
        forward: ForwardSolver,
        weak: TransientWeakForm,
        terms: list[SeparableTerm],
        parameter: Array,
        previous: object,
    ) -> None:
        """If no matrix depends on m, the factorizations of a `previous` stepper serve again."""
        self.parameter, self.terms, self.pattern = parameter, terms, forward.discretization.basis.pattern
        self._forward, self._weak, self._fixed = forward, weak, np.flatnonzero(weak.fixed)
        self.unknown = [term for term in terms if term.unknown]
        self.needs_states = any(term.kind != LOAD for term in self.unknown)
        self.source_only = weak.parabolic and not (
            self.needs_states or weak.histories.names or any(t.amplitude[0] for t in self.unknown)
        )
        """Whether the equation is a scalar parabolic one, whose unknown is a function of x in the loads alone."""
        self._varies = any(term.varies for term in terms if term.kind != LOAD)
        self._steady: dict[Hashable, Any] = {}
        self._changing: BoundedCache[Any] = BoundedCache(weak.memory / 8)
        self._linearizations: BoundedCache[tuple[StepLinearization, Sparse]] = BoundedCache(weak.memory * 3 / 8)
        self.latest: dict[int, Solver] = dict(previous.latest) if isinstance(previous, LinearStepper) else {}
        """The last solver that was made, which is that of experiment 0 and of all others."""
        if isinstance(previous, LinearStepper) and previous.terms is terms and not self.needs_states:
            self._linearizations = previous._linearizations

    def _cached(self, term: SeparableTerm, step: int, make: Callable[[int, Array], Any]) -> Any:
        """A term's value or Jacobian at a step, from `make`. It is computed once unless the term varies in time."""
        if not term.varies:
            if (term, make.__name__) not in self._steady:
                self._steady[term, make.__name__] = make(0, self.parameter)
            return self._steady[term, make.__name__]
        key = term, make.__name__, step
        if (found := self._changing.find(key)) is None:
            found = make(step, self.parameter)
            self._changing.keep(key, found, 12.0 * found.size)
        return found

    def jacobian(self, term: SeparableTerm, step: int) -> Sparse:
        """∂f/∂m of one load term, without its amplitude."""
        return self._cached(term, step, term.jacobian)

    def matrix(self, kind: str, step: int) -> Array:
        """The entries of the matrix that multiplies this operand."""
        each = (self._cached(term, step, term.value) for term in self.terms if term.kind == kind)
        return sum(each, np.zeros(len(self.pattern.indices)))

    def _linearization(self, step: int) -> tuple[StepLinearization, Sparse]:
        """A step's factorization, and its matrix's columns at Dirichlet nodes, which lift the boundary values."""
        stencils = self._weak.steps.stencils
        leading = {STATE: 1.0} | {kind: each[step, 0] for kind, each in stencils.items()}
        key = step if self._varies else tuple(leading.values())
        if (found := self._linearizations.find(key)) is None:
            matrices = {kind: self.matrix(kind, step) for kind in leading}
            values = np.sum([weight * matrices[kind] for kind, weight in leading.items()], axis=0)
            lifting = self.pattern.matrix(values)[:, self._fixed]
            lagged = {kind: [self.pattern.matrix(matrices[kind])] for kind in stencils if matrices[kind].any()}
            solvers = self._forward.solvers
            solver = self.latest[0] = solvers(self._forward.discretization.constrain(values), self.latest.get(0))
            if isinstance(solver, IterativeSolver):
                solver.recalls = not self._varies
            size = solvers.cost.bytes + (len(lagged) + 1) * values.nbytes
            found = self._linearizations.keep(key, (StepLinearization([solver], lagged, [values]), lifting), size)
        return found

    def linearization(self, at: TimeLevel) -> StepLinearization:
        return self._linearization(at.step)[0] if at.step else StepLinearization([], {})

    def recurrence(self) -> SpaceTimeOperator:
        """The space-time matrix of the steps after the initial state, on the nodes without a Dirichlet value."""
        free, steps = np.flatnonzero(~self._weak.fixed), self._weak.steps

        def series(kind: str) -> list[Sparse]:
            varies = any(term.varies for term in self.terms if term.kind == kind)
            each = (self.matrix(kind, step) for step in range(1, steps.count if varies else 2))
            return [self.pattern.matrix(values)[free][:, free] for values in each] * (1 if varies else steps.count - 1)

        bdf_weights = np.ascontiguousarray(steps.stencils[RATE][1:])
        return SpaceTimeOperator(series(RATE), series(STATE), bdf_weights, self._weak.basis.positions[free])

    def sources(self) -> tuple[list[Sparse], Array]:
        """∂f/∂m at each step after the initial state, as matrices and their amplitudes."""
        later, loads = range(1, self._weak.steps.count), self.unknown
        if len(loads) == 1:
            return [self.jacobian(loads[0], step) for step in later], loads[0].amplitude[1:]
        return [sum(term.amplitude[n] * self.jacobian(term, n) for term in loads) for n in later], np.ones(len(later))

    def _loads(self, step: int) -> Array:
        """The right-hand side of a step, loads − f."""
        loads = self._weak.loads_at(step)
        for term in self.terms:
            if term.kind == LOAD and term.amplitude[step]:
                loads -= term.amplitude[step] * self._cached(term, step, term.value)[:, None]
        return loads

    def residual(self, at: TimeLevel) -> Array:
        """M u̇ + A u + f − loads"""
        storage, operator = (self.pattern.matrix(self.matrix(kind, at.step)) for kind in (RATE, STATE))
        return np.asarray(storage @ at.operand(RATE) + operator @ at.state - self._loads(at.step))

    def advance(self, step: int, window: StateWindow) -> Array:
        """Solve for u[n], with all that the earlier states add on the right-hand side."""
        rhs, fixed = self._loads(step), self._weak.dirichlet_values_at(step)[self._fixed]
        if step == 0:
            rhs[self._fixed] = fixed
            return rhs
        linearization, lifting = self._linearization(step)
        linearization.subtract_past(rhs, self._weak.steps.stencils, step, window)
        if fixed.any():
            rhs -= lifting @ fixed
        rhs[self._fixed] = fixed
        return linearization.solve(rhs)

    def term_changes(self, change: Array) -> Callable[[SeparableTerm, int], Any]:
        """A function that gives the change along δm of a term's vector or matrix, without its amplitude."""
        steady: dict[SeparableTerm, Any] = {}

        def of(term: SeparableTerm, step: int) -> Any:
            if term.varies or term not in steady:
                if term.kind == LOAD:
                    steady[term] = (self.jacobian(term, step) @ change)[:, None]
                else:
                    steady[term] = self.pattern.matrix(term.tangent(step, self.parameter, change))
            return steady[term]

        return of

    def tangent(self, change: Array) -> Callable[[TimeLevel], Array]:
        """A function that gives δM u̇ + δA u + δf at each step, for the change δm."""
        changed = self.term_changes(change)

        def forcing(at: TimeLevel) -> Array:
            total = np.zeros((self.pattern.shape[0], 1))
            for term in self.unknown:
                if amplitude := term.amplitude[at.step]:
                    term_change = changed(term, at.step)
                    total = total + (
                        amplitude * term_change if term.kind == LOAD else term_change @ at.operand(term.kind)
                    )
            return total

        return forcing

    @cached_property
    def _by_quadrature(self) -> NonlinearStepper:
        return NonlinearStepper(self._forward, self._weak, self.parameter)

    def parameter_jacobian(self, at: TimeLevel) -> Sparse:
        if self.needs_states:
            return self._by_quadrature.parameter_jacobian(at)
        discretization = self._forward.discretization
        each = [t.amplitude[at.step] * self.jacobian(t, at.step) for t in self.unknown if t.amplitude[at.step]]
        if not each:
            return sparse.csr_array((int(np.prod(discretization.shape)), len(self.parameter)))
        return discretization.join([sum(each[1:], each[0])] * discretization.shape[1], square=False)

    def parameter_terms(self, at: TimeLevel) -> list[tuple[float, Sparse]]:
        if self.needs_states or self._forward.discretization.shape[1] > 1:
            return [(1.0, self.parameter_jacobian(at))]
        return [(t.amplitude[at.step], self.jacobian(t, at.step)) for t in self.unknown if t.amplitude[at.step]]

    def accumulator(self, change: Array | None) -> "_LinearAccumulator":
        return _LinearAccumulator(self, change)


class _LinearAccumulator:
    """The `AdjointAccumulator` of a linear equation.

    It sums λ, or λ_i u_j, over the steps, so that a term that does not vary in time needs one quadrature at the end.
    """

    def __init__(self, stepper: LinearStepper, change: Array | None) -> None:
        self._stepper, self._change = stepper, change
        self._changed = None if change is None else stepper.term_changes(change)
        self._total = np.zeros_like(stepper.parameter)
        self._sums: dict[tuple[SeparableTerm, bool], Array] = {}

    def _sum(self, term: SeparableTerm, at: TimeLevel, adjoint: Array, second: bool) -> None:
        """Add one step's λ, or λ_i u_j, to a term's sums for its first or its `second` derivative by m."""
        if (term, second) not in self._sums:
            self._sums[term, second] = term.zeros()
        sums, pattern = self._sums[term, second], self._stepper.pattern
        if term.kind == LOAD:
            sums += term.amplitude[at.step] * (adjoint[:, 0] if adjoint.shape[1] == 1 else adjoint.sum(axis=1))
        else:
            left, right = np.ascontiguousarray(adjoint), np.ascontiguousarray(at.operand(term.kind))
            add_products(pattern.indptr, pattern.indices, left, right, sums)
        if term.varies:
            self._flush(term, at.step, second)

    def _flush(self, term: SeparableTerm, step: int, second: bool) -> None:
        """Turn a term's sums into a vector over the parameter, and add that to the total."""
        sums = self._sums.pop((term, second))
        if term.kind == LOAD and not second:
            self._total += self._stepper.jacobian(term, step).T @ sums
        else:
            self._total += term.cotangent(step, self._stepper.parameter, sums, self._change if second else None)

    def add(self, at: TimeLevel, adjoint: Array) -> None:
        for term in self._stepper.unknown:
            if term.amplitude[at.step]:
                self._sum(term, at, adjoint, False)

    def add_second_order(self, at: TimeLevel, adjoint: Array, state_change: TimeLevel) -> dict[str, Array]:
        """Sum the second derivatives by m, and by m and u. Returns δAᵀ λ, δMᵀ λ and so on, by operand."""
        assert self._changed is not None
        parts: dict[str, Array] = {}
        for term in self._stepper.unknown:
            if term.amplitude[at.step]:
                self._sum(term, at, adjoint, True)
                if term.kind != LOAD:
                    self._sum(term, state_change, adjoint, False)
                    parts[term.kind] = parts.get(term.kind, 0.0) + self._changed(term, at.step).T @ adjoint
        return parts

    def total(self) -> Array:
        for term, second in list(self._sums):
            self._flush(term, 0, second)
        return self._total
