"""A plain table: electrodes by number or by position, and a resistance, a voltage and current, or rhoa."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError
from backsolve.files.formats import ubc, values
from backsolve.files.formats.numbering import counts_from_zero
from backsolve.files.formats.parsed import Parsed, from_labels, from_places, is_far, spatial
from backsolve.files.formats.source import Source
from backsolve.files.headers import LENGTHS, plain_unit
from backsolve.files.table import Table, find_table, has_header
from backsolve.physics.resistivity.survey.data import POLE, Survey

ROLES = {"a": "c1", "b": "c2", "m": "p1", "n": "p2"}
PLACES = [axis + role for axis in "xyz" for role in ROLES]
_NAMES = [*ROLES, *PLACES, *values.NAMES, *(f"buried_{role}" for role in ROLES)]
ALIASES = {
    **{other: role for role, other in ROLES.items()},
    **{
        spelling: axis + role
        for role, other in ROLES.items()
        for axis in "xyz"
        for spelling in (role + axis, other + axis, axis + other)
    },
    **values.ALIASES,
}
NO_ELECTRODE = {"", "-", "-1", "nan", "none", "99999", "999999", "9999999", "inf", "-inf", "infinity", "∞", "remote"}
"""What a file writes in place of a pole's number."""


def _keys(source: Source) -> list[str] | None:
    return next((keys for keys in (["xa", "xm"], ["a", "m"]) if has_header(source.text, keys, ALIASES)), None)


def recognizes(source: Source) -> bool:
    if (keys := _keys(source)) != ["xa", "xm"]:
        return keys is not None
    # The title of UBC's simple form may name its columns, with a V that is already divided by the current.
    return any(has_header(source.text, [name], ALIASES) for name in ("r", "i", "rhoa")) or not ubc.is_simple(source)


def read(source: Source) -> Parsed:
    keys = _keys(source) or []
    others = [name for name in _NAMES if name not in keys]
    per_ampere = not any(has_header(source.text, [name], ALIASES) for name in ("r", "res", "i", "rhoa"))
    aliases = ALIASES | {"uncertainty": "sd"} if per_ampere else ALIASES  # SimPEG's is in the unit of its voltage
    table = find_table(source.path, source.text, keys, others, aliases, trailer=True)
    assert table is not None
    if "xa" in table or plain_unit(table.units["a"]) in LENGTHS:
        parsed = values.from_columns(Parsed(by_position(table)), table)
    else:
        parsed = by_label(table)
    if parsed.stated_rhoa is None and "i" in table and ("current" in parsed.unitless or "voltage" in parsed.unitless):
        return parsed.noting(
            "Where the header gives no unit, the voltage is taken in volts and the current in amperes."
        )
    return parsed


def by_position(table: Table) -> Survey:
    """The survey of a table of positions. An empty B or N is a pole, unless the table gives that electrode a number."""

    def column(name: str) -> Array:
        return table.numbers(name, missing=True, infinite=True) * table.scale(name, LENGTHS)

    prefix, absent = "x" if "xa" in table else "", np.full(len(table), np.nan)
    places = spatial(np.column_stack([column(prefix + r) if prefix + r in table else absent for r in ROLES]))
    poles = np.isnan(places[..., 0])
    for index, role in enumerate(ROLES):
        if prefix and role in table:
            meant = np.isin(table.texts(role), ("", "0", "0.0"))
        else:
            meant = np.full(len(table), role in "bn" or poles[:, index].all())
        if (lost := poles[:, index] & ~meant).any():
            raise table.fault(int(np.argmax(lost)), f"{prefix + role} is empty, or not a number")
    for axis in (1, 2):
        if any(name in table for name in PLACES[4 * axis : 4 * axis + 4]):
            for index, name in enumerate(PLACES[4 * axis : 4 * axis + 4]):
                if name not in table and not poles[:, index].all():
                    raise InputError(f"{table.path}: the header has no column {name}")
                places[:, index, axis] = column(name) if name in table else 0.0
    # SimPEG writes a pole as a pair of electrodes in one place. In a few readings alone, that is a slip.
    same = (places[:, ::2] == places[:, 1::2]).all(axis=2)
    poles[:, 1::2] |= same & (same.mean(axis=0) > 0.5)
    survey = from_places(table.path, table.lines, places, poles | is_far(places))
    if not all(f"buried_{role}" in table for role in ROLES):
        return survey
    flags = np.column_stack([table.flags(f"buried_{role}") for role in ROLES])
    return replace(survey, buried=np.isin(np.arange(len(survey.electrodes)), survey.readings[flags]))


def by_label(table: Table, default_units: Mapping[str, str] | None = None) -> Parsed:
    """The survey of a table whose electrodes have numbers or names. An empty cell or -1 is a pole, and so may 0 be."""
    found: dict[str, int] = {}
    columns = [table.texts(role) if role in table else [""] * len(table) for role in ROLES]
    cells = np.array([[found.setdefault(cell, len(found)) for cell in column] for column in columns]).T
    names = [re.sub(r"[.,]0+$", "", cell).replace("−", "-") for cell in found]
    names = ["-1" if name.casefold() in NO_ELECTRODE else name for name in names]
    nines = {str(number) for number in (999, 9999) if str(number - 1) not in names}
    names = ["-1" if name in nines else name for name in names]
    parsed = values.from_columns(Parsed(from_labels(table.path, [""], 0 * cells)), table, default_units)
    from_zero = False
    if all(name == "-1" or (name.isdecimal() and len(name) < 9) for name in names):
        names = [str(int(name)) for name in names]
        from_zero, notes = counts_from_zero(np.array([int(name) for name in names])[cells], parsed.stated_factors)
        parsed = parsed.noting(*notes)
    labels = sorted(set(names) - {"-1", "-1" if from_zero else "0"}, key=lambda name: (len(name), name))
    if not labels:
        raise InputError(f"{table.path}: the columns a, b, m and n name no electrode")
    index = {label: number for number, label in enumerate(labels)}
    layout = from_labels(table.path, labels, np.array([index.get(name, POLE) for name in names])[cells])
    survey = replace(parsed.survey, electrodes=layout.electrodes, readings=layout.readings)
    return replace(parsed, survey=survey, labels=labels)


def columns_of(survey: Survey) -> dict[str, Array]:
    """The electrodes of each reading by number and by position, as `read` takes them. A pole has no position."""
    columns = dict(zip(ROLES, survey.readings.T + 1.0, strict=True))
    for axis, places in zip("xz" if survey.electrodes.shape[1] == 2 else "xyz", survey.electrodes.T, strict=True):
        columns |= {axis + role: np.append(places, np.nan)[survey.readings[:, i]] for i, role in enumerate(ROLES)}
    if survey.buried is not None:
        flags = np.append(survey.buried, 0.0)
        columns |= {f"buried_{role}": flags[survey.readings[:, i]] for i, role in enumerate(ROLES)}
    return columns
