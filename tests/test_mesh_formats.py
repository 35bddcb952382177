"""The meshes of TetGen, Triangle and pyGIMLi, and the dialects of Abaqus and VTK."""

import meshio
import numpy as np
import pytest

import backsolve as bs


def halves(dimension):
    """A unit square or cube, and the markers 3 on its left and -7 on its right."""
    mesh = bs.grid((2,) * dimension, simplices=True)
    return mesh, np.where(mesh.centres[:, 0] < 0.5, 3, -7)


def check(path, dimension):
    found = bs.read_mesh(path)
    assert found.dimension == dimension and found.volumes.sum() == pytest.approx(1)
    middles = {name: found.centres[cells, 0].mean() for name, cells in found.regions.items()}
    assert middles == pytest.approx({"3": 0.25, "-7": 0.75})
    return found


def lines(rows, first=0, separator=" "):
    return "".join(separator.join(map(str, [first + i, *row])) + "\n" for i, row in enumerate(rows))


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("first", "style", "suffix"), [(0, "{}", "ele"), (1, "{:.3f}  # a remark", "node")])
def test_attributes_of_tetgen_and_triangle(tmp_path, dimension, first, style, suffix):
    mesh, markers = halves(dimension)
    nodes = lines([[*point, 1] for point in mesh.points], first)
    (tmp_path / "m.1.node").write_text(f"# nodes\n{len(mesh.points)} {dimension} 0 1\n{nodes}")
    cells = lines([[*cell + first, style.format(tag)] for cell, tag in zip(mesh.cells, markers, strict=True)], first)
    (tmp_path / "m.1.ele").write_text(f"{len(mesh.cells)}\t{dimension + 1}\t1\n{cells}# the end\n")
    check(tmp_path / f"m.1.{suffix}", dimension)
    (tmp_path / "m.1.node").unlink()
    with pytest.raises(bs.InputError, match=r"m\.1\.node"):
        bs.read_mesh(tmp_path / "m.1.ele")


def bms(mesh, markers, version):
    def packed(kind, values):
        return np.asarray(values).astype(kind).tobytes()

    def count(rows):
        return packed("<i4", [0] * 127 * old + [len(rows)])

    old, dimension = version == 1, mesh.dimension
    facets = mesh.facet_vertices(mesh.outer_facets)
    raw = packed("<i4", [dimension]) if old else bytes([dimension, version] + [0] * 128 * (version == 3))
    raw += count(mesh.points) + packed("<f8", np.pad(mesh.points, [(0, 0), (0, 0 if old else 3 - dimension)]))
    raw += packed("<i4", [0] * len(mesh.points))
    on_top = (mesh.points[facets, -1] == 1).all(axis=1)
    for rows, tags in ((mesh.cells, packed("<f8" if old else "<i4", markers)), (facets, packed("<i4", -1 * on_top))):
        raw += count(rows) + packed("<i4" if old else "u1", [rows.shape[1]] * len(rows)) + packed("<i4", rows) + tags
    return raw + packed("<i4", [-1] * 2 * len(facets)) + bytes(8 * (not old))


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("version", [1, 2, 3])
def test_binary_meshes_of_pygimli(tmp_path, dimension, version):
    (path := tmp_path / "m.bms").write_bytes(raw := bms(*halves(dimension), version))
    found = check(path, dimension)
    assert list(found.boundaries) == ["-1"] and len(top := found.boundaries["-1"]) == {2: 2, 3: 8}[dimension]
    assert (found.points[found.facet_vertices(top), -1] == 1).all()
    path.write_bytes(raw[: len(raw) // 2])
    with pytest.raises(bs.InputError, match="cut short"):
        bs.read_mesh(path)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("form", "kind", "written", "named"),
    [
        ("vtk42", np.int64, b"long", b"vtktypeint64"),
        ("vtk42", np.uint64, b"unsigned_long", b"vtktypeuint64"),
        ("vtk42", np.int32, b"int", b"vtkIdType"),
        ("vtk", np.int64, b"vtktypeint64", b"long"),
        ("vtk", np.int32, b"vtktypeint32", b"int"),
    ],
)
def test_integers_in_legacy_vtk(tmp_path, binary, form, kind, written, named):
    mesh, markers = halves(3)
    data = {"other": [np.abs(markers).astype(kind)], "Marker": [1.0 * markers]}
    meshio.Mesh(mesh.points, [("tetra", mesh.cells)], cell_data=data).write(
        path := tmp_path / "m.vtk", form, binary=binary
    )
    raw = path.read_bytes()
    assert b"other 1 48 " + written in raw
    path.write_bytes(raw.replace(b"other 1 48 " + written, b"other 1 48 " + named))
    check(path, 3)


def test_markers_that_number_the_cells_are_no_regions(tmp_path):
    mesh = bs.grid((3, 3, 3), simplices=True)
    data = {"_Marker": [np.arange(len(mesh.cells))]}
    meshio.Mesh(mesh.points, [("tetra", mesh.cells)], cell_data=data).write(tmp_path / "m.vtu")
    assert not bs.read_mesh(tmp_path / "m.vtu").regions


@pytest.mark.parametrize("edge", [[1, 5, 2], [1, 2, 5]])
def test_second_order_abaqus(tmp_path, edge):
    nodes = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 1), (1, 2), (0, 1)]
    text = f"*NODE\n{lines(nodes, 1, ', ')}*ELEMENT, type=T3D3, ELSET=base\n{lines([edge], 1, ', ')}"
    text += f"*ELEMENT, type=CPS6, ELSET=rock\n{lines([(1, 2, 3, 5, 6, 7), (1, 3, 4, 7, 8, 9)], 2, ', ')}"
    (tmp_path / "m.inp").write_text(text)
    found = bs.read_mesh(tmp_path / "m.inp")
    assert found.volumes.tolist() == [2, 2] and found.regions["rock"].tolist() == [0, 1]
    assert sorted(found.points[found.facet_vertices(found.boundaries["base"])][0].tolist()) == [[0, 0], [2, 0]]
