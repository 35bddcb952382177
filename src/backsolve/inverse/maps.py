"""Parameter maps: from the variables p that a method moves freely to the physical parameter m."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError, unknown_name
from backsolve.mesh.space import Space, on_points

Setting = TypeVar("Setting")


class Map(Protocol):
    """An increasing function m(p), applied to each entry."""

    def forward(self, variable: Array) -> tuple[Array, Array, Array]:
        """m, and its first and second derivatives, entry by entry."""

    def inverse(self, parameter: Array) -> Array:
        """p, which is not finite where m is out of range."""


Maps: TypeAlias = Map | Mapping[str, Map] | None


@dataclass(frozen=True)
class Log:
    """The parameter map m = exp(p): the unknown stays positive, and its logarithm is regularized."""

    def forward(self, variable: Array) -> tuple[Array, Array, Array]:
        value = np.exp(variable)
        return value, value, value

    def inverse(self, parameter: Array) -> Array:
        return np.log(parameter)


@dataclass(frozen=True)
class Bounds:
    """A parameter map that keeps the unknown strictly between two bounds: p = log(m − lower) − log(upper − m).

    The regularizer acts on p. An infinite bound drops its term; one of the two must be finite.

    Args:
        lower: In the unknown's units. By default there is none.
        upper: In the unknown's units. By default there is none.
    """

    lower: float = -np.inf
    upper: float = np.inf

    def __post_init__(self) -> None:
        _require_range(self.lower, self.upper)

    def forward(self, variable: Array) -> tuple[Array, Array, Array]:
        if np.isinf(self.upper):
            gap = np.exp(variable)
            return self.lower + gap, gap, gap
        if np.isinf(self.lower):
            gap = np.exp(-variable)
            return self.upper - gap, gap, -gap
        share, rest = np.exp(-np.logaddexp(0.0, -variable)), np.exp(-np.logaddexp(0.0, variable))
        slope = (self.upper - self.lower) * share * rest
        return self.lower * rest + self.upper * share, slope, slope * (rest - share)

    def inverse(self, parameter: Array) -> Array:
        above = np.log(parameter - self.lower) if np.isfinite(self.lower) else 0.0
        below = np.log(self.upper - parameter) if np.isfinite(self.upper) else 0.0
        return np.asarray(above - below)


@dataclass(frozen=True)
class Box:
    """Bounds lower ≤ m ≤ upper, on which the solution may lie. The regularizer acts on m itself.

    It goes where a map does. `GaussNewton` and `Newton` keep the bounds by an active set; other methods refuse them.

    Args:
        lower: In the unknown's units. By default there is none.
        upper: In the unknown's units. By default there is none.
    """

    lower: float = -np.inf
    upper: float = np.inf

    def __post_init__(self) -> None:
        _require_range(self.lower, self.upper)

    def forward(self, variable: Array) -> tuple[Array, Array, Array]:
        return variable, np.ones_like(variable), np.zeros_like(variable)

    def inverse(self, parameter: Array) -> Array:
        return np.where((self.lower <= parameter) & (parameter <= self.upper), parameter, np.nan)


@dataclass(frozen=True, eq=False)
class LogBox(Log):
    """`Log`, with bounds lower ≤ m ≤ upper for each entry, on which the solution may lie. They may be 0 and inf."""

    lower: Array
    upper: Array


def _require_range(lower: float, upper: float) -> None:
    if not all(np.asarray(end).dtype.kind in "iuf" for end in (lower, upper)):
        raise InputError(f"bounds are numbers, not {lower!r} and {upper!r}; leave out a bound that there is not")
    if np.ndim(lower) or np.ndim(upper) or not lower < upper or (np.isinf(lower) and np.isinf(upper)):
        raise InputError(f"bounds need lower < upper, and one of them finite: got {lower}, {upper}")


def by_part(space: Space, setting: Setting | Mapping[str, Setting] | None) -> dict[str, Setting]:
    """A setting for each unknown that has one, from one setting for all or a mapping by name."""
    if not isinstance(setting, Mapping):
        return {} if setting is None else dict.fromkeys(space.parts, setting)
    for name in setting:
        if name not in space.parts:
            raise unknown_name("unknown", name, space.parts)
    return dict(setting)


def gather(space: Space, values: Any, default: Array, what: str) -> Array:
    """The vector of all unknowns, from one value for all, the vector itself, or a mapping by name."""
    if (
        len(space.parts) > 1
        and not isinstance(values, Mapping)
        and not callable(values)
        and np.shape(values) == (space.size,)
    ):
        values = {name: np.asarray(values)[where] for name, where in space.slices.items()}
    whole = np.array(default, dtype=float)
    for name, value in by_part(space, values).items():
        whole[space.slices[name]] = on_points(value, space.parts[name].points, f"{what} {name}")
    return whole


class Parameterization:
    """All maps of a problem, and the entries that are held at their start.

    A method sees only the free entries of p. The regularizer sees all, so fixed regions constrain their
    neighbours.
    """

    MAX_STEP = 3.0
    """The longest step in a mapped variable, which is a logarithm: linearizations do not hold further."""

    def __init__(self, space: Space, maps: Maps, start: Array, fixed: Any) -> None:
        self.space = space
        self._maps: dict[str, Map] = by_part(space, maps)
        mapped = np.zeros(space.size, dtype=bool)
        self._whole = start.copy()
        limits = np.outer([-np.inf, np.inf], np.ones(space.size))
        for name, chosen in self._maps.items():
            if isinstance(chosen, Box):
                limits[:, space.slices[name]] = [[chosen.lower], [chosen.upper]]
            else:
                mapped[space.slices[name]] = True
            if isinstance(chosen, LogBox):
                with np.errstate(divide="ignore"):
                    limits[:, space.slices[name]] = np.log([chosen.lower, chosen.upper])
        for name, where in space.slices.items():
            self._whole[where] = self.inverse(name, start[where], "the start")
        self.free: Indices = np.flatnonzero(gather(space, fixed, np.zeros(space.size), "fixed, for") == 0)
        if not len(self.free):
            raise InputError("every unknown is fixed, so there is nothing to find")
        self.start, self.mapped = self._whole[self.free], mapped[self.free]
        self.lower, self.upper = limits[:, self.free]
        self.boxed = bool(np.isfinite(limits[:, self.free]).any())

    def project(self, variable: Array) -> Array:
        """The nearest variable within the bounds of a `Box`. What lies within rounding of one is put on it."""
        if not self.boxed:
            return variable
        rounding = 4.0 * np.finfo(float).eps * np.abs(variable).max()
        variable = np.where(variable <= self.lower + rounding, self.lower, variable)
        return np.where(variable >= self.upper - rounding, self.upper, variable)

    def limits(self) -> Array:
        """The least and the greatest m that the variables can stand for, as two rows."""
        with np.errstate(all="ignore"):
            ends = np.array([self.forward(variable)[0] for variable in (self.lower, self.upper)])
        return np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)

    def require_unbounded(self) -> None:
        """For a method that cannot keep the bounds of a `Box`."""
        if self.boxed:
            raise InputError("only GaussNewton() and Newton() keep the bounds of a Box; every method takes Bounds")

    def inverse(self, name: str, parameter: Array, what: str) -> Array:
        """p for the values m of one unknown. `what` names them in the error, should they be out of range."""
        if name not in self._maps:
            return parameter
        with np.errstate(all="ignore"):
            variable = self._maps[name].inverse(parameter)
        if not np.isfinite(variable).all():
            index = int(np.argmin(np.isfinite(variable)))
            where = self.space.describe(self.space.slices[name].start + index)
            raise InputError(f"{what} is {parameter[index]:g} for {where}, which is not inside {self._maps[name]}")
        return variable

    def variables(self, parameter: Array) -> Array:
        """The free variables that stand for this m."""
        parts = [self.inverse(name, parameter[where], "the value") for name, where in self.space.slices.items()]
        return np.concatenate(parts)[self.free]

    def centre(self, parameter: Array) -> Array:
        """For each mapped unknown the variable of this parameter's median, if it is in range; else zero."""
        centre = np.zeros(self.space.size)
        with np.errstate(all="ignore"):
            for name, chosen in self._maps.items():
                if not isinstance(chosen, Box):
                    median = np.median(parameter[self.space.slices[name]], keepdims=True)
                    centre[self.space.slices[name]] = np.nan_to_num(chosen.inverse(median), posinf=0, neginf=0)
        return centre

    def is_logarithmic(self, name: str) -> bool:
        return isinstance(self._maps.get(name), Log)

    def whole(self, variable: Array) -> Array:
        """All entries of p, from the free ones."""
        whole = self._whole.copy()
        whole[self.free] = variable
        return whole

    def extend(self, change: Array) -> Array:
        """A change of the free entries, extended by zeros to all."""
        whole = np.zeros(self.space.size)
        whole[self.free] = change
        return whole

    def forward(self, variable: Array) -> tuple[Array, Array, Array]:
        """All of m, and its first and second derivatives at the free entries."""
        value = self.whole(variable)
        slope, second = np.ones_like(value), np.zeros_like(value)
        with np.errstate(over="ignore"):
            for name, chosen in self._maps.items():
                where = self.space.slices[name]
                value[where], slope[where], second[where] = chosen.forward(value[where])
        return value, slope[self.free], second[self.free]

    def max_step_length(self, step: Array) -> float:
        """The largest length, 1 at most, at which this step moves no mapped variable by over `MAX_STEP`."""
        reach = np.abs(step[self.mapped]).max(initial=0.0)
        return 1.0 if reach <= self.MAX_STEP else float(self.MAX_STEP / reach)
