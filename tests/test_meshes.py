import meshio
import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import backsolve as bs


def disc(path):
    """A unit disc in Gmsh's format, with a stray point, two named arcs and two named halves."""
    mesh = skfem.MeshTri.init_circle(3)
    lines = mesh.facets[:, mesh.boundary_facets()].T
    sides = [np.where(mesh.p[0, cells].mean(axis=1) < 0, 1, 2) for cells in (lines, mesh.t.T)]
    points = np.vstack([[9, 9, 0], np.column_stack([mesh.p.T, np.zeros(mesh.p.shape[1])])])
    names = {"west": [1, 1], "east": [2, 1], "clay": [1, 2], "sand": [2, 2]}
    tags = {"gmsh:physical": sides, "gmsh:geometrical": sides}
    meshio.Mesh(points, [("line", lines + 1), ("triangle", mesh.t.T + 1)], cell_data=tags, field_data=names).write(
        path, "gmsh22"
    )
    return mesh


@pytest.mark.parametrize(("degree", "element"), [(1, skfem.ElementTriP1()), (2, skfem.ElementTriP2())])
def test_named_parts_of_a_file_against_scikit_fem(tmp_path, degree, element):
    other = disc(tmp_path / "disc.msh")
    zones = bs.Zones(["sand", "clay"], [5.0, 1.0])
    ours = bs.groundwater(
        bs.read_mesh(tmp_path / "disc.msh"),
        zones,
        source=1.0,
        dirichlet={"west": 0.0},
        robin={"east": (2.0, 3.0)},
        degree=degree,
    )

    basis = skfem.Basis(other, element)
    east = skfem.FacetBasis(other, element, facets=other.facets_satisfying(lambda x: x[0] > 0, boundaries_only=True))
    matrix = skfem.BilinearForm(lambda u, v, w: np.where(w.x[0] < 0, 1, 5) * dot(grad(u), grad(v))).assemble(basis)
    matrix += skfem.BilinearForm(lambda u, v, w: 2 * u * v).assemble(east)
    unit = skfem.LinearForm(lambda v, w: v)
    west = basis.get_dofs(other.facets_satisfying(lambda x: x[0] < 0, boundaries_only=True))
    theirs = skfem.solve(*skfem.condense(matrix, unit.assemble(basis) + 3 * unit.assemble(east), D=west))
    points = np.random.default_rng(0).uniform(-0.65, 0.65, (50, 2))
    np.testing.assert_allclose(ours.predict(None, points), basis.probes(points.T) @ theirs, rtol=1e-10)


@pytest.mark.parametrize("suffix", ["vtu", "inp", "mesh"])
def test_tetrahedra_in_other_formats_are_inverted_and_drawn(tmp_path, suffix):
    cube = bs.grid((4, 4, 4), simplices=True)
    meshio.Mesh(cube.points, [("tetra", cube.cells)]).write(tmp_path / f"cube.{suffix}")
    model = bs.groundwater(
        bs.read_mesh(tmp_path / f"cube.{suffix}"),
        bs.Zones(lambda x: x[2] > 0.5, 1.0, map=bs.Log()),
        source=1.0,
        dirichlet={lambda x: x[2] == 0: 0.0},
        degree=2,
    )

    def exact(x):
        lower = np.minimum(x[2], 0.5)
        return (lower - lower**2 / 2) / 2 + (x[2] - x[2] ** 2 / 2 - lower + lower**2 / 2) / 3

    result = bs.solve(bs.Problem(model, bs.Observations(None, exact)))
    np.testing.assert_allclose(result.parameter, [2, 3], rtol=1e-8)
    bs.save(result, tmp_path / "out", report=suffix == "vtu")
    assert set(np.round(meshio.read(tmp_path / "out/model.vtu").cell_data["transmissivity"][0], 6)) == {2, 3}


def test_bad_meshes(tmp_path):
    (tmp_path / "junk.msh").write_text("not a mesh")
    line = [[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0]]
    meshio.Mesh(line, [("triangle", [[0, 1, 2], [0, 1, 3]])]).write(tmp_path / "flat.vtu")
    meshio.Mesh(line, [("quad", [[0, 1, 2, 3]])]).write(tmp_path / "quad.vtu")
    for name, message in (
        ("junk.msh", "cannot be read"),
        ("flat.vtu", r"\(1, 0\) has no volume"),
        ("quad.vtu", "not quad"),
        ("no.msh", "No such"),
    ):
        with pytest.raises(bs.InputError, match=message):
            bs.read_mesh(tmp_path / name)
