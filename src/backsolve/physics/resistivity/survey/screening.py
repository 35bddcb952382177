"""Which readings can be used, and what their errors are."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from backsolve.arrays import Array, Mask
from backsolve.errors import InputError
from backsolve.physics.resistivity.bodies.rings import ring_doubt
from backsolve.physics.resistivity.survey import halfspace
from backsolve.physics.resistivity.survey.data import POLE, Survey
from backsolve.physics.resistivity.survey.repeats import alike, merge

DEFAULT_ERROR = 0.03
_SMALL_ERROR, _LARGE_ERROR = 0.005, 0.15  # the range of plausible median errors
_NO_VALUES = "the survey has no measured values: it needs r, rhoa, or u and i"


def _places(survey: Survey) -> Array:
    """The coordinates of A, B, M and N in each reading; NaN for a pole."""
    return np.vstack([survey.electrodes, np.full(survey.electrodes.shape[1], np.nan)])[survey.readings]


def screen_geometry(survey: Survey) -> Survey:
    """Drop the readings whose electrodes can measure nothing."""
    survey = survey.without(
        (survey.readings.reshape(-1, 2, 2) == POLE).all(axis=2).any(axis=1),
        "both current or both potential electrodes are at infinity",
    )
    places = _places(survey)
    first, second = np.triu_indices(4, 1)
    return survey.without(
        (places[:, first] == places[:, second]).all(axis=2).any(axis=1),
        "two of the electrodes are in one place",
    )


def with_signs(survey: Survey, factors: Array | None = None) -> Survey:
    """Mend the two conventions under which most apparent resistivities would be negative.

    The geometric `factors` are by default those of a half-space. Those say nothing of a ring, which is left as it is.
    """
    if survey.resistance is None:
        return survey
    if factors is None:
        mended = with_signs(survey, halfspace.geometric_factors(survey))
        return survey if mended is survey or ring_doubt(survey) else mended
    known = np.isfinite(factors) & np.isfinite(survey.resistance) & (factors != 0) & (survey.resistance != 0)
    signs, wanted = np.sign(survey.resistance[known]), np.sign(factors[known])
    wrong = int((signs != wanted).sum())
    if wrong > max(0.8 * len(signs), 2):
        note = (
            f"{wrong} of {len(signs)} resistances have the wrong sign for their electrodes, so all signs are reversed."
        )
        return replace(survey, resistance=-survey.resistance).noting(note)
    if (signs > 0).all() and wrong > max(0.02 * len(signs), 2):
        note = f"No resistance is negative, though {wrong} should be, so each gets the sign of its geometric factor."
        return replace(survey, resistance=np.where(factors < 0, -1.0, 1.0) * survey.resistance).noting(note)
    return survey


def require_values(survey: Survey) -> None:
    """Refuse a survey that has neither resistances nor apparent resistivities."""
    if survey.resistance is None and survey.apparent_resistivity is None:
        if survey.ip is not None:
            raise InputError("the survey has only IP values; give the file of its potentials with it")
        raise InputError(_NO_VALUES)


@np.errstate(all="ignore")
def screen_without_factors(survey: Survey) -> Survey:
    """One reading for each set of four electrodes that has a value: the screening that needs no geometric factors."""
    survey = screen_geometry(survey)
    values = survey.apparent_resistivity if survey.resistance is None else survey.resistance
    if values is None:
        raise InputError(_NO_VALUES)
    return merge(survey.without(~np.isfinite(values) | (values == 0.0), "the value is zero, or not finite"))


@np.errstate(all="ignore")
def screen(survey: Survey, factors: Callable[[Survey], Array] | None = None) -> Survey:
    """Drop the readings that no ground could explain, each kind with a note, and merge repeats and reciprocals.

    `factors` gives the geometric factors of any part of the survey, infinite for a null reading. By default they are
    those of a half-space.
    """

    def apparent(part: Survey) -> Array:
        if factors is None or part.resistance is None:
            return halfspace.apparent_resistivities(part)
        return factors(part) * part.resistance

    require_values(survey)
    survey = screen_geometry(survey)
    survey = with_signs(survey, (factors or halfspace.geometric_factors)(survey))
    null = _null(survey) if factors is None else np.isinf(factors(survey))
    survey = survey.without(null, "M and N lie on one equipotential, so the geometric factor is infinite")
    survey = survey.without(~(np.abs(apparent(survey)) < 1e30), "the value is not finite, or no current flowed")
    survey = survey.without(np.abs(apparent(survey)) < 1e-30, "the value is zero")
    negative = apparent(survey) < 0
    doubtful = alike(survey, negative)[~negative]
    survey = survey.without(negative, "the apparent resistivity is negative")
    return merge(survey.without(doubtful, "a repeat or reciprocal has the opposite sign"))


def _null(survey: Survey) -> Mask:
    terms = halfspace.terms(survey)
    return np.asarray(np.abs(terms.sum(axis=1)) < 1e-7 * np.abs(terms).max(axis=1))


def with_errors(survey: Survey, error: float | None) -> Survey:
    """The survey with the error given, else those that it states, else 3 %. Implausible ones get a note."""
    if error is not None:
        if not 0.0 < error <= 1.0:
            raise InputError(f"the error is a fraction between 0 and 1, such as 0.03 for 3 %, not {error}")
        return replace(survey, error=np.full(len(survey.readings), error))
    stated = np.full(len(survey.readings), np.nan) if survey.error is None else survey.error
    usable = np.isfinite(stated) & (stated > 0)
    if not usable.any():
        return with_errors(survey, DEFAULT_ERROR).noting("No errors are given, so they are taken as 3 %.")
    typical = float(np.median(stated[usable]))
    remedy = f"If {typical:.3g} % is meant, name the column err/%, or give --error (error=)"
    if typical >= 1.0:
        raise InputError(
            f"the errors are about {typical:.3g}, or {100 * typical:.0f} %, but must be fractions. {remedy}"
        )
    if typical > _LARGE_ERROR:
        survey = survey.noting(
            f"The errors are typically {100 * typical:.3g} %, which leaves little to image. {remedy}."
        )
    elif typical < _SMALL_ERROR:
        note = f"The errors are typically {100 * typical:.2g} %, less than any model's; consider --error (error=)."
        survey = survey.noting(note)
    elif (huge := usable & (stated >= 1.0)).any():
        note = f"{huge.sum()} readings have errors of 100 % or more, up to {100 * stated[huge].max():.0f} %"
        survey = survey.noting(f"{note}, and so count for little.")
    if not usable.all():
        note = f"{(~usable).sum()} readings have no positive error, and get the median of the others."
        return replace(survey, error=np.where(usable, stated, typical)).noting(note)
    return survey
