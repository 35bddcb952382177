"""Where a line's electrodes lie in its vertical plane, and where the ground surface is."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError
from backsolve.physics.resistivity.survey import POLE, Survey

_STEEP = 50.0  # degrees
_CROOKED = 0.1  # the most that a line may stray sideways, over its length
_ZIGZAG = 1.5  # the longest walk through its electrodes, over its length


@dataclass(frozen=True, eq=False)
class Layout:
    """The electrodes in use, each place once."""

    x: Array
    depth: Array
    surface: Array
    """x, z of the ground, by increasing x. It is level beyond its ends."""
    readings: Indices
    electrodes: Array
    """x, z of all the survey's electrodes."""
    notes: tuple[str, ...]

    def ground(self, x: Array) -> Array:
        return np.asarray(np.interp(x, *self.surface.T))

    @cached_property
    def distances(self) -> Array:
        z = self.ground(self.x) - self.depth
        return np.asarray(np.hypot(self.x[:, None] - self.x, z[:, None] - z))

    @cached_property
    def reaches(self) -> Array:
        """AM, AN, BM and BN of each reading; NaN with a pole."""
        padded = np.pad(self.distances, (0, 1), constant_values=np.nan)
        return np.asarray(padded[self.readings[:, [0, 0, 1, 1]], self.readings[:, [2, 3, 2, 3]]])

    @cached_property
    def gaps(self) -> Array:
        """From each electrode to its nearest neighbour."""
        return np.asarray(np.where(self.distances > 0, self.distances, np.inf).min(axis=1))


def dimension(survey: Survey) -> Literal[2, 3]:
    """2 if the electrodes in use lie in about one vertical plane, else 3."""
    used = np.unique(survey.readings[survey.readings != POLE])
    return 2 if survey.electrodes.shape[1] == 2 or len(used) < 3 or _is_line(survey.electrodes[used, :2]) else 3


def principal_axes(plan: Array) -> tuple[Array, Array]:
    """The direction in which points spread most, away from the first of them, and the one to its left."""
    along = np.linalg.svd(plan - plan.mean(axis=0), full_matrices=False)[2][0]
    along = along if (plan.mean(axis=0) - plan[0]) @ along >= 0 else -along
    return along, np.array([-along[1], along[0]])


def _is_line(plan: Array) -> bool:
    """Narrow, and not several lines side by side, between which a walk from end to end would zigzag."""
    along, across = ((plan - plan[0]) @ axis for axis in principal_axes(plan))
    walk = np.linalg.norm(np.diff(plan[np.argsort(along)], axis=0), axis=1).sum()
    return bool(np.ptp(across) <= _CROOKED * np.ptp(along) and walk <= _ZIGZAG * np.ptp(along))


def column_ends(column: Indices, z: Array, used: Indices) -> tuple[Array, Array]:
    """The highest and lowest electrode in use in each column; infinite where there is none."""
    top, bottom = np.full(column.max() + 1, -np.inf), np.full(column.max() + 1, np.inf)
    np.maximum.at(top, column[used], z[used])
    np.minimum.at(bottom, column[used], z[used])
    return top, bottom


