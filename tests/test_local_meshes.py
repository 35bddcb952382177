"""Trees of cells, the functions on them, and surveys that are solved in parts."""

import logging
import time
from dataclasses import replace

import numpy as np
import pytest
from analytic import resistances, two_layers
from scipy.sparse.linalg import spsolve
from test_volume_forward import surface_grid
from test_volume_forward import two_layers as two_layers_3d

import backsolve as bs
from backsolve import progress
from backsolve.linalg.direct.multifrontal import Analysis
from backsolve.mesh.tree import TreeSpace, lagrange, offsets, refine
from backsolve.physics.resistivity.forward import model, model_2d
from backsolve.physics.resistivity.forward.model_2d import ResistivityModel2D
from backsolve.physics.resistivity.forward.model_3d import ResistivityModel3D
from backsolve.physics.resistivity.meshing.local_mesh import LocalMesh
from backsolve.physics.resistivity.meshing.survey_mesh import MeshOptions
from backsolve.report.fences import survey_lines
from benchmarks import sites


def random_tree(seed, layers=3):
    """Refined to the finest cells at a few points of each layer, so that neighbours differ by many levels."""
    points = np.random.default_rng(seed).integers(0, 32, (layers, 3, 2))

    def demand(layer, corners, sizes, target):
        offset = points[layer, target] - corners
        return ((offset >= 0) & (offset < sizes[:, None])).all(axis=1)

    return refine(layers, np.array([0, 0]), np.array([32, 24]), 3, demand)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_functions_on_a_tree_are_continuous_and_hold_the_quadratics(seed, degree):
    tree, random = random_tree(seed), np.random.default_rng(seed)
    assert (np.bincount(tree.layers, tree.sizes**2) == 32 * 24).all()
    gather = TreeSpace(tree, lambda lattice: 1.0 * lattice, degree).gather
    nodal = (gather @ random.standard_normal(gather.shape[1])).reshape(len(tree.sizes), -1)

    def value(points):
        layers, lattice = points[:, 2].astype(int), points[:, :2].astype(int)
        cells = tree.locate(layers, lattice)
        reference = np.column_stack(
            [(points[:, :2] - tree.corners[cells]) / tree.sizes[cells, None], points[:, 2] - layers]
        )
        return (lagrange(reference, [2, 2, degree]) * nodal[cells]).sum(axis=1)

    for axis in range(3):
        points = random.uniform([0.6, 0.6, 0.6], [31.4, 23.4, 2.4], (3000, 3))
        points[:, axis] = points[:, axis].round()
        step = 1e-9 * np.eye(3)[axis]
        np.testing.assert_allclose(value(points - step), value(points + step), atol=1e-6)
    x, y = (
        (tree.corners[:, None] + tree.sizes[:, None, None] * np.tile(offsets(3, 2), (degree + 1, 1)) / 2)
        .reshape(-1, 2)
        .T
    )
    wanted = x**2 * y - y**2 + 3 * x
    found = spsolve((gather.T @ gather).tocsc(), gather.T @ wanted)
    np.testing.assert_allclose(gather @ found, wanted, atol=1e-6)


def test_averaging_between_trees_keeps_integrals():
    first, second = random_tree(0), random_tree(1)
    values = np.random.default_rng(2).random(len(second.sizes))
    assert first.sizes**2 @ (first.averaging(second) @ values) == pytest.approx(second.sizes**2 @ values)


def test_the_roughness_of_a_linear_function_is_exact_on_the_imaged_cells():
    part = ResistivityModel3D(surface_grid("wenner")).survey_mesh.part
    for axis, slope in enumerate(np.eye(3)):
        gradient = part.gradient.apply(part.points @ slope)[0]
        np.testing.assert_allclose(np.abs(gradient), part.gradient.stretch(np.eye(3)[axis])[0], atol=1e-9)


def test_sparsest_cuts_order_a_graded_mesh_better_than_medians():
    volume = ResistivityModel3D(surface_grid("wenner", columns=12, rows=12))
    mesh = LocalMesh(volume.survey_mesh, volume._trees[0])
    system = volume._system(mesh, mesh.interpolation(volume.survey_mesh.places))
    matrix = system.matrix(np.ones(len(mesh.widths)), 0)
    assert system.analysis.offsets[-1] < 0.7 * Analysis(matrix, 1.0 * mesh.space.supports[0]).offsets[-1]
    rhs = np.random.default_rng(0).random(matrix.shape[0])
    np.testing.assert_allclose(matrix @ system.analysis.cholesky(matrix.data).solve(rhs), rhs, atol=1e-7)


def line(count):
    return bs.Survey(np.outer(np.arange(count), [2.0, 0.0]), sites.along([np.arange(count)]))


def crossing(count=4, electrodes=14, slope=0.0):
    """Oblique lines, each of its own electrodes."""
    random = np.random.default_rng(5)
    turns, middles = (
        np.exp(1j * random.uniform(0, np.pi, count)),
        random.uniform(-1, 1, (count, 2)) @ [2 * count, 2j * count],
    )
    plan = (middles[:, None] + turns[:, None] * 2.0 * (np.arange(electrodes) - electrodes / 2)).ravel()
    places = np.column_stack([plan.real, plan.imag, slope * 12 * np.exp(-(np.abs(plan) ** 2) / 300)])
    return bs.Survey(places, sites.along(np.arange(len(plan)).reshape(count, -1)))


def test_a_long_line_in_windows_meets_the_two_layer_series():
    windows = ResistivityModel2D(survey := line(200))
    assert len(windows._rows) > 2
    for below in (5.0, 500.0):
        depth = windows.survey_mesh.depths[4]
        found = windows.simulate(lambda points, depths: np.where(depths < depth, 50.0, below))[0]  # noqa: B023
        np.testing.assert_allclose(found, resistances(survey, two_layers(50.0, below, depth)), rtol=0.01)


