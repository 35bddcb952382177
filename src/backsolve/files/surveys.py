"""Reading surveys. The content of a file says which format it is."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from backsolve.errors import InputError
from backsolve.files.consistency import reconcile
from backsolve.files.electrodes import from_table, read_electrodes, table_of_each, with_spacing
from backsolve.files.formats import (
    abem,
    amp,
    ares,
    crtomo,
    das1,
    e4d,
    geotom,
    lippmann,
    lund,
    numbered,
    plain,
    prime,
    protocol,
    res2dinv,
    res3dinv,
    sounding,
    supersting,
    syscal,
    ubc,
    unified,
    urf,
)
from backsolve.files.formats.parsed import Parsed, check_count, spatial
from backsolve.files.formats.selection import at_one_frequency
from backsolve.files.formats.source import Source
from backsolve.files.inputs import read_bytes
from backsolve.files.points import on_topography
from backsolve.files.sheets import read_sheets
from backsolve.files.table import Table
from backsolve.files.topography import along_ground
from backsolve.physics.resistivity.survey import halfspace
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.physics.resistivity.survey.joining import join_surveys
from backsolve.physics.resistivity.survey.screening import with_signs

# Those with the surest marks come first.
_FORMATS = {
    "supersting": supersting,
    "das1": das1,
    "lippmann": lippmann,
    "prime": prime,
    "ares": ares,
    "urf": urf,
    "lund": lund,
    "amp": amp,
    "abem": abem,
    "e4d": e4d,
    "crtomo": crtomo,
    "geotom": geotom,
    "unified": unified,
    "res3dinv": res3dinv,
    "res2dinv": res2dinv,
    "syscal": syscal,
    "table": plain,
    "sounding": sounding,
    "protocol": protocol,
    "numbered": numbered,
    "ubc": ubc,
}
_IF_POSITIONS = {
    "table": "; if the columns are positions, name them xa, xb, xm and xn",
    "numbered": "; if the columns are positions in metres, give --spacing 1, or put the line XA XB XM XN V above them",
}
_PROSYS = "a Syscal's download, open it in Prosys and export it as a spreadsheet (.csv or .txt)"
_BINARY = {
    **dict.fromkeys((".bin", ".binx", ".pro"), _PROSYS),
    ".s4k": "a Terrameter SAS record, convert it to .AMP with ABEM's utility software",
    ".db": "a Terrameter LS project, export it as text with ABEM's Toolbox",
}


FilePath = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class SurveyFile:
    """A survey, with the format and the number of rows of the files that it came from."""

    format: str
    rows: int
    survey: Survey


def read_survey(
    path: FilePath | Sequence[FilePath],
    *,
    electrodes: FilePath | None = None,
    topography: FilePath | None = None,
    spacing: float | None = None,
    water: float | None = None,
    select: str | float | None = None,
) -> Survey:
    """Read a resistivity survey from an instrument's export, an inversion program's input, or a table.

    The content decides the format. Whatever a file says twice is compared, and the survey's `notes` say what was
    assumed, mended or not used. Repeats are kept; `invert` merges them.

    Args:
        path: The file, or a list of files that are joined as by `join_surveys`.
        electrodes: A table of the true positions: x, and perhaps y, z or depth, label, buried and remote. With several
            files, a column `file` says whose electrode a row is. By default the positions are the file's.
        topography: A table of points of the ground, x, z or x, y, z, on which the electrodes are put.
        spacing: The true distance between neighbouring electrodes in metres, to which the file's is stretched. A file
            that only numbers its electrodes needs this or `electrodes`.
        water: The level of water above the `topography`. Electrodes at that height, or between it and the bed, float
            and are left where they are. By default there is none.
        select: Which set of readings to read, of a file that holds several: a frequency in hertz, or the name of a
            sounding. By default it is the lowest frequency or the first sounding, and a note names the others.

    Returns:
        The survey, in x, z if all y are zero.

    Raises:
        InputError: If a file cannot be read. The message names the line and the cause.
    """
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(each) for each in path]
    tables = (None if table is None else Path(table) for table in (electrodes, topography))
    return open_survey(
        paths, next(tables), next(tables), spacing, water, None if select is None else str(select)
    ).survey


@np.errstate(all="ignore")  # what is not finite is refused by the readers, or dropped later with a note
def open_survey(
    path: Path | Sequence[Path],
    electrodes: Path | None,
    topography: Path | None,
    spacing: float | None,
    water: float | None = None,
    select: str | None = None,
) -> SurveyFile:
    """Parse each file, check it against itself, place its electrodes, join the files and put them on the ground."""
    paths = [path] if isinstance(path, Path) else list(path)
    if not paths:
        raise InputError("no survey file is given")
    if electrodes is not None and spacing is not None:
        raise InputError("--electrodes and --spacing both place the electrodes; give one of them")
    names, parts = zip(*(_parse(file, select) for file in paths), strict=True)
    if select is not None and not any(parsed.selected for parsed in parts):
        raise InputError(f"--select does not apply: {paths[0]} names no frequencies or soundings to select from")
    placing = electrodes is not None or spacing is not None
    table = None if electrodes is None else read_electrodes(electrodes, len(paths) > 1)
    tables = table_of_each(table, paths, parts) if table is not None and len(paths) > 1 else None

    def place(parsed: Parsed, rows: Table | None) -> Survey:
        if rows is not None:
            return from_table(parsed, rows)
        return parsed.survey if spacing is None else with_spacing(parsed, spacing)

    placed, together = [], []
    each_table: list[Table | None] = [*tables] if tables else [table] * len(paths)
    for file, name, parsed, rows in zip(paths, names, parts, each_table, strict=True):
        if parsed.labels is not None and not placing:
            hint = _IF_POSITIONS.get(name, "")
            raise InputError(f"{file} gives no positions: add --electrodes TABLE, or --spacing for a level line{hint}")
        survey = parsed.survey if parsed.labels is None else place(parsed, rows)
        survey = reconcile(replace(parsed, survey=survey), spacing if parsed.labels is None else None)
        if parsed.stated_rhoa is not None and (topography is not None or (rows is not None and parsed.labels is None)):
            survey = survey.noting(
                "The electrodes are moved and the resistances kept, so rhoa differs from the file's."
            )
        moving = topography is not None or (placing and parsed.labels is None)
        survey = _with_resistances(survey, parsed.true_factors, moving)
        if parsed.invalid is not None:
            if parsed.invalid.all():
                raise InputError(f"{file}: every reading is marked as not valid")
            survey = survey.without(parsed.invalid, "marked as not valid")
        if len(paths) > 1:
            survey = replace(survey, notes=tuple(f"{file.name}: {note}" for note in survey.notes))
        if parsed.labels is not None or not placing:
            placed.append(survey)
        elif tables or (table is not None and len(table) == len(survey.electrodes)):
            placed.append(place(replace(parsed, survey=survey), rows))
        else:
            together.append(replace(parsed, survey=survey))
    if together:  # these are in the coordinates that were typed in at the instrument
        whole = join_surveys([parsed.survey for parsed in together])
        first = together[0] if len(together) == 1 else Parsed(whole, numbered=all(part.numbered for part in together))
        placed.append(place(first, table))
    survey = join_surveys(placed)
    check_count(paths[-1], len(survey.electrodes))
    if topography is not None:
        survey = on_topography(survey, topography, water)
    if survey.water is not None and survey.topography is None:
        survey = replace(survey, water=None).noting("The file's water is not used, for its bed is not; give --water.")
    if not survey.electrodes[:, 1].any() and (survey.topography is None or not survey.topography[:, 1].any()):
        ground = None if survey.topography is None else survey.topography[:, ::2]
        survey = replace(survey, electrodes=survey.electrodes[:, ::2], topography=ground)
    count = sum(len(parsed.survey.readings) for parsed in parts)
    return SurveyFile(" + ".join(dict.fromkeys(names)), count, with_signs(survey))


def _parse(path: Path, select: str | None) -> tuple[str, Parsed]:
    if path.suffix.lower() in _BINARY and b"\0\0\0" in read_bytes(path):
        raise InputError(f"{path} is a binary file. If it is {_BINARY[path.suffix.lower()]}")
    sources = [Source(path, text, select) for text in read_sheets(path)]
    for source in sources:
        for name, reader in _FORMATS.items():
            if reader.recognizes(source):
                return name, at_one_frequency(reader.read(source), source)
    if not len(head := sources[0].head):
        raise InputError(f"{path} is empty, or holds only comments")
    raise head.fault(
        0,
        f"this starts no known format: {head.text(0)[:60]!r}. Bring the survey as a table (.csv or .xlsx) with a row "
        "for each reading, under the header xa,xb,xm,xn,r for positions in metres and resistances in ohms. In place of "
        "r it may have rhoa, or u and i; and a,b,m,n number the electrodes, for --spacing or --electrodes",
    )


def _with_resistances(survey: Survey, true_factors: bool, moving: bool) -> Survey:
    """Apparent resistivities become resistances if the electrodes will move, or if they ignore the terrain.

    An instrument knows only the spacing of its cable. So where electrodes are evenly spaced along uneven ground,
    the factors are taken to be those of a level line.
    """
    if survey.resistance is not None or survey.apparent_resistivity is None:
        return survey
    nominal, points, rhoa = survey, survey.electrodes, survey.apparent_resistivity
    if np.ptp(points[:, 2]) and not true_factors and not halfspace.buried(survey).any():
        order = np.argsort(points[:, np.argmax(np.ptp(points[:, :2], axis=0))], kind="stable")
        gaps = np.diff(along_ground(points[order]))
        spacing = float(np.median(gaps))
        if np.mean(np.abs(gaps / spacing - np.round(gaps / spacing)) < 0.02) >= 0.9 and np.ptp(gaps) < 5 * spacing:
            spacing = next(
                r for digits in (1, 2, 3) if abs((r := float(f"{spacing:.{digits}g}")) / spacing - 1) < 0.006
            )
            pegs = np.empty(len(points))
            pegs[order] = np.append(0.0, np.cumsum(np.round(gaps / spacing)))
            nominal, moving = replace(survey, electrodes=spatial(spacing * pegs)), True
            survey = survey.noting(
                f"rhoa is taken to hold the factors of a level line with a spacing of {spacing:g} m."
            )
        elif not moving:
            return survey.noting("The file has only rhoa, which is taken to allow for the terrain.")
    if not moving:
        return survey
    resistance = rhoa / halfspace.geometric_factors(nominal)
    return replace(survey, resistance=resistance, apparent_resistivity=None)
