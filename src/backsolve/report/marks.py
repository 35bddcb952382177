"""What is drawn over a survey's image: suspect electrodes, water, interfaces and logs."""

from typing import Any

import numpy as np
from matplotlib.patheffects import withStroke

from backsolve.arrays import Array
from backsolve.inverse.result import Result
from backsolve.report import style
from backsolve.report.shading import RESISTIVITY, Shading

_WATER, _WATER_LINE = "#d3e9f5", "#3d8fbf"


def mark_suspects(axes: Any, result: Result, shown: tuple[int, int] = (0, 1)) -> None:
    """By default at their first two coordinates: in the section of a line, or on the map of a 3D survey."""
    assert result.sensors is not None
    if rows := [number - 1 for number in result.estimates.get("suspects", ())]:
        places = result.sensors[rows][:, shown]
        axes.plot(*places.T, "X", color=style.OUTLIER, markersize=7, label="suspect electrode")


def water_level(result: Result) -> float:
    """Minus infinity without water."""
    return float(result.overlays["water"][0]) if "water" in result.overlays else -np.inf


def draw_water(axes: Any, result: Result, distance: Array, bed: Array) -> None:
    """Between a section's surface and the level."""
    if not (wet := bed < (level := water_level(result))).any():
        return
    label = f"water, {result['water'][0]:.3g} Ω·m"
    axes.fill_between(
        distance, bed, level, wet, interpolate=True, fc=_WATER, ec=_WATER_LINE, lw=0.8, label=label, zorder=0.5
    )


def draw_interfaces(axes: Any, result: Result) -> None:
    if "interfaces" in result.overlays:
        edges = np.pad(result.overlays["interfaces"], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        halo = [withStroke(linewidth=2.2, foreground="white")]
        axes.plot(*edges.reshape(-1, 2).T, color=style.INK, linewidth=0.9, path_effects=halo, label="known interface")


def log_places(result: Result) -> Array:
    """The centres of the cells that logs have sampled."""
    if "logs" not in result.stages:
        return np.empty((0, result.mesh.dimension))
    return np.column_stack([result.stages["logs"].labels[axis] for axis in result.axes])


def boreholes(result: Result) -> Array:
    """Where logs begin, in the plan of a 3D survey. The centres of one log's cells stray as the cells grow."""
    places, found = log_places(result), np.empty((0, 2))
    assert result.sensors is not None
    for place in places[np.argsort(-places[:, 2]), :2]:
        if (np.linalg.norm(found - place, axis=1) > 0.1 * np.ptp(result.sensors[:, :2], axis=0).max()).all():
            found = np.vstack([found, place])
    return found


def draw_logs(axes: Any, result: Result, shading: Shading, places: Array, rows: Any = slice(None)) -> None:
    """These `rows` of the logs, at these places. Over the resistivity they have the colours of what was logged."""
    if len(places):
        logged = shading.scale.to_rgba(result.stages["logs"].observed[rows])
        colours = logged if shading.label == RESISTIVITY else "none"
        axes.scatter(*places.T, 22, colours, marker="s", edgecolors="white", linewidths=1.6, zorder=3)
        axes.scatter(*places.T, 22, colours, marker="s", edgecolors=style.INK, linewidths=0.6, zorder=3, label="log")


def legend_above(axes: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        placing = {"loc": "lower left", "bbox_to_anchor": (0.0, 1.0), "borderaxespad": 0}
        axes.legend(frameon=False, fontsize=8, ncols=5, columnspacing=1.2, **placing)
