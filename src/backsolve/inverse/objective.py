"""A problem in the reduced space, where the state follows the parameter: the chain rule from data to variables."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from backsolve.arrays import Array, Mask, Operator
from backsolve.errors import InputError, SolveError
from backsolve.inverse.distributed import SummedResponse, distributed_model
from backsolve.inverse.maps import Parameterization, by_part, gather
from backsolve.inverse.misfit import Misfit
from backsolve.inverse.model import (
    BlockProducts,
    Confinable,
    DenseSensitivity,
    HasCoverage,
    Response,
    SecondOrder,
    Structure,
    Structured,
)
from backsolve.inverse.penalty import Penalty
from backsolve.inverse.problem import HUBER_THRESHOLD, Problem, data_sets, plain_data_set
from backsolve.inverse.result import Result
from backsolve.linalg.accuracy import allowing
from backsolve.parallel import ranks

_BLOCK_ENTRIES = 2**23  # of the states that are solved for together


class Objective:
    """J(p) = misfit(d(m(p))) + weight × R(p) on the free variables p. It keeps the one count of PDE solves.

    Under MPI the ranks divide the experiments or the domain among them, unless `distributed` is false.
    """

    def __init__(self, problem: Problem, distributed: bool = True) -> None:
        plain = plain_data_set(problem)
        self._joint = None
        if plain is None:
            from backsolve.inverse.joint_model import JointModel

            self._joint = JointModel(data_sets(problem))
            plain = self._joint, data_sets(problem)[0][1]
        self.problem, (self.model, observations), self.space = problem, plain, plain[0].space
        start = gather(self.space, problem.start, self.model.start, "the start of")
        maps = self.model.maps if problem.maps is None else problem.maps
        self.variables = Parameterization(self.space, maps, start, problem.fixed)
        if isinstance(self.model, Confinable):
            self.model = self.model.confined(self.variables.limits())
        self.sampling = self.model.sample(observations)
        threshold = HUBER_THRESHOLD if problem.robust else None
        relative = observations.relative if self._joint is None else self._joint.relative
        self.misfit = Misfit(self.sampling, relative, threshold)
        self.collective = distributed and ranks.count() > 1
        """Whether other ranks work on this objective in step, and so can share any of its work."""
        self._distributed = distributed_model(self.model, self.sampling, start) if self.collective else None
        shared = None if self._distributed is None else self._distributed.parts
        self.penalty = Penalty(problem.regularizer, self.variables, self.model.start, shared)
        self.volumes = self.space.volumes[self.variables.free]
        self.positions = self.space.positions[self.variables.free]
        self._ranges: dict[str, tuple[float, float]] = by_part(self.space, problem.plausible)
        for limits in self._ranges.values():
            if np.shape(limits) != (2,) or not limits[0] < limits[1]:
                raise InputError(f"plausible is a range (low, high), not {limits}")
        self.solves = 0
        """A forward, linearized or adjoint solve counts one, for all experiments together."""

    @cached_property
    def structure(self) -> Structure | None:
        """The model's sizes and kind, if it tells them."""
        told = self.model.structure() if isinstance(self.model, Structured) else None
        if told is not None and self._distributed is not None and not self._distributed.by_domain:
            return replace(told, fields=0.0)  # a sum over the ranks' experiments has no coarse grid
        return told

    @property
    def quadratic(self) -> bool:
        """Whether the objective is known to be a quadratic function, whose Hessian is Gauss-Newton's."""
        linear = self.structure is not None and self.structure.linear and not self.variables.mapped.any()
        return linear and self.penalty.quadratic and self.misfit.quadratic

    def at(self, variable: Array, previous: Response | None = None) -> "Point":
        """Solve the forward problem at these variables, starting from a previous response if that helps."""
        return Point(self, variable, previous)

    def respond(self, parameter: Array, previous: Response | None) -> Response:
        """The model's response to m, summed over the ranks."""
        if self._distributed is not None and self._distributed.respond is not None:
            return self._distributed.respond(parameter, previous)
        return self.model.respond(parameter, self.sampling, previous)

    def gather_variable(self, variable: Array) -> Array:
        """All the variables, from this rank's. They differ only where each rank holds a subdomain."""
        return variable

    def scatter_variable(self, whole: Array) -> Array:
        """This rank's variables, from all."""
        return whole

    def gather_result(self, result: Result) -> Result:
        """The result as the user posed the problem: on the whole domain, and by data set."""
        return result if self._joint is None else self._joint.present(result)

    def adopt_estimates(self, result: Result) -> None:
        """Take the errors, the outliers and the learned priors that a solve of this problem ended with."""
        if "outlier" in result.labels and len(result.observed) == len(self.sampling.values):
            self.misfit = self.misfit.with_errors(result.labels["error"], result.labels["outlier"] > 0)
        priors = result.estimates.get("priors", {})
        if missing := self.penalty.families.keys() - priors.keys():
            raise InputError(f"the result has no learned prior for {min(missing)}, so it is of another problem")
        families = self.penalty.families.items()
        self.penalty.set_hyperparameters({name: family.hyperparameters(priors[name]) for name, family in families})

    def shift_data(self, predicted: Array, reference: Array) -> None:
        """Change the data so that this prediction has the residuals that the `reference` had."""
        values, relative = self.sampling.values, self.misfit.relative
        with np.errstate(all="ignore"):
            shifted = values * predicted / reference if relative else values + predicted - reference
        shifted = np.where(np.isfinite(shifted) & (shifted != 0.0), shifted, values)
        threshold = HUBER_THRESHOLD if self.problem.robust else None
        self.misfit = Misfit(replace(self.sampling, values=shifted), relative, threshold)

    def is_plausible(self, parameter: Array) -> bool:
        """Whether m lies in the problem's plausible ranges."""
        parts = ((parameter[self.space.slices[name]], limits) for name, limits in self._ranges.items())
        return all(low <= values.min() and values.max() <= high for values, (low, high) in parts)


