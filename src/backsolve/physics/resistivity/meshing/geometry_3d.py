"""Where the electrodes of a 3D survey lie, in axes that follow its lines, and where the ground surface is."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import permutations

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import ConvexHull, KDTree

from backsolve.arrays import Array, Indices
from backsolve.physics.resistivity.meshing.burial import Terrain, bury, in_use, too_steep
from backsolve.physics.resistivity.meshing.geometry_2d import principal_axes
from backsolve.physics.resistivity.survey.data import POLE, Survey


@dataclass(frozen=True, eq=False)
class Geometry3D:
    """A 3D survey in level axes of its own. `places` are the electrodes in use, each once; `readings` index them."""

    places: Array
    """The two level coordinates, and the depth."""
    ground: Terrain
    origin: Array
    turn: Array
    """The survey's x, y are origin + (level coordinates) @ turn."""
    readings: Indices
    electrodes: Array
    """x, y, z of all the survey's electrodes."""
    notes: tuple[str, ...]
    afloat: Array
    """The height of each place above a bed."""
    lowest: float
    """The least height of the surface."""

    def in_survey(self, places: Array) -> Array:
        """x, y, z from level coordinates and depth."""
        level = places[..., :2]
        heights = self.ground(level.reshape(-1, 2)).reshape(level.shape[:-1]) - places[..., 2]
        return np.concatenate([self.origin + level @ self.turn, heights[..., None]], axis=-1)

    @cached_property
    def _points(self) -> Array:
        return np.asarray(self.places - np.outer(self.afloat, [0.0, 0.0, 1.0]))

    def separations(self) -> Array:
        """AM, AN, BM and BN of each reading as if the ground were level; NaN with a pole."""
        places = np.vstack([self._points, np.full(3, np.nan)])[self.readings]
        return np.asarray(np.linalg.norm(places[:, [0, 0, 1, 1]] - places[:, [2, 3, 2, 3]], axis=2))

    @cached_property
    def spacings(self) -> Array:
        """From each electrode to the nearest that shares a reading with it. Lines that merely cross do not count."""
        places, found = np.vstack([self._points, np.full(3, np.nan)]), np.full(len(self.places) + 1, np.inf)
        for first, second in permutations(self.readings.T, 2):
            distances = np.linalg.norm(places[first] - places[second], axis=1)
            np.minimum.at(found, first, np.where(distances > 0.0, distances, np.inf))
        return np.asarray(np.minimum(found[:-1], 3.0 * np.maximum(self.gaps, np.median(self.gaps))))

    @cached_property
    def gaps(self) -> Array:
        """From each electrode to its nearest neighbour."""
        return np.asarray(KDTree(self._points).query(self._points, 2)[0][:, 1])


def geometry_3d(survey: Survey, water: float | None = None) -> Geometry3D:
    """Turn a survey's axes to its lines, and find its surface, and the electrodes below it or in the `water`."""
    used = in_use(survey)
    origin, z = survey.electrodes[used[0], :2], survey.electrodes[:, 2]
    near = 1e-6 * np.ptp(survey.electrodes[used], axis=0).max()
    turn = _directions(survey.electrodes[used, :2] - origin, near)
    level = (survey.electrodes[:, :2] - origin) @ turn.T
    upright = np.unique(np.round(level / near), axis=0, return_inverse=True)[1].ravel()
    extra = np.empty((0, 3)) if survey.topography is None else survey.topography
    extra = np.column_stack([(extra[:, :2] - origin) @ turn.T, extra[:, 2]])
    found = bury(survey, np.column_stack([level, z]), extra, upright, near, partial(_terrain, near=near), water)
    places = np.column_stack([level, found.depth])[used]
    above = used[found.depth[used] == 0.0]
    across, nearest = KDTree(found.marks[:, :2]).query(level[above], [1, 2])
    beside = np.isfinite(across) & (across > near)
    notes = (*found.notes, *too_steep(across[beside], found.marks[nearest[beside], 2] - z[above[beside.nonzero()[0]]]))
    _, first, spot = np.unique(np.round(places / near), axis=0, return_index=True, return_inverse=True)
    renumber = np.full(len(z) + 1, POLE)
    renumber[used] = spot.ravel()
    places, afloat = places[first], np.maximum(-places[first, 2], 0.0)
    places[:, 2] += afloat
    readings, lowest = renumber[survey.readings], float(found.marks[:, 2].min())
    return Geometry3D(places, found.terrain, origin, turn, readings, survey.electrodes, notes, afloat, lowest)


def _directions(plan: Array, near: float) -> Array:
    """The rotation, by 45° at most, that lines up the axes with the steps between neighbouring electrodes."""
    plan = np.unique(np.round(plan / near), axis=0)
    steps = (plan[KDTree(plan).query(plan, 2)[1][:, 1]] - plan) @ [1.0, 1.0j]
    quarters = (steps / np.abs(steps)) ** 4
    if np.mean(np.abs(quarters - 1.0) < 1e-3) >= 0.5 or abs(quarters.mean()) < 0.5:
        return np.eye(2)
    angle = np.angle(quarters.mean()) / 4.0
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def _terrain(points: Array, near: float) -> Terrain:
    """Plane between the points, and level outward from their rim. Of those in one place, the earliest counts."""
    points = points[np.unique(np.round(points[:, :2] / near), axis=0, return_index=True)[1]]
    plan, heights = points[:, :2], points[:, 2]
    if not np.ptp(heights):
        return lambda at: np.full(len(at), heights[0])
    along, across = principal_axes(plan)
    if np.ptp(plan @ across) <= 1e3 * near:
        order = np.argsort(plan @ along)
        return lambda at: np.asarray(np.interp(at @ along, plan[order] @ along, heights[order]))
    inside, corners = LinearNDInterpolator(plan, heights), plan[ConvexHull(plan).vertices]

    def ground(at: Array) -> Array:
        found = np.asarray(inside(at))
        outside = at[np.isnan(found)]
        nearest, distance = outside.copy(), np.full(len(outside), np.inf)
        for start, side in zip(corners, np.roll(corners, -1, axis=0) - corners, strict=True):
            foot = start + np.clip((outside - start) @ side / (side @ side), 0.0, 1.0)[:, None] * side
            closer = (gap := np.linalg.norm(outside - foot, axis=1)) < distance
            nearest[closer], distance[closer] = foot[closer], gap[closer]
        found[np.isnan(found)] = inside(nearest + 1e-9 * (corners.mean(axis=0) - nearest))
        return found

    return ground
