"""The unified format of BERT and pyGIMLi: electrodes, readings and optionally topography.

Each block is a count, a comment that names the columns, and the rows. Electrodes count from 1; 0 is a pole.
What the format cannot say about a survey, `write` puts in comments at the top.
"""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from backsolve.arrays import Array, Indices, Mask
from backsolve.files.formats.numbering import counts_from_zero
from backsolve.files.formats.parsed import Parsed, check_count, check_points
from backsolve.files.formats.source import TEXT, Rows, Source
from backsolve.files.formats.values import FRACTIONS, UNITS, ip_header, ip_type, unread_note, with_values
from backsolve.files.headers import LENGTHS, OHMS, is_unit, plain_unit
from backsolve.files.text import fault
from backsolve.physics.resistivity.survey.data import POLE, Survey
from backsolve.physics.resistivity.survey.halfspace import geometric_factors

_ALIASES = {"c1": "a", "c2": "b", "p1": "m", "p2": "n", "v": "u", "error": "err", "std": "err", "iperr": "ip_err"}
_ALIASES |= {"f": "frequency", "freq": "frequency", "depth": "d"}
_ALIASES |= dict.fromkeys(("ra", "rho_a", "rhos", "rho_s"), "rhoa")
_RESISTANCES = ("z", "imp", "rho", "res", "resistance")  # further names of r among the readings
_UNITS = dict.fromkeys("xyzhd", LENGTHS) | {"err": FRACTIONS} | UNITS
_HAS_IP = "has_ip"
_VALUES = {*UNITS, "err", "ip", "ip_err"}
_KNOWN = {*"abmnxyzhdt", *_VALUES, *_RESISTANCES, "valid", _HAS_IP, "sp"}
_READINGS = {4: "a b m n", 5: "a b m n rhoa", 6: "a b m n rhoa err"}
_TRUE_FACTORS = "rhoa allows for the terrain"
_BURIED = "buried electrodes:"
_IP = "ip is "
_HEIGHTS = "z is the height"
_FIRST_RELEASE = re.compile(r"(?m)^\d+  # readings\n# a b m n r rhoa\b(?! k)")


@dataclass(frozen=True)
class _Block:
    columns: dict[str, Array]
    lines: Indices
    end: int
    units: dict[str, str] = field(default_factory=dict)
    """As the header spells them. Without a header there are none."""
    notes: tuple[str, ...] = ()


def recognizes(source: Source) -> bool:
    head = source.head
    if np.isnan(head.first(0)):
        return False
    return bool(_labels(head, 1, {"x"})[0]) or (head.width(1) in (2, 3) and head.width(2) == head.width(1))


def _labels(rows: Rows, row: int, needed: set[str]) -> tuple[list[tuple[str, str]], int, list[str]]:
    """The name and unit of each column, the first row of numbers, and all words of the header.

    The names are in the last comment above the row that has those needed, or in the row itself.
    """
    headers = [(comment, row) for comment in rows.comments.get(row, [])]
    if rows.width(row) == TEXT:
        headers = [*headers, (rows.text(row), row + 1)]
    for header, first in reversed(headers):
        text = re.sub(r" ?[(\[]([^()\[\]]*)[)\]]", _bracketed_unit, header[:5000].lstrip("#").partition("#")[0])
        text = re.sub(r"(?i)(?<![\w/])[uv]/i\b", "r", text)
        parts = [label.partition("/") for label in re.sub(r'[,;"]', " ", text).split()]
        labels = [(_ALIASES.get(name.lower(), name.lower()), unit) for name, _, unit in parts]
        if needed <= {name for name, _ in labels}:
            return _without_words(labels, rows.width(first)), first, re.findall(r"(?<![\w/])(?:\w+|%)", header[:5000])
    return [], row, []


