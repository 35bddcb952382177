"""`solve`: the choice of a method and a rule, a second attempt where the errors may be estimated, and the result."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from numbers import Real
from time import perf_counter
from typing import Any

from backsolve.errors import InputError, require_count
from backsolve.inverse.model import HasNotes, HasStates
from backsolve.inverse.objective import Objective, Point
from backsolve.inverse.problem import Problem
from backsolve.inverse.result import Record, Recovered, Result
from backsolve.methods.choice import Automatic, AutomaticRun
from backsolve.methods.contract import (
    BuildsObjective,
    Iterate,
    Method,
)
from backsolve.methods.outer_loop import Outcome, minimize
from backsolve.methods.reduced.newton_cg import GaussNewton
from backsolve.methods.weight_rules.contract import Fixed, Rule
from backsolve.methods.weight_rules.discrepancy import Discrepancy
from backsolve.parallel import ranks, threads

_UNFITTED = 1.2  # the score above which data count as not fitted


@ranks.all_or_none()
def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    weight: float | Rule | None = None,
    max_iterations: int = 100,
    progress: Callable[[Record], None] | None = None,
    finished: Callable[[Any], None] = lambda _: None,
) -> Result:
    """The public `solve`, without its checkpoint file. A `progress` that is a `CheckpointStore` keeps checkpoints.

    `finished` is given the iterate that the result belongs to, for a later stage to build on.
    """
    began = perf_counter()
    if not isinstance(problem, Problem):
        raise InputError(f"solve takes a Problem, not {type(problem).__name__}")
    if method is not None and (isinstance(method, type) or not isinstance(method, Method)):
        raise InputError(f"expected a method such as GaussNewton(), not {method!r}")
    require_count("max_iterations", max_iterations, 1)
    progress = None if ranks.count() > 1 and ranks.rank() else progress
    estimates_errors = problem.estimate_errors and weight is None
    with threads.blas_threads(1):
        objective = method.objective(problem) if isinstance(method, BuildsObjective) else Objective(problem)
        if objective.penalty.families:
            _require_defaults(method, weight)
            guess = float(objective.sampling.measure.mean())
            return _estimate(objective, (guess, False, estimates_errors), max_iterations, progress, began, finished)
        rule = _rule(weight, objective)
        method = method or Automatic(rule)
        outcome = minimize(objective, method, rule, max_iterations, progress, began)
        best = outcome.history[outcome.stop.best]
        if not estimates_errors or outcome.stop.status == "fitted" or best.score <= _UNFITTED:
            reason = outcome.run.reason if isinstance(outcome.run, AutomaticRun) else ""
            finished(final := outcome.best_iterate(objective))
            return _result(objective, outcome, final, method.name, reason)
        outcome.run, solves = None, objective.solves
        if isinstance(method, BuildsObjective):
            objective = Objective(problem)
            objective.solves = solves
        guess = rule.weight if isinstance(rule, Fixed) else best.weight or 1.0
        settings = guess, not isinstance(rule, Fixed), True
        result = _estimate(objective, settings, max_iterations, progress, outcome.began, finished)
    note = (
        f"With the errors as given, chi2 stayed at {min(record.chi2 for record in outcome.history):.3g} or more in"
        f" {len(outcome.history) - 1} iterations. So the errors and the outliers were estimated from the data."
    )
    return replace(result, notes=(note, *result.notes))


@ranks.all_or_none()
def solve_with_unknown_errors(
    problem: Problem, progress: Callable[[Record], None] | None, tolerated: float = 0.0
) -> Result:
    """Estimate the errors and the weight from the first step on. The stated errors are the least that there can be.

    `tolerated` is as for `EmpiricalBayes`. There may be no change, so it is then no fault if no model explains much.
    """
    began, progress = perf_counter(), None if ranks.count() > 1 and ranks.rank() else progress
    with threads.blas_threads(1):
        objective = Objective(problem)
        settings = 1.0, not objective.penalty.families, True, tolerated
        return _estimate(objective, settings, 100, progress, began, lambda _: None)


def _require_defaults(method: Method | None, weight: float | Rule | None) -> None:
    if weight is not None:
        raise InputError("a learned prior finds its own variance, so it takes no weight")
    if method is not None and not (type(method) is GaussNewton and method.preconditioner is None):
        raise InputError(f"a prior is learned by plain Gauss-Newton steps, not by {method!r}; give no method")


def _estimate(
    objective: Objective,
    settings: tuple[float, bool, bool] | tuple[float, bool, bool, float],
    max_iterations: int,
    progress: Callable[[Record], None] | None,
    began: float,
    finished: Callable[[Any], None],
) -> Result:
    """Solve by `EmpiricalBayes` with these settings."""
    from backsolve.methods.empirical_bayes.run import EmpiricalBayes, EmpiricalBayesRun
    from backsolve.methods.empirical_bayes.verdict import judge, summarize

    method = EmpiricalBayes(*settings)
    outcome = minimize(objective, method, method, max_iterations, progress, began)
    run = outcome.run
    assert isinstance(run, EmpiricalBayesRun)
    outcome.stop = judge(
        outcome.stop, outcome.history[-1], run.iterate, run.errors, inf if method.tolerated else run.scatter
    )
    finished(run.iterate)
    result = _result(objective, outcome, run.iterate, method.name, "")
    columns = {} if run.errors is None else {"error": run.errors.sd, "outlier": 1.0 * run.errors.outliers}
    return replace(result, labels=result.labels | columns, estimates=summarize(run.iterate, run.errors))


def _result(objective: Objective, outcome: Outcome, final: Iterate, method: str, reason: str) -> Result:
    result = Result(
        status=outcome.stop.status,
        message=outcome.stop.message,
        method=method,
        history=tuple(outcome.history),
        best=outcome.stop.best,
        mesh=objective.space.mesh,
        unknowns=_unknowns(objective, final),
        observed=objective.sampling.values,
        predicted=final.predicted,
        residual=final.fit.residual,
        pde_solves=objective.solves,
        seconds=perf_counter() - outcome.began,
        labels=objective.sampling.labels,
        sensors=objective.sampling.sensors,
        reason=reason,
        notes=_notes(final, outcome) if isinstance(final, Point) else (),
        fields=final.response.states() if isinstance(final, Point) and isinstance(final.response, HasStates) else {},
    )
    return objective.gather_result(result)


def _notes(final: Point, outcome: Outcome) -> tuple[str, ...]:
    notes, variables = final.response.notes() if isinstance(final.response, HasNotes) else (), final.objective.variables
    bound = int(((final.variable <= variables.lower) | (final.variable >= variables.upper)).sum())
    if bound and outcome.stop.status == "stalled":
        notes += (f"{bound:,} of {len(final.variable):,} values lie on a bound of the Box, which may prevent the fit.",)
    return notes


def _rule(weight: float | Rule | None, objective: Objective) -> Rule:
    if isinstance(weight, Real | float | int):
        return Fixed(float(weight))
    if weight is None:
        return Fixed(0.0) if not objective.penalty else Fixed(1.0) if objective.penalty.proper else Discrepancy()
    if isinstance(weight, type) or not hasattr(weight, "advise"):
        raise InputError(f"the weight is a number or a rule such as Discrepancy(), not {weight!r}")
    if not objective.penalty:
        raise InputError(f"{weight} chooses the regularizer's weight, but no unknown here is regularized")
    return weight


def _unknowns(objective: Objective, final: Iterate) -> dict[str, Recovered]:
    coverage = final.coverage() if isinstance(final, Point) else None
    return {
        name: Recovered(
            part.kind,
            final.parameter[where],
            part.points,
            {} if coverage is None else {"coverage": coverage[where] / part.volumes},
            logarithmic=objective.variables.is_logarithmic(name),
            zones=getattr(part, "zones", None),
        )
        for (name, part), where in zip(objective.space.parts.items(), objective.space.slices.values(), strict=True)
    }
