"""One set of readings from a file that holds several: one frequency of a spectrum, or one sounding of a table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from backsolve.arrays import Mask
from backsolve.errors import InputError
from backsolve.files.formats.parsed import Parsed
from backsolve.files.formats.source import Source
from backsolve.files.headers import key
from backsolve.files.text import is_number, number
from backsolve.physics.resistivity.survey.data import COLUMNS
from backsolve.physics.resistivity.survey.halfspace import distinct

_SAME = 0.005  # the fraction within which a number that is typed in names a set: three digits are enough


def choose(source: Source, what: str, names: Sequence[str]) -> tuple[int, tuple[str, ...]]:
    """Which of the sets with these names the user selects, or else the first, and a note that names the others."""
    listing, index = ", ".join(name[:40] for name in names[:50]), 0
    if (wanted := source.select) is not None:
        distances = [_distance(wanted, name) for name in names]
        if not distances[index := int(np.argmin(distances))] < _SAME:
            raise InputError(f"{source.path}: --select {wanted[:40]} names none of its {what}: {listing}")
    note = f"The file has {len(names)} {what} ({listing}), of which {names[index][:40]} is read"
    return index, (note + ("; --select (select=) gives another." if wanted is None else "."),) * (len(names) > 1)


def _distance(wanted: str, name: str) -> float:
    first, second = (text.casefold().removesuffix("hz").strip() for text in (wanted, name))
    if is_number(first) and is_number(second):
        return float(np.nan_to_num(abs(number(first) - number(second)) / (abs(number(second)) or 1.0), nan=1.0))
    return 0.0 if first == second else _SAME / 2.0 if key(first) in (key(second), key(second.split("(")[0])) else 1.0


def at_one_frequency(parsed: Parsed, source: Source) -> Parsed:
    """The readings of the frequency that is selected, or else of the lowest, which is nearest to direct current.

    Some instruments adapt the frequency to each reading. If no reading has two, all are kept unless one is selected.
    """
    if parsed.frequencies is None:
        return parsed
    readings = list(parsed.survey.readings.T)
    found, which = np.unique(np.nan_to_num(parsed.frequencies), return_inverse=True)
    if source.select is None and len(distinct([*readings, which])[0]) == len(distinct(readings)[0]):
        note = f"The readings are of {found[0]:g} to {found[-1]:g} Hz. None has two frequencies, so all are read."
        return parsed.noting(*[note] * (len(found) > 1))
    index, notes = choose(source, "frequencies", [f"{frequency:g} Hz" for frequency in found])
    return replace(_rows(parsed, which == index), selected=True).noting(*notes)


def _rows(parsed: Parsed, chosen: Mask) -> Parsed:
    def of(holder: object, *names: str) -> dict[str, Any]:
        return {name: column[chosen] for name in names if np.ndim(column := getattr(holder, name))}

    survey = replace(parsed.survey, **of(parsed.survey, "readings", *COLUMNS))
    return replace(parsed, survey=survey, **of(parsed, "invalid", "stated_rhoa", "rounding", "unnamed", "frequencies"))
