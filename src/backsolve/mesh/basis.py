"""The numbering of an element's unknowns over a mesh."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.linalg.assembly import Pattern
from backsolve.mesh.element import Element
from backsolve.mesh.mesh import Mesh


class Basis:
    """Functions on a mesh: constant on each cell (degree 0), or continuous and of degree 1 or 2.

    `unknowns` numbers the nodes of each cell. Cells that are given the same number have the same value.
    """

    def __init__(self, mesh: Mesh, degree: int, unknowns: Indices | None = None) -> None:
        self.mesh = mesh
        self.element = Element(mesh.dimension, mesh.element.box, degree)
        self.unknowns: Indices
        if unknowns is not None:
            self.unknowns = unknowns
        elif degree == 0:
            self.unknowns = np.arange(len(mesh.cells))[:, None]
        elif degree == 1:
            self.unknowns = mesh.cells
        else:
            self.unknowns = _number_quadratic(mesh, self.element)
        self.size = int(self.unknowns.max()) + 1

    @cached_property
    def points(self) -> Array:
        """Where each unknown lies. The mesh's vertices come first, unless the degree is 0."""
        if self.unknowns is self.mesh.cells and self.size == len(self.mesh.points):
            return np.array(self.mesh.points, dtype=float)
        points = np.empty((self.size, self.mesh.dimension))
        points[self.unknowns] = self.mesh.element.values(self.element.nodes) @ self.mesh.points[self.mesh.cells]
        if self.element.degree > 0:
            points[: len(self.mesh.points)] = self.mesh.points
        return points

    @cached_property
    def positions(self) -> Array:
        """The coordinates for nested dissection: those of each unknown's first cell, so cuts follow cells' sides."""
        first_cell, cells = np.full(self.size, len(self.unknowns)), np.arange(len(self.unknowns))
        for corner in self.unknowns.T:
            np.minimum.at(first_cell, corner, cells)
        return self.mesh.positions_of(first_cell)

    @property
    def fields(self) -> Sequence["Basis"]:
        """The scalar functions that a function on this basis is made of."""
        return (self,)

    @property
    def nodal(self) -> "Basis":
        """The scalar basis that has the nodes of all fields."""
        return self

    @cached_property
    def nodes(self) -> Indices:
        """The node of each unknown."""
        return np.arange(self.size)

    @cached_property
    def field_of(self) -> Indices:
        """The field of each unknown."""
        return np.zeros(self.size, dtype=np.int64)

    def at_nodes(self, field: int) -> Sparse:
        """The matrix that gives a field's value at every node."""
        nodal, own = self.nodal, self.fields[field]
        slot = np.empty(nodal.size, dtype=np.int64)
        slot[nodal.unknowns.ravel()] = np.arange(nodal.unknowns.size)
        cells, local = np.divmod(slot, nodal.unknowns.shape[1])
        if own.element != nodal.element:
            return own.interpolation(cells, nodal.element.nodes[local])
        entries = np.ones(nodal.size), own.unknowns[cells, local], np.arange(nodal.size + 1)
        return sparse.csr_array(entries, shape=(nodal.size, self.size))

    @cached_property
    def pattern(self) -> Pattern:
        """The sparsity pattern of a matrix on this basis."""
        return Pattern(self.unknowns, self.unknowns, (self.size, self.size))

    def interpolation(self, cells: Indices, reference: Array, axis: int | None = None) -> Sparse:
        """The matrix that gives the value, or the derivative along an axis, at one place in each of `cells`."""
        if axis is None:
            weights = self.element.values(reference)
        else:
            inverse_jacobian = self.mesh.inverse_jacobians_of(cells)[:, :, axis]
            weights = np.einsum("pa,apn->pn", inverse_jacobian, self.element.gradients(reference))
        indptr = np.arange(0, weights.size + 1, weights.shape[1])
        weights[np.abs(weights) < 1e-13 * np.abs(weights).max(axis=1, keepdims=True)] = 0.0
        matrix = sparse.csr_array(
            (weights.ravel(), self.unknowns[cells].ravel(), indptr), shape=(len(cells), self.size)
        )
        matrix.eliminate_zeros()
        return matrix


class StackedBasis(Basis):
    """Continuous scalar `fields` end to end, as the components of a vector or of a system.

    Component k (1 + dimension) + a of a function on it is component a of field k: its value, or a derivative. Each
    field's basis has the size of the whole, so it reads and writes the whole's vectors.
    """

    def __init__(self, bases: Sequence[Basis]) -> None:
        self._nodal = max(bases, key=lambda basis: basis.element.degree)
        starts = np.cumsum([0, *(basis.size for basis in bases)])
        self._fields = [Basis(b.mesh, b.element.degree, b.unknowns + at) for b, at in zip(bases, starts, strict=False)]
        super().__init__(self._nodal.mesh, self._nodal.element.degree, np.hstack([f.unknowns for f in self._fields]))
        for field in self._fields:
            field.size = self.size
        self.nodes = np.concatenate([np.arange(basis.size) for basis in bases])  # the vertices come first in each
        self.field_of = np.repeat(np.arange(len(bases)), np.diff(starts))
        self.points, self.positions = self._nodal.points[self.nodes], self._nodal.positions[self.nodes]

    @property
    def fields(self) -> Sequence[Basis]:
        return self._fields

    @property
    def nodal(self) -> Basis:
        return self._nodal


def stack(bases: Sequence[Basis]) -> Basis:
    """The basis of functions with these fields. A scalar is a system of one."""
    return bases[0] if len(bases) == 1 else StackedBasis(bases)


def _number_quadratic(mesh: Mesh, element: Element) -> Indices:
    """Number the nodes of quadratic elements: (cells, nodes in each).

    A node is the middle of a vertex, edge, face or cell, which its lowest and highest vertices identify.
    """
    count = len(mesh.points)
    spans = [mesh.cells[:, np.flatnonzero(row > 1e-9)] for row in mesh.element.values(element.nodes)]
    keys = np.column_stack([np.ptp(span, axis=1) * count + span.min(axis=1) for span in spans])
    return np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
