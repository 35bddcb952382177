"""Fortran's list-directed input, `read(unit, *)`, by which E4D, R2, CRTomo and UBC's programs read their files.

A statement reads as many values as it needs, from several lines if it must, and ignores the rest of its last line.
`3*0.5` is three values, a slash ends the values, and an exponent needs no letter, as in `0.5-120`.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.files.formats.source import Rows
from backsolve.files.text import is_number, number

_REPEATED = re.compile(r"([1-9]\d{0,2})\*(.+)")
_EXPONENT = re.compile(r"([-+]?\d*\.\d*)(?:[qQ]|(?=[-+]))([-+]?\d{1,3})")


def _leading_values(words: list[str]) -> list[float]:
    values: list[float] = []
    for word in words[:100]:
        word, slash, _ = word.partition("/")
        count, word = (int(found[1]), found[2]) if (found := _REPEATED.fullmatch(word)) else (1, word)
        word = f"{found[1]}e{found[2]}" if (found := _EXPONENT.fullmatch(word)) else word
        if not is_number(word):
            break
        values += [number(word)] * count
        if slash:
            break
    return values


def listed(rows: Rows, least: int = 1) -> Rows:
    """The rows, in which a line of text that starts with `least` values or more is the row of those values."""
    found = {row: values for row, words in rows.words.items() if len(values := _leading_values(words)) >= least}
    if not found:
        return rows
    widths = rows.widths.copy()
    widths[list(found)] = [len(values) for values in found.values()]
    merged = np.insert(
        rows.values, np.repeat(rows.starts[list(found)], widths[list(found)]), np.concatenate(list(found.values()))
    )
    return replace(rows, widths=widths, starts=np.cumsum(widths) - widths, values=merged)


@dataclass(frozen=True)
class Records:
    """What a loop over one statement reads."""

    table: Array
    lines: Indices
    """The line on which each record starts."""
    end: int
    """The first row that is no such record."""
    notes: tuple[str, ...]


def records(rows: Rows, start: int, width: int) -> Records:
    """The records of `width` values from this row on.

    Fortran would make up a short line from the next one and drop the rest of that. Here lines are joined only if they
    add up to one record exactly, so a row that lacks a value ends the records, and swallows no other row.
    """
    widths, firsts, row = rows.widths.tolist(), [], start
    while row < len(widths):
        end, count = row + 1, widths[row]
        while 1 < count < width and end < len(widths) and widths[end]:
            end, count = end + 1, count + widths[end]
        if count < width or (count > width and end > row + 1):
            break
        firsts.append(row)
        row = end
    at = np.array(firsts, dtype=np.int64)
    longer = at[rows.widths[at] > width]
    notes = tuple(
        f"{len(longer)} rows have more than {width} numbers, first on line {line}; the others are not used."
        for line in rows.lines[longer[:1]]
    )
    return Records(np.take(rows.values, rows.starts[at, None] + np.arange(width)), rows.lines[at], row, notes)


def last_records(rows: Rows, start: int, width: int, what: str) -> Records:
    """The records from this row to the end of the file. `what` names their values, for a refusal."""
    found = records(rows, start, width)
    if found.end < len(rows) or not len(found.table):
        raise rows.misfit(found.end, width, what)
    return found


def usual_width(rows: Rows, start: int) -> int:
    """The number of values that most rows have, from this one on."""
    return int(np.argmax(np.bincount(rows.widths[start:], minlength=1)))
