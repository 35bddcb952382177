"""Unknowns that an equation can evaluate: fields on nodes, cells or a boundary, zones and numbers."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.mesh.basis import Basis
from backsolve.mesh.mesh import Mesh
from backsolve.mesh.quadrature import Quadrature
from backsolve.mesh.space import Gradient


class NodalGradient:
    """The exact gradient of a continuous field, at the points of a quadrature."""

    def __init__(self, basis: Basis, rule: Quadrature) -> None:
        self._basis, self._rule = basis, rule
        self._axes = range(1, basis.mesh.dimension + 1)

    @cached_property
    def weights(self) -> Array:
        return self._rule.weights.ravel()

    def _at(self, values: Array, component: int) -> Array:
        return np.broadcast_to(self._rule.evaluate(self._basis, values, component), self._rule.shape).ravel()

    def _density(self, weighted: Array) -> Array:
        """Values that include the quadrature weights, without them and as (cells, points in each)."""
        return np.asarray(weighted / self.weights).reshape(self._rule.shape)

    def average(self, values: Array) -> Array:
        return self._at(values, 0)

    def stretch(self, directions: Array) -> Array:
        return directions[:, None]

    def apply(self, values: Array) -> Array:
        return np.array([self._at(values, axis) for axis in self._axes])

    def transpose(self, flux: Array) -> Array:
        return self._rule.integrate(self._basis, {axis: self._density(flux[axis - 1]) for axis in self._axes})

    def matrix(self, tensor: Sequence[Sequence[Array | None]]) -> Sparse:
        entries = ((a, b, tensor[a - 1][b - 1]) for a in self._axes for b in self._axes)
        densities = {(a, b): self._density(entry) for a, b, entry in entries if entry is not None}
        return assemble(self._rule, self._basis, densities)

    def stiffness(self, weights: Array, directions: Array) -> Sparse:
        basis, uniform = self._basis, not np.ptp(weights)
        values = basis.pattern.zeros()
        for piece in self._rule.pieces():
            at_points = weights[0] if uniform else piece.evaluate(basis, weights)
            densities = {(axis, axis): directions[axis - 1] * at_points for axis in self._axes}
            piece.assemble(basis.pattern, basis, basis, densities, values)
        return basis.pattern.matrix(values)


def assemble(rule: Quadrature, basis: Basis, densities: Mapping[tuple[int, int], Array | float]) -> Sparse:
    """The matrix of Σ ∫ densities[a, b] ∂_a φᵢ ∂_b φⱼ, where ∂_0 stands for the value itself."""
    values = basis.pattern.zeros()
    rule.assemble(basis.pattern, basis, basis, densities, values)
    return basis.pattern.matrix(values)


class NodePart:
    """A continuous, piecewise linear field on the mesh, or on some facets of its boundary."""

    def __init__(self, basis: Basis, facets: Indices | None = None) -> None:
        mesh = basis.mesh
        self.kind, self.facets = "nodes" if facets is None else "boundary", facets
        self.basis, self.points, self.positions = basis, basis.points, basis.positions
        if facets is None:
            self.rule = Quadrature.on_cells(mesh, 2)
        else:
            self.rule = Quadrature.on_facets(mesh, 2, facets, tangential=True)
            kept = np.unique(mesh.facet_vertices(facets))
            number = np.full(basis.size, -1)
            number[kept] = np.arange(len(kept))
            # Other vertices count for nothing on these facets, so any number will do for them.
            unknowns = number[mesh.cells]
            unknowns = np.where(unknowns < 0, np.maximum(unknowns.max(axis=1, keepdims=True), 0), unknowns)
            self.basis, self.points, self.positions = Basis(mesh, 1, unknowns), self.points[kept], self.positions[kept]
        self.volumes = self.rule.lumped(self.basis)
        flat = facets is not None and mesh.dimension == 1
        self.gradient: Gradient | None = None if flat else NodalGradient(self.basis, self.rule)

    @cached_property
    def mass(self) -> Sparse:
        return assemble(self.rule, self.basis, {(0, 0): 1.0})


class ZonePart:
    """One value for each group of cells. With a single group, a number.

    It is `confounded` if a field beside it can stand in for it, as a bed can for the water above.
    """

    gradient = None

    def __init__(self, mesh: Mesh, zones: Indices, kind: str = "zones", confounded: bool = False) -> None:
        self.kind, self.zones, self.confounded = kind, zones, confounded
        self.volumes: Array = np.bincount(zones, mesh.volumes).astype(float)
        self.points, self.positions = (
            np.column_stack([np.bincount(zones, mesh.volumes * axis) / self.volumes for axis in coordinates.T])
            for coordinates in (mesh.centres, mesh.positions)
        )
        self.mass = sparse.diags_array(self.volumes, format="csr")
