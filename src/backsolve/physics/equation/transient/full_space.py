"""A transient source problem as the all-at-once methods see it: all states at once, (times, nodes, experiments).

Each step's equations are weighted by its length, so that λᵀh is an integral. The initial state counts as fixed.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from backsolve.arrays import Array, Sparse
from backsolve.errors import InputError
from backsolve.inverse.linearization import Curvature
from backsolve.inverse.model import Sampling
from backsolve.linalg.schwarz.layout import NodeLayout
from backsolve.physics.equation.full_space import SteadySpace
from backsolve.physics.equation.transient.linear_stepper import LinearStepper
from backsolve.physics.equation.transient.stepper import TimeLevel
from backsolve.physics.equation.transient.time_integration import TimeIntegrator


class TransientSpace:
    """The `FullSpace` of a transient source problem. Its h_u is applied and inverted step by step, never assembled."""

    def __init__(self, integrator: TimeIntegrator) -> None:
        stepper = integrator.stepper(np.zeros(integrator.forward.discretization.space.size))
        if not (isinstance(stepper, LinearStepper) and stepper.source_only):
            raise InputError(
                "a transient equation can be solved all at once only if it is linear in u and its unknown is in the "
                "source, for one scalar of first order in time; GaussNewton() and Newton() solve any"
            )
        self.integrator, self._steady, steps = integrator, SteadySpace(integrator.forward), integrator.steps
        self.shape, one = (steps.count, *integrator.shape), self._steady.layout
        fixed = np.append(np.ones_like(one.fixed), np.tile(one.fixed, steps.count - 1))
        fields = (np.arange(steps.count)[:, None] * integrator.shape[1] + one.fields).ravel()
        self.layout = NodeLayout(one.points, one.positions, np.tile(one.nodes, steps.count), fields, fixed)
        sizes = np.append(steps.sizes[0], steps.sizes)
        self.volumes: Array = np.outer(sizes, self._steady.volumes).ravel()
        self.weights = np.where(fixed, 1.0, np.repeat(sizes, len(one.fixed)))
        later = (
            np.broadcast_to(integrator.weak.dirichlet_values_at(step), integrator.shape)
            for step in range(1, steps.count)
        )
        self.guess = np.array([stepper.advance(0, ()), *later]).ravel()
        self.affine = all(form.affine for term in stepper.unknown for form, _ in term.forms)
        self._free, self._equations = np.flatnonzero(~integrator.weak.fixed), stepper.recurrence()
        self.state_jacobian = LinearOperator(
            (len(fixed),) * 2,
            lambda state: self.weights * self._on_free_entries(self._equations.multiply, np.ravel(state)),
            lambda adjoint: self._on_free_entries(
                partial(self._equations.multiply, transposed=True), self.weights * adjoint
            ),
            dtype=float,
        )
        diffusion = np.abs(self._equations.operator[0].diagonal()) / self._steady.unit_diagonal[self._free]
        storage = self._equations.storage[0].sum() * integrator.shape[1] / self._steady.volumes[~one.fixed].sum()
        slowest = float((np.pi**2 / np.ptp(one.points, axis=0) ** 2).sum())
        self.coefficient_scale = float(np.median(diffusion) + storage / steps.sizes.sum() / slowest)

    def _on_free_entries(self, operation: Callable[[Array], Array], state: Array) -> Array:
        """Apply an operation to each experiment's (steps, nodes) block, without the entries that are fixed."""
        blocks = state.reshape(self.shape).copy()
        for index in range(self.shape[2]):
            blocks[1:, self._free, index] = operation(np.ascontiguousarray(blocks[1:, self._free, index]))
        return blocks.ravel()

    def invert(self, rhs: Array, transposed: bool = False) -> Array:
        """h_u⁻¹ rhs or h_u⁻ᵀ rhs, by one sweep through time."""
        solve = partial(self._equations.solve, transposed=transposed)
        return (
            self._on_free_entries(solve, rhs) / self.weights
            if transposed
            else self._on_free_entries(solve, rhs / self.weights)
        )

    def _in_time(self, matrix: Sparse) -> Sparse:
        """The block diagonal matrix with a spatial one at each step, weighted by the step's length."""
        blocks = [sparse.eye_array(matrix.shape[0]), *[matrix] * (self.shape[0] - 1)]
        return sparse.diags_array(self.weights) @ sparse.block_diag(blocks, format="csr")

    @property
    def mass(self) -> Sparse:
        return self._in_time(self._steady.mass)

    @property
    def laplacian(self) -> Sparse:
        return self._in_time(self._steady.laplacian)

    def constraints(self, state: Array, parameter: Array) -> "_TransientConstraints":
        stepper = self.integrator.stepper(parameter)
        assert isinstance(stepper, LinearStepper)
        return _TransientConstraints(self, stepper, state.reshape(self.shape))

    def solve(self, parameter: Array) -> Array:
        return self.integrator.history(parameter, None, None)[0].ravel()

    def fit(self, sampling: Sampling) -> Array:
        raise InputError('start="data" needs a steady equation')


class _TransientConstraints:
    """The equations of all steps as `Constraints`, at one space-time state."""

    def __init__(self, space: TransientSpace, stepper: LinearStepper, states: Array) -> None:
        self._space, self._stepper = space, stepper
        self.state_jacobian, self.coefficient_scale, self.solver = space.state_jacobian, space.coefficient_scale, self
        weak, steps = space.integrator.weak, space.integrator.steps
        given = np.where(space.layout.fixed, space.guess, states.ravel()).reshape(states.shape)
        residual = states - given
        for step in range(1, steps.count):
            at = TimeLevel(step, tuple(given[max(0, step - steps.order) : step + 1][::-1]), steps.stencils)
            residual[step, ~weak.fixed] = stepper.residual(at)[~weak.fixed]
        self.residual = space.weights * residual.ravel()
        sources, amplitude = stepper.sources()
        rows = np.repeat(np.arange(states[..., 0].size), states.shape[2])
        factors = np.repeat(np.append(0.0, amplitude), states[0].size) * space.weights * ~space.layout.fixed
        self.parameter_jacobian = (
            sparse.diags_array(factors) @ sparse.vstack([sources[0], *sources], format="csr")[rows]
        )

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        return self._space.invert(rhs, transposed)

    def hessian_blocks(self, adjoint: Array) -> tuple[Sparse, Sparse, Sparse]:
        raise InputError("a transient equation has no assembled matrices; Schur() and CoupledMultigrid() need none")

    def curvature(self, adjoint: Array) -> Curvature:
        """Products with the Hessian of λᵀh. Only its mm block is not zero, since the unknown is in the loads."""
        space = self._space
        weighted = (adjoint * space.weights * ~space.layout.fixed).reshape(space.shape)

        def product(response: Array, change: Array) -> tuple[Array, Array]:
            accumulator = self._stepper.accumulator(change)
            for step in range(1, len(weighted)):
                at = TimeLevel(step, (), space.integrator.steps.stencils)
                accumulator.add_second_order(at, weighted[step], at)
            return np.zeros_like(response), accumulator.total()

        return product
