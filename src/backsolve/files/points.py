"""Tables of points, which are those of electrodes and of the ground, and AGI's terrain files."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError
from backsolve.files import columns
from backsolve.files.formats.parsed import check_points, spatial
from backsolve.files.headers import LENGTHS, key, plain_unit
from backsolve.files.sheets import read_sheets
from backsolve.files.table import Table, read_table, unnamed_table
from backsolve.files.topography import drape, horizontal
from backsolve.physics.resistivity.survey.data import Survey

_ALIASES = {
    **dict.fromkeys(("easting", "east", "distance", "dist", "chainage", "position"), "x"),
    **dict.fromkeys(("northing", "north"), "y"),
    **dict.fromkeys(("elevation", "elev", "height", "altitude", "topo", "topography"), "z"),
    **dict.fromkeys(("electrode", "elec", "id", "number", "no", "nr", "electrode number", "name"), "label"),
    **dict.fromkeys(("line", "profile", "part", "survey", "file name"), "file"),
}
_PROJECT = "project them to metres, such as UTM's eastings and northings"
_HIGHEST = 9000.0  # metres, which no ground exceeds, though most northings do
_TERRAIN = re.compile(r"(?i)(?:\s*;.*\n)*\s*units?[ \t]*[=:][ \t]*(\w+).*\n(?:\s*;.*\n)*\s*([12])[ \t,]*(?:;.*)?\n")


def read_points(path: Path, extra: Sequence[str] = ()) -> Table:
    """A table with x, perhaps y and z, and any of the `extra` columns. Without a header it is x z, or [label] x y z."""
    forms = ["xz", "xyz", ["label", "x", "y", "z"]]
    try:
        table = read_table(path, ["x"], ["y", "z", *extra], aliases=_ALIASES, unnamed=forms)
    except InputError as error:
        if re.search(r"(?i)no column x; it has .*\blon(g|gitude)?(\b|_)", str(error)):
            raise InputError(f"{error}. Longitudes and latitudes are degrees; {_PROJECT}") from None
        raise
    table = columns.with_synonyms(table, "yz")
    x, y = (key(table.headers.get(axis, "")) for axis in "xy")
    if "north" in y and "east" not in x and any(key(header).startswith("east") for header in table.others):
        # The northing goes with the easting that is left over, and not with this x.
        table = replace(table.without("y"), others=table.others | {table.headers["y"]: table.texts("y")})
    if not table.headers and "y" in table:
        table = _with_likeliest_axes(table, may_be_level="label" in extra)
    if "y" in table and not table.units["x"] and _are_degrees(points_of(table)[:, :2]):
        raise InputError(
            f"{path}: x and y look like degrees of longitude and latitude; {_PROJECT}. "
            "If they are metres, say so in the header, as x (m)"
        )
    return table


def points_of(table: Table) -> Array:
    """x, y and z in metres."""
    zeros = np.zeros(len(table))
    points = np.column_stack([table.numbers(n) * table.scale(n, LENGTHS) if n in table else zeros for n in "xyz"])
    check_points(table.path, table.lines, points)
    return points


def _with_likeliest_axes(table: Table, may_be_level: bool) -> Table:
    """Columns without a header are x y z, unless their numbers show them to be x z 0, or a count before x z."""
    x, y, z = points_of(table).T
    if len(x) < 3 or not _is_monotonic(x) or not np.ptp(y):
        return table
    first, second, third = (table.texts(axis) for axis in "xyz")
    zeros, remedy = ["0"] * len(x), "if they are not, name them in a header."
    counts = all(map(str.isdecimal, first)) and np.array_equal(np.sort(x), np.arange(len(x)) + 1)
    if "label" not in table and counts and _is_monotonic(y) and np.ptp(y) >= 0.9 * np.ptp(x) and z.any():
        table = table.with_texts("label", first).with_texts("x", second).with_texts("y", zeros)
        return table.noting(f"Its columns are taken as a number, x and the height; {remedy}")
    if z.any() or np.abs(y).max() > _HIGHEST:
        return table
    # Most of a profile is less steep than 45 degrees. Only electrodes are worth a table if the ground is level.
    if np.median(np.abs(np.diff(y) / np.diff(x))) > 1.0 or (may_be_level and _is_map(x, y)):
        return table.noting(f"Its columns are taken as x, y and a height of zero; {remedy}")
    table = table.with_texts("z", second).with_texts("y", third)
    return table.noting(f"Its columns are taken as x, the height and zeros; {remedy}")


def _is_map(x: Array, y: Array) -> bool:
    """Whether electrodes are likelier to lie so on level ground than on a profile whose heights are y."""
    slopes, raised = np.diff(y) / np.diff(x), np.abs(y).min() > np.ptp(y)
    if np.abs(slopes).max() > 2.0:  # no electrode is planted on a slope of over 63 degrees
        return True
    if raised and not np.abs(x).min():  # a profile's distance starts from zero, and its heights do not
        return False
    straight = np.abs(y - np.polyval(np.polyfit(x - x[0], y, 1), x - x[0])).max() < 0.01 * np.ptp(y)
    turns = np.abs(np.diff(slopes)) > 0.05 * np.ptp(slopes)
    bent = len(x) > 5 and turns.sum() <= 2  # two straight legs, whose corner may fall between electrodes
    staggered = len(x) > 3 and np.array_equal(y[2:], y[:-2])
    local_grid = raised and np.abs(x).min() > 5.0 * np.ptp(x)  # both axes start far from the line
    return bool(straight or bent or staggered or local_grid)


def _is_monotonic(values: Array) -> bool:
    return bool((np.diff(values) > 0.0).all() or (np.diff(values) < 0.0).all())


def _are_degrees(places: Array) -> bool:
    """Whether points that could be degrees would, as metres, lie within 2 mm of each other and far from the origin."""
    if len(places := np.unique(places, axis=0)) < 2 or (np.sort(np.abs(places).max(axis=0)) > [90.0, 360.0]).any():
        return False
    gap = np.median(np.linalg.norm(np.diff(places, axis=0), axis=1))
    return bool(gap < 0.002 and np.abs(places).max() > 10.0 * np.ptp(places, axis=0).max())


def on_topography(survey: Survey, path: Path, water: float | None) -> Survey:
    """The survey on the ground of this table or terrain file, under water up to that level."""
    text = read_sheets(path)[0]
    if (header := _TERRAIN.match(text[:5000])) is not None:
        return _on_terrain(survey, path, text, header, water)
    table = read_points(path)
    notes = (*table.notes, *columns.account(table, "yz"))
    with columns.mentioning(notes):
        return drape(survey.noting(*notes), _ground(table), path, water)


def _ground(table: Table) -> Array:
    if "z" not in table and "y" not in table:
        raise InputError(f"{table.path}: the header has no column z or elevation")
    if "z" not in table:
        columns.account(table, needed="z")
    points = points_of(table)[:, [0, 1, 2] if "z" in table else [0, 2, 1]]
    # UBC's first row is the number of points and a height, which shows in that it does not fit in with the rest.
    gaps = np.diff(points[:, 0])
    counts = len(points) > 2 and points[0, 0] == len(points) - 1 and (gaps[1:] > 0).all()
    return points[1:] if counts and not 0 < gaps[0] < 5 * gaps[1:].max() else points


def _on_terrain(survey: Survey, path: Path, text: str, header: re.Match[str], water: float | None) -> Survey:
    """AGI's file has a unit, then 1 if its distances are horizontal or 2 if along the ground, then the points."""
    if (unit := plain_unit(header[1])) not in LENGTHS:
        raise InputError(f"{path}: the unit is {header[1][:20]!r}, but must be meters or feet")
    rows = "\n" * header[0].count("\n") + re.sub(r"(?m)^[ \t]*;.*", "", text[header.end() :])
    if (table := unnamed_table(path, rows, ["xz", "xyz"])) is None:
        raise InputError(f"{path}: a terrain file needs rows of a distance and a height")
    ground = points_of(table) * LENGTHS[unit]
    if header[2] == "1" or "y" in table:
        return drape(survey, ground, path, water)
    tape, _, heights = ground[np.argsort(ground[:, 0], kind="stable")].T
    if (np.abs(np.diff(heights)) > np.diff(tape)).any():
        raise InputError(f"{path}: its distances are marked as along the ground, but the height changes by more")
    x, electrodes = horizontal(tape, heights), survey.electrodes.copy()
    note = f"{path.name}: Its distances are taken along the ground, as its flag 2 says"
    if not np.ptp(electrodes[:, 1:], axis=0).any():  # the survey's x is that of the same tape
        electrodes[:, 0] += np.interp(electrodes[:, 0], tape, x - tape)
        note += ", and so are those of the electrodes"
    return drape(replace(survey, electrodes=electrodes).noting(f"{note}."), spatial(x, heights), path, water)
