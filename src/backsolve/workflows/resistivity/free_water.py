"""The resistivity of water that is not known.

Water and the top of its bed can stand in for each other. The smoothest fit therefore credits the water with whatever
a thin sediment conducts, as smoothing biases the parametric part of a partial spline (Rice 1986). The remedy is the
same: to smooth less while that part is found. The image is then made with the water held there.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from backsolve.inverse.objective import Point
from backsolve.inverse.problem import data_sets
from backsolve.inverse.result import Record, Result
from backsolve.methods.driver import solve
from backsolve.methods.reduced.newton_cg import GaussNewton
from backsolve.progress import log
from backsolve.workflows.resistivity.problem import SurveyProblem

_UNDERSMOOTHING = 2.0  # by which the weight is divided


def with_unbiased_water(
    first: Result, job: SurveyProblem, progress: Callable[[Record], None] | None, finished: Callable[[Point], None]
) -> Result:
    """From the `first` result, in which water and ground were found together at the weight that the data allow."""
    record = first.history[first.best]
    if "priors" in first.estimates or record.weight * record.regularization <= 1e-3 * record.misfit:
        return first  # nothing was smoothed away
    (models, sets), method = zip(*data_sets(job.problem), strict=True), GaussNewton(tolerance=0.02)
    if "outlier" in first.labels:
        errors = first.labels["error"] * np.where(first.labels["outlier"] > 0, 1e3, 1.0)
        parts = np.split(errors, np.cumsum([np.size(each.values) for each in sets])[:-1])
        sets = tuple(replace(each, sd=sd) for each, sd in zip(sets, parts, strict=True))
    rougher = replace(job.problem, model=list(models), observations=list(sets), start=first.parameter)
    log.info("The water, with less smoothing:")
    water = solve(rougher, method, weight=first.weight / _UNDERSMOOTHING, max_iterations=12, progress=progress)["water"]
    held = replace(job.setting, water=float(water[0])).constraints(job.model)
    problem = replace(job.problem, **held.arguments(float(np.median(first["resistivity"]))))
    log.info("The ground, under water of %.4g ohm m:", water[0])
    return solve(problem, method, progress=progress, finished=finished)
