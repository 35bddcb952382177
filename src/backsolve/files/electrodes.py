"""Where the electrodes really were: from a table, or from their true spacing."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError
from backsolve.files import columns
from backsolve.files.formats.parsed import Parsed, check_count, check_points, spatial
from backsolve.files.headers import LENGTHS
from backsolve.files.points import points_of, read_points
from backsolve.files.table import Table
from backsolve.files.text import is_number, number
from backsolve.files.topography import along_ground
from backsolve.limits import COORDINATE
from backsolve.physics.resistivity.survey import halfspace
from backsolve.physics.resistivity.survey.data import POLE, Survey
from backsolve.physics.resistivity.survey.editing import at_infinity

_STATIONS = {"station", "stn", "sta", "point", "pt", "pnt", "punkt", "peg", "stake", "pin", "sensor", "label"}
_STATIONS |= {"electrode", "electrodes", "elektrode", "électrode", "electrodo", "elettrodo", "elec", "el"}
"""Words in the header of a column that orders the electrodes, though it may be a distance or a receiver's own count."""


def read_electrodes(path: Path, several_files: bool) -> Table:
    """The table of electrodes, whose notes name the columns that are not used."""
    table = read_points(path, ["label", "buried", "remote", "depth", *["file"] * several_files])
    table = table if "z" in table else columns.with_synonyms(table, ["depth"])
    if "label" not in table:
        table = _with_stations(table)
    heights = ["z", "depth"] * ("z" not in table and "depth" not in table)
    table = replace(table, notes=(*table.notes, *columns.account(table, ["y", *heights, "buried", "remote"])))
    if "y" in table and "z" in table and table.headers and np.ptp(table.numbers("y")) and not table.numbers("z").any():
        table = table.noting(f"All heights are zero, so the ground is level and {table.headers['y']} is horizontal.")
    return table if "file" in table else _by_station(table)


def _with_stations(table: Table) -> Table:
    """The table with the column `station`, if it has one.

    An unknown column that numbers the rows anew is refused, unless no cable would be laid in its order.
    """
    counts = {header: numbers for header, cells in table.others.items() if (numbers := _counts(cells)) is not None}
    for header, numbers in counts.items():
        words = set(columns.words_of(header)) - {"no", "nr", "num", "number", "nummer", "id", "name"}
        if words and words <= _STATIONS and len(set(numbers)) > 1:
            others = {other: cells for other, cells in table.others.items() if other != header}
            table = table.with_texts("station", table.others[header])
            return replace(table, others=others, headers=table.headers | {"station": header})
    for header, numbers in counts.items():
        last = np.array([each[-1] for each in numbers])
        dense = not (last % 1).any() and np.ptp(last) < 1.5 * len(last)
        if dense and len(set(numbers)) == len(numbers) > 2 and numbers != sorted(numbers):
            points = points_of(table)
            reordered = points[sorted(range(len(points)), key=numbers.__getitem__)]
            if along_ground(reordered)[-1] <= 2.0 * along_ground(points)[-1]:  # a shuffle is several times as long
                raise columns.refusal(table, header, ["label"])
    return table


def _counts(cells: Sequence[str]) -> list[tuple[float, ...]] | None:
    """The numbers in each cell, if the cells differ in nothing else, as P1 and P12 do."""
    if all(map(is_number, cells)):
        return [(number(cell),) for cell in cells] if np.isfinite([number(cell) for cell in cells]).all() else None
    found = [tuple(map(float, re.findall(r"\d{1,15}", cell))) for cell in cells]
    return found if found[0] and len({re.sub(r"\d+", "0", cell) for cell in cells}) == 1 else None


def _by_station(table: Table) -> Table:
    """The rows in the order of their stations, if those all differ."""
    numbers = _counts(table.texts("station")) if "station" in table else None
    if numbers is None or len(set(numbers)) < len(numbers) or numbers == sorted(numbers):
        return table
    table = table.rows(np.array(sorted(range(len(table)), key=numbers.__getitem__)))
    return table.noting(f"The electrodes are taken in the order of the column {table.headers['station']}.")


