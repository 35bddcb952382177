"""Several surveys as one, in which electrodes in one place are one electrode."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from backsolve.arrays import Array, Indices, Mask
from backsolve.errors import InputError
from backsolve.physics.resistivity.survey import halfspace, ip_values
from backsolve.physics.resistivity.survey.data import COLUMNS, POLE, Survey
from backsolve.physics.resistivity.survey.repeats import equivalent_readings, group_means

_SAME_PLACE = 0.02  # of the smallest distance between neighbours within a part


@np.errstate(all="ignore")
def join_surveys(surveys: Sequence[Survey]) -> Survey:
    """One survey from several that are in the same coordinates: arrays on one line, roll-along parts, or lines.

    Electrodes of different parts are one if they are closer than 2 % of the smallest spacing. They keep the first
    part's order if it has them all, and are else sorted by y, then x, then depth. A line in x, z lies at y = 0. A part
    that has only IP values gives them to the other parts' readings of the same four electrodes.

    Args:
        surveys: The parts. Their readings follow one another in this order.

    Returns:
        The whole, with the notes of the parts.

    Raises:
        InputError: If there is no part, or if the parts give one surface electrode different heights.
    """
    if isinstance(surveys, Survey) or not len(surveys) or not all(isinstance(part, Survey) for part in surveys):
        raise InputError("join_surveys takes a list of one Survey or more")
    if len(surveys) == 1:
        return surveys[0]
    axes = max(part.electrodes.shape[1] for part in surveys)
    parts = _in_one_ip_unit(_with_one_kind_of_value([with_axes(part, axes) for part in surveys]))
    points, buried = np.vstack([part.electrodes for part in parts]), np.hstack([halfspace.buried(p) for p in parts])
    kept, numbers = _common_electrodes(parts, points, buried)
    starts = np.cumsum([len(part.electrodes) for part in parts])[:-1]
    readings = [np.append(new, POLE)[p.readings] for p, new in zip(parts, np.split(numbers, starts), strict=True)]
    grounds = [part.topography for part in parts if part.topography is not None]
    polarized = next((part for part in parts if part.ip is not None), parts[0])
    whole = Survey(
        points[kept],
        np.vstack(readings),
        topography=np.unique(np.vstack(grounds), axis=0) if grounds else None,
        buried=buried[kept] if any(part.buried is not None for part in parts) else None,
        notes=tuple(note for part in parts for note in part.notes),
        ip_kind=polarized.ip_kind,
        ip_unit=polarized.ip_unit,
        water=next((part.water for part in parts if part.water is not None), None),
    )
    for name in COLUMNS:
        columns = [getattr(part, name) for part in parts]
        if any(column is not None for column in columns):
            filled = [np.full(len(r), np.nan) if c is None else c for r, c in zip(readings, columns, strict=True)]
            whole = replace(whole, **{name: np.concatenate(filled)})  # type: ignore[arg-type]
    origin = np.repeat(np.arange(len(parts)), [len(part.readings) for part in parts])
    only_ip = np.array([part.ip is not None and not _is_measured(part) for part in parts])[origin]
    whole = whole.noting(f"Joined {len(parts)} parts, whose {len(points)} electrodes stand in {len(kept)} places.")
    whole = whole.noting(*_overlap(whole, origin))
    return _with_ip_of(whole, only_ip) if only_ip.any() and not only_ip.all() else whole


def with_axes(survey: Survey, axes: int) -> Survey:
    """The survey in x, y, z if that is asked for, with a line at y = 0."""
    if survey.electrodes.shape[1] == axes:
        return survey
    ground = None if survey.topography is None else np.insert(survey.topography, 1, 0.0, axis=1)
    return replace(survey, electrodes=np.insert(survey.electrodes, 1, 0.0, axis=1), topography=ground)


def _is_measured(survey: Survey) -> bool:
    return survey.resistance is not None or survey.apparent_resistivity is not None


def _with_one_kind_of_value(parts: list[Survey]) -> list[Survey]:
    """If any part has resistances, the apparent resistivities of the others become resistances."""
    if all(part.resistance is None for part in parts):
        return parts
    converted = []
    for part in parts:
        if part.resistance is None and part.apparent_resistivity is not None:
            part = replace(part, resistance=part.apparent_resistivity / halfspace.geometric_factors(part))
            if np.ptp(part.electrodes[:, -1]):
                part = part.noting("A part has only rhoa, which is taken to hold the factors of a half-space.")
        converted.append(replace(part, apparent_resistivity=None))
    return converted


def _in_one_ip_unit(parts: list[Survey]) -> list[Survey]:
    """IP values in the unit and sign of the first part that has any; those that cannot be converted are left out."""
    first = next((part for part in parts if part.ip is not None), parts[0])
    base, size = ip_values.UNITS.get(first.ip_unit or "", (first.ip_unit, 1.0))
    converted = []
    for part in parts:
        unit, scale = ip_values.UNITS.get(part.ip_unit or "", (part.ip_unit, 1.0))
        if part.ip is not None and (part.ip_kind, unit) == (first.ip_kind, base):
            turned = unit == "mrad" and ip_values.is_negative(part) != ip_values.is_negative(first)
            part = ip_values.scaled(part, (-scale if turned else scale) / size, first.ip_unit)
            part = part.noting(
                *["A part's phases have the opposite sign of the first part's, and are turned."] * turned
            )
        elif part.ip is not None:
            kinds = [f"{each.ip_kind or 'IP'} in {each.ip_unit or 'no stated unit'}" for each in (part, first)]
            part = replace(part, ip=None, ip_error=None)
            part = part.noting(f"A part's {kinds[0]} is left out, for another has {kinds[1]}.")
        converted.append(part)
    return converted


def _common_electrodes(parts: list[Survey], points: Array, buried: Mask) -> tuple[Indices, Indices]:
    """The rows of `points` that are kept, and the new number of each row."""
    from scipy.spatial import KDTree

    places = [np.unique(part.electrodes, axis=0) for part in parts]
    gaps = [KDTree(each).query(each, 2)[0][:, 1].min() for each in places if len(each) > 1]
    reach, same, start = _SAME_PLACE * min(gaps, default=0.0), np.arange(len(points)), len(parts[0].electrodes)
    for part in parts[1:]:
        rows = start + np.arange(len(part.electrodes))
        distance, nearest = KDTree(points[:start]).query(points[rows])
        same[rows] = np.where(distance <= reach, same[nearest], rows)
        aside, above = KDTree(points[:start, :-1]).query(points[rows, :-1])
        if (clash := (aside <= reach) & (distance > reach) & ~buried[rows] & ~buried[above]).sum() > 1:
            here, there = points[rows[clash][0]], points[above[clash][0]]
            raise InputError(
                f"the parts put the electrode at x = {here[0]:.10g} at the heights {there[-1]:g} and {here[-1]:g} m; "
                "place them all with one table of electrodes, or give them the same topography"
            )
        start += len(rows)
    kept = np.unique(same)
    if len(kept) > len(parts[0].electrodes):
        kept = kept[np.lexsort([-points[kept, -1], *points[kept, :-1].T])]
    numbers = np.empty(len(points), dtype=np.int64)
    numbers[kept] = np.arange(len(kept))
    return kept, numbers[same]


def _overlap(whole: Survey, origin: Indices) -> tuple[str, ...]:
    """A note on the readings that a later part repeats, with how far they differ."""
    group, first, _, _ = equivalent_readings(whole)
    rhoa = np.abs(halfspace.apparent_resistivities(whole))
    change = np.abs(rhoa / rhoa[first[group]] - 1.0)[origin != origin[first[group]]]
    if not len(change := change[np.isfinite(change)]):
        return ()
    note = (
        f"{len(change)} readings repeat those of another part, and differ typically by {100 * np.median(change):.2g} %."
    )
    doubt = " An inversion averages them. Give --time-lapse for other dates, and place other lines with --electrodes."
    return (note + doubt * bool(np.median(change) > 0.03),)


def _with_ip_of(whole: Survey, only_ip: Mask) -> Survey:
    """The measured readings, with the IP values of the readings that have nothing else."""
    group = equivalent_readings(whole)[0]
    matched = only_ip & np.isin(group, group[~only_ip])
    columns = {name: getattr(whole, name) for name in ("readings", *COLUMNS) if getattr(whole, name) is not None}
    for name in {"ip", "ip_error"} & set(columns):
        means = group_means(np.where(only_ip, columns[name], np.nan), group)
        assert means is not None
        columns[name] = np.where(np.isnan(columns[name]), means[group], columns[name])
    whole = replace(whole, **{name: column[~matched] for name, column in columns.items()})
    return whole.noting(f"{matched.sum()} of {only_ip.sum()} IP values belong to readings of another part.")
