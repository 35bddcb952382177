"""The user's edits of a survey: electrodes that are dropped or remote, and ranges of readings that are kept."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from backsolve.arrays import Array, Mask
from backsolve.errors import InputError
from backsolve.physics.resistivity.bodies.rings import ring_doubt
from backsolve.physics.resistivity.survey import halfspace
from backsolve.physics.resistivity.survey.data import POLE, Survey

Range = tuple[float | None, float | None]
"""The least and the greatest value that is kept. None leaves that side open."""


def edit_survey(
    survey: Survey,
    *,
    drop_electrodes: Sequence[int] = (),
    remote: Sequence[int] = (),
    keep_rhoa: Range | None = None,
    keep_k: Range | None = None,
    keep_stacking_error: Range | None = None,
    keep_distance: Range | None = None,
) -> Survey:
    """A survey without its bad electrodes and readings, with a note of what each edit dropped.

    A range is (least, greatest), with both ends included and None for an open end. By default nothing is changed.

    Args:
        survey: The survey to edit, which stays as it is.
        drop_electrodes: Rows of `survey.electrodes`, from 0. Every reading that uses one of them is dropped.
        remote: Rows of `survey.electrodes`, from 0, that are put at infinity and leave the list. The measured
            values are kept, and the ranges apply to the geometric factors that follow.
        keep_rhoa: The range of apparent resistivity in ohm metres, with the factors of a half-space, even for
            a closed body.
        keep_k: The range of the magnitude of the half-space geometric factor, in metres.
        keep_stacking_error: The range of the stacking error, as a fraction. A reading that has none is kept.
        keep_distance: The range in metres that holds all electrodes of a reading. It is of x, or for a line in another
            direction of the horizontal distance from its first electrode.

    Returns:
        The edited survey.

    Raises:
        InputError: If an electrode does not exist, a range is empty, or no reading is left.
    """
    dropped, far = _chosen(survey, drop_electrodes, "drop_electrodes"), _chosen(survey, remote, "remote")
    if dropped.any():
        uses = np.asarray(np.append(dropped, False)[survey.readings].any(axis=1))
        reason = f"they use {name_electrodes(survey, dropped)}"
        survey = (
            survey.without(uses, reason) if uses.any() else survey.noting(f"Dropped no readings: none of {reason}.")
        )
    if far.any():
        survey = at_infinity(survey, far).noting(f"Taken as remote: {name_electrodes(survey, far)}.")
    if keep_distance is not None:
        places = np.append(distances(survey), np.nan)[survey.readings]
        survey = _within(survey, places, keep_distance, "an electrode's distance", "m")
    if (keep_k is not None or keep_rhoa is not None) and survey.buried is None and ring_doubt(survey):
        survey = survey.noting(
            "The electrodes form a ring, but the ranges that are kept use the geometric factors of open ground, which"
            " are not those of a closed body."
        )
    if keep_k is not None:
        survey = _within(survey, np.abs(halfspace.geometric_factors(survey)), keep_k, "the geometric factor", "m")
    if keep_rhoa is not None:
        if survey.resistance is None and survey.apparent_resistivity is None:
            raise InputError("the survey has no apparent resistivities to keep a range of")
        survey = _within(survey, halfspace.apparent_resistivities(survey), keep_rhoa, "the apparent resistivity", "Ω·m")
    if keep_stacking_error is not None:
        if survey.stacking_error is None:
            raise InputError("the survey has no stacking errors to keep a range of")
        survey = _within(survey, survey.stacking_error, keep_stacking_error, "the stacking error", "%")
    return survey


def at_infinity(survey: Survey, remote: Mask) -> Survey:
    """The survey with these electrodes as poles, and the others numbered anew."""
    if remote.all():
        raise InputError("every electrode is marked as remote")
    numbers = np.append(np.where(remote, POLE, np.cumsum(~remote) - 1), POLE)
    buried = None if survey.buried is None else survey.buried[~remote]
    return replace(survey, electrodes=survey.electrodes[~remote], readings=numbers[survey.readings], buried=buried)


def distances(survey: Survey) -> Array:
    """x of each electrode; on a line that does not run along x, the horizontal distance from its first electrode."""
    plan = survey.electrodes[:, :-1]
    if plan.shape[1] == 1 or not np.ptp(plan[:, 1]):
        return plan[:, 0]
    _, spread, axes = np.linalg.svd(plan - plan.mean(axis=0), full_matrices=False)
    if spread[1] > 0.1 * spread[0]:
        return plan[:, 0]
    along = (plan - plan[0]) @ axes[0]
    return np.asarray(np.round(along if along.sum() > 0 else -along, 6))


def name_electrodes(survey: Survey, chosen: Mask) -> str:
    """Their numbers from 1 and their x, for a note."""
    names = [f"{row + 1} (x = {survey.electrodes[row, 0]:.10g})" for row in np.flatnonzero(chosen)[:8]]
    more = f" and {chosen.sum() - 8} more" if chosen.sum() > 8 else ""
    return f"electrode{'s' * (len(names) > 1)} {', '.join(names)}{more}"


def _chosen(survey: Survey, rows: Sequence[int], name: str) -> Mask:
    given, known = np.asarray(rows), np.arange(len(survey.electrodes))
    if given.size and (given.dtype.kind not in "iuf" or not np.isin(given, known).all()):
        raise InputError(f"{name} takes rows of the electrodes, from 0 to {len(known) - 1}, not {rows!r}")
    return np.isin(known, given)


def _within(survey: Survey, values: Array, limits: Range, what: str, unit: str) -> Survey:
    """The readings none of whose values lies outside the limits. NaN lies inside."""
    try:
        low, high = (
            default if end is None else float(end) for end, default in zip(limits, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not low <= high:
        raise InputError(f"the range of {what} must be (least, greatest), with None for an open end, not {limits!r}")
    outside = (values < low - 1e-12 * abs(low)) | (values > high + 1e-12 * abs(high))
    scale = 100.0 if unit == "%" else 1.0
    sides = [f"{side} {scale * end:g} {unit}" for side, end in (("below", low), ("above", high)) if np.isfinite(end)]
    return survey.without(np.asarray(outside.reshape(len(values), -1).any(axis=1)), f"{what} is {' or '.join(sides)}")
