"""What the meshes of lines and of 3D surveys share: layers under the terrain, on a lattice of the level axes.

The imaged cells are one tree on that lattice. Each part of the survey is solved on another, its local mesh, which is
fine near its own electrodes alone.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Mask, Sparse
from backsolve.errors import InputError
from backsolve.mesh.mesh import Mesh
from backsolve.mesh.space import Part
from backsolve.mesh.tree import LayeredTree, refine
from backsolve.physics.resistivity.meshing.water import WaterLayers

_DEEPEST = 20.0  # times the default, to which an image may be deepened


@dataclass(frozen=True, eq=False)
class MeshOptions:
    """Departures from a survey's default mesh.

    Attributes:
        fineness: Divides the cells at the electrodes.
        bodies: Rows of left, right, front, back, top and bottom, in the survey's x, y and depth, to be resolved.
        depth: The least depth of the imaged cells, in metres.
        cell: The width of the imaged cells at the electrodes, in metres. By default half their spacing.
        water: The height up to which water covers the ground.
    """

    fineness: int = 1
    bodies: Array = field(default_factory=lambda: np.empty((0, 6)))
    depth: float | None = None
    cell: float | None = None
    water: float | None = None

    def __post_init__(self) -> None:
        for name, value in (("depth", self.depth), ("cell size", self.cell)):
            if value is not None and not (isinstance(value, Real) and 0.0 < value < np.inf):
                raise InputError(f"the {name} must be a positive number of metres, not {value!r}")

    def bottom(self, default: float) -> float:
        """The depth of the imaged cells."""
        return max(default, min(self.depth or 0.0, _DEEPEST * default))

    def check_cell(self, spacing: float) -> None:
        """Refuse a cell size that is out of all proportion to the electrodes' spacing."""
        if self.cell is not None and not spacing / 16.0 <= self.cell <= 16.0 * spacing:
            raise InputError(
                f"the cell size {self.cell:g} m is not within a factor of 16 of the spacing, {spacing:.3g} m"
            )


@dataclass(frozen=True, eq=False)
class Targets:
    """Boxes in level coordinates and depth that cells are refined around. An electrode is a box of no size.

    A cell at the distance r from a box is no wider than that box's entry of `widths`, plus that of `growth` times r.
    """

    low: Array
    high: Array
    widths: Array
    growth: Array


class SurveyMesh(ABC):
    """The mesh of a survey whose electrodes lie at `places`, in level coordinates and depth."""

    places: Array
    vertical_degree: int
    """Of the elements, which are quadratic along the level axes."""
    depth_weight = 1.0
    """Of vertical against level distance, where cells grow with their distance from a target."""
    depths: Array
    """That bound the layers of the ground, the padding's included."""
    water: WaterLayers | None = None
    nodes: Array
    """The `places`, but with a negative depth for an electrode that floats."""

    def _flood(self, level: float | None, lowest: float, afloat: Array) -> None:
        """Set the `water` and the `nodes`, for ground that reaches down to `lowest`."""
        self.nodes = self.places.copy()
        if level is not None:
            beds = self.heights(self.places[:, :-1])
            self.water = WaterLayers.over(level, lowest, beds, afloat, float(self.depths[1]))
            self.nodes[:, -1] += self.water.depths_of(beds, afloat)

    def with_water(self, tree: LayeredTree) -> LayeredTree:
        """The cells of the ground, after any of the water."""
        return tree if self.water is None else self.water.upon(tree)

    def averaging(self, tree: LayeredTree) -> Sparse:
        """From the imaged cells, and then the water, to the cells of this tree `with_water`."""
        ground = tree.averaging(self.image_tree)
        if self.water is None:
            return ground
        wet = sparse.csr_array(np.ones((len(self.water.depths) * int((tree.layers == 0).sum()), 1)))
        return sparse.block_array([[None, wet], [ground, None]], format="csr")

    def tops(self, level: Array) -> Array:
        """The heights of the ground, or of the water where that covers it."""
        return self.heights(level) if self.water is None else np.maximum(self.heights(level), self.water.level)

    def elevations(self, nodes: Array) -> Array:
        """The heights of places in level coordinates and depth."""
        beds, depths = self.heights(nodes[:, :-1]), nodes[:, -1]
        return beds - depths * (1.0 if self.water is None else np.where(depths < 0.0, self.water.stretch(beds), 1.0))

    @abstractmethod
    def coordinates(self, lattice: Indices) -> Array:
        """The level coordinates of lattice points."""

    @abstractmethod
    def lattice(self, level: Array) -> Indices:
        """The unit cell of the lattice that each place is in."""

    @abstractmethod
    def heights(self, level: Array) -> Array:
        """Of the surface."""

    @abstractmethod
    def in_survey(self, places: Array) -> Array:
        """The survey's own coordinates, from level coordinates and depth."""

    @abstractmethod
    def local_tree(self, electrodes: Indices, readings: Indices) -> LayeredTree:
        """The cells on which these readings, which use these electrodes, are solved."""

    @property
    @abstractmethod
    def image_tree(self) -> LayeredTree:
        """The imaged cells. The ground beyond takes the resistivity of the nearest of them."""

    @property
    @abstractmethod
    def image(self) -> Mesh:
        """The imaged cells, in the survey's coordinates."""

    @property
    @abstractmethod
    def image_depths(self) -> Array:
        """Of the image's vertices, below the surface."""

    @property
    @abstractmethod
    def part(self) -> Part:
        """The resistivity of the imaged cells, as an unknown."""

    def refined(self, count: int, low: Indices, high: Indices, targets: Targets, largest: int = 2**30) -> LayeredTree:
        """The trees of the first `count` layers on a box of the lattice."""

        def demand(layers: Indices, corners: Indices, sizes: Indices, target: Indices) -> Mask:
            first, last = self.coordinates(corners), self.coordinates(corners + sizes[:, None])
            top, bottom = self.depths[layers], self.depths[layers + 1]
            before, after = targets.low[target], targets.high[target]
            across = np.maximum(np.maximum(first - after[:, :-1], before[:, :-1] - last), 0.0)
            down = np.maximum(np.maximum(top - after[:, -1], before[:, -1] - bottom), 0.0)
            distance = np.sqrt(np.einsum("ij,ij->i", across, across) + (self.depth_weight * down) ** 2)
            return np.asarray(last[:, 0] - first[:, 0] > targets.widths[target] + targets.growth[target] * distance)

        return refine(count, low, high, len(targets.widths), demand, largest)

    def without_padding(self, coverage: Array) -> Array:
        """A cell at the image's edge answers for all the ground beyond, so it gets no more than its inner neighbour."""
        tree = self.image_tree
        sizes = tree.sizes[:, None]
        inward = sizes * (tree.corners == tree.low) - (tree.corners + sizes == tree.high)
        inner = tree.locate(np.minimum(tree.layers, max(tree.layers[-1] - 1, 0)), tree.corners + inward)
        return np.minimum(coverage, coverage[inner])
