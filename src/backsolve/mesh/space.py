"""The parameter space: the unknowns, and the inner product and gradient that make a method mesh-independent."""

import inspect
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Sparse
from backsolve.errors import InputError, SolveError, require_real
from backsolve.mesh.mesh import Mesh


class Gradient(Protocol):
    """Components of a field's gradient, at points that carry quadrature weights."""

    @property
    def weights(self) -> Array: ...

    def average(self, values: Array) -> Array:
        """The field itself at the points."""

    def stretch(self, directions: Array) -> Array:
        """The factor on each component's square when the axes count with these weights."""

    def apply(self, values: Array) -> Array:
        """The gradient of the field with these values: (components, points)."""

    def transpose(self, flux: Array) -> Array:
        """The transpose of `apply`: a weak divergence, if the flux includes the weights."""

    def matrix(self, tensor: Sequence[Sequence[Array | None]]) -> Sparse:
        """The matrix of v → transpose(tensor · apply(v)). None stands for zero."""

    def stiffness(self, weights: Array, directions: Array) -> Sparse:
        """The matrix of ∫ w Σ directions_i (∂v/∂x_i)², for a field w of `weights`."""


class FaceGradient:
    """Differences across the faces between cells. The sum of |gradient| × weight is the exact total variation.

    Args:
        first: From the cells to the value on one side of each face.
        second: To that on the other side, which is a mean if several cells lie there.
        normals: Of the faces, as long as they are large.
        centres: Of the cells.
    """

    def __init__(self, first: Sparse, second: Sparse, normals: Array, centres: Array) -> None:
        areas, difference = np.linalg.norm(normals, axis=1), (second - first).tocsr()
        self._normals, self._mean = normals / areas[:, None], (first + second) / 2.0
        distances = np.abs(((difference @ centres) * self._normals).sum(axis=1))
        self.weights, self._sides = areas * distances, (first, second)
        self._difference = (sparse.diags_array(1.0 / distances) @ difference).tocsr()

    @classmethod
    def of(cls, mesh: Mesh) -> "FaceGradient":
        """On the inner facets of a conforming mesh."""
        (first, second), _ = mesh.split_facets(mesh.inner_facets)
        cells = sparse.eye_array(len(mesh.cells), format="csr")
        return cls(cells[first], cells[second], mesh.facet_normals(mesh.inner_facets[0]), mesh.centres)

    def weighted(self, factors: Array) -> "FaceGradient":
        """The same differences, which count by these factors."""
        other = copy(self)
        other.weights = factors * self.weights
        return other

    def sides(self, values: Array) -> tuple[Array, Array]:
        """The values of the cells on the two sides of each face."""
        return self._sides[0] @ values, self._sides[1] @ values

    def average(self, values: Array) -> Array:
        return np.asarray(self._mean @ values)

    def stretch(self, directions: Array) -> Array:
        return np.asarray(self._normals**2 @ directions)[None]

    def apply(self, values: Array) -> Array:
        return np.asarray(self._difference @ values)[None]

    def transpose(self, flux: Array) -> Array:
        return np.asarray(self._difference.T @ flux[0])

    def matrix(self, tensor: Sequence[Sequence[Array | None]]) -> Sparse:
        return (self._difference.T @ sparse.diags_array(tensor[0][0]) @ self._difference).tocsr()

    def stiffness(self, weights: Array, directions: Array) -> Sparse:
        return self.matrix([[self.weights * self.average(weights) * self.stretch(directions)[0]]])

    def in_cells(self, volumes: Array) -> list[Sparse]:
        """For each axis, the matrix that gives the derivative in each cell: the mean of those across its faces."""
        gather = sparse.diags_array(1.0 / volumes) @ self._mean.T
        return [gather @ sparse.diags_array(self.weights * normal) @ self._difference for normal in self._normals.T]


class Part(Protocol):
    """One unknown of a problem: a field, a few zones or a number."""

    @property
    def kind(self) -> str:
        """One of "cells", "nodes", "boundary", "zones", "scalar" and "history"."""

    @property
    def volumes(self) -> Array:
        """The diagonal of the lumped mass matrix."""

    @property
    def mass(self) -> Sparse:
        """The mass matrix, which defines the L² inner product."""

    @property
    def points(self) -> Array:
        """Where each value lies."""

    @property
    def positions(self) -> Array:
        """Where each value lies in the coordinates that nested dissection cuts: on a grid, cell indices."""

    @property
    def gradient(self) -> Gradient | None:
        """The gradient operator, or None for zones and numbers."""


