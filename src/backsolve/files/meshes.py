"""Meshes of triangles or tetrahedra, from any file that meshio reads and from those of TetGen, Triangle and pyGIMLi."""

import io
import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from backsolve.arrays import Indices
from backsolve.errors import InputError
from backsolve.files import gmsh, mesh_formats
from backsolve.files.inputs import on_disk, read_bytes
from backsolve.mesh.mesh import Mesh
from backsolve.mesh.space import format_point

_SIMPLICES = {"vertex": 0, "line": 1, "line3": 1, "triangle": 2, "triangle6": 2, "tetra": 3, "tetra10": 3}
_TAGS = ("gmsh:physical", "medit:ref", "ugrid:ref", "su2:tag", "nastran:ref", "netgen:index", "CellEntityIds")
_MARKERS = ("Marker", "_Marker")  # as pyGIMLi calls them in .vtk and in .vtu
_FEW = 16  # more markers than this, with under four cells to each, number an inversion's unknowns and are no regions


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a mesh of lines, triangles or tetrahedra. Curved cells are made straight.

    Gmsh's physical groups, the attributes of TetGen and Triangle, pyGIMLi's markers, and the sets and tags of other
    formats become the mesh's `regions` if they hold cells and its `boundaries` if they hold facets. Groups may
    overlap, and one without a name is named by its number. Markers that number the cells one by one are no regions.

    Args:
        path: A file whose suffix tells its format: .msh, .vtu, .vtk, .inp, .mesh or another that meshio reads;
            pyGIMLi's .bms; or either of the .node and .ele files of TetGen or Triangle, which lie side by side.

    Returns:
        The mesh, in the file's unit of length. A coordinate that is the same for all vertices is dropped.

    Raises:
        InputError: The file cannot be read, holds cells of another kind, or has a cell without volume.
    """
    source, physical = _read(Path(path))
    dimension = max((block.dim for block in source.cells if len(block.data)), default=0)
    kinds = {block.type for block in source.cells if block.dim == dimension and len(block.data)}
    if dimension == 0 or not kinds <= set(_SIMPLICES):
        raise InputError(
            f"{path}: the cells must be lines, triangles or tetrahedra, not {', '.join(sorted(kinds)) or 'none'}"
        )
    corners = [block.data[:, : block.dim + 1] for block in source.cells]
    blocks = [i for i, block in enumerate(source.cells) if block.dim == dimension and len(block.data)]
    # A cell that is in two groups may be listed twice.
    listed = np.concatenate([corners[i] for i in blocks]).astype(np.int64)
    _, first, same = np.unique(np.sort(listed), axis=0, return_index=True, return_inverse=True)
    number = np.argsort(np.argsort(first))[same.ravel()]
    used, cells = np.unique(listed[np.sort(first)], return_inverse=True)
    if used[0] < 0 or used[-1] >= len(source.points) or not np.isfinite(source.points[used]).all():
        raise InputError(f"{path}: a cell has a vertex that is missing or not finite")
    points = np.asarray(source.points[used], dtype=float)
    axes = np.flatnonzero(np.ptp(points, axis=0) > 1e-12 * np.ptp(points, axis=0).max())
    if len(axes) != dimension:
        raise InputError(f"{path}: the cells are {dimension}D, but their vertices vary in {len(axes)} coordinates")
    mesh = Mesh(np.ascontiguousarray(points[:, axes]), cells.reshape(-1, dimension + 1))
    flat = mesh.volumes <= 1e-13 * np.abs(mesh.jacobians).max(axis=(1, 2)) ** dimension
    if flat.any():
        raise InputError(f"{path}: the cell at {format_point(mesh.centres[np.argmax(flat)])} has no volume")

    offsets = dict(zip(blocks, np.cumsum([0, *(len(corners[i]) for i in blocks)]), strict=False))
    # Inner facets come first, so that a named line inside the mesh can carry a condition too.
    facets = np.concatenate([mesh.inner_facets[0], mesh.outer_facets])
    vertices = used[mesh.facet_vertices(facets)]
    regions, boundaries = defaultdict(list), defaultdict(list)
    for name, block, members in _groups(source, physical):
        if block in offsets:
            regions[name].append(number[offsets[block] + members])
        elif _SIMPLICES.get(source.cells[block].type) == dimension - 1:
            boundaries[name].append(facets[_among(vertices, corners[block][members])])
    for name, members in source.point_sets.items():
        outer = mesh.outer_facets
        boundaries[name].append(outer[np.isin(used[mesh.facet_vertices(outer)], members).all(axis=1)])
    found = [
        {name: np.unique(np.concatenate(parts)) for name, parts in groups.items()} for groups in (boundaries, regions)
    ]
    named, subdomains = ({name: members for name, members in groups.items() if len(members)} for groups in found)
    return replace(mesh, boundaries=named, regions=subdomains)


def _read(path: Path) -> tuple[Any, gmsh.PhysicalGroups]:
    """meshio's mesh, and the physical groups if it is Gmsh's."""
    printed, raw = io.StringIO(), read_bytes(path)
    with redirect_stdout(printed), redirect_stderr(printed):
        try:
            return _parse(path, raw)
        except MemoryError:
            raise InputError(f"{path} declares more than fits in memory; is it damaged?") from None
        except (Exception, SystemExit) as error:  # meshio's readers raise anything, and exit when none succeeds
            cause = " ".join(printed.getvalue().split()) if isinstance(error, SystemExit) else str(error)
            raise InputError(f"{path} cannot be read as a mesh: {cause or type(error).__name__}") from None


def _parse(path: Path, raw: bytes) -> tuple[Any, gmsh.PhysicalGroups]:
    import meshio

    suffix, physical = path.suffix.lower(), gmsh.PhysicalGroups()
    if is_gmsh := gmsh.is_gmsh(raw):
        physical, mended = gmsh.split_groups(raw)
    elif suffix in (".node", ".ele"):
        return mesh_formats.read_tetgen(path), physical
    elif suffix == ".bms":
        return mesh_formats.read_bms(raw), physical
    else:
        mended = mesh_formats.in_known_terms(suffix, raw)
    with ExitStack() as stack:
        if mended == raw:
            file = stack.enter_context(on_disk(path))
        else:
            (file := Path(stack.enter_context(tempfile.TemporaryDirectory())) / path.name).write_bytes(mended)
        source = (meshio.gmsh.read if is_gmsh else meshio.read)(file)
    for block in source.cells if suffix == ".inp" else ():
        if block.type == "line3" and len(block.data):
            block.data = mesh_formats.ends_first(source.points, block.data)
    return source, physical


def _groups(source: Any, physical: gmsh.PhysicalGroups) -> Iterator[tuple[str, int, Indices]]:
    """Each group's name, a block of cells, and its members there."""
    for name, sets in source.cell_sets.items():
        for block, members in enumerate(sets if not name.startswith("gmsh:") else ()):
            if members is not None and len(members):
                yield name, block, np.asarray(members, dtype=np.int64)
    names = {
        (int(entry[0]), int(entry[1])): name for name, entry in source.field_data.items() if np.shape(entry) == (2,)
    } | physical.names
    for block, entities in enumerate(source.cell_data.get("gmsh:geometrical", ()) if physical.of_entity else ()):
        dimension = source.cells[block].dim
        for entity in np.unique(entities).astype(int):
            for tag in physical.of_entity.get((entity, dimension), ()):
                yield names.get((tag, dimension), str(tag)), block, np.flatnonzero(entities == entity)
    for key in _TAGS:
        for block, tags in enumerate(source.cell_data.get(key, ())):
            for tag in np.unique(tags).astype(int):
                yield names.get((tag, source.cells[block].dim), str(tag)), block, np.flatnonzero(tags == tag)
    for block, tags in enumerate(next((source.cell_data[key] for key in _MARKERS if key in source.cell_data), ())):
        if np.size(tags) == len(tags) and len(markers := np.unique(tags)) <= max(_FEW, len(tags) / 4):
            for tag in markers:
                yield f"{tag + 0:.12g}", block, np.flatnonzero(tags == tag)


def _among(rows: Indices, wanted: Indices) -> Indices:
    """The rows that hold the same vertices as one of those wanted."""
    near = np.flatnonzero(np.isin(rows, wanted).all(axis=1))
    labels = np.unique(np.sort(np.vstack([rows[near], wanted])), axis=0, return_inverse=True)[1].ravel()
    return near[np.isin(labels[: len(near)], labels[len(near) :])]
