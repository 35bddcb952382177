"""Pictures of an equation's unknowns and states: curves in 1D, maps in 2D, and slices in 3D."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from backsolve.arrays import Array
from backsolve.inverse.result import Recovered, Result
from backsolve.report import style

_MOST_SENSORS, _MOST_DATA, _ARROWS = 500, 2000, 16


def draw_fields(result: Result) -> Figure:
    """A panel for each unknown that varies in space or time, and then for each state of a system.

    Numbers go in the title; alone, they get their fit.
    """
    fields = {name: unknown for name, unknown in result.unknowns.items() if unknown.kind != "scalar"}
    numbers = [f"{name} = {u.values[0]:.6g}" for name, u in result.unknowns.items() if u.kind == "scalar"]
    dimension, extent = result.mesh.dimension, np.ptp(result.mesh.points, axis=0)
    first, width, height = max(len(fields), 1), 8.0, 3.2
    if dimension == 2 and (result.fields or any(unknown.kind != "history" for unknown in fields.values())):
        height = min(5.5, 1.0 + 7.0 * float(extent[1] / extent[0]))
        width = max(4.0, min(9.0, 2.0 + height * float(extent[0] / extent[1])))
    count = first + len(result.fields)
    columns = 2 if result.fields and dimension == 2 and height > 5.0 else 1
    rows, scale = -(-count // columns), 0.75 if columns > 1 else 1.0
    figure = style.figure(scale * height * rows, style.WIDTH if dimension == 3 else scale * width * columns)
    if result.fields:  # the compressed layout would squeeze a curve into the shape of a map
        figure.set_layout_engine("constrained", wspace=0.06)
    figure.suptitle(",   ".join([*numbers, f"χ² = {result.chi2:.3g}"]), fontsize=10, color=style.INK)
    if not fields:
        _data(figure.add_subplot(rows, 3 if dimension == 3 else columns, (1, 3) if dimension == 3 else 1), result)
    for index, (name, unknown) in enumerate(fields.items()):
        _panel(figure, (rows, columns, index), result, unknown, f"{name} ({unknown.unit})" if unknown.unit else name)
    for index, (name, values) in enumerate(result.fields.items(), first):
        _state(figure, (rows, columns, index), result, name, values)
    return figure


def _is_curve(result: Result, unknown: Recovered) -> bool:
    straight = unknown.kind == "boundary" and result.mesh.dimension == 2 and np.ptp(unknown.points, axis=0).min() == 0
    return bool(unknown.points.shape[1] == 1 or straight)


def _panel(
    figure: Figure, slot: tuple[int, int, int], result: Result, unknown: Recovered, label: str, colours: Any = None
) -> Any:
    """Draw in the `slot` (rows, columns, index from 0). Returns the axes; in 3D a row of three."""
    (rows, columns, index), label = slot, label.replace("$", r"\$")
    if result.mesh.dimension == 3 and unknown.kind not in ("boundary", "history"):
        axes: Any = [figure.add_subplot(rows, 3, 3 * index + i + 1) for i in range(3)]
        style.colour_bar(_slices(axes, result, unknown, colours), axes, label)
        return axes
    across: Any = (columns, index + 1)
    if result.mesh.dimension == 3 and result.fields:  # on the grid of the states' slices
        across = 3, 3 * index + 3 if unknown.kind == "boundary" else (3 * index + 1, 3 * index + 3)
    axes = figure.add_subplot(rows, *across)
    if _is_curve(result, unknown):
        _curve(axes, result, unknown, label)
    else:
        drawn = _map(axes, result, unknown)
        drawn.set_cmap(colours)
        style.colour_bar(drawn, axes, label)
    return axes


def _state(figure: Figure, slot: tuple[int, int, int], result: Result, name: str, values: Array) -> None:
    """A scalar, or its real part; a vector's magnitude, and in 2D arrows for the direction of a real one."""
    points, complex_ = result.mesh.points, np.iscomplexobj(values)
    if values.size > len(points):
        shown, label, colours = np.linalg.norm(values, axis=1), f"|{name}|", "YlGnBu"
    else:
        shown, label, colours = values.real.ravel(), f"Re {name}" if complex_ else name, "YlGnBu"
    state = Recovered("nodes", shown, points)
    if shown.min() < -0.1 * shown.max() < 0.0 and shown.max() > -0.1 * shown.min():
        reach = float(np.percentile(np.abs(shown), 99.0)) or float(shown.max())  # less the peak at a point source
        state, colours = replace(state, colour_range=(-reach, reach)), "RdBu_r"
    label += ", experiment 1" * ("experiment" in result.labels) + ", at the end" * ("t" in result.labels)
    axes = _panel(figure, slot, replace(result, sensors=None), state, label, colours)
    if values.ndim == 2 and values.shape[1] == 2 and not complex_ and shown.any():
        _arrows(axes, points, values)


def _arrows(axes: Any, points: Array, vectors: Array) -> None:
    """At the vertices nearest to a coarse lattice. The longest nearly reaches the next."""
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    counts = np.maximum(np.round(_ARROWS * extent / extent.max()), 3)
    lattice = np.meshgrid(*((np.arange(count) + 0.5) / count for count in counts))
    at = np.unique(KDTree(points).query(low + extent * np.reshape(lattice, (2, -1)).T)[1])
    scale = np.linalg.norm(vectors, axis=1).max() / (0.8 * extent.max() / _ARROWS)
    looks = {"color": style.INK, "edgecolor": "white", "linewidth": 0.3, "width": 0.005, "pivot": "middle"}
    axes.quiver(*points[at].T, *vectors[at].T, angles="xy", scale_units="xy", scale=scale, **looks)


