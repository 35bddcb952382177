"""The one rule for the columns of a table beside a survey or a case: each is used, or named in a note or a refusal.

A reader says which of the columns that it lacks would change what a row means. A column that is left over is refused
if it may be one of those, and any other is named in a note, as those of a survey are.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from difflib import SequenceMatcher

from backsolve.errors import InputError
from backsolve.files import headers
from backsolve.files.formats.values import unread_note
from backsolve.files.table import Table, are_flags, is_numeric

_SYNONYMS = {
    "x": "chainage dist east rechtswert",
    "y": "north hochwert",
    "z": "alt rl hoehe höhe",
    "depth": "tiefe",
    "name": "horizon formation zone",
    "top": "depth_top top_depth",
    "bottom": "depth_bottom bottom_depth",
}
"""Headers that are read as a column if the table has no other for it, and that are otherwise left over."""
_HINTS = {
    "x": "easting distance position station offset",
    "y": "northing",
    "z": "elevation elev height altitude level topography h cota cote masl",
    "left": "xmin x0 x1 start",
    "right": "xmax x2 end",
    "front": "ymin y0 y1 y",
    "back": "ymax y2 y",
    "top": "from depth",
    "bottom": "to base depth",
    "lower": "min minimum",
    "upper": "max maximum",
    "error": "uncertainty stdev",
    "sd": "error err uncertainty sigma std stdev stddev deviation",
    "buried": "borehole underground",
    "remote": "infinity pole",
    "radius": "rw diameter",
    "experiment": "exp source shot",
}
"""Words by which a header may mean a column, though not surely enough to be read as it."""
_DOUBTS = "accuracy precision quality confidence error err sd std sigma uncertainty weight"
"""Words of a header that says how well something is known, as z_accuracy does, which is no z."""
_ASIDES = (
    f"{_DOUBTS} id no nr number index row sample layer code class type group priority note notes comment comments "
    "remark remarks description date year age resistivity rho conductivity velocity porosity density temperature "
    "lithology colour color thickness dip slope area volume chargeability ip gamma sp salinity moisture vp vs twt "
    "contact fid objectid rms hrms vrms"
)
"""Words of a header that says something about a row, and not where it is."""
_FALSE_FRIENDS = "lat latitude antenna pole rod water"
"""Words of a header that only looks like a height's: a latitude is no misspelt altitude, nor a water level a z."""
_ALIKE = 0.78  # of difflib's ratio, which is 0.8 for a slip in five letters and 0.75 for two words of four


def with_synonyms(table: Table, names: Iterable[str]) -> Table:
    """The table in which each of these `names` that it lacks is taken from a column with a synonym as its header."""
    for name in (name for name in names if name not in table):
        others = [header for header, cells in table.others.items() if _may_hold(table, cells, name)]
        found = headers.match(others, [name], dict.fromkeys(_SYNONYMS.get(name, "").split(), name)).get(name, [])
        if len(found) == 1:
            column, unit = found[0]
            table = table.with_texts(name, table.others[others[column]])
            table = replace(
                table,
                units=table.units | {name: unit},
                headers=table.headers | {name: others[column]},
                others={header: cells for header, cells in table.others.items() if header != others[column]},
            )
    return table


def account(table: Table, matter: Sequence[str] = (), needed: Sequence[str] = ()) -> tuple[str, ...]:
    """The note that names the columns that are left over, unless one of them is refused.

    Args:
        table: As it was read.
        matter: The columns that change what a row means. If the table lacks one, a header that resembles it is refused.
        needed: The columns without which the rows are in doubt. If the table lacks one, any column that could hold it
            is refused, unless its header shows it to be something else.
    """
    for header, cells in table.others.items():
        fitting = [name for name in (*needed, *matter) if name not in table and _may_hold(table, cells, name)]
        likeness = {name: _likeness(header, name) for name in fitting}
        nearest = max(likeness, key=likeness.__getitem__, default="")
        is_void = all(cell.casefold().strip("0.,") in ("", "false", "no") for cell in cells)
        if nearest and likeness[nearest] >= _ALIKE and (nearest in needed or not is_void):
            raise refusal(table, header, [nearest])
        counts_rows = len(cells) > 2 and any(cells == [str(i + n) for i in range(len(cells))] for n in (0, 1))
        doubts = [name for name in dict.fromkeys(fitting) if name in needed]
        if doubts and not _is_aside(header) and not (counts_rows and re.fullmatch(r"column \d+|#|Unnamed.*", header)):
            raise refusal(table, header, sorted(doubts, key=likeness.__getitem__, reverse=True))
    return unused_note(table, table.others)


def unused_note(table: Table, columns: Iterable[str]) -> tuple[str, ...]:
    """The note that the columns with these headers are not used, if there are any."""
    return tuple(f"{table.path.name}: {note}" for note in unread_note(list(columns)))


def refusal(table: Table, header: str, names: Sequence[str]) -> InputError:
    """The error for a column that is not known, and may stand for one of these `names`."""
    return InputError(
        f"{table.path}: the column {header[:40]!r} is not known, and leaving it out may change what the rows mean; "
        f"did you mean {' or '.join(map(repr, names))}? Rename it, or remove it"
    )


@contextmanager
def mentioning(notes: Sequence[str]) -> Iterator[None]:
    """A context in which an input error ends with these notes, for a column that was left out may be its cause."""
    try:
        yield
    except InputError as error:
        if not notes:
            raise
        raise InputError(f"{error}. {' '.join(notes)}") from None


def unit_notes(table: Table, factors: Mapping[str, float]) -> tuple[str, ...]:
    """For a table whose numbers are taken as they stand, a note on the headers whose unit has a factor other than 1."""
    scaled = [name for name, unit in table.units.items() if factors.get(headers.plain_unit(unit), 1.0) != 1.0]
    listed = ", ".join(table.headers[name][:40] for name in scaled)
    return (f"{table.path.name}: The numbers of {listed} are taken as they stand, and not converted.",) * bool(scaled)


def words_of(header: str) -> list[str]:
    """The words of a header in lower case, without its unit in brackets."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.split(r"(?<=.)[(\[]", header[:200])[0])
    return re.findall(r"[^\W_]+", name.casefold())


def _has_other_x(table: Table) -> bool:
    """Whether an easting is left over beside the table's x. A northing then goes with that, and is not the y of x."""
    return "x" in table and any(
        {"x", "east", "easting", "rechtswert"} & set(words_of(each)) for each in table.others if not _is_aside(each)
    )


def _may_hold(table: Table, cells: Sequence[str], name: str) -> bool:
    """Whether these cells could be those of the column `name`."""
    if name in ("buried", "remote"):
        return are_flags(cells)
    return name == "name" or (is_numeric(cells) and not (name == "y" and _has_other_x(table)))


def _is_aside(header: str) -> bool:
    return "%" in header or bool(set(words_of(header)) & set(_ASIDES.split()))


def _likeness(header: str, name: str) -> float:
    """From 0 to 1, how much a header looks like a column's name, misspelt or among other words."""
    words, hints = words_of(header), [name, *_SYNONYMS.get(name, "").split(), *_HINTS.get(name, "").split()]
    if set(words) & {*_DOUBTS.split(), *_FALSE_FRIENDS.split()} - set(hints):
        return 0.0
    ratios = [
        1.0 if sorted(word) == sorted(hint) else SequenceMatcher(None, word, hint).ratio() * (len(hint) > 1)
        for word in ("".join(words), *words)
        if word in hints or word not in _ASIDES.split()
        for hint in map(headers.key, hints)
    ]
    return max(ratios, default=0.0)
