"""The observation files of UBC's DCIP2D and DCIP3D. Values are V/A, errors are absolute, and a pole is A = B or M = N.

In the simple form a row is `xA xB xM xN value [sd]`. In the others a row `A B count` is followed by that many rows
`M N value [sd]`, where an electrode is x; x, z; x, y; or x, y, z. A file of IP data has the same form.
"""

import re
from dataclasses import replace

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.files.formats.fortran import last_records, listed, usual_width
from backsolve.files.formats.parsed import Parsed, count_note, from_places, spatial
from backsolve.files.formats.source import TEXT, Rows, Source
from backsolve.files.formats.values import with_values
from backsolve.files.text import is_number
from backsolve.physics.resistivity.survey.halfspace import geometric_factors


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


def _walks(rows: Rows, row: int, sources: int = 2) -> bool:
    """Whether the receivers of so many sources, from this one on, are where their counts say."""
    width, receivers = rows.width(row), rows.width(row + 1)
    for _ in range(sources):
        if not _is_source(rows, row) or rows.width(row) != width:
            return False
        start, row = row + 1, row + 1 + int(rows.numbers(row)[-1])
        if (rows.widths[start:row] != receivers).any():
            return False
        if row >= len(rows):
            break
    return True


def _rows(source: Source) -> Rows:
    """The rows without their remarks. A title may start with numbers, but those do not fit in with the next rows."""
    plain, rows = source.rows, listed(source.rows, 3)
    if rows.width(0) == plain.width(0) or _walks(rows, 0) or (rows.width(0) == rows.width(1) and rows.width(0) > 4):
        return rows
    titled = listed(replace(plain, words={row: words for row, words in plain.words.items() if row}), 3)
    return replace(titled, words=plain.words)


def opened(source: Source) -> tuple[Rows, int, float]:
    """The rows, the first that has electrodes, and the count above it if there is one."""
    return (rows := _rows(source)), *_opening(rows)


def title_notes(rows: Rows, start: int) -> tuple[str, ...]:
    """A note for each line above the data that is mostly numbers, and so may be a reading with a slip in it."""
    titles = (row for row in range(start) if sum(map(is_number, rows.words.get(row, ()))) > 3)
    return tuple(f"Line {rows.lines[row]} is taken as a title, and not as a reading." for row in titles)


def _has_sources(rows: Rows, row: int) -> bool:
    """With sources and receivers of one width, only the counts tell them from a table whose last column is a value."""
    if not _is_source(rows, row) or rows.width(row + 1) != rows.width(row):
        return _is_source(rows, row)
    lasts = rows.values[(rows.starts + rows.widths - 1)[row:][rows.widths[row:] > 0]]
    flagged = any("COMMON_CURRENT" in rows.text(title).upper() for title in range(row))
    all_whole = len(lasts) > 20 and (lasts == np.round(lasts)).all()
    return flagged or (_walks(rows, row, 4) and not all_whole and len(lasts) > lasts[0])


def recognizes(source: Source) -> bool:
    rows, row, _ = opened(source)
    fitting = np.isin(rows.widths[row:], [rows.width(row), rows.width(row + 1)])
    return (_has_sources(rows, row) and (_walks(rows, row) or fitting.mean() > 0.9)) or is_simple(source)


def is_simple(source: Source) -> bool:
    """Five or six columns, of which the first four return to the same places, in whatever order the rows are."""
    rows, row, _ = opened(source)
    if (width := rows.width(row)) not in (5, 6) or rows.width(row + 1) not in (5, 6, -1):
        return False
    places = rows.block(row + np.flatnonzero(rows.widths[row:] == width), width, "")[:, :4]
    if any(rows.text(title).upper().replace(" ", "").startswith(("XA", "IPTYPE")) for title in range(row)):
        return True
    named = row > 0 and len(rows.words.get(row - 1, ())) == width  # a header of other columns
    # The columns of positions span a common stretch, or M and N at least stand on the same pegs.
    shared = places.max(axis=0).min() >= places.min(axis=0).max() or np.isin(places[:, 3], places[:, 2]).mean() > 0.5
    recurs = len(places) < 5 or len(np.unique(places)) < 0.7 * places.size
    centred = len(places) > 2 and np.ptp(places.mean(axis=1)) < 1e-3 * np.ptp(places)  # as in a sounding
    return bool(centred or (not named and (shared or len(places) < 30) and recurs))


