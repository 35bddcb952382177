"""Factoring the Jacobian of an equation, by Cholesky's method if it can be.

The states of a system have units of their own, so each one's block is scaled to entries of about 1. A multiplier has
no such block, and is scaled by its couplings. Pivots are sought within each front alone, and a front may hold a
pressure without enough of its velocities. The multipliers then get a tiny diagonal, whose effect iterative refinement
takes out (Li and Demmel 1998).
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from backsolve.arrays import Array, Indices, Mask, Sparse
from backsolve.errors import SolveError
from backsolve.linalg.direct.multifrontal import Analysis, PivotError, Solver
from backsolve.mesh.space import format_point
from backsolve.physics.equation.discretization import Discretization

_SINGULAR, _SINGULAR_SYSTEM = 1e14, 1e13  # the growth in a trial solve
_PERTURBATION, _ACCURATE, _REFINEMENTS = 1e-8, 1e-12, 6


class Factoring:
    """Of matrices on the pattern of a discretization's state."""

    def __init__(self, discretization: Discretization) -> None:
        self._discretization, self._basis = discretization, discretization.basis
        self._perturbs = False
        """Whether that has proved necessary, which depends on the mesh and not on the coefficients."""

    @cached_property
    def analysis(self) -> Analysis:
        basis = self._basis
        if len(basis.fields) == 1:
            return Analysis(basis.pattern, basis.positions)
        return Analysis(basis.nodal.pattern, basis.nodal.positions, basis.nodes).on(basis.pattern)

    def __call__(self, values: Array) -> Solver:
        """A trial solve finds a matrix that is singular but for rounding."""
        try:
            if len(self._basis.fields) > 1:
                return self._of_system(values)
            factor = self._cholesky(values) if self._discretization.symmetric else None
            factor = factor or self.analysis.lu(values)
            _require_bounded(factor.solve(self._trial(values)), _SINGULAR)
        except PivotError as error:
            name, point = self._discretization.weak.states.name_at(error.unknown), self._basis.points[error.unknown]
            raise SolveError(
                f"the forward problem is singular: nothing fixes {name} near {format_point(point)}. "
                "It needs a Dirichlet or Robin condition, or a reaction, and a coefficient that is not zero"
            ) from None
        return factor

    def _cholesky(self, values: Array) -> Solver | None:
        with suppress(PivotError):
            return self.analysis.cholesky(values)
        return None

    def _trial(self, values: Array) -> Array:
        sums = np.add.reduceat(np.abs(values), self._basis.pattern.indptr[:-1])
        return np.asarray(sums * self._scatter)

    @cached_property
    def _scatter(self) -> Array:
        return np.random.default_rng(0).uniform(0.5, 1.0, self._basis.size)

    @cached_property
    def _entries(self) -> tuple[Indices, Mask, Indices]:
        """Of each entry of the pattern: its row, whether it is in a state's own block, and its mirror image."""
        pattern, states = self._basis.pattern, self._discretization.weak.states.every
        rows = np.repeat(np.arange(self._basis.size, dtype=np.int32), np.diff(pattern.indptr))
        state = np.repeat(np.arange(len(states)), [len(each.fields) for each in states])[self._basis.field_of]
        mirror = pattern.matrix(np.arange(len(rows), dtype=pattern.indptr.dtype)).tocsc().data
        return rows, state[rows] == state[pattern.indices], mirror

    def _of_system(self, values: Array) -> Solver:
        pattern, (rows, in_block, mirror), sizes = self._basis.pattern, self._entries, np.abs(values)
        own = np.maximum.reduceat(sizes * in_block, pattern.indptr[:-1])
        scales = np.divide(1.0, np.sqrt(own), out=np.zeros_like(own), where=own > 0.0)
        if not own.all():
            couplings = np.maximum(sizes, sizes[mirror]) * scales[pattern.indices]
            largest = np.maximum.reduceat(couplings, pattern.indptr[:-1])
            scales = np.where(own > 0.0, scales, 1.0 / np.where(largest > 0.0, largest, 1.0))
        values = values * scales[pattern.indices] * scales[rows]
        symmetric, matrix, trial = (
            np.abs(values - values[mirror]).max() < 1e-14,
            pattern.matrix(values),
            self._trial(values),
        )
        if symmetric and own.all() and (factor := self._cholesky(values)) is not None:
            _require_bounded(factor.solve(trial), _SINGULAR_SYSTEM)
            return _Scaled(factor, scales)
        if not self._perturbs:
            try:
                return _Scaled(_refined(self.analysis.pivoted(matrix, symmetric), matrix, trial), scales)
            except PivotError:
                if own.all():
                    raise
        # The sign is that of the multiplier's Schur complement, −B A⁻¹ Bᵀ or its like.
        signs = -np.sign(np.add.reduceat(values * values[mirror], pattern.indptr[:-1])) * (own == 0.0)
        perturbed = pattern.matrix(values + _PERTURBATION * signs[rows] * (rows == pattern.indices))
        solver, self._perturbs = _refined(self.analysis.pivoted(perturbed, symmetric), matrix, trial), True
        return _Scaled(solver, scales)


def _require_bounded(solution: Array, limit: float) -> None:
    if not np.abs(solution).max() < limit:
        raise PivotError(int(np.argmax(np.abs(solution))))


def _refined(factor: Solver, matrix: Sparse, trial: Array) -> Solver:
    """The factor, with as many steps of refinement as a small backward error takes. `trial` has the rows' sizes."""
    solution = factor.solve(trial)
    for steps in range(_REFINEMENTS):
        _require_bounded(solution, _SINGULAR_SYSTEM)
        residual = trial - matrix @ solution
        if np.abs(residual / trial).max() <= _ACCURATE * max(np.abs(solution).max(), 1.0):
            return _Refined(factor, matrix, steps) if steps else factor
        solution = solution + factor.solve(residual)
    raise PivotError(int(np.argmax(np.abs(solution))))


@dataclass(frozen=True, eq=False)
class _Refined:
    factor: Solver
    matrix: Sparse
    steps: int

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        matrix, block = self.matrix.T if transposed else self.matrix, rhs.reshape(len(rhs), -1)
        solution = self.factor.solve(block, transposed)
        for _ in range(self.steps):
            solution += self.factor.solve(block - matrix @ solution, transposed)
        return solution.reshape(rhs.shape)


@dataclass(frozen=True, eq=False)
class _Scaled:
    """Solves with A, by the `factor` of S A S."""

    factor: Solver
    scales: Array

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        scales = self.scales.reshape(-1, *[1] * (rhs.ndim - 1))
        solution = self.factor.solve(scales * rhs, transposed)
        solution *= scales
        return solution
