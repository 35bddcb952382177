"""RES2DINV: a title, the unit spacing, the array's code, flags, the readings, and perhaps topography.

Apparent resistivities hold the half-space factor of the positions as written, so they become resistances before any
electrode is put on the terrain.
"""

from dataclasses import dataclass, replace

import numpy as np

from backsolve.arrays import Array, Indices, Mask
from backsolve.files.formats.geotomo import (
    Quantities,
    end_note,
    end_of_data,
    first_row,
    general_rows,
    quantities,
    with_columns,
)
from backsolve.files.formats.parsed import Parsed, check_points, count_note, from_places, spatial
from backsolve.files.formats.source import TEXT, Rows, Source
from backsolve.files.text import is_number
from backsolve.files.topography import along_ground, drape, horizontal
from backsolve.limits import COORDINATE
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.physics.resistivity.survey.halfspace import buried, geometric_factors

_GENERAL, _POLE_DIPOLE = 11, 6
# A, B, M and N lie at a·(first + n·second) from the leftmost electrode. NaN is a pole.
_ARRAYS = {
    1: ([0, 3, 1, 2], [0, 0, 0, 0]),  # Wenner
    2: ([0, np.nan, 1, np.nan], [0, 0, 0, 0]),  # pole-pole
    3: ([1, 0, 1, 2], [0, 0, 1, 1]),  # dipole-dipole
    4: ([1, 0, 2, 3], [0, 0, 0, 0]),  # Wenner beta
    5: ([0, 2, 1, 3], [0, 0, 0, 0]),  # Wenner gamma
    6: ([0, np.nan, 0, 1], [0, 0, 1, 1]),  # pole-dipole
    7: ([0, 1, 0, 1], [0, 2, 1, 1]),  # Wenner-Schlumberger
}


@dataclass(frozen=True)
class _Header:
    spacing: float
    code: int
    count: int
    x_flag: int
    values: Quantities
    remote: dict[int, Array]
    """The positions of B (1) and N (3), if the file gives them."""
    exact: bool
    level_factors: bool
    """Whether the geometric factors are said to be of the horizontal distances."""
    end: int


def _code(rows: Rows, row: int) -> float:
    word = rows.text(row)
    return float(word[0]) if word.upper() in ("6R", "6L") else rows.first(row)


def recognizes(source: Source) -> bool:
    row = first_row(head := source.head)
    if all(sum(map(is_number, head.words.get(row + step, ()))) > 1 for step in (0, 1)):  # rows of a table
        return False
    return head.first(row) >= 0 and _code(head, row + 1) in range(1, 17) and head.width(row + 2) in (TEXT, 1, -1)


def _header(rows: Rows) -> _Header:
    row = first_row(rows)
    spacing, code = rows.first(row), rows.first(row + 1)
    if code not in (*_ARRAYS, _GENERAL):
        cause = "is not supported; in RES2DINV, save the data as a general array (code 11)"
        raise rows.fault(row + 1, f"the array code {rows.text(row + 1)[:20]} {cause}")
    row += 2
    remote, exact, resistances, factor_type = {}, False, False, 1

    def remote_block(row: int) -> int:
        nonlocal exact
        if not rows.text(row).lower().startswith("remote"):
            return row
        row += 1
        while (name := rows.text(row).upper()[:2]) in ("C2", "P2"):
            position = rows.block(np.array([min(row + 1, len(rows) - 1)]), 3, "x, y and z")
            check_points(rows.path, rows.lines[row + 1 :], position)
            remote[1 if name == "C2" else 3] = position[0]
            row += 2
        exact = rows.text(row).lower().startswith("exact")
        return row + ("factor" in rows.text(row).lower())

    row = remote_block(row)
    if code == _GENERAL and not rows.text(row).lower().startswith("type"):
        rows.whole(row, "the array's sub-type")
        row = remote_block(row + 1)
    while rows.width(row) == TEXT and np.isnan(rows.first(row)):  # a line that names a setting, and then its value
        if "factor" in rows.text(row).lower():
            factor_type = rows.whole(row + 1, "0 for factors of horizontal distances or 1 for linear ones", range(2))
        else:
            resistances = bool(rows.whole(row + 1, "0 for apparent resistivities or 1 for resistances", range(2)))
        row = remote_block(row + 2)
    count = rows.whole(row, "the number of readings")
    x_flag = rows.whole(row + 1, "the flag for the kind of x", range(3 if code == _GENERAL else 2))
    ip = rows.whole(row + 2, "the flag for IP") > 0
    values, row = quantities(rows, row + 3, resistances, ip)
    return _Header(spacing, int(code), count, x_flag, values, remote, exact, factor_type == 0, row)


