"""A round tank with electrodes on its wall, and what is measured in it."""

from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError

MOST_ELECTRODES = 64
_UNITS = {"current_unit": {"A": 1.0, "mA": 1e-3, "uA": 1e-6}, "voltage_unit": {"V": 1.0, "mV": 1e-3, "uV": 1e-6}}
_LEAK = 0.01  # the share of a pattern's current that may go unaccounted for


@dataclass(frozen=True)
class Tank:
    """Lengths are in metres. The `electrodes` are evenly spaced, `width` wide along the wall, and reach the bottom.

    The middle of the first lies at `first_angle`, in degrees anticlockwise from +x. Without the water's `depth`, an
    image is of conductivity × depth, in siemens. `solids` says that its targets are insulators or metal.
    """

    radius: float
    electrodes: int
    width: float
    _: KW_ONLY
    depth: float | None = None
    first_angle: float = 90.0
    clockwise: bool = False
    solids: bool = False
    current_unit: str = "A"
    voltage_unit: str = "V"

    def __post_init__(self) -> None:
        for name in ("radius", "width", "first_angle", *["depth"] * (self.depth is not None)):
            value, least = getattr(self, name), -np.inf if name == "first_angle" else 0.0
            if isinstance(value, bool) or not isinstance(value, Real) or not least < float(value) < np.inf:
                raise InputError(f"the tank's {name} must be a {'positive ' * (least == 0.0)}number, not {value!r}")
        if not isinstance(self.electrodes, Integral) or not 4 <= self.electrodes <= MOST_ELECTRODES:
            raise InputError(f"a tank has from 4 to {MOST_ELECTRODES} electrodes, not {self.electrodes!r}")
        for name in ("clockwise", "solids"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} is true or false, not {getattr(self, name)!r}")
        pitch = 2.0 * np.pi * self.radius / self.electrodes
        if not 0.01 * pitch <= self.width <= 0.99 * pitch:
            raise InputError(
                f"the electrodes are {pitch:.4g} m apart, so their width must be 1 to 99 % of that, not {self.width}"
            )
        for name, units in _UNITS.items():
            if getattr(self, name) not in list(units):
                raise InputError(f"{name} is one of {', '.join(units)}, not {getattr(self, name)!r}")

    @property
    def angles(self) -> Array:
        """Of the electrodes' middles, in radians."""
        turns = np.arange(self.electrodes) / self.electrodes
        return np.asarray(np.radians(self.first_angle) + (-2.0 if self.clockwise else 2.0) * np.pi * turns)

    @property
    def places(self) -> Array:
        return np.column_stack([self.radius * np.cos(self.angles), self.radius * np.sin(self.angles)])

    @property
    def ohms(self) -> float:
        """A unit of voltage over a unit of current."""
        return _UNITS["voltage_unit"][self.voltage_unit] / _UNITS["current_unit"][self.current_unit]


TANKS = {
    "ktc2023": Tank(0.115, 32, 0.115 * np.pi / 32, solids=True, current_unit="mA"),
    "kit4": Tank(0.14, 16, 0.025, depth=0.07, clockwise=True, solids=True, current_unit="mA"),
}


@dataclass(frozen=True, eq=False)
class Frame:
    """One set of measurements, in the tank's units.

    `currents` is (electrodes, injections). `channels` is (electrodes, channels): each column weighs the electrodes'
    potentials. `voltages` is (injections, channels), with NaN where there is no value.
    """

    currents: Array
    channels: Array
    voltages: Array

    def __post_init__(self) -> None:
        for name in ("currents", "channels", "voltages"):
            given = np.asarray(getattr(self, name))
            if given.dtype.kind not in "iuf" or given.ndim != 2 or not given.size:
                raise InputError(f"the {name} must be a matrix of real numbers, not {given.dtype} {given.shape}")
            object.__setattr__(self, name, given.astype(float))
        if len(self.currents) != len(self.channels):
            raise InputError(f"the currents have {len(self.currents)} electrodes, the channels {len(self.channels)}")
        shape = self.currents.shape[1], self.channels.shape[1]
        if self.voltages.shape != shape:
            raise InputError(f"the voltages are {self.voltages.shape}, but (injections, channels) is {shape}")
        if np.isinf(self.voltages).any() or np.isinf(self.currents).any() or np.isinf(self.channels).any():
            raise InputError("a value is infinite; mark what is missing with NaN")
        # A pattern that is missing or empty measures nothing.
        currents, channels = (np.where(np.isnan(m).any(axis=0), 0.0, m) for m in (self.currents, self.channels))
        voltages = np.where(np.outer(currents.any(axis=0), np.ptp(channels, axis=0) > 0), self.voltages, np.nan)
        for name, value in (("currents", currents), ("channels", channels), ("voltages", voltages)):
            object.__setattr__(self, name, value)
        if (leaking := np.abs(currents.sum(axis=0)) > _LEAK * np.abs(currents).sum(axis=0)).any():
            first = int(np.argmax(leaking))
            raise InputError(f"the currents of injection {first + 1} sum to {currents[:, first].sum():.4g}, not to 0")
        if np.isnan(voltages).all():
            raise InputError("all voltages are missing")

    def floating(self) -> "Frame":
        """The same, but where channels are measured against earth, each is taken against their mean instead."""
        there = ~np.isnan(self.voltages)
        earthed = self.channels.sum(axis=0)
        earthed[np.abs(earthed) < 1e-6 * np.abs(self.channels).sum(axis=0)] = 0.0
        if not earthed[there.any(axis=0)].any():
            return self
        counts = there.sum(axis=0) * (earthed != 0)
        mean = earthed * (there == there[:, np.argmax(counts), None]).all(axis=0)
        mean /= mean @ earthed
        offsets = np.where(mean != 0, self.voltages, 0.0) @ mean
        voltages = self.voltages - np.where(earthed != 0, np.outer(offsets, earthed), 0.0)
        return Frame(self.currents, self.channels - np.outer(self.channels @ mean, earthed), voltages)

    def change_from(self, reference: "Frame") -> "Frame":
        """These voltages less those of a frame with the same patterns, whose currents may differ in strength."""
        if (self.currents.shape, self.channels.shape) == (reference.currents.shape, reference.channels.shape):
            there = ~np.isnan(self.voltages - reference.voltages)
            if not there.any():
                raise InputError("the data and the reference have no voltage in common")
            scale = (self.currents * reference.currents).sum(axis=0) / ((reference.currents**2).sum(axis=0) + 1e-300)
            astray = np.abs(self.currents - scale * reference.currents).max(axis=0)
            same = (astray <= 1e-3 * np.abs(self.currents).max(axis=0))[there.any(axis=1)].all()
            if same and np.isclose(self.channels, reference.channels)[:, there.any(axis=0)].all():
                return Frame(self.currents, self.channels, self.voltages - scale[:, None] * reference.voltages)
        raise InputError("the reference has other patterns than the data, so only an absolute image can use it")