def table_of_each(table: Table, paths: Sequence[Path], parts: Sequence[Parsed]) -> list[Table] | None:
    """The rows of each file, or None if the files' electrodes are all of one layout.

    Rows go to files by a column `file`, by labels `line electrode`, or in runs if there are as many as the files have
    electrodes together.
    """
    names = [[_tidy(label) for label in part.labels or ()] for part in parts]
    pairs = [label.split() for label in table.texts("label")] if "label" in table else [[]]
    if "file" in table:
        keys = table.texts("file")
    elif all(len(pair) == 2 for pair in pairs) and not any(" " in name for each in names for name in each):
        keys, table = [pair[0] for pair in pairs], table.with_texts("label", [pair[1] for pair in pairs])
    else:
        counts = [len(part.survey.electrodes) for part in parts]
        places = {p for n, part in zip(names, parts, strict=True) for p in n or map(bytes, part.survey.electrodes)}
        if sum(counts) != len(table) or len(places) == len(table):
            return None
        keys = [str(key) for key in np.repeat(np.arange(len(parts)), counts)]
        if "label" in table and len(set(table.texts("label"))) == len(table):  # the count runs on through the files
            keys = [keys[rank] for rank in np.argsort(_label_order(table))]
            ranks = np.argsort(_label_order(table))
            labels = [
                n for each, count in zip(names, counts, strict=True) for n in each or map(str, range(1, count + 1))
            ]
            table = table.with_texts("label", [labels[rank] for rank in ranks])
    groups = list(dict.fromkeys(keys))
    if len(groups) == 1 and "file" not in table:
        return None
    named = [next((group for group in groups if group in (str(p), p.name, p.stem)), None) for p in paths]
    if None in named or len(set(named)) < len(paths):
        if any(named) or len(groups) != len(paths):
            listed = ", ".join(group[:40] for group in groups[:10])
            raise InputError(f"{table.path} must name each of the {len(paths)} files, or number them; it has {listed}")
        named = [*(sorted(groups, key=lambda g: (len(g), g)) if all(map(str.isdecimal, groups)) else groups)]
    return [table.rows(np.array(keys) == name) for name in named]


def from_table(parsed: Parsed, table: Table) -> Survey:
    """The survey with the electrodes of the table in place of the file's."""
    table = _by_station(table)
    if "station" in table:
        stations = [_tidy(cell) for cell in table.texts("station")]
        names = parsed.labels or parsed.names or [str(n + 1) for n in range(len(parsed.survey.electrodes))]
        if len(set(stations)) < len(stations):
            table = replace(table, notes=(*table.notes, *columns.unused_note(table, [table.headers["station"]])))
        elif "0" not in stations and set(map(_tidy, names)) <= set(stations):
            table = table.with_texts("label", stations)
    with columns.mentioning(table.notes):
        return _placed(parsed, table)


def _placed(parsed: Parsed, table: Table) -> Survey:
    points, path = points_of(table), table.path
    check_count(path, len(points))
    survey = parsed.survey.noting(*table.notes)
    buried = table.flags("buried") if "buried" in table else None
    if "depth" in table and "z" not in table:
        points[:, 2] = -np.abs(table.numbers("depth")) * table.scale("depth", LENGTHS)
        check_points(path, table.lines, points)
        buried = points[:, 2] < 0 if buried is None else buried
    elif "depth" in table and table.numbers("depth").any():
        raise InputError(f"{path} has both z and depth; give the height of each electrode as z, and mark it as buried")
    elif "z" not in table:
        survey = survey.noting("The table of electrodes has no column z, so the ground is taken as level.")
    if parsed.labels is not None or (parsed.numbered and "label" in table):
        names = parsed.labels or parsed.names or [str(n + 1) for n in range(len(survey.electrodes))]
        names, notes = _counted_as_in(table, names)
        rows, survey = _by_label(names, table), survey.noting(*notes)
    else:
        if "label" in table.headers and _label_numbers(table) is None:
            survey = survey.noting(*columns.unused_note(table, [table.headers["label"]]))
        order = _label_order(table)
        rows = order[_by_order(survey.electrodes, points[order], parsed.numbered, path)]
    remote = table.flags("remote") if "remote" in table else np.zeros(len(points), dtype=bool)
    if remote.all():
        raise InputError(f"{path}: every electrode is marked as remote")
    if survey.topography is not None:
        survey = survey.noting("The file's topography is not used, for the electrodes come from a table.")
    readings = np.append(rows, POLE)[survey.readings]
    buried = None if buried is None or not buried.any() else buried
    return at_infinity(replace(survey, electrodes=points, readings=readings, buried=buried, topography=None), remote)


def _tidy(label: str) -> str:
    return " ".join(word.removesuffix(".0").lstrip("0") or "0" for word in label.casefold().split())


def _label_order(table: Table) -> Indices:
    """The rows by their numbers, if they have any."""
    numbers = _label_numbers(table)
    return np.arange(len(table)) if numbers is None else np.argsort(numbers, kind="stable")


def _label_numbers(table: Table) -> Array | None:
    """The one number in each label, as in 12 or E12."""
    numbers = _counts([_tidy(label) for label in table.texts("label")]) if "label" in table else None
    return None if numbers is None or len(numbers[0]) > 1 else np.ravel(numbers)


def _counted_as_in(table: Table, names: Sequence[str]) -> tuple[Sequence[str], tuple[str, ...]]:
    """The file's numbers, shifted if only one of the file and the table counts from 0, and a note."""
    known = {_tidy(label) for label in table.texts("label")} if "label" in table else set()
    if not all(name.isdecimal() and len(name) < 9 for name in names):
        return names, ()
    numbers = [int(name) for name in names]
    if 0 in numbers and "0" not in known:
        note = "The file numbers its electrodes from 0 and the table from 1, so electrode 0 is the table's 1."
        return [str(number + 1) for number in numbers], (note,) * bool(known)
    if "0" in known and 0 not in numbers and str(max(numbers)) not in known:
        note = "The table numbers its electrodes from 0 and the file from 1, so electrode 1 is the table's 0."
        return [str(number - 1) for number in numbers], (note,)
    note = "The table has an electrode 0, which the file does not use; check that both number them alike."
    return names, (note,) * ("0" in known and 0 not in numbers)