def _data(axes: Any, result: Result) -> None:
    times, shown = result.labels.get("t"), slice(None, None, 1 + len(result.observed) // _MOST_DATA)
    x = np.arange(1, len(result.observed) + 1) if times is None or np.isnan(times).any() else times
    axes.plot(x[shown], result.observed[shown], "o", color=style.MUTED, fillstyle="none", label="observed")
    axes.plot(x[shown], result.predicted[shown], ".", color=style.ACCENT, label="predicted")
    axes.set(xlabel="t" if x is times else "Datum", ylabel="Value")
    axes.legend(frameon=False, fontsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def _scale(unknown: Recovered) -> Any:
    if unknown.colour_range and not unknown.logarithmic:
        return Normalize(*unknown.colour_range)
    return style.colour_scale(unknown.values, unknown.logarithmic)


def _curve(axes: Any, result: Result, unknown: Recovered, label: str) -> None:
    axis = int(np.ptp(unknown.points, axis=0).argmax())
    x, values = unknown.points[:, axis], unknown.values
    if unknown.kind in ("cells", "zones"):
        order = np.argsort(result.mesh.centres[:, 0])
        axes.stairs(
            unknown.on_cells(values, result.mesh)[order],
            np.sort(result.mesh.points[:, 0]),
            baseline=None,
            color=style.ACCENT,
        )
    else:
        axes.plot(np.sort(x), values[np.argsort(x)], color=style.ACCENT)
    if unknown.kind == "boundary":
        label += f" on {result.axes[1 - axis]} = {unknown.points[0, 1 - axis]:g}"
        axes.margins(x=0.0)
    axes.set(xlabel="t" if unknown.kind == "history" else result.axes[axis], ylabel=label)
    axes.spines[["top", "right"]].set_visible(False)


def _map(axes: Any, result: Result, unknown: Recovered) -> Any:
    mesh, shown = result.mesh, [0, 1]
    if unknown.kind == "boundary":
        shown = sorted(np.argsort(-np.ptp(unknown.points, axis=0))[:2])
        drawn = _on_boundary(axes, result, unknown, unknown.points[:, shown])
    elif unknown.kind == "nodes":
        triangles = mesh.cells[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3) if mesh.element.box else mesh.cells
        values = unknown.values[: len(mesh.points)]
        drawn = axes.tripcolor(*mesh.points.T, triangles, values, norm=_scale(unknown), shading="gouraud")
    else:
        outlines = mesh.points[mesh.cells[:, [0, 1, 3, 2]] if mesh.element.box else mesh.cells]
        values = unknown.on_cells(unknown.values, mesh)
        drawn = axes.add_collection(
            PolyCollection(list(outlines), array=values, norm=_scale(unknown), antialiased=False, linewidths=0)
        )
    placed = result.sensors is not None and result.sensors.shape[1] == mesh.dimension
    if result.sensors is not None and placed and len(sensors := np.unique(result.sensors, axis=0)) <= _MOST_SENSORS:
        axes.plot(
            *sensors[:, shown].T, ".", color="white", markeredgecolor=style.INK, markeredgewidth=0.4, markersize=5
        )
    low, high = mesh.points.min(axis=0)[shown], mesh.points.max(axis=0)[shown]
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.set(xlabel=result.axes[shown[0]], ylabel=result.axes[shown[1]])
    axes.ticklabel_format(useOffset=False)
    return drawn


def _on_boundary(axes: Any, result: Result, unknown: Recovered, places: Array) -> Any:
    """A surface that is seen whole from one side is filled. Any other boundary gets a dot for each vertex."""
    mesh = result.mesh
    if mesh.dimension == 3 and len(np.unique(places, axis=0)) == len(places):
        numbers = np.full(len(mesh.points), -1)
        numbers[KDTree(mesh.points).query(unknown.points)[1]] = np.arange(len(places))
        facets = numbers[mesh.facet_vertices(mesh.outer_facets)]
        facets = facets[(facets >= 0).all(axis=1)]
        triangles = facets[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3) if mesh.element.box else facets
        return axes.tripcolor(*places.T, triangles, unknown.values, norm=_scale(unknown), shading="gouraud")
    return axes.scatter(*places.T, c=unknown.values, norm=_scale(unknown), marker="s", clip_on=False, zorder=3)


def _slices(panels: list[Any], result: Result, unknown: Recovered, colours: Any) -> Any:
    """Three planes through the cell that differs most from the rest."""
    mesh, scale = result.mesh, _scale(unknown)
    values = unknown.on_cells(unknown.values, mesh)
    shades = np.asarray(scale(values))
    through = mesh.centres[np.argmax(np.abs(shades - np.median(shades)))]
    low, high, tree = mesh.points.min(axis=0), mesh.points.max(axis=0), KDTree(mesh.centres)
    radii = np.linalg.norm(mesh.points[mesh.cells] - mesh.centres[:, None], axis=2).max(axis=1)
    for axes, (a, b, normal) in zip(panels, ((0, 1, 2), (0, 2, 1), (1, 2, 0)), strict=True):
        pixels = np.full((200, 200, 3), through[normal])
        pixels[..., a], pixels[..., b] = np.meshgrid(*(np.linspace(low[i], high[i], 200) for i in (a, b)))
        distance, cell = tree.query(pixels)
        image = np.where(distance <= 1.5 * radii[cell], values[cell], np.nan)
        drawn = axes.imshow(image, colours, norm=scale, origin="lower", extent=(low[a], high[a], low[b], high[b]))
        axes.set(xlabel=result.axes[a], ylabel=result.axes[b])
        axes.set_title(f"{result.axes[normal]} = {through[normal]:.4g}", fontsize=10)
    return drawn
