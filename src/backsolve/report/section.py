"""The resistivity section of a line, and its pseudosections."""

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from backsolve.arrays import Array
from backsolve.inverse.result import Result
from backsolve.report import style

COLOURS = ListedColormap(colormaps["turbo"](np.linspace(0.05, 0.95, 256)))  # no pale band, to be told from fading


def visibility(result: Result) -> Array:
    """From 0, where the data see nothing, to 1.

    Coverage falls with distance everywhere, as resolution does. So a cell is judged by the coverage of a body
    as large as its distance from the electrodes, against that of the well-seen cells.
    """
    image = result.unknowns["resistivity"]
    if "coverage" not in image.extras or result.sensors is None:
        return np.ones_like(image.values)
    sensors = KDTree(np.unique(result.sensors, axis=0))
    spacing = np.median(sensors.query(sensors.data, 2)[0][:, 1])
    seen = image.extras["coverage"] * (sensors.query(image.points)[0] + 2.0 * spacing) ** 1.2
    return np.asarray(np.clip((np.log10(seen / np.percentile(seen, 75) + 1e-30) + 1.3) / 0.8, 0.0, 1.0))


def faded(scale: ScalarMappable, values: Array, seen: Array) -> Array:
    """Red, green and blue, which go white where nothing is seen."""
    return np.asarray(1.0 - (1.0 - scale.to_rgba(values)[:, :3]) * (0.07 + 0.93 * seen[:, None]))


def headline(result: Result) -> str:
    fit = f"χ² = {result.chi2:,.2f}" + ("" if result.success else "; the data are not fitted")
    return f"{len(result.observed):,} readings, {fit}"


def draw_section(result: Result) -> Figure:
    mesh, image, seen = result.mesh, result.unknowns["resistivity"], visibility(result)
    assert mesh.shape is not None and result.sensors is not None
    across, down = mesh.shape
    x, z = mesh.points.T.reshape(2, down + 1, across + 1)
    figure = style.figure(min(1.7 + 0.9 * style.WIDTH * float(np.ptp(z) / np.ptp(x)), 9.0))
    axes = figure.subplots()
    scale = style.colour_scale(image.values[seen > 0.5], logarithmic=True, cut=1.0)
    drawn = ScalarMappable(scale, COLOURS)
    axes.pcolormesh(x, z, faded(drawn, image.values, seen).reshape(down, across, 3))
    axes.plot(x[0], z[0], color=style.INK, linewidth=0.9, clip_on=False)
    axes.plot(*result.sensors.T, ".", color=style.INK, markersize=4)
    axes.set(aspect="equal", xlabel="Distance (m)", ylabel="Elevation (m)", xlim=(x.min(), x.max()))
    axes.set_ylim(z.min(), z.max() + 0.015 * np.ptp(x))
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title(headline(result), loc="right", fontsize=9, color=style.INK)
    style.colour_bar(
        drawn, axes, "Resistivity (Ω·m)", location="bottom", shrink=0.6, aspect=35, pad=0.03, extend="both"
    )
    return figure


def draw_pseudosections(result: Result) -> Figure | None:
    """Observed, predicted and their difference. None for boreholes, whose readings have no such place."""
    assert result.sensors is not None and result.mesh.shape is not None
    surface = result.mesh.points[: result.mesh.shape[0] + 1]
    if (np.interp(result.sensors[:, 0], *surface.T) - result.sensors[:, 1] > 1e-3 * np.ptp(surface[:, 0])).any():
        return None
    along = np.append(np.nan, result.sensors[:, 0])
    x = along[np.column_stack([result.labels[name] for name in "abmn"]).astype(int)]
    middle = (np.nanmean(x[:, :2], axis=1) + np.nanmean(x[:, 2:], axis=1)) / 2.0
    depth = _median_depth(np.abs(x[:, [0, 0, 1, 1]] - x[:, [2, 3, 2, 3]]))
    observed, predicted = result.labels["rhoa_observed"], result.labels["rhoa_predicted"]
    scale = style.colour_scale(observed, logarithmic=True, cut=1.0)
    figure = style.figure(6.4)
    panels = figure.subplots(3, sharex=True, sharey=True)
    size = float(np.clip(330.0 / len(result.sensors), 2.0, 8.0)) ** 2
    drawn = []
    for axes, title, values, norm, colours in (
        (panels[0], "Observed", observed, scale, COLOURS),
        (panels[1], "Predicted", predicted, scale, COLOURS),
        (panels[2], "Residual", result.residual, Normalize(-4.0, 4.0), "RdBu_r"),
    ):
        drawn.append(axes.scatter(middle, depth, size, values, marker="s", cmap=colours, norm=norm, linewidths=0))
        axes.set_title(title, loc="left", fontsize=10)
        axes.set_ylabel("Pseudodepth (m)")
    panels[2].set(xlabel="Distance (m)", ylim=(1.06 * depth.max(), 0.0), facecolor="#eef1f4")
    panels[2].ticklabel_format(useOffset=False, style="plain")
    style.colour_bar(drawn[0], panels[:2], "Apparent resistivity (Ω·m)", pad=0.015, aspect=30, extend="both")
    style.colour_bar(drawn[2], panels[2], "Standard deviations", pad=0.015, aspect=14, extend="both")
    return figure


def _median_depth(distances: Array) -> Array:
    """The depth above which uniform ground gives half the signal (Edwards 1977), from AM, AN, BM and BN."""

    def below(depth: Array) -> Array:
        return np.asarray(np.nan_to_num(1.0 / np.hypot(distances, 2.0 * depth[:, None] + 1e-9)) @ [1, -1, -1, 1])

    low, high = np.zeros(len(distances)), np.nanmax(distances, axis=1)
    half = below(low) / 2.0
    for _ in range(20):
        middle = (low + high) / 2.0
        deeper = np.abs(below(middle)) > np.abs(half)
        low, high = np.where(deeper, middle, low), np.where(deeper, high, middle)
    return low
