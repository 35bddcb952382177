"""Later dates of a survey, each imaged as a change from the first.

A reading's lasting error is its ratio to the prediction at the first date that has it, and later values are divided by
that (Daily et al. 1992; LaBrecque and Yang 2001). What is left is the fresh error, which is found together with the
weight by empirical Bayes. The change is compact in space. In time it is a first-order autoregression: it is
compared with the change of the date before, times the share of that which the new data still show. So a date depends
only on those before it, and the work and the memory of each are the same.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from time import perf_counter
from typing import Any

import numpy as np

from backsolve.arrays import Array, Indices, Mask, Sparse
from backsolve.errors import InputError
from backsolve.inverse.compact import Compact
from backsolve.inverse.observations import Observations
from backsolve.inverse.problem import Problem
from backsolve.inverse.regularizers import Regularizer
from backsolve.inverse.result import Record, Recovered, Result
from backsolve.mesh.locate import nearest_cells
from backsolve.mesh.space import Space
from backsolve.methods.driver import solve, solve_with_unknown_errors
from backsolve.methods.reduced.newton_cg import GaussNewton
from backsolve.parallel import threads
from backsolve.physics.affine.elements import selection
from backsolve.physics.resistivity.forward.repeated import DateModel
from backsolve.physics.resistivity.survey.data import POLE, Survey
from backsolve.progress import log
from backsolve.workflows.resistivity.dates import Date, matched
from backsolve.workflows.resistivity.setting import Setting, of_same_kind
from backsolve.workflows.resistivity.stages import with_stage

_LEAST_ERROR = 0.001  # of a ratio between two dates
_MODEL_ERROR = 0.04  # of the logarithm of that ratio, for no mesh holds an uneven change exactly
_GROSS = 4.0  # times the first date's error, beyond which its reading may have been a passing fault
_FEATURE = 0.1  # of the electrodes' extent: the size of a typical change
_LEAST_CHANGE = 0.003  # of the logarithm, that counts as one
_CONTRAST = 100.0  # how far a plausible resistivity may lie beyond those of the first date


def time_lapse(
    result: Result,
    surveys: Sequence[Survey],
    *,
    error: float | None = None,
    regularizer: Regularizer | None = None,
    progress: Callable[[Record], None] | None = None,
) -> Result:
    """Image how the resistivity has changed at later dates, on the first date's cells and with its setting.

    Errors that the dates share cancel. Electrodes are matched by their places, and the readings may differ.

    Args:
        result: What `invert` returned for the first date; or what this function did, to add dates without redoing any.
            It may have been stored and loaded.
        surveys: The later dates, in their order.
        error: The standard deviation of a reading's ratio between two dates, such as 0.01. By default it is estimated
            for each date, and outliers are set aside.
        regularizer: On the logarithm of the change, such as `H1()` for a smooth one. The default favours changes that
            are local and have sharp edges.
        progress: Called with the record of every iterate.

    Returns:
        The result with the unknowns `ratio_2`, `ratio_3` and so on, each a date's resistivity over the first date's.
        Its `stages` have the fit of each, as "date 2", "date 3" and so on.
    """
    began = perf_counter()
    if not isinstance(result, Result) or "rhoa_observed" not in result.labels:
        raise InputError("time_lapse takes the result that invert gave for the first date, and then the later surveys")
    if "setting" not in result.state:
        raise InputError("this result is of format version 1, which kept too little to go on; invert its survey again")
    surveys = [surveys] if isinstance(surveys, Survey) else list(surveys)
    if not surveys or not all(isinstance(survey, Survey) for survey in surveys):
        raise InputError("the later dates are a list of one Survey or more, as read_survey gives")
    if error is not None and not (isinstance(error, Real) and 0.0 < error <= 1.0):
        raise InputError(f"the error is a fraction between 0 and 1, such as 0.01 for 1 %, not {error}")
    with threads.blas_threads(1):
        first_number = 2 + sum(name.startswith("ratio_") for name in result.unknowns)
        dates, series = matched(Survey(**result.state["plan"]), surveys, first_number), _Series(result.state)
        for date in dates:
            log.info("Date %d of %d:", date.number, dates[-1].number)
            stage = series.solve(date, error, regularizer, progress)
            result = _with_date(result, date.number, stage, series.state)
    return replace(result, state=series.state, seconds=result.seconds + perf_counter() - began)


class _Series:
    """The model of all dates' readings, and what one date hands on to the next.

    The `state` has the first and the latest resistivities. For each reading it has the `baseline`, which is what the
    first date measured or would have, and the logarithm of the `change` that the latest model gives it.
    """

    def __init__(self, state: dict[str, Any]) -> None:
        self.state, self._setting = state, Setting(**state["setting"])
        plan = Survey(**state["first_plan"])
        self._model, self._readings = self._setting.model(plan), plan.readings
        self._setting.loosen(self._model)
        self._space, self._constraints = self._model.space, self._setting.constraints(self._model)
        if self._space.size != len(state["first"]):
            raise InputError("this version meshes the first date otherwise than the result has it; invert it again")
        self._extent = float(np.ptp(plan.electrodes[np.unique(plan.readings.clip(0))], axis=0).max())
        self._predicted: Array = np.empty(0)
        """By the first date's image."""

    def _adopt(self, plan: Survey) -> None:
        """Model the readings of all dates so far. Later dates have no say, so that they can be added afterwards."""
        if len(plan.readings) == len(self._predicted):
            return
        if len(plan.readings) > len(self._readings):
            self._model, self._readings = self._setting.model(plan), plan.readings
        state, self._transfer = self.state, _transfer(self._space, self._model.space)
        self._factors = self._setting.stated_factors(plan, self._model)
        self._predicted = self._model.respond(self._transfer @ state["first"]).predicted
        more = len(plan.readings) - len(state["baseline"])
        self.state = state | {
            "plan": {name: getattr(plan, name) for name in state["plan"]},
            "baseline": np.append(state["baseline"], np.full(more, np.nan)),
            "change": np.append(state["change"], np.zeros(more)),
        }

    def solve(
        self,
        date: Date,
        error: float | None,
        regularizer: Regularizer | None,
        progress: Callable[[Record], None] | None,
    ) -> Result:
        """Image one date, and move the state on to it."""
        self._adopt(date.plan)
        state = self.state
        survey, rows, measured = self._measured(date)
        predicted, baseline = self._predicted[rows], state["baseline"][rows]
        new = np.isnan(baseline) | _recovered(measured / predicted, baseline / predicted, state["error"])
        ratio = measured / np.where(new, predicted, baseline)
        sd = np.hypot(error or _LEAST_ERROR, new * state["error"])
        uneven = np.log(ratio / np.median(ratio))
        sd = np.hypot(sd, _MODEL_ERROR * np.hypot(uneven, 2.0 * _change_nearby(uneven, self._readings[rows])))
        memory = _persistence(np.log(ratio[~new]), state["change"][rows[~new]])
        expected = state["first"] * (state["latest"] / state["first"]) ** memory
        reference = expected[self._space.slices["resistivity"]]
        if regularizer is None:
            regularizer = Compact(reference=reference, length=_FEATURE * self._extent, least=_LEAST_CHANGE)
        else:
            regularizer = of_same_kind(regularizer, reference)
        problem = Problem(
            DateModel(self._model, self._space, self._transfer, rows, self._readings[rows]),
            Observations(None, predicted * ratio, sd, relative=True),
            {"resistivity": regularizer},
            plausible=self._constraints.plausible(state["first"].min() / _CONTRAST, state["first"].max() * _CONTRAST),
            **self._constraints.arguments(expected),
        )
        if error is None:
            stage = solve_with_unknown_errors(problem, progress, state["error"] / 2.0)
        else:
            stage = solve(problem, GaussNewton(tolerance=0.02), progress=progress)
        fitted, change, baseline = stage.predicted / predicted, memory * state["change"], state["baseline"].copy()
        change[rows] = np.log(np.maximum(fitted, 1e-6))
        trusted = new & (stage.labels.get("outlier", np.zeros(len(rows))) == 0.0)
        baseline[rows[trusted]] = (measured / fitted)[trusted]
        self.state = state | {"latest": stage.parameter, "change": change, "baseline": baseline}
        notes = [f"{new.sum()} readings have no sound earlier value to cancel their errors."] * bool(new.any())
        labels = {"error": sd} | stage.labels | {"ratio_observed": ratio, "ratio_predicted": fitted}
        return replace(stage, labels=labels, notes=(*survey.notes, *notes, *stage.notes))

    def _measured(self, date: Date) -> tuple[Survey, Indices, Array]:
        """The readings whose sign is that of the first date's image, with their rows and their resistances."""
        survey, rows = date.survey, date.rows
        if survey.resistance is not None:
            measured = date.signs * survey.resistance
        else:
            assert survey.apparent_resistivity is not None
            measured = survey.apparent_resistivity / self._factors[rows]
        wrong = measured * self._predicted[rows] < 0.0
        if survey.resistance is not None and (wrong.mean() > 0.8 or (survey.resistance > 0.0).all()):
            turned = wrong if (survey.resistance > 0.0).all() else np.ones_like(wrong)
            measured, wrong = np.where(turned, -measured, measured), wrong ^ turned
        wrong |= ~np.isfinite(measured) | (self._predicted[rows] * self.state["baseline"][rows] <= 0.0)
        try:
            return survey.without(wrong, "the sign is not that of the first date"), rows[~wrong], measured[~wrong]
        except InputError as error:
            raise InputError(f"date {date.number}: {error}") from None