def _by_label(labels: Sequence[str], table: Table) -> Indices:
    """The table's row of each electrode. A table without labels counts from 1."""
    wanted = [_tidy(label) for label in labels]
    known = [_tidy(label) for label in table.texts("label")] if "label" in table else []
    known = known or [str(row + 1) for row in range(len(table))]
    # The number of the only string may be left out on either side.
    if all(name.startswith("1 ") or " " not in name for name in (*wanted, *known)):
        wanted, known = ([name.removeprefix("1 ") for name in names] for names in (wanted, known))
    elif "label" not in table:
        numbers = [name.split()[-1] for name in wanted]
        if len(set(numbers)) == len(numbers):  # the count runs on from string to string
            wanted = numbers
        elif len(wanted) == len(known):
            return np.arange(len(known))
    rows: dict[str, int] = {}
    for row, name in enumerate(known):
        if rows.setdefault(name, row) != row:
            raise table.fault(row, f"the label {name[:20]!r} stands on line {table.lines[rows[name]]} too")
    if (lacking := next((name for name in wanted if name not in rows), None)) is not None:
        has = "no such label" if "label" in table else f"{len(table)} rows and no column label"
        raise InputError(f"the survey uses electrode {lacking[:20]!r}, but {table.path} has {has}")
    return np.array([rows[name] for name in wanted])


def _by_order(nominal: Array, points: Array, numbered: bool, path: Path) -> Indices:
    """Rows match electrodes at the same x and y; else one for one, in order; else the pegs of a line with gaps."""
    places = {(x, y): row for row, (x, y, _) in enumerate(np.round(points, 3).tolist())}
    same = [places.get((x, y), -1) for x, y, _ in np.round(nominal, 3).tolist()]
    if not numbered and len(places) == len(points) and min(same) >= 0 and len(set(same)) == len(same):
        return np.array(same)
    if len(nominal) == len(points):
        return np.arange(len(points))
    if not numbered and len(nominal) > 1 and not np.ptp(nominal[:, 1:], axis=0).any():
        pegs = (nominal[:, 0] - nominal[0, 0]) / np.diff(nominal[:, 0]).min()
        if np.abs(pegs - np.round(pegs)).max() < 0.05 and round(pegs[-1]) + 1 == len(points):
            return np.asarray(np.round(pegs), dtype=np.int64)
    raise InputError(f"{path} has {len(points)} electrodes, but the survey has {len(nominal)}; give one row for each")


def with_spacing(parsed: Parsed, spacing: float) -> Survey:
    """The survey stretched so that neighbours are this far apart. Numbered electrodes make a level line."""
    survey = parsed.survey
    if not 0.0 < spacing < COORDINATE / 1e5:
        raise InputError(f"the spacing must be a positive number of metres, not {spacing:g}")
    if parsed.labels is not None:
        numbers = [_tidy(label).removeprefix("1 ") for label in parsed.labels]
        if not all(number.isdecimal() and len(number) < 6 for number in numbers):
            raise InputError("--spacing needs electrodes that are numbered along one line; use --electrodes")
        pegs = np.array([float(number) for number in numbers]) - ("0" not in numbers)
        return replace(survey, electrodes=spatial(spacing * pegs))
    in_holes = halfspace.buried(survey).any()
    points = np.unique(survey.electrodes * [1.0, 1.0, float(in_holes)], axis=0)
    if len(points) < 2:
        raise InputError("--spacing needs electrodes in two places or more")
    sample = points[:: 1 + len(points) // 500]
    gaps = np.array([np.partition(np.linalg.norm(points - point, axis=1), 1)[1] for point in sample])
    if not gaps.min() > 0.0:
        raise InputError("--spacing cannot stretch electrodes that are too close to tell apart")
    regular = np.abs(gaps / gaps.min() - np.round(gaps / gaps.min())).max() < 0.01 and np.median(gaps) < 5 * gaps.min()
    nominal = float(gaps.min() if regular else np.median(gaps))
    if abs(spacing / nominal - 1.0) < 1e-9:
        return survey
    stretch = (spacing / nominal) ** np.array([1.0, 1.0, float(in_holes)])
    if not (np.abs(survey.electrodes * stretch) < COORDINATE).all():
        raise InputError(f"a spacing of {spacing:g} m for the file's {nominal:g} m gives coordinates past the limit")
    topography = None if survey.topography is None else survey.topography * stretch
    survey = replace(survey, electrodes=survey.electrodes * stretch, topography=topography)
    return survey.noting(f"The file's spacing of {nominal:.6g} m is stretched to {spacing:g} m; resistances are kept.")
