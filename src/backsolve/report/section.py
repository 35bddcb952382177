"""The resistivity section of a line, and its pseudosections."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from backsolve.arrays import Array
from backsolve.inverse.result import Result
from backsolve.inverse.stages import polarization_name
from backsolve.physics.resistivity.survey.halfspace import median_depths
from backsolve.report import marks, style
from backsolve.report.shading import Shading, polarization_scale, resistivity_scale, resistivity_shading, visibility

_PANEL, _MOST_PANELS = 100, 12  # electrodes in one panel of a long line, and panels


def investigated_depth(depths: Array, seen: Array) -> Array:
    """For each column of `seen`, whose rows lie at `depths`, the depth at which it last falls through one half.

    That is NaN where the data see beyond the last row.
    """
    seen = np.vstack([seen[:-1], seen[-2:].min(axis=0)])  # the last row answers for all the ground below it too
    last = len(seen) - 1 - np.argmax(seen[::-1] >= 0.5, axis=0)
    below, columns = np.minimum(last + 1, len(seen) - 1), np.arange(seen.shape[1])
    part = (seen[last, columns] - 0.5) / np.maximum(seen[last, columns] - seen[below, columns], 1e-9)
    found = depths[last] + np.clip(part, 0.0, 1.0) * (depths[below] - depths[last])
    return np.select([seen[-1] >= 0.5, (seen >= 0.5).any(axis=0)], [np.nan, found], 0.0)


def panels(low: float, high: float, longest: float) -> list[tuple[float, float]]:
    """The range cut into equal stretches of `longest` at most, unless it is only a third longer than that."""
    count = 1 if high - low < 1.35 * longest else min(int(np.ceil((high - low) / longest)), _MOST_PANELS)
    return list(pairwise(np.linspace(low, high, count + 1).tolist()))


def draw_section(result: Result) -> Figure:
    return style.stack([section_part(result, resistivity_shading(result, visibility(result)))])


def section_part(result: Result, shading: Shading) -> style.Part:
    """To scale, with the depth of investigation. A long line is cut into panels, one under another."""
    mesh, seen = result.mesh, visibility(result)
    assert mesh.shape is not None and result.sensors is not None
    across, down = mesh.shape
    x, z = mesh.points.T.reshape(2, down + 1, across + 1)
    depths, middles = z[0, 0] - z[:, 0], (x[0, 1:] + x[0, :-1]) / 2.0
    stretches = panels(x.min(), x.max(), float(max(12.0 * depths[-1], _PANEL * np.ptp(x) / len(result.sensors))))
    shown = [slice(max(np.searchsorted(x[0], a) - 1, 0), np.searchsorted(x[0], b) + 1) for a, b in stretches]
    length = stretches[0][1] - stretches[0][0]
    level, sensors = marks.water_level(result), result.sensors
    heights = [float(max(z[:, columns].max(), level) - z[:, columns].min()) + 0.015 * length for columns in shown]
    colours = shading.colours.reshape(down, across, 3)
    reached = investigated_depth((depths[1:] + depths[:-1]) / 2.0, seen.reshape(down, across))

    def draw(figure: Any) -> None:
        rows = figure.subplots(len(shown), squeeze=False, height_ratios=heights)[:, 0]
        for axes, stretch, columns, height in zip(rows, stretches, shown, heights, strict=True):
            axes.pcolormesh(x[:, columns], z[:, columns], colours[:, columns.start : columns.stop - 1])
            axes.plot(x[0], z[0], color=style.INK, linewidth=0.9)
            axes.plot(*sensors.T, ".", color=style.INK, markersize=4)
            line = np.interp(middles, x[0], z[0]) - reached
            axes.plot(middles, line, "--", color=style.INK, linewidth=1.0, label="depth of investigation")
            marks.draw_water(axes, result, x[0], z[0])
            marks.draw_interfaces(axes, result)
            marks.draw_logs(axes, result, shading, marks.log_places(result))
            marks.mark_suspects(axes, result)
            bottom = z[:, columns].min()
            axes.set(aspect="equal", ylabel="Elevation (m)", xlim=stretch, ylim=(bottom, bottom + height))
            axes.ticklabel_format(useOffset=False, style="plain")
            axes.spines[["top", "right"]].set_visible(False)
        rows[-1].set_xlabel("Distance (m)")
        rows[0].set_title(shading.headline(result), loc="right", fontsize=9, color=style.INK)
        marks.legend_above(rows[0])
        shading.draw_bar(rows, pad=0.03 / len(rows))

    return style.Part(1.2 + sum(0.4 + min(0.9 * style.WIDTH * height / length, 7.4) for height in heights), draw)


def draw_pseudosections(result: Result, ip: bool = False) -> Figure | None:
    """Observed, predicted and their difference, of ρa or of the IP. None for boreholes, which have no pseudodepth."""
    fit = result.stages["ip"] if ip else result
    assert result.sensors is not None and result.mesh.shape is not None
    surface = result.mesh.points[: result.mesh.shape[0] + 1]
    if (np.interp(result.sensors[:, 0], *surface.T) - result.sensors[:, 1] > 1e-3 * np.ptp(surface[:, 0])).any():
        return None
    along = np.append(np.nan, result.sensors[:, 0])
    x = along[np.column_stack([fit.labels[name] for name in "abmn"]).astype(int)]
    middle = (np.nanmean(x[:, :2], axis=1) + np.nanmean(x[:, 2:], axis=1)) / 2.0
    depth = median_depths(np.abs(x[:, [0, 0, 1, 1]] - x[:, [2, 3, 2, 3]]))
    outliers = fit.labels.get("outlier", np.zeros(len(fit.observed))) > 0
    if ip and (name := polarization_name(result)) is not None:
        observed, predicted, label = fit.observed, fit.predicted, f"Apparent {name} ({result.unknowns[name].unit})"
        scale = polarization_scale(observed[~outliers])
    else:
        observed, predicted = fit.labels["rhoa_observed"], fit.labels["rhoa_predicted"]
        scale, label = resistivity_scale(result, observed[~outliers]), "Apparent resistivity (Ω·m)"
    figure = style.figure(6.4)
    rows = figure.subplots(3, sharex=True, sharey=True)
    size = float(np.clip(330.0 / len(result.sensors), 2.0, 8.0)) ** 2
    drawn = []
    for axes, title, values, norm, colours in (
        (rows[0], "Observed", observed, scale.norm, scale.cmap),
        (rows[1], "Predicted", predicted, scale.norm, scale.cmap),
        (rows[2], "Residual", fit.residual, Normalize(-4.0, 4.0), "RdBu_r"),
    ):
        drawn.append(axes.scatter(middle, depth, size, values, marker="s", cmap=colours, norm=norm, linewidths=0))
        if outliers.any() and axes is not rows[1]:
            places = middle[outliers], depth[outliers]
            axes.scatter(
                *places, max(0.5 * size, 14.0), "white", marker="X", edgecolors="black", lw=0.5, label="outlier"
            )
        axes.set_title(title, loc="left", fontsize=10)
        axes.set_ylabel("Pseudodepth (m)")
    if outliers.any():
        rows[0].legend(frameon=False, fontsize=8, loc="lower right", bbox_to_anchor=(1.0, 1.0), borderaxespad=0)
    rows[2].set(xlabel="Distance (m)", ylim=(1.06 * depth.max(), 0.0), facecolor="#eef1f4")
    rows[2].ticklabel_format(useOffset=False, style="plain")
    style.colour_bar(drawn[0], rows[:2], label, pad=0.015, aspect=30, extend="both")
    style.colour_bar(drawn[2], rows[2], "Standard deviations", pad=0.015, aspect=14, extend="both")
    return figure
