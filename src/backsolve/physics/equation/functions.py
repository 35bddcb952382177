"""Elementary functions that work on numbers and arrays, and on the symbols that derivatives are taken with."""

import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from sympy import Basic

    from backsolve.arrays import Array

Operand: TypeAlias = "ArrayLike | Basic"
"""A number, an array, or a symbolic expression in the arguments of an equation's function."""
Expression: TypeAlias = "Array | Basic"
"""Numbers for numbers, and a symbolic expression for one."""

ROUNDING = 1e-13
"""The relative difference within which `==` holds. Interpolating a constant from the nodes errs by about 1e-15."""


def either(numeric: Callable[..., Any], symbolic: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Apply `numeric` to numbers, and `symbolic`, entry by entry, if any argument holds a symbol."""
    sympy = sys.modules.get("sympy")  # without it there can be no symbols

    def is_symbolic(value: Any) -> bool:
        return sympy is not None and (
            isinstance(value, sympy.Basic)
            or hasattr(value, "_sympy_")
            or getattr(value, "dtype", None) == np.dtype(object)
        )

    if not any(map(is_symbolic, arguments)):
        return numeric(*arguments)
    from backsolve.physics.equation.tracer import lifted

    return np.frompyfunc(lifted(partial(symbolic, sympy)), len(arguments), 1)(*arguments)


def _elementary(name: str, value: Operand) -> Expression:
    return either(getattr(np, name), lambda sympy, each: getattr(sympy, name)(each), (value,))


def exp(value: Operand) -> Expression:
    """The exponential, for use in an equation's functions, where NumPy's cannot be differentiated.

    Args:
        value: A number, an array, or an expression in the function's arguments.
    """
    return _elementary("exp", value)


def log(value: Operand) -> Expression:
    """The natural logarithm, for use in an equation's functions, where NumPy's cannot be differentiated.

    Args:
        value: A number, an array, or an expression in the function's arguments.
    """
    return _elementary("log", value)


def sqrt(value: Operand) -> Expression:
    """The square root, for use in an equation's functions, where NumPy's cannot be differentiated.

    Args:
        value: A number, an array, or an expression in the function's arguments.
    """
    return _elementary("sqrt", value)


def sin(value: Operand) -> Expression:
    """The sine, for use in an equation's functions, where NumPy's cannot be differentiated.

    Args:
        value: A number, an array, or an expression in the function's arguments, in radians.
    """
    return _elementary("sin", value)


def cos(value: Operand) -> Expression:
    """The cosine, for use in an equation's functions, where NumPy's cannot be differentiated.

    Args:
        value: A number, an array, or an expression in the function's arguments, in radians.
    """
    return _elementary("cos", value)


def tanh(value: Operand) -> Expression:
    """The hyperbolic tangent, for use in an equation's functions, where NumPy's cannot be differentiated.

    Args:
        value: A number, an array, or an expression in the function's arguments.
    """
    return _elementary("tanh", value)


def where(condition: Operand, then: Operand, otherwise: Operand) -> Expression:
    """Choose between two values point by point, for use in an equation's functions in place of `if`.

    Args:
        condition: A comparison such as `u > 0` or `rock == 1`. Join several with & and |, and negate one with ~.
        then: The value where the condition holds.
        otherwise: The value elsewhere.
    """
    return either(
        np.where,
        lambda sympy, c, a, b: sympy.Piecewise((a, sympy.Ne(c, 0) if isinstance(c, sympy.Expr) else c), (b, True)),
        (condition, then, otherwise),
    )
