"""The mesh of a line: a tensor grid in x and depth that follows the terrain. Its lines in x are the lattice."""

from functools import cached_property

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.mesh.mesh import Mesh, logical_grid
from backsolve.mesh.space import CellPart, Part
from backsolve.mesh.tree import LayeredTree
from backsolve.physics.resistivity.meshing.geometry_2d import Geometry2D
from backsolve.physics.resistivity.meshing.grid_lines import (
    DEPTH,
    anchors,
    fill,
    graded,
    padding,
    refine,
)
from backsolve.physics.resistivity.meshing.survey_mesh import MeshOptions, SurveyMesh, Targets

_LOCAL = 0.4  # how fast the cells of a long line's local meshes grow
_SIDEWAYS, _DOWNWARD, _PADDING = 0.3, 0.13, 2.5  # how fast cells grow


class SurveyMesh2D(SurveyMesh):
    """Two cells between electrodes, and padding out to `reach` metres. The imaged cells are a part of the grid."""

    vertical_degree = 2

    def __init__(self, geometry: Geometry2D, reach: float, options: MeshOptions) -> None:
        self.geometry, self.places = geometry, np.column_stack([geometry.x, geometry.depth])
        typical = float(np.median(geometry.gaps))
        options.check_cell(typical)
        # Close pairs get finer cells only so far as readings measure across them.
        sizes = np.clip(geometry.gaps, min(typical, float(np.nanmin(geometry.separations()))), 2.0 * typical) / 2.0
        ratio = 1.0 if options.cell is None else 2.0 * options.cell / typical
        sizes, self._merged = sizes * min(ratio, 1.0), max(round(ratio), 1)
        margin = 2.0 * typical
        along = np.append(geometry.x, np.nan)[geometry.readings]
        poles = np.isnan(along).sum(axis=1)
        spread = ((np.nanmax(along, axis=1) - np.nanmin(along, axis=1)) * np.array([1.0, 1.6, 3.0])[poles]).max()
        bottom = max(DEPTH * spread, 2.0 * margin)
        if geometry.depth.any():
            margin = max(margin, 0.25 * geometry.depth.max())
            bottom = max(geometry.depth.max() + margin, bottom)
        bottom = options.bottom(bottom)

        ground, at = geometry.ground, geometry.x
        rise = np.maximum(*(np.abs(ground(at + side * sizes) - ground(at)) for side in (-1, 1)))
        widths = sizes**2 / np.hypot(sizes, rise)  # on a slope, a cell is longer than it is wide
        fixed = anchors(at, widths)
        size = graded(at, widths, _SIDEWAYS * min(ratio, 1.0) ** 2)
        x = fill(np.concatenate([fixed[:1] - margin, fixed, fixed[-1:] + margin]), size)
        heights = np.where(geometry.depth > 0, sizes, 0.7 * sizes)
        fixed = anchors(np.append(0.0, geometry.depth), np.append(0.0, heights))
        depth = fill(np.append(fixed, bottom), graded(geometry.depth, heights, _DOWNWARD))

        ends = x[1] - x[0], x[-1] - x[-2], depth[-1] - depth[-2]
        left, right, below = (padding(size, reach, _PADDING) for size in ends)
        whole = _through_kinks(geometry, np.concatenate([x[0] - left[::-1], x, x[-1] + right]))
        self.x = refine(whole, options.fineness, options.bodies[:, :2].ravel())
        self.depths = refine(np.append(depth, depth[-1] + below), options.fineness, options.bodies[:, 4:6].ravel())
        self._widths, self._imaged_layers = 1.5 * sizes / options.fineness, int(np.searchsorted(self.depths, bottom))
        self._growth = _LOCAL * (widths / sizes) ** 2  # a slope shears the cells
        self._first, self._last = np.searchsorted(self.x, x[[0, -1]]).tolist()
        self._flood(options.water, float(geometry.surface[:, 1].min()), geometry.afloat)

    def coordinates(self, lattice: Indices) -> Array:
        return self.x[np.minimum(lattice, len(self.x) - 1)]

    def lattice(self, level: Array) -> Indices:
        return np.searchsorted(self.x, level, side="right") - 1

    def heights(self, level: Array) -> Array:
        return self.geometry.ground(level[:, 0])

    def in_survey(self, places: Array) -> Array:
        return np.column_stack([places[:, 0], self.heights(places) - places[:, 1]])

    def local_tree(self, electrodes: Indices, readings: Indices) -> LayeredTree:
        """The whole grid for the whole line. For a part of it, cells are merged with depth and distance."""
        if len(readings) == len(self.geometry.readings):
            return _grid(len(self.depths) - 1, 0, len(self.x) - 1)
        places = self.places[electrodes]
        targets = Targets(places, places, self._widths[electrodes], self._growth[electrodes])
        return self.refined(len(self.depths) - 1, np.array([0]), np.array([len(self.x) - 1]), targets)

    @cached_property
    def image_tree(self) -> LayeredTree:
        return _grid(self._imaged_layers, self._first, self._last, self._merged)

    @cached_property
    def image(self) -> Mesh:
        """Row by row, from the surface down."""
        x = self.x[np.append(np.arange(self._first, self._last, self._merged), self._last)]
        z = self.geometry.ground(x)[:, None] - self.depths[: self._imaged_layers + 1]
        return logical_grid(np.stack(np.broadcast_arrays(x[:, None], z), axis=-1))

    @property
    def image_depths(self) -> Array:
        return np.asarray(self.heights(self.image.points) - self.image.points[:, 1])

    @cached_property
    def part(self) -> Part:
        return CellPart(self.image)


def _grid(layers: int, first: int, last: int, size: int = 1) -> LayeredTree:
    """The same cells in every layer, of `size` units of the lattice but for the last."""
    corners = np.arange(first, last, size)
    sizes = np.tile(np.diff(corners, append=last), layers)
    numbers = np.repeat(np.arange(layers), len(corners))
    return LayeredTree(numbers, np.tile(corners, layers)[:, None], sizes, np.array([first]), np.array([last]))


def _through_kinks(geometry: Geometry2D, lines: Array) -> Array:
    """Adds lines where the ground strays from a cell's top by over a twentieth of its width, the worst place first."""
    x, z = geometry.surface[(geometry.surface[:, 0] > lines[0]) & (geometry.surface[:, 0] < lines[-1])].T
    widths = np.diff(lines)[np.searchsorted(lines, x) - 1]
    for _ in range(len(lines)):
        after = np.searchsorted(lines, x)
        clear = np.minimum(lines[after] - x, x - lines[after - 1]) > 0.1 * widths
        stray = clear * np.abs(z - np.interp(x, lines, geometry.ground(lines))) / widths
        if not stray.max(initial=0.0) > 0.05:
            break
        lines = np.insert(lines, after[stray.argmax()], x[stray.argmax()])
    return lines
