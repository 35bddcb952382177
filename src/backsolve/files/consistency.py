"""The one check of a file against itself, for all formats.

A file's apparent resistivity is compared with k·R, where k is the half-space factor of its electrodes. A disagreement
is mended where the file shows how, and is else noted with its likely cause.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from backsolve.arrays import Array, Indices, Mask
from backsolve.files.formats.parsed import Parsed, spatial
from backsolve.files.formats.values import TOLERANCE, error_likeness, last_digit, power_of_thousand, relative_errors
from backsolve.files.headers import LENGTHS
from backsolve.files.topography import along_ground
from backsolve.physics.resistivity.bodies.rings import ring_doubt
from backsolve.physics.resistivity.survey import halfspace
from backsolve.physics.resistivity.survey.data import POLE, Survey
from backsolve.physics.resistivity.survey.editing import at_infinity, distances
from backsolve.physics.resistivity.survey.screening import with_signs

_MOST = 0.9  # the fraction of the readings that a cause must explain
_PLACEHOLDERS = (0.0, -1.0, 999.0, -999.0, 9999.0, -9999.0)  # what is typed in as the x of a remote electrode


def reconcile(parsed: Parsed, true_spacing: float | None) -> Survey:
    """The survey of a file whose electrodes have positions, mended and with notes.

    `true_spacing` is the one to which the survey is about to be stretched, if any.
    """
    if ring_doubt(parsed.survey):
        return _reconcile_ring(parsed, true_spacing)
    parsed = _with_remote(_identify_unnamed(_identify_values(parsed)))
    parsed = parsed.noting(*_spacing_note(parsed))
    if parsed.stated_rhoa is None or parsed.survey.resistance is None:
        return with_signs(parsed.survey)
    survey = with_signs(_against_rhoa(parsed, true_spacing))
    opposite = parsed.stated_rhoa * halfspace.apparent_resistivities(survey) < 0
    if opposite.any():
        where = f"{opposite.sum()} of {len(opposite)} readings"
        return survey.noting(
            f"In {where} the file's apparent resistivity has the opposite sign of k·V/I, which is used."
        )
    return survey


def _reconcile_ring(parsed: Parsed, true_spacing: float | None) -> Survey:
    """A half-space's factors do not hold round a body, so a file is held to them only if it evidently uses them."""
    parsed = _identify_unnamed(_identify_values(parsed) if parsed.ambiguous else parsed)
    if parsed.stated_rhoa is None or parsed.survey.resistance is None:
        return parsed.survey
    factor = _common_factor(parsed, _ratios(parsed, parsed.survey))
    return parsed.survey if factor is None else _against_rhoa(parsed, true_spacing)


def _ratios(parsed: Parsed, survey: Survey) -> Array:
    """The file's apparent resistivity over k·R of this layout, without sign; NaN where either is missing."""
    assert parsed.stated_rhoa is not None
    ratio = np.abs(parsed.stated_rhoa / halfspace.apparent_resistivities(survey))
    return np.where(np.isfinite(ratio) & (ratio > 0), ratio, np.nan)


def _apart(parsed: Parsed, ratio: Array) -> Mask:
    return np.asarray(np.abs(ratio - 1.0) > TOLERANCE + parsed.rounding)


def _common_factor(parsed: Parsed, ratio: Array) -> float | None:
    """The ratio that most readings have, if there is one."""
    if not (known := np.isfinite(ratio)).any():
        return None
    factor = float(np.median(ratio[known]))
    return factor if _apart(parsed, ratio / factor)[known].mean() <= 1.0 - _MOST else None


def _against_rhoa(parsed: Parsed, true_spacing: float | None) -> Survey:
    survey, ratio = parsed.survey, _ratios(parsed, parsed.survey)
    assert survey.resistance is not None
    factor = _common_factor(parsed, ratio)
    if factor is not None and (unit := power_of_thousand(factor)) and parsed.unitless:
        guess = {1e3: "the current in mA", 1e-3: "the voltage in mV"}.get(unit, "")
        cause = f"; it seems to give {guess}" if guess and guess[:11] in parsed.unitless else ""
        note = (
            f"The file states no unit for {parsed.unitless}{cause}. Its rhoa is {unit:g} times k·V/I, and is followed."
        )
        survey, ratio = replace(survey, resistance=unit * survey.resistance).noting(note), ratio / unit
    elif factor is not None and abs(factor - 1.0) > TOLERANCE and _apart(parsed, ratio).mean() > 0.5:
        gap = _neighbour_distance(survey)
        if true_spacing is None or abs(factor * gap / true_spacing - 1.0) > TOLERANCE:
            return survey.noting(_scale_note(factor, gap))
        ratio = ratio / factor
    if not (off := np.abs(ratio - 1.0) > TOLERANCE).any():
        return survey
    size = np.abs(ratio[off] - 1.0)
    return survey.noting(
        f"In {off.sum()} of {len(off)} readings the file's apparent resistivity differs from k·V/I, typically by "
        f"{100 * np.median(size):.3g} %: {_cause(parsed, survey, _apart(parsed, ratio))}. V/I is used."
    )


