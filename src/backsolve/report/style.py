"""What all figures share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from backsolve.arrays import Array

WIDTH = 10.0  # inches
INK, ACCENT, MUTED = "#1f2933", "#1f6f8b", "#8896a4"
OUTLIER = "#d55e00"
COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0.0, 0.97, 256)))
"""For resistivity. It grows steadily lighter, so it reads in grey and with any colour blindness."""


def figure(height: float, width: float = WIDTH) -> Figure:
    return Figure(figsize=(width, height), dpi=150, layout="compressed")


@dataclass(frozen=True)
class Part:
    """A picture of this size in inches, which `draw` puts on a figure or on a part of one."""

    height: float
    draw: Callable[[Any], None]
    width: float = WIDTH


def stack(parts: Sequence[Part]) -> Figure:
    """One under another. Each is laid out on a figure of its own, for the layout engine tangles those of one figure."""
    heights = [part.height for part in parts]
    whole = figure(sum(heights), width := max(part.width for part in parts))
    if len(parts) == 1:
        return _drawn(parts[0], whole)
    whole.set_layout_engine("none")
    hosts = whole.subfigures(len(parts), height_ratios=heights, hspace=0.0, squeeze=False)[:, 0]
    for part, host in zip(parts, hosts, strict=True):
        alone = _drawn(part, figure(part.height, width))
        engine = alone.get_layout_engine()
        assert engine is not None
        engine.execute(alone)
        part.draw(host)
        _copy_layout(alone, host)
    return whole


def _drawn(part: Part, alone: Figure) -> Figure:
    part.draw(alone)
    if alone.subfigs:  # the compressed layout takes only one grid of axes
        alone.set_layout_engine("constrained")
    return alone


def _copy_layout(source: Any, target: Any) -> None:
    for first, second in zip(source.subfigs, target.subfigs, strict=True):
        second.bbox_relative.set_points(first.bbox_relative.get_points())
        _copy_layout(first, second)
    for first, second in zip(_own_axes(source), _own_axes(target), strict=True):
        second.set_position(first.get_position(original=True))
        second.set_in_layout(True)
        second.set_anchor(first.get_anchor())
    for first, second in zip(source.texts, target.texts, strict=True):
        second.set_position(first.get_position())


def _own_axes(host: Any) -> list[Any]:
    """Not those of its parts."""
    return [axes for axes in host.axes if axes.figure is host]


def colour_scale(values: Array, logarithmic: bool, cut: float = 0.0) -> Normalize:
    """Spans the values less `cut` per cent at each end, but never so little that noise looks like structure."""
    low, high = np.percentile(values, [cut, 100.0 - cut])
    if logarithmic and low > 0:
        widen = max(1.0, 1.5 * low / high) ** 0.5
        return LogNorm(low / widen, high * widen)
    margin = 0.0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1.0
    return Normalize(low - margin, high + margin)


def plain_log_ticks(axis: Any, low: float, high: float) -> None:
    """1, 2, 5, 10 and not powers of ten."""
    decades = np.log10(high / low)
    steps = (1.0,) if decades > 3.5 else (1.0, 2.0, 5.0) if decades > 0.9 else (1.0, 1.2, 1.5, *range(2, 9))
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def colour_bar(drawn: Any, axes: Any, label: str, **placing: Any) -> None:
    bar = np.ravel(axes)[0].figure.colorbar(drawn, ax=axes, label=label, **placing)
    if isinstance(drawn.norm, LogNorm):
        assert drawn.norm.vmin and drawn.norm.vmax
        plain_log_ticks(
            bar.ax.xaxis if bar.orientation == "horizontal" else bar.ax.yaxis,
            drawn.norm.vmin,
            drawn.norm.vmax,
        )
