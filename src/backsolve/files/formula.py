"""Formulas in case files. Python's parser makes the tree, and we walk it against a whitelist: no text is run."""

import ast
import cmath
import inspect
import math
import operator
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np

from backsolve.errors import InputError, unknown_name
from backsolve.files import formula_tensors
from backsolve.physics.equation import functions, tensors

LONGEST, DEEPEST = 2000, 40

Evaluator: TypeAlias = Callable[[Mapping[str, Any]], Any]

_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(functions, name), 1) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "abs": (abs, 1),
    "min": (lambda a, b: functions.where(_ordered(a) < _ordered(b), a, b), 2),
    "max": (lambda a, b: functions.where(_ordered(a) > _ordered(b), a, b), 2),
    "where": (functions.where, 3),
    "real": (tensors.real, 1),
    "imag": (tensors.imag, 1),
    "conj": (np.conj, 1),
}
_RESERVED = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "dot", "min", "max", "where", "pi")
"""The names that no variable can have. One may be called as another function is, or `identity`, which it then hides."""
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: lambda base, power: base ** (int(power) if isinstance(power, float) and power in range(-9, 10) else power),
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: lambda a, b: _ordered(a) < _ordered(b),
    ast.LtE: lambda a, b: _ordered(a) <= _ordered(b),
    ast.Gt: lambda a, b: _ordered(a) > _ordered(b),
    ast.GtE: lambda a, b: _ordered(a) >= _ordered(b),
    ast.Eq: lambda a, b: _equal(a, b),
    ast.NotEq: lambda a, b: ~_equal(a, b),
}


class Formula:
    """A function of those of x and `names` that its text uses. With `vector`, it must give one."""

    by_name = True

    def __init__(self, text: str, dimension: int, names: Collection[str] = (), vector: bool = False) -> None:
        if len(text) > LONGEST:
            raise InputError(f"a formula may have {LONGEST} characters, not {len(text)}")
        self.text, self._dimension, self._vector = " ".join(text.split()), dimension, vector and dimension > 1
        self._variables: dict[str, tuple[str, int | None]] = {
            axis: ("x", i) for i, axis in enumerate("xyz"[:dimension])
        }
        taken = {*self._variables, *_RESERVED, *(f"u_{axis}" for axis in self._variables if "grad_u" in names)}
        for name in (name for name in names if f"grad_{name}" in names):
            self._variables |= {f"{name}_{axis}": (f"grad_{name}", i) for i, axis in enumerate("xyz"[:dimension])}
        for name in names:
            if name in taken:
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
                found = self._evaluate(values := values | {"x": x})
        except (ArithmeticError, TypeError, ValueError) as error:
            raise InputError(f"{self.text[:60]!r} cannot be evaluated: {error}") from None
        if self._vector and formula_tensors.shape_of(len(_points(values)), found) != (self._dimension,):
            raise InputError(f"{self.text[:60]!r} is for a vector, so it needs {self._dimension} components")
        return found

    def _walk(self, node: ast.expr, depth: int) -> Evaluator:
        if depth > DEEPEST:
            raise InputError(f"a formula may nest {DEEPEST} deep")

        def apply(function: Callable[..., Any], *operands: ast.expr, conditions: int = 0) -> Evaluator:
            """The first operands may have to be `conditions`. The others are numbers."""
            parts = [
                (_condition if i < conditions else _number, self._walk(o, depth + 1)) for i, o in enumerate(operands)
            ]
            return lambda values: function(*(kind(part(values)) for kind, part in parts))

        def shaped(function: Callable[..., Any], *operands: ast.expr) -> Evaluator:
            """For a function whose first argument is the number of the points' axes."""
            each = apply(lambda *found: found, *operands)
            return lambda values: _finite(function(len(_points(values)), *each(values)))

        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool) and abs(number) < 1e308:
                return lambda values: np.float64(number)
            case ast.Constant(complex() as imaginary) if abs(imaginary) < 1e308:
                return lambda values: np.complex128(imaginary)
            case ast.Name("identity") if "identity" not in self._variables:
                return lambda values: np.multiply.outer(np.eye(self._dimension), np.ones(_points(values)))
            case ast.Name("pi"):
                return lambda values: np.float64(math.pi)
            case ast.Name(name):
                if name not in self._variables:
                    raise unknown_name("variable", name, [*self._variables, "pi", "identity"])
                argument, index = self._variables[name]
                self._used.add(argument)
                return lambda values: values[argument] if index is None else _along(values[argument], index, name)
            case ast.Subscript(operand, place) if (indices := _indices(place)) is not None:
                return shaped(partial(formula_tensors.entry, indices), operand)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return apply(operator.neg if isinstance(sign, ast.USub) else operator.pos, operand)
            case ast.UnaryOp(ast.Not(), operand):
                return apply(operator.invert, operand, conditions=1)
            case ast.BinOp(left, operation, right) if type(operation) in _ARITHMETIC:
                return shaped(partial(_arithmetic, type(operation)), left, right)
            case ast.BinOp(left, ast.MatMult(), right):
                return shaped(formula_tensors.dot, left, right)
            case ast.BoolOp(joint, operands):
                join = operator.and_ if isinstance(joint, ast.And) else operator.or_
                return apply(lambda *each: reduce(join, each), *operands, conditions=len(operands))
            case ast.Compare(left, tests, rights) if all(type(test) in _COMPARISONS for test in tests):
                chain = [_COMPARISONS[type(test)] for test in tests]
                return apply(
                    lambda *v: reduce(operator.and_, (t(v[i], v[i + 1]) for i, t in enumerate(chain))),
                    left,
                    *rights,
                )
            case ast.List(entries) if 1 <= len(entries) <= 3:
                listed = apply(lambda *each: each, *entries)
                return lambda values: formula_tensors.stacked(_points(values), *listed(values))
            case ast.Call(ast.Name(name), arguments, []):
                if name not in (offered := _FUNCTIONS | formula_tensors.FUNCTIONS):
                    raise unknown_name("function", name, offered)
                function, count = offered[name]
                if len(arguments) != count:
                    raise InputError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
                if name in formula_tensors.FUNCTIONS:
                    return shaped(function, *arguments)
                return apply(lambda *each: _finite(function(*each)), *arguments, conditions=int(name == "where"))
        raise InputError(f"{ast.unparse(node)[:60]!r} is not allowed in a formula")