def test_windows_agree_with_the_whole_line_on_rough_ground(monkeypatch):
    survey = line(140)
    survey = replace(survey, electrodes=survey.electrodes + np.outer(4 * np.sin(survey.electrodes[:, 0] / 9), [0, 1]))
    windows = ResistivityModel2D(survey)
    monkeypatch.setattr(model_2d, "_WHOLE", 1000)
    whole = ResistivityModel2D(survey)
    assert len(whole._rows) == 1 < len(windows._rows)
    ground = sites.patches(whole.space.mesh.centres.T)
    np.testing.assert_allclose(
        windows.respond(ground, None).predicted, whole.respond(ground, None).predicted, rtol=0.02
    )


def test_the_mesh_follows_the_number_of_electrodes():
    def cells(built):
        return sum(len(tree.sizes) for tree in built._trees)

    assert cells(ResistivityModel2D(line(1500))) < 15 * cells(ResistivityModel2D(line(150)))
    assert cells(ResistivityModel3D(crossing(40, 24))) < 15 * cells(ResistivityModel3D(crossing(4, 24)))


@pytest.fixture
def in_parts(monkeypatch):
    """Even small surveys are cut, and keep no fields."""
    monkeypatch.setattr(model, "_KEPT_BYTES", 0)
    for kind in (ResistivityModel2D, ResistivityModel3D):
        monkeypatch.setattr(kind, "_cost", lambda self, electrodes, readings: (len(electrodes) + 6.0) ** 3)


@pytest.mark.parametrize("survey", [line(44), crossing(2, 8, 0.3)], ids=["line", "volume"])
def test_the_derivatives_of_a_survey_in_parts(in_parts, survey):
    problem = bs.survey_problem(replace(survey, apparent_resistivity=np.linspace(40, 60, len(survey.readings))))
    verdict = bs.check_derivatives(problem)
    assert len(problem.model._rows) > 1 and verdict and {"Hessian", "dense sensitivity"} <= set(verdict.errors), verdict


def test_oblique_lines_in_parts_meet_the_two_layer_series(in_parts):
    found = bs.simulate(survey := crossing(3), 200.0, layers=[(3.3, 30.0)])
    np.testing.assert_allclose(found.resistance, resistances(survey, two_layers_3d(200.0, 30.0, 3.3)), rtol=0.02)


@pytest.mark.slow
def test_a_body_between_oblique_lines_on_a_hill_is_found_in_place():
    survey = bs.simulate(crossing(6, 20, 0.5), 100.0, blocks=[(-4, 4, -2, 6, 1.5, 5.5, 10.0)], noise=0.02)
    result = bs.invert(survey)
    weights = result.mesh.volumes * np.maximum(np.log(60.0 / result.parameter), 0.0)
    x, y, z = weights @ result.mesh.centres / weights.sum()
    assert result.status == "fitted" and np.hypot(x, y - 2) < 1.5 and abs(5.7 - z - 3.5) < 1.5
    assert result.parameter.min() < 25 and np.median(result.parameter) == pytest.approx(100, rel=0.1)


@pytest.mark.slow
def test_a_long_line_gives_one_seamless_image(monkeypatch):
    windows = bs.invert(survey := sites.line(130))
    monkeypatch.setattr(model_2d, "_WHOLE", 1000)
    whole = bs.invert(survey)
    shallow = whole.mesh.centres[:, 1] > -12
    assert windows.status == "fitted" and np.abs(np.log(windows.parameter / whole.parameter))[shallow].max() < 0.1


@pytest.mark.parametrize("survey", [line(24), surface_grid("wenner")], ids=["line", "volume"])
def test_the_cell_size_can_be_chosen(survey):
    kind = ResistivityModel2D if survey.electrodes.shape[1] == 2 else ResistivityModel3D
    for cell in (0.5, 1.0, 4.0):
        mesh = kind(survey, MeshOptions(cell=cell)).space.mesh
        middle = np.argmin(np.linalg.norm(mesh.centres - survey.electrodes.mean(axis=0), axis=1))
        assert np.ptp(mesh.points[mesh.cells[middle], 0]) == pytest.approx(cell, rel=0.1)


def test_larger_cells_still_image_a_line():
    result = bs.invert(bs.simulate(line(24), 100.0, layers=[(2.0, 20.0)], noise=0.03), cell=3.0)
    assert result.status == "fitted" and np.median(result.parameter[result.mesh.centres[:, 1] > -1]) > 85


def test_the_lines_of_a_survey_are_found():
    survey = crossing(5)
    found = survey_lines(survey.electrodes[:, :2], survey.readings)
    assert [each.tolist() for each in found] == np.arange(70).reshape(5, 14).tolist()
    survey = surface_grid("wenner", "pole-dipole", columns=9, rows=8)
    assert sorted(map(len, survey_lines(survey.electrodes[:, :2], survey.readings))) == [8] * 9 + [9] * 8


def test_the_size_is_logged_before_the_work_and_long_phases_are_too(caplog, monkeypatch):
    monkeypatch.setattr(progress, "INTERVAL", 0.01)
    with caplog.at_level(logging.INFO, "backsolve"):
        ResistivityModel2D(line(24))._announce(inverting=True)
        assert "imaged cells" in caplog.text and "GB" in caplog.text
        with progress.phase("Waiting", 3) as advance:
            advance()
            for _ in range(3000):
                if "1 of 3 parts" in caplog.text:
                    break
                time.sleep(0.01)
    assert "Waiting" in caplog.text and "1 of 3 parts" in caplog.text
