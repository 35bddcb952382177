"""The mesh of a body of which only the electrodes are known: a section inside one ring, or a column through several."""

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError
from backsolve.limits import require_cells, require_memory
from backsolve.mesh.mesh import Mesh
from backsolve.physics.resistivity.bodies import rings
from backsolve.physics.resistivity.bodies.triangulation import triangulate
from backsolve.physics.resistivity.survey.data import Survey

_GROWTH = 0.4  # of a cell's width with its distance from an electrode
_SAMPLES = 64  # of a curve between two vertices that are given
_OWN_MESH = "for any other layout give --mesh (mesh=)"


class Rim:
    """The periodic cubic spline through a ring of electrodes, anticlockwise, over the length of its chords."""

    def __init__(self, points: Array) -> None:
        points = np.unique(points, axis=0) if len(np.unique(points, axis=0)) < len(points) else points
        if not 4 <= len(points) <= 4 * rings.MOST_IN_RING:
            limits = f"4 to {4 * rings.MOST_IN_RING}"
            raise InputError(f"a ring round a closed body has {limits} electrodes, not {len(points)}; {_OWN_MESH}")
        polygon = points[rings.rim_order(points)]
        gaps, turns = rings.sides(polygon), np.abs(rings.turning_angles(polygon))
        self.area, self.length, self.centre = rings.signed_area(polygon), float(gaps.sum()), polygon.mean(axis=0)
        if gaps.max() > 0.35 * self.length or 4.0 * np.pi * self.area < 0.2 * self.length**2 or turns.max() > 2.4:
            raise InputError(f"the electrodes do not lie round the rim of a body, as --closed needs; {_OWN_MESH}")
        if gaps.min() < 1e-9 * self.length:
            raise InputError(f"two electrodes on the rim lie {gaps.min():.2g} m apart; give them one place, or two")
        self.sharpest_turn = float(turns.max())
        self.knots = np.append(0.0, np.cumsum(gaps))
        self.at = CubicSpline(self.knots, np.vstack([polygon, polygon[0]]), bc_type="periodic")

    def nearest(self, points: Array) -> Array:
        """The parameter of the curve's point that is nearest to each."""
        samples = np.linspace(self.knots[:-1], self.knots[1:], _SAMPLES, endpoint=False).ravel()
        return np.asarray(samples[KDTree(self.at(samples)).query(points)[1]])

    def similar(self, points: Array, other: "Rim") -> Array:
        """Points about this rim, moved and scaled to the centre and the area of another."""
        return np.asarray(other.centre + (points - self.centre) * np.sqrt(other.area / self.area))


def mesh_body(survey: Survey, height: float | None, cell: float | None) -> tuple[Mesh, tuple[str, ...]]:
    """The mesh of the body that the electrodes surround, and notes on what was assumed.

    Args:
        survey: Its unused electrodes shape the rim too, unless they lie far from the others.
        height: The length of a column. A section ignores it.
        cell: The width of the cells at the electrodes.
    """
    if cell is not None and not 0.0 < cell < np.inf:
        raise InputError(f"the width of the cells must be a positive number of metres, not {cell}")
    points, used = survey.electrodes, survey.electrodes[np.unique(survey.readings)]
    reach = np.ptp(used, axis=0).max()
    points = points[((points > used.min(axis=0) - reach) & (points < used.max(axis=0) + reach)).all(axis=1)]
    if points.shape[1] == 3:
        if (axis := rings.flat_axis(used)) is None:
            return _column(np.unique(points, axis=0), np.unique(used, axis=0), height, cell)
        slack = 0.4 * rings.neighbour_distance(np.unique(points, axis=0))
        level = (points[:, axis] > used[:, axis].min() - slack) & (points[:, axis] < used[:, axis].max() + slack)
        points, used = np.delete(points[level], axis, axis=1), np.delete(used, axis, axis=1)
    rim = Rim(points)
    spacing = rings.neighbour_distance(np.unique(used, axis=0))
    finest = cell or min(spacing / 5.0, rim.length / 96.0)
    widest = max(finest, min(3.0 * finest, np.sqrt(rim.area) / 12.0), np.sqrt(rim.area) / 30.0 * (cell is None))
    return _section(rim, rim.knots, used, finest, widest, min(widest, rim.length / 48.0))[0], ()


def _section(
    rim: Rim, knots: Array, electrodes: Array, finest: float, widest: float, widest_on_rim: float
) -> tuple[Mesh, int]:
    """Triangles with a vertex at each of the rim's `knots`, and the number of vertices on the rim, which come first."""
    cells = int(min(2.5 * rim.area / widest / widest, 1e18))
    require_cells(cells, "give a larger --cell (cell=)")
    require_memory(2e4 * cells, f"a section of {cells:,} cells", "give a larger --cell (cell=)", least=True)
    tree = KDTree(electrodes)

    def width(points: Array) -> Array:
        return np.asarray(np.clip(finest + _GROWTH * (tree.query(points)[0] - finest / 2.0), finest, widest))

    polygon = rim.at(_graded(knots, lambda along: np.minimum(width(rim.at(along)), widest_on_rim))[:-1])
    return triangulate(polygon, width), len(polygon)


def _graded(knots: Array, width: Callable[[Array], Array]) -> Array:
    """The knots, and points between them that are about `width` apart."""
    parts = []
    for low, high in pairwise(knots):
        samples = np.linspace(low, high, _SAMPLES + 1)
        counts = np.append(0.0, np.cumsum(np.diff(samples) / width((samples[1:] + samples[:-1]) / 2.0)))
        steps = max(int(np.ceil(counts[-1] - 0.3)), 1)
        parts.append(np.interp(np.arange(steps) * counts[-1] / steps, counts, samples))
    return np.concatenate([*parts, knots[-1:]])