def _points(values: Mapping[str, Any]) -> tuple[int, ...]:
    """The shape of the points that a formula is evaluated at. On symbols it is ()."""
    return tuple(np.shape(values["x"])[1:])


def _indices(node: ast.expr) -> tuple[int, ...] | None:
    """Those between brackets, if they are all whole numbers."""
    each = [getattr(entry, "value", None) for entry in (node.elts if isinstance(node, ast.Tuple) else [node])]
    whole = [index for index in each if type(index) is int]
    return tuple(whole) if whole and len(whole) == len(each) else None


def _along(whole: Any, axis: int, name: str) -> Any:
    """A coordinate, or a scalar's derivative along one."""
    if (state := name[:-2]) and np.ndim(whole) > 1:
        raise ValueError(f"{state} is a vector: its components are {state}[i], and their slopes grad_{state}[i, j]")
    return whole[axis]


def _arithmetic(operation: type, trailing: int, first: Any, second: Any) -> Any:
    formula_tensors.require_conforming(trailing, first, second, operation in (ast.Add, ast.Sub))
    return _ARITHMETIC[operation](first, second)


def _ordered(value: Any) -> Any:
    if np.iscomplexobj(value):
        raise ValueError("complex values cannot be compared; take real, imag or abs")
    return value


def _equal(first: Any, second: Any) -> Any:
    """To within rounding, on numbers as on symbols."""
    if all(np.asarray(each).dtype != object for each in (first, second)):
        return abs(first - second) <= functions.ROUNDING * (abs(first) + abs(second))
    return first == second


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
    if isinstance(value, float | complex) and not cmath.isfinite(value):
        raise ArithmeticError("a number in it is not finite")
    return value
