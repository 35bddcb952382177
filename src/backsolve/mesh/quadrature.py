"""Integrals over cells or facets: from unknowns to quadrature points, and back.

Component 0 of a function is its value, and component 1 + a its derivative along axis a. Those of further fields
follow. Anything at the points has the shape (cells, points in each), or broadcasts to it.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.mesh.basis import Basis
from backsolve.mesh.element import Element
from backsolve.mesh.mesh import Mesh


class Quadrature:
    """A quadrature rule on some cells or facets of a mesh.

    `weights` is (cells, points in each), and includes the cells' sizes. `reference` is (1, points, dimension) if all
    cells have the same reference points, else one set for each. A rule on facets has their unit `normals`.
    """

    def __init__(
        self, mesh: Mesh, cells: Indices | slice, reference: Array, weights: Array, normals: Array | None = None
    ) -> None:
        self.mesh, self.cells, self.reference, self.weights, self.normals = mesh, cells, reference, weights, normals
        self._inverse_jacobians = mesh.inverse_jacobians[cells]
        self._tables: dict[Element, Array] = {}
        self._per_field = 1 + mesh.dimension

    @classmethod
    def on_cells(cls, mesh: Mesh, order: int, cells: Indices | slice = slice(None)) -> "Quadrature":
        """The rule on these cells that is exact for polynomials of degree `order`."""
        points, weights = mesh.element.quadrature(order)
        return cls(mesh, cells, points[None], np.outer(mesh.volumes[cells] / mesh.element.volume, weights))

    @classmethod
    def on_facets(cls, mesh: Mesh, order: int, facets: Indices, tangential: bool = False) -> "Quadrature":
        """The rule on these facets that is exact to degree `order`. With `tangential`, gradients lie in the facet."""
        cells, sides = mesh.split_facets(facets)
        facet = Element(mesh.dimension - 1, mesh.element.box)
        points, weights = facet.quadrature(order)
        barycentric = facet.values(points) if facet.dimension else np.ones((1, 1))
        normals = mesh.facet_normals(facets)
        areas = np.linalg.norm(normals, axis=1)
        normals = normals / areas[:, None]
        reference = (barycentric @ mesh.element.nodes[mesh.element.facet_nodes])[sides]
        rule = cls(mesh, cells, reference, np.outer(areas, weights / weights.sum()), normals)
        if tangential:
            rule._inverse_jacobians = (
                rule._inverse_jacobians - (rule._inverse_jacobians @ normals[:, :, None]) * normals[:, None, :]
            )
        return rule

    @classmethod
    def at_points(cls, mesh: Mesh, cells: Indices, reference: Array) -> "Quadrature":
        """The sum over one point in each of these cells."""
        return cls(mesh, cells, reference[:, None], np.ones((len(cells), 1)))

    def subset(self, rows: Indices, mesh: Mesh, cells: Indices) -> "Quadrature":
        """The rule on some of its rows, which are these `cells` of another `mesh`."""
        reference = self.reference if len(self.reference) == 1 else self.reference[rows]
        rule = Quadrature(
            mesh, cells, reference, self.weights[rows], None if self.normals is None else self.normals[rows]
        )
        rule._inverse_jacobians = self._inverse_jacobians[rows]
        return rule

    @cached_property
    def points(self) -> Array:
        """The coordinates of the quadrature points: (dimension, cells, points in each)."""
        vertices = Basis(self.mesh, 1)
        return np.array([self.evaluate(vertices, axis) for axis in self.mesh.points.T])

    @cached_property
    def _chain_rule(self) -> list[list[tuple[int, Array | float]]]:
        """Each component as a sum of (reference component, factor). On a grid the sums have one term."""
        axes, size = range(self.mesh.dimension), np.abs(self._inverse_jacobians).max(axis=(1, 2))
        present = (np.abs(self._inverse_jacobians) > 1e-14 * size[:, None, None]).any(axis=0)
        terms: list[list[tuple[int, Array | float]]] = [[(0, 1.0)]]
        return terms + [
            [(1 + r, self._inverse_jacobians[:, r, a, None].copy()) for r in axes if present[r, a]] for a in axes
        ]

    def _table(self, basis: Basis) -> Array:
        """The reference components of the basis: (components, 1 or cells, points, nodes)."""
        element = basis.element
        if element not in self._tables:
            flat = self.reference.reshape(-1, self.mesh.dimension)
            table = np.concatenate([element.values(flat)[None], element.gradients(flat)])
            self._tables[element] = table.reshape(len(table), *self.reference.shape[:2], -1)
        return self._tables[element]

    def evaluate(self, basis: Basis, values: Array, component: int = 0) -> Array:
        """One component, at the quadrature points, of the function that has these values on the basis."""
        basis, component = basis.fields[component // self._per_field], component % self._per_field
        local, table = values[basis.unknowns[self.cells]], self._table(basis)
        if basis.element.degree == 0 and component == 0:
            return local
        total = np.zeros((len(local), 1))
        for index, (r, factor) in enumerate(self._chain_rule[component]):
            at = local @ table[r, 0].T if table.shape[1] == 1 else np.einsum("cn,cqn->cq", local, table[r])
            at = at if component == 0 else np.multiply(at, factor, at)
            total = at if index == 0 else total + at
        return total

    def integrate(self, basis: Basis, densities: Mapping[int, Array | float]) -> Array:
        """The load vector Σ_a ∫ densities[a] × component a of each basis function."""
        if len(basis.fields) > 1:
            by_field: dict[int, dict[int, Array | float]] = defaultdict(dict)
            for component, density in densities.items():
                by_field[component // self._per_field][component % self._per_field] = density
            return sum((self.integrate(basis.fields[k], each) for k, each in by_field.items()), np.zeros(basis.size))
        table, unknowns = self._table(basis), basis.unknowns[self.cells]
        local = np.zeros(unknowns.shape)
        for component, density in densities.items():
            for r, factor in self._chain_rule[component]:
                weighted = self.weights * factor * density
                local += weighted @ table[r, 0] if table.shape[1] == 1 else np.einsum("cq,cqn->cn", weighted, table[r])
        return np.bincount(unknowns.ravel(), local.ravel(), basis.size).astype(float, copy=False)

    def local(self, test: Basis, trial: Basis, densities: Mapping[tuple[int, int], Array | float]) -> Array:
        """The element matrices Σ ∫ densities[a, b] × component a of a test function × component b of a trial one."""
        if len(test.fields) * len(trial.fields) > 1:
            return self._in_blocks(test, trial, densities)
        reference_densities: dict[tuple[int, int], Array | float] = defaultdict(float)
        for (a, b), density in densities.items():
            for r, left in self._chain_rule[a]:
                for s, right in self._chain_rule[b]:
                    reference_densities[r, s] = reference_densities[r, s] + (left * right) * density
        tests, trials = self._table(test), self._table(trial)
        if not reference_densities:
            return np.zeros((len(self.weights), tests.shape[-1] * trials.shape[-1]))
        weighted = np.hstack([self.weights * density for density in reference_densities.values()])
        products = np.hstack([tests[r][..., :, None] * trials[s][..., None, :] for r, s in reference_densities])
        products = products.reshape(*products.shape[:2], -1)
        return np.asarray(weighted @ products[0] if len(products) == 1 else np.einsum("cq,cqn->cn", weighted, products))

    def _in_blocks(self, test: Basis, trial: Basis, densities: Mapping[tuple[int, int], Array | float]) -> Array:
        """`local`, for each pair of fields."""
        blocks: dict[tuple[int, int], dict[tuple[int, int], Array | float]] = defaultdict(dict)
        for (a, b), density in densities.items():
            blocks[a // self._per_field, b // self._per_field][a % self._per_field, b % self._per_field] = density
        whole = np.zeros((len(self.weights), test.unknowns.shape[1], trial.unknowns.shape[1]))
        for (row, column), each in blocks.items():
            block = whole[:, _slots(test, row), _slots(trial, column)]
            block[:] = self.local(test.fields[row], trial.fields[column], each).reshape(block.shape)
        return whole.reshape(len(whole), -1)

    def moments(self, basis: Basis, local: Array, a: int, b: int) -> Array:
        """Σ local[i, j] × component a of function i × component b of function j: the transpose of `local`."""
        (row, a), (column, b) = divmod(a, self._per_field), divmod(b, self._per_field)
        if len(basis.fields) > 1:
            block = local.reshape(len(local), basis.unknowns.shape[1], -1)[:, _slots(basis, row), _slots(basis, column)]
            local = block.reshape(len(local), -1)
        tests, trials = self._table(basis.fields[row]), self._table(basis.fields[column])
        total = np.zeros(self.weights.shape)
        for r, left in self._chain_rule[a]:
            for s, right in self._chain_rule[b]:
                products = (tests[r][..., :, None] * trials[s][..., None, :]).reshape(*tests.shape[1:3], -1)
                at = local @ products[0].T if len(products) == 1 else np.einsum("cn,cqn->cq", local, products)
                total += (left * right) * at
        return total

    def lumped(self, basis: Basis) -> Array:
        """Positive weights for the unknowns: the mass matrix's diagonal, scaled to each cell's size."""
        if len(basis.fields) > 1:
            return np.asarray(np.sum([self.lumped(field) for field in basis.fields], axis=0))
        diagonal = (self.weights[:, None, :] @ self._table(basis)[0] ** 2)[:, 0]
        diagonal[diagonal < 1e-20 * diagonal.max(axis=1, keepdims=True)] = 0.0
        diagonal *= (self.weights.sum(axis=1) / diagonal.sum(axis=1))[:, None]
        return np.bincount(basis.unknowns[self.cells].ravel(), diagonal.ravel(), basis.size).astype(float)


def _slots(basis: Basis, field: int) -> slice:
    """Where a field's nodes lie among those of a cell."""
    first = sum(each.unknowns.shape[1] for each in basis.fields[:field])
    return slice(first, first + basis.fields[field].unknowns.shape[1])
