"""The operations of formulas on vectors and tensors, whose indices come first.

On symbols those are all the axes. On numbers the axes of the points follow them, and each function here is told how
many those are, as `trailing`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from backsolve.physics.equation import tensors

_KINDS = "a scalar", "a vector", "a tensor"


def shape_of(trailing: int, value: Any) -> tuple[int, ...]:
    """The sizes of a value's indices."""
    return tuple(np.shape(value)[: max(np.ndim(value) - trailing, 0)])


def _kind(shape: tuple[int, ...]) -> str:
    return _KINDS[len(shape)] + f" of {' by '.join(map(str, shape))}" * bool(shape)


def stacked(points: tuple[int, ...], *entries: Any) -> Any:
    """A vector of scalars, or a tensor of its rows. `points` is the shape of the points."""
    shapes = {shape_of(len(points), entry) for entry in entries}
    if (len(shapes) > 1 and shapes != {(), (1,)}) or len(max(shapes)) > 1:
        raise ValueError("a list holds either scalars, or vectors of one length")
    return np.stack([np.broadcast_to(entry, (*max(shapes), *points)) for entry in entries])


def entry(index: tuple[int, ...], trailing: int, value: Any) -> Any:
    shape = shape_of(trailing, value)
    if len(index) > len(shape) or any(i >= size for i, size in zip(index, shape, strict=False)):
        raise ValueError(f"{_kind(shape)} has no entry {list(index)}; indices count from 0")
    return value[index]


def require_conforming(trailing: int, first: Any, second: Any, added: bool) -> None:
    """Refuse arithmetic entry by entry where the algebra of tensors is likely to be meant."""
    low, high = sorted((shape_of(trailing, first), shape_of(trailing, second)), key=len)
    if len(high) == 2 and high != (1, 1) and len(low) < 2 and (low or added):
        advice = "for their product write A @ v" if low else "multiply the scalar by identity"
        raise ValueError(f"{_kind(high)} and {_kind(low)} do not go together entry by entry; {advice}")


def dot(trailing: int, first: Any, second: Any) -> Any:
    """The sum over the last index of the first and the first of the second."""
    left, right = shape_of(trailing, first), shape_of(trailing, second)
    if not left and not right:
        return first * second
    if len(left) < 2 and len(right) < 2:
        return np.sum(first * second, axis=0)
    if left[-1:] != right[:1]:
        raise ValueError(f"{_kind(left)} cannot multiply {_kind(right)}")
    if len(left) == 2:
        return np.stack([dot(trailing, row, second) for row in first])
    return dot(trailing, second.swapaxes(0, 1), first)


def _inner(trailing: int, first: Any, second: Any) -> Any:
    left, right = shape_of(trailing, first), shape_of(trailing, second)
    if left != right:
        raise ValueError(f"inner takes two of a kind, not {_kind(left)} and {_kind(right)}")
    return np.sum(first * second, axis=tuple(range(len(left))))


def _outer(trailing: int, first: Any, second: Any) -> Any:
    if any(len(shape_of(trailing, each)) != 1 for each in (first, second)):
        raise ValueError("outer takes two vectors")
    return np.asarray(first)[:, None] * np.asarray(second)[None]


def _of_tensor(name: str, function: Callable[[Any], Any], trailing: int, value: Any) -> Any:
    shape = shape_of(trailing, value)
    if len(shape) != 2 or shape[0] != shape[1]:
        hint = "; a state's gradient is one if [states] gives it vector = true" * (len(shape) == 1)
        raise ValueError(f"{name} takes a square tensor, not {_kind(shape)}{hint}")
    return function(value)


_OF_A_TENSOR = {name: getattr(tensors, name) for name in ("sym", "trace", "det", "inv")}
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "dot": (dot, 2),
    "inner": (_inner, 2),
    "outer": (_outer, 2),
    "transpose": (partial(_of_tensor, "transpose", lambda tensor: tensor.swapaxes(0, 1)), 1),
    **{name: (partial(_of_tensor, name, function), 1) for name, function in _OF_A_TENSOR.items()},
}
"""Each with the number of its arguments in a formula."""
