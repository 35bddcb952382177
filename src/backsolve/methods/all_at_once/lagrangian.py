"""The Lagrangian L = misfit(Qu, m) + β R(p) + λᵀh(u, m), with m a map of p, at one (u, p, λ)."""

from functools import cached_property

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Sparse
from backsolve.errors import InputError, SolveError
from backsolve.inverse.full_space import HasFullSpace
from backsolve.inverse.objective import Objective
from backsolve.parallel.domain_sums import DomainSums


class Lagrangian:
    """What is common to all iterates. A vector of all unknowns holds u, p and λ, in that order."""

    domain_sums = DomainSums()

    def __init__(self, objective: Objective) -> None:
        if not isinstance(objective.model, HasFullSpace):
            raise InputError(
                "only an Equation can be solved all at once, with one data set that has no quantity and no covariance;"
                " GaussNewton() and QuasiNewton() work for any model"
            )
        self.objective, self.space = objective, objective.model.full_space()
        self.free = ~self.space.layout.fixed
        states, variables = len(self.free), len(objective.volumes)
        self.blocks = (
            slice(0, states),
            slice(states, states + variables),
            slice(states + variables, 2 * states + variables),
        )
        self.observed = (objective.sampling.matrix @ sparse.diags_array(1.0 * self.free)).tocsr()
        """Q, for changes of the state."""

    def refuse_saddle_point(self, name: str) -> None:
        """For a preconditioner whose coarse level puts all fields on one grid, where a saddle point is singular."""
        if (structure := self.objective.structure) is not None and structure.saddle_point:
            raise InputError(f"{name} takes no saddle point; GaussNewton(), Newton() and AllAtOnce(Schur()) do")

    @cached_property
    def volumes(self) -> Array:
        """The lumped mass of each of u, p and λ."""
        return self.domain_sums.collect(
            np.concatenate([self.space.volumes, self.objective.volumes, self.space.volumes])
        )

    def collect(self, block: slice, terms: Array) -> Array:
        """The sum of the ranks' terms of one block of a vector."""
        whole = np.zeros(self.blocks[2].stop)
        whole[block] = terms
        return self.domain_sums.collect(whole)[block]

    def solution(self, parameter: Array) -> Array:
        """The state that satisfies the equations."""
        return self.space.solve(parameter)

    def from_data(self) -> Array:
        """The state that matches the data, whatever the equations say."""
        return self.space.fit(self.objective.sampling)

    def split(self, vector: Array) -> tuple[Array, Array, Array]:
        """The u, p and λ blocks of a vector."""
        return vector[self.blocks[0]], vector[self.blocks[1]], vector[self.blocks[2]]


class KKTPoint:
    """An iterate, whose state need not satisfy the equations."""

    def __init__(self, lagrangian: Lagrangian, unknowns: Array) -> None:
        objective = lagrangian.objective
        self.lagrangian, self.unknowns = lagrangian, unknowns
        self.state, variable, self.adjoint = lagrangian.split(unknowns)
        self.variable = variable.copy()  # it outlives the rest
        self.parameter, self._map_derivative, self._map_second_derivative = objective.variables.forward(self.variable)
        with lagrangian.domain_sums.together():
            self.constraints = lagrangian.space.constraints(self.state, self.parameter)
        self.predicted: Array = objective.sampling.matrix @ self.state
        with np.errstate(over="ignore", invalid="ignore"):
            self.fit = objective.misfit.at(self.predicted, self.parameter)
        if not np.isfinite(self.fit.value):
            raise SolveError("the predicted data are not finite")
        self.penalty = lagrangian.domain_sums.sum(objective.penalty.value(self.variable))
        self.feasible = False
        """Whether the equations hold so well that the fit means something. The run sets it."""

    def objective(self, weight: float) -> float:
        """misfit + β R"""
        return self.fit.value + weight * self.penalty

    @cached_property
    def map_jacobian(self) -> Sparse:
        """dm/dp"""
        free = self.lagrangian.objective.variables.free
        return sparse.csr_array(
            (self._map_derivative, (free, np.arange(len(free)))), shape=(len(self.parameter), len(free))
        )

    @cached_property
    def variable_jacobian(self) -> Sparse:
        """h_p"""
        plain = self.map_jacobian.shape[0] == self.map_jacobian.shape[1] and (self._map_derivative == 1.0).all()
        return self.constraints.parameter_jacobian if plain else self.constraints.parameter_jacobian @ self.map_jacobian

    @cached_property
    def _parameter_gradient(self) -> Array:
        """∂L/∂m, without the regularizer."""
        coefficient = self.lagrangian.objective.sampling.coefficient
        direct = 0.0 if coefficient is None else coefficient.T @ self.fit.term
        return np.asarray(self.constraints.parameter_jacobian.T @ self.adjoint + direct)

    @cached_property
    def map_curvature(self) -> Array:
        """The diagonal that the map adds to H_pp: d²m/dp² × ∂L/∂m."""
        return np.asarray(
            self._map_second_derivative * self._parameter_gradient[self.lagrangian.objective.variables.free]
        )

    def gradient(self, weight: float) -> Array:
        """(L_u, L_p, h), the KKT residual."""
        lagrangian = self.lagrangian
        state_part = lagrangian.observed.T @ self.fit.gradient + self.constraints.state_jacobian.T @ self.adjoint
        variable_part = self.map_jacobian.T @ self._parameter_gradient + weight * lagrangian.objective.penalty.gradient(
            self.variable
        )
        return np.concatenate([state_part, variable_part, self.constraints.residual])
