"""Where a line's electrodes lie in its vertical plane, and where the ground surface is."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError
from backsolve.physics.resistivity.meshing.burial import Terrain, bury, in_use, nearest_distances, too_steep
from backsolve.physics.resistivity.survey.data import POLE, Survey

_CROOKED = 0.1  # the most that a line may stray sideways, over its length
_ZIGZAG = 1.5  # the longest walk through its electrodes, over its length


@dataclass(frozen=True, eq=False)
class Geometry2D:
    """A line in its vertical plane. `x` and `depth` are of the electrodes in use, each once; `readings` index them."""

    x: Array
    depth: Array
    surface: Array
    """x, z of the ground, by increasing x. It is level beyond its ends."""
    readings: Indices
    electrodes: Array
    """x, z of all the survey's electrodes."""
    notes: tuple[str, ...]
    afloat: Array
    """The height above a bed of each electrode in use."""

    def ground(self, x: Array) -> Array:
        """The height of the surface."""
        return np.asarray(np.interp(x, *self.surface.T))

    @cached_property
    def _points(self) -> Array:
        return np.column_stack([self.x, self.ground(self.x) - self.depth + self.afloat])

    def separations(self) -> Array:
        """AM, AN, BM and BN of each reading; NaN with a pole."""
        points = np.vstack([self._points, np.full(2, np.nan)])[self.readings]
        return np.asarray(np.hypot(*(points[:, [0, 0, 1, 1]] - points[:, [2, 3, 2, 3]]).transpose(2, 0, 1)))

    @cached_property
    def gaps(self) -> Array:
        """From each electrode to its nearest neighbour."""
        return nearest_distances(self._points)


def dimension(survey: Survey) -> Literal[2, 3]:
    """2 if the electrodes in use lie in about one vertical plane, else 3."""
    used = in_use(survey)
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


def geometry_2d(survey: Survey, water: float | None = None) -> Geometry2D:
    """Project a survey on its vertical plane, and find its surface, and the electrodes below it or in the `water`."""
    notes: list[str] = []
    extra = np.empty((0, survey.electrodes.shape[1])) if survey.topography is None else survey.topography
    used = in_use(survey)
    if len(used) < 2 or not np.ptp(survey.electrodes[used], axis=0).any():
        raise InputError("the readings need electrodes in two places or more")
    points, extra = _in_plane(survey.electrodes, extra, used, notes)
    x, near = points[:, 0], 1e-6 * np.ptp(points[used], axis=0).max()
    upright = _groups(x, near)
    found = bury(survey, points, extra, upright, near, partial(_profile, near=near), water)
    surface, depth = _surface(found.marks, near), found.depth
    notes += found.notes

    beneath = (surface[1:, 0] > x[used].min()) & (surface[:-1, 0] < x[used].max())
    notes += too_steep(*np.diff(surface, axis=0)[beneath].T)

    spots = np.column_stack([upright, _groups(depth, near)])[used]
    _, first, spot = np.unique(spots, axis=0, return_index=True, return_inverse=True)
    renumber = np.full(len(x) + 1, POLE)
    renumber[used] = spot.ravel()
    below, above = np.maximum(depth[used[first]], 0.0), np.maximum(-depth[used[first]], 0.0)
    return Geometry2D(x[used[first]], below, surface, renumber[survey.readings], points, tuple(notes), above)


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


def _surface(points: Array, near: float) -> Array:
    """Sorts the points by x. Of those that share x the earliest stays, so electrodes overrule topography."""
    return np.asarray(points[np.unique(_groups(points[:, 0], near), return_index=True)[1]])


def _profile(points: Array, near: float) -> Terrain:
    x, z = _surface(points, near).T
    return lambda at: np.asarray(np.interp(at[:, 0], x, z))