def read(source: Source) -> Parsed:
    rows, start, declared = opened(source)
    titles = [rows.text(row).upper().replace(" ", "") for row in range(start)]
    notes = title_notes(rows, start)
    if _has_sources(rows, start):
        at, table, sources = _by_source(rows, start)
        lines, axes = rows.lines[at], rows.width(start) // 2
        notes += count_note(declared, sources, "sources")
    else:
        data = last_records(rows, start, 6 if usual_width(rows, start) == 6 else 5, "xA xB xM xN value, and perhaps sd")
        table, lines, axes, notes = data.table, data.lines, 1, notes + data.notes
        if not any(title.startswith("XA") for title in titles):
            notes += (
                "The columns are taken as UBC's simple form: x of A, B, M and N, a value, and perhaps its error.",
            )
            if np.unique(table[:, :4])[:3].tolist() in ([0, 1, 2], [1, 2, 3]):
                notes += (
                    "The positions are 1 m apart. If they only number electrodes, give --spacing or --electrodes.",
                )
    places, rest = table[:, : 4 * axes].reshape(-1, 4, axes), table[:, 4 * axes :].T
    poles = np.zeros((len(places), 4), dtype=bool)
    poles[:, 1::2] = (places[:, ::2] == places[:, 1::2]).all(axis=2)
    if axes < 3:
        places = spatial(places[..., 0], places[..., 1] if axes == 2 else 0.0)
    if axes == 2 and "COMMON_CURRENT" not in titles and np.ptp(places[..., 2]):
        # Only that flag tells DCIP2D's general form from DCIP3D's surface form.
        x, second = places[..., 0], places[..., 2]
        is_map = len(np.unique(x + 1j * second)) > len(np.unique(x)) and second.max() > 0
        is_map = is_map or np.abs(second).max() > 9000.0 or _is_straight(x, second)
        places = places[..., [0, 2, 1]] if is_map else places
        notes += (f"The second coordinate is taken as {'y' if is_map else 'the height'}.",)
    parsed = Parsed(from_places(rows.path, lines, places, poles)).noting(*notes)
    flag = next((title for title in titles if title.startswith("IPTYPE")), None)
    if flag is not None and flag != "IPTYPE=1":
        raise rows.fault(titles.index(flag), "these IP data are secondary potentials; give chargeabilities (IPTYPE=1)")
    if flag is None and not (len(rest) and _is_ip(parsed, rest[0], f"{rows.path.stem} {' '.join(titles)}")):
        return with_values(parsed, dict(zip(("r", "sd"), rest, strict=False)))
    guess = "The values do not fall with distance as potentials do, so they are taken as chargeabilities."
    return _with_chargeabilities(parsed if flag else parsed.noting(guess), rest)


def _with_chargeabilities(parsed: Parsed, columns: Array) -> Parsed:
    """UBC's manual asks for fractions. Its programs are linear in them, so files in other units are common too."""
    if not len(columns):
        return parsed
    if np.mean(np.abs(columns[0]) >= 1.0) < 0.05:  # a few readings may be wild
        unit, note = "V/V", "The chargeabilities are taken as fractions, as UBC defines them: 0.01 is 10 mV/V."
    else:
        unit, note = "mV/V", "The chargeabilities pass 1, so they are not UBC's fractions, and are taken as mV/V."
    given = dict(zip(("ip", "ip_err"), columns, strict=False))
    return with_values(parsed.noting(f"{note} If they are not, give --ip-unit."), given, ip=("chargeability", unit))


def _is_straight(x: Array, second: Array) -> bool:
    """Whether the points are a line on a map: straighter or steeper than terrain, and in no borehole."""
    points = np.unique(np.column_stack([x.ravel(), second.ravel()]), axis=0)
    if len(points) < 3 or len(np.unique(x)) < len(points) or not np.isfinite(points).all():
        return False
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(spread[1] < (0.05 if np.ptp(second) > 0.7 * np.ptp(x) else 1e-3) * spread[0])


def _is_ip(parsed: Parsed, values: Array, title: str) -> bool:
    """Older files do not say so. Their values do not fall as 1/k, and have IP in their name or give an absurd rhoa."""
    factors = np.abs(geometric_factors(parsed.survey))
    known = np.isfinite(factors * values) & (factors * values != 0)
    if known.sum() < 5 or np.ptp(np.log(factors[known])) < np.log(4.0):
        return False
    centred = np.log(factors[known]) - np.log(factors[known]).mean()
    slope = centred @ np.log(np.abs(values[known])) / (centred @ centred)
    named = re.search(r"(?i)(?<![a-z])ip|charg", title) is not None
    return bool(slope > -0.3 and (named or np.median(np.abs(factors * values)[known]) > 2e4))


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
