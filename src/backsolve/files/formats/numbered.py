"""A table without a header, whose rows are the numbers of A, B, M and N, a value, and perhaps its error."""

import re
from dataclasses import replace
from itertools import islice

import numpy as np

from backsolve.files.formats import ubc
from backsolve.files.formats.fortran import last_records
from backsolve.files.formats.parsed import Parsed, from_numbers
from backsolve.files.formats.source import Source
from backsolve.files.formats.values import with_values
from backsolve.files.text import numbered

_COLUMNS = "the numbers of A, B, M and N, a value, and perhaps its error"


def recognizes(source: Source) -> bool:
    """Whether four columns count electrodes from 1, in a file that shows that it is not UBC's simple form.

    That form has no commas, and A = B or M = N for a pole. Here a pole is a 0 for B or N.
    """
    if not ubc.is_simple(source):
        return False
    rows, start, _ = ubc.opened(source)
    *above, first = (content for _, content in islice(numbered(source.text), int(rows.lines[start])))
    title = "".join(above).strip().upper()
    separated = len(re.findall("[,;]", first)) >= 4
    if "XA" in title or "IPTYPE" in title or (not separated and (title or "." in "".join(first.split()[:4]))):
        return False
    places = rows.block(np.flatnonzero(rows.widths == rows.width(start)), rows.width(start), "")[:, :4]
    if (places != np.round(places)).any() or (places[:, ::2] == places[:, 1::2]).mean() > 0.05:
        return False
    numbers, zeros = np.unique(places[places > 0]), (places == 0).any(axis=1).mean()
    from_one = places[:, ::2].min() >= 1 and places.min() >= 0 and not 0 < zeros < 0.5
    return bool(from_one and (separated or zeros) and len(numbers) > 1 and np.median(np.diff(numbers)) == 1)


def read(source: Source) -> Parsed:
    rows, start, _ = ubc.opened(source)
    data = last_records(rows, start, rows.width(start), _COLUMNS)
    numbers = data.table[:, :4].reshape(-1, 1)
    parsed = replace(from_numbers(rows.path, numbers, numbers[:, 0] == 0), ambiguous="5")
    parsed = parsed.noting(f"The file has no header, so its columns are taken as {_COLUMNS}.", *data.notes)
    parsed = parsed.noting(*ubc.title_notes(rows, start))
    return with_values(parsed, dict(zip(("r", "sd"), data.table[:, 4:].T, strict=False)))
