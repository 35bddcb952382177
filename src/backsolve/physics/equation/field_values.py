"""A value for a vector or a complex state, taken apart into one for each of its real scalar fields.

What comes out is what a user would give for a scalar: a list has an entry for each experiment, and a tuple is a sum.
For a vector, a list or a tuple of as many scalars as it has components is that vector, and None leaves one out.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from backsolve.errors import InputError
from backsolve.mesh.basis import Basis
from backsolve.physics.equation.known_fields import components
from backsolve.physics.equation.states import BoundState
from backsolve.physics.equation.symbols import Symbols, Traced
from backsolve.physics.equation.unknowns import PointSource


class FieldValues:
    """For the `basis` of the nodes, with functions tried at this `time`."""

    def __init__(self, symbols: Symbols, basis: Basis, time: float) -> None:
        self._symbols, self._basis, self._time = symbols, basis, time

    def __call__(self, value: Any, state: BoundState, what: str) -> dict[int, Any]:
        """The value of each of the state's fields that has one."""
        each = [value] if state.plain else self._split(value, state.size, state.complex, what)
        return {field: part for field, part in zip(state.fields, each, strict=True) if part is not None}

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
            return [PointSource(value.at, each) for each in self._strengths(value, size, complex_, what)]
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
        """Whether known scalar data are."""
        if not callable(value):
            return bool(np.iscomplexobj(value))
        with suppress(Exception), np.errstate(all="ignore"):  # it is called again, which gives the proper message
            x, names = self._basis.mesh.centres[:5].T, _names(value)
            given = {name: {"x": x, "t": self._time}[name] for name in names}
            return bool(np.iscomplexobj(value(**given) if "t" in names else value(x)))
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


def _names(function: Callable[..., Any]) -> list[str]:
    with suppress(TypeError, ValueError):
        return [name for name in inspect.signature(function).parameters if name in ("x", "t")]
    return []


def _parts(value: Any) -> list[Any]:
    """The real and the imaginary part of scalar data. A function keeps its arguments."""

    def taking(part: Callable[[Any], Any]) -> Any:
        if not callable(value):
            return part(np.asarray(value))
        if "t" not in (names := _names(value)):
            return lambda x: part(value(x))
        return (lambda x, t: part(value(x=x, t=t))) if "x" in names else (lambda t: part(value(t=t)))

    return [taking(np.real), taking(np.imag)]
