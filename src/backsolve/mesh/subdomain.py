"""The cells of one rank as a mesh, with their contribution to every integral over an unknown."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.mesh.basis import Basis
from backsolve.mesh.mesh import Mesh
from backsolve.mesh.parts import NodalGradient, NodePart, assemble
from backsolve.mesh.quadrature import Quadrature
from backsolve.mesh.space import FaceGradient, Gradient, Part

_NEGLIGIBLE = 1e-100  # the weight of a stand-in for a boundary that the subdomain does not touch


@dataclass(frozen=True, eq=False)
class SubdomainPart:
    """An unknown restricted to a subdomain. Its `volumes`, `mass` and `gradient` sum over the ranks to the whole's."""

    kind: str
    volumes: Array
    mass: Sparse
    points: Array
    positions: Array
    gradient: Gradient | None
    width: float
    """The longest side of the whole unknown's bounding box."""


def subdomain_cells(positions: Array, count: int, index: int) -> Indices:
    """The cells of subdomain `index` of `count` equal ones, by recursive coordinate bisection."""
    members = np.arange(len(positions))
    while count > 1:
        axis, low = np.argmax(np.ptp(positions[members], axis=0)), count // 2
        members = members[np.argsort(positions[members, axis], kind="stable")]
        middle = len(members) * low // count
        members, count, index = (
            (members[:middle], low, index) if index < low else (members[middle:], count - low, index - low)
        )
    return np.sort(members)


class MeshSubdomain:
    """Some `cells` of the `whole` mesh, and the restrictions to them of its bases, quadratures and unknowns."""

    def __init__(self, whole: Mesh, cells: Indices) -> None:
        self.whole, self.cells, self.mesh = whole, cells, _submesh(whole, cells)
        self.number = np.full(len(whole.cells), -1)
        """The local number of each cell of the whole mesh, or -1."""
        self.number[cells] = np.arange(len(cells))

    def basis(self, whole: Basis) -> tuple[Basis, Indices]:
        """The restriction of a basis, and the global numbers of its unknowns."""
        indices, unknowns = np.unique(whole.unknowns[self.cells], return_inverse=True)
        return Basis(self.mesh, whole.element.degree, unknowns.reshape(len(self.cells), -1)), indices

    def rows(self, rule: Quadrature) -> Indices:
        """Which of a quadrature's cells or facets lie in the subdomain."""
        return np.flatnonzero(self.number[rule.cells] >= 0)

    def rule(self, whole: Quadrature) -> Quadrature:
        """The restriction of a quadrature."""
        rows = self.rows(whole)
        return whole.subset(rows, self.mesh, self.number[whole.cells][rows])

    def part(self, whole: Part, basis: Basis, state_bases: tuple[Basis, Basis]) -> tuple[Part, Basis, Indices]:
        """The restriction of an unknown: its part, its basis, and the global numbers of its values.

        `state_bases` are the state's global basis and its restriction, which an unknown on that basis reuses.
        """
        local_basis, indices = self.basis(basis)
        local_basis = state_bases[1] if basis is state_bases[0] else local_basis
        gradient: Gradient | None = None
        if isinstance(whole, NodePart):
            if len(self.rows(whole.rule)):
                rule = self.rule(whole.rule)
            else:
                one = Quadrature.on_cells(self.mesh, 2, np.arange(1))
                rule = Quadrature(self.mesh, one.cells, one.reference, one.weights * _NEGLIGIBLE)
            volumes, mass = rule.lumped(local_basis), assemble(rule, local_basis, {(0, 0): 1.0})
            gradient = NodalGradient(local_basis, rule) if whole.gradient else None
        else:
            if whole.kind == "cells":
                indices, gradient = self._face_gradient()
            else:  # every rank holds all zones
                local_basis, indices = Basis(self.mesh, 0, basis.unknowns[self.cells]), np.arange(basis.size)
            local_basis.size = len(indices)
            volumes = np.bincount(local_basis.unknowns.ravel(), self.mesh.volumes, local_basis.size).astype(float)
            mass = sparse.diags_array(volumes, format="csr")
        width = float(np.ptp(whole.points, axis=0).max())
        return (
            SubdomainPart(whole.kind, volumes, mass, whole.points[indices], whole.positions[indices], gradient, width),
            local_basis,
            indices,
        )

    def _face_gradient(self) -> tuple[Indices, Gradient]:
        """The subdomain's cells and then their neighbours, and the differences across the faces between them.

        A face counts half for each of its two cells that lies in the subdomain.
        """
        touched = np.zeros(len(self.whole.points), dtype=bool)
        touched[self.whole.cells[self.cells]] = True
        indices = np.concatenate(
            [self.cells, np.flatnonzero(touched[self.whole.cells].any(axis=1) & (self.number < 0))]
        )
        gradient = FaceGradient.of(_submesh(self.whole, indices))
        gradient.weights = gradient.weights * gradient.average(1.0 * (self.number[indices] >= 0))
        return indices, gradient


def _submesh(whole: Mesh, cells: Indices) -> Mesh:
    used, vertices = np.unique(whole.cells[cells], return_inverse=True)
    return Mesh(whole.points[used], vertices.reshape(len(cells), -1))
