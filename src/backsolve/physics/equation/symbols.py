"""Calling a user's pointwise function on symbols."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import sympy

from backsolve.errors import InputError, unknown_name
from backsolve.physics.equation.complex_parts import parts, require_parts_seen, takes_parts
from backsolve.physics.equation.states import BoundState, States
from backsolve.physics.equation.tracer import Tracers, as_number, plain, traced
from backsolve.physics.equation.unknowns import PointSource

_POSITIONAL = ("u", "grad_u", "m", "x")
_PLACES = ("p", "X", "xy", "xyz", "pos", "point", "points", "coords", "r", "_")  # other names for a lone x


class UnknownsByName:
    """Several unknowns as m: m.name or m["name"]."""

    def __init__(self, symbols: dict[str, Any]) -> None:
        self._symbols = symbols

    def __getitem__(self, name: str) -> Any:
        if name not in self._symbols:
            raise unknown_name("unknown", name, self._symbols)
        return self._symbols[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


@dataclass(frozen=True)
class Traced:
    """Stands for a function whose real `expressions` are known already."""

    expressions: tuple[Any, ...]


class _ScalarGradient(Tracers):
    """The gradient of a scalar, which cannot be added to its transpose: who does that takes u for a vector."""

    turned = False

    def _scaled(self, product: Any) -> Any:
        if isinstance(product, _ScalarGradient):
            product.turned = self.turned
        return product

    def __mul__(self, other: Any) -> Any:
        return self._scaled(super().__mul__(other))

    def __rmul__(self, other: Any) -> Any:
        return self._scaled(super().__rmul__(other))

    def __truediv__(self, other: Any) -> Any:
        return self._scaled(super().__truediv__(other))

    def transpose(self, *axes: Any) -> Any:
        other = self.view()
        other.turned = not self.turned
        return other if self.ndim == 1 else super().transpose(*axes)

    @property
    def T(self) -> Any:
        return self.transpose()

    def __add__(self, other: Any) -> Any:
        if (
            isinstance(other, _ScalarGradient)
            and self.turned != other.turned
            and len(self) > 1
            and list(map(plain, self)) == list(map(plain, other))
        ):
            raise InputError(
                "the state is one scalar, so its gradient is a vector, which .T does not change. For a displacement or"
                " a velocity give state=State(vector=True)"
            )
        return super().__add__(other)


class Symbols:
    """The arguments that a pointwise function may name.

    Attributes:
        state: The components of all fields: each one's value, and then its derivatives.
        test: The same of the test function.
        rates: For `RATE` and `ACCELERATION`, if the equation has them, that of each field by its value's component.
    """

    def __init__(self, states: States, unknowns: Iterable[str]) -> None:
        self._states, axes = states, "xyz"[: states.mesh.dimension]
        self._per_field, self.state = 1 + len(axes), []
        for state in states.every:
            for index, part in product(np.ndindex(state.shape), ("re ", "im ") if state.complex else ("",)):
                name = part + state.name + str(list(index)) * bool(index)
                self.state += [self.fresh(name), *(self.fresh(f"{name}_{axis}") for axis in axes)]
        self.test = [self.fresh(f"v{i}") for i in range(len(self.state))]
        self.value_components = range(0, len(self.state), self._per_field)
        self.gradient_components = [a for a in range(len(self.state)) if a % self._per_field]
        real = [field for state in states.every if not state.complex for field in state.fields]
        self.real_components = {self.component(field, a) for field in real for a in range(self._per_field)}
        self.any_complex = any(state.complex for state in states.every)
        self.rates: dict[str, dict[int, Any]] = {}
        self.x, self.normal = [self.fresh(axis) for axis in axes], [self.fresh(f"n_{axis}") for axis in axes]
        self.unknowns = {name: self.fresh(name) for name in unknowns}
        self.known: dict[str, Any] = {}
        """An expression, or an array of them."""
        self.arguments: dict[str, Any] = {}
        for name, state in states.given.items():
            if name in ("m", "x", "t", "normal") or name in self.arguments or not str(name).isidentifier():
                raise InputError(f"{name!r} cannot name a state: it is taken, or is no identifier")
            value, *slopes = (self.joined(self.of(state)[a :: self._per_field], state) for a in range(self._per_field))
            gradient = np.stack(slopes, axis=-1)
            self.arguments |= {
                name: value[()],
                f"grad_{name}": gradient if state.shape else gradient.view(_ScalarGradient),
            }
            self.arguments |= {f"div_{name}": np.trace(gradient)} if state.shape else {}
        self._reserved = {*self.arguments, "x", "t"}
        for name in self.unknowns:
            self._require_free(name, False)
        lone = next(iter(self.unknowns.values())) if len(self.unknowns) == 1 else UnknownsByName(self.unknowns)
        self.arguments |= {"x": np.array(self.x), "m": lone, "normal": np.array(self.normal), **self.unknowns}

    @staticmethod
    def fresh(name: str) -> Any:
        """A real symbol that differs from every other, whatever its name."""
        return sympy.Dummy(name, real=True)

    def component(self, field: int, a: int = 0) -> int:
        """The number of a field's value, or of its derivative along the axis a − 1."""
        return field * self._per_field + a

    def of(self, state: BoundState) -> list[Any]:
        """The symbols of all of a state's components."""
        return self.state[self.component(state.fields.start) : self.component(state.fields.stop)]

    def slopes(self, state: BoundState) -> list[Any]:
        """Those of its derivatives."""
        return [symbol for a, symbol in enumerate(self.of(state)) if a % self._per_field]

    @staticmethod
    def joined(by_field: list[Any], state: BoundState) -> Any:
        """An array of the state's shape, from an expression for each of its fields."""
        each = np.array(by_field)
        return (each[::2] + sympy.I * each[1::2] if state.complex else each).reshape(state.shape)

    def add_rate(self, name: str) -> None:
        self.rates[name] = {a: self.fresh(f"{name} of {self.state[a].name}") for a in self.value_components}

    def _require_free(self, name: str, taken: bool) -> None:
        if taken or name in self._reserved or not str(name).isidentifier():
            raise InputError(f"{name!r} cannot name an unknown or a known field: it is taken, or is no identifier")

    def add_known(self, name: str, entries: Mapping[tuple[int, ...], Any]) -> None:
        """Offer the functions a scalar, a vector or a tensor that has these expressions at its indices."""
        self._require_free(name, name in (*self.unknowns, *self.known, "m"))
        shape = tuple(size + 1 for size in list(entries)[-1])
        if list(entries) != list(np.ndindex(shape)):
            raise InputError(f"the components of {name} make neither a vector nor a tensor")
        self.known[name] = self.arguments[name] = np.array(list(entries.values())).reshape(shape)[()]

    def argument_names(self, function: Any, what: str) -> tuple[list[str], bool]:
        """The arguments that a function takes, and whether it takes them by name."""
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            return ["x"], False
        if [p.kind for p in parameters] == [inspect.Parameter.VAR_KEYWORD]:
            return list(self.arguments), True
        single = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        needed = [p.name for p in single if p.default is p.empty or p.name in self.known]
        if clash := [p.name for p in single if p.name not in (*needed, "normal") and p.name in self.arguments]:
            raise InputError(f"{what}: the argument {clash[0]} has a default, so it is unclear which value is meant")
        strange = [name for name in needed if name not in self.arguments]
        if not strange and not any(p.kind is p.POSITIONAL_ONLY for p in single):
            return needed, True
        if "t" in strange:
            raise InputError(f"{what} takes t, but the equation is steady: give it time=Time(...)")
        lone = len(needed) == 1 and (needed[0] in (*_PLACES, "x") or single[0].kind is single[0].POSITIONAL_ONLY)
        if (lone or (len(needed) == 4 and not self._states.named)) and not getattr(function, "by_name", False):
            return list(_POSITIONAL[-len(needed) :]), False
        raise InputError(f"{what}: {unknown_name('argument', (strange or needed)[0], self.arguments)}")

    def is_data(self, value: Any, what: str) -> bool:
        """Whether a value depends on x and t alone, and so needs no derivative and may use all of NumPy."""
        if isinstance(value, PointSource):
            return not isinstance(value.strength, Traced) and not self._takes_symbols(value.strength)
        if isinstance(value, Traced):
            return False
        return not callable(value) or sorted(self.argument_names(value, what)[0]) in (["x"], ["t"], ["t", "x"])

    def _takes_symbols(self, function: Any) -> bool:
        """Whether it names u, an unknown or a known field. Any other name for a lone argument means x."""
        try:
            names = [p.name for p in inspect.signature(function).parameters.values() if p.default is p.empty]
        except (TypeError, ValueError):
            return False
        return any(name in self.arguments and name not in ("x", "t") for name in names)

    def trace(self, function: Any, what: str, *sizes: int, complex_: bool = False) -> list[Any]:
        """A function's `expressions`, which must be real; or with `complex_` each one's real and imaginary part."""
        if isinstance(function, Traced):
            return list(function.expressions)
        return real_fields(self.expressions(function, what, *sizes), complex_, what)

    def expressions(self, function: Any, what: str, *sizes: int) -> list[Any]:
        """What a function returns, flattened. The number of entries must be among the `sizes`, if there are any."""
        if not callable(function):
            raise InputError(f"{what} must be a function such as lambda u, grad_u, m, x: ..., not {function!r}")
        names, by_name = self.argument_names(function, what)
        values = {name: self.arguments[name] for name in names}
        tracers = {name: _each(traced, value) for name, value in values.items()}
        try:
            returned = function(**tracers) if by_name else function(*tracers.values())
            entries = [as_number(sympy.sympify(e, strict=True)) for e in np.array(returned, dtype=object).ravel()]
        except InputError as error:
            raise InputError(f"{what}: {error}") from None
        except (TypeError, AttributeError, IndexError, ValueError, ArithmeticError) as error:
            raise InputError(
                f"{what} cannot be differentiated ({error}). It is called with symbols: use backsolve's exp, log, "
                "sqrt, sin, cos, tanh and where in place of NumPy's and of `if` and `in`, and pass arrays through "
                "`known`. It also has det, inv, real and imag, and a norm is sqrt(inner(v, v))"
            ) from error
        if sizes and len(entries) not in sizes:
            each = ("one value" if size == 1 else f"{size} components, as in m * grad_u" for size in sorted(set(sizes)))
            expected = " or ".join(each)
            hint = ". A tensor is the flux of state=State(vector=True)" * (
                len(entries) == len(self.x) ** 2 > max(sizes)
            )
            raise InputError(f"{what} must return {expected}, not {len(entries)}{hint}")
        if any(entry.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo) for entry in entries):
            raise InputError(f"{what} holds a number that is not finite and real")
        if self.any_complex or takes_parts(function):
            require_parts_seen(partial(_call_with, function, values, by_name), self._variables(values), entries, what)
        return entries

    def _variables(self, values: Mapping[str, Any]) -> list[Any]:
        """The symbols in these arguments, in a fixed order."""
        each = (np.ravel(v) for v in values.values() if not isinstance(v, UnknownsByName))
        found = sympy.Tuple(*(entry for entries in each for entry in entries), *self.unknowns.values()).free_symbols
        return sorted(found, key=lambda symbol: symbol.dummy_index)


