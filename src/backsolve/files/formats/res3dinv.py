"""RES3DINV: a title, the grid, the array's code, the readings, and perhaps a height for each node of the grid.

The grid is its counts of lines along x and y, and then their spacings or, after `Nonuniform grid`, their positions. A
row has x and y of each electrode in the order A, B, M, N, without the poles, and then the value.
"""

from dataclasses import replace

import numpy as np

from backsolve.arrays import Array
from backsolve.files.formats.geotomo import (
    ROLES,
    end_note,
    end_of_data,
    first_row,
    general_rows,
    quantities,
    with_columns,
)
from backsolve.files.formats.parsed import Parsed, check_points, count_note, from_places
from backsolve.files.formats.source import TEXT, Rows, Source
from backsolve.files.topography import drape
from backsolve.limits import ELECTRODES
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.physics.resistivity.survey.halfspace import geometric_factors

_GENERAL = 11
_ELECTRODES = {1: 4, 2: 2, 3: 4, 4: 4, 5: 4, 6: 3, 7: 4, 8: 4}  # in a row of each array


def _starts(rows: Rows, row: int, *words: str) -> bool:
    return rows.text(row).lower().replace("-", "").startswith(words)


def recognizes(source: Source) -> bool:
    """RES2DINV's header has five numbers where this has six."""
    row = first_row(head := source.head)
    numbers = [head.first(row + step) for step in range(6)]
    if not all(count >= 0 and count.is_integer() for count in numbers[:2]):
        return False
    if _starts(head, row + 2, "nonuniform", "non uniform"):
        return True
    if not (numbers[2] > 0 and numbers[3] >= 0 and numbers[4] in (*_ELECTRODES, 11, 12, 13)):
        return False
    after = row + 6 + (numbers[4] == _GENERAL and head.width(row + 6) == 1)  # a sub-type may precede the count
    follows = head.width(after) >= 5 or _starts(head, after, "ip ", "error", "type")
    return _starts(head, row + 5, "remote", "type") or (numbers[5] >= (numbers[4] < _GENERAL) and follows)


def _numbers(rows: Rows, row: int, count: int, what: str) -> tuple[Array, int]:
    """So many numbers, which may run over several rows, and the row after them."""
    end, found = row, 0
    while found < count and rows.width(end) > 0:
        end, found = end + 1, found + rows.width(end)
    if found != count:
        raise rows.fault(row, f"expected {count} {what}, found {found}")
    values = rows.values[rows.starts[row] : rows.starts[row] + count]
    check_points(rows.path, np.full(count, rows.lines[row]), values)
    return values, end


def _grid(rows: Rows) -> tuple[list[Array], float, int]:
    """The positions of the grid's lines along x and y, their spacing along x if it is even, and the row after them."""
    row = first_row(rows)
    counts = [max(rows.whole(row + axis, "the number of grid lines", range(ELECTRODES)), 1) for axis in (0, 1)]
    if not np.isnan(rows.first(row + 2)):
        return [rows.first(row + 2 + axis) * np.arange(counts[axis]) for axis in (0, 1)], rows.first(row + 2), row + 4
    x, row = _numbers(rows, row + 4, counts[0], "positions of grid lines along x")
    y, row = _numbers(rows, row + 1, counts[1], "positions of grid lines along y")
    return [x, y], np.nan, row


def read(source: Source) -> Parsed:
    rows = source.rows
    grid, spacing, row = _grid(rows)
    code, notes = rows.first(row), []
    if code not in (*_ELECTRODES, _GENERAL):
        cause = "is not supported; give a table with x, y and z of each electrode (xa, ya, za and so on) and r"
        raise rows.fault(row, f"the array code {rows.text(row)[:20]} {cause}")
    # The general array's sub-type may be left out. It is there if the count, or a line that leads to it, follows.
    leads = not np.isnan(rows.first(row + 2)) or _starts(rows, row + 2, "remote", "type")
    row += 2 if code == _GENERAL and leads and not np.isnan(rows.first(row + 1)) else 1
    if _starts(rows, row, "remote"):
        row += 1
        while _starts(rows, row, "c2", "p2"):
            row += 2
        row += "factor" in rows.text(row).lower()
        notes.append("The remote electrodes are put at infinity; their places in the header are not used.")
    resistances = False
    if _starts(rows, row, "type"):
        resistances = bool(rows.whole(row + 1, "0 for apparent resistivities or 1 for resistances", range(2)))
        row += 2
    count = rows.whole(row, "the number of readings")
    ip = _starts(rows, row + 1, "ip ")
    values, row = quantities(rows, row + 1 + ip, resistances, ip)
    at = np.arange(row, end_of_data(rows, row, count))
    if code == _GENERAL:
        places, poles, rest = general_rows(rows, at, values, "xy")
    else:
        roles = ROLES[_ELECTRODES[int(code)]]
        columns = values.columns(rows.width(row) - 2 * len(roles))
        table = rows.block(at, 2 * len(roles) + columns, f"x and y of {len(roles)} electrodes, and {columns} more")
        places, rest = np.zeros((len(at), 4, 3)), table[:, -columns:].T
        places[:, roles, :2] = table[:, :-columns].reshape(len(at), -1, 2)
        poles = np.tile(~np.isin(np.arange(4), roles), (len(at), 1))
    survey = from_places(rows.path, rows.lines[at], places, poles).noting(*count_note(count, len(at)), *notes)
    resistance = rest[0] if resistances else rest[0] / geometric_factors(survey)
    parsed = with_columns(Parsed(survey, spacing=spacing), values, rest, resistance)
    return replace(parsed, survey=_on_terrain(rows, int(at[-1]) + 1, parsed.survey, grid))


def _on_terrain(rows: Rows, row: int, survey: Survey, grid: list[Array]) -> Survey:
    """After the word `Topography` come 1 for horizontal distances or 2 for those along the ground, and the heights."""
    if rows.width(row) != TEXT or not _starts(rows, row, "topo") or rows.first(row + 1) not in (1, 2):
        return survey.noting(*end_note(rows, row))
    heights, end = _numbers(rows, row + 2, len(grid[0]) * len(grid[1]), "heights, one for each node of the grid")
    x, y = np.meshgrid(*grid)
    ground = np.column_stack([x.ravel(), y.ravel(), heights])
    check_points(rows.path, np.full(len(ground), rows.lines[row]), ground)
    survey = drape(survey, ground, rows.path)
    if rows.first(row + 1) == 2:
        survey = survey.noting("x and y are said to run along the ground, but are taken as horizontal.")
    return survey.noting(*end_note(rows, end))
