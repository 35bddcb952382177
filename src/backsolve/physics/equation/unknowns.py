"""What can be unknown in an equation, and point sources."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from backsolve.arrays import Pointwise, Region, Spatial
from backsolve.errors import InputError
from backsolve.inverse.maps import Map
from backsolve.mesh.basis import Basis
from backsolve.mesh.locate import cells_of, facets_of
from backsolve.mesh.mesh import grid
from backsolve.mesh.parts import NodePart, ZonePart
from backsolve.mesh.space import CellPart, Part, on_points
from backsolve.physics.equation.transient.time import as_times


@dataclass(frozen=True, eq=False)
class Field:
    """An unknown function of x, which is continuous and linear on each cell unless it is `cellwise`.

    Args:
        start: The first guess, in the unknown's unit: a number, an array with a value for each vertex (or cell), or a
            function of x. Default 0.
        map: `Log()`, `Bounds(...)` or `Box(...)`, to keep the values in range. By default they are unconstrained.
        cellwise: Whether the field is constant on each cell. Default False.
        on: The part of the boundary that the field lives on: a name, a tuple of names, or a function of x that is true
            there. Only a boundary condition can then use it. By default it lives on the whole mesh.
    """

    start: Spatial = 0.0
    _: KW_ONLY
    map: Map | None = None
    cellwise: bool = False
    on: Region | None = None

    def bind(self, vertices: Basis) -> tuple[Part, Basis]:
        """The unknown's part of the parameter space, and the basis in which the equation evaluates it."""
        mesh = vertices.mesh
        if self.cellwise and self.on is not None:
            raise InputError("a field on a boundary is nodal, so it cannot be cellwise")
        if self.cellwise:
            return CellPart(mesh), Basis(mesh, 0)
        part = NodePart(vertices, None if self.on is None else facets_of(mesh, self.on))
        return part, part.basis


@dataclass(frozen=True, eq=False)
class Zones:
    """An unknown that has one value in each zone, a group of cells. The values are in the order of the labels.

    Args:
        labels: A numeric label for each cell, a function of x that gives it at the cell's centre, or a list of the
            mesh's named regions, which must cover it.
        start: The first guess, in the unknown's unit: a number, a value for each zone, or a function of x, taken at the
            zones' centroids. Default 0.
        map: `Log()`, `Bounds(...)` or `Box(...)`, to keep the values in range. By default they are unconstrained.
    """

    labels: Spatial | Sequence[str]
    start: Spatial = 0.0
    _: KW_ONLY
    map: Map | None = None

    def bind(self, vertices: Basis) -> tuple[Part, Basis]:
        """The unknown's part of the parameter space, and the basis in which the equation evaluates it."""
        mesh = vertices.mesh
        if isinstance(self.labels, list | tuple) and all(isinstance(name, str) for name in self.labels):
            labels = np.full(len(mesh.cells), -1.0)
            for index, name in enumerate(self.labels):
                labels[cells_of(mesh, name)] = index
            if labels.min() < 0:
                raise InputError(f"the regions {', '.join(self.labels)} leave {(labels < 0).sum()} cells in no zone")
        else:
            labels = on_points(self.labels, mesh.centres, "the zones' labels")
        zones = np.unique(labels, return_inverse=True)[1]
        return ZonePart(mesh, zones), Basis(mesh, 0, zones[:, None])


@dataclass(frozen=True, eq=False)
class Scalar:
    """An unknown that is one number.

    Args:
        start: The first guess, in the unknown's unit. Default 0.
        map: `Log()`, `Bounds(...)` or `Box(...)`, to keep the value in range. By default it is unconstrained.
    """

    start: float = 0.0
    _: KW_ONLY
    map: Map | None = None

    def bind(self, vertices: Basis) -> tuple[Part, Basis]:
        """The unknown's part of the parameter space, and the basis in which the equation evaluates it."""
        zones = np.zeros(len(vertices.mesh.cells), dtype=np.int64)
        return ZonePart(vertices.mesh, zones, "scalar"), Basis(vertices.mesh, 0, zones[:, None])


@dataclass(frozen=True, eq=False)
class History:
    """An unknown function of time, such as a pumping rate. It is linear between its `times`, and level beyond them.

    A regularizer acts along time, so `H1` smooths it, and the length of a `Matern` prior is a duration.

    Args:
        start: The first guess, in the unknown's unit: a number, a value for each time, or a function of t. Default 0.
        times: At which it has its values, increasing. By default those of the equation's steps.
        map: `Log()`, `Bounds(...)` or `Box(...)`, to keep the values in range. By default they are unconstrained.
    """

    start: Spatial = 0.0
    _: KW_ONLY
    times: ArrayLike | None = None
    map: Map | None = None

    def bind(self, vertices: Basis) -> tuple[Part, Basis]:
        """Its part of the parameter space, and a basis that spreads its first slot over the mesh.

        A time step puts the present value into that slot.
        """
        if self.times is None:
            raise InputError("a History needs its times, or an equation with time=Time(...)")
        times = as_times(self.times, "a History's times")
        if len(times) < 2 or not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
            raise InputError("a History needs two times or more, which increase")
        part, basis = NodePart(Basis(grid([times]), 1)), Scalar().bind(vertices)[1]
        part.kind, basis.size = "history", len(times)
        return part, basis


@dataclass(frozen=True, eq=False)
class PointSource:
    """The source Σᵢ qᵢ δ(x − xᵢ), such as wells or electrodes.

    Args:
        at: The points xᵢ, in the mesh's unit of length: one point, or an array of shape (count, dimension).
        strength: The total inflows qᵢ, in the source's unit times volume: a number, one for each point, or a function
            of x, of t, or of the unknowns and u, as in `lambda q: q`. Default 1.
    """

    at: ArrayLike
    strength: ArrayLike | Callable[..., ArrayLike] = 1.0


Unknown: TypeAlias = Field | Zones | Scalar | History
"""Any kind of unknown."""
SourceTerm: TypeAlias = Pointwise | PointSource | Sequence["SourceTerm"]
"""A right-hand side: a coefficient or a point source; a tuple of them, which are summed; or a list, with an entry for
each experiment."""
_Value: TypeAlias = SourceTerm | tuple[SourceTerm | None, ...]
BoundaryCondition: TypeAlias = _Value | Mapping[str, _Value | Mapping[Region, _Value]] | Mapping[Region, _Value]
"""One value for all of the boundary that no other condition names, or a dictionary of values by part of it; with
several states, a dictionary of either by state. None leaves out a component of a vector."""
