"""backsolve invert, for a resistivity survey and its later dates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from backsolve.cli import options
from backsolve.cli.terminal import JOURNAL, naming, progress
from backsolve.errors import InputError
from backsolve.files.store import load_input
from backsolve.inverse.regularizers import Regularizer
from backsolve.inverse.result import Result
from backsolve.inverse.stages import is_survey
from backsolve.mesh.mesh import Mesh
from backsolve.physics.resistivity.meshing.geometry_2d import dimension
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.physics.resistivity.survey.ip_values import with_stated_unit
from backsolve.progress import log
from backsolve.workflows import inversion

_FIRST_DATE = ("error", "weight", "robust", "depth", "cell", "colour_range", "uncertainty", "ip", "ip_unit", "ip_error")


def image_survey(context: click.Context) -> Result:
    """Invert the files that the options of `backsolve invert` name."""
    given = context.params
    files, dated = [given["file"], *given["more"]], given["time_lapse"]
    if given["after"] is not None:
        return _after(files, given)
    if not dated:
        options.refuse("one date; it goes with --time-lapse or --after", "change_error")
    elif len(files) < 2:
        hint = "; the file after --ip counts as IP values, so put --ip last" * isinstance(given["ip"], Path)
        raise InputError(f"--time-lapse takes a file for each of two dates or more{hint}")
    if given["ip"] is None:
        options.refuse("the resistivity; it goes with --ip", "ip_unit", "ip_error")
    error, rule = options.fraction("--error", given["error"]), options.weight_rule(given["weight"])
    change_error = options.fraction("--change-error", given["change_error"])
    water = options.water(given["water"])
    level = water[0] if isinstance(water, tuple) else water
    first, later = (files[:1], files[1:]) if dated else (files, [])
    first += [given["ip"]] if isinstance(given["ip"], Path) else []
    survey = _with_ip_options(options.read_files(first, given, level).survey, given)
    dates = _dates(later, given, level)
    if dated and len(first) > 1:
        _require_only_ip(given["ip"], given)
    mesh = None
    if given["mesh"] is not None:
        from backsolve.files.meshes import read_mesh

        mesh = read_mesh(given["mesh"])
    if JOURNAL in context.meta:  # with a new weight the stages may take other numbers of solves than they did
        context.meta[JOURNAL].forget_later_starts()
    regularizer = _regularizer(given, survey, mesh)
    if dates or given["ip"] is not None:
        log.info("Resistivity%s:", " of date 1" * bool(dates))
    with naming(*first):
        result = inversion.invert(
            survey,
            error=error,
            weight=rule,
            regularizer=regularizer,
            colour_range=None if (ends := given["colour_range"]) is None else options.numbers("--range", ends, 2),
            progress=progress(),
            ip=given["ip"] is not None,
            water=water,
            mesh=mesh,
            **{name: given[name] for name in ("robust", "depth", "cell", "uncertainty", "closed", "height")},
            **{name: given[name] for name in ("interfaces", "logs", "regions")},
        )
    return _with_dates(result, dates, change_error, regularizer) if dates else result


def _after(files: Sequence[Path], given: Mapping[str, Any]) -> Result:
    """A stored result, with these files as its next dates."""
    options.refuse("--after, which keeps the first date's image and its setting", *_FIRST_DATE, *options.SETTING)
    if not options.is_given("regularizer"):
        options.refuse("the default regularizer of a change; give --regularizer too", "vertical_weight")
    error, result = options.fraction("--change-error", given["change_error"]), load_input(given["after"])
    if not is_survey(result):
        raise InputError(f"{given['after']} holds no image of a resistivity survey, so no date can follow it")
    level = float(result.overlays["water"][0]) if "water" in result.overlays else None
    regularizer = options.regularizer_named(given["regularizer"], given["vertical_weight"], result.mesh.dimension)
    return _with_dates(result, _dates(files, given, level), error, regularizer)


def _dates(files: Sequence[Path], given: Mapping[str, Any], level: float | None) -> list[Survey]:
    return [options.read_files([file], given, level).survey for file in files]


def _with_dates(result: Result, dates: Sequence[Survey], error: float | None, regularizer: Regularizer) -> Result:
    from backsolve.workflows.resistivity.time_lapse import time_lapse

    chosen = regularizer if options.is_given("regularizer") else None
    return time_lapse(result, dates, error=error, regularizer=chosen, progress=progress())


def _with_ip_options(survey: Survey, given: Mapping[str, Any]) -> Survey:
    if (error := given["ip_error"]) is not None:
        if not 0.0 < error < float("inf"):
            raise InputError(f"--ip-error takes a positive number, in the unit of the IP values, not {error:g}")
        survey = replace(survey, ip_error=error)
    return survey if given["ip_unit"] is None else with_stated_unit(survey, given["ip_unit"])


def _require_only_ip(file: Path, given: Mapping[str, Any]) -> None:
    """A date that follows a bare --ip is taken for its value, and would be averaged with the next one."""
    from backsolve.files.surveys import open_survey

    survey = open_survey(file, given["electrodes"], None, given["spacing"]).survey
    if survey.resistance is not None or survey.apparent_resistivity is not None:
        raise InputError(f"{file} follows --ip, but has resistances too; if it is a date, put --ip after the dates")


def _regularizer(given: Mapping[str, Any], survey: Survey, mesh: Mesh | None) -> Regularizer:
    """The one that the options name, with a direction for each axis of the image."""
    if given["vertical_weight"] == 1.0:
        return options.regularizer_named(given["regularizer"], 1.0)
    if mesh is not None:
        axes = mesh.dimension
    elif given["closed"]:
        from backsolve.physics.resistivity.bodies.rings import flat_axis

        points = survey.electrodes[survey.readings[survey.readings >= 0]]
        axes = 2 if points.shape[1] == 2 or flat_axis(points) is not None else 3
    else:
        axes = dimension(survey)
    if given["closed"] and axes == 2:
        raise InputError("--vertical-weight does not apply to the section of a closed body, which has no vertical")
    return options.regularizer_named(given["regularizer"], given["vertical_weight"], axes)
