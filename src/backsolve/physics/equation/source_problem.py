"""An equation's linearization as a `SourceProblem`."""

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Sparse
from backsolve.inverse.model import Response, Sampling
from backsolve.inverse.source_problem import MOST_COUPLED, SourceProblem
from backsolve.linalg.space_time import SpaceTimeOperator, map_distinct
from backsolve.physics.equation.discretization import Discretization
from backsolve.physics.equation.forward import SteadyLinearization
from backsolve.physics.equation.transient.linear_stepper import LinearStepper
from backsolve.physics.equation.transient.time_integration import TransientResponse


def source_problem(
    discretization: Discretization, response: Response, sampling: Sampling, gauss_newton_weights: Array
) -> SourceProblem | None:
    """The `SourceProblem` of a response, or None if it has none.

    A steady equation has one if its Jacobians are the same in all experiments, or if these are few enough to be taken
    as one. A transient one must be linear in u, with the unknown in its loads.
    """
    if discretization.weak.saddle_point:
        return None
    free = np.flatnonzero(~discretization.weak.fixed)
    sizes: Array
    amplitude: Array
    if isinstance(response, SteadyLinearization):
        steady, count = response.equations, discretization.shape[1]
        each = [steady.parameter_jacobian[index::count] for index in range(count)]
        if len(steady.jacobians) > 1 or any((matrix != each[0]).nnz for matrix in each):
            return _as_one_experiment(discretization, response, sampling, gauss_newton_weights)
        operator = discretization.basis.pattern.matrix(steady.jacobians[0])[free][:, free]
        equations = SpaceTimeOperator(
            [0.0 * operator], [operator], np.zeros((1, 1)), discretization.basis.positions[free]
        )
        sizes, (source, amplitude) = np.ones(1), (each[:1], np.ones(1))
    elif (
        isinstance(response, TransientResponse)
        and isinstance(response.stepper, LinearStepper)
        and response.stepper.source_only
    ):
        equations = response.stepper.recurrence()
        sizes, (source, amplitude) = response.integrator.steps.sizes, response.stepper.sources()
    else:
        return None
    observation_hessian, time_weights = _observation_hessian(discretization, sampling.matrix, gauss_newton_weights)
    source = map_distinct(lambda matrix: -matrix[free], source)
    observation_hessian, time_weights = observation_hessian[free][:, free], time_weights[-len(sizes) :]
    return SourceProblem(
        equations, sizes, source, amplitude, observation_hessian, time_weights, discretization.basis.points[free]
    )


def _as_one_experiment(
    discretization: Discretization, response: SteadyLinearization, sampling: Sampling, gauss_newton_weights: Array
) -> SourceProblem | None:
    """The problem whose state holds those of all experiments."""
    basis, count = discretization.basis, discretization.shape[1]
    if count > MOST_COUPLED:
        return None
    free = np.flatnonzero(~discretization.weak.fixed.repeat(count))
    operator, observed = response.equations.state_jacobian[free][:, free], sampling.matrix[:, free]
    hessian = (observed.T @ sparse.diags_array(gauss_newton_weights) @ observed).tocsr()
    source = -response.equations.parameter_jacobian[free]
    return SourceProblem.steady(operator, source, hessian, basis.positions[free // count], basis.points[free // count])


def _observation_hessian(
    discretization: Discretization, matrix: Sparse, gauss_newton_weights: Array
) -> tuple[Sparse, Array]:
    """The misfit's Hessian summed over times and experiments, and the fraction of it at each time."""
    nodes, experiments = discretization.shape
    step, node = np.divmod(matrix.indices // experiments, nodes)
    spatial = sparse.csr_array((matrix.data, node, matrix.indptr), shape=(len(gauss_newton_weights), nodes))
    weights = np.abs(matrix.data) * np.repeat(gauss_newton_weights * abs(matrix).sum(axis=1), np.diff(matrix.indptr))
    time_weights = np.bincount(step, weights, matrix.shape[1] // (nodes * experiments))
    return (spatial.T @ (sparse.diags_array(gauss_newton_weights) @ spatial)).tocsr(), time_weights / time_weights.sum()
