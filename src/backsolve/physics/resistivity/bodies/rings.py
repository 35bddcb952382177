"""Whether electrodes form a ring or stacked rings, and their order round each."""

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.physics.resistivity.survey.data import POLE, Survey

MOST_IN_RING = 256
_FEWEST = 6  # electrodes that suggest a ring; four or five in each level are as likely to be boreholes
_FLAT = 0.15  # the greatest thickness of one ring, over its width
_WIDEST_GAP = 0.15  # of the perimeter; the open bottom between two boreholes is about a quarter


def flat_axis(points: Array) -> int | None:
    """The axis across which points in 3D form a section, if there is one. A level line is taken to stand upright."""
    spans = np.ptp(points, axis=0)
    for axis in (1, 0):
        if spans[axis] <= 1e-3 * spans.max():
            return axis
    return int(np.argmin(spans)) if spans.min() <= _FLAT * spans.max() and _is_one_level(points, spans) else None


def _is_one_level(points: Array, spans: Array) -> bool:
    """False for two close rings, one above the other."""
    section = np.delete(points, np.argmin(spans), axis=1)
    return bool(neighbour_distance(section) > 0.5 * neighbour_distance(points))


def neighbour_distance(points: Array) -> float:
    """The median distance to the nearest other point, from a sample of them."""
    sample = points[:: 1 + len(points) // 64]
    squares = sum((sample[:, None, axis] - points[:, axis]) ** 2 for axis in range(points.shape[1]))
    return float(np.sqrt(np.median(np.partition(squares, 1, axis=1)[:, 1])))


def levels(points: Array, axis: int) -> list[Indices]:
    """The points in groups of about one height along the axis, from the lowest."""
    order = np.argsort(points[:, axis], kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(points[order, axis]) > 0.4 * neighbour_distance(points)))


def sides(polygon: Array) -> Array:
    """The length from each vertex to the next."""
    return np.asarray(np.linalg.norm(np.roll(polygon, -1, axis=0) - polygon, axis=1))


def signed_area(polygon: Array) -> float:
    """Positive if the vertices run anticlockwise."""
    x, y = (polygon - polygon.mean(axis=0)).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2.0


def turning_angles(polygon: Array) -> Array:
    """How far the direction changes at each vertex, in radians, to the left."""
    steps = np.diff(polygon @ [1.0, 1.0j], append=polygon[0] @ [1.0, 1.0j])
    return np.asarray(np.angle(steps * np.roll(steps, 1).conj()))


def rim_order(points: Array) -> Indices:
    """The points of a plane in the order of a short closed tour, anticlockwise."""
    by_angle = np.argsort(np.angle((points - points.mean(axis=0)) @ [1.0, 1.0j]), kind="stable")
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    nearest, left = [0], np.arange(len(points)) > 0
    while left.any():
        nearest.append(int(np.argmin(np.where(left, distances[nearest[-1]], np.inf))))
        left[nearest[-1]] = False
    tours = [_two_opt(distances, tour) for tour in (np.arange(len(points)), by_angle, np.array(nearest))]
    order = min(tours, key=lambda tour: sides(points[tour]).sum())
    return order if signed_area(points[order]) > 0 else order[::-1]


def _two_opt(distances: Array, tour: Indices) -> Indices:
    """Reverse stretches of the tour while that shortens it, which leaves no crossing (Croes 1958)."""
    while True:
        following = np.roll(tour, -1)
        lengths = distances[tour, following]
        gains = lengths[:, None] + lengths - distances[np.ix_(tour, tour)] - distances[np.ix_(following, following)]
        first, last = divmod(int(np.argmax(gains := np.triu(gains, 1))), len(tour))
        if not gains[first, last] > 1e-9 * lengths.sum():
            return tour
        tour[first + 1 : last + 1] = tour[last:first:-1].copy()


def _is_ring(points: Array) -> bool:
    """Whether points of a plane lie evenly on a closed curve that is fairly round and smooth."""
    if not _FEWEST <= len(points) <= MOST_IN_RING:
        return False
    centred = points - points.mean(axis=0)
    narrow, wide = np.linalg.svd(centred, compute_uv=False)[::-1]
    radii = np.linalg.norm(centred, axis=1)
    if not narrow > 0.25 * wide or radii.min() < 0.15 * radii.max():
        return False
    polygon = points[rim_order(points)]
    gaps, turns = sides(polygon), np.abs(turning_angles(polygon))
    if gaps.max() > max(_WIDEST_GAP, 1.6 / len(points)) * gaps.sum() or turns.max() > 2.0:
        return False
    if np.mean(turns < 0.03) > 0.5 and gaps.max() > 2.5 * np.median(gaps):  # straight holes, and a gap between them
        return False
    upright = np.abs(np.diff(polygon[:, 0], append=polygon[0, 0])) < 0.12 * gaps
    if gaps[upright].sum() > 0.4 * gaps.sum() and gaps.max() > 1.3 * np.median(gaps):  # holes that are close together
        return False
    return bool(4.0 * np.pi * signed_area(polygon) > 0.5 * gaps.sum() ** 2)


def _are_rings(points: Array) -> bool:
    points = np.unique(points, axis=0)
    if len(points) < _FEWEST:
        return False
    if points.shape[1] == 2:
        return _is_ring(points)
    if (axis := flat_axis(points)) is not None:
        return _is_ring(np.delete(points, axis, axis=1))
    for axis in (2, 0, 1):
        rings = levels(points, axis)
        some = rings[:: 1 + len(rings) // 4]
        if min(map(len, rings)) >= _FEWEST and all(_is_ring(np.delete(points[ring], axis, axis=1)) for ring in some):
            return True
    return False


def ring_doubt(survey: Survey) -> bool:
    """Whether the electrodes seem to surround a body, as one ring or as several along an axis.

    Unused electrodes count where those in use are too few to show the shape. A survey with poles is of open ground.
    """
    if not len(survey.readings) or (survey.readings == POLE).any():
        return False
    used = np.zeros(len(survey.electrodes), dtype=bool)
    used[survey.readings] = True
    points = survey.electrodes
    if _are_rings(points[used]):
        return True
    spread = (np.ptp(points[used], axis=0) >= 0.5 * np.ptp(points, axis=0)).all()
    return bool(spread and not used.all() and _are_rings(points))
