"""protocol.dat of R2 and R3t: a count, then `id A B M N R`. In R3t an electrode is `string number`.

One more column may be an error, a phase or rhoa. Of two more, the first is a phase. Three more are cR2's phase and the
errors of magnitude and phase.

The manuals put the potential pair first. By reciprocity that changes nothing, so the file's order is kept.
"""

from dataclasses import replace

import numpy as np

from backsolve.files.formats.fortran import last_records, listed, records, usual_width
from backsolve.files.formats.numbering import counts_from_zero
from backsolve.files.formats.parsed import Parsed, count_note, from_numbers
from backsolve.files.formats.source import Rows, Source
from backsolve.files.formats.values import with_values
from backsolve.files.text import fault

_MOST = 0.9  # the fraction of the rows that must fit, so that a few bad ones are refused by their lines


def _opening(source: Source) -> tuple[Rows, int, int]:
    """The rows, the first that is a reading, and the number of its values."""
    rows = listed(source.rows)
    first = int(rows.width(0) == 1)
    return rows, first, usual_width(rows, first)


def recognizes(source: Source) -> bool:
    """The first column names the rows. In a table that starts with the electrode A, that one recurs."""
    rows, first, width = _opening(source)
    if not 5 <= width <= 13 or len(records(rows, first, width).table) < min(2, len(rows) - first):
        return False
    start = rows.block(np.flatnonzero(rows.widths == width), width, "")[:, :5]
    names, electrodes = np.unique(start[:, 0]), np.unique(start[:, 1:])
    least = 0 if first and names[0] == 1 and names[-1] == len(names) else 1
    whole = (start == np.round(start)).all(axis=1) & (start >= 0).all(axis=1)
    counted = len(names) > _MOST * len(start) or len(names) > len(electrodes) + 1 or (first and not least)
    return bool(whole.mean() > _MOST and (start >= least).all(axis=1).mean() > 0.5 and names[0] >= least and counted)


def read(source: Source) -> Parsed:
    rows, first, width = _opening(source)
    if rows.width(end := records(rows, first, width).end) == 1 and end + 1 < len(rows):
        raise rows.fault(end, "a second set of readings starts here; put each in a separate file")
    data = last_records(rows, first, width, "as in the other rows")
    table = data.table
    # Nine columns are also those of cR2: magnitude, phase and their errors.
    parts = 2 if width > 9 or (width == 9 and (table == np.round(table)).all(axis=1).mean() > _MOST) else 1
    names, rest = table[:, 1 : 1 + 4 * parts], table[:, 1 + 4 * parts :].T
    if (wrong := ~((names == np.round(names)) & (names >= 0) & (names < 1e9)).all(axis=1)).any():
        raise fault(rows.path, int(data.lines[np.argmax(wrong)]), "electrodes must be whole numbers from 1")
    from_zero, notes = counts_from_zero(names.astype(np.int64), None) if parts == 1 else (True, ())
    names = names.reshape(-1, parts)
    parsed = from_numbers(rows.path, names, (names[:, 0] == 0) & (not from_zero))
    parsed = parsed.noting(*count_note(rows.numbers(0)[0] if first else np.nan, len(table)), *data.notes, *notes)
    columns = dict(
        zip(
            ("r", "ip", "sd", "ip_err") if len(rest) == 4 else ("r", "ip") if len(rest) == 3 else "r",
            rest,
            strict=False,
        )
    )
    parsed = with_values(
        parsed,
        columns,
        ip=("phase", "mrad"),
        unread=[str(n) for n in range(width - len(rest) + 2, width + 1)] if len(rest) > 4 else (),
    )
    if len(rest) == 3:
        parsed = parsed.noting(f"Column {width - 1} is taken as the phase in mrad, as cR2 writes it.")
    return replace(parsed, unnamed=rest[-1]) if len(rest) in (2, 3) and rest[-1].any() else parsed
