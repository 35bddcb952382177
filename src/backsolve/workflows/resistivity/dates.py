"""The readings of a repeated survey, matched from date to date."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError
from backsolve.physics.resistivity.meshing.burial import nearest_distances
from backsolve.physics.resistivity.survey.data import POLE, Survey
from backsolve.physics.resistivity.survey.halfspace import buried
from backsolve.physics.resistivity.survey.joining import with_axes
from backsolve.physics.resistivity.survey.repeats import equivalent_readings
from backsolve.physics.resistivity.survey.screening import screen_without_factors

_SAME_PLACE = 0.25  # of the distance to the next electrode
_REPLANTED = 0.25  # of the electrodes: a few may have been set anew between two dates, but more make another layout


@dataclass(frozen=True, eq=False)
class Date:
    """A `survey` of usable readings, which are these `rows` of the `plan` of all readings up to this date.

    `signs` turn its resistances into those of the plan's order of electrodes.
    """

    number: int
    survey: Survey
    plan: Survey
    rows: Indices
    signs: Array


def matched(plan: Survey, surveys: Sequence[Survey], first_number: int) -> list[Date]:
    """The dates that follow those of this plan. All are checked before any is imaged."""
    dates = []
    for number, given in enumerate(surveys, first_number):
        try:
            known = len(plan.electrodes)
            plan, rows, signs = _extended(plan, survey := screen_without_factors(given))
        except InputError as error:
            raise InputError(f"date {number}: {error}") from None
        if added := len(plan.electrodes) - known:
            survey = survey.noting(f"{added} of its electrodes are where no earlier date has one, and count as new.")
        dates.append(Date(number, survey, plan, rows, signs))
    return dates


def _count_within(points: Array, layout: Array, margin: float) -> int:
    """How many of the points lie in the box round a layout."""
    return int(((points >= layout.min(axis=0) - margin) & (points <= layout.max(axis=0) + margin)).all(axis=1).sum())


def _extended(plan: Survey, survey: Survey) -> tuple[Survey, Indices, Array]:
    """The plan with any electrodes and readings that it lacks; and for each of the survey's readings, its row there and
    the sign by which their resistances differ."""
    from scipy.spatial import KDTree

    axes = plan.electrodes.shape[1]
    if survey.electrodes.shape[1] > axes:
        raise InputError("its electrodes have a coordinate y, but those of the first date lie on a line in x and z")
    survey, places = with_axes(survey, axes), np.unique(plan.electrodes, axis=0)
    distance, number = KDTree(plan.electrodes).query(survey.electrodes)
    gaps = nearest_distances(places)[KDTree(places).query(survey.electrodes)[1]]
    used = np.isin(np.arange(len(number)), survey.readings)
    new = used & (distance > _SAME_PLACE * gaps)
    earlier = np.unique(plan.readings[plan.readings != POLE])
    left, come = plan.electrodes[np.setdiff1d(earlier, number[used & ~new])], survey.electrodes[new]
    # A layout that is extended or rolled along gains and loses electrodes at its ends. A stretched one does within.
    margin = _SAME_PLACE * float(np.median(gaps))
    within = max(
        _count_within(come, plan.electrodes[earlier], margin), _count_within(left, survey.electrodes[used], margin)
    )
    if new.sum() > 0.5 * used.sum() or min(len(left), len(come), within) > max(2, _REPLANTED * used.sum()):
        raise InputError(
            f"{new.sum()} of its {used.sum()} electrodes are not where those of the first date are;"
            " place all dates by the same --spacing or table of electrodes, and the same topography"
        )
    number[new] = len(plan.electrodes) + np.arange(new.sum())
    both = replace(
        plan,
        electrodes=np.vstack([plan.electrodes, survey.electrodes[new]]),
        readings=np.vstack([plan.readings, np.append(number, POLE)[survey.readings]]),
        buried=None if plan.buried is None else np.append(plan.buried, buried(survey)[new]),
    )
    group, first, sign, _ = equivalent_readings(both)
    rows = group[len(plan.readings) :]
    signs = sign[len(plan.readings) :] * sign[first[rows]]
    return plan if len(first) == len(plan.readings) else replace(both, readings=both.readings[first]), rows, signs
