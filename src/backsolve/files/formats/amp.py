"""The .AMP file of ABEM's Terrameter SAS 1000 and 4000: settings, a legend, the readings, and perhaps topography.

Spaces separate the columns. After the positions come I(mA), Voltage(V), App.R.(ohmm) or Res.(ohm), and Error(%). With
IP, each window then has its length T(N) in seconds and its chargeability in milliseconds.
"""

import re
from dataclasses import replace

import numpy as np

from backsolve.errors import InputError
from backsolve.files.formats import plain, values
from backsolve.files.formats.parsed import Parsed, check_points, count_note
from backsolve.files.formats.source import Source
from backsolve.files.table import find_table
from backsolve.files.text import fault, is_number, number, numbered, numbers_in, setting
from backsolve.files.topography import drape

_MARK = re.compile(r"(?i)Rows header/data/topography")
_LEGEND = re.compile(r"(?im)^[ \t]*No\.?[ \t]+Time\b.*")
_NAME = re.compile(r"[^\s(]+(?: ?\([^()]*\))?\S*")


def recognizes(source: Source) -> bool:
    return _MARK.search(source.text, 0, 5000) is not None


def _names(legend: str) -> list[str]:
    """The legend's names, with those of the windows told apart by their numbers."""
    names, window = [], 0
    for name in _NAME.findall(legend[:5000]):
        if name.lower().startswith("app.ch"):
            window += 1
            name = f"window{window}"
        elif name.lower().startswith("error"):
            name = "stacking_err (%)" if "%" in name and "stacking_err (%)" not in names else f"IP {name} {window}"
        names.append(name)
    return names


def read(source: Source) -> Parsed:
    path, legend = source.path, _LEGEND.search(source.text, 0, 20_000)
    if legend is None:
        raise InputError(f"{path} has no legend that starts with No. and Time")
    header, names = source.text[: legend.start()], _names(legend[0])
    first = header.count("\n") + 1
    rows = [(line, words) for line, content in numbered(source.text) if line > first and (words := content.split())]
    _, declared, points = [*numbers_in(setting(header, "topography")), np.nan, np.nan, np.nan][:3]
    end = len(rows)
    while points > 0 and end and len(rows[end - 1][1]) <= 3:
        end -= 1
    lines = dict.fromkeys(range(1, rows[end - 1][0] if end else first), "") | {first: "\t".join(names)}
    for line, words in rows[:end]:
        if not len(names) - 1 <= len(words) <= len(names):  # the last error may be left out
            raise fault(path, line, f"expected {len(names)} values, found {len(words)}")
        lines[line] = "\t".join(words)
    windows = [name for name in names if name.startswith("window")]
    optional = [*plain.PLACES, *values.NAMES, *windows]
    if (table := find_table(path, "\n".join(lines.values()), ["xa", "xm"], optional, plain.ALIASES)) is None:
        cause = "give the positions as indices, which are not supported; convert the record with XYZ coordinates"
        raise fault(path, first, f"the columns {cause}, or to RES2DINV's format")
    parsed = values.from_columns(Parsed(plain.by_position(table)), table).noting(*count_note(declared, len(table)))
    if windows:
        total = np.sum([table.numbers(name, missing=True) for name in windows], axis=0)
        parsed = replace(parsed, survey=replace(parsed.survey, ip=total, ip_kind="chargeability", ip_unit="ms"))
        parsed = parsed.noting(*[f"The IP value is the sum of {len(windows)} windows."] * (len(windows) > 1))
    if numbers_in(setting(header, r"Marine survey \(R,h,a,b\)")):
        parsed = parsed.noting("The header's marine survey is not used; give the water with --water.")
    return _on_terrain(parsed, source, rows[end:]) if rows[end:] else parsed


def _on_terrain(parsed: Parsed, source: Source, rows: list[tuple[int, list[str]]]) -> Parsed:
    """The survey on points x, y, z. Heights in another form are named, and not used."""
    if parsed.survey.resistance is None or not all(len(row) == 3 and all(map(is_number, row)) for _, row in rows):
        return parsed.noting(f"The topography, from line {rows[0][0]}, is not read; give it with --topography.")
    ground = np.array([[number(word) for word in words] for _, words in rows])
    check_points(source.path, np.array([line for line, _ in rows]), ground)
    return replace(parsed, survey=drape(parsed.survey, ground, source.path), stated_rhoa=None)
