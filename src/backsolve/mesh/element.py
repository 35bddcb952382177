"""Lagrange elements on the unit box and the unit simplex, in any dimension."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import factorial

import numpy as np

from backsolve.arrays import Array, Indices


@dataclass(frozen=True)
class Element:
    """Polynomials of `degree` on the reference cell. Its nodes are numbered with x fastest."""

    dimension: int
    box: bool
    degree: int = 1

    @cached_property
    def _powers(self) -> Indices:
        """The exponents of the monomials that span the element: (nodes, dimension)."""
        powers = np.array([p[::-1] for p in product(range(self.degree + 1), repeat=self.dimension)])
        return powers if self.box else powers[powers.sum(axis=1) <= self.degree]

    @cached_property
    def nodes(self) -> Array:
        """The reference coordinates of the nodes: (nodes, dimension)."""
        if self.degree == 0:
            return np.full((1, self.dimension), 0.5 if self.box else 1.0 / (self.dimension + 1))
        return self._powers / self.degree

    @property
    def volume(self) -> float:
        return 1.0 if self.box else 1.0 / factorial(self.dimension)

    @cached_property
    def _coefficients(self) -> Array:
        """The inverse Vandermonde matrix, whose columns are the basis functions in the monomials."""
        return np.linalg.inv(_monomials(self.nodes, self._powers))

    def values(self, points: Array) -> Array:
        """The basis at reference points: (points, nodes)."""
        return _monomials(points, self._powers) @ self._coefficients

    def gradients(self, points: Array) -> Array:
        """The reference gradients of the basis at reference points: (dimension, points, nodes)."""
        lowered = [np.maximum(self._powers - unit, 0) for unit in np.eye(self.dimension, dtype=int)]
        slopes = [self._powers[:, axis] * _monomials(points, powers) for axis, powers in enumerate(lowered)]
        return np.array(slopes) @ self._coefficients

    @cached_property
    def facet_normals(self) -> Array:
        """Each facet's outward normal, times its area. A box lists the low then the high side of each axis."""
        axes = np.eye(self.dimension)
        if self.box:
            return np.stack([-axes, axes], axis=1).reshape(-1, self.dimension)
        return np.vstack([-axes, np.ones(self.dimension)]) / factorial(self.dimension - 1)

    @cached_property
    def facet_nodes(self) -> Indices:
        """The nodes on each facet."""
        heights = self.facet_normals @ self.nodes.T
        return np.array([np.flatnonzero(np.isclose(row, row.max())) for row in heights])

    def quadrature(self, order: int) -> tuple[Array, Array]:
        """Reference points and weights that integrate polynomials of degree `order` exactly."""
        if self.dimension == 0:
            return np.zeros((1, 0)), np.ones(1)
        if self.box or self.dimension == 1:
            line, weights = np.polynomial.legendre.leggauss(order // 2 + 1)
            picks = np.array(list(product(range(len(line)), repeat=self.dimension)))[:, ::-1]
            return (line[picks] + 1.0) / 2.0, np.prod(weights[picks] / 2.0, axis=1)
        if order < 2:
            return Element(self.dimension, False, 0).nodes, np.array([self.volume])
        if order == 2:  # the common rule is written out, for importing scikit-fem is a tenth of a small job
            near = (1.0 - (self.dimension + 2.0) ** -0.5) / (self.dimension + 1.0)
            corners = Element(self.dimension, False).nodes[[0, 1, 2] if self.dimension == 2 else [1, 0, 3, 2]]
            points = near + (1.0 - (self.dimension + 1.0) * near) * corners
            return points, np.full(len(points), self.volume / len(points))
        from skfem.quadrature import get_quadrature_tet, get_quadrature_tri

        points, weights = (get_quadrature_tri if self.dimension == 2 else get_quadrature_tet)(order)
        return points.T, weights


def _monomials(points: Array, powers: Indices) -> Array:
    return np.asarray(np.prod(points[:, None, :] ** powers, axis=2))
