"""The .OHM file of ABEM's Lund Imaging System: a header, and then the readings of each protocol at each station.

A protocol starts with its name and array code, and a station with its count of readings, its midpoint and the time.
A row is `xA xB xM xN R variation cycles cycles`, in metres, ohms and per cent. Under the code 12 the first four are
the numbers of the electrodes.
"""

import re

import numpy as np

from backsolve.errors import InputError
from backsolve.files.formats.parsed import Parsed, count_note, from_numbers, from_places, is_far, spatial
from backsolve.files.formats.source import Source
from backsolve.files.formats.values import with_values
from backsolve.files.text import is_number

_MARK = re.compile(r"(?i)\{ *(first station coordinate|electrode take-out spacing|no\. of protocol files)")
_WIDTH, _TOMOGRAPHY = 8, "12"


def recognizes(source: Source) -> bool:
    return _MARK.search(source.text, 0, 2000) is not None


def read(source: Source) -> Parsed:
    rows = source.rows
    at = np.flatnonzero(rows.widths == _WIDTH)
    if not len(at):
        raise InputError(f"{source.path} has no row of 8 values: x of A, B, M and N, R, its variation and two counts")
    for row in np.flatnonzero(rows.widths != _WIDTH).tolist():
        if rows.width(row) > 2 or (row > at[0] and sum(map(is_number, rows.words.get(row, ()))) > 4):
            raise rows.misfit(row, _WIDTH, "x of A, B, M and N, R, its variation and two counts")
    table = rows.block(at, _WIDTH, "")
    protocols = [row for row, words in rows.words.items() if words[0].upper().endswith((".ORG", ".UP", ".DWN"))]
    if any(rows.words.get(row - 1, [])[1:2] == [_TOMOGRAPHY] for row in protocols):
        numbers = table[:, :4].reshape(-1, 1)
        parsed = from_numbers(source.path, numbers, numbers[:, 0] == 0)
    else:
        places = spatial(table[:, :4])
        parsed = Parsed(from_places(source.path, rows.lines[at], places, is_far(places)))
    counts = [rows.numbers(row - 3)[0] for row in at[np.diff(at, prepend=0) > 1] if row > 2 and rows.width(row - 3) > 0]
    parsed = parsed.noting(*count_note(sum(counts) if counts else np.nan, len(at)))
    return with_values(parsed, {"r": table[:, 4], "stacking_err": table[:, 5] / 100.0}, unread=["the counts of cycles"])
