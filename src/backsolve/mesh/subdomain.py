"""The cells of one rank as a mesh, with their contribution to every integral over an unknown."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.mesh.basis import Basis, stack
from backsolve.mesh.mesh import Mesh
from backsolve.mesh.parts import NodalGradient, NodePart, assemble
from backsolve.mesh.quadrature import Quadrature
from backsolve.mesh.space import FaceGradient, Gradient, Part
from backsolve.parallel.domain_sums import RankSums

_NEGLIGIBLE = 1e-100  # the weight of a stand-in for a boundary that the subdomain does not touch


@dataclass(frozen=True, eq=False)
class SubdomainPart:
    """An unknown restricted to a subdomain. Its `volumes`, `mass` and `gradient` sum over the ranks to the whole's."""

    kind: str
    volumes: Array
    make_mass: Callable[[], Sparse]
    points: Array
    positions: Array
    gradient: Gradient | None
    width: float
    """The longest side of the whole unknown's bounding box."""

    @cached_property
    def mass(self) -> Sparse:
        return self.make_mass()


class SummedPart(NodePart):
    """A whole nodal field whose mass and stiffness matrices the ranks assemble together, each on its `own` part.

    So no rank needs the geometry or the sparsity pattern of the whole mesh. To ask for either matrix is collective.
    """

    def __init__(self, whole: NodePart, own: SubdomainPart, indices: Indices) -> None:
        vars(self).update(vars(whole))
        self._own, self._indices = own, indices.astype(np.int32)
        self.gradient = _SummedGradient(whole, own, self._indices)

    @property
    def mass(self) -> Sparse:
        return _summed(self._own.make_mass(), self._indices, len(self.volumes))


class _SummedGradient(NodalGradient):
    def __init__(self, whole: NodePart, own: Part, indices: Indices) -> None:
        super().__init__(whole.basis, whole.rule)
        self._own, self._indices = own.gradient, indices

    def stiffness(self, weights: Array, directions: Array) -> Sparse:
        assert self._own is not None
        return _summed(self._own.stiffness(weights[self._indices], directions), self._indices, len(weights))


def _summed(terms: Sparse, indices: Indices, size: int) -> Sparse:
    """The sum of the ranks' matrices, whose rows and columns are these increasing `indices` among `size`."""
    starts = np.zeros(size + 1, dtype=np.int32)
    starts[1 + indices] = np.diff(terms.indptr)
    entries = terms.data, indices[terms.indices], np.cumsum(starts, dtype=np.int32)
    return RankSums().added(sparse.csr_array(entries, shape=(size, size)))


class MeshSubdomain:
    """Some `cells` of the `whole` mesh, and the restrictions to them of its bases, quadratures and unknowns."""

    def __init__(self, whole: Mesh, cells: Indices) -> None:
        self.whole, self.cells, (self.mesh, self._vertices) = whole, cells, _submesh(whole, cells)
        self.number = np.full(len(whole.cells), -1, dtype=np.int32)
        """The local number of each cell of the whole mesh, or -1."""
        self.number[cells] = np.arange(len(cells))

    def basis(self, whole: Basis) -> tuple[Basis, Indices]:
        """The restriction of a basis, and the global numbers of its unknowns."""
        if len(whole.fields) > 1:
            bases, indices = zip(*map(self.basis, whole.fields), strict=True)
            return stack(bases), np.concatenate(indices)
        if whole.unknowns is self.whole.cells:
            return Basis(self.mesh, 1), self._vertices
        used, unknowns = _renumbered(whole.unknowns[self.cells])
        return Basis(self.mesh, whole.element.degree, unknowns), used

    def rows(self, rule: Quadrature) -> Indices:
        """Which of a quadrature's cells or facets lie in the subdomain."""
        return self.cells if isinstance(rule.cells, slice) else np.flatnonzero(self.number[rule.cells] >= 0)

    def rule(self, whole: Quadrature) -> Quadrature:
        """The restriction of a quadrature."""
        if isinstance(whole.cells, slice):
            return whole.subset(self.cells, self.mesh, slice(None))
        rows = self.rows(whole)
        return whole.subset(rows, self.mesh, self.number[whole.cells[rows]])

    def part(self, whole: Part, basis: Basis, state_bases: tuple[Basis, Basis]) -> tuple[SubdomainPart, Basis, Indices]:
        """The restriction of an unknown: its part, its basis, and the global numbers of its values.

        `state_bases` are the state's global basis and its restriction, which an unknown on that basis reuses.
        """
        local_basis, indices = self.basis(basis)
        local_basis = state_bases[1] if basis is state_bases[0] else local_basis
        mass: Callable[[], Sparse]
        gradient: Gradient | None = None
        if isinstance(whole, NodePart):
            if len(self.rows(whole.rule)):
                rule = self.rule(whole.rule)
            else:
                one = Quadrature.on_cells(self.mesh, 2, np.arange(1))
                rule = Quadrature(self.mesh, one.cells, one.reference, one.weights * _NEGLIGIBLE)
            volumes, mass = rule.lumped(local_basis), partial(assemble, rule, local_basis, {(0, 0): 1.0})
            gradient = NodalGradient(local_basis, rule) if whole.gradient else None
        else:
            if whole.kind == "cells":
                indices, gradient = self._face_gradient()
            else:  # every rank holds all zones
                local_basis, indices = Basis(self.mesh, 0, basis.unknowns[self.cells]), np.arange(basis.size)
            local_basis.size = len(indices)
            volumes = np.bincount(local_basis.unknowns.ravel(), self.mesh.volumes, local_basis.size).astype(float)
            mass = partial(sparse.diags_array, volumes, format="csr")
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
        gradient = FaceGradient.of(_submesh(self.whole, indices)[0])
        gradient.weights = gradient.weights * gradient.average(1.0 * (self.number[indices] >= 0))
        return indices, gradient


def _submesh(whole: Mesh, cells: Indices) -> tuple[Mesh, Indices]:
    """These cells as a mesh, and the numbers that its vertices have in the whole."""
    used, vertices = _renumbered(whole.cells[cells])
    return Mesh(whole.points[used], vertices), used


def _renumbered(numbers: Indices) -> tuple[Indices, Indices]:
    """The numbers that occur, and the place of each entry among them. Unlike `np.unique` it sorts nothing."""
    occurs = np.zeros(numbers.max() + 1, dtype=bool)
    occurs[numbers] = True
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[numbers]
