"""AGI's .stg: three header lines, then rows with R in field 5, rhoa in 8, and x, y, z of A, B, M, N from 10.

Field 6 is the repeat error in tenths of a per cent. After a field `IP:` come the length of a window, the time
constant, six windows and their sum, in seconds. Newer firmware names that sum `IPSUM=`.
"""

import re
from array import array

import numpy as np

from backsolve.files.formats.parsed import Parsed, count_note, from_places, is_far
from backsolve.files.formats.source import Source
from backsolve.files.formats.values import with_values
from backsolve.files.headers import LENGTHS, plain_unit
from backsolve.files.text import fault, is_number, number, numbered
from backsolve.physics.resistivity.survey.halfspace import geometric_factors

_ROW = re.compile(r'^[ "]*\d+[ "]*([,;\t])[ "]*[A-Za-z][^,;\t\n]*\1[ "]*\d{8}[ "]*\1', re.MULTILINE)
_HEADER = re.compile(r'(?i)[\s"\x1a]*(advanced geosciences|firmware version|software version|records:|units?:)')
_FIELDS = (4, 7, 5, *range(9, 21))


def recognizes(source: Source) -> bool:
    start = source.text[:2000]
    return bool(re.search(r"(?i)advanced geosciences.*sting.*s/n", start[:300]) or _ROW.search(start))


def _unit(source: Source, line: int, content: str) -> float | None:
    """The metres in the unit of length that a line of the header names, if it names one."""
    if (unit := re.search(r"(?i)units?:\W*(\w+)", content)) is None:
        return None
    if plain_unit(unit[1]) not in LENGTHS:
        raise fault(source.path, line, f"the unit {unit[1][:20]!r} is not known")
    return LENGTHS[plain_unit(unit[1])]


def read(source: Source) -> Parsed:
    path, first = source.path, _ROW.search(source.text[:5000])
    if first is None:
        raise fault(path, 4, "expected the first record: its number, the array's name, the date and so on")
    skipped, scale, declared = source.text.count("\n", 0, first.start()), None, []
    lines, values = array("q"), array("d")
    for line, content in numbered(source.text):
        if line <= skipped or _HEADER.match(content):  # files that are joined end to end keep their headers
            scale = _unit(source, line, content) or scale
            declared += re.findall(r"(?i)records:\s*(\d{1,12})", content)
            continue
        if not content.strip(" \t,;\x1a"):
            continue
        fields = content.replace('"', "").split(first[1], 21)
        if len(fields) < 21:
            raise fault(path, line, f"expected 21 fields or more, with x, y, z of four electrodes; found {len(fields)}")
        try:
            values.extend([number(fields[index]) for index in _FIELDS])
        except ValueError:
            index = next(index for index in _FIELDS if not is_number(fields[index]))
            raise fault(path, line, f"{fields[index].strip()[:40]!r} in field {index + 1} is not a number") from None
        values.extend([_chargeability(fields[21].split(first[1]) if len(fields) > 21 else []), scale or np.nan])
        lines.append(line)
    table = np.frombuffer(values).reshape(len(lines), -1)
    places, ip, scales = table[:, 3:-2].reshape(-1, 4, 3), table[:, -2], np.nan_to_num(table[:, -1], nan=1.0)
    survey = from_places(path, np.array(lines), scales[:, None, None] * places, is_far(places))
    notes = [*count_note(sum(map(float, declared)) if declared else np.nan, len(lines))]
    notes += [f"The file is {len(declared)} files end to end, which are read as one survey."] * (len(declared) > 1)
    notes += ["The file names no unit of length, so it is taken as metres."] * bool(np.isnan(table[0, -1]))
    # In a survey in feet, rhoa may be in ohm metres or in ohm feet.
    in_feet = np.abs(scales * np.abs(table[:, 1] / (table[:, 0] * geometric_factors(survey))) - 1.0) < 0.05
    rhoa = table[:, 1] * (scales if in_feet[scales != 1.0].sum() > (scales != 1.0).sum() / 2 else 1.0)
    columns = {"r": table[:, 0], "rhoa": rhoa, "stacking_err": 1e-3 * table[:, 2], "ip": ip}
    unread = ["the current", *["the IP windows"] * ("IP:" in source.text)]
    return with_values(Parsed(survey).noting(*notes), columns, ip=("chargeability", "ms"), unread=unread)


def _chargeability(fields: list[str]) -> float:
    """The sum of the IP windows in milliseconds, if the fields after the positions state it; else NaN."""
    start = next((index for index, field in enumerate(fields) if field.strip().upper().startswith("IP")), len(fields))
    fields = fields[start:]
    for field in fields:
        name, _, value = field.partition("=")
        if name.strip().upper() == "IPSUM" and is_number(value):
            return 1e3 * number(value)
    if len(fields) < 10 or not all(map(is_number, fields[3:10])):
        return np.nan
    *windows, total = map(number, fields[3:10])
    return 1e3 * total if abs(sum(windows) - total) <= 0.02 * sum(map(abs, windows)) else np.nan
