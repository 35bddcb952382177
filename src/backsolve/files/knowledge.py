"""Tables of what is known of the ground: interfaces, borehole logs and regions."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from backsolve.errors import InputError, unknown_name
from backsolve.files import headers
from backsolve.files.table import read_table
from backsolve.physics.resistivity.known.regions import SIDES

TableSource: TypeAlias = str | os.PathLike[str] | Mapping[str, ArrayLike]
"""A file, or its columns by name."""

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


def read_interfaces(source: TableSource) -> dict[str, Any]:
    """Points along each interface."""
    table = _columns(source, "interfaces", ("z", "depth", "y"), _PLACE, (("x", "z"), ("x", "y", "z")))
    faults = {f"{name} is empty": np.isnan(table[name]) for name in ("z", "depth") if name in table}
    for name in (name for name in "xy" if name in table):  # it may be empty for a whole interface
        empty, names = np.isnan(table[name]), np.array(table.get("name", [""] * len(table[name])))
        faults[f"{name} is empty"] = empty & np.isin(names, names[~empty])
    _require(table, source, "interfaces", faults)
    return table


def read_logs(source: TableSource) -> dict[str, Any]:
    """Samples of resistivity, with their relative errors. A sample without a value is left out."""
    table = _columns(source, "logs", ("resistivity",), (*_PLACE, "resistivity", "error"))
    error = table.get("error", 0.1)
    faults = {
        "the resistivity is not positive": table["resistivity"] <= 0.0,
        "the error is a fraction between 0 and 1, or per cent in a column error/%": (error <= 0.0) | (error > 1.0),
    }
    sampled = ~np.isnan(table["resistivity"])
    faults["there is no resistivity, nor in any other"] = not sampled.any()
    faults |= {f"{name} is empty": sampled & np.isnan(table[name]) for name in ("x", "z", "depth") if name in table}
    _require(table, source, "logs", faults)
    return {name: column[sampled] for name, column in table.items() if name != "name"}


def read_regions(source: TableSource) -> dict[str, Any]:
    """Boxes or names, each with a fixed resistivity or with bounds."""
    table = _columns(source, "regions", _VALUES, ("name", *SIDES, *_VALUES))
    value, lower, upper = (table.get(name, np.nan) for name in _VALUES)
    unbounded = np.isnan(lower) & np.isnan(upper)
    faults = {
        "give either a resistivity to fix, or a lower or an upper bound": np.isnan(value) == unbounded,
        "a resistivity must be positive": (value <= 0.0) | (lower < 0.0) | (upper <= 0.0),
        "the lower bound is above the upper": lower > upper,
    }
    for low, high in zip(SIDES[::2], SIDES[1::2], strict=True):
        faults[f"{low} must be less than {high}"] = table.get(low, np.nan) >= table.get(high, np.nan)
    _require(table, source, "regions", faults)
    return table


def _columns(
    source: TableSource, what: str, one_of: Sequence[str], names: Sequence[str], unnamed: Sequence[Sequence[str]] = ()
) -> dict[str, Any]:
    """The columns with these `names`, in metres and Ω·m. There must be `one_of` those."""
    if isinstance(source, str | os.PathLike):
        found = _read(Path(source), one_of, names, unnamed)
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
    _require(found, source, what, {f"{name} is infinite": np.isinf(found[name]) for name in finite})
    if not found.keys() & set(one_of) or not len(next(iter(found.values()))):
        raise InputError(f"the table of {what} needs rows, and a column {' or '.join(one_of)}")
    return found


def _read(path: Path, one_of: Sequence[str], names: Sequence[str], unnamed: Sequence[Sequence[str]]) -> dict[str, Any]:
    errors = []
    for required in one_of:
        try:
            optional = [name for name in names if name != required]
            table = read_table(path, [required], optional, aliases=_ALIASES, unnamed=unnamed)
            break
        except InputError as error:
            errors.append(error)
    else:
        raise next((error for error in errors if "the header has no column" not in str(error)), errors[0])
    found: dict[str, Any] = {"name": tuple(table.texts("name"))} if "name" in table else {}
    for name in (name for name in names if name in table and name != "name"):
        units = headers.OHM_METRES if name in _VALUES else {"%": 0.01} if name == "error" else headers.LENGTHS
        found[name] = table.numbers(name, missing=True, infinite=name in (*SIDES, "upper")) * table.scale(name, units)
    return found


def _require(table: Mapping[str, Any], source: TableSource, what: str, faults: Mapping[str, Any]) -> None:
    """Refuse the first row for which one of the `faults` is true."""
    for cause, wrong in faults.items():
        if np.any(wrong):
            where = f"the {what}" if isinstance(source, Mapping) else source
            raise InputError(f"{where}: in row {np.argmax(wrong) + 1} of {len(next(iter(table.values())))}, {cause}")
