"""A problem in the reduced space: the state follows the parameter, and derivatives come from adjoints.

With J = −Q h_u⁻¹ h_m the sensitivity of the data and λ the adjoint state, h_uᵀ λ = −Qᵀ misfit′:

    gradient       Jᵀ misfit′ = h_mᵀ λ
    Gauss-Newton   Jᵀ misfit″ J
    Newton         the same, plus the curvature of λᵀh along (−h_u⁻¹ h_m v, v)
"""

from functools import cached_property

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError, SolveError
from backsolve.inverse.maps import Parameterization, by_part, gather
from backsolve.inverse.misfit import Misfit
from backsolve.inverse.model import Curvature, Reciprocal
from backsolve.inverse.penalty import Penalty
from backsolve.inverse.problem import HUBER_THRESHOLD, Problem


class Objective:
    """A problem made ready for a method. It keeps the one count of PDE solves."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model, self.space = problem, problem.model, problem.model.space
        start = gather(self.space, problem.start, self.model.start, "the start of")
        maps = self.model.maps if problem.maps is None else problem.maps
        self.variables = Parameterization(self.space, maps, start, problem.fixed)
        self.sampling = self.model.sample(problem.observations)
        threshold = HUBER_THRESHOLD if problem.robust else None
        self.misfit = Misfit(self.sampling, problem.observations.relative, threshold)
        self.penalty = Penalty(problem.regularizer, self.variables)
        self.volumes = self.space.volumes[self.variables.free]
        self.positions = self.space.positions[self.variables.free]
        self._ranges: dict[str, tuple[float, float]] = by_part(self.space, problem.plausible)
        for limits in self._ranges.values():
            if np.shape(limits) != (2,) or not limits[0] < limits[1]:
                raise InputError(f"plausible is a range (low, high), not {limits}")
        self.solves = 0
        """A forward, linearized or adjoint solve counts one, for all experiments together."""

    def at(self, variable: Array, guess: Array | None = None) -> "Point":
        return Point(self, variable, guess)

    def norm(self, gradient: Array) -> float:
        """The L² norm of the function that a gradient stands for."""
        return float(np.sqrt(gradient @ (gradient / self.volumes)))

    def is_plausible(self, parameter: Array) -> bool:
        parts = ((parameter[self.space.slices[name]], limits) for name, limits in self._ranges.items())
        return all(low <= values.min() and values.max() <= high for values, (low, high) in parts)


class Point:
    """The objective at one value of the free variables. Derivatives are those of the misfit alone."""

    def __init__(self, objective: Objective, variable: Array, guess: Array | None) -> None:
        self.objective, self.variable = objective, variable
        self.parameter, self._slope, self._bend = objective.variables.forward(variable)
        if not np.isfinite(self.parameter).all():
            index = int(np.argmin(np.isfinite(self.parameter)))
            raise SolveError(f"{objective.space.describe(index)} is {self.parameter[index]}")
        objective.solves += 1
        self.linearization = objective.model.linearize(self.parameter, guess)
        self.predicted: Array = objective.sampling.matrix @ self.linearization.state.ravel()
        with np.errstate(over="ignore", invalid="ignore"):
            self.fit = objective.misfit.at(self.predicted, self.parameter)
        if not np.isfinite(self.fit.chi2):
            raise SolveError("the predicted data are not finite")
        self.penalty = objective.penalty.value(variable)

    def value(self, weight: float) -> float:
        return self.fit.value + weight * self.penalty

    @cached_property
    def dense(self) -> Array | None:
        """Jᵀ with respect to m, where the model can form it more cheaply than it multiplies by it."""
        return self.linearization.sensitivity() if isinstance(self.linearization, Reciprocal) else None

    def _solve(self, rhs: Array, transposed: bool = False) -> Array:
        self.objective.solves += 1
        return self.linearization.solve(rhs, transposed)

    def _scatter(self, weights: Array) -> Array:
        return np.asarray(self.objective.sampling.matrix.T @ weights).reshape(self.linearization.state.shape)

    def _change(self, direction: Array) -> Array:
        return self.objective.variables.spread(self._slope * direction)

    def _restrict(self, by_parameter: Array) -> Array:
        return self._slope * by_parameter[self.objective.variables.free]

    def apply(self, direction: Array, dense: bool = True) -> Array:
        """J v"""
        change = self._change(direction)
        if dense and self.dense is not None:
            return (change.astype(self.dense.dtype) @ self.dense).astype(float)
        return -np.asarray(self.objective.sampling.matrix @ self._solve(self.linearization.push(change)).ravel())

    def transpose(self, weights: Array, dense: bool = True) -> Array:
        """Jᵀ w"""
        if dense and self.dense is not None:
            return self._restrict(self.dense @ weights.astype(self.dense.dtype))
        return -self._restrict(self.linearization.pull(self._solve(self._scatter(weights), True)))

    @cached_property
    def adjoint(self) -> Array:
        return self._solve(self._scatter(-self.fit.pull), True)

    @cached_property
    def _direct(self) -> Array:
        """The misfit's own dependence on m."""
        coefficient = self.objective.sampling.coefficient
        return np.zeros_like(self.parameter) if coefficient is None else coefficient.T @ self.fit.term

    @cached_property
    def _by_parameter(self) -> Array:
        return self.linearization.pull(self.adjoint) + self._direct

    @cached_property
    def exact_gradient(self) -> Array:
        """By an adjoint solve, whereas a dense sensitivity may be in single precision."""
        return self._restrict(self._by_parameter)

    @cached_property
    def gradient(self) -> Array:
        if self.dense is None:
            return self.exact_gradient
        return self.transpose(self.fit.pull) + self._restrict(self._direct)

    def gauss_newton(self, direction: Array) -> Array:
        return self.transpose(self.fit.stiffness * self.apply(direction))

    @cached_property
    def _curvature(self) -> Curvature:
        return self.linearization.curvature(self.adjoint)

    def newton(self, direction: Array) -> Array:
        sampling, change = self.objective.sampling, self._change(direction)
        response = -self._solve(self.linearization.push(change))
        data = sampling.matrix @ response.ravel()
        by_state, by_parameter = self._curvature(response, change)
        weights = self.fit.curvature * data
        if sampling.coefficient is not None:
            weights = weights + self.fit.mixed * (sampling.coefficient @ change)
            by_parameter = by_parameter + sampling.coefficient.T @ (self.fit.mixed * data)
        adjoint = -self._solve(by_state + self._scatter(weights), True)
        bent = self._bend * self._by_parameter[self.objective.variables.free] * direction
        return self._restrict(by_parameter + self.linearization.pull(adjoint)) + bent

    def coverage(self) -> Array | None:
        """Σ |d(residual)/dp| for each entry of the parameter, if the sensitivity is at hand."""
        if self.dense is None:
            return None
        total = np.abs(self.dense) @ np.abs(self.fit.slope).astype(self.dense.dtype)
        return self.objective.variables.spread(np.abs(self._restrict(total)))
