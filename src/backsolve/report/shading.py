"""The colours of a survey's cells: of its resistivity or its polarization, faded where the readings see little."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from scipy.spatial import KDTree

from backsolve.arrays import Array
from backsolve.inverse.result import Result
from backsolve.inverse.stages import polarization_name
from backsolve.report import style

RESISTIVITY = "Resistivity (Ω·m)"
_FITTED = 1.5


@dataclass(frozen=True, eq=False)
class Shading:
    """What a picture of the image shows: the red, green and blue of each cell, and the scale that they are on.

    Cuts pass through what stands out among the `values`, and the headline gives this `fit`. By default both are the
    resistivity's.
    """

    colours: Array
    scale: ScalarMappable
    label: str
    values: Array | None = None
    fit: Result | None = None

    def draw_bar(self, axes: Any, **placing: Any) -> None:
        extend = "max" if self.scale.norm.vmin == 0.0 else "both"
        placing = {"location": "bottom", "shrink": 0.6, "aspect": 35, "extend": extend} | placing
        style.colour_bar(self.scale, axes, self.label, **placing)

    def headline(self, result: Result) -> str:
        fit = self.fit or result
        # A result takes on the status of a later stage that failed, and then only its chi2 speaks for its own fit.
        inherited = any(not stage.success for name, stage in fit.stages.items() if name != "logs")
        fitted = fit.success or (inherited and fit.chi2 <= _FITTED)
        outliers = fit.estimates.get("n_outliers", 0)
        count = f"{len(fit.observed):,} {'readings' if self.fit is None else 'IP values'}, "
        chi2 = f"χ² = {fit.chi2:,.2f}" + "; the data are not fitted" * (not fitted)
        return count + f"{outliers:,} set aside, " * bool(outliers) + chi2


def visibility(result: Result) -> Array:
    """From 0, where the data see nothing, to 1.

    Coverage falls with distance everywhere, as resolution does. So a cell is judged by the coverage of a body
    as large as its distance from the electrodes, against that of the well-seen cells. A closed section is all seen.
    """
    image = result.unknowns["resistivity"]
    if "coverage" not in image.extras or result.sensors is None or result.axes == "xy":
        return np.ones_like(image.values)
    sensors = KDTree(np.unique(result.sensors, axis=0))
    spacing = np.median(sensors.query(sensors.data, 2)[0][:, 1])
    seen = image.extras["coverage"] * (sensors.query(image.points)[0] + 2.0 * spacing) ** 1.2
    return np.asarray(np.clip((np.log10(seen / np.percentile(seen, 75) + 1e-30) + 1.3) / 0.8, 0.0, 1.0))


def faded(scale: ScalarMappable, values: Array, seen: Array) -> Array:
    """The colours go white where nothing is seen."""
    return np.asarray(1.0 - (1.0 - scale.to_rgba(values)[:, :3]) * (0.07 + 0.93 * seen[:, None]))


def resistivity_scale(result: Result, values: Array) -> ScalarMappable:
    """The colour scale that the user fixed, or else one that spans these values."""
    fixed = result.unknowns["resistivity"].colour_range
    return ScalarMappable(LogNorm(*fixed) if fixed else style.colour_scale(values, True, 1.0), style.COLOURS)


def resistivity_shading(result: Result, seen: Array) -> Shading:
    """Cells of a fixed region have no coverage, but they are known, so they do not fade."""
    image = result.unknowns["resistivity"]
    scale = resistivity_scale(result, image.values[seen > 0.5])
    if result.state.get("setting", {}).get("regions") is not None and "coverage" in image.extras:
        seen = np.where(image.extras["coverage"] == 0.0, 1.0, seen)
    return Shading(faded(scale, image.values, seen), scale, RESISTIVITY)


def polarization_scale(values: Array) -> ScalarMappable:
    """Linear, and from zero unless some values are negative."""
    low, high = np.percentile(values, [1.0, 99.0])
    return ScalarMappable(
        Normalize(min(low, 0.0), max(float(high), 1.5 * float(np.median(values)), 0.0) or 1.0), "plasma"
    )


def polarization_shading(result: Result, seen: Array) -> Shading | None:
    if (name := polarization_name(result)) is None:
        return None
    image = result.unknowns[name]
    scale, label = polarization_scale(image.values[seen > 0.5]), f"{name.capitalize()} ({image.unit})"
    return Shading(faded(scale, image.values, seen), scale, label, image.values, result.stages["ip"])
