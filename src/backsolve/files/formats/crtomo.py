"""CRTomo's measurements (volt.dat, .crt): a count, then rows `AB MN magnitude phase`, in ohms and milliradians.

A pair of electrodes is the one number 10000 A + B, in which 0 is a pole. The file has no positions.
"""

import numpy as np

from backsolve.files.formats.fortran import listed, records, usual_width
from backsolve.files.formats.parsed import Parsed, count_note, from_numbers
from backsolve.files.formats.source import Source
from backsolve.files.formats.values import with_values

_BASE = 10_000  # the factor on the first electrode of a pair


def recognizes(source: Source) -> bool:
    """The electrodes of a unified file may be as large, in map coordinates, but its readings follow them."""
    head = listed(source.head)
    if head.width(0) != 1 or not 3 <= head.width(1) <= 6 or not head.numbers(1)[:2].max() >= _BASE:
        return False
    rows = listed(source.rows)
    found = records(rows, 1, 3)
    pairs = found.table[:, :2]
    whole = ((pairs == np.round(pairs)) & (pairs > 0) & (pairs < _BASE**2)).all()
    return bool(whole and np.median(pairs, axis=0).min() >= _BASE and not (rows.widths[found.end :] == 1)[:-1].any())


def read(source: Source) -> Parsed:
    rows = listed(source.rows)
    width = max(usual_width(rows, 1), 3)
    data = records(rows, 1, width)
    # With errors for each reading, the line after the last holds the factors that scale them.
    if data.end < len(rows) and (data.end + 1 < len(rows) or len(data.table) != rows.numbers(0)[0]):
        raise rows.misfit(data.end, width, "AB, MN, the magnitude and perhaps the phase")
    numbers = np.stack(np.divmod(data.table[:, :2], _BASE), axis=-1).reshape(-1, 1)
    parsed = from_numbers(rows.path, numbers, numbers[:, 0] == 0)
    parsed = parsed.noting(*count_note(rows.numbers(0)[0], len(data.table)), *data.notes)
    parsed = parsed.noting(*(f"Line {line}, after the readings, is not read." for line in rows.lines[data.end :]))
    columns = dict(zip(("r", "ip"), data.table[:, 2:].T, strict=False))
    return with_values(parsed, columns, ip=("phase", "mrad"), unread=[str(n) for n in range(5, width + 1)])