def _scale_note(factor: float, gap: float) -> str:
    lead = f"The file's apparent resistivity is {factor:.4g} times k·V/I, which is used."
    implied = np.format_float_positional(factor * gap, 3, fractional=False, trim="-")
    remedy = f"implies a spacing of {implied} m, not {gap:.3g} m; if that is right, give --spacing {implied}"
    if power_of_thousand(factor):
        return f"{lead} A unit of the voltage, current or length seems wrong. As a length, it {remedy}."
    if min(abs(factor**power / LENGTHS["ft"] - 1.0) for power in (1, -1)) < TOLERANCE:
        return f"{lead} Feet and metres seem to be mixed. It {remedy}."
    return f"{lead} It {remedy}."


def _cause(parsed: Parsed, survey: Survey, apart: Mask) -> str:
    """Why these readings differ by more than their rounding."""
    if not apart.any():
        return "the file's numbers are rounded"
    for cause, layout in _other_layouts(survey):
        ratio = _ratios(parsed, layout)
        if _apart(parsed, ratio)[apart].mean() <= 1.0 - _MOST and np.isfinite(ratio[apart]).any():
            return cause
    if apart.mean() < 0.1:
        return f"single readings disagree, first number {np.argmax(apart) + 1}"
    if halfspace.buried(survey).any():
        return "its factors seem to treat the buried electrodes otherwise"
    if np.ptp(survey.electrodes[:, -1]):
        return "its factors seem to treat the terrain otherwise"
    if parsed.labels is not None:
        return "its factors are of another layout, so check the positions and the numbering"
    return "its factors are of another layout, so check the positions, the numbering and any remote electrode"


def _other_layouts(survey: Survey) -> Iterator[tuple[str, Survey]]:
    """The layouts for which an instrument may have computed its factors."""
    level = replace(survey, buried=np.zeros(len(survey.electrodes), dtype=bool))
    if halfspace.buried(survey).any():
        yield "its factors ignore that electrodes are buried", level
    elif np.ptp(survey.electrodes[:, -1]):
        order = np.argsort(distances(survey), kind="stable")
        taped = along_ground(survey.electrodes[order])[np.argsort(order)]
        for points in (survey.electrodes * [1.0, 1.0, 0.0], spatial(taped)):
            yield "its factors are those of a level line", replace(level, electrodes=points)


