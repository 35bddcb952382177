"""The image of a closed body, or that on the user's own mesh: a section, or cuts through a solid."""

from typing import Any

import numpy as np

from backsolve.inverse.result import Result
from backsolve.report import marks, style
from backsolve.report.cuts import Cut, focus, is_closed, long_axis, plane_cut, used_electrodes, whole_section, window
from backsolve.report.shading import Shading, visibility

_NUMBERS = 32  # electrodes that are numbered round a section


def body_part(result: Result, shading: Shading) -> style.Part:
    if result.mesh.dimension == 3:
        return _solid(result, shading)
    cut, closed = whole_section(result), is_closed(result)
    width = 7.0 if closed and cut.slenderness > 0.5 else style.WIDTH
    aside = cut.slenderness > 0.5

    def draw(figure: Any) -> None:
        axes = figure.subplots()
        cut.draw(axes, shading.colours)
        draw_outline(axes, result)
        axes.plot(*cut.sensors.T, ".", color=style.INK, markersize=7 if closed else 4)
        if closed:
            _number(axes, result)
        marks.draw_interfaces(axes, result)
        marks.draw_logs(axes, result, shading, marks.log_places(result))
        marks.mark_suspects(axes, result)
        marks.legend_above(axes)
        axes.set(**cut.axis_names(result))
        crowded = aside and axes.get_legend() is not None
        axes.set_title(shading.headline(result), loc="right", fontsize=9, color=style.INK, pad=20 if crowded else 6)
        shading.draw_bar(axes, **({"location": "right", "shrink": 0.8, "aspect": 25} if aside else {"pad": 0.03}))

    height = 0.9 + min(0.72 * width * cut.slenderness, 6.5) if aside else 1.6 + 0.9 * width * cut.slenderness
    return style.Part(height, draw, width)


def draw_outline(axes: Any, result: Result) -> None:
    """Of a 2D mesh."""
    edges = result.mesh.points[result.mesh.facet_vertices(result.mesh.outer_facets)]
    edges = np.pad(edges, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    axes.plot(*edges.reshape(-1, 2).T, color=style.INK, linewidth=0.8)


def _number(axes: Any, result: Result) -> None:
    assert result.sensors is not None
    rows = used_electrodes(result)
    middle = np.average(result.mesh.centres, axis=0, weights=result.mesh.volumes)
    for row in rows[:: 1 + (len(rows) - 1) // _NUMBERS]:
        arm = result.sensors[row] - middle
        offset = 10.0 * arm / (np.linalg.norm(arm) or 1.0)
        axes.annotate(
            str(row + 1), result.sensors[row], offset, textcoords="offset points", ha="center", va="center", fontsize=8
        )


def _solid(result: Result, shading: Shading) -> style.Part:
    """Four cuts across the body, or level ones in the ground, and two upright ones through what stands out most."""
    assert result.sensors is not None
    values = np.log(result["resistivity"]) if shading.values is None else shading.values
    through = focus(result, (values - np.median(values)) ** 2 * visibility(result))
    (low, high), sensors = window(result), result.sensors[used_electrodes(result)]
    axis = long_axis(result)
    start, end = sensors[:, axis].min(), sensors[:, axis].max()
    if end - start < 0.3 * (high - low)[axis]:
        start, end = low[axis], high[axis] - 0.03 * (high - low)[axis]
    places = end - (end - start) * np.array([0.125, 0.375, 0.625, 0.875])
    places[np.argmin(np.abs(places - through[axis]))] = through[axis]
    across = [plane_cut(result, axis, at) for at in places]
    along = [plane_cut(result, other, through[other]) for other in (1, 0, 2) if other != axis]
    upright = min(cut.slenderness for cut in along) > 1.2
    columns = 2 if upright or across[0].slenderness < 0.7 else 4
    widths = [float((cut.high - cut.low)[0]) for cut in along]
    heights = [4 // columns * (0.7 + min(0.85 * style.WIDTH / columns * across[0].slenderness, 4.0))]
    heights += [1.7 + min(0.85 * style.WIDTH * widths[0] * along[0].slenderness / sum(widths), 4.0)]

    def draw(figure: Any) -> None:
        if upright:
            panels = figure.subplot_mosaic("abef;cdef", width_ratios=[1, 1, *[min(2.2 / along[0].slenderness, 2)] * 2])
            maps, sections = [panels[key] for key in "abcd"], [panels[key] for key in "ef"]
        else:
            upper, lower = figure.subfigures(2, height_ratios=heights)
            maps, sections = upper.subplots(4 // columns, columns).ravel(), lower.subplots(1, 2, width_ratios=widths)
        for axes, cut in zip([*maps, *sections], across + along, strict=True):
            _draw_cut(axes, result, cut, shading)
        marks.mark_suspects(maps[0], result, across[0].shown)
        marks.draw_logs(sections[0], result, shading, marks.log_places(result)[:, along[0].shown])
        figure.suptitle(shading.headline(result), x=0.99, ha="right", fontsize=9, color=style.INK)
        shading.draw_bar([*maps, *sections] if upright else sections)

    return style.Part(6.8 if upright else sum(heights) + 0.3, draw)


def _draw_cut(axes: Any, result: Result, cut: Cut, shading: Shading) -> None:
    cut.draw(axes, shading.colours)
    axes.plot(*cut.sensors.T, ".", color=style.INK, markersize=3)
    axes.set(**cut.axis_names(result))
    axes.set_title(cut.title, loc="left", fontsize=10)
    cut.thin_ticks(axes)