def _transfer(first: Space, other: Space) -> Sparse:
    """From the first date's unknowns to those of a model whose readings have given it other cells."""
    if np.array_equal(first.mesh.points, other.mesh.points):
        return selection(np.arange(first.size), first.size)
    cells = nearest_cells(first.mesh, other.mesh.centres)[0]
    return selection(np.append(cells, np.arange(len(first.mesh.cells), first.size)), first.size)


def _recovered(measured: Array, baseline: Array, error: float) -> Mask:
    """The readings whose baseline is far off and that are not so now. Both are ratios to the first date's image."""
    now, then = np.log(measured), np.log(baseline)
    return np.asarray((np.abs(then) > _GROSS * error) & (np.abs(now) < np.abs(now - then)))


def _change_nearby(change: Array, readings: Indices) -> Array:
    """For each reading, the mean over its electrodes of the median change of their readings.

    Large changes near its electrodes may cancel in a reading, while the model's errors in them do not.
    """
    from scipy import ndimage

    electrodes, places = np.unique(readings, return_inverse=True)
    medians = ndimage.median(np.repeat(np.abs(change), 4), places.ravel(), np.arange(len(electrodes)))
    return np.asarray(np.average(medians[places.reshape(-1, 4)], axis=1, weights=readings != POLE))


def _persistence(observed: Array, earlier: Array) -> float:
    """The share of the earlier change of the data that these still show, from 0 to 1; outliers hardly sway it."""
    if not earlier.any():
        return 0.0
    limit = 3.0 * np.abs(earlier).max()
    return float(np.clip(np.clip(observed, -limit, limit) @ earlier / (earlier @ earlier), 0.0, 1.0))


def _with_date(result: Result, number: int, stage: Result, state: dict[str, Any]) -> Result:
    image, count = result.unknowns["resistivity"], len(stage["resistivity"])
    ratio = (state["latest"] / state["first"])[:count][state.get("shown", slice(None))]
    unknowns = result.unknowns | {f"ratio_{number}": Recovered("cells", ratio, image.points, logarithmic=True)}
    notes = [f"Date {number}: {note}" for note in stage.notes if note not in result.notes]
    if "water" in stage.unknowns and state["setting"]["water"] is None:
        notes.append(f"Date {number}: the water has {stage['water'][0]:.4g} Ω·m.")
    result = replace(result, unknowns=unknowns, notes=(*result.notes, *notes))
    return with_stage(result, f"date {number}", stage, "" if stage.success else f"Date {number}: {stage.message}")
