"""The wells, tests and drawdowns of a case file."""

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError, unknown_name
from backsolve.files.columns import account
from backsolve.files.headers import LENGTHS, match
from backsolve.files.table import Table, read_table
from backsolve.physics.aquifer.drawdowns import Drawdowns
from backsolve.workflows.case.table import CaseTable

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_MOST_READINGS = 100  # of one well in one test, before they are averaged
_BINS = 6  # in a decade of time
_ALIASES = {"name": "well", "obs_well": "well", "t": "time", "head": "drawdown", "s": "drawdown", "value": "drawdown"}


@np.errstate(over="ignore")  # what overflows is refused with the first fit
def read_drawdowns(case: CaseTable, unit: str) -> tuple[Drawdowns, list[str]]:
    """The readings, with times in `unit`, and notes that say what was done to them."""
    file = case.table("wells", required=True).only("file").file("file")
    listed = read_table(file, ["well", "x", "y"], ["radius"], aliases=_ALIASES)
    (names, places, radii), notes = _wells(listed), [*account(listed)]
    settings = case.table("observations").only("sd", "error", "robust", "time_unit", "start", "end", "pumped")
    seconds = SECONDS[settings.choice("time_unit", SECONDS, unit)]
    start, end = (settings.get(key, float, default=limit) * seconds for key, limit in (("start", 0.0), ("end", np.inf)))
    pumped = settings.get("pumped", bool, default=True)
    tests = [test.only("well", "rate", "file", "files") for test in case.tables("tests")]
    if not tests:
        raise case.fault("", "there are no [[tests]]")
    pumps, rates, series = [], [], []
    for number, test in enumerate(tests):
        pumps.append(_number(test, "well", str(test.get("well", str, int)), names))
        rates.append(test.get("rate", float))
        if not 0.0 < abs(rates[-1]) < np.inf:
            raise test.fault("rate", "must not be zero; it is positive for pumping, and negative for injection")
        tables = _tables(test, names)
        notes += [note for table, _ in tables for note in _unused(table)]
        well, times, values = np.hstack([_readings(table, name, names, seconds) for table, name in tables])
        if len(values) > 2 and np.abs(values).min() / 5.0 > np.ptp(values):
            raise test.fault("", "these look like water levels; give their change since the pump started")
        kept = (times > 0.0) & (times >= start) & (times <= end)
        if (well == pumps[-1]).any() and not (pumped and radii[pumps[-1]] > 0.0):
            account(listed, ["radius"] * pumped)
            kept &= well != pumps[-1]
            notes += ["A pumped well that has no radius is left out of its own test."] * pumped
        if not kept.any():
            raise test.fault("", "no reading is left to fit")
        if values[kept].sum() * rates[-1] < 0.0:
            values = -values
            notes.append(f"The values of test {number + 1} are taken as changes of head, so their sign is turned.")
        for each in np.unique(well[kept]):
            rows = kept & (well == each)
            if each != pumps[-1] and (places[int(each)] == places[pumps[-1]]).all():
                raise test.fault("", f"the well {names[int(each)]} lies in the same place as the pump")
            if rows.sum() > _MOST_READINGS:
                notes.append(f"Long series are averaged into {_BINS} readings for each tenfold time.")
            series += [(number, each, *reading) for reading in zip(*_thinned(times[rows], values[rows]), strict=True)]
    which, well, times, values = np.transpose(series)
    if len(values) < 3:
        raise case.fault("tests", f"{len(values)} readings are too few")
    used, wells = np.unique(np.append(pumps, well).astype(int), return_inverse=True)
    data = Drawdowns(
        places[used], radii[used], wells[: len(pumps)], np.array(rates, float), which.astype(int), wells[len(pumps) :],
        times / SECONDS[unit], values, used + 1,
    )  # fmt: skip
    return data, list(dict.fromkeys(notes))


def _wells(table: Table) -> tuple[list[str], Array, Array]:
    """The names, places and radii of the wells, in metres."""
    names = table.texts("well")
    for row, name in enumerate(names):
        if not name or names.index(name) < row:
            raise table.fault(row, f"the well {name} is listed twice" if name else "the well has no name")
    radii: Array = np.zeros(len(names))
    if "radius" in table:
        radii = np.nan_to_num(table.numbers("radius", missing=True)) * table.scale("radius", LENGTHS)
    if (radii < 0.0).any():
        raise table.fault(int(np.argmin(radii)), "the radius is negative")
    return names, np.column_stack([table.numbers(axis) * table.scale(axis, LENGTHS) for axis in "xy"]), radii


def _number(section: CaseTable, key: str, name: str, names: list[str]) -> int:
    """The index of a well's name."""
    if name not in names:
        raise section.fault(key, str(unknown_name("well", name, names)))
    return names.index(name)


def _tables(test: CaseTable, names: list[str]) -> list[tuple[Table, int | None]]:
    """One table of all wells, or one for each, with that well's number."""
    if ("file" in test) == ("files" in test) or ("files" in test and not test.table("files").entries):
        raise test.fault("", "give either a file of all wells, or files by the name of each")
    columns = ["time", "drawdown"]
    if "file" in test:
        return [(read_table(test.file("file"), ["well", *columns], aliases=_ALIASES), None)]
    files = test.table("files")
    return [
        (read_table(files.file(name), columns, aliases=_ALIASES, unnamed=[columns]), _number(files, name, name, names))
        for name in files.entries
    ]


def _unused(table: Table) -> tuple[str, ...]:
    """The note on the other columns of a table of readings. That of one well may not name several."""
    for column, _ in match(list(table.others), ["well"], _ALIASES).get("well", []) * ("well" not in table):
        header, cells = list(table.others.items())[column]
        if len(set(cells) - {""}) > 1:
            raise InputError(
                f"{table.path} is given as the file of one well, but its column {header[:40]!r} names several; "
                "give it as the test's file, and not among its files"
            )
    return account(table)


def _readings(table: Table, well: int | None, names: list[str], seconds: float) -> Array:
    """Rows of the well's number, seconds and metres. An empty drawdown is no reading."""
    wells = np.full(len(table), well or 0)
    if well is None:
        numbers = {name: index for index, name in enumerate(names)}
        wells = np.array([numbers.get(name, -1) for name in table.texts("well")])
        if wells[row := int(np.argmin(wells))] < 0:
            raise table.fault(row, str(unknown_name("well", table.texts("well")[row], names)))
    times = table.numbers("time") * table.scale("time", SECONDS, seconds)
    values = table.numbers("drawdown", missing=True) * table.scale("drawdown", LENGTHS)
    if np.isnan(values).all():
        raise InputError(f"{table.path} has no drawdown")
    return np.array([wells, times, values])[:, ~np.isnan(values)]


def _thinned(times: Array, values: Array) -> tuple[Array, Array]:
    """A long series averaged in bins of log t, so that a logger's late readings do not outweigh all others.

    The mean drawdown belongs to the mean of log t.
    """
    if len(times) <= _MOST_READINGS:
        return times, values
    bins = np.unique(np.floor(_BINS * np.log10(times.max() / times)), return_inverse=True)[1]
    logs, means = (np.bincount(bins, column)[::-1] / np.bincount(bins)[::-1] for column in (np.log(times), values))
    return np.exp(logs), means
