"""The mesh of a 3D survey: layers that follow the terrain, each cut by a quadtree that is fine near the electrodes.

Electrodes need no grid lines, so the number of cells follows their number wherever they stand.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError
from backsolve.mesh.mesh import Mesh
from backsolve.mesh.space import CellPart, FaceGradient, Part
from backsolve.mesh.tree import BITS, LayeredTree, offsets
from backsolve.physics.resistivity.meshing.geometry_3d import Geometry3D
from backsolve.physics.resistivity.meshing.grid_lines import DEPTH, anchors, fill, graded, padding, refine
from backsolve.physics.resistivity.meshing.survey_mesh import MeshOptions, SurveyMesh, Targets
from backsolve.physics.resistivity.survey.data import POLE

_WIDEST = 0.7  # cell at an electrode, over the electrodes' spacing; the lattice's cells are 0.5
_FIRST, _BURIED = 0.22, 0.45  # a layer's thickness at the surface and in a borehole, over that spacing
_SIDEWAYS, _DOWNWARD, _PADDING = 1.4, 0.17, 2.5  # how fast cells grow
_MIDDLE = 2 ** (BITS - 1)  # of the lattice, where the survey's middle lies


class SurveyMesh3D(SurveyMesh):
    """The layers, the lattice and the imaged cells of a 3D survey."""

    depth_weight = 0.5  # the data resolve more beneath the electrodes than beside them
    vertical_degree = 1  # layers are several times thinner than cells are wide

    def __init__(self, geometry: Geometry3D, options: MeshOptions) -> None:
        self.geometry, self.places, self._cell, self._bodies = geometry, geometry.places, options.cell, options.bodies
        fineness, cell = options.fineness, options.cell
        typical, buried = float(np.median(geometry.spacings)), geometry.places[:, 2]
        options.check_cell(typical)
        self._spacing = typical / fineness
        spacings = np.clip(geometry.spacings, typical / 2.0, 2.0 * typical) / fineness
        self._widths = _WIDEST * spacings if cell is None else np.minimum(_WIDEST * spacings, 1.4 * cell)
        unit = typical / 2.0 if cell is None else cell
        self._unit = unit / 2.0 ** max(np.ceil(np.log2(unit / self._widths.min())), 0.0)
        middle = (geometry.places.min(axis=0) + geometry.places.max(axis=0))[:2] / 2.0
        anchor = geometry.places[np.argmin(np.linalg.norm(geometry.places[:, :2] - middle, axis=1)), :2]
        self._origin = anchor + np.round((middle - anchor) / unit) * unit
        finer = fineness if cell is None else max(typical / 2.0 / cell, 1.0)
        plan, steps = geometry.places[:, :2], spacings[:, None, None] * np.eye(2)
        rises = [geometry.ground(plan + step) - geometry.ground(plan - step) for step in steps.transpose(1, 0, 2)]
        shear = 1.0 + np.minimum((np.hypot(*rises) / (2.0 * spacings)) ** 2, 1.0)  # a slope shears the cells
        self._growth = _SIDEWAYS / finer**0.5 / shear

        level = np.vstack([geometry.places[:, :2], np.full(2, np.nan)])[geometry.readings]
        widest = np.nanmax(np.linalg.norm(level[:, :, None] - level[:, None], axis=3), axis=(1, 2))
        seen = DEPTH * (widest * np.array([1.0, 1.6, 3.0])[(geometry.readings == POLE).sum(axis=1)]).max()
        self._margin = max(2.0 * typical, 0.25 * buried.max(), 0.5 * seen)
        bottom = options.bottom(max(seen, 4.0 * typical, buried.max() + self._margin))
        thicknesses = np.where(buried > 0, _BURIED, _FIRST) * spacings
        thicknesses = thicknesses * (1.0 if cell is None else min(2.0 * cell / typical, 1.0))
        fixed = anchors(np.append(0.0, buried), np.append(0.0, 2.0 * thicknesses))
        depths = fill(np.append(fixed, bottom), graded(buried, thicknesses, _DOWNWARD / finer**0.5))
        reach = self._reach(geometry.readings)
        depths = np.append(depths, bottom + padding(depths[-1] - depths[-2], reach, _PADDING))
        self.depths = refine(depths, 1, self._bodies[:, 4:6].ravel())
        self._imaged_layers = int(np.searchsorted(self.depths, bottom))
        if 8.0 * (np.ptp(geometry.places[:, :2]) + reach) > self._unit * 2**BITS:
            raise InputError(
                f"cells of {self._unit:.3g} m cannot cover this area; are some electrodes far from the rest?"
            )
        self._flood(options.water, geometry.lowest, geometry.afloat)

    def _reach(self, readings: Indices) -> float:
        """Layers and the surface mirror a source further away than any electrode; a pole-pole array sees most."""
        places = np.vstack([self.places, np.full(3, np.nan)])[readings]
        longest = np.nanmax(np.linalg.norm(places[:, :2, None] - places[:, None, 2:], axis=3))
        return float((30.0 if (readings == POLE).sum(axis=1).max() == 2 else 3.0) * (longest + self.places[:, 2].max()))

    def coordinates(self, lattice: Indices) -> Array:
        return np.asarray(self._origin + self._unit * (lattice - _MIDDLE))

    def lattice(self, level: Array) -> Indices:
        return np.asarray(np.floor((level - self._origin) / self._unit).astype(np.int64) + _MIDDLE)

    def heights(self, level: Array) -> Array:
        distinct, which = np.unique(level[:, 0] + 1j * level[:, 1], return_inverse=True)
        return self.geometry.ground(np.column_stack([distinct.real, distinct.imag]))[which]

    def in_survey(self, places: Array) -> Array:
        return self.geometry.in_survey(places)

    def _box(self, electrodes: Indices, margin: float, block: float) -> tuple[Indices, Indices, int]:
        """A box of the lattice around these electrodes, made of squares about `block` wide; and their size."""
        level, size = self.places[electrodes, :2], 2 ** max(round(np.log2(block / self._unit)), 0)
        low, high = self.lattice(np.array([level.min(axis=0) - margin, level.max(axis=0) + margin]))
        return low // size * size, -(-high // size) * size, size

    def expected_cells(self, electrodes: Indices) -> float:
        """About how many cells a local mesh for these electrodes has, found without making it.

        The squares of each size that touch an electrode's own are split, in the layers that are less deep than that.
        """
        width, points, total = (
            self._spacing,
            np.floor((self.places[electrodes, :2] - self._origin) / self._spacing),
            0.0,
        )
        while width < 2.0 * self.depths[self._imaged_layers]:
            around = np.unique((points @ [1.0, 2.0**BITS])[:, None] + (offsets(2, 2) @ [1.0, 2.0**BITS]))
            total += 2.8 * len(around) * np.searchsorted(self.depths, width + self.places[electrodes, 2].max())
            width, points = 2.0 * width, np.floor(points / 2.0)
        return total

    def local_tree(self, electrodes: Indices, readings: Indices) -> LayeredTree:
        low, high, _ = self._box(electrodes, 0.7 * (reach := self._reach(readings)), reach)
        places, widths, growth = self.places[electrodes], self._widths[electrodes], self._growth[electrodes]
        first, last = [places], [places]
        for body in self._bodies[np.isfinite(self._bodies).all(axis=1)]:
            corners = (body[:4].reshape(2, 2)[[0, 1], offsets(2, 2)] - self.geometry.origin) @ self.geometry.turn.T
            first.append(np.append(corners.min(axis=0), body[4])[None])
            last.append(np.append(corners.max(axis=0), body[5])[None])
            sides = np.ptp(corners, axis=0)
            widths = np.append(widths, max(sides.min() / 3.0, sides.max() / 12.0))
            growth = np.append(growth, _SIDEWAYS)
        return self.refined(len(self.depths) - 1, low, high, Targets(np.vstack(first), np.vstack(last), widths, growth))

    @cached_property
    def image_tree(self) -> LayeredTree:
        block = max(self._margin, np.ptp(self.places[:, :2], axis=0).max() / 16.0, self._cell or 0.0)
        low, high, largest = self._box(np.arange(len(self.places)), 0.7 * self._margin, block)
        widths = self._widths if self._cell is None else np.full(len(self.places), 1.4 * self._cell)
        return self.refined(
            self._imaged_layers, low, high, Targets(self.places, self.places, widths, self._growth), largest
        )

    @cached_property
    def level_image(self) -> Mesh:
        """The imaged cells in level coordinates and depth."""
        tree, steps = self.image_tree, offsets(2, 3)
        level = tree.corners[:, None] + tree.sizes[:, None, None] * steps[:, :2]
        planes = tree.layers[:, None] + steps[:, 2]
        keys = (planes << (2 * BITS)) | (level[..., 1] << BITS) | level[..., 0]
        _, first, cells = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        points = np.column_stack([self.coordinates(level.reshape(-1, 2)[first]), self.depths[planes.ravel()[first]]])
        return Mesh(points, cells.reshape(-1, 8))

    @cached_property
    def image(self) -> Mesh:
        """Layer by layer from the surface down; each layer is one of its `regions`."""
        layers = self.image_tree.layers
        regions = {f"layer {layer + 1}": np.flatnonzero(layers == layer) for layer in range(self._imaged_layers)}
        return Mesh(self.in_survey(self.level_image.points), self.level_image.cells, regions=regions)

    @property
    def image_depths(self) -> Array:
        return self.level_image.points[:, 2]

    @cached_property
    def part(self) -> Part:
        tree, level = self.image_tree, self.level_image
        larger, across, sides = tree.faces()
        normals = level.facet_normals(6 * larger.indices + sides)
        turn = sparse.block_diag([self.geometry.turn, [[1.0]]]).toarray()
        gradient = FaceGradient(larger, across, normals @ turn, level.centres @ turn)
        ranks = [np.searchsorted(np.unique(lines), lines) for lines in tree.corners.T]
        return CellPart(self.image, gradient, np.column_stack([*ranks, tree.layers]) * 1.0)
