"""The fit of vector and complex data, component by component."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from backsolve.arrays import Array, Indices
from backsolve.inverse.result import Result
from backsolve.report import style

CAPTION = (
    "Each component of the data, or its real and imaginary part, in one experiment. Data in time are those of one "
    "sensor. A map shows the residuals, which should have no pattern."
)
_COLUMNS, _MOST_PANELS, _MOST_SITES = 2, 8, 200


def parts_of(result: Result) -> dict[str, Indices]:
    """The rows of each component and each real or imaginary part, by name. Data that have neither give nothing."""
    if not {"component", "imaginary"} & result.labels.keys():
        return {}
    absent = np.full(len(result.observed), np.nan)
    columns = [np.nan_to_num(result.labels.get(key, absent), nan=-1.0) for key in ("set", "component", "imaginary")]
    found: dict[str, Indices] = {}
    for values in product(*map(np.unique, columns)):
        number, component, imaginary = map(int, values)
        words = [f"set {number}"] * (number > 0) + [f"component {component}"] * (component > 0)
        words += [("real part", "imaginary part")[imaginary]] if imaginary >= 0 else []
        if len(rows := np.flatnonzero((np.transpose(columns) == values).all(axis=1))):
            found[", ".join(words)] = rows
    return found


def draw_parts(result: Result) -> Figure | None:
    """A panel for each part of the data, or None if they have no parts."""
    if not (parts := list(parts_of(result).items())[:_MOST_PANELS]):
        return None
    rows = -(-len(parts) // _COLUMNS)
    figure = style.figure(3.4 * rows)
    figure.set_layout_engine("constrained")
    for index, (name, data) in enumerate(parts):
        _panel(figure.add_subplot(rows, _COLUMNS, index + 1), result, name, data)
    return figure


def _labels(result: Result, names: Any, rows: Indices) -> dict[str, Array]:
    """Those of these labels that the rows have."""
    found = {name: result.labels[name][rows] for name in names if name in result.labels}
    return {name: column for name, column in found.items() if not np.isnan(column).any()}


def _panel(axes: Any, result: Result, title: str, rows: Indices) -> None:
    for numbers in _labels(result, ["experiment"], rows).values():
        rows, title = rows[numbers == numbers.min()], f"{title}, experiment {numbers.min():g}"
    if any(np.ptp(times) for times in _labels(result, "t", rows).values()):
        strongest = np.argmax(np.abs(result.observed[rows]))
        places = _labels(result, "xyz", rows)
        rows = rows[np.all([np.ones(len(rows)), *(each == each[strongest] for each in places.values())], axis=0)]
        title += f", at ({', '.join(f'{each[strongest]:.4g}' for each in places.values())})" * bool(places)
    varied = {name: column for name, column in _labels(result, "txyz", rows).items() if np.ptp(column)}
    axes.set_title(title[:1].upper() + title[1:], loc="left", fontsize=10)
    if len(varied) == 2 and len(rows) > _MOST_SITES:
        size = min(60.0, 25_000.0 / len(rows))
        drawn = axes.scatter(*varied.values(), size, result.residual[rows], "s", "RdBu_r", vmin=-4, vmax=4, lw=0)
        axes.set(aspect="equal", **dict(zip(("xlabel", "ylabel"), varied, strict=True)))
        style.colour_bar(drawn, axes, "Residual (standard deviations)")
        return
    label, along = varied.popitem() if len(varied) == 1 else ("Sensor", np.arange(1, len(rows) + 1))
    order = np.argsort(along)[:: 1 + len(rows) // 2000]
    axes.plot(along[order], result.observed[rows[order]], "o", color=style.MUTED, fillstyle="none", label="observed")
    axes.plot(along[order], result.predicted[rows[order]], color=style.ACCENT, label="predicted")
    if label == "Sensor":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=label, ylabel="Value")
    axes.legend(frameon=False, fontsize=8)
    axes.spines[["top", "right"]].set_visible(False)
