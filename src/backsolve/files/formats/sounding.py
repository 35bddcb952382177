"""A table of a sounding about x = 0: AB/2 and perhaps MN/2 (Schlumberger), or the spacing a (Wenner), and the values.

With L = AB/2 and l = MN/2, the geometric factor is k = π (L² − l²) / 2l. A table may hold several soundings: side
by side, each under its name, or one below another with a column that names them.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError
from backsolve.files.formats import values
from backsolve.files.formats.parsed import Parsed, from_places, spatial
from backsolve.files.formats.selection import choose
from backsolve.files.formats.source import Source
from backsolve.files.headers import LENGTHS, OHMS, plain_unit
from backsolve.files.table import Table, find_table, has_header
from backsolve.physics.resistivity.survey.data import POLE, Survey

_SPREADS = ("AB/2", "AB", "a")
_ALIASES = values.ALIASES | {"L/2": "AB/2", "half AB": "AB/2", "OA": "AB/2", "half MN": "MN/2", "a spacing": "a"}
_ALIASES |= {"AB half": "AB/2", "MN half": "MN/2", "ro": "rhoa"}
_MEASURED = ("rhoa", "r", "res", "u")
_STATIONS = ("station", "sounding", "ves", "site", "x", "midpoint", "distance")
_ALIASES |= dict.fromkeys(("xa", "ax", "b", "m", "n", "c1", "p1", "x", "midpoint", "distance", "station"), "position")


def _spread(source: Source) -> str | None:
    """The column that gives the size of the array. A table that also says where the array stood is no sounding."""
    for name in _SPREADS:
        if has_header(source.text, [name], _ALIASES):
            measured = any(has_header(source.text, [name, value], _ALIASES) for value in ("rhoa", "r", "res", "i"))
            placed = has_header(source.text, [name, "position"], _ALIASES)
            return name if name == "AB/2" or (measured and not placed) else None
    return None


def recognizes(source: Source) -> bool:
    return _spread(source) is not None


def _lengths(table: Table, name: str) -> Array:
    return table.numbers(name) * table.scale(name, LENGTHS) / (2.0 if name in ("AB", "MN") else 1.0)


def _table(source: Source, spread: str, aliases: Mapping[str, str], *more: str) -> Table:
    table = find_table(source.path, source.text, [spread], ["MN/2", "MN", *values.NAMES, *more], aliases, trailer=True)
    assert table is not None
    return table


def _one_sounding(source: Source, spread: str) -> tuple[Table, tuple[str, ...]]:
    """The table of the sounding that is selected, and a note if there are others or its column has no known name."""
    table = _table(source, spread, _ALIASES)
    stations = _table(source, spread, _ALIASES, *_STATIONS)
    for name in (name for name in _STATIONS if name in stations):
        cells = np.array(stations.texts(name))
        cells = cells[np.maximum.accumulate(np.arange(len(cells)) * (cells != ""))]  # a name may stand only once
        if 1 < len(names := list(dict.fromkeys(cells.tolist()))) <= len(table) / 2:
            index, notes = choose(source, "soundings", names)
            unread = tuple(header for header in table.unread if header in stations.unread)
            return replace(table.rows(cells == names[index]), unread=unread), notes
    if any(name in table for name in _MEASURED):
        return table, ()
    columns = {header: _table(source, spread, {**_ALIASES, header: "rhoa"}) for header in stations.unread[:100]}
    columns = {header: each for header, each in columns.items() if "rhoa" in each and not _counts(each.texts("rhoa"))}
    if not columns:
        return table, ()
    index, notes = choose(source, "soundings", list(columns))
    header, table = list(columns.items())[index]
    if plain_unit(table.units["rhoa"]) in OHMS:
        table = _table(source, spread, {**_ALIASES, header: "r"})
    name, kind = ("r", "resistances") if "r" in table else ("rhoa", "apparent resistivities")
    table = replace(table, unread=tuple(other for other in table.unread if other not in columns))
    measured = np.isfinite(table.numbers(name, missing=True))  # one sounding may be shorter than the others
    return table.rows(measured), (*notes, f"The column {header[:40]} is taken as {kind}.")


def _with_index_named(source: Source) -> Source:
    """R writes the number of each row before it, and leaves that column out of the header."""
    header, *rows = source.text.strip().split("\n", 3)
    separator = next((mark for mark in "\t;," if mark in header), None)
    cells = [[cell.strip(' "') for cell in row.split(separator)] for row in rows[:2]]
    if (
        [row[:1] for row in cells] != [["1"], ["2"]]
        or not cells[0][-1]
        or len(cells[0]) != len(header.split(separator)) + 1
    ):
        return source
    return replace(source, text=source.text.replace(header, f"row{separator or ' '}{header}", 1))


def _counts(cells: list[str]) -> bool:
    """Whether a column numbers the rows."""
    return cells in ([str(row + first) for row in range(len(cells))] for first in (0, 1))


def read(source: Source) -> Parsed:
    spread = _spread(source) or _SPREADS[0]
    table, notes = _one_sounding(_with_index_named(source), spread)
    unplaced = Survey(np.zeros((1, 3)), np.full((len(table), 4), POLE), notes=notes)
    parsed = values.from_columns(Parsed(unplaced, selected=bool(notes)), table)
    if parsed.survey.resistance is None and parsed.survey.apparent_resistivity is None:
        raise InputError(f"{source.path}: a sounding needs a column rhoa, r, or u and i beside {spread}")
    outer = _lengths(table, spread) * (1.5 if spread == "a" else 1.0)
    if (wrong := outer <= 0).any():
        raise table.fault(int(np.argmax(wrong)), f"{spread} must be positive")
    if "MN/2" in table or "MN" in table:
        inner = _lengths(table, "MN/2" if "MN/2" in table else "MN")
    elif spread == "a":
        inner, parsed = outer / 3.0, parsed.noting("The table is taken as a Wenner sounding with the spacing a.")
    else:
        inner, parsed = _inner(parsed, outer, table)
    if (wrong := ~((inner > 0) & (inner < outer))).any():
        raise table.fault(int(np.argmax(wrong)), "MN/2 must be positive, and less than AB/2")
    places = spatial(np.column_stack([-outer, outer, -inner, inner]))
    layout = from_places(source.path, table.lines, places, np.zeros((len(table), 4), dtype=bool))
    return replace(parsed, survey=replace(parsed.survey, electrodes=layout.electrodes, readings=layout.readings))


def _inner(parsed: Parsed, outer: Array, table: Table) -> tuple[Array, Parsed]:
    """MN/2 of a table that has none: from its geometric factors, or else small, as the ideal array has it."""
    if (factors := parsed.stated_factors) is not None:
        inner = np.hypot(factors / np.pi, outer) - np.abs(factors) / np.pi
        rounded = np.array([float(f"{half:.2g}") for half in inner])
        return rounded, parsed.noting("The table has no MN/2, so it is taken from the geometric factors.")
    if parsed.survey.resistance is not None and not parsed.ambiguous:
        raise InputError(f"{table.path}: resistances need a column MN/2 or k")
    if parsed.ambiguous:
        survey = replace(parsed.survey, resistance=None, apparent_resistivity=parsed.survey.resistance)
        parsed = replace(parsed, survey=survey, ambiguous="")
    inner = outer.min() / 10.0 * 4.0 ** np.floor(np.log(outer / outer.min()) / np.log(4.0))
    return inner, parsed.noting("The table has no MN/2, so it is taken as a tenth of AB/2 or less.")