def _bracketed_unit(brackets: re.Match[str]) -> str:
    """Brackets hold the unit of the name before them, or a remark of several words."""
    words = brackets[1].split()
    return "/" + "".join(words) if len(words) < 2 or is_unit("".join(words)) else ""


def _remark_note(labels: list[tuple[str, str]], words: list[str]) -> tuple[str, ...]:
    """A note if a remark names a unit that would change a column which has none."""
    for word in sorted({plain_unit(word) for word in words} - {plain_unit(unit) for _, unit in labels}):
        if names := [name for name, unit in labels if not unit and _UNITS.get(name, {}).get(word, 1.0) != 1.0]:
            remedy = " ".join(f"{name}/{word}" for name in names)
            return (
                f"A remark in the header names the unit {word}, which is not applied. To apply it, write {remedy}.",
            )
    return ()


def _without_words(labels: list[tuple[str, str]], width: int) -> list[tuple[str, str]]:
    """A remark may stand before or after the names."""
    names = [name for name, _ in labels]
    known = [name in _KNOWN and names.index(name) == place for place, name in enumerate(names)]
    for start in range(len(labels) - width + 1 if 0 < width < len(labels) else 0):
        if known[start] and not any(known[:start]) and not any(known[start + width : start + width + 1]):
            return labels[start : start + width]
    return labels


