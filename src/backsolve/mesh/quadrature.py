"""Integrals over cells or facets: from unknowns to quadrature points, and back.

Component 0 of a function is its value, and component 1 + a its derivative along axis a. Those of further fields
follow. Anything at the points has the shape (cells, points in each), or broadcasts to it. It is stored with the cells
fastest, for NumPy is slow along an axis of a few points.

A large rule is worked through in `pieces`, so that no array over all its points and basis functions ever exists.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from copy import copy
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.linalg.assembly import Pattern
from backsolve.mesh.basis import Basis
from backsolve.mesh.element import Element
from backsolve.mesh.mesh import Mesh

Key = TypeVar("Key")

_PIECE = 2**18  # cells times the square of their points, which keeps a piece's element matrices near the cache's size


class Quadrature:
    """A quadrature rule on some cells or facets of a mesh.

    Its weights are the `shares` of the points times the `sizes` of the cells. The shares and the `reference` points
    have one row if all cells have the same, else one for each. A rule on facets has their unit `normals`.

    Attributes:
        shape: The number of cells, and of points in each.
        rows: For a piece of a rule, which of that rule's cells it has.
    """

    def __init__(
        self,
        mesh: Mesh,
        cells: Indices | slice,
        reference: Array,
        shares: Array,
        sizes: Array | None = None,
        normals: Array | None = None,
    ) -> None:
        self.mesh, self.cells, self.reference, self.normals = mesh, cells, reference, normals
        self._shares, self._sizes = shares, np.ones((len(shares), 1)) if sizes is None else sizes[:, None]
        self.shape, self.rows = (len(self._sizes), shares.shape[1]), slice(None)
        self._tables: dict[Element, list[Array]] = {}
        self._joined: dict[tuple[Any, ...], Array] = {}
        """The tables of element matrices that are the same in all cells, by their elements and components."""
        self._per_field = 1 + mesh.dimension

    @cached_property
    def _inverse_jacobians(self) -> Array:
        return self.mesh.inverse_jacobians_of(self.cells)

    @classmethod
    def on_cells(cls, mesh: Mesh, order: int, cells: Indices | slice = slice(None)) -> "Quadrature":
        """The rule on these cells that is exact for polynomials of degree `order`."""
        points, weights = mesh.element.quadrature(order)
        return cls(mesh, cells, points[None], weights[None] / mesh.element.volume, mesh.volumes[cells])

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
        rule = cls(mesh, cells, reference, weights[None] / weights.sum(), areas, normals)
        if tangential:
            rule._inverse_jacobians = (
                rule._inverse_jacobians - (rule._inverse_jacobians @ normals[:, :, None]) * normals[:, None, :]
            )
        return rule

    @classmethod
    def at_points(cls, mesh: Mesh, cells: Indices, reference: Array) -> "Quadrature":
        """The sum over one point in each of these cells."""
        return cls(mesh, cells, reference[:, None], np.ones((len(cells), 1)))

    def subset(self, rows: Indices | slice, mesh: Mesh, cells: Indices | slice) -> "Quadrature":
        """The rule on some of its rows, which are these `cells` of a `mesh`."""
        rule = copy(self)
        for name in ("weights", "_terms", "_pieces"):
            rule.__dict__.pop(name, None)
        rule.mesh, rule.cells, rule.normals = mesh, cells, None if self.normals is None else self.normals[rows]
        rule.reference, rule._shares = (a if len(a) == 1 else a[rows] for a in (self.reference, self._shares))
        rule._sizes = self._sizes[rows]
        if "_inverse_jacobians" in vars(self):  # else a subdomain would need those of the whole mesh
            rule._inverse_jacobians = self._inverse_jacobians[rows]
        rule.shape = len(rule._sizes), self.shape[1]
        if len(self.reference) > 1:
            rule._tables, rule._joined = {}, {}
        return rule

    def pieces(self) -> list["Quadrature"]:
        """The rule in parts that are small enough for the cache. A small rule is its own only piece."""
        return self._pieces or [self]

    @cached_property
    def _pieces(self) -> list["Quadrature"]:
        count, length, found = self.shape[0], max(_PIECE // self.shape[1] ** 2, 1), []
        for first in range(0, count if count > length else 0, length):
            rows = slice(first, first + length)
            found.append(self.subset(rows, self.mesh, rows if isinstance(self.cells, slice) else self.cells[rows]))
            found[-1].rows = rows
        return found

    def own(self, values: Any) -> Any:
        """This piece's part of something that is given at the points of the whole rule."""
        return values[self.rows] if np.ndim(values) == 2 and len(values) > 1 else values

    def _with_own(self, densities: Mapping[Key, Any]) -> Iterator[tuple["Quadrature", dict[Key, Any]]]:
        """Each of several pieces, and its part of the densities."""
        return ((piece, {key: piece.own(each) for key, each in densities.items()}) for piece in self._pieces)

    @cached_property
    def weights(self) -> Array:
        """The weight of every point, which includes the size of its cell."""
        return np.asarray(np.multiply(self._sizes, self._shares, order="F"))

    @property
    def _own_weights(self) -> Array:
        """The weights, which the pieces of a large rule do not keep."""
        return self.weights if self.rows == slice(None) else np.multiply(self._sizes, self._shares, order="F")

    @property
    def points(self) -> Array:
        """The coordinates of the quadrature points: (dimension, cells, points in each)."""
        found, shapes = np.empty((self.mesh.dimension, *self.shape)), self._table(self.mesh.element)[0]
        for piece in self.pieces():
            corners = self.mesh.points[self.mesh.cells[piece.cells]]
            rows = piece.rows if self._pieces else slice(None)
            found[:, rows] = np.moveaxis((shapes if len(shapes) == 1 else shapes[rows]) @ corners, 2, 0)
        return found

    @cached_property
    def _terms(self) -> list[list[tuple[int, Array | float]]]:
        """The chain rule: each component as a sum of (reference component, factor). On a grid a sum has one term."""
        axes, sizes = range(self.mesh.dimension), np.abs(self._inverse_jacobians.transpose(1, 2, 0), order="C")
        present = (sizes > 1e-14 * sizes.max(axis=(0, 1))).any(axis=2)
        terms: list[list[tuple[int, Array | float]]] = [[(0, 1.0)]]
        return terms + [[(1 + r, self._inverse_jacobians[:, r, a, None]) for r in axes if present[r, a]] for a in axes]

    def _table(self, element: Element) -> list[Array]:
        """Each reference component of the basis: (1 or cells, points, nodes).

        The values have a single point if they are constant in each cell, and so do the gradients.
        """
        if element not in self._tables:
            flat = self.reference.reshape(-1, self.mesh.dimension)
            table = np.concatenate([element.values(flat)[None], element.gradients(flat)])
            table = table.reshape(len(table), *self.reference.shape[:2], -1)
            parts = (each[:, :, :1] if (each == each[:, :, :1]).all() else each for each in (table[:1], table[1:]))
            self._tables[element] = [component for part in parts for component in part]
        return self._tables[element]

    def _weighted(self, density: Array | float, points: int) -> Array:
        """A density times the weights. It is summed over each cell if the table that it meets has one point."""
        if points > 1:
            return np.asarray(np.multiply(self._own_weights, density, order="F"))
        return np.asarray(self._sizes * np.multiply(self._shares, density, order="F").sum(axis=1, keepdims=True))

    def evaluate(self, basis: Basis, values: Array, component: int = 0) -> Array:
        """One component, at the quadrature points, of the function that has these values on the basis."""
        if self._pieces:
            each = [piece.evaluate(basis, values, component) for piece in self._pieces]
            points = max(at.shape[1] for at in each)
            return np.concatenate([np.broadcast_to(at, (len(at), points)) for at in each])
        basis, component = basis.fields[component // self._per_field], component % self._per_field
        local, table = values[basis.unknowns[self.cells]], self._table(basis.element)
        if basis.element.degree == 0 and component == 0:
            return local
        total = np.zeros((len(local), 1))
        for index, (r, factor) in enumerate(self._terms[component]):
            at = (table[r][0] @ local.T).T if len(table[r]) == 1 else np.einsum("cn,cqn->cq", local, table[r])
            at = at if component == 0 else np.multiply(at, factor, at)
            total = at if index == 0 else total + at
        return total

    def integrate(self, basis: Basis, densities: Mapping[int, Array | float], total: Array | None = None) -> Array:
        """The load vector Σ_a ∫ densities[a] × component a of each basis function. It is added to any `total`."""
        total = np.zeros(basis.size) if total is None else total
        for piece, own in self._with_own(densities):
            piece.integrate(basis, own, total)
        sums: dict[int, dict[int, Any]] = defaultdict(dict)
        for component, density in () if self._pieces else densities.items():
            field, component = divmod(component, self._per_field)
            table, terms = self._table(basis.fields[field].element), self._terms[component]
            weighted = self._weighted(density, table[component].shape[1])
            for r, factor in terms:
                _accumulate(sums[field], r, weighted if r == 0 else factor * weighted)
        for field, by_reference in sums.items():
            if not by_reference:  # a derivative along a facet that is a point
                continue
            table = self._table(basis.fields[field].element)
            local = _contract(by_reference.values(), np.concatenate([table[r] for r in by_reference], axis=1))
            np.add.at(total, basis.fields[field].unknowns[self.cells].ravel(), local.ravel())
        return total

    def assemble(
        self, pattern: Pattern, test: Basis, trial: Basis, densities: Mapping[tuple[int, int], Any], total: Array
    ) -> None:
        """Add the matrix of `local` to the values `total` on the pattern between the two bases."""
        for piece, own in self._with_own(densities):
            piece.assemble(pattern, test, trial, own, total)
        if densities and not self._pieces:
            pattern.add(total, self.local(test, trial, densities), self.cells)

    def local(self, test: Basis, trial: Basis, densities: Mapping[tuple[int, int], Array | float]) -> Array:
        """The element matrices Σ ∫ densities[a, b] × component a of a test function × component b of a trial one."""
        if len(test.fields) * len(trial.fields) > 1:
            return self._in_blocks(test, trial, densities)
        tests, trials = self._table(test.element), self._table(trial.element)
        sums: dict[tuple[int, int], Any] = {}
        for (a, b), density in densities.items():
            weighted = self._weighted(density, max(tests[a].shape[1], trials[b].shape[1]))
            for r, left in self._terms[a]:
                scaled = left * weighted
                for s, right in self._terms[b]:
                    _accumulate(sums, (r, s), right * scaled)
        if not sums:
            return np.zeros((self.shape[0], tests[0].shape[-1] * trials[0].shape[-1]))
        if (table := self._joined.get(key := (test.element, trial.element, *sums))) is None:
            table = np.hstack([_products(tests[r], trials[s]) for r, s in sums])
            self._joined |= {key: table} if len(table) == 1 else {}
        return _contract(sums.values(), table)

    def _in_blocks(self, test: Basis, trial: Basis, densities: Mapping[tuple[int, int], Array | float]) -> Array:
        """`local`, for each pair of fields."""
        blocks: dict[tuple[int, int], dict[tuple[int, int], Array | float]] = defaultdict(dict)
        for (a, b), density in densities.items():
            blocks[a // self._per_field, b // self._per_field][a % self._per_field, b % self._per_field] = density
        whole = np.zeros((self.shape[0], test.unknowns.shape[1], trial.unknowns.shape[1]))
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
        tests, trials = self._table(basis.fields[row].element), self._table(basis.fields[column].element)
        total = np.zeros(self.shape, order="F")
        for r, left in self._terms[a]:
            for s, right in self._terms[b]:
                products = _products(tests[r], trials[s])
                at = (products[0] @ local.T).T if len(products) == 1 else np.einsum("cn,cqn->cq", local, products)
                total += (left * right) * at
        return total

    def lumped(self, basis: Basis) -> Array:
        """Positive weights for the unknowns: the mass matrix's diagonal, scaled to each cell's size."""
        total = np.zeros(basis.size)
        for piece in self.pieces():
            for field in basis.fields:
                diagonal = (piece._shares[:, :, None] * piece._table(field.element)[0] ** 2).sum(axis=1)
                diagonal[diagonal < 1e-20 * diagonal.max(axis=1, keepdims=True)] = 0.0
                diagonal *= (piece._shares.sum(axis=1) / diagonal.sum(axis=1))[:, None]
                np.add.at(total, field.unknowns[piece.cells].ravel(), (piece._sizes * diagonal).ravel())
        return total


def _accumulate(sums: dict[Key, Any], key: Key, term: Array) -> None:
    sums[key] = sums[key] + term if key in sums else term


def _products(tests: Array, trials: Array) -> Array:
    """The table of each test function times each trial function."""
    products = tests[..., :, None] * trials[..., None, :]
    return np.asarray(products.reshape(*products.shape[:2], -1))


def _contract(weighted: Collection[Array], table: Array) -> Array:
    """Σ over the points of weighted densities times their tables, both side by side: (cells, the table's last axis)."""
    joined = np.concatenate([each.T for each in weighted]).T if len(weighted) > 1 else next(iter(weighted))
    return np.asarray(joined @ table[0] if len(table) == 1 else np.einsum("cq,cqn->cn", joined, table))


def _slots(basis: Basis, field: int) -> slice:
    """Where a field's nodes lie among those of a cell."""
    first = sum(each.unknowns.shape[1] for each in basis.fields[:field])
    return slice(first, first + basis.fields[field].unknowns.shape[1])
