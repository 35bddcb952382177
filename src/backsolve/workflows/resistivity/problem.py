"""From a survey and its setting to the problem that is solved."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from backsolve.errors import InputError
from backsolve.files.topography import is_draped
from backsolve.inverse.model import Model
from backsolve.inverse.observations import Observations
from backsolve.inverse.problem import Problem
from backsolve.inverse.regularizers import H1, L2, Huber, Learned, Regularizer, TotalVariation
from backsolve.parallel import threads
from backsolve.physics.resistivity.bodies.rings import ring_doubt
from backsolve.physics.resistivity.forward.survey_model import SurveyModel
from backsolve.physics.resistivity.known.logs import log_data
from backsolve.physics.resistivity.known.places import Columns, on_axes
from backsolve.physics.resistivity.meshing.geometry_2d import dimension
from backsolve.physics.resistivity.meshing.water import on_bed
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.physics.resistivity.survey.screening import screen, with_errors
from backsolve.workflows.resistivity.setting import Setting

_LAYERED = 1e6  # the weight of horizontal change in a sounding
_CONTRAST = 100.0  # how far a plausible resistivity may lie beyond the apparent ones


@dataclass(frozen=True, eq=False)
class SurveyProblem:
    """A problem with its parts. The `survey` has the readings that are used, with their resistances and errors."""

    problem: Problem
    model: SurveyModel
    survey: Survey
    setting: Setting
    regularizer: Regularizer


def prepare(
    survey: Survey,
    error: float | None,
    regularizer: Regularizer | None,
    robust: bool,
    setting: Setting,
    logs: Columns | None = None,
) -> SurveyProblem:
    """Screen the readings, make their model, and add what is known."""
    model: SurveyModel
    with threads.blas_threads(1):
        if setting.is_body:
            from backsolve.physics.resistivity.bodies.selection import body_model

            survey = survey if setting.mesh is not None else _without_ground(survey)
            body, survey = body_model(survey, setting.closed, setting.height, setting.mesh, setting.cell)
            setting = replace(setting, closed=body.closed, height=body.height, mesh=body.space.mesh)
            model, survey = body, with_errors(survey, error)
        else:
            model, survey = _open_ground(survey, error, setting)
        if setting.interfaces is not None:
            interfaces, notes = on_axes(model, setting.interfaces, "interfaces")
            by_depth = "z" in setting.interfaces and "z" not in interfaces
            setting, survey = replace(setting, interfaces=interfaces), survey.noting(*notes)
            if by_depth and not setting.is_body:  # the mesh has its layers at the interfaces
                del model
                model = setting.model(survey)
    resistance, errors = survey.resistance, survey.error
    assert resistance is not None and errors is not None
    survey = survey.noting(*model.notes, *setting.loosen(model))
    low, middle, high = np.percentile(np.abs(model.geometric_factors * resistance), [2, 50, 98])
    if isinstance(regularizer, L2) and regularizer.reference is None:
        regularizer = replace(regularizer, reference=middle)
    regularizer, layered = H1() if regularizer is None else regularizer, not model.closed and _is_sounding(survey)
    if layered and isinstance(regularizer, H1 | TotalVariation | Huber) and regularizer.directions is None:
        regularizer = replace(regularizer, directions=(*[_LAYERED] * (model.space.mesh.dimension - 1), 1.0))
        survey = survey.noting("All readings share one midpoint, as in a sounding, so the ground is taken as layered.")
    if isinstance(regularizer, Learned):
        regularizer = _with_first_guesses(regularizer, layered, model, middle)
    models: list[Model] = [model]
    sets = [Observations(None, resistance, errors, relative=True)]
    if logs is not None:
        logs, notes = on_axes(model, logs, "logs")
        of_logs, samples, note = log_data(model, logs)
        models, sets, survey = [model, of_logs], [*sets, samples], survey.noting(*notes, note)
        low, high = min(low, logs["resistivity"].min()), max(high, logs["resistivity"].max())
    constraints, alone = setting.constraints(model), len(model.space.parts) == 1
    problem = Problem(
        model if logs is None else models,
        sets[0] if logs is None else sets,
        regularizer if alone else {"resistivity": regularizer},
        robust=robust,
        estimate_errors=error is None,
        plausible=constraints.plausible(low / _CONTRAST, high * _CONTRAST),
        **constraints.arguments(middle),
    )
    return SurveyProblem(problem, model, survey, setting, regularizer)


def _without_ground(survey: Survey) -> Survey:
    """The survey of a closed body, which may carry a topography unless its electrodes were put on that."""
    if survey.topography is None:
        return survey
    if is_draped(survey):
        raise InputError(
            "a closed body has no ground surface, so --closed (closed=) does not go with --topography (topography=); "
            "give the true positions as --electrodes (electrodes=)"
        )
    return survey.noting("A closed body has no ground surface, so the topography is not used.")


def _open_ground(survey: Survey, error: float | None, setting: Setting) -> tuple[SurveyModel, Survey]:
    """The model, and the survey of its readings."""
    if survey.buried is None and ring_doubt(survey):
        remedy = "If they are on the rim of a body, give --closed (closed=True) or its --mesh (mesh=)"
        if dimension(survey) == 2:
            raise InputError(f"the electrodes form a ring. {remedy}; if they are in the ground, give --buried all")
        survey = survey.noting(f"The electrodes form a ring, and are imaged as in or on open ground. {remedy}.")
    survey = with_errors(screen(survey if setting.level is None else on_bed(survey, setting.level)), error)
    model = setting.model(survey)
    if survey.resistance is None:
        assert survey.apparent_resistivity is not None
        survey = replace(survey, resistance=survey.apparent_resistivity / setting.stated_factors(survey, model))
        if setting.level is not None:
            survey = survey.noting("The apparent resistivities are taken to hold the factors of dry, level ground.")
    assert survey.resistance is not None
    if (negative := model.geometric_factors * survey.resistance <= 0).any():
        survey = survey.without(negative, "the apparent resistivity is negative")
        del model
        model = setting.model(survey)
    return model, survey


def _is_sounding(survey: Survey) -> bool:
    """Whether all readings lie along the surface about one midpoint."""
    places = survey.electrodes[survey.readings]
    level = len(places) > 2 and survey.readings.min() >= 0 and np.ptp(places[..., -1]) < np.ptp(places[..., 0])
    return bool(level and np.ptp(places.mean(axis=1), axis=0).max() < 1e-3 * np.ptp(places, axis=(0, 1)).max())


def _with_first_guesses(prior: Any, layered: bool, model: SurveyModel, median: float) -> Regularizer:
    """A `LearnedMatern` about the median apparent resistivity, unless it has a reference. A sounding's is layered."""
    if prior.length is None and layered:
        *wide, deep = np.ptp(model.space.mesh.points, axis=0)
        prior = replace(prior, length=(*[10.0 * max(wide)] * len(wide), 0.3 * deep))
    regularizer: Regularizer = replace(prior, reference=median) if prior.reference is None else prior
    return regularizer
