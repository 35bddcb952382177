"""The mesh of a tank: rings of vertices, closer together near the wall, with a vertex at each electrode's edge."""

import numpy as np

from backsolve.arrays import Indices
from backsolve.mesh.mesh import Mesh
from backsolve.physics.impedance.tank import Tank

_SPACING = 0.045  # of the radius, inside
_GROWTH = 1.3  # from ring to ring


def mesh_tank(tank: Tank, fineness: float = 1.0) -> tuple[Mesh, Indices]:
    """The mesh, whose boundary `electrodes` has the facets under them, and the electrode of each such facet."""
    from scipy.spatial import Delaunay

    spacing, pitch, span = _SPACING / fineness, 2.0 * np.pi / tank.electrodes, tank.width / tank.radius
    under = max(round(2 * fineness), int(np.ceil(span / spacing)))
    between = int(np.ceil((pitch - span) / min(spacing, 2.0 * span / under)))
    steps = np.concatenate([np.linspace(0, span, under + 1)[:-1], np.linspace(span, pitch, between + 1)[:-1]])
    rings = [np.exp(1j * (tank.angles[:, None] - span / 2.0 + steps).ravel())]
    radius, step = 1.0, pitch / len(steps)
    while (radius := radius - np.sqrt(0.75) * step) > 0.6 * step:
        count = round(2.0 * np.pi * radius / step)
        # Near the wall every electrode gets the same cells, and so the same error.
        count = tank.electrodes * round(count / tank.electrodes) if count > 2.5 * tank.electrodes else max(count, 5)
        turns = (np.arange(count) + 0.5 * (len(rings) % 2)) / count
        rings.append(radius * np.exp(1j * (tank.angles[0] - span / 2.0 + 2.0 * np.pi * turns)))
        step = min(spacing, _GROWTH * step)
    vertices = tank.radius * np.concatenate([*rings, [0.0]])
    points = np.column_stack([vertices.real, vertices.imag])
    mesh = Mesh(points, Delaunay(points).simplices.astype(np.int64))

    middles = vertices[mesh.facet_vertices(mesh.outer_facets)].mean(axis=1)
    offsets = np.abs(np.angle(middles[:, None] * np.exp(-1j * tank.angles)))
    covered = offsets.min(axis=1) < span / 2.0
    boundaries = {"electrodes": mesh.outer_facets[covered]}
    return Mesh(points, mesh.cells, None, boundaries), offsets.argmin(axis=1)[covered]
