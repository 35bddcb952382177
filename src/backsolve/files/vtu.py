"""VTK's XML format for unstructured grids. Importing meshio to write it would cost a twentieth of a small job."""

from base64 import b64encode
from html import escape
from typing import Any

import numpy as np

from backsolve.arrays import Array
from backsolve.mesh.mesh import Mesh

# meshio's name for each cell, and where its vertices stand in ours.
VTK_CELLS = {
    (1, 2): ("line", [0, 1]),
    (2, 3): ("triangle", [0, 1, 2]),
    (2, 4): ("quad", [0, 1, 3, 2]),
    (3, 4): ("tetra", [0, 1, 2, 3]),
    (3, 8): ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}
_NUMBERS = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12}
_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}


def _array(name: str, values: Any, kind: str = "Float64", more: str = "") -> str:
    data = np.ascontiguousarray(values, _TYPES[kind]).tobytes()
    text = b64encode(len(data).to_bytes(8, "little") + data).decode()
    return f'<DataArray type="{kind}" Name="{escape(name)}"{more} format="binary">{text}</DataArray>\n'


def grid_text(points: Array, mesh: Mesh, on_points: dict[str, Array], on_cells: dict[str, Array]) -> str:
    """`points` are the mesh's, with three coordinates."""
    (kind, order), count = VTK_CELLS[mesh.dimension, mesh.cells.shape[1]], len(mesh.cells)
    sections = {
        "Points": [_array("Points", points, more=' NumberOfComponents="3"')],
        "Cells": [
            _array("connectivity", mesh.cells[:, order], "Int64"),
            _array("offsets", len(order) * np.arange(1, count + 1), "Int64"),
            _array("types", np.full(count, _NUMBERS[kind]), "UInt8"),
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
