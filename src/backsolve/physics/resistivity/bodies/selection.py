"""From a survey to the model of a closed body or of the user's mesh, and the readings that it can explain."""

from dataclasses import replace

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError
from backsolve.mesh.mesh import Mesh
from backsolve.physics.resistivity.bodies.model import BodyModel, require_closed_circuit, require_height
from backsolve.physics.resistivity.bodies.placement import place, surrounds
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.physics.resistivity.survey.halfspace import distinct
from backsolve.physics.resistivity.survey.screening import require_values, screen, screen_geometry
from backsolve.progress import phase

_CLEARLY = 3.0  # how many times less the apparent resistivities must scatter, for point electrodes to be assumed


def body_model(
    survey: Survey, closed: bool, height: float | None, mesh: Mesh | None, cell: float | None
) -> tuple[BodyModel, Survey]:
    """The model, and the survey of exactly its readings, screened with its geometric factors and with resistances.

    Args:
        survey: As it was read. Notes on what is assumed here are added to it.
        closed: Whether no current leaves the body. A mesh with electrodes on its sides is closed in any case.
        height: Of a closed section's line electrodes, or infinity for point electrodes on a long body; or the length
            of a column that is meshed here.
        mesh: The user's. By default the electrodes are the rim of a closed body.
        cell: The width of the cells at the electrodes, if there is no mesh.
    """
    require_height(height)
    require_values(survey)
    survey = screen_geometry(survey)
    if mesh is None:
        from backsolve.physics.resistivity.bodies.rim import mesh_body

        require_closed_circuit(survey)
        with phase("Meshing"):
            mesh, notes = mesh_body(survey, height, cell)
        closed, survey = True, survey.noting(*notes)
    else:
        if not isinstance(mesh, Mesh):
            raise InputError(f"expected a Mesh, as read_mesh gives, not {type(mesh).__name__}")
        if cell is not None:
            raise InputError("--cell (cell=) and --mesh (mesh=) both set the cells; give one of them")
        if not closed and surrounds(place(survey, mesh), mesh):
            closed = True
            survey = survey.noting("Electrodes lie on the sides of the mesh, so it is taken as a closed body.")
        if height is not None and not (closed and mesh.dimension == 2):
            raise InputError("--height (height=) is for a closed body in 2D, or for a column without --mesh (mesh=)")

    model = BodyModel(survey, mesh, closed, height)
    factors = model.screening_factors()
    if closed and mesh.dimension == 2 and height is None:
        model, factors, note = _lines_or_points(survey, model, factors)
        survey = survey.noting(note)
    if survey.resistance is None:
        assert survey.apparent_resistivity is not None
        survey = replace(survey, resistance=survey.apparent_resistivity / factors, apparent_resistivity=None).noting(
            "The file has only rhoa, which is taken to hold this body's geometric factors; if not, give resistances."
        )
    used = screen(survey, lambda part: _factors_of(part, survey, factors))
    if not np.array_equal(used.readings, survey.readings):
        model = BodyModel(used, mesh, closed, model.height)
    return model, used


def _factors_of(part: Survey, whole: Survey, factors: Array) -> Array:
    """Those of the whole survey's factors that belong to the readings of a part of it."""
    first, group = distinct(list(np.vstack([whole.readings, part.readings]).T))
    return np.asarray(factors[first[group[len(factors) :]]])


def _lines_or_points(survey: Survey, lines: BodyModel, factors: Array) -> tuple[BodyModel, Array, str]:
    """The model of a section whose height is not given, its factors, and a note.

    Resistivity that changes with the radius mimics either kind of electrode, so the data cannot decide in general.
    Points are taken only if they make the body nearly uniform and lines do not.
    """
    if survey.resistance is not None and len(survey.readings) >= 20:
        points = BodyModel(survey, lines.space.mesh, True, np.inf)
        others = points.screening_factors()
        as_lines, as_points = _scatter(factors * survey.resistance), _scatter(others * survey.resistance)
        if as_lines > max(_CLEARLY * as_points, 0.1):
            note = (
                "The electrodes are taken as points on a long body, which is then nearly uniform; "
                "if they run through a slice, give its thickness as --height (height=)."
            )
            return points, others, note
    note = (
        "The electrodes are taken as lines through a slice 1 m thick, and resistivities scale with that: give the true "
        "thickness as --height (height=), or inf for point electrodes on a long body, such as nails in a trunk."
    )
    return lines, factors, note


@np.errstate(all="ignore")
def _scatter(values: Array) -> float:
    """The width of the central 80 % of the logarithms of the magnitudes."""
    logs = np.log(np.abs(values))
    return float(np.ptp(np.percentile(logs[np.isfinite(logs)], [10, 90]))) if np.isfinite(logs).any() else np.nan
