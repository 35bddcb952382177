"""The later dates of a survey: each one's resistivity over the first date's, all on one scale."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from backsolve.arrays import Array, Indices
from backsolve.inverse.result import Result
from backsolve.inverse.stages import dates, ratios
from backsolve.mesh.layers import cell_layers
from backsolve.report import marks, style
from backsolve.report.bodies import draw_outline
from backsolve.report.cuts import Cut, focus, is_body, long_axis, plane_cut, used_electrodes, whole_section, window
from backsolve.report.shading import Shading, faded

_PANELS, _TILES = 8, 120  # dates that get axes of their own, and that get a tile each if there are more
_LEAST = 1.05  # the end of the scale, so that noise does not look like change
_FLATTEST = 0.1  # of a panel; a longer line is drawn with its heights stretched
_LABEL = "Resistivity over that of date 1"


def change_scale(result: Result, seen: Array) -> ScalarMappable:
    """Symmetric about 1 in the logarithm, and up to the strongest date's change, less a few cells."""
    reach = max(np.percentile(np.abs(np.log(ratio[seen > 0.5])), 99.5) for ratio in ratios(result).values())
    end = max(float(np.exp(reach)), _LEAST)
    return ScalarMappable(LogNorm(1.0 / end, end), "RdBu_r")


def change_part(result: Result, seen: Array) -> style.Part:
    """A section for each date, or in 3D two cuts through the strongest change."""
    scale, cuts = change_scale(result, seen), _cuts(result, seen)
    if len(dates(result)) > _PANELS:
        return _tiles(result, seen, scale, cuts)
    changes = ratios(result)
    shapes = [max(cut.slenderness, _FLATTEST) for cut in cuts]
    widths = [1.0 / shape for shape in shapes]  # at unit height
    if max(shapes) > 2.0:  # an upright column, beside which its cross-section is drawn smaller
        widths, across = [min(max(each, 0.25), 0.45) for each in widths], 3
    elif len(cuts) == 1:
        across = 1 if shapes[0] < (0.25 if len(changes) < 4 else 0.15) else 2 if shapes[0] < 0.7 else 3
    else:
        across = 1 if sum(widths) > 2.5 else 2
    across = min(across, len(changes))
    down, labels = -(-len(changes) // across), 0.7 * (1 if len(cuts) == 1 else 2 * across)
    width = min(style.WIDTH, labels + across * sum(widths) * 4.0)
    height = (width - labels) / across / sum(widths)

    def draw(figure: Any) -> None:
        grid = figure.subplots(down, across * len(cuts), squeeze=False, width_ratios=widths * across)
        panels = grid.reshape(-1, len(cuts))
        for index, (row, (number, ratio)) in enumerate(zip(panels, changes.items(), strict=False)):
            colours = faded(scale, ratio, seen)
            for axes, cut in zip(row, cuts, strict=True):
                _draw_panel(axes, result, cut, colours)
                names = cut.axis_names(result)
                axes.set_xlabel(names["xlabel"] * (index >= len(changes) - across))
                axes.set_ylabel(names["ylabel"] * (len(cuts) > 1 or index % across == 0))
                title = _title(result, number) if axes is row[0] else ""
                axes.set_title("\n".join(filter(None, (title, cut.title))), loc="left", fontsize=9)
        for axes in panels[len(changes) :].ravel():
            axes.remove()
        _draw_bar(scale, panels[: len(changes)].ravel(), 0.06 / down)

    return style.Part(1.1 + down * (height + 0.35 + 0.2 * len(cuts)), draw, width)


def _title(result: Result, number: int) -> str:
    stage = result.stages[f"date {number}"]
    return f"Date {number}, χ² = {stage.chi2:,.2f}" + ", not fitted" * (not stage.success)


def _draw_panel(axes: Any, result: Result, cut: Cut, colours: Array) -> None:
    cut.draw(axes, colours)
    axes.plot(*cut.sensors.T, ".", color=style.INK, markersize=2.5)
    cut.thin_ticks(axes)
    if cut.slenderness < _FLATTEST:
        axes.set(aspect="auto", box_aspect=_FLATTEST)
    if result.mesh.dimension == 2 and is_body(result):
        draw_outline(axes, result)
    elif result.mesh.dimension == 2 and result.mesh.shape is not None:
        surface = result.mesh.points[: result.mesh.shape[0] + 1].T
        axes.plot(*surface, color=style.INK, linewidth=0.7)
        marks.draw_water(axes, result, *surface)
    marks.draw_interfaces(axes, result)


def _draw_bar(scale: ScalarMappable, axes: Any, pad: float) -> None:
    Shading(np.empty(0), scale, _LABEL).draw_bar(axes, pad=pad)
    assert scale.colorbar is not None
    end = scale.get_clim()[1]
    ticks = end ** np.linspace(-0.95, 0.95, 7)
    digits = 2 if end > 2.0 else 3
    ticks = np.unique([float(f"{tick:.{digits - (digits == 3 and tick < 1.0)}g}") for tick in ticks])
    scale.colorbar.set_ticks(ticks.tolist(), labels=[f"{tick:g}" for tick in ticks])
    scale.colorbar.ax.xaxis.set_minor_locator(NullLocator())


def _cuts(result: Result, seen: Array) -> list[Cut]:
    if result.mesh.dimension == 2:
        return [whole_section(result)]
    assert result.sensors is not None
    through = focus(result, seen * sum(np.log(ratio) ** 2 for ratio in ratios(result).values()))
    (low, high), axis = window(result), long_axis(result)
    normal = min(
        (other for other in (1, 0, 2) if other != axis), key=lambda other: round(float((high - low)[other]), 3)
    )
    upright = plane_cut(result, normal, through[normal])
    if is_body(result):
        return [plane_cut(result, axis, through[axis]), upright]
    layers, depths = cell_layers(result.mesh)
    layer = layers[np.argmin(np.square(result.mesh.centres - through).sum(axis=1))]
    cells, sensors = np.flatnonzero(layers == layer), result.sensors[used_electrodes(result), :2]
    outlines = result.mesh.points[result.mesh.cells[cells][:, [0, 1, 3, 2]], :2]
    title = f"Depth {depths[layer : layer + 2].mean():.3g} m"
    return [Cut(outlines, cells, (0, 1), low[:2], high[:2], sensors, title), upright]


def _tiles(result: Result, seen: Array, scale: ScalarMappable, cuts: list[Cut]) -> style.Part:
    """Many dates as one picture of pixels, so that a date costs neither axes nor polygons."""
    numbers = list(dates(result))
    numbers = [numbers[i] for i in np.unique(np.linspace(0, len(numbers) - 1, _TILES).round().astype(int))]
    shapes = [max(cut.slenderness, _FLATTEST) for cut in cuts]
    slenderness = 1.0 / sum(1.0 / shape for shape in shapes)
    across = int(np.clip(np.ceil(np.sqrt(len(numbers) * (slenderness + 0.05))), 2, 12))
    gap, caption, down = 12, 26, -(-len(numbers) // across)
    height = max(int((1450 // across - gap * len(cuts)) * slenderness), 8)
    pixels = [
        _cells_of_pixels(cut, max(int(height / shape), 8), height) for cut, shape in zip(cuts, shapes, strict=True)
    ]
    tile = np.hstack([np.pad(each, ((caption, 0), (0, gap)), constant_values=-1) for each in pixels])
    sheet = np.full((down, len(tile), across, tile.shape[1], 3), 255, dtype=np.uint8)
    for index, number in enumerate(numbers):
        colours = np.vstack([faded(scale, result[f"ratio_{number}"], seen), np.ones(3)])
        sheet[index // across, :, index % across] = (255.0 * colours).astype(np.uint8)[tile]

    def draw(figure: Any) -> None:
        axes = figure.subplots()
        axes.imshow(sheet.reshape(down * len(tile), -1, 3), interpolation="nearest")
        for index, number in enumerate(numbers):
            text = f"Date {number}" + ", not fitted" * (not result.stages[f"date {number}"].success)
            axes.text(index % across * tile.shape[1], index // across * len(tile) + caption - 5, text, fontsize=7)
        axes.set_axis_off()
        extents = [
            ", ".join(f"{result.axes[a]} from {c.low[i]:.6g} to {c.high[i]:.6g}" for i, a in enumerate(c.shown))
            + f" m ({c.title})" * bool(c.title)
            + " m" * (not c.title)
            for c in map(_rounded, cuts)
        ]
        axes.set_title("Each date shows " + ";\n".join(extents), loc="left", fontsize=9)
        _draw_bar(scale, [axes], 0.02)

    return style.Part(1.5 + 0.97 * style.WIDTH * down * len(tile) / (across * tile.shape[1]), draw)


def _rounded(cut: Cut) -> Cut:
    digits = 1 - int(np.floor(np.log10((cut.high - cut.low).min())))
    return replace(cut, low=cut.low.round(digits) + 0.0, high=cut.high.round(digits) + 0.0)


def _cells_of_pixels(cut: Cut, width: int, height: int) -> Indices:
    """The cell under each pixel, or −1. It is found by painting each cell in the colour that spells its number."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure = Figure((width, height), dpi=1, facecolor="black")
    figure.set_layout_engine("none")
    axes, numbers = figure.add_axes((0.0, 0.0, 1.0, 1.0)), 1 + np.arange(len(cut.cells))
    digits = np.column_stack([numbers >> shift & 255 for shift in (0, 8, 16)])
    replace(cut, cells=numbers - 1).draw(axes, digits / 255.0)
    axes.set_aspect("auto")
    axes.set_axis_off()
    (canvas := FigureCanvasAgg(figure)).draw()  # type: ignore[no-untyped-call]
    painted = np.asarray(canvas.buffer_rgba())[..., :3] @ np.array([1, 2**8, 2**16])  # type: ignore[no-untyped-call]
    return np.asarray(np.append(-1, cut.cells)[np.where(painted > len(numbers), 0, painted)])
