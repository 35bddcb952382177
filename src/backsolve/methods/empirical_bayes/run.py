"""Gauss-Newton steps, before each of which the errors, the weight and a learned prior are estimated anew."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from backsolve.arrays import Array
from backsolve.inverse.objective import Objective, Point
from backsolve.inverse.result import Record
from backsolve.methods.contract import Step, StepRequest, Stop
from backsolve.methods.empirical_bayes.errors import ErrorEstimate, estimate_errors
from backsolve.methods.empirical_bayes.hyperparameters import learn_hyperparameters
from backsolve.methods.empirical_bayes.linear_model import linear_model
from backsolve.methods.reduced.newton_cg import GaussNewton, NewtonRun
from backsolve.progress import phase

_LEAST_CHI2 = 0.75  # below which a free weight is not lowered, whatever the marginal likelihood says
_LEAST_SHARE = 0.85  # of the chi2 that a learned prior expects, below which its weight is raised
_GAIN = 0.08  # a step that can lower the objective by less than this share is the last
_NIL = 1e-4  # of the misfit: a penalty that means no change, which a still greater weight only drowns in rounding
_ESTIMATES, _STEPS = 7, 11  # steps after which the estimates are held, and after which the run ends


@dataclass(frozen=True)
class EmpiricalBayes:
    """A method and its rule in one. The prior is learned if the problem asks for that.

    Args:
        weight: The regularization weight, or the first guess at it.
        free_weight: Whether the weight is estimated.
        errors: Whether errors and outliers are estimated.
        tolerated: For data that measure a change from the start: an error that never makes an outlier of one.
    """

    weight: float
    free_weight: bool
    errors: bool
    tolerated: float = 0.0
    name: ClassVar[str] = "Gauss-Newton-CG with empirical Bayes"

    def begin(self, objective: Objective, variable: Array) -> "EmpiricalBayesRun":
        return EmpiricalBayesRun(self, objective.at(variable))

    def advise(self, history: Sequence[Record]) -> StepRequest | Stop:
        last = history[-1]
        if last.iteration and (last.settled or last.step_length == 0.0):
            return Stop("converged" if last.settled else "stalled", "No step improves the model.", last.iteration)
        return StepRequest(last.weight if last.iteration else self.weight)

    def best(self, history: Sequence[Record]) -> int:
        return len(history) - 1


class EmpiricalBayesRun:
    """It changes the objective's misfit and regularizer as it goes."""

    def __init__(self, settings: EmpiricalBayes, point: Point) -> None:
        self._settings, self._steps = settings, 0
        self._newton = NewtonRun(GaussNewton(), point)
        self._evidence_weight, self._least_weight = settings.weight, 0.0
        """What the marginal likelihood asks for, and a floor that rises whenever the model turns implausible."""
        self._least_chi2 = _LEAST_CHI2 if settings.free_weight else 0.0
        """Field data hold effects that no model has, and a closer fit than this answers them with false layers."""
        self.errors: ErrorEstimate | None = None
        self.scatter = 1.4826 * float(np.median(np.abs(point.fit.residual * point.objective.misfit.sd)))
        """Of the data about the start, as a standard deviation that outliers do not sway."""

    @property
    def iterate(self) -> Point:
        return self._newton.iterate

    def step(self, request: StepRequest) -> Step:
        with phase("Estimating the errors and the prior"):
            steady = self._steps >= _ESTIMATES or self._estimate()
        if self.errors is not None and self._steps >= _STEPS - 2 and (excess := self.iterate.fit.score**0.5) > 1.0:
            raised = replace(self.errors, sd=excess * self.errors.sd, inflation=excess * self.errors.inflation)
            self._adopt(raised, self.iterate.objective.penalty.hyperparameters)
        weight, self._steps = self._evidence_weight, self._steps + 1
        if self._least_chi2:
            fit = self.iterate.fit
            goal = fit.score * max(self._least_chi2 / max(fit.chi2, 1e-300), 0.05)
            step = self._newton.step(StepRequest(weight, goal, weight))
            if step.gain < _GAIN and step.weight > 2.0 * weight and self.iterate.fit.chi2 > 2.0 * self._least_chi2:
                # Huber's score hardly sees a few large residuals, so the goal has not lowered the weight.
                step = self._newton.step(StepRequest(max(weight, step.weight / 3.0)))
        else:
            step = self._newton.step(StepRequest(weight))
        if self._settings.free_weight and not self.iterate.objective.is_plausible(self.iterate.parameter):
            self._least_weight = self._evidence_weight = 4.0 * step.weight
            return replace(step, settled=self._steps >= _STEPS)
        return replace(step, settled=step.settled or (steady and step.gain < _GAIN) or self._steps >= _STEPS)

    def _estimate(self) -> bool:
        """Update the estimates at the present iterate, and say whether they have hardly changed."""
        point, penalty, steady = self.iterate, self.iterate.objective.penalty, self._steps > 0
        model = linear_model(point, self._newton.regularizer, self._evidence_weight)
        if self._settings.errors:
            earlier, (errors, factor) = (
                self.errors,
                estimate_errors(point, model, self.errors, self._settings.free_weight, self._settings.tolerated),
            )
            if (
                self._settings.tolerated
                and self._steps
                and self._evidence_weight * point.penalty < _NIL * point.fit.value
            ):
                factor = min(factor, 1.0)
            self._evidence_weight = max(factor * self._evidence_weight, self._least_weight)
            self._adopt(errors, penalty.hyperparameters)
            steady = earlier is not None and _alike(earlier, errors)
        if penalty.families:
            learned, determined = learn_hyperparameters(point, model, self._evidence_weight, 3)
            self._least_chi2 = _LEAST_SHARE * (1.0 - determined / len(point.predicted))
            steady &= all(np.abs(learned[name] - penalty.hyperparameters[name]).max() < 0.3 for name in learned)
            self._adopt(self.errors, learned)
        return steady

    def _adopt(self, errors: ErrorEstimate | None, hyperparameters: dict[str, Array]) -> None:
        objective, self.errors = self.iterate.objective, errors
        if errors is not None:
            objective.misfit = objective.misfit.with_errors(errors.sd, errors.outliers)
        objective.penalty.set_hyperparameters(hyperparameters)
        self.iterate.reevaluate()

    def memory(self) -> dict[str, Any]:
        return {
            "newton": self._newton.memory(),
            "steps": self._steps,
            "scatter": self.scatter,
            "weights": (self._evidence_weight, self._least_weight, self._least_chi2),
            "errors": None if self.errors is None else asdict(self.errors),
            "hyperparameters": self.iterate.objective.penalty.hyperparameters,
        }

    def restore(self, memory: dict[str, Any]) -> None:
        self._steps, self.scatter = memory["steps"], memory["scatter"]
        self._evidence_weight, self._least_weight, self._least_chi2 = memory["weights"]
        self._adopt(memory["errors"] and ErrorEstimate(**memory["errors"]), memory["hyperparameters"])
        self._newton.restore(memory["newton"])


def _alike(first: ErrorEstimate, second: ErrorEstimate) -> bool:
    """The errors differ by under 10 %, and under 1.5 % of the data have changed sides."""
    changed = (first.outliers != second.outliers).mean()
    return bool(np.median(np.abs(np.log(second.sd / first.sd))) < 0.1 and changed < 0.015)
