"""Plane views of any mesh: the polygons of a section, or those in which a plane cuts solid cells."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection

from backsolve.arrays import Array, Indices
from backsolve.inverse.result import Result
from backsolve.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Cut:
    """Polygons, each in one of the `cells`. They lie in the two coordinates that are `shown`, from `low` to `high`."""

    polygons: Array
    cells: Indices
    shown: tuple[int, int]
    low: Array
    high: Array
    sensors: Array
    title: str = ""

    @property
    def slenderness(self) -> float:
        """Its height over its width."""
        return float((self.high - self.low)[1] / (self.high - self.low)[0])

    def draw(self, axes: Any, colours: Array) -> None:
        """In the colours of all cells of the mesh."""
        polygons: Any = self.polygons
        axes.add_collection(PolyCollection(polygons, facecolors=colours[self.cells], linewidths=0, antialiased=False))
        axes.set(xlim=(self.low[0], self.high[0]), ylim=(self.low[1], self.high[1]), aspect="equal")
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)

    def thin_ticks(self, axes: Any) -> None:
        """For a small panel."""
        axes.locator_params(nbins=4)
        if self.slenderness > 2.5:
            digits = 1 - int(np.floor(np.log10(self.high[0] - self.low[0])))
            axes.set_xticks([round((self.low[0] + self.high[0]) / 2.0, digits) + 0.0])

    def axis_names(self, result: Result) -> dict[str, str]:
        if result.axes == "xz":
            return {"xlabel": "Distance (m)", "ylabel": "Elevation (m)"}
        return {"xlabel": f"{result.axes[self.shown[0]]} (m)", "ylabel": f"{result.axes[self.shown[1]]} (m)"}


def is_body(result: Result) -> bool:
    """Whether a survey's mesh is that of a closed body or the user's own, and so has no layers."""
    return result.state.get("setting", {}).get("mesh") is not None


def is_closed(result: Result) -> bool:
    return bool(result.state.get("setting", {}).get("closed"))


def long_axis(result: Result) -> int:
    """That of a column, which may lie on its side; else the vertical."""
    spans = np.ptp(result.mesh.points, axis=0)
    return int(np.argmax(spans)) if is_closed(result) and spans.max() > 1.5 * np.median(spans) else 2


def used_electrodes(result: Result) -> Indices:
    """Their rows among the sensors."""
    numbers = np.unique([result.labels[name] for name in "abmn"]).astype(int)
    return np.asarray(numbers[numbers > 0] - 1)


def window(result: Result) -> tuple[Array, Array]:
    """The corners of what is shown: a closed body with a margin, a line's image, or the ground near the electrodes."""
    assert result.sensors is not None
    low, high = result.mesh.points.min(axis=0), result.mesh.points.max(axis=0)
    if is_closed(result):
        margin = (0.09 if len(low) == 2 else 0.03) * (high - low).min()
        return low - margin, high + margin
    sensors = result.sensors[used_electrodes(result)]
    if is_body(result) or len(low) == 3:
        reach = np.ptp(sensors, axis=0).max() * np.array([*[0.08] * (len(low) - 1), 0.25])
        low, high = np.maximum(low, sensors.min(axis=0) - reach), np.minimum(high, sensors.max(axis=0) + reach)
    high[-1] = max(high[-1], *result.overlays.get("water", ()), sensors[:, -1].max()) + 0.03 * (high - low)[-1]
    return low, high


def whole_section(result: Result) -> Cut:
    """Of a 2D mesh."""
    assert result.sensors is not None
    mesh = result.mesh
    polygons = mesh.points[mesh.cells[:, [0, 1, 3, 2]] if mesh.element.box else mesh.cells]
    return Cut(polygons, np.arange(len(polygons)), (0, 1), *window(result), result.sensors[used_electrodes(result)])


def plane_cut(result: Result, normal: int, at: float) -> Cut:
    """Of a 3D mesh, where one coordinate has this value. It has the electrodes that lie near."""
    assert result.sensors is not None
    first, second = (axis for axis in range(3) if axis != normal)
    shown, (low, high), sensors = [first, second], window(result), result.sensors[used_electrodes(result)]
    polygons, cells = _intersections(result.mesh, normal, at)
    gaps = np.abs(sensors[:, normal] - at)
    near = gaps <= min(gaps.min() + 0.02 * (high - low).min(), 0.15 * (high - low)[normal])
    title = f"{'xyz'[normal]} = {round(at, 2 - int(np.floor(np.log10((high - low)[normal])))) + 0.0:.10g} m"
    return Cut(polygons, cells, (first, second), low[shown], high[shown], sensors[near][:, shown], title)


def _intersections(mesh: Mesh, normal: int, at: float) -> tuple[Array, Indices]:
    """The polygons, each padded with its first corner, and their cells."""
    heights = mesh.points[:, normal][mesh.cells] - at
    cells = np.flatnonzero((heights > 0.0).any(axis=1) & (heights <= 0.0).any(axis=1))
    pairs = combinations(range(mesh.cells.shape[1]), 2)
    a, b = np.array([(i, j) for i, j in pairs if not mesh.element.box or i ^ j in (1, 2, 4)]).T
    heights, corners = heights[cells], np.delete(mesh.points, normal, axis=1)[mesh.cells[cells]]
    crossed = (heights[:, a] > 0.0) != (heights[:, b] > 0.0)
    share = heights[:, a] / np.where(crossed, heights[:, a] - heights[:, b], 1.0)
    points = corners[:, a] + share[..., None] * (corners[:, b] - corners[:, a])
    arms = points - (points * crossed[..., None]).sum(axis=1, keepdims=True) / crossed.sum(axis=1)[:, None, None]
    order = np.argsort(np.where(crossed, np.arctan2(arms[..., 1], arms[..., 0]), np.inf), axis=1)[:, :6]
    order = np.where(np.take_along_axis(crossed, order, axis=1), order, order[:, :1])
    return np.take_along_axis(points, order[..., None], axis=1), cells


def focus(result: Result, strength: Array) -> Array:
    """The middle of the patch of cells, within the window, over which this adds up to most.

    In a closed body it is kept near the axis, so that a cut along that is no sliver.
    """
    from scipy.spatial import KDTree

    centres, (low, high) = result.mesh.centres, window(result)
    inside = np.flatnonzero(((centres >= low) & (centres <= high)).all(axis=1))
    inside = inside if len(inside) else np.arange(len(centres))
    candidates = inside[np.argsort(-strength[inside])[:500]]
    patches = KDTree(centres[inside]).query(centres[candidates], min(30, len(inside)))[1].reshape(len(candidates), -1)
    found = centres[candidates[np.argmax(strength[inside][patches].sum(axis=1) + strength[candidates])]]
    margin = 0.3 * (high - low) * (np.arange(3) != long_axis(result)) * is_closed(result)
    return np.asarray(np.clip(found, low + margin, high - margin))
