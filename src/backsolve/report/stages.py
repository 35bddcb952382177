"""The report's account of a survey's further data: its polarization, its logs and its later dates."""

from html import escape

import numpy as np
from matplotlib.figure import Figure

from backsolve.errors import percent
from backsolve.inverse.result import Result
from backsolve.inverse.stages import dates, own_chi2, polarization_name
from backsolve.report import style
from backsolve.report.shading import visibility


def stage_facts(result: Result) -> dict[str, str]:
    facts = {}
    if "water" in result.unknowns:
        facts["Water"] = f"{result['water'][0]:.4g} Ω·m, up to {result.overlays['water'][0]:g} m"
    if "logs" in result.stages:
        facts["χ² of the readings"] = f"{own_chi2(result):,.2f}"
        facts["χ² of the logs"] = f"{own_chi2(result.stages['logs']):,.2f}"
    if (name := polarization_name(result)) is not None:
        stage = result.stages["ip"]
        aside = np.count_nonzero(stage.labels["outlier"])
        facts["χ² of the IP"] = f"{stage.chi2:,.2f}"
        facts["IP values"] = f"{len(stage.observed):,}" + f", {aside:,} set aside" * bool(aside)
        facts["Median IP error"] = f"{np.median(stage.labels['error']):.2g} {result.unknowns[name].unit}"
    return facts | ({"Dates": str(1 + len(dates(result)))} if dates(result) else {})


def date_table(result: Result) -> str:
    """The fit of each later date, and the range of its change among the cells that are seen."""
    heads = ["Date", "Status", "χ²", "Readings", "Set aside", "Error", "Least ratio", "Greatest", "Suspect electrodes"]
    rows, seen = ["<th>".join(["<table><tr>", *heads])], visibility(result) > 0.5
    for number, stage in dates(result).items():
        ratio = result[f"ratio_{number}"][seen]
        cells = [str(number), stage.status.replace("_", " "), f"{stage.chi2:,.2f}", f"{len(stage.observed):,}"]
        cells += [f"{np.count_nonzero(stage.labels['outlier']):,}", percent(float(np.median(stage.labels["error"])))]
        cells += [f"{ratio.min():.3g}", f"{ratio.max():.3g}"]
        cells += [", ".join(map(str, stage.estimates.get("suspects", ()))) or "none"]
        rows.append("<td>".join(["<tr>", *map(escape, cells)]))
    return "\n".join([*rows, "</table>"])


def draw_log_fit(result: Result) -> Figure:
    """What was logged in each cell, and what the image has there."""
    logs = result.stages["logs"]
    heights, aside, spread = logs.labels[result.axes[-1]], logs.labels["outlier"] > 0, np.exp(logs.labels["error"])
    figure = style.figure(3.6)
    axes = figure.subplots()
    axes.hlines(heights, logs.observed / spread, logs.observed * spread, color=style.MUTED, linewidth=1.0)
    axes.plot(logs.observed, heights, "s", color=style.INK, fillstyle="none", markersize=5, label="log")
    axes.plot(logs.predicted, heights, "o", color=style.ACCENT, markersize=4, label="image")
    if aside.any():
        axes.plot(logs.observed[aside], heights[aside], "x", color=style.OUTLIER, label="outlier")
    axes.set(xscale="log", xlabel="Resistivity (Ω·m)", ylabel="y (m)" if result.axes == "xy" else "Elevation (m)")
    style.plain_log_ticks(axes.xaxis, *axes.get_xlim())
    axes.legend(frameon=False, fontsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    return figure
