"""The observation files of UBC's DCIP2D and DCIP3D. Values are V/A, errors are absolute, and a pole is A = B or M = N.

In the simple form a row is `xA xB xM xN value [sd]`. In the others a row `A B count` is followed by that many rows
`M N value [sd]`, where an electrode is x; x, z; x, y; or x, y, z.
"""

from dataclasses import replace

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.files.formats.parsed import Parsed, count_note, from_places, shares, spatial
from backsolve.files.formats.source import TEXT, Rows, Source


def _opening(rows: Rows) -> tuple[int, float]:
    """The first row of electrodes, and the count above it if there is one."""
    row, count = 0, np.nan
    while row < 6 and rows.width(row) in (TEXT, 1):
        count = rows.first(row) if rows.width(row) == 1 and row > 0 else count
        row += 1
    # Older files have "sources flag flag", which looks like a source but has no receivers.
    if rows.width(row) == 3 and _is_source(rows, row + 1) and not _walks(rows, row):
        return row + 1, float(rows.numbers(row)[0])
    return row, count


def _is_source(rows: Rows, row: int) -> bool:
    if rows.width(row) not in (3, 5, 7):
        return False
    count = float(rows.numbers(row)[-1])
    return count.is_integer() and count >= 1 and abs(rows.width(row + 1) - rows.width(row)) <= 1


def _walks(rows: Rows, row: int) -> bool:
    """Whether the receivers of this source, and of the next, are where their counts say."""
    width, receivers = rows.width(row), rows.width(row + 1)
    for _ in range(2):
        if not _is_source(rows, row) or rows.width(row) != width:
            return False
        start, row = row + 1, row + 1 + int(rows.numbers(row)[-1])
        if (rows.widths[start:row] != receivers).any():
            return False
        if row >= len(rows):
            break
    return True


def recognizes(source: Source) -> bool:
    return _is_source(source.head, _opening(source.head)[0]) or is_simple(source)


def is_simple(source: Source) -> bool:
    row, _ = _opening(head := source.head)
    return head.width(row) in (5, 6) and head.width(row + 1) in (head.width(row), -1)


def read(source: Source) -> Parsed:
    rows = source.rows
    start, declared = _opening(rows)
    titles = [rows.text(row).upper().replace(" ", "") for row in range(start)]
    if flagged := [row for row, title in enumerate(titles) if title.startswith("IPTYPE")]:
        raise rows.fault(flagged[0], "these are IP data, and only potentials can be inverted")
    notes: tuple[str, ...] = ()
    if _is_source(rows, start) and (rows.width(start + 1) != rows.width(start) or _walks(rows, start)):
        at, table, sources = _by_source(rows, start)
        axes = rows.width(start) // 2
        notes += count_note(declared, sources, "sources")
    else:
        at, axes = np.arange(start, len(rows)), 1
        table = rows.block(at, 6 if rows.width(start) == 6 else 5, "xA xB xM xN value, and perhaps sd")
        if not any(title.startswith("XA") for title in titles):
            notes += ("The columns are taken as UBC's simple form: x of A, B, M and N, V/I, and perhaps its error.",)
    places, rest = table[:, : 4 * axes].reshape(-1, 4, axes), table[:, 4 * axes :].T
    poles = np.zeros((len(places), 4), dtype=bool)
    poles[:, 1::2] = (places[:, ::2] == places[:, 1::2]).all(axis=2)
    if axes < 3:
        places = spatial(places[..., 0], places[..., 1] if axes == 2 else 0.0)
    if axes == 2 and "COMMON_CURRENT" not in titles and np.ptp(places[..., 2]):
        # Only that flag tells DCIP2D's general form from DCIP3D's surface form.
        x, second = places[..., 0], places[..., 2]
        is_map = len(np.unique(x + 1j * second)) > len(np.unique(x)) and second.max() > 0
        is_map = is_map or np.abs(second).max() > 9000.0
        places = places[..., [0, 2, 1]] if is_map else places
        notes += (f"The second coordinate is taken as {'y' if is_map else 'the height'}.",)
    error, more = shares(rest[1], rest[0]) if len(rest) == 2 else (None, ())
    survey = from_places(rows.path, rows.lines[at], places, poles)
    return Parsed(replace(survey, resistance=rest[0] if len(rest) else None, error=error, notes=notes + more))


def _by_source(rows: Rows, row: int) -> tuple[Indices, Array, int]:
    """The rows of the receivers, each with its source's coordinates in front, and the number of sources."""
    width, receivers = rows.width(row), rows.width(row + 1)
    widths, lasts = rows.widths.tolist(), rows.values[rows.starts + rows.widths - 1].tolist()
    sources, counts = [], []
    while row < len(widths):
        if widths[row] != width:
            raise rows.misfit(row, width, "a source and its number of receivers; is the number above too small?")
        if not lasts[row].is_integer() or not 0 <= lasts[row] < len(widths) - row:
            cause = f"the source declares {lasts[row]:g} receivers, but {len(widths) - row - 1} rows follow"
            raise rows.fault(row, cause)
        end = row + 1 + int(lasts[row])
        if set(widths[row + 1 : end]) - {receivers}:
            rows.block(np.arange(row + 1, end), receivers, f"a receiver of line {rows.lines[row]}")
        sources.append(row)
        counts.append(end - row - 1)
        row = end
    at = np.setdiff1d(np.arange(sources[0], len(rows)), sources, assume_unique=True)
    currents = np.repeat(rows.block(np.array(sources), width, "")[:, :-1], counts, axis=0)
    return at, np.hstack([currents, rows.block(at, receivers, "")]), len(sources)
