"""A resistivity survey, as a file describes it."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from backsolve.arrays import Array, Indices, Mask
from backsolve.errors import InputError, require_real, unknown_name

POLE = -1
"""Stands for an electrode at infinity."""
IP_KINDS = ("chargeability", "phase", "frequency effect", "metal factor")
COLUMNS = ("resistance", "apparent_resistivity", "error", "stacking_error", "ip", "ip_error")
"""The fields of a `Survey` that hold one number for each reading."""


@dataclass(frozen=True, eq=False)
class Survey:
    """Electrodes, and readings in which current flows from A to B and the voltage is taken from M to N.

    A plan for `simulate` needs no values. To invert, give `resistance` or `apparent_resistivity`. A field that has a
    number for each reading may be given as one number for all, and is NaN where a reading has none.

    Args:
        electrodes: x, z or x, y, z of each electrode in metres, z upward.
        readings: A, B, M, N of each reading, as rows of `electrodes` from 0. An electrode at infinity is -1.
        resistance: V/I of each reading in ohms, with its sign.
        apparent_resistivity: In ohm metres. It is used only without `resistance`, and is taken to hold the true
            geometric factors.
        error: The standard deviation of each reading, as a fraction of it. By default none is stated, and an inversion
            takes it from the reciprocals, or else as 0.03.
        topography: Further points of the ground surface, in the coordinates of the electrodes. By default the ground
            passes through the electrodes that are not buried.
        buried: Whether each electrode lies below the surface. By default those of boreholes do: electrodes above one
            another.
        notes: What was assumed about the file, and what was dropped from it.
        stacking_error: The instrument's standard deviation over the cycles of each reading, as a fraction of it. It
            serves `edit_survey`, and does not weigh the data.
        ip: The induced polarization of each reading, in `ip_unit` and with the sign that the file gives it.
        ip_error: The standard deviation of `ip`, in `ip_unit`.
        ip_kind: "chargeability", "phase", "frequency effect" or "metal factor". By default it is not known.
        ip_unit: Such as "mV/V", "ms", "%", "mrad" or "deg". By default it is not known.
        water: The level of the water that covers the ground, and its resistivity in ohm metres, as a file states them.
            `invert` takes from it what its own `water` leaves open. By default there is none.

    Raises:
        InputError: If a shape is wrong, a coordinate is not finite, or a reading names no electrode.
    """

    electrodes: Array
    readings: Indices
    resistance: Array | None = None
    _: KW_ONLY
    apparent_resistivity: Array | None = None
    error: Array | None = None
    topography: Array | None = None
    buried: Mask | None = None
    notes: tuple[str, ...] = ()
    stacking_error: Array | None = None
    ip: Array | None = None
    ip_error: Array | None = None
    ip_kind: str | None = None
    ip_unit: str | None = None
    water: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        electrodes = self._convert("electrodes", float, (None, None))
        if electrodes.shape[1] not in (2, 3) or not np.isfinite(electrodes).all():
            raise InputError("electrodes need finite coordinates: x, z or x, y, z")
        readings = self._convert("readings", float, (None, 4))
        wrong = ((readings != np.round(readings)) | (readings < POLE) | (readings >= len(electrodes))).any(axis=1)
        if wrong.any():
            row = int(np.argmax(wrong))
            raise InputError(f"reading {row} is {readings[row]}, but electrodes run from 0 to {len(electrodes) - 1}")
        self._convert("readings", np.int64, (None, 4))
        for name in COLUMNS:
            self._convert(name, float, (len(readings),))
        if self.ip_kind not in (None, *IP_KINDS):
            raise unknown_name("kind of IP", self.ip_kind, IP_KINDS)
        self._convert("buried", bool, (len(electrodes),))
        topography = self._convert("topography", float, (None, electrodes.shape[1]))
        if topography is not None and not np.isfinite(topography).all():
            raise InputError("the topography needs finite coordinates")

    def _convert(self, name: str, kind: type, shape: tuple[int | None, ...]) -> Any:
        given = getattr(self, name)
        if given is None and name not in ("electrodes", "readings"):
            return None
        given = require_real(given, name)
        try:
            array: Array = np.asarray(given, dtype=kind)
            if array.ndim == 0 and len(shape) == 1:
                array = np.full(shape[0] or 0, array)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be an array of numbers: {error}") from None
        if array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True)):
            wanted = ", ".join("any" if n is None else str(n) for n in shape)
            raise InputError(f"{name} has shape {array.shape}, but must have ({wanted})")
        object.__setattr__(self, name, array)
        return array

    def without(self, unusable: Mask, reason: str) -> "Survey":
        """The survey less these readings, with a note of their count and the reason."""
        if not unusable.any():
            return self
        note = f"Dropped {unusable.sum()} of {len(unusable)} readings: {reason}."
        if unusable.all():
            raise InputError(" ".join(["no usable reading is left.", *self.notes, note]))
        columns = {name: getattr(self, name) for name in ("readings", *COLUMNS)}
        kept = {name: column[~unusable] for name, column in columns.items() if column is not None}
        return replace(self, **kept).noting(note)

    def noting(self, *notes: str) -> "Survey":
        """The survey with these notes after those that it has."""
        return replace(self, notes=(*self.notes, *notes)) if notes else self
