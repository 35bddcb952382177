"""Where a survey's electrodes lie in a mesh, and which of the mesh's boundaries stand for ground that goes on."""

from dataclasses import dataclass

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError
from backsolve.mesh.locate import OutsideMeshError, locate
from backsolve.mesh.mesh import Mesh
from backsolve.mesh.space import format_point
from backsolve.physics.resistivity.bodies.rings import flat_axis, neighbour_distance
from backsolve.physics.resistivity.meshing.burial import in_use
from backsolve.physics.resistivity.survey.data import Survey

# Over the spacing of the electrodes: how far one may lie from the boundary, inside and outside, and be moved onto it.
_INSIDE, _OUTSIDE = 0.05, 0.5


@dataclass(frozen=True, eq=False)
class Placement:
    """The electrodes in a mesh.

    Attributes:
        electrodes: All of the survey's, in the mesh's coordinates.
        used: The numbers of those that a reading uses, to which the other attributes refer.
        cells: The cell of each.
        reference: Its coordinates in the reference cell.
        facets: The outer facet on which it lies, or -1.
        notes: On electrodes that were moved far.
    """

    electrodes: Array
    used: Indices
    cells: Indices
    reference: Array
    facets: Indices
    notes: tuple[str, ...]


def place(survey: Survey, mesh: Mesh) -> Placement:
    """Find the electrodes that are used. Those close to the boundary are moved onto it."""
    used = in_use(survey)
    electrodes = _in_mesh_coordinates(survey.electrodes, used, mesh).copy()
    points = electrodes[used]
    spacing = neighbour_distance(np.unique(points, axis=0))
    facets, feet = _nearest_on_boundary(mesh, points)
    distances = np.linalg.norm(points - feet, axis=1)
    outside = ((points - feet) * mesh.facet_normals(facets)).sum(axis=1) > 0.0
    snapped = distances <= np.where(outside, _OUTSIDE, _INSIDE) * spacing
    points[snapped] = feet[snapped]
    cells = mesh.split_facets(facets)[0]
    try:
        if not snapped.all():
            cells[~snapped] = locate(mesh, points[~snapped], "electrode")[0]
    except OutsideMeshError as error:
        row = np.flatnonzero(~snapped)[error.row]
        box = f"{format_point(mesh.points.min(axis=0))} to {format_point(mesh.points.max(axis=0))}"
        raise InputError(
            f"electrode {used[row] + 1} at {format_point(points[row])} lies {distances[row]:.3g} m outside the mesh, "
            f"which spans {box}; the two need the same origin, and metres as their unit"
        ) from None
    reference = np.einsum("pab,pb->pa", mesh.inverse_jacobians[cells], points - mesh.points[mesh.cells[cells, 0]])
    electrodes[used] = points
    notes: tuple[str, ...] = ()
    if (moved := snapped & (distances > _INSIDE * spacing)).any():
        worst = int(np.argmax(distances * moved))
        notes = (
            f"Electrodes outside the mesh are moved onto it: {moved.sum()} of {len(used)}, "
            f"and number {used[worst] + 1} furthest, by {distances[worst]:.2g} m.",
        )
    return Placement(electrodes, used, cells, reference, np.where(snapped, facets, -1), notes)


def _in_mesh_coordinates(electrodes: Array, used: Indices, mesh: Mesh) -> Array:
    if mesh.dimension == 1:
        raise InputError("the mesh of a survey must be 2D or 3D, not 1D")
    if electrodes.shape[1] == mesh.dimension:
        return electrodes
    if mesh.dimension == 3:
        return np.insert(electrodes, 1, 0.0, axis=1)
    if (axis := flat_axis(electrodes[used])) is None:
        raise InputError("the mesh is 2D, but the electrodes vary in x, y and z; give a 3D mesh")
    return np.delete(electrodes, axis, axis=1)


