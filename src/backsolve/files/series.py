"""The dates of a time-lapse result: change.csv, and a ParaView collection with a grid for each date."""

from pathlib import Path

import numpy as np

from backsolve.files.atomic import write_text
from backsolve.files.exports import spatial_points, write_table
from backsolve.files.outputs import CHANGE, SERIES, SERIES_FOLDER
from backsolve.files.vtu import collection_text, grid_text
from backsolve.inverse.result import Result
from backsolve.inverse.stages import ratios


def series_files(result: Result) -> list[str]:
    """What `write_series` writes."""
    return [CHANGE, SERIES, *_grids(result)] if ratios(result) else []


def _grids(result: Result) -> list[str]:
    return [f"{SERIES_FOLDER}/date_{number:03d}.vtu" for number in (1, *ratios(result))]


def write_series(result: Result, folder: Path) -> None:
    if not (changes := ratios(result)):
        return
    first, points, grids = result.unknowns["resistivity"], spatial_points(result), _grids(result)
    places = dict(zip(result.axes, first.points.T, strict=False))
    write_table(folder / CHANGE, places | {f"ratio_{number}": ratio for number, ratio in changes.items()})
    coverage = {name: column for name, column in first.extras.items() if name == "coverage"}
    for file, ratio in zip(grids, [np.ones_like(first.values), *changes.values()], strict=True):
        fields = {"resistivity": first.values * ratio, "ratio": ratio} | coverage
        write_text(folder / file, grid_text(points, result.mesh, {}, fields))
    write_text(folder / SERIES, collection_text(grids))
