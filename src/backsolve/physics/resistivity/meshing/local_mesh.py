"""The elements on which a part of a survey is solved."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.mesh.tree import LayeredTree, TreeSpace, lagrange, offsets
from backsolve.physics.resistivity.meshing.survey_mesh import SurveyMesh

_SHALLOWEST = 1e-5  # of the greatest depth of water, below which there counts as none
_DRY = 1e-9  # the conductance of the water's layers over land, against that which they have in deep water
_TAPER = 0.4  # the range of a cell's thickness over its mean, above which it is integrated in pieces


class LocalMesh:
    """The elements on a tree under the terrain, and in any water above it.

    They are integrated in pieces, each with a plane top and a constant thickness. A piece is a whole cell, except in
    the wedge of water at a shore.

    Attributes:
        low: The least level coordinates and depth of each cell.
        widths: Of each cell: along the level axes, and in depth.
        cells: The cell of each piece. The first pieces are the cells themselves, and count for nothing if subdivided.
        gather: From the unknowns to each piece's nodal values.
        metric: For each piece, the factor on each of the reference cell's `stiffness_terms`.
        volumes: Of the pieces.
        stretch: Each cell's true thickness over that in `widths`: 1 in the ground, and next to nothing over dry land.
    """

    def __init__(self, mesh: SurveyMesh, tree: LayeredTree) -> None:
        self._mesh, self.tree = mesh, (tree := mesh.with_water(tree))
        self.depths = mesh.depths if mesh.water is None else np.append(mesh.water.depths, mesh.depths)
        self.space = TreeSpace(tree, mesh.coordinates, mesh.vertical_degree)
        self.low = np.column_stack([mesh.coordinates(tree.corners), self.depths[tree.layers]])
        high = np.column_stack([mesh.coordinates(tree.corners + tree.sizes[:, None]), self.depths[tree.layers + 1]])
        self.widths = high - self.low
        self.metric, self.volumes, corners = self._shapes(self.low, self.widths)
        self.stretch = self.volumes / self.widths.prod(axis=1)
        self.cells, self.gather = np.arange(len(self.low)), self.space.gather
        tapered = np.flatnonzero(np.ptp(corners, axis=1) > _TAPER * corners.mean(axis=1))
        if len(tapered):
            self._subdivide(tapered, 8 if tree.dimension == 1 else 3)

    def _shapes(self, low: Array, widths: Array) -> tuple[Array, Array, Array]:
        """The metric and the volume of these boxes, and the factor on their thickness at each corner."""
        steps, water, axes = offsets(2, self.tree.dimension), self._mesh.water, widths.shape[1]
        corners = low[:, None, :-1] + widths[:, None, :-1] * steps
        heights = self._mesh.heights(corners.reshape(-1, axes - 1)).reshape(len(corners), -1)
        factors, true = np.ones_like(heights), widths.copy()
        if water is not None:
            wet = low[:, -1] < 0.0
            factors[wet] = water.stretch(heights[wet])
            heights[wet] -= factors[wet] * (low + widths / 2.0)[wet, -1:]
        dry = factors.mean(axis=1) < _SHALLOWEST
        true[~dry, -1] *= factors[~dry].mean(axis=1)
        slopes = (heights - heights[:, :1]) @ (2 * steps - 1) / (len(steps) / 2) / widths[:, :-1]
        inverse = np.eye(axes) / true[:, :, None]  # d(reference coordinates) / d(x, y, −z)
        inverse[:, -1, :-1] = slopes / true[:, -1:]
        pairs = combinations_with_replacement(range(axes), 2)
        products = [np.einsum("ij,ij->i", inverse[:, a], inverse[:, b]) for a, b in pairs]
        volumes = true.prod(axis=1) * np.where(dry, _DRY, 1.0)
        return np.column_stack(products) * volumes[:, None], volumes, factors

    def _subdivide(self, cells: Indices, count: int) -> None:
        """Integrate these cells in `count` pieces along each level axis."""
        dimension, degree = self.tree.dimension, self._mesh.vertical_degree
        starts = np.pad(offsets(count, dimension) / count, ((0, 0), (0, 1)))
        shares = np.append(np.full(dimension, 1.0 / count), 1.0)
        nodes = offsets(3, dimension + 1)[: 3**dimension * (degree + 1)] / [*[2] * dimension, degree]
        within = lagrange((starts[:, None] + shares * nodes).reshape(-1, dimension + 1), [*[2] * dimension, degree])
        within = sparse.csr_array(np.where(np.abs(within) > 1e-12, within, 0.0))
        rows = (cells[:, None] * len(nodes) + np.arange(len(nodes))).ravel()
        gather = sparse.kron(sparse.eye_array(len(cells)), within, format="csr") @ self.gather[rows]
        low = (self.low[cells, None] + self.widths[cells, None] * starts).reshape(-1, dimension + 1)
        metric, volumes, _ = self._shapes(low, np.repeat(self.widths[cells] * shares, len(starts), axis=0))
        self.metric[cells], self.volumes[cells] = 0.0, 0.0
        self.metric, self.volumes = np.vstack([self.metric, metric]), np.append(self.volumes, volumes)
        self.cells = np.append(self.cells, np.repeat(cells, len(starts)))
        self.gather = sparse.vstack([self.gather, gather], format="csr")

    def interpolation(self, places: Array) -> Sparse:
        """From the unknowns to the values at places in level coordinates and depth."""
        layers = np.searchsorted(self.depths, places[:, -1], side="right") - 1
        cells = self.tree.locate(layers, self._mesh.lattice(places[:, :-1]))
        weights = lagrange(
            (places - self.low[cells]) / self.widths[cells], [*[2] * self.tree.dimension, self._mesh.vertical_degree]
        )
        rows, nodes = np.nonzero(np.abs(weights) > 1e-12)
        shape = len(places), self.space.gather.shape[0]
        on_nodes = sparse.csr_array((weights[rows, nodes], (rows, cells[rows] * weights.shape[1] + nodes)), shape=shape)
        return (on_nodes @ self.space.gather).tocsr()

    def samples(self) -> tuple[Array, Indices]:
        """Places that sample the cells evenly, in level coordinates and depth, and the cell of each.

        A cell has one at the centre of each unit cell of the lattice in it, but no more than four along an axis.
        """
        places, cells = [], []
        for count in (1, 2, 4):
            chosen = np.flatnonzero(np.minimum(self.tree.sizes, 4) == count)
            steps = offsets(count, self.tree.dimension)
            reference = np.column_stack([(steps + 0.5) / count, np.full(len(steps), 0.5)])
            places.append(
                (self.low[chosen, None] + self.widths[chosen, None] * reference).reshape(-1, reference.shape[1])
            )
            cells.append(np.repeat(chosen, len(steps)))
        return np.concatenate(places), np.concatenate(cells)
