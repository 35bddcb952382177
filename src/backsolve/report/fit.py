"""How well a result fits, and how it got there."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from backsolve.inverse.result import Result
from backsolve.report import style


def draw_fit(result: Result, quantity: str = "") -> Figure:
    """`quantity` names the data, unless they are a survey's readings."""
    figure = style.figure(3.3)
    cross, spread, course = figure.subplots(1, 3)

    apparent = "rhoa_observed" in result.labels
    observed = result.labels["rhoa_observed"] if apparent else result.observed
    predicted = result.labels["rhoa_predicted"] if apparent else result.predicted
    outliers = result.labels.get("outlier", np.zeros(len(observed))) > 0
    shown, residual = np.flatnonzero(~outliers)[:: 1 + len(observed) // 20_000], result.residual[~outliers]
    ends = observed[shown].min(), observed[shown].max()
    cross.plot(ends, ends, color=style.MUTED, linewidth=0.8)
    cross.plot(observed[shown], predicted[shown], ".", color=style.ACCENT, markersize=3, alpha=0.6)
    if outliers.any():
        cross.plot(observed[outliers], predicted[outliers], "x", color=style.OUTLIER, markersize=3, label="outlier")
        cross.legend(frameon=False, fontsize=8, handlelength=1)
    unit = " ρa (Ω·m)" if apparent else f" {quantity}".rstrip()
    cross.set(xlabel=f"Observed{unit}", ylabel=f"Predicted{unit}")
    if apparent:
        low, high = observed.min(), observed.max()
        cross.set(xlim=(low / 1.1, 1.1 * high), xscale="log", yscale="log")
        style.plain_log_ticks(cross.xaxis, low, 30.0 * high if high > 30.0 * low else high)
        style.plain_log_ticks(cross.yaxis, *ends)

    reach = max(4.0, float(np.percentile(np.abs(residual), 99)))
    bins = np.linspace(-reach, reach, 41)
    spread.hist(np.clip(residual, -reach, reach), bins.tolist(), density=True, color=style.ACCENT)
    z = np.linspace(-4.0, 4.0, 200)
    spread.plot(z, np.exp(-(z**2) / 2.0) / np.sqrt(2.0 * np.pi), color=style.INK, linewidth=1, label="expected")
    spread.set(xlabel="Residual (standard deviations)", ylabel="Density")
    spread.legend(frameon=False, fontsize=8, handlelength=1)

    chi2 = np.maximum([record.chi2 for record in result.history], 1e-30)
    course.axhline(1.0, color=style.MUTED, linewidth=0.8, linestyle="--")
    course.semilogy(chi2, "o-", color=style.ACCENT, markersize=4)
    course.plot(result.best, chi2[result.best], "o", color=style.INK, fillstyle="none", markersize=9, label="shown")
    course.set(xlabel="Iteration", ylabel="χ²")
    course.xaxis.set_major_locator(MaxNLocator(integer=True))
    course.legend(frameon=False, fontsize=8)

    for axes, title in (
        (cross, "Observed against predicted"),
        (spread, "Residuals"),
        (course, "Convergence"),
    ):
        axes.set_title(title, loc="left", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    return figure
