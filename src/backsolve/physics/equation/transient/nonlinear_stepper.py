"""The steps of a nonlinear equation: Newton's method from the last state, and quadrature for each experiment."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Sparse
from backsolve.errors import SolveError
from backsolve.linalg.checkpointing import BoundedCache, StateWindow
from backsolve.linalg.direct.multifrontal import Solver
from backsolve.physics.equation.form import Densities, Form, QuadratureValues
from backsolve.physics.equation.forward import ForwardSolver
from backsolve.physics.equation.transient.stepper import (
    StepLinearization,
    TimeLevel,
    require_storage,
)
from backsolve.physics.equation.transient.time import STATE
from backsolve.physics.equation.transient.weak_form import TransientWeakForm

Fields = dict[str, Array]
"""One experiment's operands, or the unknowns; or changes of them."""


class StepFailure(SolveError):
    """Newton's method did not solve a step's equations."""


class NonlinearStepper:
    """The `TimeStepper` of a nonlinear equation, at one parameter."""

    needs_states = True

    def __init__(self, forward: ForwardSolver, weak: TransientWeakForm, parameter: Array) -> None:
        self.discretization, self.weak, self.parameter, self._forward = forward.discretization, weak, parameter, forward
        self.kinds = [STATE, *weak.symbols.rates]
        """The operands."""
        self.bases = dict.fromkeys(self.kinds, self.discretization.basis) | self.discretization.bases
        self._linearizations: BoundedCache[StepLinearization] = BoundedCache(weak.memory * 3 / 8)
        self.latest: dict[int, Solver] = {}
        """The last solver that was made for each experiment."""
        self.nearby: list[Array] = []
        """The states at a nearby parameter. Newton's method starts from their increments."""
        self._by_parameter: BoundedCache[Sparse] = BoundedCache(weak.memory / 8)
        self.constant_matrices: dict[tuple[Form, str], Array | float] = {}
        """The derivatives of the forms by the operands, where they are the same in every step."""

    def parts(self, vector: Array) -> Fields:
        """A vector over the parameter, as views by unknown."""
        return {name: vector[where] for name, where in self.discretization.space.slices.items()}

    def operands(self, at: TimeLevel, index: int) -> Fields:
        """Those of one experiment."""
        return {kind: at.operand(kind)[:, index] for kind in self.kinds}

    def forms(
        self, step: int, index: int, operands: Fields, adjoint: Array | None = None, forms: list[Form] | None = None
    ) -> Iterator[tuple[Form, QuadratureValues]]:
        """The forms that hold at a step, or these others, with their symbols' values for one experiment."""
        symbols, basis, given = self.weak.symbols, self.discretization.basis, self.weak.of_experiment(index)
        fields = self.parts(self.weak.present(step).apply(self.parameter))
        sources: dict[Any, Any] = {symbol: (basis, operands[STATE], a) for a, symbol in enumerate(symbols.state)}
        sources |= {symbol: (self.bases[name], fields[name], 0) for name, symbol in symbols.unknowns.items()}
        sources |= {s: (basis, operands[kind], a) for kind, each in symbols.rates.items() for a, s in each.items()}
        if adjoint is not None:
            sources |= {symbol: (basis, adjoint, a) for a, symbol in enumerate(symbols.test)}
        for form in forms or [form for form in self.weak.forms if self.weak.holds(form, step)]:
            yield form, self.weak.quadrature_values(form, step, sources, given)

    def advance(self, step: int, window: StateWindow) -> Array:
        """Solve a step by Newton's method, for each experiment in turn, and cache its linearization."""
        stencils, loads = self.weak.steps.stencils, self.weak.loads_at(step)
        start = window[0] if window else np.zeros_like(loads)
        if step and self.nearby:
            start = start + self.nearby[step] - self.nearby[step - 1]
        elif not step and self.weak.states.contents:  # a content need not be finite where the state is zero
            start = self._initial_guess(loads)
        start = np.where(self.weak.fixed[:, None], self.weak.dirichlet_values_at(step), start)
        states, factors, solved = [], [], []
        for index in range(loads.shape[1]):

            def at(trial: Array, index: int = index) -> _StepEquations:
                level = TimeLevel(step, (trial, *(each[:, index, None] for each in window)), stencils)
                return _StepEquations(self, step, index, self.operands(level, 0), loads[:, index])

            try:
                state, factor = self._forward.newton(at, start[:, [index]], index, self.latest.get(index))
            except SolveError as error:
                raise StepFailure(f"in the step to t = {self.weak.steps.times[step]:g}, {error}") from None
            states.append(state)
            factors.append(factor)
            solved.append(at(state))
        self._keep(step, factors, solved)
        return np.hstack(states)

    def _initial_guess(self, loads: Array) -> Array:
        """The given states at the first time, without their contents."""
        zero: Fields = dict.fromkeys(self.kinds, np.zeros(len(loads)))
        total = np.zeros(len(loads))
        for form, values in self.forms(0, 0, zero, forms=self.weak.initial):
            form.integrate(self.discretization.basis, values, total)
        return loads - total[:, None]

    def _keep(self, step: int, factors: list[Solver], each: list["_StepEquations"]) -> StepLinearization:
        """Cache a step's linearization, for the sensitivity and adjoint sweeps."""
        pattern, self.latest = self.discretization.basis.pattern, dict(enumerate(factors))
        lagged = {kind: [pattern.matrix(one.matrix(kind)) for one in each] for kind in self.weak.steps.stencils}
        size = len(factors) * (self._forward.solvers.cost.bytes + 8 * (len(lagged) + 1) * len(pattern.indices))
        matrices = [one.jacobians[0] for one in each]
        return self._linearizations.keep(step, StepLinearization(factors, lagged, matrices), size)

    def linearization(self, at: TimeLevel) -> StepLinearization:
        """A step's factored Jacobians, from the cache or assembled again at its state."""
        if (found := self._linearizations.find(at.step)) is not None:
            return found
        each = [_StepEquations(self, at.step, i, self.operands(at, i), 0.0) for i in range(at.state.shape[1])]
        solvers = [self._forward.solvers(step.jacobians[0], self.latest.get(i)) for i, step in enumerate(each)]
        return self._keep(at.step, solvers, each)

    def parameter_jacobian(self, at: TimeLevel) -> Sparse:
        """∂F/∂m at a step, from the cache or assembled at its state."""
        if (found := self._by_parameter.find(at.step)) is None:
            found = self.discretization.join([self._assemble(at, i) for i in range(at.state.shape[1])], square=False)
            self._by_parameter.keep(at.step, found, 12.0 * found.nnz)
        return found

    def parameter_terms(self, at: TimeLevel) -> list[tuple[float, Sparse]]:
        return [(1.0, self.parameter_jacobian(at))]

    def _assemble(self, at: TimeLevel, index: int) -> Sparse:
        """∂F/∂m of one experiment."""
        basis, names, step = self.discretization.basis, self.discretization.space.parts, at.step
        patterns = {name: self.discretization.pattern(basis, self.bases[name]) for name in names}
        forms = self.forms(step, index, self.operands(at, index))
        found = self.discretization.blocks(forms, lambda form, values: form.parameter_jacobian(values))
        blocks = [each.matrix(found.get((STATE, name), each.zeros())) for name, each in patterns.items()]
        return self.weak.present(step).chain(blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr"))

    def tangent(self, change: Array) -> Callable[[TimeLevel], Array]:
        """A function that gives ∂F/∂m δm at each step."""
        return lambda at: (self.parameter_jacobian(at) @ change).reshape(at.state.shape)

    def accumulator(self, change: Array | None) -> "_NonlinearAccumulator":
        return _NonlinearAccumulator(self, change)


class _StepEquations:
    """One experiment's equations at a trial state, as Newton's method needs them."""

    def __init__(
        self, stepper: NonlinearStepper, step: int, index: int, operands: Fields, loads: Array | float
    ) -> None:
        self._discretization, self._weak, self._loads = stepper.discretization, stepper.weak, loads
        self._forms = list(stepper.forms(step, index, operands))
        self._leading = {STATE: 1.0} | {kind: each[step, 0] for kind, each in stepper.weak.steps.stencils.items()}
        self._matrices: dict[str, Array] = {}
        self._constant = stepper.constant_matrices

    @cached_property
    def residual(self) -> Array:
        """F, as one column, with zeros at Dirichlet nodes."""
        total = np.zeros(self._discretization.basis.size)
        for form, values in self._forms:
            form.integrate(self._discretization.basis, values, total)
        return np.where(self._weak.fixed, 0.0, total - self._loads)[:, None]

    def matrix(self, kind: str) -> Array:
        """The values of the derivative of F by an operand."""
        if kind in self._matrices:
            return self._matrices[kind]
        total = np.zeros(len(self._discretization.basis.pattern.indices))
        for form, values in self._forms:
            if (part := self._constant.get((form, kind))) is None:
                part = self._derivative(form, values, kind)
                if form.constant_slopes or isinstance(part, float):
                    self._constant[form, kind] = part
            if not isinstance(part, float):
                total += part
        return self._matrices.setdefault(kind, total)

    def _derivative(self, form: Form, values: QuadratureValues, kind: str) -> Array | float:
        """One form's part of `matrix`, or 0.0 if it does not take the operand."""
        blocks = self._discretization.blocks([(form, values)], partial(self._slopes, kind))
        return blocks.get((STATE, kind), 0.0)

    def _slopes(self, kind: str, form: Form, values: QuadratureValues) -> Densities:
        """The densities of a form's derivative by an operand, whose signs are checked."""
        symbols = self._weak.symbols
        if kind == STATE:
            slopes = form.elliptic_jacobian(values)
        else:
            slopes = form.rate_jacobian(values) if form.free.intersection(symbols.rates[kind].values()) else {}
        densities = {(a, b): slope for ((_, a), (by, b)), slope in slopes.items() if by == kind}
        for a in symbols.real_components if kind != STATE else ():
            if (a, a) in densities:
                require_storage(densities[a, a], values)
        for pair in self._weak.rising.get(form, ()):
            if pair in densities:
                require_storage(-densities[pair], values)
        return {((STATE, a), (kind, b)): density for (a, b), density in densities.items()}

    @cached_property
    def jacobians(self) -> list[Array]:
        """The values of ∂F/∂u[n], with the identity at Dirichlet nodes."""
        terms = [weight * self.matrix(kind) for kind, weight in self._leading.items()]
        return [self._discretization.constrain(np.sum(terms, axis=0))]


class _NonlinearAccumulator:
    """The `AdjointAccumulator` of a nonlinear equation. Second derivatives take a quadrature at each step."""

    def __init__(self, stepper: NonlinearStepper, change: Array | None) -> None:
        self._stepper, self._change = stepper, change
        self._total = np.zeros_like(stepper.parameter)

    def add(self, at: TimeLevel, adjoint: Array) -> None:
        """Add (∂F/∂m)ᵀ λ of one step."""
        self._total += self._stepper.parameter_jacobian(at).T @ adjoint.ravel()

    def add_second_order(self, at: TimeLevel, adjoint: Array, state_change: TimeLevel) -> dict[str, Array]:
        """Add the m part of the Hessian of λᵀF times the changes, and return its part for each operand."""
        bases, parts = self._stepper.bases, {kind: np.zeros_like(adjoint) for kind in self._stepper.kinds}
        assert self._change is not None
        present, added = self._stepper.weak.present(at.step), np.zeros_like(self._total)
        moved = self._stepper.parts(present.apply(self._change))
        for index, column in enumerate(adjoint.T):
            changes = moved | self._stepper.operands(state_change, index)
            sums = self._stepper.parts(added) | {kind: part[:, index] for kind, part in parts.items()}
            forms = self._stepper.forms(at.step, index, self._stepper.operands(at, index), column)
            for form, values in ((form, piece) for form, whole in forms for piece in whole.pieces()):
                densities: dict[str, dict[int, Any]] = defaultdict(lambda: defaultdict(float))
                for (first, second), second_derivative in form.hessian(values).items():
                    mirrored = first[0] == STATE and second[0] != STATE
                    for (row, a), (name, b) in [(first, second), (second, first)][: 1 + mirrored]:
                        densities[row][a] = densities[row][a] + second_derivative * values.rule.evaluate(
                            bases[name], changes[name], b
                        )
                for row, group in densities.items():
                    values.rule.integrate(bases[row], group, sums[row])
        self._total += present.transpose(added)
        return parts

    def total(self) -> Array:
        return self._total
