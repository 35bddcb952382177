"""From a survey to an image."""

import os
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from time import perf_counter

import numpy as np

from backsolve.errors import InputError
from backsolve.files import knowledge
from backsolve.files.columns import mentioning
from backsolve.files.knowledge import TableSource
from backsolve.inverse.objective import Point
from backsolve.inverse.problem import Problem
from backsolve.inverse.regularizers import Regularizer
from backsolve.inverse.result import Record, Result
from backsolve.mesh.mesh import Mesh
from backsolve.methods.driver import solve
from backsolve.methods.reduced.newton_cg import GaussNewton
from backsolve.methods.weight_rules.contract import Rule
from backsolve.physics.resistivity.meshing.water import water_setting
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.workflows.resistivity.cropping import cropped
from backsolve.workflows.resistivity.image import as_image
from backsolve.workflows.resistivity.problem import prepare
from backsolve.workflows.resistivity.setting import Setting


def survey_problem(
    survey: Survey,
    *,
    error: float | None = None,
    regularizer: Regularizer | None = None,
    robust: bool = False,
) -> Problem:
    """The problem that `invert` solves, for use with `solve` or `dataclasses.replace`.

    Args:
        survey: The electrodes and readings, as `read_survey` gives them.
        error: The standard deviation of each reading, as a fraction of it. By default the survey's own, or 0.03; if
            the data cannot be fitted to those, outliers are set aside and the errors of the rest are estimated.
        regularizer: On ln ρ: `H1()` by default, or such as `TotalVariation()` or `LearnedMatern()`.
        robust: Whether to use Huber's misfit, which outliers sway less. False by default.
    """
    _require_survey(survey)
    return prepare(survey, error, regularizer, robust, Setting()).problem


def invert(
    survey: Survey,
    *,
    error: float | None = None,
    weight: float | Rule | None = None,
    regularizer: Regularizer | None = None,
    robust: bool = False,
    uncertainty: bool = False,
    progress: Callable[[Record], None] | None = None,
    depth: float | None = None,
    colour_range: tuple[float, float] | None = None,
    cell: float | None = None,
    ip: bool = False,
    water: float | tuple[float, float] | None = None,
    interfaces: TableSource | None = None,
    logs: TableSource | None = None,
    regions: TableSource | None = None,
    closed: bool = False,
    height: float | None = None,
    mesh: Mesh | str | os.PathLike[str] | None = None,
) -> Result:
    """Image the resistivity under a survey, in 2D for a line and otherwise in 3D.

    Args:
        survey: The electrodes and readings, as `read_survey` gives them.
        error: The standard deviation of each reading, as a fraction of it. By default the survey's own, or 0.03; if
            the data cannot be fitted to those, outliers are set aside and the errors of the rest are estimated.
        regularizer: On ln ρ: `H1()` by default, or such as `TotalVariation()` or `LearnedMatern()`.
        robust: Whether to use Huber's misfit, which outliers sway less. False by default.
        weight: Of the regularizer: a number, or a rule such as `LCurve()`. By default the discrepancy principle. To
            give one, or an `error`, turns off the estimation of errors and outliers.
        uncertainty: Whether to add the columns of a `Posterior`. False by default.
        progress: Called with the record of every iterate.
        depth: How deep below the surface the image goes, in metres. By default 0.4 of the widest array's length.
        colour_range: The ends (low, high) of the colour scale in pictures, in Ω·m. By default they follow the image.
        cell: The width of the imaged cells at the electrodes, in metres. By default half their spacing.
        ip: Whether to image the survey's induced polarization too, as `chargeability` or `phase` in the survey's unit.
            False by default.
        water: The height up to which water covers the ground, or that and its resistivity. Without that, the unknown
            `water` is found. Electrodes above the survey's topography float. The default of both is the survey's.
        interfaces: Across which the resistivity may jump. Like the next two it is a table: a file, or a dictionary of
            columns. These are `z` or `depth`, and perhaps `x`, `y` and `name`. By default there are none.
        logs: Samples from boreholes, as further data: `x`, in 3D `y`, `z` or `depth`, `resistivity`, and perhaps its
            relative `error`. By default there are none.
        regions: Each with a fixed `resistivity`, or a `lower` or `upper` bound. It is a box with any of the sides
            `left`, `right`, `front`, `back`, `zmin`, `zmax` and the depths `top` and `bottom`, or the region of the
            `mesh` that has this `name`. By default there are none.
        closed: Whether the electrodes lie on the rim of a body, such as a trunk or a column. False by default.
        height: Of a closed body, in metres. In a section it is the electrodes' length, or inf for points on a long
            body. By default a note says what was assumed.
        mesh: Triangles or tetrahedra to image on, or their file. The resistivity may jump between their regions. By
            default a mesh is made.

    Returns:
        A result with the unknown `resistivity`, in Ω·m. Its `notes` say what was assumed and which readings were
        dropped, and its `estimates` give the errors, outliers and suspect electrodes.
    """
    began = perf_counter()
    if colour_range is not None and not (
        np.shape(colour_range) == (2,)
        and all(isinstance(end, Real) for end in colour_range)
        and 0.0 < colour_range[0] < colour_range[1] < np.inf
    ):
        raise InputError(f"the range of the colours is two resistivities with 0 < low < high, not {colour_range}")
    if not isinstance(ip, bool | np.bool_):
        raise InputError(f"ip is True or False, not {ip!r}; join_surveys adds the IP values of another file")
    level, of_water = water_setting(water)
    if isinstance(survey, Survey) and survey.water is not None and mesh is None and not closed:
        level, of_water = water_setting(survey.water) if water is None else (level, of_water or survey.water[1])
    if isinstance(mesh, str | os.PathLike):
        from backsolve.files.meshes import read_mesh

        mesh = read_mesh(mesh)
    if not (mesh is None or isinstance(mesh, Mesh)):
        raise InputError(f"the mesh is a file, or what read_mesh gives; not {type(mesh).__name__}")
    notes: list[str] = []
    known = [None if interfaces is None else knowledge.read_interfaces(interfaces, notes)]
    known += [None if regions is None else knowledge.read_regions(regions, notes)]
    samples = None if logs is None else knowledge.read_logs(logs, notes)
    setting = Setting(depth, cell, level, of_water, bool(closed), height, mesh, mesh is not None, *known)
    _require_survey(survey)
    if ip:
        from backsolve.workflows.resistivity.polarization import polarization_of, with_polarization

        polarization_of(survey)
    with mentioning(notes):
        job = prepare(survey.noting(*notes), error, regularizer, robust, setting, samples)
    last: deque[Point] = deque(maxlen=int(bool(ip)))
    result = solve(job.problem, GaussNewton(tolerance=0.02), weight=weight, progress=progress, finished=last.append)
    if level is not None and of_water is None and weight is None and result.success:
        from backsolve.workflows.resistivity.free_water import with_unbiased_water

        result = with_unbiased_water(result, job, progress, last.append)
    if uncertainty:
        from backsolve.uncertainty.posterior import Posterior

        result = Posterior(job.problem, result).annotated()
    result = as_image(result, job, survey, colour_range)
    if ip:
        result = with_polarization(result, last.pop(), job.survey, job.regularizer, uncertainty, progress)
    return replace(result if depth is None else cropped(result, depth), seconds=perf_counter() - began)


def _require_survey(survey: Survey) -> None:
    if not isinstance(survey, Survey):
        raise InputError(f"expected a Survey, as read_survey gives, not {type(survey).__name__}")
