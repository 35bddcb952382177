"""Regions whose resistivity is fixed or bounded: boxes, or the named regions of a user's mesh."""

import numpy as np

from backsolve.arrays import Array, Mask
from backsolve.errors import InputError, unknown_name
from backsolve.physics.resistivity.forward.survey_model import SurveyModel
from backsolve.physics.resistivity.known.places import Columns

SIDES = ("left", "right", "front", "back", "zmin", "zmax", "top", "bottom")
"""Of a box: the ends of x, of y, of the height, and of the depth below the surface."""


def cells_of_each(model: SurveyModel, table: Columns, named: bool) -> list[Mask]:
    """The cells whose centres lie in each row's box. If the mesh is `named`, a row without sides is its region."""
    mesh, count = model.space.mesh, len(next(iter(table.values())))
    sides = np.column_stack([table.get(name, np.full(count, np.nan)) for name in SIDES])
    across = mesh.centres[:, 1]
    depths = across if np.isnan(sides[:, 6:]).all() else -model.flattened().centres[:, -1]
    if mesh.dimension == 2 and not named and not np.isnan(sides[:, 2:4]).all() and not model.closed:
        raise InputError("under a line a region has no front and back; give top and bottom, or zmin and zmax")
    places, found = np.column_stack([mesh.centres[:, 0], across, mesh.centres[:, -1], depths]), []
    for row, (name, box) in enumerate(zip(table.get("name", [""] * count), sides, strict=True)):
        inside = np.asarray(~((places < box[::2]) | (places > box[1::2])).any(axis=1))
        if name and np.isnan(box).all():
            if not named:
                raise InputError(f"region {name} needs the sides of its box, or a --mesh (mesh=) that has this region")
            if name not in mesh.regions:
                raise unknown_name("region of the mesh", name, mesh.regions)
            inside = np.isin(np.arange(len(inside)), mesh.regions[name])
        if not inside.any():
            raise InputError(
                f"region {name or row + 1} holds no cell's centre; top and bottom are depths, and zmin and zmax heights"
            )
        found.append(inside)
    return found


def limits(table: Columns, cells: list[Mask]) -> tuple[Array, Array]:
    """The least and the greatest resistivity of each cell, which are equal where it is fixed. Later rows prevail."""
    lower, upper = np.zeros(len(cells[0])), np.full(len(cells[0]), np.inf)
    columns = (table.get(name, np.full(len(cells), np.nan)) for name in ("resistivity", "lower", "upper"))
    for inside, value, low, high in zip(cells, *columns, strict=True):
        ends = np.nan_to_num(low), np.nan_to_num(high, nan=np.inf, posinf=np.inf)
        lower[inside], upper[inside] = ends if np.isnan(value) else (value, value)
    return lower, upper
