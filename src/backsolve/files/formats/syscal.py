"""IRIS Syscal, as Prosys exports it: a table whose columns the user picks.

The resistance is the voltage over the current. Rho has two decimals and assumes the geometry that was typed in.
"""

import re
from dataclasses import replace
from itertools import dropwhile, takewhile

import numpy as np

from backsolve.arrays import Array, Mask
from backsolve.errors import InputError
from backsolve.files.formats.parsed import Parsed, from_places, is_far
from backsolve.files.formats.source import Source
from backsolve.files.formats.values import FRACTIONS, ip_type, with_values
from backsolve.files.headers import AMPERES, LENGTHS, OHM_METRES, VOLTS, key
from backsolve.files.table import Table, find_table
from backsolve.files.text import fault, is_number, numbered
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.physics.resistivity.survey.halfspace import geometric_factors

_PLACES = [axis + role for axis in "xyz" for role in "ABMN"]
_GLOBAL = [f"Global {name}" for name in _PLACES]
_DEPTHS = [f"Depth {role}" for role in "ABMN"]
_ALIASES = {f"Spa.{index + 1}": name for index, name in enumerate(_PLACES)} | {
    "VMN": "Vp",
    "IAB": "In",
    "Dev. Rho": "Dev",
    "Coef. k": "k",
}
_VALUES = {"Vp": ("u", VOLTS, 1e-3), "In": ("i", AMPERES, 1e-3), "Rho": ("rhoa", OHM_METRES, 1.0)}
_VALUES |= {"k": ("k", LENGTHS, 1.0), "Dev": ("stacking_err", FRACTIONS, 0.01)}
_IP_DEVIATION = "Dev. M"  # a column of its own in Prosys III, and not Dev in the unit M
_HEADER = re.compile(r"(?i)\bSpa[. _]?[1-4]\b|\bEl-array\b|\bxA\b.*\b(VMN|Vp)\b|\b(VMN|Vp)\b.*\bxA\b")
_NAME = re.compile(
    r"(?i)(?:(?:Global|Cole|Coef\.|Metal|Depth|[TR]x|N\S electrode) \S+"
    r"|Dev\. (?:Rho|M)(?= ?\(| +Dev\. Rho)|\S+)(?: ?\([^()]*\))?"
)


def _header(source: Source) -> tuple[int, str] | None:
    return next(((line, text) for line, text in numbered(source.text[:20_000]) if _HEADER.search(text[:3000])), None)


def recognizes(source: Source) -> bool:
    return _header(source) is not None


def read(source: Source) -> Parsed:
    line, header = _header(source) or (1, "")
    text = source.text if re.search(r"[,;\t|]", header) else _with_tabs(source, line, header)
    optional = [*_PLACES[4:], *_GLOBAL, *_DEPTHS, *_VALUES, "M", _IP_DEVIATION]
    table = find_table(source.path, text, _PLACES[:4], optional, _ALIASES, trailer=True)
    table = table or find_table(source.path, text, _GLOBAL[:4], optional, _ALIASES, trailer=True)
    if table is None:
        raise fault(source.path, line, "the export must have Spa.1 to Spa.4, or xA, xB, xM and xN")
    measured = "Vp" in table and "In" in table
    if not measured and "Rho" not in table:
        raise fault(source.path, line, "the export must have Vp and In (VMN and IAB), or Rho")
    places = _places(table, _PLACES if "xA" in table else _GLOBAL)
    poles = is_far(places)
    survey = from_places(source.path, table.lines, places, poles)
    columns = {
        name: table.numbers(header, missing=True) * table.scale(header, units, default)
        for header, (name, units, default) in _VALUES.items()
        if header in table
    }
    notes: tuple[str, ...] = ()
    if not measured:
        columns["r"] = columns["rhoa"] / geometric_factors(survey)
        notes += ("The export lacks Vp or In, so the resistances come from Rho, which is rounded.",)
    if "M" in table:
        columns["ip"] = table.numbers("M", missing=True)
    ip = ip_type("chargeability", table.units.get("M") or "mV/V")
    deviation = _IP_DEVIATION in table and any(cell.strip("0.,") for cell in table.texts(_IP_DEVIATION))
    parsed = with_values(Parsed(survey), columns, ip=ip, unread=[*[_IP_DEVIATION] * deviation, *table.unread])
    if (remote := _remote(places[..., 0], poles)).any():
        parsed = _with_remote(parsed, from_places(source.path, table.lines, places, poles | remote), remote)
    if table.trailer is not None:
        notes += (f"What follows the table, from line {table.trailer}, is not read.",)
    if "xA" in table and "Global xA" in table:
        other = _places(table, _GLOBAL)[~poles]
        if other.any() and np.ptp(other - places[~poles], axis=0).max() > 0.02:
            notes += ("The global coordinates differ from the local ones, which are used.",)
    if any(name in table and np.nan_to_num(table.numbers(name, missing=True)).any() for name in _DEPTHS):
        notes += ("The columns of depth are not read; give the positions with --electrodes.",)
    return parsed.noting(*notes)


