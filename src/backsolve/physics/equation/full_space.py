"""A steady equation as the all-at-once methods see it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Sparse
from backsolve.inverse.linearization import Curvature
from backsolve.inverse.model import Sampling
from backsolve.linalg.direct.multifrontal import Solver, cholesky
from backsolve.linalg.schwarz.layout import NodeLayout
from backsolve.mesh.parts import assemble
from backsolve.mesh.quadrature import Quadrature
from backsolve.parallel.domain_sums import DomainSums
from backsolve.physics.equation.discretization import DiscreteEquations
from backsolve.physics.equation.forward import ForwardSolver

_SMOOTHING = 1e-6  # the Laplacian's weight in the fit to the data; it fills the gaps between them


class SteadySpace:
    """The `FullSpace` of a steady equation. Each field in each experiment is one field of the layout."""

    def __init__(self, forward: ForwardSolver) -> None:
        self.forward, self.discretization = forward, forward.discretization
        basis, (nodes, experiments) = self.discretization.basis, self.discretization.shape
        self._rule = Quadrature.on_cells(basis.mesh, 2 * basis.element.degree)
        entry, experiment = np.divmod(np.arange(nodes * experiments), experiments)
        fields, fixed = basis.field_of[entry] * experiments + experiment, self.discretization.weak.fixed[entry]
        self.layout = NodeLayout(basis.nodal.points, basis.nodal.positions, basis.nodes[entry], fields, fixed)
        self.volumes = self._rule.lumped(basis)[entry]
        self.guess = self.discretization.with_fixed_values(np.zeros(self.discretization.shape)).ravel()
        self.affine = all(form.affine for form in self.discretization.whole.forms)

    def _for_all_experiments(self, values: Array) -> Sparse:
        """The matrix that has these values in each experiment, and the identity at Dirichlet nodes."""
        matrix = self.discretization.basis.pattern.matrix(self.discretization.constrain(values))
        return self.discretization.join([matrix] * self.discretization.shape[1], square=True)

    @cached_property
    def mass(self) -> Sparse:
        densities = {(a, a): 1.0 for a in self.discretization.weak.symbols.value_components}
        return self._for_all_experiments(assemble(self._rule, self.discretization.basis, densities).data)

    @cached_property
    def _stiffness(self) -> Array:
        return self.discretization.laplacian()

    @cached_property
    def laplacian(self) -> Sparse:
        return self._for_all_experiments(self._stiffness.copy())

    @cached_property
    def unit_diagonal(self) -> Array:
        """The diagonal of −Δ, against which the size of h_u is measured."""
        return np.asarray(self.discretization.basis.pattern.matrix(self._stiffness).diagonal())

    def constraints(self, state: Array, parameter: Array) -> "_SteadyConstraints":
        return _SteadyConstraints(
            self, DiscreteEquations(self.discretization, state.reshape(self.discretization.shape), parameter)
        )

    def solve(self, parameter: Array) -> Array:
        return self.forward.solve(parameter)[0].ravel()

    def first_guess(self, solve: Callable[[Sparse, Array], Array]) -> Array:
        """The user's guess, else the harmonic function with the Dirichlet values, found with `solve`."""
        if self.forward.guess is not None:
            return self.forward.first_guess.ravel()
        if not self.discretization.whole.dirichlet_values.any():
            return self.guess
        residual = self.discretization.basis.pattern.matrix(self._stiffness) @ self.guess.reshape(
            self.discretization.shape
        )
        return self.guess - solve(self.laplacian, np.where(self.layout.fixed, 0.0, residual.ravel()))

    def fit(self, sampling: Sampling) -> Array:
        matrix = sampling.matrix
        each_once = matrix.nnz == matrix.shape[0] == len(self.guess) and np.bincount(matrix.indices).max() == 1
        if each_once and (matrix.data == 1.0).all():
            return np.where(self.layout.fixed, self.guess, matrix.T @ sampling.values)
        positions = self.layout.positions[self.layout.nodes]
        return self.fit_with(sampling, lambda matrix, rhs: cholesky(matrix, positions).solve(rhs), DomainSums())

    def fit_with(self, sampling: Sampling, solve: Callable[[Sparse, Array], Array], domain_sums: DomainSums) -> Array:
        """The least-squares fit of a state to the data, with a little smoothing.

        For data of gradients that is a Poisson problem, which does the work of line integrals.
        """
        state, free = self.first_guess(solve), sampling.matrix @ sparse.diags_array(1.0 * ~self.layout.fixed)
        weighted = (sparse.diags_array(sampling.measure / sampling.sd**2) @ free).T.tocsr()
        normal = weighted @ free
        largest = -domain_sums.least(-np.array([normal.diagonal().max(), self.unit_diagonal.max()]))
        smoothing = _SMOOTHING * largest[0] / largest[1] or 1.0
        return state + solve(
            normal + smoothing * self.laplacian, weighted @ (sampling.values - sampling.matrix @ state)
        )


class _SteadyConstraints:
    """`DiscreteEquations` as `Constraints`, on flat states."""

    def __init__(self, space: SteadySpace, equations: DiscreteEquations) -> None:
        self._space, self._equations, self._shape = space, equations, space.discretization.shape
        self.residual = equations.residual.ravel()
        self.state_jacobian = equations.state_jacobian

    @property
    def parameter_jacobian(self) -> Sparse:
        return self._equations.parameter_jacobian

    @cached_property
    def coefficient_scale(self) -> float:
        discretization = self._space.discretization
        ratios = (
            np.abs(discretization.basis.pattern.matrix(self._equations.jacobians[0]).diagonal())
            / self._space.unit_diagonal
        )
        ratios = ratios[~discretization.weak.fixed & (ratios > 0.0)]
        return float(np.median(ratios)) if len(ratios) else 1.0

    @cached_property
    def solver(self) -> Solver:
        return self._space.forward.solvers_of(self._equations)

    def hessian_blocks(self, adjoint: Array) -> tuple[Sparse, Sparse, Sparse]:
        return self._equations.hessian_blocks(adjoint.reshape(self._shape))

    def curvature(self, adjoint: Array) -> Curvature:
        return self._equations.curvature(adjoint.reshape(self._shape))
