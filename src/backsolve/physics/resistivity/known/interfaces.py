"""Interfaces across which the model may jump: the regularizer all but ignores the faces that they cross."""

from itertools import pairwise

import numpy as np

from backsolve.arrays import Array, Indices, Mask
from backsolve.errors import InputError
from backsolve.mesh.space import FaceGradient
from backsolve.physics.resistivity.forward.survey_model import SurveyModel
from backsolve.physics.resistivity.known.places import Columns, placed

LOOSENESS = 0.01
"""The factor on the regularizer at such a face. It is not zero, so that every part of the image stays tied."""


def rows_of_each(table: Columns) -> list[Indices]:
    """Of each interface. Without names the rows are one interface, unless each is a level that has no x."""
    count = len(next(iter(table.values())))
    names = table.get("name", range(count) if "x" not in table else [""] * count)
    return [np.flatnonzero(np.array(names) == name) for name in dict.fromkeys(names)]


def level_depths(table: Columns, ground: float | None) -> list[float]:
    """The depths of the interfaces that run parallel to the surface, which is level at `ground` unless that is None."""
    if "z" in table and ground is not None:
        depths = ground - table["z"]
    elif "depth" in table and "z" not in table:
        depths = table["depth"]
    else:
        return []
    return [float(depths[rows[0]]) for rows in rows_of_each(table) if not np.ptp(depths[rows]) and depths[rows[0]] > 0]


def crossed_faces(model: SurveyModel, gradient: FaceGradient, table: Columns) -> list[Mask]:
    """For each interface, the faces between cells whose centres lie on its two sides."""
    mesh, points = placed(model, table, "interfaces")
    first, second = gradient.sides(mesh.centres)
    return [_crossed(first, second, points[rows]) for rows in rows_of_each(table)]


def _crossed(first: Array, second: Array, points: Array) -> Mask:
    given = ~np.isnan(points).any(axis=0)
    if len(points) == 1 or given.sum() == 1:
        return np.asarray((first[:, -1] > points[:, -1].mean()) != (second[:, -1] > points[:, -1].mean()))
    if given.sum() == 2:
        return _by_line(*(each[:, given] @ [1.0, 1.0j] for each in (first, second, points)))
    return _by_surface(first, second, points)


def _by_line(first: Array, second: Array, line: Array) -> Mask:
    """Whether the segments cross the line through these points, all as complex numbers."""

    def left(start: Array, end: Array, point: Array) -> Mask:
        return np.asarray((np.conj(end - start) * (point - start)).imag > 0.0)

    crossed = np.zeros(len(first), dtype=bool)
    for start, end in pairwise(line):
        apart = left(start, end, first) != left(start, end, second)
        crossed |= apart & (left(first, second, start) != left(first, second, end))
    return crossed


def _by_surface(first: Array, second: Array, points: Array) -> Mask:
    """The surface is plane between the points, as seen along the normal of the plane that fits them best."""
    from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator

    centre = points.mean(axis=0)
    _, spread, axes = np.linalg.svd(points - centre, full_matrices=False)
    if len(points) < 3 or spread[1] < 1e-6 * spread[0]:
        raise InputError("the points of an interface lie on one line; give a surface, or leave out y to extend it")
    first, second, points = ((each - centre) @ axes.T for each in (first, second, points))
    inside, nearest = (kind(points[:, :2], points[:, 2]) for kind in (LinearNDInterpolator, NearestNDInterpolator))
    sides = np.array([first, second])
    heights = inside(sides[..., :2])
    above = sides[..., 2] > np.where(np.isnan(heights), nearest(sides[..., :2]), heights)
    return np.asarray((above[0] != above[1]) & ~np.isnan(heights).all(axis=0))