def _with_remote(parsed: Parsed, layout: Survey, remote: Mask) -> Parsed:
    """The readings on a layout that has the electrode at x = −1 as a pole. Rho may still treat it as real."""
    survey = replace(parsed.survey, electrodes=layout.electrodes, readings=layout.readings)
    note = f"The electrode at x = -1 takes part in {remote.sum()} readings, so it is taken as remote."
    stated, factors = parsed.stated_rhoa, parsed.stated_factors
    if stated is not None and factors is not None:
        near, far = geometric_factors(parsed.survey), geometric_factors(survey)
        if (np.abs(np.log(np.abs(factors / near))) < np.abs(np.log(np.abs(factors / far)))).mean() > 0.5:
            stated, note = stated * far / near, f"{note} The file's Rho treats it as real, and so differs."
    return replace(parsed, survey=survey.noting(note), stated_rhoa=stated)


def _places(table: Table, names: list[str]) -> Array:
    places = np.zeros((len(table), 4, 3))
    for axis in range(3):
        group = names[4 * axis : 4 * axis + 4]
        if all(name in table for name in group):
            for role, name in enumerate(group):
                places[:, role, axis] = table.numbers(name) * table.scale(name, LENGTHS)
        elif any(name in table and table.numbers(name).any() for name in group):
            raise InputError(f"{table.path}: the export must have all of {', '.join(group)}, or none")
    return places


def _remote(x: Array, poles: Mask) -> Mask:
    """x = −1 stands for a remote electrode if most readings use it, in one role, and its partner moves."""
    at = x == -1.0
    role = int(np.argmax(at.sum(axis=0)))
    alone = (x[~at & ~poles] >= 0).all() and at.sum() == at[:, role].sum()
    return np.asarray(at & (alone and at.sum() > len(x) / 2 and len(np.unique(x[at[:, role], role ^ 1])) > 2))


def _with_tabs(source: Source, first: int, header: str) -> str:
    """Spaces separate the columns, but stand in names and dates too. Keeps the columns of numbers before those."""
    names = _NAME.findall(header[:5000])
    names = names[1:] if "elarray" in key(names[0]) else names
    kept = list(takewhile(lambda name: not key(name).startswith(("name", "date", "utm", "elarray")), names))
    named = any(key(name) == "name" for name in names)
    lines, width = [""] * (first - 1) + ["\t".join(kept)], 0
    for line, content in numbered(source.text):
        if line > first:
            words = list(dropwhile(lambda word: not is_number(word), content.split()))
            width = width or (len(words) if len(kept) < len(names) else len(names))
            if (
                content.strip()
                and content != header
                and (len(words) < len(kept) or (len(words) != width and not named))
            ):
                raise fault(source.path, line, f"expected {max(width, len(kept))} values, found {len(words)}")
            lines.append("\t".join(words[: len(kept)]))
    return "\n".join(lines)