class Point:
    """The objective at one value of the free variables. Derivatives are the misfit's, unless they take a weight."""

    feasible = True

    def __init__(self, objective: Objective, variable: Array, previous: Response | None) -> None:
        self.objective, self.variable = objective, variable
        self.parameter, self.map_slope, self._map_curvature = objective.variables.forward(variable)
        if not np.isfinite(self.parameter).all():
            index = int(np.argmin(np.isfinite(self.parameter)))
            raise SolveError(f"{objective.space.describe(index)} is {self.parameter[index]}")
        objective.solves += 1
        with np.errstate(over="ignore", invalid="ignore"), allowing(0.0):
            self.response = objective.respond(self.parameter, previous)
            self.predicted = self.response.predicted
            self.fit = objective.misfit.at(self.predicted, self.parameter)
        if not np.isfinite(self.fit.chi2):
            raise SolveError("the predicted data are not finite")
        self.penalty = objective.penalty.value(variable)

    def reevaluate(self) -> None:
        """Follow a change of the objective's misfit or regularizer. The response and its sensitivity still hold."""
        self.fit = self.objective.misfit.at(self.predicted, self.parameter)
        self.penalty = self.objective.penalty.value(self.variable)
        for name in ("gradient", "exact_gradient", "_by_parameter", "_explicit_gradient", "_hessian"):
            self.__dict__.pop(name, None)

    @property
    def noise(self) -> float:
        """The errors of the data relative to their size, or the residuals if those are smaller; at most 0.01.

        The Hessian's condition is about its inverse square, so it says how exact a product has to be.
        """
        square = min(2.0 * self.fit.value + 1e-300, float(self.objective.sampling.measure.sum()))
        return min(float(np.sqrt(square / (self.objective.misfit.scale or square))), 0.01)

    def value(self, weight: float) -> float:
        """misfit + weight × R"""
        return self.fit.value + weight * self.penalty

    def total_gradient(self, weight: float, exact: bool = False) -> Array:
        """The gradient of misfit + weight × R. If `exact`, by an adjoint solve even where J is at hand."""
        by_data = self.exact_gradient if exact else self.gradient
        return by_data + weight * self.objective.penalty.gradient(self.variable)

    def along(self, step: Array, weight: float) -> Callable[[float], tuple[float, "Point"]]:
        """For a line search: the value and the point at any length of the step."""

        def evaluate(length: float) -> tuple[float, Point]:
            trial = self.objective.at(self.objective.variables.project(self.variable + length * step), self.response)
            return trial.value(weight), trial

        return evaluate

    def holding(self, held: Mask) -> "Point":
        """The same point, whose products take no account of these variables."""
        point = copy(self)
        point.map_slope = self.map_slope * ~held
        return point

    def whole_response(self) -> Response:
        """The model's own response, to all experiments. Ranks that share them must each solve for all again."""
        if not isinstance(self.response, SummedResponse):
            return self.response
        return self.objective.model.respond(self.parameter, self.objective.sampling)

    @cached_property
    def dense(self) -> Array | None:
        """Jᵀ with respect to m, where the model can form it more cheaply than it multiplies by it."""
        return self.response.sensitivity() if isinstance(self.response, DenseSensitivity) else None

    def _change(self, direction: Array) -> Array:
        return self.objective.variables.extend(self.map_slope * direction)

    def _restrict(self, by_parameter: Array) -> Array:
        return self.map_slope * by_parameter[self.objective.variables.free]

    def apply(self, direction: Array, dense: bool = True) -> Array:
        """J v"""
        change = self._change(direction)
        if dense and self.dense is not None:
            return (change.astype(self.dense.dtype) @ self.dense).astype(float)
        self.objective.solves += 1
        return self.response.apply(change)

    def transpose(self, weights: Array, dense: bool = True) -> Array:
        """Jᵀ w"""
        if dense and self.dense is not None:
            return self._restrict(self.dense @ weights.astype(self.dense.dtype))
        self.objective.solves += 1
        return self._restrict(self.response.transpose(weights))

    def apply_block(self, directions: Array) -> Array:
        """J times each column."""
        changes = np.zeros((self.objective.space.size, directions.shape[1]))
        changes[self.objective.variables.free] = self.map_slope[:, None] * directions
        if self.dense is not None:
            return (self.dense.T @ changes.astype(self.dense.dtype)).astype(float)
        together = self.response.apply_block if isinstance(self.response, BlockProducts) else None
        return self._in_blocks(changes, len(self.predicted), self.response.apply, together)

    def transpose_block(self, weights: Array) -> Array:
        """Jᵀ times each column."""
        if self.dense is not None:
            found = self.dense @ weights.astype(self.dense.dtype)
        else:
            together = self.response.transpose_block if isinstance(self.response, BlockProducts) else None
            found = self._in_blocks(weights, self.objective.space.size, self.response.transpose, together)
        free = self.objective.variables.free
        found = np.asarray(found if len(free) == len(found) else found[free], dtype=float)
        return found if (self.map_slope == 1.0).all() else np.multiply(found, self.map_slope[:, None], found)

    def _in_blocks(self, block: Array, rows: int, single: Operator, together: Operator | None) -> Array:
        self.objective.solves += block.shape[1]
        model = self.objective.structure
        width = 32 if model is None else min(max(_BLOCK_ENTRIES // (model.nodes * model.experiments), 16), 256)
        width = 16 if width < 20 else 32 * round(width / 32)  # whole blocks of multigrid's, for two threads
        if together and 0 < block.shape[1] <= width:
            return together(block)
        found = np.empty((rows, block.shape[1]))
        for first in range(0, block.shape[1], width):
            columns = block[:, first : first + width]
            images = together(columns) if together else np.transpose([single(column.copy()) for column in columns.T])
            found[:, first : first + width] = images
        return found

    @cached_property
    def _explicit_gradient(self) -> Array:
        """The misfit's partial derivative by m, where m multiplies its terms."""
        coefficient = self.objective.sampling.coefficient
        return np.zeros_like(self.parameter) if coefficient is None else coefficient.T @ self.fit.term

    @cached_property
    def _by_parameter(self) -> Array:
        """The misfit's total derivative by m."""
        self.objective.solves += 1
        return self.response.transpose(self.fit.gradient) + self._explicit_gradient

    @cached_property
    def exact_gradient(self) -> Array:
        """The misfit's gradient by an adjoint solve, whereas a dense sensitivity may be in single precision."""
        return self._restrict(self._by_parameter)

    @cached_property
    def gradient(self) -> Array:
        """The misfit's gradient, from the dense sensitivity if there is one."""
        if self.dense is None:
            return self.exact_gradient
        return self.transpose(self.fit.gradient) + self._restrict(self._explicit_gradient)

    def gauss_newton_action(self, direction: Array) -> Array:
        """JᵀWJ times the direction, with the misfit's Gauss-Newton weights W."""
        return self.transpose(self.fit.gauss_newton_weights * self.apply(direction))

    def require_second_derivatives(self) -> SecondOrder:
        if not isinstance(self.response, SecondOrder):
            raise InputError("this model has no second derivatives; GaussNewton() needs none")
        return self.response

    @cached_property
    def _hessian(self) -> Callable[[Array, Operator], Array]:
        self.objective.solves += 1
        return self.require_second_derivatives().hessian(self.fit.gradient)

    def hessian_action(self, direction: Array) -> Array:
        """The misfit's exact Hessian times the direction: the model's action, and the chain rule for the maps."""
        coefficient, change = self.objective.sampling.coefficient, self._change(direction)
        explicit = np.zeros_like(change)

        def misfit_hessian(data: Array) -> Array:
            if coefficient is None:
                return self.fit.hessian_weights * data
            explicit[:] = coefficient.T @ (self.fit.mixed * data)
            return np.asarray(self.fit.hessian_weights * data + self.fit.mixed * (coefficient @ change))

        through_state = self._hessian(change, misfit_hessian)
        self.objective.solves += 2
        of_map = self._map_curvature * self._by_parameter[self.objective.variables.free] * direction
        return self._restrict(through_state + explicit) + of_map

    def coverage(self) -> Array | None:
        """For each entry of the parameter, Σ |d(residual)/dp| if the sensitivity is at hand, else the model's own."""
        total: Array | None
        if self.dense is not None:
            total = abs(self.dense) @ np.abs(self.fit.slope).astype(self.dense.dtype)
        else:
            total = self.response.coverage(self.fit.slope) if isinstance(self.response, HasCoverage) else None
        return None if total is None else self.objective.variables.extend(np.abs(self._restrict(total)))
