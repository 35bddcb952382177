"""Nested iteration: the problem is solved on a coarser mesh first, and that solution is the first step on its own.

The coarse problem's data are shifted by the difference between the two meshes' predictions at the start. That takes
away most of its discretization error, which it would otherwise try to fit (Brandt 1977).
"""

from dataclasses import replace
from time import perf_counter

import numpy as np

from backsolve.errors import SolveError
from backsolve.inverse.model import Coarsens
from backsolve.inverse.objective import Objective, Point
from backsolve.methods.contract import Method, Step
from backsolve.methods.outer_loop import minimize
from backsolve.methods.weight_rules.contract import Fixed, Rule
from backsolve.methods.weight_rules.discrepancy import Discrepancy
from backsolve.parallel import ranks
from backsolve.progress import phase

_MOST_STEPS = 25


def coarse_step(start: Point, method: Method, rule: Rule) -> tuple[Point, Step] | None:
    """The point that the coarse solution gives, and the step to it. None if there is none, or if it is no lower."""
    objective = start.objective
    model, variables = objective.model, objective.variables
    if not (isinstance(model, Coarsens) and isinstance(rule, Fixed | Discrepancy)):
        return None
    if not objective.penalty or objective.quadratic or not np.array_equal(start.variable, variables.start):
        return None
    try:
        with phase("Solving on a coarser mesh"), ranks.together("a coarser mesh"):
            if (level := model.coarsened()) is None:
                return None
            coarse = Objective(replace(objective.problem, model=level.model))
            if not np.array_equal(coarse.sampling.measure, objective.sampling.measure):
                return None
            coarse.shift_data(coarse.at(coarse.variables.start).predicted, start.predicted)
            outcome = minimize(coarse, method, rule, _MOST_STEPS, None, perf_counter())
            best = outcome.history[outcome.stop.best]
            change = coarse.variables.extend(outcome.iterates[best.iteration] - coarse.variables.start)
            del outcome
        reached = objective.at(variables.project(start.variable + level.prolong(change)[variables.free]))
    except (SolveError, ValueError, IndexError):  # such as from an array of the user's that fits the fine mesh alone
        return None
    if not (best.iteration and best.plausible and reached.value(best.weight) < start.value(best.weight)):
        return None
    return reached, Step(best.weight, 1.0, 0, 1.0, False)
