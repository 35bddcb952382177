"""VTK's XML format for unstructured grids. Importing meshio to write it would cost a twentieth of a small job."""

from base64 import b64encode
from html import escape
from typing import Any

import numpy as np

from backsolve.arrays import Array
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


def _array(name: str, values: Any, kind: str = "Float64", more: str = "") -> str:
    data = np.ascontiguousarray(values, _TYPES[kind]).tobytes()
    text = b64encode(len(data).to_bytes(8, "little") + data).decode()
    return f'<DataArray type="{kind}" Name="{escape(name)}"{more} format="binary">{text}</DataArray>\n'


def grid_text(points: Array, mesh: Mesh, on_points: dict[str, Array], on_cells: dict[str, Array]) -> str:
    """`points` are the mesh's, with three coordinates."""
    (kind, order), count = _CELLS[mesh.dimension, mesh.cells.shape[1]], len(mesh.cells)
    sections = {
        "Points": [_array("Points", points, more=' NumberOfComponents="3"')],
        "Cells": [
            _array("connectivity", mesh.cells[:, order], "Int64"),
            _array("offsets", len(order) * np.arange(1, count + 1), "Int64"),
            _array("types", np.full(count, kind), "UInt8"),
        ],
        "PointData": [_array(*item) for item in on_points.items()],
        "CellData": [_array(*item) for item in on_cells.items()],
    }
    body = "".join(f"<{tag}>\n{''.join(arrays)}</{tag}>\n" for tag, arrays in sections.items() if arrays)
    return (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">\n'
        f"{body}</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"
    )
