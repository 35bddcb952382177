"""A source problem as sparse matrices, from which preconditioners make coarser and cheaper copies.

    M_n Σ_j a[n, j] u[n − j] + A_n u[n] = g[n] B_n δm,      δ²(misfit) = Σ τ[n] u[n]ᵀ W u[n].

A steady problem has one step, and a = 0. Sensors that are read at different times are treated as if each were read at
all of them, with less weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Sparse
from backsolve.inverse.model import Response, Sampling
from backsolve.linalg.space_time import SpaceTimeOperator, map_distinct

MOST_COUPLED = 4
"""Experiments of a coefficient problem that may be factored together. The work grows as the cube of their number."""
_CHUNK = 2**20  # entries of a block that are multiplied at once


@dataclass(frozen=True, eq=False)
class SourceProblem:
    """The linearized equations and the misfit's Hessian of a source problem, on the nodes without a Dirichlet value."""

    equations: SpaceTimeOperator
    """J, the left-hand side of all steps."""
    step_sizes: Array
    source: Sequence[Sparse]
    """B_n"""
    amplitude: Array
    """g[n]"""
    observation_hessian: Sparse
    """W, the misfit's Hessian in the state, summed over time."""
    time_weights: Array
    """τ[n], the fraction of W that belongs to each step."""
    points: Array
    """The coordinates of the state's nodes."""

    @classmethod
    def steady(
        cls, operator: Sparse, source: Sparse, observation_hessian: Sparse, positions: Array, points: Array
    ) -> "SourceProblem":
        """The problem A u = B δm. `positions` are the nodes' coordinates for nested dissection."""
        equations, one = SpaceTimeOperator([0.0 * operator], [operator], np.zeros((1, 1)), positions), np.ones(1)
        return cls(equations, one, [source], one, observation_hessian, one, points)

    @cached_property
    def _sources(self) -> Sparse | None:
        """All g B, one above the other, unless B is the same at every step."""
        if all(matrix is self.source[0] for matrix in self.source):
            return None
        distinct_steps = sparse.vstack(self.source, format="csr")
        distinct_steps.data = distinct_steps.data * np.repeat(self.amplitude, [matrix.nnz for matrix in self.source])
        return distinct_steps

    def source_term(self, change: Array) -> Array:
        """g B δm: (steps, nodes)"""
        if self._sources is None:
            return np.outer(self.amplitude, self.source[0] @ change)
        return np.asarray(self._sources @ change).reshape(len(self.step_sizes), -1)

    def source_transpose(self, block: Array) -> Array:
        """Σ g[n] B_nᵀ λ[n], for a block λ of (steps, nodes)."""
        if self._sources is None:
            return np.asarray(self.source[0].T @ (self.amplitude @ block))
        return np.asarray(self._sources.T @ block.ravel())

    def apply_observation_hessian(self, block: Array) -> Array:
        """Overwrites u with τ W u."""
        rows = max(1, _CHUNK // block.shape[1])
        for part in (slice(first, first + rows) for first in range(0, len(block), rows)):
            np.multiply((self.observation_hessian @ block[part].T).T, self.time_weights[part, None], block[part])
        return block

    def solve(self, block: Array, sweeps: int | None, transposed: bool = False) -> Array:
        """J⁻¹ or J⁻ᵀ times the block, which may be overwritten: exactly, or by `sweeps` of waveform Jacobi."""
        if sweeps is None:
            return self.equations.solve(block, transposed)
        return self.equations.waveform_jacobi(block, sweeps, transposed)

    def hessian(self, change: Array, sweeps: int | None = None) -> Array:
        """The misfit's Hessian action, Bᵀ J⁻ᵀ W J⁻¹ B δm."""
        return self.source_transpose(
            self.solve(self.apply_observation_hessian(self.solve(self.source_term(change), sweeps)), sweeps, True)
        )

    def composed_with(self, transfer: Sparse) -> "SourceProblem":
        """This problem in the variables v, where δm = transfer v."""
        return replace(self, source=map_distinct(lambda matrix: (matrix @ transfer).tocsr(), self.source))

    def coarser_in_space(self, transfer: Sparse, points: Array) -> "SourceProblem":
        """The Galerkin projection onto the states `transfer` v, where v lies at `points`.

        On nested elements that is the same as rediscretizing.
        """
        back, old = transfer.T.tocsr(), self.equations

        def project(matrix: Sparse) -> Sparse:
            return back @ matrix @ transfer

        storage, operator = map_distinct(project, old.storage), map_distinct(project, old.operator)
        return replace(
            self,
            equations=SpaceTimeOperator(storage, operator, old.bdf_weights, points),
            source=map_distinct(lambda matrix: back @ matrix, self.source),
            observation_hessian=project(self.observation_hessian),
            points=points,
        )

    def coarser_in_time(self) -> "SourceProblem":
        """The problem on half as many steps: backward Euler on pairs of steps, with their mean source."""
        firsts = np.arange(0, len(self.step_sizes), 2)
        lasts, old = np.minimum(firsts + 1, len(self.step_sizes) - 1), self.equations
        sizes, weights = np.add.reduceat(self.step_sizes, firsts), self.step_sizes * self.amplitude
        if self._sources is None:
            source, amplitude = self.source[: len(sizes)], np.add.reduceat(weights, firsts) / sizes
        else:
            source = [
                sum(weights[n] * self.source[n] for n in {int(a), int(b)}) for a, b in zip(firsts, lasts, strict=True)
            ]
            amplitude = 1.0 / sizes
        bdf_weights = np.column_stack([1.0 / sizes, -1.0 / sizes])
        equations = SpaceTimeOperator(
            [old.storage[n] for n in lasts], [old.operator[n] for n in lasts], bdf_weights, old.positions
        )
        time_weights = np.add.reduceat(self.time_weights, firsts)
        return replace(
            self, equations=equations, step_sizes=sizes, source=source, amplitude=amplitude, time_weights=time_weights
        )


@runtime_checkable
class HasSourceProblem(Protocol):
    """A model that can write its linearization as a `SourceProblem`."""

    def source_problem(
        self, response: Response, sampling: Sampling, gauss_newton_weights: Array
    ) -> SourceProblem | None:
        """`gauss_newton_weights` is the misfit's curvature in each datum. None if this is no source problem."""
