"""What a user's pointwise function is called with: SymPy's expressions, with the comparisons of numbers.

SymPy's own `==` compares the form of two expressions, and takes any symbol for true. A branch on either would be
decided once, in silence, for all points. SymPy's functions rely on just that, so to them a tracer answers as its
expression does.
"""

import dis
import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from backsolve.errors import InputError
from backsolve.physics.equation.functions import ROUNDING

_MAKES_DICTIONARY = dis.opmap["BUILD_MAP"], dis.opmap["MAP_ADD"]


def _asked_by_sympy() -> bool:
    """Whether SymPy's code has called the function that calls this one."""
    return str(sys._getframe(2).f_globals.get("__name__")).startswith("sympy.")


def plain(value: Any) -> Any:
    """A tracer's expression, and anything else as it is."""
    return value.expression if isinstance(value, Tracer) else value


def lifted(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of expressions as one that takes and returns tracers."""

    def call(*arguments: Any, **named: Any) -> Any:
        return traced(function(*map(plain, arguments), **named))

    return call


def traced(value: Any) -> Any:
    """An expression or an array of them, as tracers."""
    if isinstance(value, np.ndarray):
        kind = type(value) if isinstance(value, Tracers) else Tracers
        return np.asarray(np.frompyfunc(traced, 1, 1)(value)).view(kind)
    return Tracer(plain(value)) if isinstance(value, sympy.Basic) else value


def as_number(expression: Any) -> Any:
    """A condition counts as 1 or 0."""
    if expression.is_Relational or expression.is_Boolean:
        return sympy.Piecewise((1, expression), (0, True))
    return expression


def as_condition(expression: Any) -> Any:
    """A number counts as true unless it is zero."""
    return sympy.Ne(expression, 0) if isinstance(expression, sympy.Expr) else expression


def _equal(first: Any, second: Any) -> Any:
    if (difference := first - second).has(sympy.oo, -sympy.oo, sympy.nan):
        return sympy.sympify(first == second)
    return abs(difference) <= ROUNDING * sum(map(abs, sympy.Add.make_args(difference)))


def _binary(operation: Callable[[Any, Any], Any], kind: Callable[[Any], Any] = as_number) -> tuple[Any, Any]:
    """An operator's method, and its reflected one. `kind` makes an operand what the operation takes."""

    def method(first: Any, second: Any) -> Any:
        if isinstance(first, Tracer) and isinstance(second, Tracers):
            return NotImplemented  # the array's own operator takes over
        try:
            operands = [sympy.sympify(plain(each), strict=True) for each in (first, second) if not np.ndim(each)]
        except sympy.SympifyError:
            return NotImplemented
        if len(operands) < 2:
            return np.frompyfunc(method, 2, 1)(np.asanyarray(first), np.asanyarray(second))
        return Tracer(operation(*map(kind, operands)))

    return method, lambda second, first: method(first, second)


_EQUAL, _UNEQUAL = _binary(_equal)[0], _binary(lambda first, second: ~_equal(first, second))[0]


class Tracer:
    """One value in a pointwise function. Its operators build an `expression`, and Python cannot branch on it."""

    _op_priority = 100.0  # above that of SymPy's expressions, which then leave an operation to this class

    def __init__(self, expression: Any) -> None:
        self.expression = expression

    def _sympy_(self) -> Any:
        return self.expression

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and name != "_diff_wrt":  # by which SymPy knows a variable
            raise AttributeError(name)
        found = getattr(self.expression, name)
        return lifted(found) if callable(found) else found

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """To `isinstance` it is its expression. SymPy has to convert a value, but checks a condition before it does."""
        return Tracer if _asked_by_sympy() and isinstance(self.expression, sympy.Expr) else type(self.expression)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Tracer, (self.expression,)

    def __eq__(self, other: Any) -> Any:
        return self.expression == plain(other) if _asked_by_sympy() else _EQUAL(self, other)

    def __ne__(self, other: Any) -> Any:
        return self.expression != plain(other) if _asked_by_sympy() else _UNEQUAL(self, other)

    def __hash__(self) -> int:
        """It may be a key, as for `subs`. But a search for it among numbers would find nothing, and say nothing."""
        caller = sys._getframe(1)
        if not (_asked_by_sympy() or caller.f_code.co_code[caller.f_lasti] in _MAKES_DICTIONARY):
            raise TypeError("a symbol cannot be looked up in a set, a dictionary or a cache")
        return hash(self.expression)

    def __float__(self) -> float:
        return float(self.expression)

    def __repr__(self) -> str:
        return str(self.expression)

    def __bool__(self) -> bool:
        if self.expression.free_symbols and not _asked_by_sympy():
            raise InputError(
                "it is called once, with symbols, so Python's `if`, `and`, `or`, `not`, `in`, `min` and `max`, and"
                " NumPy's `where`, cannot choose point by point. Use backsolve's where(condition, a, b), and join"
                " conditions with &, | and ~, as in (rock == 1) | (rock == 2)"
            )
        return bool(self.expression)

    __add__, __radd__ = _binary(operator.add)
    __sub__, __rsub__ = _binary(operator.sub)
    __mul__, __rmul__ = _binary(operator.mul)
    __truediv__, __rtruediv__ = _binary(operator.truediv)
    __floordiv__, __rfloordiv__ = _binary(operator.floordiv)
    __mod__, __rmod__ = _binary(operator.mod)
    __pow__, __rpow__ = _binary(operator.pow)
    __and__, __rand__ = _binary(sympy.And, as_condition)
    __or__, __ror__ = _binary(sympy.Or, as_condition)
    __xor__, __rxor__ = _binary(operator.xor, lambda each: each)
    __lt__, __gt__ = _binary(operator.lt)
    __le__, __ge__ = _binary(operator.le)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __neg__(self) -> "Tracer":
        return Tracer(-as_number(self.expression))

    def __pos__(self) -> "Tracer":
        return Tracer(as_number(self.expression))

    def __abs__(self) -> "Tracer":
        return Tracer(abs(as_number(self.expression)))

    def __invert__(self) -> "Tracer":
        return Tracer(~as_condition(self.expression))


class Tracers(np.ndarray):
    """A vector or a tensor of tracers. It compares entry by entry, where a plain array would ask each for its truth."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False, /) -> Any:
        return super().__array_wrap__(array, context, False) if array.ndim else array[()]

    __lt__, __gt__ = _binary(operator.lt)[0], _binary(operator.gt)[0]
    __le__, __ge__ = _binary(operator.le)[0], _binary(operator.ge)[0]
    __eq__, __ne__ = _EQUAL, _UNEQUAL
