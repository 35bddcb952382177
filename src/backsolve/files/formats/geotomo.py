"""What the files of RES2DINV and RES3DINV have in common: blocks for IP and errors, and the rows of a general array."""

from dataclasses import dataclass, replace

import numpy as np

from backsolve.arrays import Array, Indices, Mask
from backsolve.files.formats.parsed import Parsed
from backsolve.files.formats.source import TEXT, Rows
from backsolve.files.formats.values import error_likeness, ip_type, mean_of_windows, relative_errors, with_values

ROLES = {2: [0, 2], 3: [0, 2, 3], 4: [0, 1, 2, 3]}
"""Which of A, B, M and N a row of so many electrodes gives."""
IP_FIRST = "the IP value precedes the error"
"""Programs disagree on that order, so the title of a file that is written here states it."""


@dataclass(frozen=True)
class Quantities:
    """What the header says of the columns after the electrodes."""

    resistances: bool
    ip: tuple[str | None, str | None] | None
    """The kind and unit of the IP values, if there are any."""
    times: list[float]
    """The delay and length of one IP window; or the count of windows, the delay, and their lengths."""
    errors: bool
    relative: bool = False
    """Whether the errors are fractions of their values."""
    ip_first: bool = False
    """Whether the title says that the IP value stands before the error."""

    def columns(self, found: int) -> int:
        """How many there must be, if the first row has `found`. IP may come in any number of windows."""
        least = 1 + (self.ip is not None) + self.errors
        return least if self.ip is None else max(found, least)


def first_row(rows: Rows) -> int:
    """The row after the title, which may be text, a number or blank."""
    if rows.width(0) == TEXT or (len(rows) and rows.lines[0] == 1):
        return next((row for row in range(1, 4) if not np.isnan(rows.first(row))), 1)
    return 0


def quantities(rows: Rows, row: int, resistances: bool, ip: bool) -> tuple[Quantities, int]:
    """The three lines on IP and the three on errors, either of which may be absent, and the row after them."""
    kind, relative = None, False
    times: list[float] = []
    if ip:
        if rows.width(row) != TEXT:
            raise rows.expected(row, "the name of the IP quantity")
        kind = ip_type(rows.text(row), rows.text(row + 1))
        times = rows.numbers(row + 2).tolist() if rows.width(row + 2) > 0 else []
        row += 3
    if errors := rows.text(row).lower().startswith("error"):
        relative = bool(rows.whole(row + 2, "0 for errors in the unit of the data, or 1 for fractions", range(2)))
        row += 3
    return Quantities(resistances, kind, times, errors, relative, rows.text(0).endswith(IP_FIRST)), row


def end_of_data(rows: Rows, start: int, count: int) -> int:
    """The declared count is often wrong, so the readings run to a row of zeros, of one number or of words."""
    nonzero = np.concatenate([[0], np.cumsum(rows.values != 0)])
    ends = (rows.widths <= 1) | (nonzero[rows.starts + rows.widths] == nonzero[rows.starts])
    end = start + int(np.argmax(np.append(ends[start:], True)))
    expected = end - start < count and "topo" not in rows.text(end).lower()
    if rows.width(end) == TEXT and np.isnan(rows.first(end)) and (expected or rows.text(end)[0] in "-.0123456789"):
        raise rows.misfit(end, rows.width(start), "a reading")
    if end - start < count and rows.width(end + 1) == rows.width(start) > 2:
        raise rows.expected(end, "a reading")
    if end == start:
        raise rows.expected(start, "the first reading")
    return end


def end_note(rows: Rows, row: int) -> tuple[str, ...]:
    """A note if more than zeros follows this row."""
    unread = next((r for r in range(row, len(rows)) if rows.width(r) == TEXT or rows.numbers(r).any()), None)
    return () if unread is None else (f"What follows the data, from line {rows.lines[unread]}, is not read.",)


def general_rows(rows: Rows, at: Indices, values: Quantities, axes: str) -> tuple[Array, Mask, Array]:
    """The places of A, B, M and N, which of them are poles, and the columns that follow. `axes` is such as "xz"."""
    kinds, named = rows.values[rows.starts[at]], " and ".join(axes)
    if (wrong := ~np.isin(kinds, list(ROLES))).any():
        raise rows.expected(int(at[np.argmax(wrong)]), f"the number of electrodes, 2, 3 or 4, and then their {named}")
    columns = values.columns(rows.width(int(at[0])) - 1 - len(axes) * int(kinds[0]))
    blocks = []
    for count, roles in ROLES.items():
        which = np.flatnonzero(kinds == count)
        what = f"{count}, {named} of each electrode, and {columns} more"
        blocks.append((roles, which, rows.block(at[which], 1 + len(axes) * count + columns, what)))
    places, poles, rest = np.zeros((len(at), 4, 3)), np.ones((len(at), 4), dtype=bool), np.empty((len(at), columns))
    for roles, which, table in blocks:
        for offset, axis in enumerate(axes):
            places[which[:, None], roles, "xyz".index(axis)] = table[:, 1 + offset : -columns : len(axes)]
        poles[which[:, None], roles] = False
        rest[which] = table[:, -columns:]
    return places, poles, rest.T


def with_columns(parsed: Parsed, values: Quantities, rest: Array, resistance: Array) -> Parsed:
    """The survey with its resistances, and the errors and IP values of the columns after the first.

    Programs write value, error, IP, IP error, or value, IP, error, IP error; the numbers show which.
    """
    columns, notes, others = {"r": resistance}, [], list(rest[1:])
    windows = int(values.times[0]) if len(values.times) > 2 and values.times[0] in range(2, len(rest)) else 1
    if values.errors and values.ip is not None and values.ip_first:
        others[:2] = others[1::-1]
    elif values.errors and values.ip is not None:
        last = min(windows, len(others) - 1)
        lead = error_likeness(others[0], rest[0]) - error_likeness(others[last], rest[0])
        close = abs(lead) < 0.3 or values.relative
        first = np.mean(np.abs(others[0]) < np.abs(others[last])) >= 0.5 if close else lead > 0
        others.insert(0, others.pop(0 if first else last))
        if close:
            order = "the error and then IP" if first else "IP and then the error"
            notes.append(
                f"The columns after the value are taken as {order}, but could be the reverse; if so, give --error."
            )
    if values.errors:
        deviations = others.pop(0)
        if values.relative:
            share = 0.01 if np.nanmedian(deviations) >= 1.0 else 1.0
            deviations = share * deviations * np.abs(rest[0])
            notes.append(f"The errors are of type 1, and are taken as {'per cent' if share < 1.0 else 'fractions'}.")
        error, more = relative_errors(deviations, rest[0])
        notes += more
        columns |= {} if error is None else {"err": error}
    if values.ip is not None and windows > 1 and len(others) >= windows:
        columns["ip"], note = mean_of_windows(others[:windows], values.times[2 : 2 + windows])
        others, notes = others[windows:], [*notes, note]
    elif values.ip is not None:
        columns["ip"] = others.pop(0)
        if values.errors and len(others) == 1 and not values.relative:
            columns["ip_err"] = others.pop()
    unread = [f"the last {len(others)}" if len(others) > 1 else "the last"] if np.any(others) else []
    parsed = with_values(parsed.noting(*notes), columns, ip=values.ip or (None, None), unread=unread)
    return replace(parsed, stated_rhoa=None if values.resistances else rest[0], rounding=0.0)
