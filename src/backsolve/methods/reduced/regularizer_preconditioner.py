"""The regularizer's Hessian as a preconditioner of the reduced Hessian."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Mask, Operator, Sparse
from backsolve.inverse.objective import Objective, Point
from backsolve.inverse.penalty import PenaltyHessian
from backsolve.inverse.precision import Inverse, regularizer_solver
from backsolve.limits import require_memory
from backsolve.linalg.accuracy import allowing
from backsolve.linalg.direct.multifrontal import Analysis, Factor, with_symmetric_pattern
from backsolve.linalg.positive_definite import is_factored
from backsolve.methods.reduced.krylov_model import WeightedInverse

_TOLERANCE = 1e-8  # of a solve by multigrid, unless its caller allows more
_ROUGH = 1e-4  # the error that is allowed in a preconditioner
_SLACK = 1e-6  # the share of an unregularized unknown's curvature taken to be left when the others adapt
_CONFOUNDED = 1e-3  # the same share in CG, for an unknown whose model says that they can


class RegularizerPreconditioner:
    """(β R″)⁻¹, with a solver that is set up again only when R″ has changed.

    Where an unknown has no regularizer its mass matrix stands in, scaled to the misfit's curvature along it.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._hessian: PenaltyHessian | None = None
        self._made: tuple[PenaltyHessian | None, Sparse] = None, None
        self._factored = is_factored(*objective.positions.shape)
        self._analysis: Analysis | None = None
        self._solver: Inverse | None = None
        self.held: Mask | None = None
        self.is_exact = False
        """Whether `shifted` needed no shift. A large Hessian gets none if it has as much mass of its own, for a shift
        would cost a copy of it, and would spoil the root of a Matérn prior."""

    def update(self, variable: Array, majorize: bool = False) -> PenaltyHessian:
        """Move to a new iterate, and return R″ there. With `majorize`, its quadratic model lies above the regularizer.

        A search for the weight needs that: when the weight changes, the primal-dual Hessian allows only tiny steps.
        """
        forget = majorize and self._hessian is not None and not self._hessian.constant
        hessian = self.objective.penalty.hessian(variable, None if forget else self._hessian)
        if hessian is not self._hessian:
            self._hessian, self._solver = hessian, None
        return hessian

    def hold(self, held: Mask) -> None:
        """Cut these variables off from the others, for they stay on their bounds."""
        if not np.array_equal(held, self.held):  # type: ignore[arg-type]
            self.held, self._made, self._solver = held, (None, None), None

    def _cut_off(self, matrix: Sparse) -> Sparse:
        """With zeros between the held variables and all others, on the same pattern."""
        if self.held is None:
            return matrix
        rows, matrix = np.repeat(np.arange(len(self.held)), np.diff(matrix.indptr)), matrix.copy()
        matrix.data[(self.held[rows] | self.held[matrix.indices]) & (rows != matrix.indices)] = 0.0
        return matrix

    def with_mass(self) -> Sparse:
        """The last Hessian, with enough mass that a constant counts about as a smooth mode of its size does."""
        assert self._hessian is not None
        return self.objective.penalty.definite(self._hessian, 1.0)

    def memory(self) -> dict[str, Any] | None:
        return None if self._hessian is None else self._hessian.memory

    def restore(self, variable: Array, memory: dict[str, Any] | None) -> None:
        if memory is not None:
            self._hessian = replace(self.objective.penalty.hessian(variable), memory=memory)

    @property
    def matrix(self) -> Sparse:
        """The last Hessian. A coefficient's gets a little mass, for neither it nor the data need see the level."""
        assert self._hessian is not None
        model, hessian = self.objective.structure, self._hessian
        return self._cut_off(hessian.matrix if model and model.source else self.objective.penalty.definite(hessian))

    @property
    def shifted(self) -> Sparse:
        """The last Hessian, made definite, with ones for unregularized entries. The same object while that holds."""
        if self._made[0] is not self._hessian:
            assert self._hessian is not None
            penalty, own = self.objective.penalty, self._hessian.matrix
            shift, self.is_exact = penalty.shift(self._hessian), False
            if not self._factored:
                mass = own @ np.ones(len(shift))
                self.is_exact = all(shift[group].sum() <= mass[group].sum() for group in penalty.groups(True))
            matrix = own if self.is_exact else own + sparse.diags_array(shift)
            if (empty := matrix.diagonal() == 0.0).any():
                matrix = matrix + sparse.diags_array(1.0 * empty)
            self._made = self._hessian, self._cut_off(with_symmetric_pattern(matrix) if self._factored else matrix)
        return self._made[1]

    def solve(self, rhs: Array) -> Array:
        """`shifted`⁻¹ times a vector or columns."""
        if self._solver is None and self._factored:
            self._solver = self._cholesky()
        elif self._solver is None:
            objective = self.objective
            self._solver = regularizer_solver(objective.penalty, self.shifted, _TOLERANCE, objective.collective)
        return self._solver.solve(rhs)

    def _cholesky(self) -> Factor:
        matrix = self.shifted if self._factored else with_symmetric_pattern(self.shifted)
        if self._analysis is None or not np.array_equal(self._analysis.indices, matrix.indices):
            self._analysis = Analysis(matrix, self.objective.positions)
        if not self._factored:
            require_memory(12.0 * self._analysis.offsets[-1], "the regularizer's factor", "DataSpace() needs none")
        return self._analysis.cholesky(matrix.data)

    def half_inverse(self, point: Point, weight: float) -> Callable[[Array, bool], Array]:
        """(block, transposed) → L⁻¹ or L⁻ᵀ times the block, which it may overwrite.

        LLᵀ is R″, or where there is none `mass_floor` over the weight.
        """
        floor = self.mass_floor(point, weight)
        scales = np.sqrt(np.divide(weight or 1.0, floor, out=np.ones_like(floor), where=floor > 0.0))
        if floor.all():
            return lambda block, _: (scales * block.T).T
        if not isinstance(self._solver, Factor):
            self._solver = self._cholesky()
        half = self._solver.half_solve
        return (lambda block, transposed: (scales * half(block, transposed).T).T) if floor.any() else half

    def at(self, point: Point, weight: float) -> Operator:
        """The preconditioner at this point and weight.

        A field can make up for nearly all of a change in a `confounded` unknown. Too little curvature for that costs
        CG one iteration, whereas too much hides from it how far the objective could still fall.
        """
        diagonal = self.mass_diagonal(point, weight)
        for name, part in self.objective.space.parts.items():
            if getattr(part, "confounded", False) and not diagonal.all():
                diagonal[self.objective.penalty.mask(name)] *= _CONFOUNDED
        return self.inverse(diagonal, weight)

    def at_any_weight(self, point: Point, weight: float) -> WeightedInverse:
        """The preconditioner at this point and weight, which is scaled for any other."""
        inverse = self.at(point, weight)
        return lambda residual, other: inverse(residual) * (weight / other if other else 1.0)

    def mass_floor(self, point: Point, weight: float) -> Array:
        """`mass_diagonal` for a method that learns the misfit's curvature, and so wants a floor under it.

        Regularized unknowns can make up for nearly all of a change in the others, whose floor is then far lower.
        """
        found = self.mass_diagonal(point, weight)
        return found if found.all() else _SLACK * found

    def mass_diagonal(self, point: Point, weight: float) -> Array:
        """The diagonal that stands in for weight R″ where there is none, and is zero elsewhere."""
        objective = self.objective
        groups = objective.penalty.groups(regularized=False)
        if weight == 0.0:
            groups += objective.penalty.groups(regularized=True)
        diagonal = np.zeros_like(objective.volumes)
        for group in groups:
            probe = np.zeros_like(diagonal)
            probe[group] = np.random.default_rng(0).uniform(0.0, 1.0, len(group))
            curvature = point.fit.gauss_newton_weights @ point.apply(probe) ** 2 / (objective.volumes @ probe**2)
            diagonal[group] = (curvature or 1.0) * objective.volumes[group]
        return diagonal

    def inverse(self, mass_diagonal: Array, weight: float) -> Operator:
        """(weight R″)⁻¹, with the inverse of `mass_diagonal` where that is not zero."""
        scales = np.divide(1.0, mass_diagonal, out=np.zeros_like(mass_diagonal), where=mass_diagonal > 0.0)
        if scales.all():
            return lambda residual: scales * residual

        def apply(residual: Array) -> Array:
            with allowing(_ROUGH):
                return np.where(scales > 0.0, scales * residual, self.solve(residual) / weight)

        return apply
