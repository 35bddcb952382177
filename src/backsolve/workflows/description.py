"""What a survey file holds, found without a mesh."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from backsolve.errors import InputError
from backsolve.files.atomic import replacing
from backsolve.files.surveys import SurveyFile
from backsolve.physics.resistivity.bodies.rings import ring_doubt
from backsolve.physics.resistivity.meshing.geometry_2d import dimension
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.physics.resistivity.survey.halfspace import apparent_resistivities
from backsolve.physics.resistivity.survey.screening import require_values, screen, screen_without_factors, with_errors

_RING = (
    "The electrodes form a ring. If they are on the rim of a body, invert with --closed or its --mesh, whose own "
    "geometric factors then decide which readings are dropped; if they are in the ground, give --buried."
)


@dataclass(frozen=True)
class Description:
    """What `backsolve info` prints."""

    format: str
    dimension: int
    n_electrodes: int
    n_readings: int
    """Rows in the files."""
    n_data: int
    """The readings that are left after dropping and merging."""
    median_rhoa: float | None
    """The median apparent resistivity of those that are left, with the factors of a half-space. A ring has none."""
    warnings: tuple[str, ...]


def describe(file: SurveyFile) -> Description:
    """Take the survey through the steps with which an inversion starts, and so get the same notes and refusals."""
    survey, count, median = file.survey, 0, None
    outline = file.format, dimension(survey), len(survey.electrodes), file.rows
    try:
        if _is_ring(survey):
            require_values(survey)
            survey = screen_without_factors(survey)
            return Description(*outline, len(survey.readings), None, (*survey.notes, _RING))
        survey = screen(survey)
        count, median = len(survey.readings), float(np.median(apparent_resistivities(survey)))
        survey = with_errors(survey, None)
    except InputError as error:
        survey = survey.noting(f"It cannot be inverted: {error}")
    return Description(*outline, count, median, survey.notes)


def _is_ring(survey: Survey) -> bool:
    return survey.buried is None and ring_doubt(survey)


def save_picture(survey: Survey, path: Path, title: str) -> None:
    """Write the pseudosection of the readings that an inversion would use, and the electrodes; of a ring, those."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"the picture's name must end in .png, .svg or .pdf, not {path.name!r}")
    from backsolve.report.pseudosection import draw_ring, draw_survey

    if _is_ring(survey):
        figure = draw_ring(survey, title)
    else:
        with suppress(InputError):  # a survey that cannot be inverted is drawn as it is
            survey = screen(survey)
        figure = draw_survey(survey, title)
    with replacing(path) as draft:
        figure.savefig(draft)
