"""The coordinates of a table's rows, which may give heights or depths."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError
from backsolve.mesh.mesh import Mesh
from backsolve.physics.resistivity.forward.survey_model import SurveyModel

Columns: TypeAlias = Mapping[str, Any]
"""A table: arrays of numbers, with NaN where a cell is empty, and perhaps a tuple of text under `name`."""


def on_axes(model: SurveyModel, table: Columns, what: str) -> tuple[Columns, list[str]]:
    """The table with only the coordinates that place its rows in this image, and notes on the others.

    Beside a depth, z is either the row's own height or that of the ground above it, as of a borehole's collar. It is
    the row's own if z plus the depth is less than half as far from the ground as z is.
    """
    notes = {}
    if model.space.mesh.dimension == 2 and "y" in table and table.keys() & {"z", "depth"}:
        notes["y"] = f"The image is a section, so the column y of the {what} is not used."
    if "z" in table and "depth" in table:
        if model.closed or _is_own_height(model, table):
            notes["depth"] = f"The {what} are placed by their heights, so their column depth is not used."
        else:
            notes["z"] = f"The {what} are placed by their depths, for their z or elevation seems to be the ground's."
    return {name: column for name, column in table.items() if name not in notes}, list(notes.values())


def _is_own_height(model: SurveyModel, table: Columns) -> bool:
    from scipy.spatial import KDTree

    mesh, points = placed(model, table, "")
    depths = -model.flattened().points[:, -1]
    surface = mesh.points[depths <= depths.min() + 1e-6 * np.ptp(depths)]
    places = np.where(np.isnan(points[:, :-1]), np.median(surface[:, :-1], axis=0), points[:, :-1])
    above = table["z"] - surface[KDTree(surface[:, :-1]).query(places)[1], -1]
    return bool(np.abs(above + np.abs(table["depth"])).sum() < 0.5 * np.abs(above).sum())


def placed(model: SurveyModel, table: Columns, what: str) -> tuple[Mesh, Array]:
    """The imaged cells and the table's points, in the same coordinates. One that the table lacks is NaN.

    In a 2D image the second coordinate is `z`, `depth`, or else `y`.
    """
    dimension = model.space.mesh.dimension
    if "depth" in table and "z" not in table:
        mesh, last = model.flattened(), -table["depth"]
    elif "z" in table or (dimension == 2 and "y" in table):
        mesh, last = model.space.mesh, table.get("z", table.get("y"))
    else:
        raise InputError(f"the table of {what} needs a column z, for heights, or depth, for metres below the surface")
    return mesh, np.column_stack([*(table.get(axis, np.nan * last) for axis in "xy"[: dimension - 1]), last])
