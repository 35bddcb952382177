"""Writing a line as RES2DINV's general array, with resistances and with horizontal positions."""

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError
from backsolve.files.formats.geotomo import IP_FIRST
from backsolve.physics.resistivity.survey import halfspace
from backsolve.physics.resistivity.survey.data import POLE, Survey
from backsolve.physics.resistivity.survey.editing import distances

_ASIDE = 0.02  # the fraction of a line's length by which electrodes may lie off it; distances then barely change
_QUANTITIES = {"phase": "Phase Angle", "frequency effect": "Percent Frequency Effect", "metal factor": "Metal Factor"}


def write(survey: Survey, values: dict[str, Array], title: str) -> tuple[str, tuple[str, ...]]:
    """The text of the file, and notes on what it cannot hold."""
    if "r" not in values and "rhoa" not in values:
        raise InputError("RES2DINV's format needs resistances or apparent resistivities, and the survey has none")
    points, notes = _line(survey)
    if "r" not in values:
        notes.append("The apparent resistivities allow for the terrain, but RES2DINV takes them as a half-space's.")
    readings, signs = _poles_last(survey.readings)
    value = signs * values["r"] if "r" in values else values["rhoa"]
    usable = np.isfinite(value) & (readings[:, ::2] != POLE).all(axis=1)
    if not usable.any():
        raise InputError("no reading of the survey has a value")
    notes += [f"{(~usable).sum()} readings have no value, and are left out."] * bool((~usable).any())
    columns, blocks = [value], []
    if "ip" in values:
        quantity = _QUANTITIES.get(survey.ip_kind or "", "Chargeability")
        blocks += [quantity, survey.ip_unit or "MF", "0 0"]
        columns.append(values["ip"])
        missing = int(np.isnan(values["ip"][usable]).sum())
        notes += [f"{missing} readings have no IP value, and get 0, for the format has no mark for that."] * bool(
            missing
        )
        notes.append("The times or frequencies of the IP values are not known, and are written as 0.")
    if "err" in values:
        blocks += ["Error estimate for data present", "Type of error estimate (0=same unit as data)", "0"]
        columns.append(values["err"] * np.abs(value))
    if "err" in values and "ip" in values:
        columns.append(values.get("ip_err", np.zeros(len(value))))
        title = f"{title}: {IP_FIRST}"
    elif "ip_err" in values:
        notes.append("The IP errors are left out, for the format holds them only beside errors of the resistances.")
    notes += ["The stacking errors are left out."] * ("stacking_err" in values)
    gaps = np.diff(np.unique(points[:, 0]))
    lines = [
        f"Survey {title.replace('#', '').replace('!', '')}",
        f"{np.median(gaps) if len(gaps) else 1.0:.6g}",
        "11",
        "0",
    ]
    lines += ["Type of measurement (0=app. resistivity,1=resistance)", f"{'r' in values:d}", f"{usable.sum()}", "1"]
    lines += [f"{'ip' in values:d}", *blocks]
    for reading, rest in zip(readings[usable], np.nan_to_num(np.column_stack(columns))[usable], strict=True):
        real = reading[reading != POLE]
        lines.append(" ".join(f"{number:.15g}" for number in [len(real), *points[real].ravel(), *rest]))
    return "\n".join([*lines, *"0000"]) + "\n", tuple(notes)


def _line(survey: Survey) -> tuple[Array, list[str]]:
    """x and z of the electrodes of a straight line on the ground, and a note if x is not the survey's."""
    used = np.isin(np.arange(len(survey.electrodes)), survey.readings)
    if halfspace.buried(survey)[used].any() or survey.water is not None:
        raise InputError("RES2DINV's general array is for electrodes on dry ground; write the unified format")
    if survey.electrodes.shape[1] == 2:
        return survey.electrodes, []
    along, plan = distances(survey), survey.electrodes[:, :2] - survey.electrodes[:, :2].mean(axis=0)
    aside = plan @ np.linalg.svd(plan, full_matrices=False)[2][-1]
    if np.ptp(aside) > _ASIDE * np.ptp(along):
        raise InputError("RES2DINV's format is for a straight line, and this survey is none; write the unified format")
    return np.column_stack([along, survey.electrodes[:, 2]]), ["x is the horizontal distance along the line."]


def _poles_last(readings: Indices) -> tuple[Indices, Array]:
    """Readings of the same value but for a sign, in which a pole is B, or B and N, as the format has it."""
    pairs = readings.reshape(-1, 2, 2)
    turned = pairs[:, :, 0] == POLE
    pairs = np.where(turned[:, :, None], pairs[:, :, ::-1], pairs)
    reciprocal = (pairs[:, 1, 1] == POLE) & (pairs[:, 0, 1] != POLE)
    pairs = np.where(reciprocal[:, None, None], pairs[:, ::-1], pairs)
    return pairs.reshape(-1, 4), (-1.0) ** turned.sum(axis=1)
