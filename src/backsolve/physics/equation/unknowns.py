"""What can be unknown in an equation, and point sources."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from backsolve.errors import InputError
from backsolve.inverse.maps import Map
from backsolve.mesh.basis import Basis
from backsolve.mesh.locate import cells_of, facets_of
from backsolve.mesh.parts import NodePart, ZonePart
from backsolve.mesh.space import CellPart, Part, on_points


@dataclass(frozen=True, eq=False)
class Field:
    """An unknown function of x: continuous and linear on each cell, or with `cellwise` constant on each.

    With `on`, it lives on that boundary alone. `start` is a number, an array or a function of x.
    """

    start: Any = 0.0
    _: KW_ONLY
    map: Map | None = None
    cellwise: bool = False
    on: Any = None

    def bind(self, vertices: Basis) -> tuple[Part, Basis]:
        mesh = vertices.mesh
        if self.cellwise and self.on is not None:
            raise InputError("a field on a boundary is nodal, so it cannot be cellwise")
        if self.cellwise:
            return CellPart(mesh), Basis(mesh, 0)
        part = NodePart(vertices, None if self.on is None else facets_of(mesh, self.on))
        return part, part.basis


@dataclass(frozen=True, eq=False)
class Zones:
    """One unknown value for each zone, in the order of their labels.

    `labels` has a label for each cell, or is a function of x that gives it, or lists named regions of the mesh.
    """

    labels: Any
    start: Any = 0.0
    _: KW_ONLY
    map: Map | None = None

    def bind(self, vertices: Basis) -> tuple[Part, Basis]:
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
    """One unknown number."""

    start: float = 0.0
    _: KW_ONLY
    map: Map | None = None

    def bind(self, vertices: Basis) -> tuple[Part, Basis]:
        zones = np.zeros(len(vertices.mesh.cells), dtype=np.int64)
        return ZonePart(vertices.mesh, zones, "scalar"), Basis(vertices.mesh, 0, zones[:, None])


@dataclass(frozen=True, eq=False)
class PointSource:
    """`strength` times a delta function at each of the points `at`."""

    at: Any
    strength: Any = 1.0