def _each(change: Callable[[Any], Any], argument: Any) -> Any:
    """An argument after a change, which for several unknowns applies to each."""
    if isinstance(argument, UnknownsByName):
        return UnknownsByName({name: change(each) for name, each in argument._symbols.items()})
    return change(argument)


def _call_with(function: Any, values: Mapping[str, Any], by_name: bool, numbers: Mapping[Any, Any]) -> Any:
    """A function's value where the symbols in its arguments are these numbers."""

    def numeric(value: Any) -> Any:
        found = np.reshape([complex(each.xreplace(numbers)) for each in np.ravel(value)], np.shape(value))
        return (found if found.imag.any() else found.real)[()]

    given = {name: _each(numeric, value) for name, value in values.items()}
    return function(**given) if by_name else function(*given.values())


def real_fields(expressions: Iterable[Any], complex_: bool, what: str) -> list[Any]:
    """Each expression's real and imaginary part in turn; or unless `complex_` its real part, which must be all."""
    try:
        each = [parts(expression) for expression in expressions]
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    if complex_:
        return [part for both in each for part in both]
    if any(imaginary != 0 and sympy.expand(imaginary) != 0 for _, imaginary in each):
        raise InputError(
            f"{what} holds a number that is not finite and real. A complex value needs state=State(complex=True)"
        )
    return [real for real, _ in each]
