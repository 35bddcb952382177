"""Tables of what is known of the ground: interfaces, borehole logs and regions."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from backsolve.errors import InputError, unknown_name
from backsolve.files import columns, headers
from backsolve.files.table import Table, is_numeric, read_table
from backsolve.physics.resistivity.known.regions import SIDES

TableSource: TypeAlias = str | os.PathLike[str] | Mapping[str, ArrayLike]
"""A file, or its columns by name."""

_Account: TypeAlias = Callable[[Table, dict[str, Any]], tuple[str, ...]]
"""Gives the notes on the columns that are left over in a file, from its table and the columns that were read."""

_PLACE = ("x", "y", "z", "depth", "name")
_VALUES = ("resistivity", "lower", "upper")
_ALIASES = {
    **dict.fromkeys(("distance", "easting", "position"), "x"),
    **dict.fromkeys(("elevation", "height", "elev", "altitude"), "z"),
    **dict.fromkeys(("interface", "region", "id", "label", "borehole", "well", "layer"), "name"),
    **dict.fromkeys(("rho", "res", "value", "fixed"), "resistivity"),
    **dict.fromkeys(("err", "sd", "std"), "error"),
    **dict.fromkeys(("min", "minimum", "rho_min", "low"), "lower"),
    **dict.fromkeys(("max", "maximum", "rho_max", "high"), "upper"),
    "northing": "y",
    "xmin": "left",
    "xmax": "right",
    "ymin": "front",
    "ymax": "back",
}


def read_interfaces(source: TableSource, notes: list[str] | None = None) -> dict[str, Any]:
    """Points along each interface. What was assumed or not used is added to `notes`."""
    forms, said = (("x", "z"), ("x", "y", "z")), list[str]()
    table = _columns(source, "interfaces", ("z", "depth", "y"), _PLACE, _of_interfaces, said, forms)
    table = _grouped(table, said)
    faults = {f"{name} is empty": np.isnan(table[name]) for name in ("z", "depth") if name in table}
    for name in (name for name in "xy" if name in table):  # it may be empty for a whole interface
        empty, names = np.isnan(table[name]), np.array(table.get("name", [""] * len(table[name])))
        faults[f"{name} is empty"] = empty & np.isin(names, names[~empty])
    _require(table, source, "interfaces", faults, said)
    if notes is not None:
        notes += said
    return table


def _of_interfaces(table: Table, found: dict[str, Any]) -> tuple[str, ...]:
    """Any column may be the x of rows that have none, or the name or y that parts a line which doubles back."""
    heights = ["z", "depth"] * ("z" not in table and "depth" not in table)
    names, needed = found.get("name", [""] * len(table)), [*heights]
    if "x" not in table and len(set(names)) < len(names):
        needed.append("x")
    elif "x" in table:
        steps = [np.diff(found["x"][np.array(names) == name]) for name in set(names)]
        if any((step > 0.0).any() and (step < 0.0).any() for step in steps):
            needed += ["name", "y"]
    return columns.account(table, ["x", "y"], needed)


def _grouped(table: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """The table with a name on every row of an interface, or with none if the names tell no interfaces apart."""
    plain = {name: column for name, column in table.items() if name != "name"}
    if "x" not in table and ("y" not in table or not table.keys() & {"z", "depth"}):
        notes += ["Without x each row of the interfaces is a level, so the column name is not used."] * (
            "name" in table
        )
        return plain
    if "name" not in table:
        notes += ["Without x or name each row of the interfaces is a level, so y is not used."] * ("x" not in table)
        return table
    names, along = list(table["name"]), table["x" if "x" in table else "y"]
    given = [name for name in names if name]
    if len(set(given)) < len(given):
        return table
    if len(given) < len(names):  # a spreadsheet saves merged cells as a name on their first row
        for row in range(1, len(names)):
            if not names[row] and not np.isnan(along[row - 1 : row + 1]).any():
                names[row] = names[row - 1]
        changed = tuple(names) != table["name"]
        notes += ["A row of the interfaces that has no name is taken to continue the one above."] * changed
        return table | {"name": tuple(names)}
    if len(names) < 2 or np.isnan(along).all():
        return table
    places = np.column_stack([along, table["y"] if "y" in table and table.keys() & {"z", "depth"} else along])
    stems = {re.sub(r"\d+", "", name).casefold().strip(" _-") for name in names}
    numbered = len(stems) == 1 and not stems & {"layer", "interface", "horizon"}
    if numbered and np.isfinite(places).all() and 2 * len(np.unique(places, axis=0)) > len(names):
        notes.append("The names of the interfaces only number the rows, which are taken as the points of one.")
        return plain
    notes.append("Each name of the interfaces has one row, so each is a level and x is not used.")
    return table


def read_logs(source: TableSource, notes: list[str] | None = None) -> dict[str, Any]:
    """Samples of resistivity, with their relative errors. A sample without a value is left out.

    What was not used is added to `notes`.
    """
    said: list[str] = []
    table = _columns(source, "logs", ("resistivity",), (*_PLACE, "resistivity", "error"), _of_logs, said)
    error = table.get("error", 0.1)
    faults = {
        "the resistivity is not positive": table["resistivity"] <= 0.0,
        "the error is a fraction between 0 and 1, or per cent in a column error/%": (error <= 0.0) | (error > 1.0),
    }
    sampled = ~np.isnan(table["resistivity"])
    faults["there is no resistivity, nor in any other"] = not sampled.any()
    faults |= {f"{name} is empty": sampled & np.isnan(table[name]) for name in ("x", "z", "depth") if name in table}
    _require(table, source, "logs", faults, said)
    if notes is not None:
        notes += said
    return {name: column[sampled] for name, column in table.items() if name != "name"}


def _of_logs(table: Table, found: dict[str, Any]) -> tuple[str, ...]:
    """Any column may be a coordinate that is missing, or the depth below a collar whose height the samples share."""
    places = np.column_stack([found.get(axis, np.zeros(len(table))) for axis in "xyz"])
    holes, samples = (len(np.unique(each, axis=0)) for each in (places[:, :2], places))
    heights = [] if "depth" in table or samples > holes else ["depth"] if "z" in table else ["depth", "z"]
    sure = "z" in table and holes == len(table)  # one sample in each hole shows nothing of a collar
    columns.account(table, [*heights, "error"], ["x", *heights * (not sure)])
    return columns.unused_note(table, [*[table.headers.get("name", "")] * ("name" in table), *table.others])


def read_regions(source: TableSource, notes: list[str] | None = None) -> dict[str, Any]:
    """Boxes or names, each with a fixed resistivity or with bounds. What was not used is added to `notes`."""
    said: list[str] = []
    table = _columns(source, "regions", _VALUES, ("name", *SIDES, *_VALUES), _of_regions, said)
    value, lower, upper = (table.get(name, np.nan) for name in _VALUES)
    unbounded = np.isnan(lower) & np.isnan(upper)
    faults = {
        "give either a resistivity to fix, or a lower or an upper bound": np.isnan(value) == unbounded,
        "a resistivity must be positive": (value <= 0.0) | (lower < 0.0) | (upper <= 0.0),
        "the lower bound is above the upper": lower > upper,
    }
    for low, high in zip(SIDES[::2], SIDES[1::2], strict=True):
        faults[f"{low} must be less than {high}"] = table.get(low, np.nan) >= table.get(high, np.nan)
    _require(table, source, "regions", faults, said)
    if notes is not None:
        notes += said
    return table


def _of_regions(table: Table, found: dict[str, Any]) -> tuple[str, ...]:
    """Any column may be a side that the boxes leave open, or the name of rows that have no box."""
    sides = np.column_stack([found.get(side, np.full(len(table), np.nan)) for side in SIDES])
    boxed = ~np.isnan(sides).all(axis=1)
    needed = ["name"] * (not boxed.all())
    if boxed.any() or "name" not in table:
        # One further column alone is not both sides of a layer, though it may be the second side of a box.
        if "left" in table or "right" in table or sum(map(is_numeric, table.others.values())) > 1:
            needed += ["left", "right"]
        needed += [*["top"] * ("zmax" not in table), *["bottom"] * ("zmin" not in table)]
        needed += ["front", "back"] * ("front" in table or "back" in table)
    bounded = np.isnan(found.get("resistivity", np.nan)).any()
    return columns.account(table, [*SIDES, *["lower", "upper"] * bool(bounded)], needed)


def _columns(
    source: TableSource,
    what: str,
    one_of: Sequence[str],
    names: Sequence[str],
    account: _Account,
    notes: list[str],
    unnamed: Sequence[Sequence[str]] = (),
) -> dict[str, Any]:
    """The columns with these `names`, in metres and Ω·m. There must be `one_of` those."""
    if isinstance(source, str | os.PathLike):
        table, found = _read(Path(source), one_of, names, unnamed)
        notes += account(table, found)
    elif isinstance(source, Mapping):
        for name in source.keys() - set(names):
            raise unknown_name(f"column of {what}", name, names)
        try:
            arrays = [np.asarray(column, str if name == "name" else float) for name, column in source.items()]
            arrays = [np.array(column).ravel() for column in np.broadcast_arrays(*arrays)]
        except (TypeError, ValueError):
            raise InputError(f"the columns of {what} must be numbers, all of one length or single") from None
        found = {n: tuple(c.tolist()) if n == "name" else c for n, c in zip(source, arrays, strict=True)}
    else:
        raise InputError(f"{what} are a table: its path, or a dictionary of its columns; not {type(source).__name__}")
    finite = [name for name in found if name not in ("name", *SIDES, "upper")]
    _require(found, source, what, {f"{name} is infinite": np.isinf(found[name]) for name in finite}, notes)
    if not found.keys() & set(one_of) or not len(next(iter(found.values()))):
        raise InputError(f"the table of {what} needs rows, and a column {' or '.join(one_of)}")
    return found


def _read(
    path: Path, one_of: Sequence[str], names: Sequence[str], unnamed: Sequence[Sequence[str]]
) -> tuple[Table, dict[str, Any]]:
    errors = []
    for required in one_of:
        try:
            optional = [name for name in names if name != required]
            table = read_table(path, [required], optional, aliases=_ALIASES, unnamed=unnamed)
            break
        except InputError as error:
            errors.append(error)
    else:
        raise max(errors, key=lambda error: ("the header has no column" not in str(error), "did you" in str(error)))
    table = columns.with_synonyms(table, [n for n in names if n != "name" and (n != "z" or "depth" not in table)])
    # A formation that differs from each point to the next describes the points, and does not group them.
    named = columns.with_synonyms(table, ["name"])
    if "name" in named and ("x" not in table or len(set(filter(None, named.texts("name")))) < len(table)):
        table = named
    found: dict[str, Any] = {"name": tuple(table.texts("name"))} if "name" in table else {}
    for name in (name for name in names if name in table and name != "name"):
        units = headers.OHM_METRES if name in _VALUES else {"%": 0.01} if name == "error" else headers.LENGTHS
        found[name] = table.numbers(name, missing=True, infinite=name in (*SIDES, "upper")) * table.scale(name, units)
    return table, found


def _require(
    table: Mapping[str, Any], source: TableSource, what: str, faults: Mapping[str, Any], notes: Sequence[str]
) -> None:
    """Refuse the first row for which one of the `faults` is true."""
    for cause, wrong in faults.items():
        if np.any(wrong):
            where, count = f"the {what}" if isinstance(source, Mapping) else source, len(next(iter(table.values())))
            with columns.mentioning(notes):
                raise InputError(f"{where}: in row {np.argmax(wrong) + 1} of {count}, {cause}")
