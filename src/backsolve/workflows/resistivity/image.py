"""A solve's result as the image of a survey: its units, its account of the readings, and what may follow it."""

from dataclasses import replace
from typing import Any

import numpy as np

from backsolve.arrays import Array
from backsolve.inverse.problem import data_sets
from backsolve.inverse.result import Estimates, Result, median_misfit
from backsolve.inverse.sensors import suspect_sensors
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.physics.resistivity.survey.halfspace import apparent_resistivities, buried
from backsolve.physics.resistivity.survey.screening import screen_geometry, with_signs
from backsolve.workflows.resistivity.problem import SurveyProblem
from backsolve.workflows.resistivity.stages import of_rows, with_stage

_WET = 30.0  # Ω·m, below which the ground in a hollow may be water
_FRESH = 100.0  # Ω·m, below which it may be if the banks have twice as much


def as_image(result: Result, job: SurveyProblem, given: Survey, colour_range: tuple[float, float] | None) -> Result:
    """The result of a job's problem. `given` is the survey before it was screened."""
    model, setting = job.model, job.setting
    stated = np.concatenate([np.asarray(each.sd, dtype=float) for _, each in data_sets(job.problem)])
    labels = {"error": stated, "outlier": np.zeros(len(stated))} | result.labels
    result = replace(result, labels=labels, axes=model.axes, notes=(*job.survey.notes, *result.notes))
    if "set" in labels:
        logs, result = of_rows(result, labels["set"] == 2), of_rows(result, labels["set"] == 1)
        result = with_stage(result, "logs", logs, "")
    ends = None if colour_range is None else (float(colour_range[0]), float(colour_range[1]))
    unknowns = {name: replace(each, unit="Ω·m", logarithmic=True) for name, each in result.unknowns.items()}
    image = replace(unknowns["resistivity"], colour_range=ends)
    if "coverage" in image.extras:
        density = model.without_padding(image.extras["coverage"])
        image = replace(image, extras=image.extras | {"coverage": density / (density.max() or 1.0)})
    factors = model.geometric_factors
    labels = {name: result.labels[name] for name in (*"abmn", "error")} | {
        "k": factors,
        "rhoa_observed": factors * result.observed,
        "rhoa_predicted": factors * result.predicted,
        "outlier": result.labels["outlier"],
    }
    overlays = {} if setting.level is None else {"water": np.array([setting.level])}
    if model.space.mesh.dimension == 2 and len(edges := setting.loose_edges(model)):
        overlays["interfaces"] = edges
    result = replace(result, unknowns=unknowns | {"resistivity": image}, labels=labels, overlays=overlays)
    result = _with_account(result, None if setting.is_body else given, stated[: len(factors)])
    if "water" in unknowns and setting.water is None:
        result = replace(result, message=f"{result.message} The water has {result['water'][0]:.4g} Ω·m.")
    if setting.level is None and not setting.is_body and model.axes == "xz":
        result = replace(result, notes=(*result.notes, *_lake_note(result, job.survey)))
    return replace(result, state=_state(result, job))


def _state(result: Result, job: SurveyProblem) -> dict[str, Any]:
    """What `time_lapse` starts from."""
    plan = {name: getattr(job.survey, name) for name in ("electrodes", "readings", "topography", "buried")}
    return {
        "setting": job.setting.stored(),
        "first_plan": plan,
        "plan": plan,
        "first": (first := result.parameter),
        "latest": first,
        "baseline": result.observed,
        "change": np.zeros(len(result.observed)),
        "error": float(np.median(result.labels["error"])),
    }


def _lake_note(result: Result, survey: Survey) -> list[str]:
    """A note, if the line dips between two banks over ground that conducts like water."""
    assert result.sensors is not None and result.mesh.shape is not None
    points = np.unique(result.sensors[~buried(survey)], axis=0)
    if len(points) < 6:
        return []
    x, z = points.T
    level = np.minimum(np.maximum.accumulate(z), np.maximum.accumulate(z[::-1])[::-1])
    wet = level - z > 0.1 * np.median(np.diff(x))
    if wet.sum() < 4 or (level - z).max() < 0.4 * np.median(np.diff(x)):
        return []
    top = slice(2 * result.mesh.shape[0])
    order = np.argsort(result.mesh.centres[top, 0])
    values = np.interp(x, result.mesh.centres[top, 0][order], result["resistivity"][top][order])
    bed, banks = float(np.median(values[wet])), float(np.median(values[~wet]))
    if bed > _WET and (bed > _FRESH or bed > 0.5 * banks):
        return []
    return [
        f"The line dips like a lake bed from x = {x[wet].min():.6g} to {x[wet].max():.6g}, over only {bed:.2g} Ω·m."
        f" If water covers it, the image is wrong: give its level, such as --water {level[wet].max():.6g} (water=)."
    ]


def _with_account(result: Result, survey: Survey | None, stated: Array) -> Result:
    """The result with all of its `estimates`, also where the errors were those `stated`.

    An electrode is suspect too if it accounts for many of the readings of this `survey` over open ground that
    were dropped as zero or negative.
    """
    plain = Estimates(n_outliers=0, suspects=(), relative_error=float(np.median(stated)), absolute_error=0.0)
    found = plain | result.estimates
    found["median_misfit_percent"] = median_misfit(result.observed, result.predicted)
    if survey is None:
        return replace(result, estimates=found)
    survey = with_signs(screen_geometry(survey))
    dropped = ~(apparent_resistivities(survey) > 0.0)
    dead = set((suspect_sensors(1.0 * dropped, survey.readings)[0] + 1).tolist()) - set(found["suspects"])
    found["suspects"] = tuple(sorted(dead | set(found["suspects"])))
    numbers = ", ".join(map(str, sorted(dead)))
    note = f" Suspect electrode{'s' * (len(dead) > 1)}, for many zero or negative readings: {numbers}."
    return replace(result, estimates=found, message=result.message + note * bool(dead))
