"""What a reader gives back, and the steps by which readers make its electrodes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from backsolve.arrays import Array, Indices, Mask
from backsolve.errors import InputError
from backsolve.files.text import fault
from backsolve.limits import COORDINATE, ELECTRODES
from backsolve.physics.resistivity.survey.data import POLE, Survey
from backsolve.physics.resistivity.survey.editing import at_infinity
from backsolve.physics.resistivity.survey.halfspace import distinct


@dataclass(frozen=True, eq=False)
class Parsed:
    """A file's survey, and what else the file says, against which `consistency.reconcile` checks it."""

    survey: Survey
    """With every row of the file."""
    labels: Sequence[str] | None = None
    """If the file gives no positions, what it calls each electrode. The survey's positions are then placeholders."""
    numbered: bool = False
    """Whether the electrodes are in the file's order, and not in order of position."""
    names: Sequence[str] | None = None
    """What a file with positions calls its electrodes, if it does not count them from 1."""
    true_factors: bool = False
    """Whether the file says that its apparent resistivities allow for the terrain."""
    invalid: Mask | None = None
    """The readings that the file marks as failed."""
    stated_rhoa: Array | None = None
    """The file's apparent resistivities, or its geometric factors times its resistances."""
    rounding: Array | float = 0.0
    """The fraction by which the file's last digits leave `stated_rhoa` and the resistance uncertain."""
    unitless: str = ""
    """The columns that give the resistance and state no unit, in words."""
    ambiguous: str = ""
    """The name of the column that is taken as resistances, if it could as well mean apparent resistivities."""
    unnamed: Array | None = None
    """A column after the resistances, of which the format does not say whether it is an error, IP or rhoa."""
    spacing: float = np.nan
    """The distance between electrodes that the header declares."""
    frequencies: Array | None = None
    """The frequency of each reading in hertz."""
    selected: bool = False
    """Whether the file names sets of readings, of which this is the one that `Source.select` asks for."""

    @property
    def stated_factors(self) -> Array | None:
        """The geometric factors that the file's apparent resistivities and resistances imply."""
        resistance = self.survey.resistance
        return None if self.stated_rhoa is None or resistance is None else self.stated_rhoa / resistance

    def noting(self, *notes: str) -> "Parsed":
        return replace(self, survey=self.survey.noting(*notes))


def check_points(path: Path, lines: Indices, points: Array) -> None:
    if (wrong := ~(np.abs(points) < COORDINATE).reshape(len(points), -1).all(axis=1)).any():
        raise fault(path, int(lines[np.argmax(wrong)]), f"a coordinate is not a number below {COORDINATE:g} m")


def check_count(path: Path, electrodes: int) -> None:
    if electrodes > ELECTRODES:
        raise InputError(f"{path} has {electrodes} electrodes, and the limit is {ELECTRODES}; split the survey")


def from_places(path: Path, lines: Indices, places: Array, poles: Mask) -> Survey:
    """A survey without values, from the x, y, z of A, B, M and N in each reading.

    Electrodes are numbered by y, then by x, then downward.
    """
    check_points(path, lines, np.where(poles[:, :, None], 0.0, places))
    points = places[~poles]
    if not len(points):
        raise InputError(f"{path}: no electrode has a position")
    first, numbers = distinct([points[:, 1], points[:, 0], -points[:, 2]])
    check_count(path, len(first))
    readings = np.full(poles.shape, POLE)
    readings[~poles] = numbers
    return Survey(points[first] + 0.0, readings)


def from_labels(path: Path, names: Sequence[str], readings: Indices) -> Survey:
    check_count(path, len(names))
    return Survey(np.column_stack([np.arange(len(names)), np.zeros((len(names), 2))]), readings)


def from_numbers(path: Path, numbers: Array, poles: Mask) -> Parsed:
    """A survey without positions or values. `numbers` has a row for A, B, M and N of each reading in turn.

    A row is an electrode's number, or that of its string and its number there.
    """
    if poles.all() or not ((numbers == np.round(numbers)) & (numbers >= 0) & (numbers < 1e9))[~poles].all():
        raise InputError(f"{path}: electrodes must be whole numbers from 1")
    unique, which = distinct(list(numbers[~poles].T))
    readings = np.full(len(numbers), POLE)
    readings[~poles] = which
    labels = [" ".join(f"{part:.0f}" for part in name) for name in numbers[~poles][unique]]
    return Parsed(from_labels(path, labels, readings.reshape(-1, 4)), labels)


def from_list(
    path: Path, names: Sequence[str], points: Array, point_lines: Indices, used: Sequence[Sequence[str]], lines: Indices
) -> Parsed:
    """A survey without values, from a list of named electrodes and the names of A, B, M and N in each reading.

    An electrode 0 or -1 that is not in the list is a pole, and so is one that the list puts far away.
    """
    if not len(names) or not len(lines):
        raise InputError(f"{path} has no {'readings' if len(names) else 'electrodes'}")
    check_count(path, len(names))
    far = is_far(points)
    points = np.where(far[:, None], 0.0, points)
    check_points(path, point_lines, points)
    rows: dict[str, int] = {}
    for row, name in enumerate(names):
        if rows.setdefault(name, row) != row:
            raise fault(path, int(point_lines[row]), f"electrode {name[:20]} is listed twice")
    rows = dict.fromkeys(("0", "-1", "0 0"), POLE) | rows
    readings = np.array([[rows.get(name, POLE - 1) for name in reading] for reading in used])
    if (readings < POLE).any():
        row, role = np.argwhere(readings < POLE)[0]
        raise fault(path, int(lines[row]), f"electrode {used[row][role][:20]} is not in the file's list")
    if far.all():
        raise InputError(f"{path}: no electrode has a position")
    kept = [name for name, remote in zip(names, far, strict=True) if not remote]
    return Parsed(at_infinity(Survey(points, readings), far), numbered=True, names=kept)


def as_names(numbers: Array) -> list[Any]:
    """Electrode numbers as text, in lists of the same shape."""
    return list(np.char.mod("%.12g", numbers + 0.0).tolist())


def spatial(x: Array, z: Array | float = 0.0) -> Array:
    """x, y, z of points in the plane of a line."""
    return np.stack(np.broadcast_arrays(x, 0.0, z), axis=-1)


def is_far(coordinates: Array) -> Mask:
    """Instruments write a remote electrode as a row of nines, or as a huge number."""
    size = np.abs(coordinates)
    return np.asarray((np.isin(np.floor(size), [99999, 999999, 9999999, 99999999]) | (size >= COORDINATE)).any(axis=-1))


def count_note(declared: float, found: int, what: str = "readings") -> tuple[str, ...]:
    if declared == found or np.isnan(declared):
        return ()
    short = " It may have been cut short." if found < declared - 1 else ""
    return (f"The file declares {declared:.0f} {what}, but has {found}, which are all read.{short}",)
