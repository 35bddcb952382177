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