class CellPart:
    """A field that is constant on each cell. A mesh with hanging nodes must bring its `gradient` and `positions`."""

    kind = "cells"

    def __init__(self, mesh: Mesh, gradient: Gradient | None = None, positions: Array | None = None) -> None:
        self._mesh, self._gradient, self.volumes, self.points = mesh, gradient, mesh.volumes, mesh.centres
        self.positions = mesh.positions if positions is None else positions
        self.mass = sparse.diags_array(mesh.volumes, format="csr")

    @cached_property
    def gradient(self) -> Gradient:
        return self._gradient or FaceGradient.of(self._mesh)


@dataclass(frozen=True, eq=False)
class Space:
    """The named unknowns of a problem, end to end in one vector."""

    mesh: Mesh
    parts: dict[str, Part]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each unknown lies in the vector."""
        ends = np.cumsum([0, *(len(part.volumes) for part in self.parts.values())])
        return {name: slice(int(ends[i]), int(ends[i + 1])) for i, name in enumerate(self.parts)}

    @cached_property
    def volumes(self) -> Array:
        return np.concatenate([part.volumes for part in self.parts.values()])

    @cached_property
    def positions(self) -> Array:
        each = [part.positions for part in self.parts.values()]
        axes = max(positions.shape[1] for positions in each)  # a history has one
        return np.concatenate([np.pad(positions, ((0, 0), (0, axes - positions.shape[1]))) for positions in each])

    @property
    def size(self) -> int:
        return len(self.volumes)

    def require_positive(self, parameter: Array) -> None:
        if not (parameter > 0).all():
            index = int(np.argmin(parameter > 0))
            raise SolveError(f"{self.describe(index)} is {parameter[index]:g}, but must be positive")

    def describe(self, index: int) -> str:
        """Names an entry of the vector for a message."""
        name = next(name for name, where in self.slices.items() if index < where.stop)
        part = self.parts[name]
        return (
            name if part.kind == "scalar" else f"{name} at {format_point(part.points[index - self.slices[name].start])}"
        )


def format_point(point: Array) -> str:
    """A point as a message shows it."""
    return "(" + ", ".join(f"{round(float(value), 12) + 0.0:.7g}" for value in point) + ")"


def call_on(function: Any, points: Array, what: str) -> Any:
    """Call a user's function of x on the points. `what` names it in a message."""
    try:
        inspect.signature(function).bind(points)
    except TypeError:
        raise InputError(f"{what} must take one argument x, whose coordinates are x[0], x[1], ...") from None
    except ValueError:  # a built-in function has no signature
        pass
    with np.errstate(all="ignore"):
        return function(points.T)


def flattened(values: Any, points: Array, what: str) -> Any:
    """An array in the order of the points. If they are a grid's and it varies, it must have the grid's axes."""
    shape = tuple(size for size in np.shape(values) if size > 1)
    if len(shape) > 1 and np.size(values) == len(points) and (np.ravel(values) != np.ravel(values)[0]).any():
        close = 1e-9 * np.ptp(points, axis=0)  # far above rounding, and far below any cell's share of an axis
        close += 1e-14 * np.abs(points).max(axis=0)
        counts = 1 + (np.diff(np.sort(points, axis=0), axis=0) > close).sum(axis=0)
        axes = [axis for axis in reversed(range(len(counts))) if counts[axis] > 1]

        def follows(shape: tuple[int, ...]) -> bool:
            """Whether each coordinate changes along only one axis of an array of this shape."""
            laid = points.reshape(*shape, -1)
            changes = [
                (np.ptp(laid, axis=axis) > close).reshape(-1, len(close)).any(axis=0) for axis in range(len(shape))
            ]
            return bool(np.sum(changes, axis=0).max() <= 1)

        if len(axes) > 1 and counts.prod() == len(points) and not follows(shape):
            right, names = tuple(counts[axes].tolist()), ", ".join("xyz"[axis] for axis in axes)
            if not follows(right):
                raise InputError(
                    f"{what} has the shape {np.shape(values)}, but these points are not numbered row by row. Give a"
                    " function of x, or a flat array in the order of the points"
                )
            advice = "; give its transpose, .T" * (shape == right[::-1])
            raise InputError(
                f"{what} has the shape {np.shape(values)}, but an array on this grid has the axes ({names}), and so"
                f" the shape {right}{advice}"
            )
    return np.ravel(values)


def on_points(value: Any, points: Array, what: str) -> Array:
    """A number, an array or a function of x (x[0], x[1], ...), as a value at each point."""
    given = call_on(value, points, what) if callable(value) else value
    given = require_real(given, what)
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, an array or a function of x, not {given!r}") from None
    array = flattened(array, points, what)
    if array.size not in (1, len(points)):
        raise InputError(f"{what} has {array.size} values, but {len(points)} are needed")
    if not np.isfinite(array).all():
        index = int(np.argmin(np.isfinite(array)))
        raise InputError(f"{what} is {array[index]} at {format_point(points[index])}")
    return np.broadcast_to(array, len(points)).copy()