def read(source: Source) -> Parsed:
    rows = source.rows
    header = _header(rows)
    at = np.arange(header.end, end_of_data(rows, header.end, header.count))
    if header.code == _GENERAL:
        places, poles, rest = general_rows(rows, at, header.values, "xz")
    else:
        places, poles, rest = _indexed(rows, at, header)
    survey = from_places(rows.path, rows.lines[at], places, poles).noting(*count_note(header.count, len(at)))
    taped = header.code == _GENERAL and header.x_flag == 2 and not buried(survey).any()
    level = (taped or header.level_factors) and not buried(survey).any()
    factors = geometric_factors(replace(survey, electrodes=survey.electrodes * [1, 1, 0]) if level else survey)
    resistance = rest[0] if header.values.resistances else rest[0] / factors
    if header.remote:
        if header.values.resistances or not header.exact:
            resistance = resistance * _exact_factors(rows, at, places, poles, header) / factors
        survey = survey.noting(
            "The remote electrodes are put at infinity, with the apparent resistivities of their true places."
        )
    parsed = with_columns(Parsed(survey, spacing=header.spacing), header.values, rest, resistance)
    survey = _on_terrain(rows, int(at[-1]) + 1, parsed.survey, header, taped)
    return replace(
        parsed, survey=survey, stated_rhoa=None if header.remote or header.level_factors else parsed.stated_rhoa
    )


def _indexed(rows: Rows, at: Indices, header: _Header) -> tuple[Array, Mask, Array]:
    first, second = (np.array(steps) for steps in _ARRAYS[header.code])
    names = ["x", "a", "n"] if second.any() else ["x", "a"]
    columns = header.values.columns(rows.width(int(at[0])) - len(names))
    table = rows.block(at, len(names) + columns, f"{' '.join(names)} and {columns} more")
    x, a, n = table[:, :1], table[:, 1:2], table[:, 2:3] if second.any() else np.ones((len(at), 1))
    check_points(rows.path, rows.lines[at], table[:, : len(names)])
    if (wrong := (a <= 0) | (n == 0) | ((n < 0) & (header.code != _POLE_DIPOLE))).any():
        raise rows.fault(int(at[np.argmax(wrong)]), "the spacing a and the factor n must be positive")
    offsets = a * (first + np.abs(n) * second)
    length = np.nanmax(offsets, axis=1, keepdims=True)
    offsets = np.where(n < 0, length - offsets, offsets)
    centres = [length / 2.0 if header.x_flag else 0.0 * length]
    if header.x_flag and header.code == _POLE_DIPOLE:  # programs disagree on the midpoint of this array
        source, near, far = offsets[:, :1], offsets[:, 2:3], offsets[:, 3:]
        centres += [(source + near) / 2.0, (2.0 * source + near + far) / 4.0, near]
    options = [_snapped(x - centre + offsets, header.spacing) for centre in centres]
    along = min(options, key=lambda option: len(np.unique(option)))
    return spatial(np.nan_to_num(along)), np.isnan(along), table[:, len(names) :].T


def _snapped(x: Array, spacing: float) -> Array:
    """Rounded midpoints and factors such as 1.333 leave electrodes a little off their pegs."""
    for origin in (0.0, float(np.nanmin(x))):
        steps = (x - origin) / spacing
        if np.isfinite(steps).any() and np.nanmax(np.abs(steps - np.round(steps))) < 0.05:
            return np.asarray(np.round(origin + spacing * np.round(steps), 9))
    return np.round(x, 6)


def _exact_factors(rows: Rows, at: Indices, places: Array, poles: Mask, header: _Header) -> Array:
    places, poles = places.copy(), poles.copy()
    for role, position in header.remote.items():
        places[poles[:, role], role] = position
        poles[:, role] = False
    return geometric_factors(from_places(rows.path, rows.lines[at], places, poles))


