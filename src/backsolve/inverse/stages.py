"""Reading the parts of a survey's result: its polarization, its dates and the fit of each stage."""

import numpy as np

from backsolve.arrays import Array
from backsolve.inverse.result import Result


def is_survey(result: Result) -> bool:
    """Whether it is the image of a resistivity survey."""
    return "rhoa_observed" in result.labels


def polarization_name(result: Result) -> str | None:
    """The unknown that the stage "ip" found, if there is one."""
    if "ip" not in result.stages:
        return None
    return "phase" if "phase" in result.unknowns else "chargeability"


def dates(result: Result) -> dict[int, Result]:
    """The fit of each later date, by its number."""
    return {int(name.split()[1]): stage for name, stage in result.stages.items() if name.startswith("date ")}


def ratios(result: Result) -> dict[int, Array]:
    """Each later date's resistivity over the first date's, by its number."""
    return {number: result[f"ratio_{number}"] for number in dates(result)}


def first_unknowns(result: Result) -> int:
    """The number of values that the first solve found."""
    later = {polarization_name(result), *(f"ratio_{number}" for number in dates(result))}
    return sum(len(unknown.values) for name, unknown in result.unknowns.items() if name not in later)


def own_chi2(stage: Result) -> float:
    """The chi2 of just the data that it holds, less the outliers. Its history may be that of a joint fit."""
    kept = stage.labels.get("outlier", np.zeros(len(stage.residual))) == 0
    return float(np.mean(stage.residual[kept if kept.any() else ~kept] ** 2))