def lay_out(survey: Survey) -> Layout:
    notes: list[str] = []
    extra = np.empty((0, survey.electrodes.shape[1])) if survey.topography is None else survey.topography
    used = np.unique(survey.readings[survey.readings != POLE])
    if len(used) < 2 or not np.ptp(survey.electrodes[used], axis=0).any():
        raise InputError("the readings need electrodes in two places or more")
    points, extra = _in_plane(survey.electrodes, extra, used, notes)
    x, z = points.T
    near = 1e-6 * np.ptp(points[used], axis=0).max()
    upright = _groups(x, near)
    column = _boreholes(points, upright, used)
    top, bottom = column_ends(column, z, used)
    buried = (top - bottom > near)[column] if survey.buried is None else survey.buried
    # An electrode out of use still marks the ground, unless one in use stands at its x.
    marks = ~buried & (np.isin(np.arange(len(x)), used) | np.isinf(top)[column])
    if survey.buried is None and buried.any():
        marks &= np.isin(np.arange(len(x)), used)
    surface = _surface(np.vstack([points[marks], extra]), near, points[used][buried[used]])
    depth = np.where(buried, np.interp(x, *surface.T) - z, 0.0)
    if survey.buried is None and (depth[used] < -near).any():  # a collar above the ground beside it
        collars = np.flatnonzero((depth < -near) & (z == top[column]))
        surface = _surface(np.vstack([points[collars], surface]), near, points[:0])
        depth = np.where(buried, np.interp(x, *surface.T) - z, 0.0)
    off = np.where(buried, -depth, np.abs(np.interp(x, *surface.T) - z))[used]
    if off.max() > 1e3 * near:
        worst = used[np.argmax(off)]
        where = "is buried, but lies above the ground" if buried[worst] else "shares its x, but is not buried"
        raise InputError(f"electrode {worst + 1} at x = {x[worst]:g}, z = {z[worst]:g} {where}")
    depth = np.where(depth > near, depth, 0.0)
    if (count := int((depth[used] > 0).sum())) > 0:
        why = ", for they stand above one another" if survey.buried is None else ""
        level = f" The ground is taken as level at z = {surface[0, 1]:g}." if not np.ptp(surface[:, 1]) else ""
        notes.append(f"{count} electrodes are buried{why}.{level}")

    beneath = (surface[1:, 0] > x[used].min()) & (surface[:-1, 0] < x[used].max())
    if (slope := np.degrees(np.arctan2(*np.abs(np.diff(surface, axis=0)[beneath]).T[::-1])).max(initial=0.0)) > _STEEP:
        notes.append(f"The ground slopes by up to {slope:.0f}°. Readings there are modelled less well than to 2 %.")

    spots = np.column_stack([upright, _groups(depth, near)])[used]
    _, first, spot = np.unique(spots, axis=0, return_index=True, return_inverse=True)
    renumber = np.full(len(x) + 1, POLE)
    renumber[used] = spot.ravel()
    return Layout(x[used[first]], depth[used[first]], surface, renumber[survey.readings], points, tuple(notes))


def _boreholes(points: Array, upright: Indices, used: Indices) -> Indices:
    """Joins the groups that share x where three or more electrodes follow one another within 15° of the vertical."""
    across, down = (np.abs(axis[:, None] - axis) for axis in points[used].T)
    distances = np.hypot(across, down)
    gaps = np.where(distances > 0.0, distances, np.inf).min(axis=1)
    linked = (across < 0.27 * down) & (distances < 2.5 * np.minimum(gaps[:, None], gaps))
    column = upright.copy()
    for middle in np.flatnonzero(linked.sum(axis=1) > 1):
        column[np.isin(column, column[used[linked[middle]]])] = column[used[middle]]
    return column


def _in_plane(electrodes: Array, extra: Array, used: Indices, notes: list[str]) -> tuple[Array, Array]:
    """x, z of electrodes and topography. Unless y is constant, x is the distance along the line."""
    if electrodes.shape[1] == 2 or not np.ptp(electrodes[used, 1]):
        return electrodes[:, [0, -1]], extra[:, [0, -1]]
    origin = electrodes[used[0], :2]
    plan = electrodes[used, :2] - origin
    along, across = principal_axes(plan)
    length, width = np.ptp(plan @ along), np.ptp(plan @ across)
    if not _is_line(plan):
        raise InputError(f"the electrodes cover {length:.4g} m by {width:.4g} m, which is no straight line")
    notes.append(f"x is the distance along the line from electrode {used[0] + 1}; it strays {width:.2g} m sideways.")
    first, second = (np.column_stack([(p[:, :2] - origin) @ along, p[:, 2]]) for p in (electrodes, extra))
    return first, second


def _groups(values: Array, near: float) -> Indices:
    """Numbers the distinct values, in increasing order."""
    order = np.argsort(values, kind="stable")
    groups = np.empty_like(order)
    groups[order] = np.concatenate([[0], np.cumsum(np.diff(values[order]) > near)])
    return groups


def _surface(points: Array, near: float, buried: Array) -> Array:
    """Sorts the points by x. Of those that share x the earliest stays, so electrodes overrule topography."""
    if not len(points):
        # Boreholes alone. Heights at or below zero count from the ground; others are elevations.
        highest = buried[:, 1].max()
        return np.array([[buried[0, 0], max(highest, 0.0)]])
    return np.asarray(points[np.unique(_groups(points[:, 0], near), return_index=True)[1]])