def _with_resistance(labels: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """The names of the readings' columns, with r for the first name of a resistance, and sd for an error in ohms."""
    names = [name for name, _ in labels]
    first = next((name for name in ("r", *_RESISTANCES) if name in names), None)
    renamed = []
    for name, unit in labels:
        if name in ("rho", "res") and "rhoa" not in names and (name != first or plain_unit(unit) in UNITS["rhoa"]):
            name = "rhoa"
        renamed.append(("r" if name == first else "sd" if name == "err" and plain_unit(unit) in OHMS else name, unit))
    return renamed


def _block(rows: Rows, start: int, what: str, needed: set[str], unnamed: dict[int, str]) -> _Block:
    count = rows.whole(start, f"the number of {what}" + (" (is the count above too small?)" if start else ""))
    if not count:
        return _Block({}, rows.lines[:0], start + 1)
    named, first, words = _labels(rows, start + 1, needed)
    labels, end = _with_resistance(named) if "a" in needed else named, min(first + count, len(rows))
    if not named and first < end:
        if rows.width(first) not in unnamed:
            example = "# x z" if "x" in needed else "# a b m n rhoa err"
            raise rows.expected(first, f"a comment that names the columns, such as '{example}', and then numbers")
        labels = [(name, "") for name in unnamed[rows.width(first)].split()]
    found = min(rows.run(first, len(labels)), end)
    if found < first + count and rows.width(found) in (1, -1):
        raise rows.fault(start, f"{count} {what} are declared, but there are {found - first}")
    values = rows.block(np.arange(first, end), len(labels), " ".join(name for name, _ in labels))
    columns: dict[str, Array] = {}
    for (name, unit), column in zip(labels, values.T, strict=True):
        scale = _UNITS[name].get(plain_unit(unit)) if unit and name in _UNITS else 1.0
        if scale is None or name in columns:
            cause = f"has the unit {unit[:20]!r}, which is not known" if scale is None else "stands twice"
            raise fault(rows.path, int(rows.lines[first]) - 1, f"the column {name[:20]} {cause}")
        columns[name] = scale * column
    units = dict(named) | dict(labels) if named else {}
    return _Block(columns, rows.lines[first:end], end, units, _remark_note(labels, words))


def _points(rows: Rows, start: int, what: str) -> tuple[Array, _Block]:
    """x, y and z. In "x y" the height is y, and d is a depth below the height h or z."""
    block = _block(rows, start, what, {"x"}, {2: "x z", 3: "x y z"})
    columns, zeros = block.columns, np.zeros(len(block.lines))
    if "h" in columns and columns.get("z", zeros).any():
        raise rows.fault(start + 1, "the columns z and h both give heights; leave one out")
    height = columns.get("h", columns.get("z", zeros)) - np.abs(columns.get("d", zeros))
    points = np.column_stack([columns.get("x", zeros), columns.get("y", zeros), height])
    if len(points):
        check_points(rows.path, block.lines, points)
    unread = unread_note([name for name, column in columns.items() if name not in (*"xyzhd",) and column.any()])
    return points if set(columns) & {*"zhd"} else points[:, [0, 2, 1]], replace(block, notes=block.notes + unread)


def read(source: Source) -> Parsed:
    rows = source.rows
    electrodes, listing = _points(rows, 0, "electrodes")
    check_count(rows.path, len(electrodes))
    data = _block(rows, listing.end, "readings", {"a", "m"}, _READINGS)
    if not len(data.lines) or not len(electrodes):
        raise rows.fault(listing.end, "the file has no readings, or no electrodes")
    topography, end, notes = electrodes[:0], data.end, listing.notes + data.notes
    if end < len(rows):
        topography, block = _points(rows, end, "topography points")
        end, notes = block.end, notes + block.notes
    if end < len(rows):
        raise rows.fault(end, "there is more after the last block; is a count too small?")

    readings = np.column_stack([data.columns.get(name, np.full(len(data.lines), POLE)) for name in "abmn"])
    known = (readings == np.round(readings)) & (readings >= POLE) & (readings <= len(electrodes))
    if not known.all():
        row, column = np.argwhere(~known)[0]
        cause = f"electrode {readings[row, column]:g} does not exist; there are {len(electrodes)}"
        raise fault(rows.path, data.lines[row], cause)
    if not data.units and len(data.columns) > 4:
        notes += (f"No comment names the columns, so they are taken as {' '.join(data.columns)}.",)
    remarks = [comment.strip() for comment in rows.comments.get(0, [])]
    if _HEIGHTS not in remarks and not {"h", "d"} & set(listing.columns) and _height_is_y(electrodes):
        electrodes, topography = electrodes[:, [0, 2, 1]], topography[:, [0, 2, 1]]
        notes += ("z is zero throughout, so y is taken as the height.",)
    buried = _buried(rows, remarks, len(electrodes))
    if (depths := np.abs(listing.columns.get("d", np.zeros(1)))).any():
        buried, surface = depths > 0, np.round(electrodes + np.outer(depths, [0.0, 0.0, 1.0]), 9)
        topography = np.unique(surface, axis=0) if surface[:, 2].any() and not len(topography) else topography
    ground = topography if len(topography) else None
    numbers = readings.astype(np.int64)
    survey = Survey(electrodes, np.maximum(numbers - 1, POLE), topography=ground, buried=buried, notes=notes)
    invalid = data.columns["valid"] == 0 if "valid" in data.columns else None
    parsed = Parsed(survey, numbered=True, true_factors=_TRUE_FACTORS in remarks, invalid=invalid)
    parsed = _with_values(parsed, data, remarks)
    if np.ptp(electrodes[:, 2]) and _FIRST_RELEASE.search(source.text):  # its rhoa holds the factors of its own mesh
        parsed = replace(parsed, stated_rhoa=None)
    if numbers.max() < len(electrodes):
        from_zero, notes = counts_from_zero(numbers, parsed.stated_factors)
        parsed = replace(parsed, survey=replace(parsed.survey, readings=numbers)) if from_zero else parsed
        return parsed.noting(*notes)
    return parsed


def _with_values(parsed: Parsed, data: _Block, remarks: list[str]) -> Parsed:
    filled = {name: column for name, column in data.columns.items() if np.nan_to_num(column).any()}
    columns = {name: column for name, column in filled.items() if name in _VALUES}
    if "sd" in columns and not ({"r", "i", "k"} & set(columns)):  # an error in ohms beside rhoa alone
        columns["sd"] = columns["sd"] * np.abs(geometric_factors(parsed.survey))
    name, _, unit = next((text[len(_IP) :] for text in remarks if text.startswith(_IP)), "").partition("(")
    unread = [name for name in filled if name not in (*"abmn", *_VALUES, "valid", _HAS_IP)]
    if _HAS_IP in data.columns:
        columns |= {
            name: np.where(data.columns[_HAS_IP], columns[name], np.nan) for name in {"ip", "ip_err"} & {*columns}
        }
    unitless = [name for name in columns if not data.units.get(name)]
    ip = ip_type(name, unit.removesuffix(")") or data.units.get("ip", ""))
    parsed = with_values(parsed, columns, unitless=unitless, ip=ip, unread=unread)
    doubtful = next((name for name in ("rho", "res") if data.units.get(name) == ""), "")
    return replace(parsed, ambiguous=doubtful) if "r" in columns and not {"rhoa", "i"} & set(columns) else parsed


def _buried(rows: Rows, remarks: list[str], count: int) -> Mask | None:
    words = next((remark[len(_BURIED) :].split() for remark in remarks if remark.startswith(_BURIED)), None)
    if words is None:
        return None
    names = [str(number + 1) for number in range(count)]
    if not set(words) <= {*names, "none"}:
        raise rows.fault(0, f"the comment above must list the buried electrodes by their numbers, 1 to {count}")
    return np.isin(names, words)


def _height_is_y(electrodes: Array) -> bool:
    """pyGIMLi saves a line as x, height, 0. Level ground in map coordinates is straight, or a grid, instead."""
    x, y, z = electrodes.T
    if z.any() or not np.ptp(y):
        return False
    if len(np.unique(x)) < len(x):
        return bool((y <= 0).all() and len(np.unique(x)) < len(np.unique(y)))  # boreholes
    straight = np.linalg.svd(electrodes - electrodes.mean(axis=0), compute_uv=False)
    ordered = (np.diff(x) > 0).all() or (np.diff(x) < 0).all()
    return bool(ordered and np.ptp(y) < np.ptp(x) and straight[1] > 1e-4 * straight[0] and np.abs(y).max() < 9000.0)


def write(survey: Survey, values: dict[str, Array]) -> str:
    """pyGIMLi drops a reading with NaN in any column. So an IP value or an error that is missing is written as 0."""

    def block(title: str, columns: dict[str, Array]) -> list[str]:
        form = "\t".join(["%.15g"] * len(columns))
        table = np.column_stack(list(columns.values()))
        return [f"{len(table)}  # {title}", "# " + " ".join(columns), *(form % tuple(row.tolist()) for row in table)]

    axes = "xz" if survey.electrodes.shape[1] == 2 else "xyz"
    lines = [f"# {_TRUE_FACTORS}"] if "rhoa" in values and "r" not in values else []
    lines += [f"# {_HEIGHTS}"] if axes == "xyz" else []
    lines += [f"# {_IP}{ip_header(survey)}"] if survey.ip_kind or survey.ip_unit else []
    values = values | ({_HAS_IP: np.isfinite(values["ip"]) * 1.0} if np.isnan(values.get("ip", 0.0)).any() else {})
    values |= {name: np.nan_to_num(column) for name, column in values.items() if name not in ("r", "rhoa")}
    values = {"iperr" if name == "ip_err" else name: column for name, column in values.items()}
    if survey.buried is not None:
        lines.append(f"# {_BURIED} {' '.join(map(str, np.flatnonzero(survey.buried) + 1)) or 'none'}")
    lines += block("electrodes", dict(zip(axes, survey.electrodes.T, strict=True)))
    lines += block("readings", dict(zip("abmn", survey.readings.T + 1.0, strict=True)) | values)
    if survey.topography is not None:
        lines += block("topography points", dict(zip(axes, survey.topography.T, strict=True)))
    return "\n".join(lines) + "\n"
