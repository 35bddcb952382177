"""The image of a 3D survey as its pictures need it: layers of rectangles, and vertical sections through them."""

from typing import Any

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.inverse.result import Result
from backsolve.mesh.layers import cell_layers
from backsolve.report import marks, style
from backsolve.report.section import investigated_depth
from backsolve.report.shading import Shading, resistivity_shading, visibility

_SAMPLES = 400  # along a section


class VolumeImage:
    """The `shading` is by default that of the cells' resistivity, faded by how well they are `seen`."""

    def __init__(self, result: Result, shading: Shading | None = None) -> None:
        assert result.sensors is not None
        self.sensors, self.values, self.seen = result.sensors, result.unknowns["resistivity"].values, visibility(result)
        self._result = result
        self.layers, self.depths = cell_layers(result.mesh)
        self.middles = (self.depths[1:] + self.depths[:-1]) / 2.0
        self.shading = shading or resistivity_shading(result, self.seen)
        clear = np.bincount(self.layers, result.mesh.volumes * (self.seen > 0.5)) / np.diff(self.depths)
        self.deepest = self.middles[np.flatnonzero(clear >= 0.3 * clear.max()).max()]
        """The middle of the last layer of which much is seen."""
        self.bottom = min(self.depths[-1], 2.5 * self.deepest)
        """Of the sections."""
        self.tops = result.mesh.points[result.mesh.cells[:, :4]]
        """The four upper corners of each cell."""
        sides = self.tops[0, 1:3, :2] - self.tops[0, 0, :2]
        self.axes = sides / np.linalg.norm(sides, axis=1, keepdims=True)
        """The directions of the cells' sides."""
        self._low, self._high = (self.tops[:, corner, :2] @ self.axes.T for corner in (0, 3))

    def cells_under(self, plan: Array) -> Indices:
        """The cell of each layer under each of these points: (layers, points)."""
        level = np.clip(plan @ self.axes.T, self._low.min(axis=0), self._high.max(axis=0))
        near = 1e-6 * (self._high - self._low).min()
        low, high = self._low - near, self._high + near
        around = ((low <= level.max(axis=0)) & (high >= level.min(axis=0))).all(axis=1)
        found = []
        for cells in (np.flatnonzero(around & (self.layers == layer)) for layer in range(len(self.middles))):
            inside = np.ones((len(level), len(cells)), dtype=bool)
            for axis in range(2):
                inside &= (low[cells, axis] <= level[:, axis, None]) & (level[:, axis, None] <= high[cells, axis])
            found.append(cells[inside.argmax(axis=1)])
        return np.array(found)

    def heights(self, plan: Array, cells: Indices) -> Array:
        """Of the surface, at points in these cells of the top layer."""
        s, t = np.clip((plan @ self.axes.T - self._low[cells]) / (self._high - self._low)[cells], 0.0, 1.0).T
        return np.asarray(
            np.einsum("ij,ji->i", self.tops[cells, :, 2], [(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t])
        )

    def draw_section(self, axes: Any, path: Array, title: str) -> None:
        """The vertical section under a path in plan, with the electrodes near it and the depth of investigation."""
        corners = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1)))
        distance = np.linspace(0.0, corners[-1], _SAMPLES + 1)
        middles = (distance[1:] + distance[:-1]) / 2.0
        plan = np.column_stack([np.interp(middles, corners, axis) for axis in path.T])
        cells = self.cells_under(plan)
        surface = self.heights(plan, cells[0])
        edges = np.interp(distance, middles, surface)
        colours = self.shading.colours[cells]
        axes.pcolormesh(np.tile(distance, (len(self.depths), 1)), edges - self.depths[:, None], colours)
        axes.plot(distance, edges, color=style.INK, linewidth=0.9, clip_on=False)
        reached = np.pad(investigated_depth(self.middles, self.seen[cells]), 15, mode="edge")
        axes.plot(
            middles, surface - np.convolve(reached, np.ones(31) / 31, "valid"), "--", color=style.INK, linewidth=0.8
        )
        gaps = np.linalg.norm(self.sensors[:, None, :2] - plan, axis=2)
        beside = gaps.min(axis=1) < (self._high - self._low).min() + distance[1]
        at = middles[gaps[beside].argmin(axis=1)]
        axes.plot(at, self.sensors[beside, 2], ".", color=style.INK, markersize=3, clip_on=False, in_layout=False)
        marks.draw_water(axes, self._result, distance, edges)
        logs = marks.log_places(self._result)
        gaps = np.linalg.norm(logs[:, None, :2] - plan, axis=2)
        beside = gaps.min(axis=1) < 2.0 * (self._high - self._low).min() + distance[1]
        places = np.column_stack([middles[gaps[beside].argmin(axis=1)], logs[beside, 2]])
        marks.draw_logs(axes, self._result, self.shading, places, beside)
        axes.set_xlim(0.0, corners[-1])
        low = min(edges.min(), self.sensors[:, 2].max()) - self.bottom
        top = max(edges.max(), marks.water_level(self._result))
        axes.set_ylim(low, top + 0.05 * (top - low))
        dress(axes, title)


def dress(axes: Any, title: str) -> None:
    """To scale, with plain ticks."""
    axes.set_title(title, loc="left", fontsize=10)
    axes.set_aspect("equal")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
