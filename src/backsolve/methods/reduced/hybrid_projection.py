"""Hybrid projection: a Gauss-Newton step and its regularization weight, found together.

In the subspace of a `ProjectedModel` the linearized fit can be predicted for every weight β at no cost, so β is chosen as
the subspace grows (Lampe, Reichel and Voss 2012). Whenever the loop ends, the step descends for its own β.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.linalg import eigh

from backsolve.arrays import Array
from backsolve.errors import SolveError
from backsolve.methods.reduced.krylov_model import KrylovModel, ProjectedModel, SearchDirection

_FIRST_SIZE = 16  # with nothing known of the weight, the small subspace is what regularizes
_FIRST_LEAST = 8  # fewer fit so little that the first weight comes out far too large
ERROR = 0.2  # of the step, in the Hessian's norm


def hybrid_projection_step(model: ProjectedModel, goal: float, floor: float) -> SearchDirection:
    """The step at the largest weight, `floor` or more, whose linearized score meets the goal. The model must be new."""
    objective = model.point.objective
    limit = model.room if floor else min(model.room, _FIRST_SIZE)
    # The first model of total variation holds only for short steps, so there a weight too large does good.
    least = _FIRST_LEAST if not floor and objective.penalty.quadratic else 3
    coefficients: Array = np.zeros(0)
    weight, choose_at = floor or 1.0, 1
    if isinstance(model, KrylovModel):
        vector, remaining = model.precondition(model.gradient(coefficients, floor), weight)
        grow: Callable[[], bool] = partial(model.expand, vector)
        # With the first vector's H, this estimates the largest eigenvalue of R⁻¹H, far above which a weight is infinite.
        stretch = weight * float(vector @ (objective.volumes * vector)) / (2.0 * remaining or 1.0)
    else:  # the other models are used only once there is a floor, which then sets the ceiling too
        (grow, remaining), stretch = model.improvement(coefficients, weight), 0.0
    while model.count < limit:
        exhausted = not grow()
        if (count := model.count) == 0:
            break
        blocks, slopes = model.blocks, model.slopes
        ceiling = max(1e5 * blocks[0, 0, 0] * stretch, 1e3 * floor) or 1.0
        chosen = count >= choose_at or count == limit or exhausted
        if chosen:
            solve = _projected_solver(blocks, slopes, weight if floor else None)
            weight = _weight_for_score(
                lambda beta: model.score(solve(beta)),  # noqa: B023
                goal,
                floor or 1e-20 * ceiling,
                ceiling,
                0.02 if floor else 0.5,
            )
            coefficients, choose_at = solve(weight), count + 1 + count // 6
        else:
            coefficients = np.linalg.solve(blocks[0] + weight * blocks[1], -slopes[0] - weight * slopes[1])
        grow, remaining = model.improvement(coefficients, weight)
        if exhausted or (chosen and count >= least and remaining <= ERROR**2 * model.decrease(coefficients, weight)):
            break
    return SearchDirection(
        model.step(coefficients), weight, model.count, remaining, model.decrease(coefficients, weight)
    )


def _projected_solver(blocks: Array, gradients: Array, near: float | None) -> Callable[[float], Array]:
    """Diagonalize both small Hessians at once. Returns the minimizer as a function of β."""
    data, penalty = np.trace(blocks[0]), np.trace(blocks[1])
    balance = near or (data / penalty if data > 0.0 and penalty > 0.0 else 1.0)
    total = blocks[0] + balance * blocks[1]
    # Products in single precision can leave the sum indefinite, by more the wider the errors range.
    shift = 1e-7 * np.diagonal(blocks[0]) + 1e-14 * np.trace(total) + 1e-300
    for factor in (1.0, 1e2, 1e4, 1e6):
        with suppress(np.linalg.LinAlgError):
            eigenvalues, vectors = eigh(balance * blocks[1], total + np.diag(factor * shift), check_finite=False)
            break
    else:
        raise SolveError("the Gauss-Newton matrix is not positive; are some errors far too small?")
    eigenvalues = np.clip(eigenvalues, 0.0, 1.0 - 1e-15)
    by_data, by_penalty = gradients @ vectors

    def solve(weight: float) -> Array:
        return np.asarray(
            -vectors @ ((by_data + weight * by_penalty) / (1.0 - eigenvalues + weight / balance * eigenvalues))
        )

    return solve


def _weight_for_score(score: Callable[[float], float], goal: float, low: float, high: float, forgone: float) -> float:
    """Bisect for the goal. If it is out of reach, forgo that share of what could be had: it is noise."""
    roughest, smoothest = score(low), score(high)
    if roughest > goal:
        goal = roughest + forgone * min(max(smoothest - roughest, 0.0), roughest)
    for _ in range(14):
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if score(middle) <= goal else (low, middle)
    return float(low)