def _stacked(points: Array) -> tuple[int, list[Indices], list[Rim]]:
    """The axis of a column, and the electrodes and the rim of each ring along it: the axis with the smoothest rims."""
    found = []
    for axis in (2, 0, 1):
        with suppress(InputError):
            if len(groups := rings.levels(points, axis)) > 1:
                found.append((axis, groups, [Rim(np.delete(points[group], axis, axis=1)) for group in groups]))
    if not found:
        raise InputError(f"--closed needs electrodes in rings of four or more, along the x, y or z axis; {_OWN_MESH}")
    return min(found, key=lambda stack: max(rim.sharpest_turn for rim in stack[2]) - 0.2 * (stack[0] == 2))


def _column(points: Array, used: Array, height: float | None, cell: float | None) -> tuple[Mesh, tuple[str, ...]]:
    """The section of the fullest ring, lofted through the others, in layers of prisms."""
    axis, groups, rims = _stacked(points)
    base = max(rims, key=lambda rim: len(rim.knots))
    heights = np.array([points[group, axis].mean() for group in groups])
    ring_of = np.abs(used[:, axis, None] - heights).argmin(axis=1)
    finest = cell or min(rings.neighbour_distance(used) / 3.0, base.length / 24.0)
    widest = max(finest, min(2.5 * finest, np.sqrt(base.area) / 4.0))

    places = np.delete(used, axis, axis=1)
    along = np.sort(np.concatenate([base.nearest(rims[i].similar(places[ring_of == i], base)) for i in set(ring_of)]))
    knots = [along[0]]
    for knot in along:
        if knot - knots[-1] > 0.6 * finest and along[0] + base.length - knot > 0.6 * finest:
            knots.append(knot)
    closed = np.append(knots, along[0] + base.length)
    section, on_rim = _section(base, closed, base.at(along), finest, widest, min(widest, base.length / 32.0))

    diameter = 2.0 * np.sqrt(base.area / np.pi)
    low, high, notes = _ends(points[:, axis].min(), points[:, axis].max(), diameter, height, "xyz"[axis])
    inner = heights[(heights > low + 0.2 * finest) & (heights < high - 0.2 * finest)]
    active = heights[np.unique(ring_of)]
    layers = _graded(
        np.concatenate([[low], inner, [high]]),
        lambda z: np.maximum(finest, 0.7 * finest + 1.5 * _GROWTH * np.abs(z[:, None] - active).min(axis=1)),
    )
    cells = 3 * len(section.cells) * len(layers)
    require_cells(cells, "give a larger --cell (cell=)")
    require_memory(1e4 * cells, f"a column of {cells:,} cells", "give a larger --cell (cell=)", least=True)
    shapes = np.array([_morphed(section.points, on_rim, base, rim) for rim in rims])
    orientations = np.sign([np.linalg.det(Mesh(shape, section.cells).jacobians) for shape in (section.points, *shapes)])
    if (orientations != orientations[0]).any():
        raise InputError("the rings of electrodes differ too much in shape to make one column; give --mesh (mesh=)")
    shares = np.array([np.interp(layers, heights, unit) for unit in np.eye(len(rims))])
    vertices = np.insert(np.tensordot(shares.T, shapes, 1), axis, 0.0, axis=2)
    vertices[..., axis] = layers[:, None]
    return Mesh(vertices.reshape(-1, 3), _tetrahedra(section, len(layers) - 1)), notes


def _morphed(points: Array, on_rim: int, base: Rim, rim: Rim) -> Array:
    """The vertices of the base's section, moved to fill another rim. Inner ones follow by Shepard's interpolation."""
    moved = base.similar(points, rim)
    shifts = rim.at(rim.nearest(moved[:on_rim])) - moved[:on_rim]
    if np.abs(shifts).max() < rim.length / len(rim.knots) / _SAMPLES and np.allclose(moved, points):
        return points
    weights = np.linalg.norm(moved[on_rim:, None] - moved[:on_rim], axis=2) ** -2.0
    return np.asarray(moved + np.vstack([shifts, weights @ shifts / weights.sum(axis=1, keepdims=True)]))


def _ends(
    first: float, last: float, diameter: float, height: float | None, name: str
) -> tuple[float, float, tuple[str, ...]]:
    """Where a column begins and ends, given where its electrodes do."""
    if height is None or height == np.inf:
        # The field of a dipole across a cylinder falls by a factor of 40 in each diameter along it.
        margin = diameter if height is None else 3.0 * diameter
        low, high = 0.0 if height is None and 0.0 < first < margin else first - margin, last + margin
    elif height < (last - first) * (1.0 - 1e-6):
        raise InputError(f"the column's height is {height:g} m, but its electrodes span {last - first:g} m")
    elif first > 0.0 and last <= height:
        low, high = 0.0, height
    elif last < 0.0 and -height <= first:
        low, high = -height, 0.0
    else:
        low, high = (first + last - height) / 2.0, (first + last + height) / 2.0
    remedy = "; if it does not, give its length as --height (height=)" * (height is None)
    return low, high, (f"The column is taken to reach from {name} = {low:.4g} to {high:.4g} m{remedy}.",)


def _tetrahedra(section: Mesh, layers: int) -> Indices:
    """Three to a prism. Each side's diagonal rises from its lower-numbered vertex, so neighbours agree."""
    count = len(section.points)
    lower = np.sort(section.cells, axis=1)
    prisms = np.hstack([lower, lower + count])[:, [[0, 1, 2, 5], [0, 1, 4, 5], [0, 3, 4, 5]]]
    return np.asarray((count * np.arange(layers)[:, None, None, None] + prisms).reshape(-1, 4))
