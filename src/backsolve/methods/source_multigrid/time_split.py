"""Time-split collective Gauss-Seidel (Borzì 2003; Adavani and Biros 2008, Algorithm 6).

At one node and step, the three equations for u, m and λ are solved together. Of that solution only u is kept, going
forwards in time, while a second pass going backwards keeps λ. After each change of λ, m follows from its own equation.
"""

from collections.abc import Callable

import numpy as np

from backsolve.arrays import Array, Indices, Sparse
from backsolve.errors import InputError
from backsolve.kernels.cache import kernel
from backsolve.linalg.direct.multifrontal import with_symmetric_pattern
from backsolve.methods.source_multigrid.coarse_levels import GridLevel


def time_split(level: GridLevel) -> Callable[[Array, Array, Array], tuple[Array, Array, Array]]:
    """The smoother of a level: one sweep from zero, which takes a residual's three blocks to (u, m, λ)."""
    source_problem, penalty = level.problem.source_problem, level.problem.penalty
    if not (np.array_equal(level.points, source_problem.points) and (penalty.diagonal() > 0.0).all()):
        raise InputError("the time-split smoother needs linear elements, a free source at every node, and a weight")
    steps = source_problem.equations.distinct_steps
    present = (
        steps.matrix(np.ones(len(steps.indices)))
        + abs(source_problem.observation_hessian)
        + abs(penalty)
        + abs(level.mass)
    )
    pattern = with_symmetric_pattern(present)
    rows, columns = pattern.tocoo().coords

    def entries(matrix: Sparse) -> Array:
        return np.ravel(matrix[rows, columns])

    step_matrices, storage = (
        np.array([entries(steps.matrix(row)) for row in each]) for each in (steps.step_matrices, steps.storage)
    )
    distinct = {id(matrix): matrix for matrix in source_problem.source}
    number = {key: index for index, key in enumerate(distinct)}
    transposed, diagonal = np.lexsort((rows, columns)), np.flatnonzero(rows == columns)
    matrices = (
        step_matrices,
        storage,
        steps.step_index,
        source_problem.equations.bdf_weights,
        np.array([entries(matrix) for matrix in distinct.values()]),
        np.array([number[id(matrix)] for matrix in source_problem.source]),
        np.ascontiguousarray(source_problem.amplitude, dtype=float),
        entries(source_problem.observation_hessian),
        source_problem.time_weights,
        entries(penalty),
    )

    def sweep(state_rhs: Array, variable_rhs: Array, constraint_rhs: Array) -> tuple[Array, Array, Array]:
        found = np.zeros_like(state_rhs), np.zeros_like(variable_rhs), np.zeros_like(constraint_rhs)
        _sweep(
            pattern.indptr,
            pattern.indices,
            transposed,
            diagonal,
            *matrices,
            state_rhs,
            variable_rhs.copy(),
            constraint_rhs,
            *found,
        )
        return found

    return sweep


@kernel
def _sweep(
    indptr: Indices,
    indices: Indices,
    transposed: Indices,
    diagonal: Indices,
    step_matrices: Array,
    storage: Array,
    step_index: Indices,
    bdf_weights: Array,
    sources: Array,
    source_index: Indices,
    amplitudes: Array,
    observation_hessian: Array,
    time_weights: Array,
    penalty: Array,
    state_rhs: Array,
    variable_rhs: Array,
    constraint_rhs: Array,
    state: Array,
    variable: Array,
    adjoint: Array,
) -> None:
    """One sweep, forwards for u and backwards for λ in turn. `variable_rhs` is kept as the residual for m.

    All matrices are values on one pattern. `transposed` gives each entry's mirror image, `diagonal` each row's pivot.
    """
    count = len(state)
    for visit in range(2 * count):
        step = visit // 2 if visit % 2 == 0 else count - 1 - visit // 2
        matrix, source, amplitude = step_matrices[step_index[step]], sources[source_index[step]], amplitudes[step]
        for node in range(len(variable)):
            state_residual, constraint = state_rhs[step, node], constraint_rhs[step, node]
            for entry in range(indptr[node], indptr[node + 1]):
                other = indices[entry]
                state_residual -= time_weights[step] * observation_hessian[entry] * state[step, other]
                state_residual -= matrix[transposed[entry]] * adjoint[step, other]
                constraint += amplitude * source[entry] * variable[other] - matrix[entry] * state[step, other]
                for back in range(1, bdf_weights.shape[1]):
                    if back <= step:
                        constraint -= (
                            bdf_weights[step, back] * storage[step_index[step], entry] * state[step - back, other]
                        )
                    if step + back < count:
                        later = step + back
                        state_residual -= (
                            bdf_weights[later, back] * storage[step_index[later], entry] * adjoint[later, other]
                        )
            pivot = diagonal[node]
            drive = amplitude * source[pivot]
            gain, observed = drive / penalty[pivot], time_weights[step] * observation_hessian[pivot]
            constraint += gain * variable_rhs[node]
            determinant = matrix[pivot] ** 2 + observed * gain * drive
            if visit % 2 == 0:
                state[step, node] += (gain * drive * state_residual + matrix[pivot] * constraint) / determinant
                continue
            change = (matrix[pivot] * state_residual - observed * constraint) / determinant
            variable_change = variable_rhs[node] / penalty[pivot] + gain * change
            adjoint[step, node] += change
            variable[node] += variable_change
            for entry in range(indptr[node], indptr[node + 1]):
                variable_rhs[indices[entry]] += amplitude * source[entry] * change - penalty[entry] * variable_change
