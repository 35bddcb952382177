"""The resistivity under a 3D survey: maps at several depths, and two sections through what stands out most."""

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from backsolve.arrays import Array
from backsolve.inverse.result import Result
from backsolve.report import marks, style
from backsolve.report.shading import Shading, resistivity_shading, visibility
from backsolve.report.volume import VolumeImage, dress

_MAPS = 6


def draw_slices(result: Result) -> Figure:
    return style.stack([slices_part(result, resistivity_shading(result, visibility(result)))])


def slices_part(result: Result, shading: Shading) -> style.Part:
    image = VolumeImage(result, shading)
    layers = np.unique(
        np.abs(image.middles[:, None] - image.deepest * np.linspace(0.2, 1.0, _MAPS) ** 1.5).argmin(axis=0)
    )
    plan, margin = image.sensors[:, :2], max(image.deepest, 0.05 * np.ptp(image.sensors[:, :2], axis=0).max())
    low = np.maximum(plan.min(axis=0) - margin, result.mesh.points[:, :2].min(axis=0))
    high = np.minimum(plan.max(axis=0) + margin, result.mesh.points[:, :2].max(axis=0))
    paths = _crossing_paths(image, margin)
    wide, long = high - low
    across = 2 if wide > 1.8 * long else 3 if wide > 0.4 * long else _MAPS
    down = -(-len(layers) // across)
    lengths = [float(np.linalg.norm(path[1] - path[0])) for path in paths]
    heights = [
        down * (0.7 + min(0.85 * style.WIDTH / across * long / wide, 6.0)),
        1.7
        + min(0.85 * style.WIDTH * (np.ptp(image.tops[image.layers == 0, :, 2]) + image.bottom) / sum(lengths), 4.0),
    ]

    def draw(figure: Any) -> None:
        upper, lower = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
        maps = upper.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
        for axes, layer in zip(maps, layers, strict=False):
            cells = image.layers == layer
            outlines, colours = image.tops[cells][:, [0, 1, 3, 2], :2], image.shading.colours[cells]
            axes.add_collection(PolyCollection(list(outlines), facecolors=colours, linewidths=0, antialiased=False))
            axes.plot(*image.sensors[:, :2].T, ".", color=style.INK, markersize=1.5, markeredgewidth=0)
            axes.set(xlabel="x (m)", ylabel="y (m)", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
            dress(axes, f"Depth {image.middles[layer]:.3g} m")
            axes.label_outer()
        for axes in maps[len(layers) :]:
            axes.remove()
        marks.mark_suspects(maps[0], result)
        if len(logs := marks.boreholes(result)):
            maps[0].plot(*logs.T, "s", color="white", markeredgecolor=style.INK, markersize=4, label="log")
        if result.estimates.get("suspects") or len(logs):
            maps[0].legend(frameon=False, fontsize=8, handlelength=1)
        sections, elevations = lower.subplots(1, 2, sharey=True, width_ratios=lengths), list[float]()
        for axes, path, name in zip(sections, paths, "AB", strict=True):
            maps[0].plot(*path.T, "--", color=style.INK, linewidth=0.7)
            maps[0].annotate(name, path[0], (2, 2), textcoords="offset points", color=style.INK, fontsize=9)
            image.draw_section(axes, path, f"Section {name}")
            axes.set_xlabel(f"Distance from {name} (m)")
            elevations += axes.get_ylim()
        sections[0].set(ylabel="Elevation (m)", ylim=(min(elevations), max(elevations)))
        water = f"Water of {result['water'][0]:.3g} Ω·m. " if "water" in result.overlays else ""
        figure.suptitle(water + shading.headline(result), x=0.99, ha="right", fontsize=9, color=style.INK)
        image.shading.draw_bar(sections)

    return style.Part(sum(heights) + 0.3, draw)


def _crossing_paths(image: VolumeImage, margin: float) -> list[Array]:
    """Two paths along the cells' sides. They cross where a whole column departs most from the layers that it passes."""
    plan = image.tops[image.layers == 0, :, :2].mean(axis=1)
    plan = plan[:: 1 + len(plan) // 1000]
    cells = image.cells_under(plan)
    shades = np.log(image.values[cells]) if image.shading.values is None else image.shading.values[cells]
    departure = (shades - np.median(shades, axis=1, keepdims=True)) ** 2 * image.seen[cells]
    middle, level, paths = plan[np.argmax(np.diff(image.depths) @ departure)], image.tops[..., :2].reshape(-1, 2), []
    for axis in image.axes:
        sensors, corners = (image.sensors[:, :2] - middle) @ axis, (level - middle) @ axis
        ends = np.clip([sensors.min() - margin, sensors.max() + margin], corners.min(), corners.max())
        paths.append(middle + np.outer(ends, axis))
    return paths
