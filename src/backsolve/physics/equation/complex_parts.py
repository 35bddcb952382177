"""The real and the imaginary part of an expression whose symbols are real.

SymPy's own `as_real_imag` allows for the roots and logarithms of negative symbols, which swells every expression that
has one. Here whatever holds no imaginary unit is real.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import sympy

from backsolve.errors import InputError

Parts = tuple[Any, Any]


def parts(expression: Any) -> Parts:
    """Raises an error for a function that has no rule here, or for a comparison of complex values."""
    expression = sympy.sympify(expression)
    if not expression.has(sympy.I):
        return expression, sympy.S.Zero
    if expression is sympy.I:
        return sympy.S.Zero, sympy.S.One
    if isinstance(expression, sympy.Piecewise):
        conditions = [_condition(condition) for _, condition in expression.args]
        values = zip(*(parts(value) for value, _ in expression.args), strict=True)
        return tuple(sympy.Piecewise(*zip(each, conditions, strict=True)) for each in values)
    each = [parts(argument) for argument in expression.args]
    if expression.is_Add:
        return tuple(sympy.Add(*part) for part in zip(*each, strict=True))
    if expression.is_Mul:
        return reduce(_product, each)
    if all(imaginary == 0 for _, imaginary in each):
        if isinstance(expression, sympy.im | sympy.re | sympy.conjugate):
            return sympy.S.Zero if isinstance(expression, sympy.im) else each[0][0], sympy.S.Zero
        return expression.func(*(real for real, _ in each)), sympy.S.Zero
    if expression.is_Pow:
        return _power(*each)
    if expression.func not in _FUNCTIONS:
        raise InputError(f"{expression.func.__name__} cannot take a complex value")
    found: Parts = _FUNCTIONS[expression.func](*each[0])
    return found


def takes_parts(function: Any) -> bool:
    """Whether a function's own code names `real` or `imag`."""
    return not {"real", "imag"}.isdisjoint(getattr(getattr(function, "__code__", None), "co_names", ()))


def require_parts_seen(
    numeric: Callable[[Mapping[Any, Any]], Any], symbols: list[Any], traced: list[Any], what: str
) -> None:
    """Raise if a function gives other values on numbers than the expressions that it gave on symbols.

    NumPy takes every symbol for real, so its `real` returns all of one, and its `imag` zero, without a warning.
    """
    generator = np.random.default_rng(0)
    for low, high in ((0.1, 0.5), (0.5, 2.0), (-2.0, -0.1)):
        numbers = dict(zip(symbols, map(sympy.Float, generator.uniform(low, high, len(symbols))), strict=True))
        try:
            with np.errstate(all="ignore"):
                found = np.array([complex(each) for each in np.array(numeric(numbers), dtype=object).ravel()])
                expected = np.array([complex(each.xreplace(numbers)) for each in traced])
                differs = np.abs(found - expected) > 1e-13 + 1e-8 * np.abs(expected).max()
        except Exception:  # the function need not be defined there, nor take numbers at all
            continue
        if (differs & np.isfinite(found)).any():
            raise InputError(
                f"{what} gives other values on symbols than on numbers. NumPy's real and imag, and an array's .real and"
                " .imag, take every symbol for real: use backsolve's real and imag"
            )


def _condition(condition: Any) -> Any:
    def real(side: Any) -> Any:
        if (both := parts(side))[1] != 0:
            raise InputError("complex values cannot be compared; compare their real, imag or abs")
        return both[0]

    return condition.replace(lambda each: each.is_Relational, lambda each: each.func(*map(real, each.args)))


def _product(first: Parts, second: Parts) -> Parts:
    (a, b), (c, d) = first, second
    return a * c - b * d, a * d + b * c


def _quotient(first: Parts, second: Parts) -> Parts:
    c, d = second
    return _product(first, (c / (c**2 + d**2), -d / (c**2 + d**2)))


def _power(base: Parts, exponent: Parts) -> Parts:
    if exponent[1] == 0 and exponent[0].is_Number and float(exponent[0]).is_integer() and 0 < abs(exponent[0]) < 9:
        whole = reduce(_product, [base] * abs(int(exponent[0])))
        return whole if exponent[0] > 0 else _quotient((1, 0), whole)
    return _exp(*_product(exponent, _log(*base)))


def _exp(a: Any, b: Any) -> Parts:
    return sympy.exp(a) * sympy.cos(b), sympy.exp(a) * sympy.sin(b)


def _log(a: Any, b: Any) -> Parts:
    return sympy.log(a**2 + b**2) / 2, sympy.atan2(b, a)


def _sinh(a: Any, b: Any) -> Parts:
    return sympy.sinh(a) * sympy.cos(b), sympy.cosh(a) * sympy.sin(b)


def _cosh(a: Any, b: Any) -> Parts:
    return sympy.cosh(a) * sympy.cos(b), sympy.sinh(a) * sympy.sin(b)


_FUNCTIONS: dict[Any, Any] = {
    sympy.exp: _exp,
    sympy.log: _log,
    sympy.sinh: _sinh,
    sympy.cosh: _cosh,
    sympy.sin: lambda a, b: (sympy.sin(a) * sympy.cosh(b), sympy.cos(a) * sympy.sinh(b)),
    sympy.cos: lambda a, b: _cosh(-b, a),
    sympy.tanh: lambda a, b: _quotient(_sinh(a, b), _cosh(a, b)),
    sympy.Abs: lambda a, b: (sympy.sqrt(a**2 + b**2), sympy.S.Zero),
    sympy.re: lambda a, b: (a, sympy.S.Zero),
    sympy.im: lambda a, b: (b, sympy.S.Zero),
    sympy.conjugate: lambda a, b: (a, -b),
}
