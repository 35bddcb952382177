"""A value for a vector or a complex state, taken apart into one for each of its real scalar fields.

What comes out is what a user would give for a scalar: a list has an entry for each experiment, and a tuple is a sum.
For a vector, a list or a tuple of as many scalars as it has components is that vector, and None leaves one out.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError
from backsolve.mesh.basis import Basis
from backsolve.physics.equation.known_fields import call_at, components, parameter_names, place_and_time
from backsolve.physics.equation.states import BoundState
from backsolve.physics.equation.symbols import Symbols, Traced
from backsolve.physics.equation.unknowns import PointSource


class FieldValues:
    """For the `basis` of the nodes, and the `times` of the steps."""

    def __init__(self, symbols: Symbols, basis: Basis, times: Array) -> None:
        self._symbols, self._basis, self._times, self._time = symbols, basis, times, float(times[0])
        self.frequencies: Array | None = None
        """One for all experiments, or one for each."""
        self._sources: dict[tuple[int, int, bool], tuple[PointSource, list[Any]]] = {}
        """The point sources that have been split, so that one which several experiments share stays one."""

    def __call__(self, value: Any, state: BoundState, what: str) -> dict[int, Any]:
        """The value of each of the state's fields that has one."""
        each = [value] if state.plain else self._split(value, state.size, state.complex, what)
        return {field: part for field, part in zip(state.fields, each, strict=True) if part is not None}

    def by_frequency(self, value: Any, state: BoundState, what: str) -> dict[int, Any]:
        """The same, where a function of the frequency, x and t alone is known data, for each experiment its own."""
        if self.frequencies is None or not _takes_frequency(value):
            return self(value, state, what)
        frequencies = self.frequencies.ravel().tolist()
        found = {each: self(_at_frequency(value, each), state, what) for each in set(frequencies)}
        if not self.frequencies.ndim:
            return found[frequencies[0]]

        def entry(part: Any, index: int) -> Any:
            if isinstance(part, list) and len(part) != len(frequencies):
                raise InputError(f"{what} lists {len(part)} experiments, but the frequency lists {len(frequencies)}")
            return part[index] if isinstance(part, list) else part

        fields = found[frequencies[0]]
        return {field: [entry(found[each][field], i) for i, each in enumerate(frequencies)] for field in fields}

    def _split(self, value: Any, size: int, complex_: bool, what: str) -> list[Any]:
        count = size * (1 + complex_)
        if value is None:
            return [None] * count
        if isinstance(value, list | tuple):
            if size > 1 and len(value) == size and all(self._is_scalar(each, size, what) for each in value):
                return [part for each in value for part in self._split(each, 1, complex_, what)]
            if size > 1 and any(isinstance(each, int | float | complex) and each != 0 for each in value):
                raise InputError(f"{what} is a vector, so it needs {size} components, not {len(value)}")
            columns = zip(*(self._split(each, size, complex_, what) for each in value), strict=True)
            return [_joined(type(value), column, what) for column in columns] if value else [value] * count
        if isinstance(value, PointSource):
            if (key := (id(value), size, complex_)) not in self._sources:
                strengths = self._strengths(value, size, complex_, what)
                self._sources[key] = value, [PointSource(value.at, each) for each in strengths]
            return self._sources[key][1]
        if not self._symbols.is_data(value, what):
            return [Traced((each,)) for each in self._symbols.trace(value, what, size, complex_=complex_)]
        return [part for each in self._components(value, size, what) for part in (_parts(each) if complex_ else [each])]

    def _is_scalar(self, value: Any, size: int, what: str) -> bool:
        if isinstance(value, list | tuple | PointSource):
            return False
        if not self._symbols.is_data(value, what):
            return len(self._symbols.expressions(value, what, 1, size)) == 1
        return value is None or () in components(value, what, self._basis, self._time)

    def _components(self, value: Any, size: int, what: str) -> list[Any]:
        if size == 1 or (not callable(value) and np.size(value) == 1 and not np.any(value)):
            return [value] * size
        found = components(value, what, self._basis, self._time)
        if callable(value) and () in found:
            try:
                call_at(value, self._basis.points.T, self._time)
            except (TypeError, ValueError) as error:
                raise InputError(f"{what} fails ({error}). It may return a tuple of numbers and arrays") from error
        if list(found) != [(axis,) for axis in range(size)]:
            raise InputError(
                f"{what} is a vector, so it needs {size} components, such as {(0.0,) * (size - 1) + (1.0,)}"
            )
        return list(found.values())

    def _strengths(self, source: PointSource, size: int, complex_: bool, what: str) -> list[Any]:
        strength, what = source.strength, f"{what}: the point source's strength"
        count, fields = np.size(source.at) // self._basis.mesh.dimension, size * (1 + complex_)
        if not self._symbols.is_data(source, what):
            each = self._symbols.trace(strength, what, size, size * count, complex_=complex_)
            return [Traced(tuple(each[field::fields])) for field in range(fields)]
        if size > 1 and not callable(strength) and np.shape(strength) == (count, size):
            scalars = list(np.transpose(strength))
        else:
            scalars = self._components(strength, size, what)
        return [part for each in scalars for part in (_parts(each) if complex_ else [each])]

    def is_complex(self, value: Any) -> bool:
        """Whether known scalar data are, anywhere. A function's values may be of a real type in some places."""
        if not callable(value):
            return bool(np.iscomplexobj(value))
        x, times = self._basis.mesh.centres_of(slice(5)).T, self._times[:1]
        if self._symbols.any_complex:
            x = np.vstack([self._basis.points, self._basis.mesh.centres]).T
            times = self._times if "t" in place_and_time(value) else times
        with suppress(Exception):  # it is called again, which gives the proper message
            return any(np.iscomplexobj(call_at(value, x, time)) for time in times)
        return False

    def real_parts(self, value: Any) -> list[Any]:
        """Known scalar data as they are, or their real and their imaginary part."""
        return _parts(value) if self.is_complex(value) else [value]


