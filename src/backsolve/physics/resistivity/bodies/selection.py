"""From a survey to the model of a closed body or of the user's mesh, and the readings that it can explain."""

from dataclasses import replace

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError
from backsolve.mesh.mesh import Mesh
from backsolve.physics.resistivity.bodies.evidence import log_evidence
from backsolve.physics.resistivity.bodies.model import BodyModel, require_closed_circuit, require_height
from backsolve.physics.resistivity.bodies.placement import place, surrounds
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.physics.resistivity.survey.halfspace import distinct
from backsolve.physics.resistivity.survey.screening import require_values, screen, screen_geometry
from backsolve.progress import phase

_CLEARLY = 15.0  # the logarithm of the odds at which the data decide between point and line electrodes
_FEWEST, _SAMPLE, _ENTRIES = 20, 300, 20_000_000  # of the readings that decide it, and of their sensitivity
_LINES = (
    "The electrodes are taken as lines through a slice 1 m thick, and resistivities scale with that: give the true "
    "thickness as --height (height=), or inf for point electrodes on a long body, such as nails in a trunk."
)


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
    used = _screened(survey, model)
    if closed and mesh.dimension == 2 and height is None:
        # Apparent resistivities hold a choice of electrodes already, so they are no evidence for one.
        height, note = (1.0, _LINES) if survey.resistance is None else _lines_or_points(used, mesh)
        if height != model.height:
            model = BodyModel(survey, mesh, closed, height)
            used = _screened(survey, model)
        used = used.noting(note)
    if not np.array_equal(used.readings, survey.readings):
        model = BodyModel(used, mesh, closed, height)
    return model, used


def _screened(survey: Survey, model: BodyModel) -> Survey:
    """The survey that the model was made from, with resistances, and less the readings that cannot be used."""
    factors = model.screening_factors()
    if survey.resistance is None:
        assert survey.apparent_resistivity is not None
        survey = replace(survey, resistance=survey.apparent_resistivity / factors, apparent_resistivity=None).noting(
            "The file has only rhoa, which is taken to hold this body's geometric factors; if not, give resistances."
        )
    return screen(survey, lambda part: _factors_of(part, survey, factors))


def _factors_of(part: Survey, whole: Survey, factors: Array) -> Array:
    """Those of the whole survey's factors that belong to the readings of a part of it."""
    first, group = distinct(list(np.vstack([whole.readings, part.readings]).T))
    return np.asarray(factors[first[group[len(factors) :]]])


def _lines_or_points(survey: Survey, mesh: Mesh) -> tuple[float, str]:
    """The height of a section for which none is given, from its screened readings, and a note.

    The wrong kind of electrode can be fitted too, but by a contorted image, so the evidence tells them apart. On a
    circle a change of resistivity with the radius mimics either kind; lines are kept unless points are far likelier.
    """
    assert survey.resistance is not None
    rows = np.random.default_rng(0).permutation(len(survey.readings))[: min(_SAMPLE, _ENTRIES // len(mesh.cells))]
    sample, odds = Survey(survey.electrodes, survey.readings[rows]), 0.0
    if len(rows) >= _FEWEST:
        lines, points = (log_evidence(BodyModel(sample, mesh, True, h), survey.resistance[rows]) for h in (1.0, np.inf))
        odds = points - lines
    if odds > _CLEARLY:
        return np.inf, (
            "The electrodes are taken as points on a long body, which explains the data far better than lines through "
            "a slice; if they are lines, give the slice's thickness as --height (height=)."
        )
    return 1.0, _LINES + " The data do not tell the two apart, and the image depends on it." * (odds > -_CLEARLY)
