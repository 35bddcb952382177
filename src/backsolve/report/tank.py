"""The image of a tank, its classes and its contacts."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Patch
from matplotlib.ticker import MaxNLocator

from backsolve.inverse.result import Result
from backsolve.report import style

_CLASSES = {"water": "#f7f7f7", "resistive": "#2166ac", "conductive": "#b2182b"}


def draw_tank(result: Result) -> Figure:
    image, contact, water = result.unknowns["conductivity"], result.unknowns["contact"], result["water"][0]
    radius, classes = float(np.linalg.norm(contact.points[0])), result.images.get("classes")
    figure = style.figure(3.6, 8.0 if classes is None else 11.0)
    figure.set_layout_engine("constrained")
    panels = figure.subplots(1, 2 if classes is None else 3)
    reach = max(1.2, image.values.max() / water, water / image.values.min())
    scale = LogNorm(water / reach, water * reach)
    drawn = panels[0].tripcolor(
        *result.mesh.points.T, result.mesh.cells, image.values, norm=scale, cmap="RdBu_r", shading="gouraud"
    )
    style.colour_bar(drawn, panels[0], f"Conductivity ({image.unit})", shrink=0.8)
    _wall(
        panels[0], result, radius, f"χ² = {result.chi2:,.2f}" + ("" if result.success else "; the data are not fitted")
    )
    if classes is not None:
        colours = ListedColormap(list(_CLASSES.values()))
        shown = panels[1].imshow(
            classes, colours, vmin=0, vmax=2, extent=(-radius, radius) * 2, interpolation="nearest"
        )
        shown.set_clip_path(_wall(panels[1], result, radius, "Classes"))
        keys = [Patch(color=colour, label=name) for name, colour in _CLASSES.items() if name != "water"]
        panels[1].legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0.0), ncols=2, frameon=False)
    panels[-1].semilogy(np.arange(len(contact.values)) + 1, contact.values, "o", color=style.ACCENT, markersize=4)
    panels[-1].set(xlabel="Electrode", ylim=(contact.values.min() / 3.0, contact.values.max() * 3.0), box_aspect=0.8)
    panels[-1].set_title(f"Contact impedance ({contact.unit})", fontsize=10)
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    panels[-1].spines[["top", "right"]].set_visible(False)
    return figure


def _wall(axes: Any, result: Result, radius: float, title: str) -> Any:
    places = result.unknowns["contact"].points
    axes.plot(*places.T, ".", color=style.INK, markersize=4)
    for index in range(0, len(places), 1 + (len(places) - 1) // 16):
        axes.text(*1.1 * places[index], str(index + 1), ha="center", va="center", fontsize=7, color=style.INK)
    axes.set(xlim=(-1.18 * radius, 1.18 * radius), ylim=(-1.18 * radius, 1.18 * radius), aspect="equal")
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()
    return axes.add_patch(Circle((0.0, 0.0), radius, fill=False, color=style.MUTED, linewidth=0.8))
