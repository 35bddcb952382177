"""The second stage of a job with induced polarization, which needs no further solve of the ground's equation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from backsolve.arrays import Array, Mask
from backsolve.errors import InputError
from backsolve.inverse.maps import Box
from backsolve.inverse.objective import Point
from backsolve.inverse.observations import Observations
from backsolve.inverse.problem import Problem
from backsolve.inverse.regularizers import H1, Regularizer
from backsolve.inverse.result import Record, Result
from backsolve.methods.driver import solve, solve_with_unknown_errors
from backsolve.methods.reduced.newton_cg import GaussNewton
from backsolve.physics.resistivity.forward.polarization import Polarization, PolarizationModel
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.physics.resistivity.survey.ip_values import stated_or_assumed
from backsolve.progress import log
from backsolve.workflows.resistivity.setting import of_same_kind
from backsolve.workflows.resistivity.stages import with_stage

_SHARES = {"mV/V": 1000.0, "%": 100.0, "V/V": 1.0}  # the whole voltage, in each unit
_RIGHT_ANGLES = {"mrad": 500.0 * np.pi, "rad": np.pi / 2.0, "deg": 90.0}
_DEFAULT_ERROR = 0.05  # of each value, and of their median
_REACH = 0.25  # of the image's depth: the distance over which it returns to the background where no data see it
_LEAST_ERROR = 0.01  # of those, for the model is of first order


def polarization_of(survey: Survey) -> Polarization:
    """What the survey's IP values are. Raises an error if there are none to invert."""
    if survey.ip is None or not np.nan_to_num(survey.ip).any():
        raise InputError("the survey has no IP values; if another file has them, give it as --ip FILE (join_surveys)")
    if survey.ip_kind == "metal factor":
        raise InputError("a metal factor is no property of the ground; export the frequency effect or the phase")
    kind, unit, _ = stated_or_assumed(survey)
    if kind == "phase":
        return Polarization("phase", unit, _RIGHT_ANGLES.get(unit, np.inf), False)
    saturates = unit in _SHARES and survey.ip_kind != "frequency effect"
    return Polarization("chargeability", unit, _SHARES[unit] if saturates else np.inf, saturates)


def with_polarization(
    result: Result,
    resistive: Point,
    survey: Survey,
    regularizer: Regularizer,
    uncertainty: bool,
    progress: Callable[[Record], None] | None,
) -> Result:
    """The result with the chargeability or the phase, given the last iterate for the resistivity of this survey."""
    kind = polarization_of(survey)
    used, values, sd, notes = _data(survey, kind, result.labels["outlier"] > 0)
    log.info("Induced polarization, as %s:", kind.name)
    model = PolarizationModel(resistive, np.flatnonzero(used), survey.readings[used], kind)
    start = min(max(float(np.median(values)), 0.1 * float(np.median(np.abs(values) + sd))), 0.5 * kind.most)
    prior, maps = of_same_kind(regularizer, start), None
    if isinstance(prior, H1):
        # Under a logarithm high values are cheap, and a body that the data barely reach grows without end.
        background = max(float(np.percentile(values, 25)), 0.2 * start)
        reach = _REACH * float(np.ptp(result.mesh.points[:, -1])) if not result.state["setting"]["closed"] else np.inf
        prior, maps = replace(prior, reference=background, mass=prior.mass or reach**-2.0), Box(0.0, 0.99 * kind.most)
    problem = Problem(
        model,
        Observations(None, values, sd),
        prior,
        maps=maps,
        start=start,
        robust=resistive.objective.problem.robust,
        estimate_errors=True,
        plausible=(-1.0, min(100.0 * float(np.percentile(np.abs(values) + sd, 98)), 0.999 * kind.most)),
    )
    if survey.ip_error is not None and (survey.ip_error[used] > 0.0).any():
        stage = solve(problem, GaussNewton(tolerance=0.02), progress=progress)
    else:
        stage = solve_with_unknown_errors(problem, progress)
    if uncertainty:
        from backsolve.uncertainty.posterior import Posterior

        stage = replace(Posterior(problem, stage).annotated(), notes=stage.notes)
    found = stage.unknowns[kind.name]
    extras = {name: column for name, column in found.extras.items() if name != "coverage"}
    unknowns = result.unknowns | {kind.name: replace(found, unit=kind.unit, extras=extras)}
    notes += [f"IP: {note}" for note in stage.notes]
    result = replace(result, unknowns=unknowns, notes=(*result.notes, *notes))
    return with_stage(result, "ip", replace(stage, labels={"error": sd} | stage.labels), f"IP: {stage.message}")


def _data(survey: Survey, kind: Polarization, outliers: Mask) -> tuple[Mask, Array, Array, list[str]]:
    """The readings that are used, their values, their errors, and notes."""
    assert survey.ip is not None
    notes = list(stated_or_assumed(survey)[2])
    if survey.ip_kind == "frequency effect":
        notes.append("The frequency effect is imaged as a chargeability, in its own unit.")
    used = np.ones(len(survey.ip), dtype=bool)
    for unusable, reason in (
        (np.isnan(survey.ip), "there is no value"),
        (~(np.abs(survey.ip) < kind.most), "the value is out of its physical range"),
        (outliers, "the resistance is an outlier"),
    ):
        notes += [f"IP leaves out {(used & unusable).sum()} readings: {reason}."] * bool((used & unusable).any())
        used &= ~unusable
    if not survey.ip[used].any():
        raise InputError(" ".join(["no usable IP value is left.", *notes]))
    values = survey.ip[used]
    if kind.name == "phase" and np.median(values) < 0.0:
        values = -values
        notes.append("Most phases are negative, so the sign is turned: a positive phase is a lag of the voltage.")
    elif np.median(values) < 0.0:
        notes.append("Most chargeabilities are negative, which ground rarely gives; is their sign reversed?")
    stated = np.full(len(values), np.nan) if survey.ip_error is None else survey.ip_error[used]
    known = np.isfinite(stated) & (stated > 0.0)
    size = np.hypot(values, np.median(np.abs(values[values != 0.0])))
    least = _LEAST_ERROR * size
    if not known.any():
        note = f"No errors of the IP values are given, so they are estimated, as {100 * _DEFAULT_ERROR:g} % or more."
        return used, values, _DEFAULT_ERROR * size, [*notes, note]
    if not known.all():
        notes.append(f"{(~known).sum()} IP values have no positive error, and get the median of the others.")
    stated = np.where(known, stated, np.median(stated[known]))
    if (raised := int((stated < least).sum())) > 0.1 * len(values):
        notes.append(f"{raised} IP errors are less than the model's own, and are raised to {100 * _LEAST_ERROR:g} %.")
    return used, values, np.maximum(stated, least), notes
