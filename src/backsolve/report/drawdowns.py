"""The drawdowns of pumping tests against time."""

import numpy as np
from matplotlib.figure import Figure

from backsolve.inverse.result import Result
from backsolve.report import style

_MOST_TESTS = 12


def draw_drawdowns(result: Result) -> Figure:
    """A panel for each test: dots are readings, and lines the model."""
    test, well, time = (result.labels[key] for key in ("test", "well", "time"))
    shown = np.unique(test)[:_MOST_TESTS]
    columns = len(shown) if len(shown) <= 4 else 3 + (len(shown) > 9)
    rows = -(-len(shown) // columns)
    figure = style.figure(0.4 + 2.6 * rows, min(style.WIDTH, 3.0 + 3.0 * columns))
    lines = {}
    for place, number in enumerate(shown):
        axes = figure.add_subplot(rows, columns, place + 1)
        for each in np.unique(well[test == number]):
            own = np.flatnonzero((test == number) & (well == each))
            own, colour = own[np.argsort(time[own])], f"C{int(each - 1) % 10}"
            axes.semilogx(time[own], result.observed[own], ".", color=colour, markersize=4)
            lines[int(each)] = axes.plot(time[own], result.predicted[own], color=colour, linewidth=1)[0]
        axes.set_title(f"Test {number:.0f}", loc="left", fontsize=10)
        axes.set(xlabel=f"Time ({result.unknowns['transmissivity'].unit.partition('/')[2]})")
        axes.set(ylabel="" if place % columns else "Drawdown (m)")
        axes.spines[["top", "right"]].set_visible(False)
    if len(lines) <= 10:
        order = sorted(lines)
        figure.legend(
            [lines[each] for each in order],
            list(map(str, order)),
            title="Well",
            loc="outside right upper",
            frameon=False,
        )
    numbers = [f"{name} = {u.values[0]:.4g} {u.unit}" for name, u in result.unknowns.items() if u.kind == "scalar"]
    figure.suptitle(",   ".join(numbers[:2]), fontsize=10, color=style.INK)
    return figure
