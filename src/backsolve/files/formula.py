"""Formulas in case files. Python's parser makes the tree, and we walk it against a whitelist: no text is run."""

import ast
import inspect
import math
import operator
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from backsolve.errors import InputError, unknown_name
from backsolve.physics.equation import functions

LONGEST, DEEPEST = 2000, 40

Evaluator: TypeAlias = Callable[[Mapping[str, Any]], Any]

_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(functions, name), 1) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "abs": (abs, 1),
    "dot": (lambda a, b: np.sum(a * b, axis=0), 2),
    "min": (lambda a, b: functions.where(a < b, a, b), 2),
    "max": (lambda a, b: functions.where(a > b, a, b), 2),
    "where": (functions.where, 3),
}
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: lambda base, power: base ** (int(power) if isinstance(power, float) and power in range(-9, 10) else power),
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class Formula:
    """A function of those of x and `names` that its text uses."""

    by_name = True

    def __init__(self, text: str, dimension: int, names: Collection[str] = ()) -> None:
        if len(text) > LONGEST:
            raise InputError(f"a formula may have {LONGEST} characters, not {len(text)}")
        self.text = " ".join(text.split())
        self._variables: dict[str, tuple[str, int | None]] = {
            axis: ("x", i) for i, axis in enumerate("xyz"[:dimension])
        }
        if "grad_u" in names:
            self._variables |= {f"u_{axis}": ("grad_u", i) for i, axis in enumerate("xyz"[:dimension])}
        for name in names:
            if name in self._variables or name in _FUNCTIONS or name == "pi":
                raise InputError(f"{name!r} has a meaning in formulas, so it cannot name an unknown or a known field")
            self._variables[name] = name, None
        self._used: set[str] = set()
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self.text.replace("^", "**"), mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"{self.text[:60]!r} is not a formula") from None
        self._evaluate = self._walk(tree.body, 0)
        arguments = sorted(self._used) or ["x"]
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(n, inspect.Parameter.POSITIONAL_OR_KEYWORD) for n in arguments]
        )

    def __call__(self, x: Any = None, **values: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self._evaluate(values | {"x": x})
        except (ArithmeticError, TypeError, ValueError) as error:
            raise InputError(f"{self.text[:60]!r} cannot be evaluated: {error}") from None

    def _walk(self, node: ast.expr, depth: int) -> Evaluator:
        if depth > DEEPEST:
            raise InputError(f"a formula may nest {DEEPEST} deep")

        def apply(function: Callable[..., Any], *operands: ast.expr, conditions: int = 0) -> Evaluator:
            """The first operands may have to be `conditions`. The others are numbers."""
            parts = [
                (_condition if i < conditions else _number, self._walk(o, depth + 1)) for i, o in enumerate(operands)
            ]
            return lambda values: function(*(kind(part(values)) for kind, part in parts))

        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool) and abs(number) < 1e308:
                return lambda values: np.float64(number)
            case ast.Name("pi"):
                return lambda values: np.float64(math.pi)
            case ast.Name(name):
                if name not in self._variables:
                    raise unknown_name("variable", name, [*self._variables, "pi"])
                argument, index = self._variables[name]
                self._used.add(argument)
                return lambda values: values[argument] if index is None else values[argument][index]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return apply(operator.neg if isinstance(sign, ast.USub) else operator.pos, operand)
            case ast.UnaryOp(ast.Not(), operand):
                return apply(operator.invert, operand, conditions=1)
            case ast.BinOp(left, operation, right) if type(operation) in _ARITHMETIC:
                return apply(lambda a, b: _finite(_ARITHMETIC[type(operation)](a, b)), left, right)
            case ast.BoolOp(joint, operands):
                join = operator.and_ if isinstance(joint, ast.And) else operator.or_
                return apply(lambda *each: reduce(join, each), *operands, conditions=len(operands))
            case ast.Compare(left, tests, rights) if all(type(test) in _COMPARISONS for test in tests):
                chain = [_COMPARISONS[type(test)] for test in tests]
                return apply(
                    lambda *v: reduce(operator.and_, (t(v[i], v[i + 1]) for i, t in enumerate(chain))), left, *rights
                )
            case ast.List(entries) if 1 <= len(entries) <= 3 and not any(isinstance(e, ast.List) for e in entries):
                return apply(lambda *each: np.stack(np.broadcast_arrays(*each)), *entries)
            case ast.Call(ast.Name(name), arguments, []):
                if name not in _FUNCTIONS:
                    raise unknown_name("function", name, _FUNCTIONS)
                function, count = _FUNCTIONS[name]
                if len(arguments) != count:
                    raise InputError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
                return apply(lambda *each: _finite(function(*each)), *arguments, conditions=int(name == "where"))
        raise InputError(f"{ast.unparse(node)[:60]!r} is not allowed in a formula")


def _is_condition(value: Any) -> bool:
    symbolic = getattr(value, "is_Relational", False) or getattr(value, "is_Boolean", False)
    return bool(symbolic or getattr(value, "dtype", None) == np.dtype(bool))


def _number(value: Any) -> Any:
    """A condition counts as 1 or 0."""
    if not _is_condition(value):
        return value
    return value * 1.0 if hasattr(value, "dtype") else functions.where(value, 1.0, 0.0)


def _condition(value: Any) -> Any:
    """A number counts as true unless it is zero."""
    return value if _is_condition(value) else abs(value) > 0.0


def _finite(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        raise ArithmeticError("a number in it is not finite")
    return value