def _nearest_on_boundary(mesh: Mesh, points: Array) -> tuple[Indices, Array]:
    """The outer facet that is nearest to each point, and the nearest place on it."""
    facets, vertices = mesh.outer_facets, mesh.facet_vertices(mesh.outer_facets)
    if vertices.shape[1] == 4:
        facets, vertices = np.tile(facets, 2), np.vstack([vertices[:, :3], vertices[:, 1:]])
    corners = mesh.points[vertices]
    middles = corners.mean(axis=1)
    radii = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
    nearest, feet = np.empty(len(points), dtype=np.int64), np.empty_like(points)
    for row, point in enumerate(points):
        distances = np.linalg.norm(middles - point, axis=1)
        near = np.flatnonzero(distances - radii <= distances.min())
        offsets = _nearest_to_origin(corners[near] - point)
        best = np.argmin(np.square(offsets).sum(axis=1))
        nearest[row], feet[row] = facets[near[best]], point + offsets[best]
    return nearest, feet


def _nearest_to_origin(corners: Array) -> Array:
    """The point of each segment or triangle that is nearest to the origin."""
    edges = np.roll(corners, -1, axis=1) - corners
    on_edges = corners + edges * np.clip(-(corners * edges).sum(axis=2) / (edges**2).sum(axis=2), 0.0, 1.0)[..., None]
    nearest = on_edges[np.arange(len(corners)), np.square(on_edges).sum(axis=2).argmin(axis=1)]
    if corners.shape[1] == 3:
        normals = np.cross(edges[:, 0], edges[:, 1])
        within = ((np.cross(corners, edges) * normals[:, None]).sum(axis=2) >= 0.0).all(axis=1)
        feet = normals * ((corners[:, 0] * normals).sum(axis=1) / (normals**2).sum(axis=1))[:, None]
        nearest[within] = feet[within]
    return np.asarray(nearest)


def far_facets(mesh: Mesh) -> Indices:
    """The sides and the bottom: outer facets that do not face upward and lie on the convex hull, as no cliff does."""
    from scipy.spatial import ConvexHull

    facets = mesh.outer_facets
    normals, vertices = mesh.facet_normals(facets), mesh.facet_vertices(facets)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    points = mesh.points - mesh.points.mean(axis=0)
    hull = points[(outer := np.unique(vertices))[ConvexHull(points[outer]).vertices]]
    reach = np.concatenate([(some @ hull.T).max(axis=1) for some in np.array_split(normals, 1 + len(facets) // 1000)])
    heights = (points[vertices].mean(axis=1) * normals).sum(axis=1)
    return np.asarray(facets[(normals[:, -1] < 0.1) & (heights > 0.85 * reach)])


def ground_heights(mesh: Mesh) -> Array:
    """The height of the ground above each vertex. The ground is the outer boundary that faces upward, but no cave's."""
    from scipy import sparse
    from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
    from scipy.sparse.csgraph import connected_components

    normals, vertices = mesh.facet_normals(mesh.outer_facets), mesh.facet_vertices(mesh.outer_facets)
    edges = np.repeat(vertices[:, 0], vertices.shape[1]), vertices.ravel()
    shells = connected_components(sparse.coo_array((np.ones(vertices.size), edges), (len(mesh.points),) * 2))[1]
    outermost = shells[vertices[:, 0]] == shells[np.argmax(mesh.points[:, -1])]
    upward = normals[:, -1] > 0.1 * np.linalg.norm(normals, axis=1)
    top, places = np.unique(vertices[upward & outermost]), mesh.points[:, :-1] - mesh.points[0, :-1]
    if mesh.dimension == 2:
        top = top[np.argsort(places[top, 0])]
        return np.asarray(np.interp(places[:, 0], places[top, 0], mesh.points[top, 1]))
    linear, nearest = (
        kind(places[top], mesh.points[top, 2])(places) for kind in (LinearNDInterpolator, NearestNDInterpolator)
    )
    return np.asarray(np.where(np.isnan(linear), nearest, linear))


def surrounds(placement: Placement, mesh: Mesh) -> bool:
    """Whether so many electrodes lie on the sides and the bottom that the mesh must be of a closed body."""
    count = np.isin(placement.facets, far_facets(mesh)).sum()
    return bool(count > max(2, 0.2 * len(placement.used)))
