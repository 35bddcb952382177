"""Draws from a proper prior."""

from collections.abc import Mapping
from math import inf
from numbers import Real

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError, require_count
from backsolve.inverse.maps import Parameterization
from backsolve.inverse.model import Model
from backsolve.inverse.penalty import Penalty
from backsolve.inverse.regularizers import Regularizer
from backsolve.parallel import threads
from backsolve.uncertainty.gaussian import Gaussian, affordable_prior
from backsolve.uncertainty.unfactored import UnfactoredGaussian


def sample_prior(
    model: Model,
    regularizer: Regularizer | Mapping[str, Regularizer],
    count: int,
    *,
    weight: float = 1.0,
    seed: int = 0,
) -> dict[str, Array]:
    """Draw a model's unknowns from the Gaussian prior exp(−weight × R), through the model's own maps.

    Args:
        model: Such as an `Equation`.
        regularizer: `Matern`, `L2`, or `H1` with some mass: one for all unknowns, or a dictionary by name.
        count: The number of draws.
        weight: Of the regularizer. 1 by default.
        seed: Of the draws. 0 by default.

    Returns:
        For each unknown by name, an array with a row for each draw.

    Raises:
        InputError: If the regularizer is no proper Gaussian prior for every unknown.
    """
    require_count("count", count, 1)
    require_count("seed", seed, 0)
    if not hasattr(model, "respond"):
        raise InputError(f"sample_prior takes a model, such as an Equation, not {type(model).__name__}")
    if not (isinstance(weight, Real) and 0.0 < weight < inf):
        raise InputError(f"a prior's weight is a positive number, not {weight!r}")
    space, variables = model.space, Parameterization(model.space, model.maps, model.start, None)
    penalty = Penalty(regularizer, variables, model.start)
    if penalty.families or not penalty.quadratic or variables.boxed:
        raise InputError("only a Gaussian prior can be drawn from: Matern, L2 or H1(mass=...), and no Box")
    precision = penalty.second_order(variables.start)
    if loose := penalty.groups(regularized=False) + penalty.level_free(precision):
        name = next(name for name, where in space.slices.items() if loose[0][0] < where.stop)
        raise InputError(f"the prior leaves the level of {name} free, so it is not proper; Matern and L2 are")
    white = np.random.default_rng(seed).standard_normal((count, space.size)).T
    with threads.blas_threads(1):
        if affordable_prior(penalty, variables.start, space.positions):
            draws = Gaussian(weight * penalty.exact_hessian(variables.start), space.positions).root(white).T
        else:
            draws = UnfactoredGaussian(penalty, precision, space.positions, weight).draws(white).T
    draws = draws - penalty.departure(np.zeros(space.size))
    whole = np.array([variables.forward(draw)[0] for draw in draws])
    return {name: whole[:, where] for name, where in space.slices.items()}