def _on_terrain(rows: Rows, row: int, survey: Survey, header: _Header, taped: bool) -> Survey:
    """The survey on the file's topography. With `taped`, the electrodes' x is the distance along the ground."""
    row += rows.width(row) == TEXT and "topo" in rows.text(row).lower()
    x, _, z = survey.electrodes.T
    if rows.first(row) in (1, 2):
        along, count = rows.first(row) == 2, rows.whole(row + 1, "the number of topography points")
        at = np.arange(row + 2, end := rows.run(row + 2, 2))
        if len(at) < max(count, 1) and (not len(at) or (rows.width(end) != -1 and np.isnan(rows.first(end)))):
            raise rows.misfit(end, 2, "x and z of the ground")
        points = rows.block(at, 2, "")
        check_points(rows.path, rows.lines[at], points)
        number = rows.first(end)
        anchor = points[int(number) - 1, 0] if number in range(1, len(at) + 1) else points[0, 0]
        survey = replace(survey, notes=survey.notes + count_note(count, len(at), "topography points"))
        if header.code != _GENERAL and not along:
            # An index array has no flag for its x. It is a length of cable, unless the list has each peg.
            taped = not np.isin(np.round(x, 3), np.round(points[:, 0], 3)).all()
            kind = "along the ground" if taped else "horizontal too, since each electrode is a point of the list"
            survey = survey.noting(f"The topography's x is horizontal; the electrodes' x is taken as {kind}.")
        elif header.code != _GENERAL or header.x_flag == 0:
            taped = along
        else:
            taped = header.x_flag == 2
        points, start = points[np.argsort(points[:, 0], kind="stable")], row
        survey, afloat, row = _with_water(rows, end + (not np.isnan(number)), survey)
        survey = _with_list(rows, start, survey, points, anchor, along, taped and afloat is None, afloat)
    elif taped and np.ptp(z):
        survey = replace(survey, electrodes=spatial(_horizontal(rows, row - 1, x, z), z))
    return survey.noting(*end_note(rows, row))


def _with_water(rows: Rows, row: int, survey: Survey) -> tuple[Survey, float | None, int]:
    """The survey under the water of the block at this row, if there is one; the level of its floats; and the next row.

    The block is 0 for no fixed regions; 1 for electrodes on the bed or 2 for floating ones; the water's resistivity;
    its left and right limits; its level; and a flag for the geometric factors.
    """
    kind, resistivity, level = (rows.first(row + step) for step in (1, 2, 4))
    stated = rows.first(row) == 0 and kind in (1, 2) and rows.width(row + 3) == 2
    if not (stated and 0.0 < resistivity < np.inf and abs(level) < COORDINATE):
        return survey, None, row
    (left, right), (x, _, z) = rows.numbers(row + 3), survey.electrodes.T
    note = (
        f"The block from line {rows.lines[row + 1]} is taken as water of {resistivity:g} Ω·m up to a height of "
        f"{level:g} m, with the electrodes {'afloat' if kind == 2 else 'on its bed'}. --water gives other values."
    )
    note += f" Its limits, x = {left:g} and {right:g}, are not used." * bool(left > x.min() or right < x.max())
    electrodes = spatial(x, level) if kind == 2 and not z.any() else survey.electrodes
    survey = replace(survey, electrodes=electrodes, water=(level, resistivity)).noting(note)
    return survey, level if kind == 2 else None, row + 5 + (rows.first(row + 5) == 1)


def _with_list(
    rows: Rows, row: int, survey: Survey, points: Array, anchor: float, along: bool, taped: bool, afloat: float | None
) -> Survey:
    """The survey on a list of points, whose x runs along the ground if `along`; the electrodes' x does if `taped`.

    Electrodes float where the points lie below the level `afloat`.
    """
    x, (distance, z) = survey.electrodes[:, 0], points.T
    if anchor != x[0] and not (distance[0] <= x[0] and x[-1] <= distance[-1]):
        moved = distance + x[0] - anchor
        if min(moved[-1], x[-1]) - max(moved[0], x[0]) > min(distance[-1], x[-1]) - max(distance[0], x[0]):
            survey = survey.noting(f"The topography is moved by {x[0] - anchor:g} m, to meet the first electrode.")
            distance = moved
    level, tape = (
        (_horizontal(rows, row, distance, z), distance) if along else (distance, along_ground(spatial(distance, z)))
    )
    # Both measures of x agree at the first electrode.
    if along:
        level = level + x[0] - np.interp(x[0], tape, level) - min(x[0] - tape[0], 0.0)
    else:
        tape = tape + x[0] - np.interp(x[0], level, tape) - min(x[0] - level[0], 0.0)
    if taped:
        beyond = x - np.clip(x, tape[0], tape[-1])
        survey = replace(survey, electrodes=spatial(np.interp(x, tape, level) + beyond, survey.electrodes[:, 2]))
    return drape(survey, spatial(level, z), rows.path, afloat)


def _horizontal(rows: Rows, row: int, distance: Array, z: Array) -> Array:
    if (steep := (np.abs(np.diff(z)) >= np.diff(distance)) & (np.diff(z) != 0)).any():
        cause = f"x is said to run along the ground, but after x = {distance[np.argmax(steep)]:g} z changes faster"
        raise rows.fault(row, cause)
    return horizontal(distance, z)
