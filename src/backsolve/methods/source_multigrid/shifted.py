"""The reduced Hessian of a steady problem that stands in for the transient one.

A mode u′ + λu = g(t) m adds σ(λ) = Σ τ (u/m)² to the Hessian. That is nearly c/(λ + s)², with c and s such that the two
agree at λ = 0 and as λ → ∞. For a constant source, observed over a time T, c = T and s = √3/T, and the ratio of the two
stays between 1 and 4/3. So with Â = A + sM, the preconditioner inverts c Bᵀ Â⁻ᵀ W Â⁻¹ B + βR, by one factorization of

    [ βR   0   −Bᵀ ]
    [ 0    cW   Âᵀ ]
    [ −B   Â    0  ]

Matrices that vary are averaged over time, B by its root mean square. For a steady problem the inverse is exact.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Operator, Sparse
from backsolve.inverse.objective import Objective
from backsolve.inverse.source_problem import SourceProblem
from backsolve.linalg.direct.multifrontal import Analysis, with_symmetric_pattern
from backsolve.methods.reduced.regularizer_preconditioner import RegularizerPreconditioner
from backsolve.methods.source_multigrid.reduced_hessian import CachedPreconditioner, ReducedHessian

_FLOOR = 1e-2  # of the Hessian's smallest scale, for what neither data nor regularizer determine


@dataclass(frozen=True)
class Shifted:
    """For `GaussNewton` and `Newton`: preconditions the reduced Hessian of a source problem, on any mesh.

    It inverts the Hessian of a steady problem whose operator A is shifted to A + sM, by one sparse factorization for
    each weight. The shift s is fitted to the times of the source and of the data; for a steady equation the inverse is
    exact. The equation must be linear in u, with the unknown in its source, or else steady with up to four
    experiments. There are no arguments.
    """

    def begin(self, objective: Objective, regularizer: RegularizerPreconditioner) -> CachedPreconditioner:
        return CachedPreconditioner(
            "Shifted()", regularizer, partial(shifted_inverse, objective.volumes, objective.positions)
        )


def _mean(matrices: list[Sparse], weights: Array) -> Sparse:
    """Σ weight × matrix"""
    if all(matrix is matrices[0] for matrix in matrices):
        return weights.sum() * matrices[0]
    return sum(weight * matrix for weight, matrix in zip(weights, matrices, strict=True))


def _mean_source(source_problem: SourceProblem) -> tuple[Sparse, Array]:
    """One matrix B and amplitudes g[n], such that g[n] B is near the source of each step."""
    sources = list(source_problem.source)
    if all(matrix is sources[0] for matrix in sources):
        return sources[0], source_problem.amplitude
    weights = source_problem.step_sizes / source_problem.step_sizes.sum() * source_problem.amplitude**2
    typical = _mean([matrix.power(2) for matrix in sources], weights).sqrt()
    signs = np.array([np.sign(matrix.sum()) or 1.0 for matrix in sources])
    norms = np.array([np.linalg.norm(matrix.data) for matrix in sources]) / np.linalg.norm(typical.data)
    return typical.multiply(_mean(sources, weights * signs).sign()).tocsr(), source_problem.amplitude * signs * norms


def _scale_and_shift(source_problem: SourceProblem, amplitude: Array) -> tuple[float, float]:
    """c and s. If the source is off whenever there are data, σ falls faster than any power, and s is 1/T."""
    bdf_weights = source_problem.equations.bdf_weights
    fast = float(source_problem.time_weights @ amplitude**2)
    if not bdf_weights.any():
        return fast, 0.0
    integral = np.zeros(len(bdf_weights) + bdf_weights.shape[1])
    for step, row in enumerate(bdf_weights):
        integral[step] = (amplitude[step] - row[1:] @ integral[step - np.arange(1, len(row))]) / row[0]
    slow = float(source_problem.time_weights @ integral[: len(bdf_weights)] ** 2) or 1.0
    shift = float(np.clip(np.sqrt(fast / slow), 1.0 / source_problem.step_sizes.sum(), bdf_weights[:, 0].max()))
    return slow * shift**2, shift


def shifted_inverse(volumes: Array, positions: Array, problem: ReducedHessian, share: float = _FLOOR) -> Operator:
    """Factor the shifted KKT matrix, and give the inverse of its Schur complement c Bᵀ Â⁻ᵀ W Â⁻¹ B + βR.

    The diagonal of βR is raised to at least this `share` of the Hessian's smallest scale.
    """
    source_problem, equations = problem.source_problem, problem.source_problem.equations
    source, amplitude = _mean_source(source_problem)
    scale, shift = _scale_and_shift(source_problem, amplitude)
    step_fractions = source_problem.step_sizes / source_problem.step_sizes.sum()
    operator = _mean(list(equations.operator), step_fractions) + shift * _mean(list(equations.storage), step_fractions)
    observation_hessian = scale * source_problem.observation_hessian

    # Scaled so that Â, B and βR have entries near 1, as pivots are sought within each front alone.
    state = 1.0 / np.sqrt(abs(operator).sum(axis=1))
    misfit_diagonal = source.power(2).T @ state**4 * observation_hessian.diagonal().mean()
    floor = share * np.median((misfit_diagonal / volumes)[misfit_diagonal > 0.0]) * volumes
    penalty = problem.penalty + sparse.diags_array(np.maximum(floor - problem.penalty.diagonal(), 0.0))
    variable = 1.0 / np.sqrt(penalty.diagonal())
    balance = float(np.max(state * (abs(source) @ variable)))
    scales = np.concatenate([variable, state * balance, state / balance])

    blocks = [[penalty, None, -source.T], [None, observation_hessian, operator.T], [-source, operator, None]]
    matrix = sparse.block_array(blocks, format="csr")
    matrix.data *= np.repeat(scales, np.diff(matrix.indptr)) * scales[matrix.indices]
    graph = with_symmetric_pattern(
        sparse.block_array([[penalty, None], [source, abs(operator) + abs(observation_hessian)]])
    )
    nodes = np.append(np.arange(graph.shape[0]), len(variable) + np.arange(len(state)))  # u and λ have one node
    factor = Analysis(graph, np.vstack([positions, equations.positions]), nodes).pivoted(matrix, True)

    def apply(residual: Array) -> Array:
        rhs = np.append(variable * residual, np.zeros(2 * len(state)))
        return np.asarray(variable * factor.solve(rhs)[: len(variable)])

    return apply
