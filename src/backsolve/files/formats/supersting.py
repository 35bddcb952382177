"""AGI's .stg: three header lines, then rows with R in field 5, rhoa in 8, and x, y, z of A, B, M, N from 10."""

import re
from array import array
from dataclasses import replace

import numpy as np

from backsolve.files.formats.parsed import Parsed, against_rhoa, count_note, from_places, is_far
from backsolve.files.formats.source import Source
from backsolve.files.headers import LENGTHS, plain_unit
from backsolve.files.text import fault, is_number, number, numbered

_ROW = re.compile(r'^[ "]*\d+[ "]*([,;\t])[ "]*[A-Za-z][^,;\t\n]*\1[ "]*\d{8}[ "]*\1', re.MULTILINE)
_FIELDS = (4, 7, *range(9, 21))


def recognizes(source: Source) -> bool:
    start = source.text[:2000]
    return bool(re.search(r"(?i)advanced geosciences.*sting.*s/n", start[:300]) or _ROW.search(start))


def read(source: Source) -> Parsed:
    path, first = source.path, _ROW.search(source.text[:5000])
    if first is None:
        raise fault(path, 4, "expected the first record: its number, the array's name, the date and so on")
    header = source.text[: first.start()]
    unit = re.search(r"(?i)units?:\W*(\w+)", header)
    if unit and plain_unit(unit[1]) not in LENGTHS:
        raise fault(path, header.count("\n", 0, unit.start()) + 1, f"the unit {unit[1][:20]!r} is not known")
    scale, skipped = LENGTHS[plain_unit(unit[1])] if unit else 1.0, header.count("\n")
    lines, values = array("q"), array("d")
    for line, content in numbered(source.text):
        if line <= skipped or not content.strip(" \t,;"):
            continue
        fields = content.replace('"', "").split(first[1], 21)
        if len(fields) < 21:
            raise fault(path, line, f"expected 21 fields or more, with x, y, z of four electrodes; found {len(fields)}")
        try:
            values.extend([number(fields[index]) for index in _FIELDS])
        except ValueError:
            index = next(index for index in _FIELDS if not is_number(fields[index]))
            raise fault(path, line, f"{fields[index].strip()[:40]!r} in field {index + 1} is not a number") from None
        lines.append(line)
    table = np.frombuffer(values).reshape(len(lines), -1)
    places = table[:, 2:].reshape(-1, 4, 3)
    survey = replace(from_places(path, np.array(lines), scale * places, is_far(places)), resistance=table[:, 0])
    declared = re.search(r"(?i)records:\s*(\d{1,12})", header)
    notes = count_note(float(declared[1]) if declared else np.nan, len(lines))
    notes += () if unit else ("The file names no unit of length, so it is taken as metres.",)
    # In a survey in feet, rhoa may be in ohm metres or in ohm feet.
    notes += against_rhoa(survey, table[:, 1]) and against_rhoa(survey, scale * table[:, 1])
    return Parsed(replace(survey, notes=notes))