def _joined(kind: type, entries: tuple[Any, ...], what: str) -> Any:
    if all(each is None for each in entries):
        return None
    if kind is list and any(each is None for each in entries):
        raise InputError(f"{what} must leave out the same components in every experiment")
    return kind(each for each in entries if each is not None)


def _takes_frequency(value: Any) -> bool:
    """Whether a value holds a function of the frequency that takes nothing else but x and t."""
    if isinstance(value, list | tuple):
        return any(map(_takes_frequency, value))
    names = parameter_names(value.strength if isinstance(value, PointSource) else value)
    return set(names) - {"x", "t"} == {"frequency"}


def _at_frequency(value: Any, frequency: float) -> Any:
    """A value in which such functions have been given their frequency."""
    if not _takes_frequency(value):
        return value
    if isinstance(value, list | tuple):
        return type(value)(_at_frequency(each, frequency) for each in value)
    if isinstance(value, PointSource):
        return PointSource(value.at, _at_frequency(value.strength, frequency))
    names, function = place_and_time(value), partial(value, frequency=frequency)
    if "t" in names:
        return (lambda x, t: function(x=x, t=t)) if "x" in names else (lambda t: function(t=t))
    return (lambda x: function(x=x)) if names else function()


def _parts(value: Any) -> list[Any]:
    """The real and the imaginary part of scalar data. A function keeps its arguments."""

    def taking(part: Callable[[Any], Any]) -> Any:
        if not callable(value):
            return part(np.asarray(value))
        if "t" not in (names := place_and_time(value)):
            return lambda x: part(value(x))
        return (lambda x, t: part(value(x=x, t=t))) if "x" in names else (lambda t: part(value(t=t)))

    return [taking(np.real), taking(np.imag)]
