"""Which electrodes are buried, and how deep: the same rules for a line and for a 3D survey."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError
from backsolve.mesh.space import format_point
from backsolve.physics.resistivity.survey.data import POLE, Survey

Terrain = Callable[[Array], Array]
"""The height of the surface at level coordinates."""

_LEAN = 0.27  # the tangent of 15°
_STEEP = 50.0  # degrees


@dataclass(frozen=True, eq=False)
class Burial:
    marks: Array
    """Points of the surface. Of those in one place, the earliest counts."""
    terrain: Terrain
    depth: Array
    """Of every electrode. It is negative for one that floats above a bed."""
    notes: tuple[str, ...]


def in_use(survey: Survey) -> Indices:
    return np.unique(survey.readings[survey.readings != POLE])


def bury(
    survey: Survey,
    points: Array,
    extra: Array,
    upright: Indices,
    near: float,
    through: Callable[[Array], Terrain],
    water: float | None = None,
) -> Burial:
    """`points` are the electrodes and `extra` the topography, in level coordinates and z. Electrodes that stand
    exactly above one another have one number in `upright`. `through` lays a surface through points, and `water` is
    the level up to which electrodes may float above the topography."""
    level, z = points[:, :-1], points[:, -1]
    afloat = np.zeros(len(z), dtype=bool)
    if water is not None and len(extra):
        clearance, gap = z - through(extra)(level), np.median(nearest_distances(np.unique(points, axis=0)))
        at_level = (np.abs(z - water) < 0.02 * gap) & (clearance > 0.02 * gap)
        afloat = (at_level | ((z < water) & (clearance > 0.25 * gap))) & (z - clearance < water)
    used = in_use(survey)
    floating, used = int(afloat[used].sum()), used[~afloat[used]]
    column, active = _boreholes(points, upright), np.isin(np.arange(len(z)), used)
    top, bottom = np.full(len(z), -np.inf), np.full(len(z), np.inf)
    np.maximum.at(top, column[used], z[used])
    np.minimum.at(bottom, column[used], z[used])
    guessed = survey.buried is None
    buried = ~afloat & ((top - bottom > near)[column] if survey.buried is None else survey.buried)

    # An electrode out of use still marks the ground, unless one in use stands there or it may be in a borehole.
    spare = np.isinf(top)[column] & (not guessed or not buried.any())
    marks = np.vstack([points[~buried & ~afloat & (active | spare)], extra])
    if not len(marks):  # boreholes alone: heights at or below zero count from the ground, others are elevations
        marks = np.append(level[used[0]], max(z[used].max(), 0.0))[None]
    terrain = through(marks)
    collars = active & buried & (z == top[column]) & (z > terrain(level) + near)
    if guessed and collars.any():
        terrain = through(marks := np.vstack([points[collars], marks]))

    below = terrain(level) - z
    off = np.where(buried, -below, np.abs(below))[used]
    if off.max(initial=0.0) > 1e3 * near:
        worst = used[np.argmax(off)]
        fault = "is buried, but lies above the ground" if buried[worst] else "is below or above another, but not buried"
        raise InputError(f"electrode {worst + 1} at {format_point(survey.electrodes[worst])} {fault}")
    depth = np.where((buried & (below > near)) | (afloat & (below < 0.0)), below, 0.0)
    count = int((depth[used] > 0).sum())
    why = ", for they stand above one another" if guessed else ""
    flat = "" if np.ptp(marks[:, -1]) else f" The ground is taken as level at z = {marks[0, -1]:g}."
    notes = [f"{count} electrodes are buried{why}.{flat}"] * bool(count)
    notes += [f"{floating} electrodes float above the bed. If they lie on it, give their heights."] * bool(floating)
    return Burial(marks, terrain, depth, tuple(notes))


def too_steep(across: Array, down: Array) -> list[str]:
    """A note, if any of these steps along the surface is."""
    slope = np.degrees(np.arctan2(np.abs(down), across)).max(initial=0.0)
    note = (
        f"The ground slopes by up to {slope:.0f}°. Readings there are modelled less well than to 2 %."
        " If that is a leaning borehole, declare its electrodes as buried."
    )
    return [note] if slope > _STEEP else []


def _boreholes(points: Array, upright: Indices) -> Indices:
    """Joins the upright groups where three or more electrodes follow one another within 15° of the vertical."""
    spots, first = np.unique(points, axis=0, return_index=True)
    column = upright.copy()
    reaches, order = 2.5 * nearest_distances(spots), np.argsort(spots[:, 0], kind="stable")
    ends = np.searchsorted(spots[order, 0], spots[:, :1] + 1.01 * _LEAN * reaches[:, None] * [-1.0, 1.0])
    for index in np.flatnonzero(ends[:, 1] - ends[:, 0] > 2):
        near = order[slice(*ends[index])]
        arms = spots[near] - spots[index]
        across, down = np.linalg.norm(arms[:, :-1], axis=1), np.abs(arms[:, -1])
        linked = first[
            near[(across < _LEAN * down) & (np.hypot(across, down) < np.minimum(reaches[index], reaches[near]))]
        ]
        if len(linked) > 1:
            column[np.isin(column, column[linked])] = column[first[index]]
    return column


def nearest_distances(points: Array) -> Array:
    """From each of these distinct points to the nearest other."""
    if len(points) > 400:  # for fewer, importing SciPy's KD-tree takes longer than comparing all pairs
        from scipy.spatial import KDTree

        return np.asarray(KDTree(points).query(points, 2)[0][:, 1])
    return np.asarray(np.partition(np.linalg.norm(points[:, None] - points, axis=2), 1, axis=1)[:, 1])
