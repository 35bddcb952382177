"""Known fields that are vectors or tensors, taken apart into their scalar components."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np

from backsolve.errors import InputError
from backsolve.mesh.basis import Basis

_PROBES = 5  # more than a vector has components


def parameter_names(function: Any) -> list[str]:
    """Those of a function that has a signature, and else none."""
    with suppress(TypeError, ValueError):
        return list(inspect.signature(function).parameters)
    return []


def place_and_time(function: Any) -> list[str]:
    """Which of x and t a function names."""
    return [name for name in parameter_names(function) if name in ("x", "t")]


def call_at(function: Any, x: Any, time: float) -> Any:
    """A function of x, of t or of both."""
    names = place_and_time(function)
    with np.errstate(all="ignore"):
        return function(**{name: {"x": x, "t": time}[name] for name in names}) if "t" in names else function(x)


def components(value: Any, what: str, basis: Basis, time: float) -> dict[tuple[int, ...], Any]:
    """A known field's scalar fields by their index, which for a scalar is (). Functions are tried at this time."""
    mesh = basis.mesh
    voigt = mesh.dimension * (mesh.dimension + 1) // 2
    shapes = [(mesh.dimension,), (mesh.dimension,) * 2, (mesh.dimension,) * 4, (voigt, voigt)]
    if callable(value):
        return _of_function(value, shapes, mesh.centres_of(np.arange(_PROBES) % len(mesh.cells)).T, time)
    counts, shape = (basis.size, len(mesh.points), len(mesh.cells)), _shape(value)
    if shape is None:  # such as a list of a number and a function
        if len(value) != mesh.dimension:
            raise InputError(f"{what} has {len(value)} components, but the mesh has {mesh.dimension} axes")
        each = [components(entry, what, basis, time) for entry in value]
        return {(row, *index): part for row, parts in enumerate(each) for index, part in parts.items()}
    if mesh.dimension > 1 and shape[1:] in shapes and shape[0] in counts:
        return {index: np.asarray(value)[:, *index] for index in np.ndindex(shape[1:])}
    if np.size(value) == 1 or (np.size(value) in counts and shape != shapes[2]):
        return {(): value}
    if shape in shapes or (shape[:-1] in shapes and shape[-1] in counts):
        return {index: np.asarray(value)[index] for index in np.ndindex(shape if shape in shapes else shape[:-1])}
    raise InputError(
        f"{what} has {np.size(value)} values, in the shape {shape}, but there are {counts[0]} nodes and"
        f" {counts[2]} cells. Give each a number, a vector of shape {shapes[0]} or a tensor of shape {shapes[1]}"
    )


def _shape(value: Any) -> tuple[int, ...] | None:
    """None for a list that is ragged, or that holds functions."""
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return None if array.dtype == object and array.ndim else array.shape


def _of_function(function: Any, shapes: list[tuple[int, ...]], x: Any, time: float) -> dict[tuple[int, ...], Any]:
    """A function returns its components first, as x has them, or else last, with a row for each point."""
    names = place_and_time(function)
    try:
        found = call_at(function, x, time)
    except Exception:  # it is called again on the whole mesh, which gives the proper message
        return {(): function}
    shape, entry = [], found
    while isinstance(entry, list | tuple) or np.ndim(entry):
        shape.append(len(entry))
        entry = entry[0] if len(entry) else None
    last = len(shape) > 1 and shape[0] == _PROBES
    if (own := tuple(size for size in shape if size not in (1, _PROBES))) not in shapes:
        return {(): function}

    def component(index: tuple[int, ...]) -> Callable[..., Any]:
        def pick(whole: Any) -> Any:
            if last:
                whole = np.moveaxis(whole, 0, -1)
            return reduce(getitem, index, whole)

        if "t" not in names:
            return lambda x: pick(function(x))
        return (lambda x, t: pick(function(x=x, t=t))) if "x" in names else (lambda t: pick(function(t=t)))

    return {index: component(index) for index in np.ndindex(own)}
