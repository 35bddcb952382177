"""VTK's XML format for unstructured grids. Importing meshio to write it would cost a twentieth of a small job."""

from base64 import b64encode
from html import escape
from typing import Any

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.mesh.mesh import Mesh

# VTK's number for each cell, and where its vertices stand in ours.
_CELLS = {
    (1, 2): (3, [0, 1]),  # line
    (2, 3): (5, [0, 1, 2]),  # triangle
    (2, 4): (9, [0, 1, 3, 2]),  # quad
    (3, 4): (10, [0, 1, 2, 3]),  # tetra
    (3, 8): (12, [0, 1, 3, 2, 4, 5, 7, 6]),  # hexahedron
}
_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}
_VECTOR = ' NumberOfComponents="3"'


def _array(name: str, values: Any, kind: str = "Float64", more: str = "") -> str:
    data = np.ascontiguousarray(values, _TYPES[kind]).tobytes()
    text = b64encode(len(data).to_bytes(8, "little") + data).decode()
    return f'<DataArray type="{kind}" Name="{escape(name)}"{more} format="binary">{text}</DataArray>\n'


def _oriented(points: Array, mesh: Mesh) -> Indices:
    """The cells, each mirrored if its Jacobian is negative. VTK's volumes are signed, and its normals follow the order.

    A solid's sign is taken in the coordinates that are written, and a plane cell's in those of the mesh.
    """
    cells, corners = mesh.cells, np.arange(mesh.cells.shape[1])
    if mesh.element.box:
        neighbours, mirror = [1, 2, 4][: mesh.dimension], corners ^ 1
    else:
        neighbours, mirror = [1, 2, 3][: mesh.dimension], np.r_[1, 0, corners[2:]]
    places = points if mesh.dimension == 3 else mesh.points
    inverted = np.linalg.det(places[cells[:, neighbours]] - places[cells[:, :1]]) < 0
    return np.where(inverted[:, None], cells[:, mirror], cells)


def grid_text(points: Array, mesh: Mesh, on_points: dict[str, Array], on_cells: dict[str, Array]) -> str:
    """The text of a .vtu file with these fields. `points`, the vertices, and any vectors have three components."""
    (kind, order), count = _CELLS[mesh.dimension, mesh.cells.shape[1]], len(mesh.cells)
    sections = {
        "Points": [_array("Points", points, more=_VECTOR)],
        "Cells": [
            _array("connectivity", _oriented(points, mesh)[:, order], "Int64"),
            _array("offsets", len(order) * np.arange(1, count + 1), "Int64"),
            _array("types", np.full(count, kind), "UInt8"),
        ],
        "PointData": [_array(name, each, more=_VECTOR * (each.ndim > 1)) for name, each in on_points.items()],
        "CellData": [_array(*item) for item in on_cells.items()],
    }
    body = "".join(f"<{tag}>\n{''.join(arrays)}</{tag}>\n" for tag, arrays in sections.items() if arrays)
    return (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">\n'
        f"{body}</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"
    )


def collection_text(files: list[str]) -> str:
    """The text of a .pvd file, which ParaView plays with these files as the times 1, 2 and so on."""
    steps = (f'<DataSet timestep="{n}" group="" part="0" file="{escape(file)}"/>\n' for n, file in enumerate(files, 1))
    return (
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1" byte_order="LittleEndian">\n'
        f"<Collection>\n{''.join(steps)}</Collection>\n</VTKFile>\n"
    )
