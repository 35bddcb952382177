"""The kind, unit and sign of IP values: what is known of them, what is assumed, and how they are converted."""

from dataclasses import replace

import numpy as np

from backsolve.physics.resistivity.survey.data import Survey

UNITS = {"V/V": ("mV/V", 1e3), "%": ("mV/V", 10.0), "mV/V": ("mV/V", 1.0), "s": ("ms", 1e3), "ms": ("ms", 1.0)}
"""For each unit that is known, the usual unit of its quantity, and its size in that."""
UNITS |= {"rad": ("mrad", 1e3), "mrad": ("mrad", 1.0), "deg": ("mrad", 1e3 * np.pi / 180.0)}


def stated_or_assumed(survey: Survey) -> tuple[str, str, tuple[str, ...]]:
    """The kind and unit of a survey's IP values, and a note on what the survey leaves open. An angle is a phase."""
    assert survey.ip is not None
    kind, unit, notes = survey.ip_kind, survey.ip_unit, []
    if unit is None:
        lagging = kind is None and (survey.ip < 0.0).sum() > 4 * (survey.ip > 0.0).sum()
        unit = "mrad" if lagging or kind == "phase" else "%" if kind == "frequency effect" else "mV/V"
        notes = [f"The IP values have no stated unit, and are taken as {unit}."]
    if unit not in UNITS:
        kind = kind or "chargeability"
        notes = [f"The IP values are taken as a {kind} in {unit!r}, which is no known unit, and so is not converted."]
    elif kind != "metal factor" and UNITS[unit][0] == "mrad":
        kind = "phase"
    elif kind in (None, "phase"):
        kind = "chargeability"
    return str(kind), unit, tuple(notes)


def with_stated_unit(survey: Survey, unit: str) -> Survey:
    """The survey with its IP values, as they stand, taken to be in the unit that the user states."""
    if survey.ip is None or survey.ip_unit == unit:
        return survey
    stated = replace(survey, ip_unit=unit)
    note = f"The IP values are taken as {unit}, as --ip-unit says, and not as {survey.ip_unit}."
    return replace(stated, ip_kind=stated_or_assumed(stated)[0]).noting(*[note] * (survey.ip_unit is not None))


def is_negative(survey: Survey) -> bool:
    """Whether most IP values are. Ground delays the voltage, so phases that are count a lag as negative."""
    return survey.ip is not None and bool((survey.ip < 0.0).sum() > (survey.ip > 0.0).sum())


def scaled(survey: Survey, factor: float, unit: str | None) -> Survey:
    """The survey with its IP values multiplied by this factor, which puts them in this unit."""
    assert survey.ip is not None
    error = None if survey.ip_error is None else abs(factor) * survey.ip_error
    return replace(survey, ip=factor * survey.ip + 0.0, ip_error=error, ip_unit=unit)


def in_usual_unit(survey: Survey) -> Survey:
    """The survey with its IP values as other programs take them, and notes on what is assumed and changed.

    A phase is in mrad and positive for a lag, and a chargeability is in mV/V or ms.
    """
    if survey.ip is None:
        return survey
    kind, unit, notes = stated_or_assumed(survey)
    if kind == "metal factor":
        return survey
    usual, factor = UNITS[unit] if unit in UNITS and kind != "frequency effect" else (unit, 1.0)
    notes += (f"The {kind} is converted from {unit} to {usual}.",) * (usual != unit)
    if kind == "phase" and is_negative(survey):
        factor = -factor
        notes += ("Most phases are negative, so the sign is turned: a positive phase is a lag of the voltage.",)
    return replace(scaled(survey, factor, usual), ip_kind=kind).noting(*notes)
