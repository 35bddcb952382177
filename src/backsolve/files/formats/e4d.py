"""E4D's survey file (.srv): a count, rows `id x y z flag`, a count, and rows `id A B M N R sd`, in ohms.

The flag is 1 for an electrode on the surface and 0 for a buried one. A negative flag marks a point of a metal body,
such as a well casing. Two more columns are the phase and its standard deviation, in radians.
"""

from dataclasses import replace

import numpy as np

from backsolve.files.formats.fortran import last_records, listed, records, usual_width
from backsolve.files.formats.parsed import Parsed, as_names, count_note, from_list, is_far
from backsolve.files.formats.source import Source
from backsolve.files.formats.values import with_values


def recognizes(source: Source) -> bool:
    head = listed(source.head)
    if head.width(0) != 1 or not head.numbers(0)[0] >= 2 or not len(records(head, 1, 5).table):
        return False
    rows = listed(source.rows)
    electrodes = records(rows, 1, 5)
    names, flags, end = electrodes.table[:, 0], electrodes.table[:, 4], electrodes.end
    if len(names) < 2 or not (np.isin(flags, (0, 1)) | ((flags < 0) & (flags == np.round(flags)))).all():
        return False
    if not (names == np.round(names)).all():
        return False
    # The rows of R2's protocol start alike if N is electrode 0 or 1 throughout, but they go on with a value.
    longer = np.median(rows.widths[1:end]) > 5
    if rows.width(end) == 1 and len(records(rows, end + 1, 7).table):
        return bool(flags.any() or not longer)
    return bool(not longer and (flags == 1).mean() > 0.5 and not (electrodes.table[:, 1:4] >= 2).all())  # cut short


def read(source: Source) -> Parsed:
    rows = listed(source.rows)
    electrodes = records(rows, 1, 5)
    if rows.width(end := electrodes.end) != 1:
        raise rows.misfit(end, 5, "an electrode's number, x, y, z and flag; or else the number of readings")
    width = 9 if usual_width(rows, end + 1) >= 9 or len(records(rows, end + 1, 9).table) == rows.numbers(end)[0] else 7
    data = last_records(rows, end + 1, width, "the number, A, B, M, N, R and its error")
    metal = electrodes.table[:, 4] < 0
    kept = ~metal | np.isin(electrodes.table[:, 0], data.table[:, 1:5])
    table, used = electrodes.table[kept], as_names(data.table[:, 1:5])
    parsed = from_list(rows.path, as_names(table[:, 0]), table[:, 1:4], electrodes.lines[kept], used, data.lines)
    buried = table[~is_far(table[:, 1:4]), 4] != 1
    parsed = replace(parsed, survey=replace(parsed.survey, buried=buried if buried.any() else None))
    parsed = parsed.noting(*count_note(rows.numbers(0)[0], len(metal), "electrodes"), *electrodes.notes)
    parsed = parsed.noting(*count_note(rows.numbers(end)[0], len(data.table)), *data.notes)
    if metal.any():
        parsed = parsed.noting(
            f"A negative flag marks a metal body, which is not modelled. Of {metal.sum()} such points, the "
            f"{(metal & kept).sum()} that readings use are taken as buried electrodes, and the others are left out."
        )
    columns = dict(zip(("r", "sd", "ip", "ip_err"), data.table[:, 5:].T, strict=False))
    return with_values(parsed, columns, ip=("phase", "rad"))
