"""Elementary functions that work on numbers and arrays, and on the symbols that derivatives are taken with."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np


def _either(numeric: Callable[..., Any], symbolic: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    sympy = sys.modules.get("sympy")  # without it there can be no symbols

    def is_symbolic(value: Any) -> bool:
        return sympy is not None and (
            isinstance(value, sympy.Basic) or getattr(value, "dtype", None) == np.dtype(object)
        )

    if not any(map(is_symbolic, arguments)):
        return numeric(*arguments)
    return np.frompyfunc(lambda *each: symbolic(sympy, *each), len(arguments), 1)(*arguments)


def _elementary(name: str) -> Callable[[Any], Any]:
    def function(value: Any) -> Any:
        return _either(getattr(np, name), lambda sympy, each: getattr(sympy, name)(each), (value,))

    function.__name__ = function.__qualname__ = name
    function.__doc__ = f"NumPy's {name}, for use in an equation's functions."
    return function


exp, log, sqrt, sin, cos, tanh = map(_elementary, ("exp", "log", "sqrt", "sin", "cos", "tanh"))


def where(condition: Any, then: Any, otherwise: Any) -> Any:
    """NumPy's where, for use in an equation's functions. Join conditions with & and |."""
    return _either(
        np.where,
        lambda sympy, c, a, b: sympy.Piecewise((a, sympy.Ne(c, 0) if isinstance(c, sympy.Expr) else c), (b, True)),
        (condition, then, otherwise),
    )
