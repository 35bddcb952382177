"""From a file's columns of values to a survey's: the resistance, its errors and IP, with what the file says twice."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError
from backsolve.files.formats.parsed import Parsed
from backsolve.files.headers import AMPERES, LENGTHS, OHM_METRES, OHMS, VOLTS, plain_unit
from backsolve.files.table import Table
from backsolve.physics.resistivity.survey import ip_values
from backsolve.physics.resistivity.survey.data import IP_KINDS, Survey

TOLERANCE = 0.01
"""The fraction by which two statements of one number may differ without a note."""
_MOST_CURRENT = 10.0  # in amperes; few transmitters give more
FRACTIONS = {"%": 0.01, "1": 1.0, "tenths%": 0.001}
UNITS = {"r": OHMS, "u": VOLTS | {"v/a": 1.0, "mv/a": 1e-3}, "i": AMPERES, "rhoa": OHM_METRES, "k": LENGTHS, "sd": OHMS}
UNITS |= {"stacking_err": FRACTIONS, "frequency": {"hz": 1.0, "khz": 1e3, "mhz": 1e-3}}
WINDOWS = [f"ip{number}" for number in range(1, 41)]
NAMES = [*UNITS, "res", "err", "ip", *IP_KINDS, "ip_err", *WINDOWS, "valid"]
"""The columns that `from_columns` takes."""
ALIASES = {
    **dict.fromkeys(("resistance", "transfer resistance", "resist", "impedance", "imp", "V/I", "U/I", "dV/I"), "r"),
    **dict.fromkeys(("v", "voltage", "potential", "dv"), "u"),
    **dict.fromkeys(("rho", "ρa", "ρ", "ra", "rhos", "app r", "app res", "rho app", "app rho", "resistivity"), "rhoa"),
    **dict.fromkeys(("apparent resistivity", "app resistivity", "rho apparent", "apparent rho", "roa"), "rhoa"),
    **dict.fromkeys(("resistivity apparent", "res app", "apparent res", "ro app", "app resist", "pa"), "rhoa"),
    **dict.fromkeys(("f", "freq", "Hz", "frequenz", "fréquence", "frequence", "frecuencia", "frequenza"), "frequency"),
    **dict.fromkeys(("std", "standard deviation"), "sd"),
    **dict.fromkeys(("stacking error", "dev", "var"), "stacking_err"),
    **dict.fromkeys(("cha", "charg", "apparent chargeability"), "chargeability"),
    **dict.fromkeys(("ip error", "ip sd", "phase error", "chargeability error"), "ip_err"),
    "current": "i",
    "error": "err",
    **dict.fromkeys(("phi", "phase angle", "phase shift"), "phase"),
    "pfe": "frequency effect",
    "geometric factor": "k",
}
_IP_SPELLINGS = {
    ("chargeability", "mV/V"): "mV/V mV/Volt mVperV millivolt/volt millivolts/volt millivoltspervolt ‰ permille",
    ("chargeability", "V/V"): "V/V fraction",
    ("chargeability", "ms"): "ms msec msecs millisec millisecond milliseconds mVs/V",
    ("chargeability", "s"): "s sec secs second seconds",
    ("phase", "mrad"): "mrad mrads mr millirad millirads milliradian milliradians mradian mradians",
    ("phase", "rad"): "rad rads radian radians",
    ("phase", "deg"): "deg degs ° degree degrees",
    ("frequency effect", "%"): "fe pfe",
    ("metal factor", None): "mf",
    (None, "%"): "%",
}
_IP_UNITS = {plain_unit(word): meaning for meaning, words in _IP_SPELLINGS.items() for word in words.split()}


def ip_type(name: str, unit: str) -> tuple[str | None, str | None]:
    """The kind and unit of IP values, from what a file calls them; None for what it does not say."""
    kind, spelt = _IP_UNITS.get(plain_unit(unit), (None, unit[:20].strip() or None))
    named = (known for known in IP_KINDS if known[:4] in name.casefold())
    return next(named, _IP_UNITS.get(plain_unit(name), (kind,))[0]), spelt


def last_digit(values: Array) -> Array:
    """Half a unit of the last decimal that the column uses, as a fraction of each value."""
    sample = values[np.isfinite(values)][:: 1 + len(values) // 1000]
    for decimals in range(13):
        scaled = sample * 10.0**decimals
        if (np.abs(scaled - np.round(scaled)) <= 1e-9 * np.abs(scaled)).all():
            return np.asarray(0.5 * 10.0**-decimals / np.abs(values))
    return np.zeros(len(values))


def power_of_thousand(ratio: float) -> float | None:
    """The ratio of two metric prefixes that this is, within 2 %."""
    return next((factor for factor in (1e-6, 1e-3, 1e3, 1e6) if abs(ratio / factor - 1.0) < 0.02), None)


def with_values(
    parsed: Parsed,
    columns: Mapping[str, Array],
    *,
    unitless: Sequence[str] = (),
    ip: tuple[str | None, str | None] = (None, None),
    unread: Sequence[str] = (),
) -> Parsed:
    """The survey with its values. The resistance is r, else u/i, else rhoa/k, and the others are compared with it.

    `columns` has r, u, i, rhoa, k, sd and frequency in SI units, err and stacking_err as fractions, and ip and ip_err
    in the kind and unit `ip`. `unitless` names those for which the file states no unit, and `unread` its other columns.
    """
    # Programs write a column of zeros for what they do not have.
    given = {name: values for name, values in columns.items() if np.nan_to_num(values).any()}
    ways = {"r": (given["r"], last_digit(given["r"]))} if "r" in given else {}
    if "u" in given and "i" in given:
        ways["u/i"] = given["u"] / given["i"], last_digit(given["u"]) + np.minimum(last_digit(given["i"]), 0.003)
    if "rhoa" in given and "k" in given:
        ways["rhoa/k"] = given["rhoa"] / given["k"], last_digit(given["rhoa"]) + last_digit(given["k"])
    notes: list[str] = []
    if "u" in given and not ways and "rhoa" not in given and "i" not in columns:
        ways["u"] = given["u"], last_digit(given["u"])
        notes.append("The file has a voltage and no current, so the voltage is taken as per ampere.")
    resistance, used = None, {"rhoa", "stacking_err", "frequency", "ip", *"/".join(ways).split("/")}
    if ways:
        basis = next(iter(ways))
        resistance, rounding = ways.pop(basis)
        words = {"r": "the resistance", "u": "the voltage", "i": "the current"}
        lacking = " and ".join(words[name] for name in basis.split("/") if name in unitless and name in words)
        for name, (other, more) in ways.items():
            notes += _disagreement(name, other, basis, resistance, rounding + more, bool(lacking))
        stated = given["rhoa"] if "rhoa" in given else given["k"] * resistance if "k" in given else None
        if stated is not None:
            rounding = rounding + last_digit(given["rhoa" if "rhoa" in given else "k"])
        elif basis == "u/i" and (current := np.nanmedian(np.abs(given["i"]))) > _MOST_CURRENT:
            notes.append(f"The current is typically {current:.4g} A. If it is in mA, name the column i/mA.")
        parsed, used = replace(parsed, stated_rhoa=stated, rounding=rounding, unitless=lacking), used | {"k"}
    values = given.get("rhoa") if resistance is None else resistance
    error = given.get("err")
    if error is None and "sd" in given and values is not None:
        error, more_notes = relative_errors(given["sd"], values)
        notes += more_notes
    used |= {"err" if "err" in given else "sd", *["ip_err"] * ("ip" in given)}
    survey = replace(
        parsed.survey,
        resistance=resistance,
        apparent_resistivity=values if resistance is None else None,
        error=error,
        stacking_error=np.abs(given["stacking_err"]) if "stacking_err" in given else None,
    )
    if "ip" in given:
        survey = replace(survey, ip=given["ip"], ip_error=given.get("ip_err"), ip_kind=ip[0], ip_unit=ip[1])
        if ip[1] is not None and ip[1] not in ip_values.UNITS:
            notes.append(f"The IP unit {ip[1]!r} is not known, so it is not converted; --ip-unit gives a known one.")
    parsed = replace(parsed, survey=survey, frequencies=given.get("frequency"))
    return parsed.noting(*notes, *unread_note([*(n for n in given if n not in used), *unread]))


def _disagreement(name: str, other: Array, basis: str, used: Array, rounding: Array, unitless: bool) -> list[str]:
    ratio = np.abs(other / used)
    apart = np.isfinite(ratio) & (ratio != 0) & (np.abs(ratio - 1.0) > TOLERANCE + rounding)
    if not apart.any():
        return []
    typical = float(np.median(ratio[apart]))
    if unitless and name == "rhoa/k" and apart.all() and power_of_thousand(typical):
        return []  # `reconcile` takes the unit from rhoa, and says so
    cause = ", as if a unit were wrong" if power_of_thousand(typical) else ""
    return [
        f"In {apart.sum()} of {len(used)} readings the file's {name} disagrees with its {basis}, "
        f"typically by a factor of {typical:.3g}{cause}. {basis} is used."
    ]


def unread_note(names: Sequence[str]) -> tuple[str, ...]:
    """A note that names these columns, with a run such as M1, M2, M3 as M1 to M3."""
    runs = [
        list(run)
        for _, run in groupby((name[:40].rstrip(":") for name in names), lambda name: re.sub(r"\d+", "0", name))
    ]
    parts = [", ".join(run) if len(run) < 4 else f"{run[0]} to {run[-1]}" for run in runs]
    return (f"These columns are not used: {', '.join(parts)[:1000].rstrip('.')}.",) if parts else ()


def relative_errors(deviations: Array, values: Array) -> tuple[Array | None, tuple[str, ...]]:
    """Errors as fractions, from a column that should hold absolute ones, and a note if it cannot."""
    error = deviations / np.abs(values)
    known = error[np.isfinite(error) & (error != 0)]
    if len(known) and (np.median(known) >= 1.0 or np.mean(known < 0) > 0.5):
        return None, (
            f"The column of errors would be {100 * np.median(known):.3g} % of the values, so it is not used.",
        )
    return (error if len(known) else None), ()


def error_likeness(column: Array, values: Array) -> float:
    """How much a column looks like the absolute errors of the values: about 1 if it does, 0 or less if it does not.

    Errors are not negative, are mostly well below the values, and grow with them or are constant. IP does none of that.
    """
    known = np.isfinite(column) & np.isfinite(values) & (values != 0) & (column != 0)
    if not known.any():
        return 0.5  # zeros stand for errors that are not known
    size, relative = np.log(np.abs(values[known])), np.abs(column[known] / values[known])
    logs = np.log(np.abs(column[known]))
    growth = float(np.corrcoef(size, logs)[0, 1]) if min(np.ptp(logs), np.ptp(size)) > 1e-3 else 0.4
    if np.ptp(size) < np.log(2.0) and growth < 0.99:  # too narrow a range to show more than proportion
        growth = 0.4
    large = np.mean(relative > 0.2) / 2.0 + np.mean(relative > 1.0)
    return float(growth - large - 5.0 * np.mean(column[known] < 0))


def mean_of_windows(windows: Sequence[Array], widths: Sequence[float]) -> tuple[Array, str]:
    """The integral chargeability Σ wᵢmᵢ / Σ wᵢ of the windows of a decay, and a note that says so."""
    weighted = len(widths) == len(windows) and min(widths) >= 0 and 0 < sum(widths) < np.inf
    mean = np.average(windows, axis=0, weights=widths if weighted else None)
    return mean, f"The IP value is the mean of {len(windows)} windows{', weighted by their lengths' * weighted}."


def from_columns(
    parsed: Parsed, table: Table, default_units: Mapping[str, str] | None = None, widths: Sequence[float] = ()
) -> Parsed:
    """The survey with the values of a table that was read with `NAMES`. `widths` are those of the IP windows."""
    table = replace(
        table, units={name: unit or (default_units or {}).get(name, "") for name, unit in table.units.items()}
    )
    unread, notes = list(table.unread), []

    def column(name: str, units: Mapping[str, float] | None = None) -> Array:
        numbers = table.numbers(name, missing=True, infinite=True)  # as where no current flowed
        return np.where(np.isinf(numbers), np.nan, numbers) * (1.0 if units is None else table.scale(name, units))

    # The resistances do not depend on these columns, so one that cannot be read is left out with its fault.
    for name in [name for name in ("stacking_err", "frequency", "ip", *IP_KINDS, "ip_err", *WINDOWS) if name in table]:
        try:
            column(name, UNITS.get(name))
        except InputError as error:
            notes.append(f"The column {name} is not used: {str(error).removeprefix(str(table.path)).lstrip(',: ')}.")
            table = table.without(name)
    columns = {name: column(name, units) for name, units in UNITS.items() if name in table and name != "sd"}
    if "res" in table:
        unit, measured = plain_unit(table.units["res"]), "r" in columns or "i" in columns
        name = "r" if unit in OHMS else "rhoa" if unit or (measured and "rhoa" not in columns) else "r"
        if name in columns:
            unread.append("res")
        else:
            parsed = replace(parsed, ambiguous="" if unit or measured or "rhoa" in columns else "res")
            columns[name] = column("res", UNITS[name])
    for name in ("err", "sd"):
        if name in table and plain_unit(table.units[name]) in (*FRACTIONS, *[""] * (name == "err")):
            columns.setdefault("err", column(name, FRACTIONS))
        elif name in table:
            columns["sd"] = column(name, OHMS | OHM_METRES)
    kinds = [name for name in (*IP_KINDS, "ip") if name in table]
    windows = [name for name in WINDOWS if name in table]
    ip: tuple[str | None, str | None] = (None, None)
    if kinds:
        columns["ip"], ip = column(kinds[0]), ip_type(kinds[0], table.units[kinds[0]])
        unread += kinds[1:] + windows
    elif windows:
        columns["ip"], note = mean_of_windows([column(name) for name in windows], widths)
        ip = ip_type("chargeability", table.units[windows[0]])
        notes += [note] * bool(np.nan_to_num(columns["ip"]).any())
    if "ip_err" in table:
        columns["ip_err"] = column("ip_err")
    if table.trailer is not None:
        notes.append(f"What follows the table, from line {table.trailer}, is not read.")
    if "valid" in table:
        parsed = replace(parsed, invalid=~table.flags("valid"))
    unitless = [name for name, unit in table.units.items() if not unit]
    return with_values(parsed, columns, unitless=unitless, ip=ip, unread=unread).noting(*notes)


def ip_header(survey: Survey) -> str:
    """The header under which `from_columns` finds a survey's IP values again, with their kind and unit."""
    return (survey.ip_kind or "ip") + (f" ({survey.ip_unit})" if survey.ip_unit else "")
