"""A survey before any inversion: its pseudosection and its electrodes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from backsolve.arrays import Array
from backsolve.physics.resistivity.bodies.rings import flat_axis
from backsolve.physics.resistivity.meshing.geometry_2d import dimension
from backsolve.physics.resistivity.survey import halfspace
from backsolve.physics.resistivity.survey.data import POLE, Survey
from backsolve.physics.resistivity.survey.editing import distances
from backsolve.report import style

_MOST = 50_000  # readings that are drawn


def _centres(survey: Survey, coordinate: Array) -> Array:
    """Midway between the centres of the current pair and of the potential pair, without the poles."""
    real = (survey.readings != POLE).reshape(-1, 2, 2)
    sums = np.where(real, coordinate[survey.readings].reshape(-1, 2, 2), 0.0).sum(axis=2)
    return np.asarray((sums / np.maximum(real.sum(axis=2), 1)).mean(axis=1))


def draw_survey(survey: Survey, title: str) -> Figure:
    """The apparent resistivities, the IP values if there are any, and the electrodes with their numbers from 1."""
    rhoa = halfspace.apparent_resistivities(survey)
    panels = [(np.where(rhoa > 0, rhoa, np.nan), "Apparent resistivity (Ω·m)", True)]
    if survey.ip is not None:
        name = (survey.ip_kind or "").capitalize() or "IP"
        panels.append((survey.ip, f"{name} ({survey.ip_unit})" if survey.ip_unit else name, False))
    panels = [panel for panel in panels if np.isfinite(panel[0]).any()]
    is_map, along = dimension(survey) == 3, distances(survey)
    figure = style.figure(3.0 * len(panels) + (5.0 if is_map else 2.5))
    figure.set_layout_engine("constrained")
    heights = [3.0] * len(panels) + [5.0 if is_map else 2.0]
    rows = figure.subplots(len(heights), squeeze=False, sharex=not is_map, height_ratios=heights)[:, 0]
    in_holes = bool(halfspace.buried(survey).any())
    places = np.vstack([survey.electrodes, np.full(survey.electrodes.shape[1], np.nan)])[survey.readings]
    depths = halfspace.median_depths(np.linalg.norm(places[:, [0, 0, 1, 1]] - places[:, [2, 3, 2, 3]], axis=2))
    x, y = _centres(survey, along), _centres(survey, survey.electrodes[:, -1]) if in_holes else depths
    for axes, (values, label, logarithmic) in zip(rows, panels, strict=False):
        shown = np.flatnonzero(np.isfinite(values))[:: 1 + len(values) // _MOST]
        scale: Normalize = style.colour_scale(values[shown], logarithmic, 1.0)
        size = float(np.clip(20_000 / len(shown), 4.0, 50.0))
        drawn = axes.scatter(x[shown], y[shown], size, values[shown], marker="s", norm=scale, linewidths=0)
        style.colour_bar(drawn, axes, label, pad=0.01)
        axes.set(ylabel="Mean height of the electrodes (m)" if in_holes else "Pseudodepth (m)")
        axes.set_xlabel("x (m)" if is_map else "")
        if not in_holes:
            axes.set_ylim(1.08 * y[shown].max() or 1.0, 0.0)
    _draw_electrodes(rows[-1], survey, along, is_map)
    rows[0].set_title(title, loc="left", fontsize=10, parse_math=False)
    return figure


def draw_ring(survey: Survey, title: str) -> Figure:
    """The electrodes round a body, whose readings have no pseudodepth. A column is seen along each axis."""
    points, used = survey.electrodes, np.isin(np.arange(len(survey.electrodes)), survey.readings)
    views = [(0, 1)] if points.shape[1] == 2 else [(0, 1), (0, 2), (1, 2)]
    if points.shape[1] == 3 and (across := flat_axis(points[used])) is not None:
        views = [view for view in views if across not in view]
    figure = style.figure(5.5, min(6.0 * len(views), style.WIDTH))
    figure.set_layout_engine("constrained")
    for axes, view in zip(figure.subplots(1, len(views), squeeze=False)[0], views, strict=True):
        places = points[:, view]
        axes.plot(*places[used].T, "o", color=style.INK, markersize=4)
        axes.plot(*places[~used].T, "x", color="#c0392b", markersize=4)
        for row in np.unique(places.round(6), axis=0, return_index=True)[1][:: 1 + len(points) // 200]:
            axes.annotate(str(row + 1), places[row], (3, 3), textcoords="offset points", fontsize=7)
        axes.set(xlabel=f"{'xyz'[view[0]]} (m)", ylabel=f"{'xyz'[view[1]]} (m)")
        spans = np.ptp(places, axis=0)
        axes.set_aspect("equal" if spans.max() < 2.0 * spans.min() else "auto")
        axes.margins(0.08)
    figure.suptitle(title, fontsize=10, parse_math=False)
    return figure


def _draw_electrodes(axes: Axes, survey: Survey, along: Array, is_map: bool) -> None:
    x, y = survey.electrodes.T[:2] if is_map else (along, survey.electrodes[:, -1])
    used, buried = np.isin(np.arange(len(x)), survey.readings), halfspace.buried(survey)
    for chosen, marker, colour, label in (
        (used & ~buried, "v", style.INK, "on the surface"),
        (used & buried, "o", style.ACCENT, "buried"),
        (~used, "x", "#c0392b", "in no reading"),
    ):
        if chosen.any():
            axes.plot(x[chosen], y[chosen], marker, color=colour, markersize=4, label=f"{chosen.sum()} {label}")
    step = next((step for step in (1, 2, 5, 10, 20, 50, 100) if len(x) <= 40 * step), 500)
    for row in {0, *range(step - 1, len(x), step)}:
        axes.annotate(
            str(row + 1),
            (x[row], y[row]),
            (9, -2) if buried[row] else (0, 5),
            textcoords="offset points",
            ha="center",
            fontsize=6,
        )
    axes.set(xlabel="x (m)" if is_map else "Distance (m)", ylabel="y (m)" if is_map else "Height (m)")
    axes.margins(y=0.15)
    axes.ticklabel_format(useOffset=False, style="plain")
    if is_map:
        axes.set_aspect("equal", "datalim")
    axes.legend(frameon=False, fontsize=8, ncols=3, loc="lower left", bbox_to_anchor=(0.0, 1.0), borderaxespad=0.0)
