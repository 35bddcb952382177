"""Writing surveys: as a table, in the unified format, or as RES2DINV's general array."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import unknown_name
from backsolve.files.atomic import refuse_existing, write_text
from backsolve.files.exports import write_table
from backsolve.files.formats import general_array, plain, unified
from backsolve.files.formats.values import ip_header
from backsolve.parallel import ranks
from backsolve.physics.resistivity.survey import halfspace
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.physics.resistivity.survey.ip_values import in_usual_unit

_FORMATS = ("unified", "table", "res2dinv")


def write_survey(
    survey: Survey, path: str | os.PathLike[str], *, overwrite: bool = False, format: str | None = None
) -> None:
    """Write every reading of a survey, with its resistance, half-space factor, errors and IP value.

    A table has the IP values as they are. The other formats have them as their programs take them: a phase in mrad and
    positive for a lag, and a chargeability in mV/V or ms.

    Args:
        survey: The survey. Its notes and its water are not written.
        path: The file.
        overwrite: Whether a file that exists is replaced. False by default.
        format: "unified" for pyGIMLi and BERT, "table", or "res2dinv" for the general array of a line. The last two
            have no place for the topography between the electrodes. By default it is a table if the name ends in .csv,
            and else the unified format.

    Raises:
        InputError: If the file exists and may not be replaced, if it cannot be written, or if the format cannot hold
            the survey.
    """
    export(survey, Path(path), overwrite, format)


def export(survey: Survey, path: Path, overwrite: bool, form: str | None) -> list[str]:
    """Write the survey, and return notes on what is converted or left out."""
    form = form or ("table" if path.suffix.lower() == ".csv" else "unified")
    if form not in _FORMATS:
        raise unknown_name("format", form, _FORMATS)
    notes: list[str] = []
    ranks.write_once(path, lambda: notes.extend(_write(replace(survey, notes=()), path, overwrite, form)))
    return notes


def _write(survey: Survey, path: Path, overwrite: bool, form: str) -> tuple[str, ...]:
    refuse_existing(path, overwrite)
    if survey.water is not None:
        survey = survey.noting("The water is not written; invert with --water {:g},{:g}.".format(*survey.water))
    if survey.topography is not None and form != "unified":
        survey = survey.noting("The file has the electrodes' heights, but not the topography between them.")
    if form == "table":
        values = {ip_header(survey) if name == "ip" else name: v for name, v in _value_columns(survey).items()}
        write_table(path, plain.columns_of(survey) | values)
        return survey.notes
    if form == "res2dinv":
        survey = in_usual_unit(survey)
        text, notes = general_array.write(survey, _value_columns(survey), path.stem)
    else:
        survey = _for_pygimli(survey)
        text, notes = unified.write(survey, _value_columns(survey)), ()
    write_text(path, text)
    return survey.notes + notes


def _for_pygimli(survey: Survey) -> Survey:
    """pyGIMLi takes the column ip as the negative phase in mrad, and has no other column for a chargeability."""
    if survey.ip is None:
        return survey
    # Values of no stated unit may be pyGIMLi's own, so the file claims no unit for them unless they are changed.
    converted = in_usual_unit(survey)
    if survey.ip_unit is None and converted.ip_kind != "phase":
        converted = survey.noting("The IP values have no stated unit, and are written as they are.")
    if converted.ip_unit != "mrad":
        stated = f"; these values are a {converted.ip_kind} in {converted.ip_unit}" * bool(converted.ip_unit)
        converted = converted.noting(f"pyGIMLi takes the column ip as a lag in mrad{stated}.")
    missing = int(np.isnan(survey.ip).sum())
    return converted.noting(*[f"{missing} readings have no IP value, and get 0, with has_ip = 0."] * bool(missing))


@np.errstate(all="ignore")
def _value_columns(survey: Survey) -> dict[str, Array]:
    """r, and the half-space factor k and k·r for the eye. An rhoa that allows for terrain gives no r without a mesh."""
    resistance, rhoa = survey.resistance, survey.apparent_resistivity
    factors = np.nan_to_num(halfspace.geometric_factors(survey), posinf=0.0, neginf=0.0)
    points = survey.electrodes if survey.topography is None else np.vstack([survey.electrodes, survey.topography])
    if resistance is None and rhoa is not None and not np.ptp(points[:, -1]):
        resistance = rhoa / factors
    elif resistance is not None:
        rhoa = factors * resistance
    values = {"r": resistance, "rhoa": rhoa, "k": None if resistance is None else factors, "err": survey.error}
    values |= {"stacking_err": survey.stacking_error, "ip": survey.ip, "ip_err": survey.ip_error}
    return {name: np.where(np.isinf(column), np.nan, column) for name, column in values.items() if column is not None}