def _gaps(survey: Survey) -> Array:
    """The distance from each electrode to its nearest neighbour, for up to 500 of them."""
    points = np.unique(survey.electrodes, axis=0)
    sample = points[:: 1 + len(points) // 500] if len(points) > 1 else points[:0]
    return np.array([np.partition(np.linalg.norm(points - point, axis=1), 1)[1] for point in sample])


def _neighbour_distance(survey: Survey) -> float:
    return float(np.median(gaps)) if len(gaps := _gaps(survey)) else np.nan


def _spacing_note(parsed: Parsed) -> tuple[str, ...]:
    """A note if no two neighbours are the declared distance apart, though there are enough readings for that."""
    if not parsed.spacing > 0 or len(parsed.survey.electrodes) < 6:
        return ()
    level = replace(parsed.survey, electrodes=parsed.survey.electrodes * [1.0, 1.0, 0.0])
    steps = np.diff(np.unique(parsed.survey.electrodes[:, 0]))
    if (np.abs(np.concatenate([_gaps(parsed.survey), _gaps(level), steps]) / parsed.spacing - 1.0) < 0.05).any():
        return ()
    found = f"its electrodes are {_neighbour_distance(parsed.survey):.4g} m apart"
    return (f"The file declares a spacing of {parsed.spacing:g} m, but {found}. Their positions are used.",)


def _scatter(values: Array) -> float:
    """The width of the central 80 % of the logarithms of the magnitudes."""
    logs = np.log(np.abs(values))
    return float(np.ptp(np.percentile(logs[np.isfinite(logs)], [10, 90]))) if np.isfinite(logs).any() else np.nan


def _identify_values(parsed: Parsed) -> Parsed:
    """Resistances or apparent resistivities? The former fall as 1/k and have its sign; the latter are more even."""
    survey = parsed.survey
    values = survey.apparent_resistivity if survey.resistance is None else survey.resistance
    if values is None or parsed.stated_rhoa is not None:
        return parsed
    factors = halfspace.geometric_factors(survey)
    as_rhoa, as_resistance = _scatter(values), _scatter(values * factors)
    # Evidence for resistances: a smaller scatter, a likelier ground, and signs that follow those of k.
    known = np.isfinite(values * factors) & (values * factors != 0)
    if not known.any():
        return parsed
    unlikely = [np.log10(np.median(np.abs(rhoa[known])) / 100.0) ** 2 / 3.0 for rhoa in (values, values * factors)]
    evidence = 2.0 * np.log((as_rhoa + 0.2) / (as_resistance + 0.2)) + unlikely[0] - unlikely[1]
    if (negative := known & (factors < 0)).any():
        evidence += 5.0 if (values[negative] < 0).mean() > 0.5 else -1.0
    if not parsed.ambiguous:
        if len(values) < 10 or not _scatter(factors) > np.log(3.0):
            return parsed
        if survey.resistance is not None and as_rhoa < 0.1 * as_resistance:
            return parsed.noting("The resistances do not fall with distance; they may be apparent resistivities or IP.")
        if survey.resistance is None and (as_resistance < 0.1 * as_rhoa or evidence > 3.0):
            return parsed.noting("The apparent resistivities fall as 1/k; they may be resistances.")
        return parsed
    if evidence + (parsed.ambiguous == "rho") < 0:  # the unified format defines rho as the resistance
        parsed = replace(parsed, survey=replace(survey, resistance=None, apparent_resistivity=values))
    kind, other = ("resistances", "rhoa") if parsed.survey.resistance is not None else ("apparent resistivities", "r")
    return parsed.noting(
        f"The column {parsed.ambiguous} is taken as {kind}, by its values; if it is not, name it {other}."
    )


def _identify_unnamed(parsed: Parsed) -> Parsed:
    """The last column of a protocol file holds apparent resistivities, errors or IP values."""
    survey, column = parsed.survey, parsed.unnamed
    if column is None or survey.resistance is None:
        return parsed
    stated = replace(parsed, stated_rhoa=column, rounding=parsed.rounding + last_digit(column).clip(max=0.01))
    factor = _common_factor(stated, _ratios(stated, survey))
    ratio = np.abs(column / survey.resistance)
    if factor is not None and (abs(factor - 1.0) < 0.02 or min(_scatter(column), _scatter(ratio)) > 0.05):
        return stated.noting("The last column is the apparent resistivity.")
    likeness = error_likeness(column, survey.resistance)
    if likeness < 0.25 and survey.ip is None:
        note = (
            "The last column is negative, large or unrelated to the resistance, so it is taken as IP and not as errors."
        )
        return replace(parsed, survey=replace(survey, ip=column)).noting(note)
    if likeness < 0.25:
        return parsed.noting("The last column is neither errors nor apparent resistivities, and is not used.")
    error, notes = relative_errors(column, survey.resistance)
    if error is not None and likeness < 0.8:
        size = 100.0 * np.median(error[np.isfinite(error)])
        notes += (f"The last column is taken as errors, typically {size:.2g} %; if it is IP, give --error.",)
    return replace(parsed, survey=replace(survey, error=error)).noting(*notes)


def _fixed(readings: Indices, among: Mask) -> Mask:
    """Where an electrode has the role that it has in most of the chosen readings, or in far more than any other.

    Its partner must move, or it is one of a fixed pair.
    """
    fixed = np.zeros(readings.shape, dtype=bool)
    for role in range(4):
        counts = np.bincount(readings[among, role] + 1, minlength=3)[1:]
        second, first = np.sort(counts)[-2:]
        rows = among & (readings[:, role] == np.argmax(counts))
        partners = len(np.unique(readings[rows, role ^ 1]))
        if (first > among.sum() / 2 and partners > 2) or (first > 2 * second and partners > 5):
            fixed[:, role] = readings[:, role] == np.argmax(counts)
    return fixed


def _in_usual_array(survey: Survey, rows: Mask) -> Mask:
    """Which readings have their electrodes at the same offsets as one that is not among these rows."""
    x = np.append(survey.electrodes[:, 0], np.nan)[survey.readings]
    arrays = halfspace.distinct(list(np.nan_to_num(np.round(x - x[:, :1], 3), nan=np.inf).T))[1]
    return np.isin(arrays, arrays[~rows])


def _is_off_the_line(x: float, line: Array) -> bool:
    """Whether x is −1 before a line that starts at 0 or later, or lies twice the line's length away from it."""
    return bool(
        len(line) and ((x == -1.0 and line.min() >= 0) or (x != 0 and np.abs(line - x).min() > 2 * np.ptp(line)))
    )


def _with_remote(parsed: Parsed) -> Parsed:
    """Files write a remote electrode at x = 0 or −1, or anywhere at all. Put it at infinity, or say that it may be."""
    survey = parsed.survey
    compared = parsed.stated_rhoa is not None and survey.resistance is not None
    ratio = _ratios(parsed, survey) if compared else np.ones(len(survey.readings))
    apart = _apart(parsed, ratio)
    fixed = _fixed(survey.readings, apart | np.isnan(ratio))
    if not fixed.any():
        fixed = _fixed(survey.readings, np.ones(len(ratio), dtype=bool))
    if fixed.any():  # the first electrode of a line may be real in some readings
        real = _in_usual_array(survey, np.asarray(fixed.any(axis=1)))
        if compared and apart.any():
            everywhere = replace(survey, readings=np.where(fixed, POLE, survey.readings))
            real |= np.isfinite(ratio) & ~apart & _apart(parsed, _ratios(parsed, everywhere))
        fixed &= ~real[:, None]
    if not fixed.any():
        return parsed
    rows, electrodes = np.asarray(fixed.any(axis=1)), np.unique(survey.readings[fixed])
    remote = replace(survey, readings=np.where(fixed, POLE, survey.readings))
    x, unused = survey.electrodes[:, 0], ~np.isin(np.arange(len(survey.electrodes)), remote.readings)
    placeholder = not parsed.numbered and parsed.labels is None and np.isin(x[electrodes], _PLACEHOLDERS).all()
    reason = ""
    if compared:
        before, after = ratio, _ratios(parsed, remote)
        if _common_factor(parsed, np.where(rows, after, np.nan)) is not None and (
            _common_factor(parsed, before) is None or _apart(parsed, after).sum() < apart.sum() / 2
        ):
            reason = "the file's apparent resistivities say so"
    elif placeholder:
        near, far = (_scatter(halfspace.apparent_resistivities(each)) for each in (survey, remote))
        if (np.isin(survey.readings[rows], electrodes).sum(axis=1) > len(electrodes)).any():
            reason = "a reading has two electrodes there"
        elif unused[electrodes].all() and all(_is_off_the_line(place, x[~unused]) for place in x[electrodes]):
            reason = "instruments write a remote electrode so"
        elif far < near / 2.0:
            reason = "the apparent resistivities then scatter far less"
    where = " and ".join(f"x = {value:.10g}" for value in x[electrodes])
    finding = f"The electrode at {where} keeps its role in {rows.sum()} readings"
    if reason and not unused.all():
        note = f"{finding}, and is taken as remote: {reason}."
        gone = unused & np.isin(np.arange(len(x)), electrodes)
        return replace(
            parsed, survey=remote.noting(note) if parsed.numbered else at_infinity(remote, gone).noting(note)
        )
    change = np.abs(halfspace.geometric_factors(remote) / halfspace.geometric_factors(survey) - 1.0)
    if compared:  # an instrument computes its rhoa from the position that was typed in
        suspect = placeholder and (rows.mean() > _MOST or not np.ptp(survey.electrodes[:, 1]))
    else:
        suspect = placeholder or rows.mean() > 0.5
    if suspect and (change[rows] > 0.05).mean() > 0.1:
        option = ",".join(f"x={x[e]:.10g}" if (x == x[e]).sum() == 1 else str(e + 1) for e in electrodes)
        return parsed.noting(f"{finding}; if it was remote, give --remote {option}.")
    return parsed
