"""The meshes that meshio does not read as they are: TetGen's and Triangle's, pyGIMLi's, and some of Abaqus and VTK."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.files.text import read_text

_KINDS = {
    1: {2: "line", 3: "line3"},
    2: {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8"},
    3: {4: "tetra", 10: "tetra10", 8: "hexahedron", 20: "hexahedron20", 6: "wedge", 5: "pyramid"},
}
"""meshio's name for a cell, by its dimension and its number of nodes."""
_ABAQUS = {
    "CPS3": "(?:CP[SE]|D?CAX|DC2D|M3D)3H?",
    "CPE6": "(?:CP[SE]|D?CAX|DC2D|M3D|DS)6M?H?",
    "C3D4": "D?C3D4[HE]?",
    "C3D10": "DC3D10E?|C3D10(?:E|HS)",
}
"""An element that meshio knows, and the others of its shape."""
_VTK_INTEGERS = {
    "char": "vtktypeint8",
    "unsigned_char": "vtktypeuint8",
    "short": "vtktypeint16",
    "unsigned_short": "vtktypeuint16",
    "int": "vtktypeint32",
    "unsigned_int": "vtktypeuint32",
    "long": "vtktypeint64",
    "unsigned_long": "vtktypeuint64",
}
"""The two names of each type. VTK writes both in any version, but meshio knows the second only in 5.1, and no other."""


def read_tetgen(path: Path) -> Any:
    """meshio's mesh from the .node and .ele files of TetGen or Triangle, with the first attribute as its `Marker`."""
    import meshio

    (_, dimension, *_), nodes = _listing(path.with_suffix(".NODE" if path.suffix.isupper() else ".node"))
    (_, size, *_), rows = _listing(path.with_suffix(".ELE" if path.suffix.isupper() else ".ele"))
    if not np.array_equal(nodes[:, 0], nodes[0, 0] + np.arange(len(nodes))):
        raise ValueError("its nodes are not numbered one after another")
    if nodes.shape[1] <= dimension or rows.shape[1] <= size:
        raise ValueError("its rows are shorter than their first line declares")
    cells = [(_kind(dimension, size), (rows[:, 1 : 1 + size] - nodes[0, 0]).astype(np.int64))]
    markers = {"Marker": [rows[:, 1 + size]]} if rows.shape[1] > 1 + size else {}
    return meshio.Mesh(nodes[:, 1 : 1 + dimension], cells, cell_data=markers)


def _listing(path: Path) -> tuple[list[int], Array]:
    """The numbers of a file's first line, and the rows that the first of them counts."""
    lines = [line for line in re.sub(r"#.*", "", read_text(path)).replace(",", " ").split("\n") if line.strip()]
    header = [int(word) for word in lines[0].split()] if lines else []
    if len(header) < 2 or not 0 < header[0] < len(lines):
        raise ValueError(f"{path.name} does not have the rows that its first line must declare")
    return header, np.loadtxt(lines[1 : 1 + header[0]], ndmin=2)


def _kind(dimension: int, nodes: int) -> str:
    if nodes not in _KINDS.get(dimension, {}):
        raise ValueError(f"it has {dimension}D cells of {nodes} nodes")
    return _KINDS[dimension][nodes]


def read_bms(raw: bytes) -> Any:
    """meshio's mesh from pyGIMLi's binary file, of version 1, 2 or 3, with the markers of cells and boundaries."""
    import meshio

    at = 0

    def take(kind: str, count: int) -> Any:
        nonlocal at
        start, at = at, at + count * np.dtype(kind).itemsize
        if count < 0 or at > len(raw):
            raise ValueError("it is cut short")
        return np.frombuffer(raw, kind, count, start)

    def count() -> int:
        """Version 1 has 127 unused integers before each count."""
        return int(take("<i4", 128 if first else 1)[-1])

    # Version 1 starts with the dimension in four bytes, and the others with one byte for it and one for the version.
    dimension, version = take("u1", 2).tolist()
    if dimension not in (2, 3) or version not in (0, 2, 3):
        raise ValueError("it does not start as a 2D or 3D mesh of pyGIMLi does")
    first = version == 0
    take("u1", {0: 2, 2: 0, 3: 128}[version])
    nodes, axes = count(), dimension if first else 3
    points = take("<f8", nodes * axes).reshape(nodes, axes)
    take("<i4", nodes)  # the nodes' markers
    cells, markers = [], []
    for of_cells in (True, False):
        sizes: Indices = take("<i4" if first else "u1", count()).astype(np.int64)
        members, starts = take("<i4", int(sizes.sum())).astype(np.int64), np.cumsum(sizes) - sizes
        tags = np.rint(take("<f8", len(sizes))) if first and of_cells else take("<i4", len(sizes))
        wanted = (tags != 0) | of_cells  # a boundary has the marker 0 unless it was given one
        for size in np.unique(sizes[wanted]).tolist():
            rows = wanted & (sizes == size)
            cells.append((_kind(dimension - (not of_cells), size), members[starts[rows, None] + np.arange(size)]))
            markers.append(tags[rows])
    return meshio.Mesh(points, cells, cell_data={"Marker": markers} if cells else {})


def in_known_terms(suffix: str, raw: bytes) -> bytes:
    """An Abaqus or legacy VTK file, with the names that meshio knows for its elements and its types of number."""
    if suffix == ".inp":
        for known, others in _ABAQUS.items():
            raw = re.sub(rf"(?im)^(\*ELEMENT\b.*\bTYPE *= *)(?:{others})\b".encode(), rf"\g<1>{known}".encode(), raw)
    elif suffix == ".vtk":
        new = raw.split(b"\n", 1)[0].strip().endswith(b"5.1")
        names = {name: pair[new] for pair in _VTK_INTEGERS.items() for name in pair}
        names |= {"vtkidtype": names["int"], "signed_char": names["char"]}  # VTK writes its indices in 32 bits
        heading = r"(?:SCALARS|VECTORS|NORMALS|TENSORS|POINTS) +\S+|OFFSETS|CONNECTIVITY|\S{1,256} +\d+ +\d+"
        pattern = rf"(?im)^((?:{heading}) +)({'|'.join(names)})(?=(?: +\d+)? *\r?$)"
        raw = re.sub(pattern.encode(), lambda found: found[1] + names[found[2].decode().lower()].encode(), raw)
    return raw


def ends_first(points: Array, lines: Indices) -> Indices:
    """Lines of three nodes with the middle one last. Abaqus has it second, but not every program that writes for it."""
    lengths = [np.linalg.norm(points[lines[:, 0]] - points[lines[:, node]], axis=1) for node in (1, 2)]
    return np.where((lengths[0] < lengths[1])[:, None], lines[:, [0, 2, 1]], lines)
