"""Closed bodies and the user's own mesh, against analytic solutions."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import backsolve as bs
from backsolve.mesh.mesh import Mesh
from backsolve.physics.resistivity.bodies.model import BodyModel
from backsolve.physics.resistivity.bodies.rim import mesh_body
from backsolve.physics.resistivity.bodies.rings import ring_doubt
from backsolve.physics.resistivity.bodies.selection import body_model
from backsolve.physics.resistivity.survey import halfspace


def circle(count, radius=0.3):
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def trunk(count=24):
    angles = 2 * np.pi * np.arange(count) / count
    radii = 1 + 0.12 * np.cos(2 * angles) + 0.1 * np.sin(3 * angles) + 0.1 * np.cos(5 * angles + 1)
    return circle(count, 0.4) * radii[:, None]


def stacked(ring, heights):
    return np.vstack([np.column_stack([ring, np.full(len(ring), z)]) for z in heights])


def dipoles(count):
    pairs = [(i, j) for i in range(count) for j in range(i + 2, count) if (j + 1) % count != i]
    return np.array([[i, (i + 1) % count, j, (j + 1) % count] for i, j in pairs])


def four_point(table, readings):
    a, b, m, n = readings.T
    return table[a, m] - table[a, n] - table[b, m] + table[b, n]


def disc(points, readings):
    """Line electrodes of unit length on a disc of 1 Ω·m."""
    return four_point(-np.log(np.linalg.norm(points[:, None] - points, axis=2) + np.eye(len(points))) / np.pi, readings)


def cylinder(points, readings):
    """Point electrodes on a long cylinder of 1 Ω·m, by its modes. The series is summed with a smooth cut-off."""
    radius, angles = np.hypot(*points[0, :2]), np.arctan2(points[:, 1], points[:, 0])
    heights = points[:, 2] if points.shape[1] == 3 else np.zeros(len(points))
    turn, rise = angles[:, None] - angles, np.abs(heights[:, None] - heights) / radius
    orders, x = np.arange(160)[:, None], np.arange(0.02, 160, 0.04)
    ratio = np.zeros(len(x))
    modes = np.empty((len(orders), len(x)))
    for n in range(400, -1, -1):  # Iₙ₊₁ / Iₙ, by its continued fraction
        ratio = 1 / (2 * (n + 1) / x + ratio)
        if n < len(orders):
            modes[n] = 1 / (n + x * ratio)
    modes *= (2 - (orders == 0)) * special.erfc((np.hypot(orders, x) - 90) / 20) / 2
    along = modes @ np.cos(x[:, None] * rise.ravel()) * 0.04
    table = (along * np.cos(orders * turn.ravel())).sum(axis=0).reshape(turn.shape) / (2 * np.pi**2 * radius)
    return four_point(table, readings)


def ground(dimension, simplices=True):
    """A mesh of open ground with a line of electrodes from x = 0 to 7."""
    padding = np.cumsum(0.5 * 1.7 ** np.arange(1, 9)) if dimension == 2 else np.array([1.0, 3.5, 11.0, 40.0])
    x = np.concatenate([-padding[::-1], np.arange(0, 7.1, 1 / 3), 7 + padding])
    deep = np.concatenate([[0, 0.35, 1], 1 + padding])
    across = [np.concatenate([-deep[:0:-1], deep])] * (dimension == 3)
    return bs.grid([x, *across, -deep[::-1]], simplices=simplices)


LINE = np.column_stack([np.arange(8.0), np.zeros(8)])
ARRAYS = np.array([[0, 3, 1, 2], [0, 6, 2, 4], [1, 0, 2, 3], [1, 0, 5, 6], [0, -1, 3, 4], [0, -1, 5, -1]])


@pytest.mark.parametrize("count", [12, 48])
def test_a_disc_with_line_electrodes_in_any_order(count):
    order = np.random.default_rng(0).permutation(count)
    points, readings = circle(count)[order], np.argsort(order)[dipoles(count)]
    model, used = body_model(bs.Survey(points, readings, 100 * disc(points, readings) / 0.2), True, 0.2, None, None)
    assert (model.axes, model.closed, model.height, used.notes) == ("xy", True, 0.2, ())
    assert model.geometric_factors * used.resistance == pytest.approx(100, rel=0.003)
    assert model.space.volumes.sum() == pytest.approx(np.pi * 0.09, rel=0.005)


def test_a_long_cylinder_with_point_electrodes_is_recognized():
    points, readings = circle(16), dipoles(16)
    model, used = body_model(bs.Survey(points, readings, cylinder(points, readings)), True, None, None, None)
    assert model.height == np.inf
    assert "points on a long body" in used.notes[-1]
    assert model.geometric_factors * used.resistance == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("axes", [[0, 1, 2], [2, 0, 1]])
def test_a_column_along_any_axis(axes):
    points = stacked(circle(8), [0.0, 0.25, 0.5])
    readings = np.vstack([dipoles(8) + 8, [[0, 16, 4, 20], [0, 8, 2, 10], [1, 17, 9, 10], [0, 4, 8, 12]]])
    survey = bs.Survey(points[:, axes], readings, cylinder(points, readings))
    model, used = body_model(survey, True, np.inf, None, None)
    assert model.axes == "xyz"
    assert model.geometric_factors * used.resistance == pytest.approx(1, rel=0.03)


def test_a_tapering_column_passes_through_its_rings():
    points = np.vstack([stacked(trunk(16), [0.5]), stacked(0.8 * circle(12, 0.4) + 0.03, [0.8])])
    survey = bs.Survey(points, np.vstack([dipoles(16), dipoles(12) + 16]))
    mesh, notes = mesh_body(survey, 1.0, None)
    assert "z = 0 to 1 m" in notes[0]
    assert np.abs(BodyModel(survey, mesh, True, None).electrodes - points).max() < 0.01
    with pytest.raises(bs.InputError, match=r"electrodes span 0\.3 m"):
        mesh_body(survey, 0.2, None)


@pytest.mark.parametrize(("dimension", "simplices"), [(2, True), (2, False), (3, True)])
def test_open_ground_uniform_and_layered(dimension, simplices):
    mesh, survey = ground(dimension, simplices), bs.Survey(LINE, ARRAYS)
    model = BodyModel(survey, mesh, False, None)
    assert (model.axes, model.notes) == ("xz" if dimension == 2 else "xyz", ())
    assert model.geometric_factors == pytest.approx(halfspace.geometric_factors(survey), rel=0.03)
    distances, images = np.abs(LINE[:, :1] - LINE[:, 0]) + np.eye(8), np.arange(1, 60)[:, None, None]
    table = np.pad(1 / distances + 2 * (0.5**images / np.hypot(distances, 2 * images)).sum(axis=0), (0, 1))
    predicted = model.respond(np.where(mesh.centres[:, -1] > -1, 1.0, 3.0)).predicted
    assert predicted == pytest.approx(four_point(table, ARRAYS) / (2 * np.pi), rel=0.03)


@pytest.mark.parametrize("height", [1.0, np.inf])
def test_a_hollow_trunk_is_imaged_with_the_right_electrodes(height):
    plan, random = bs.Survey(trunk(), dipoles(24)), np.random.default_rng(1)
    fine = mesh_body(plan, None, 0.01)[0]
    truth = np.where(np.linalg.norm(fine.centres - [0.06, 0.03], axis=1) < 0.17, 4000.0, 200.0)
    values = BodyModel(plan, fine, True, height).respond(truth).predicted * random.normal(1, 0.03, len(plan.readings))
    model, used = body_model(replace(plan, resistance=values), True, None, None, None)
    assert model.height == height
    problem = bs.Problem(model, bs.Observations(None, used.resistance, 0.03, relative=True), bs.H1(), start=300.0)
    image = bs.solve(problem).unknowns["resistivity"].values
    distances = np.linalg.norm(model.space.mesh.centres - [0.06, 0.03], axis=1)
    assert np.median(image[distances < 0.1]) > 1200
    assert np.median(image[distances > 0.25]) == pytest.approx(200, rel=0.1)


@pytest.mark.parametrize("height", [0.5, np.inf])
def test_the_sensitivity_is_right_and_a_model_can_be_rebuilt(height):
    survey = bs.Survey(trunk(12), dipoles(12))
    model = BodyModel(survey, mesh_body(survey, None, None)[0], True, height)
    resistivity, change = np.random.default_rng(0).uniform(1, 3, (2, model.space.size))
    response = model.respond(resistivity)
    ahead, behind = (model.respond(resistivity + step * change).predicted for step in (1e-4, -1e-4))
    assert change @ response.sensitivity() == pytest.approx((ahead - behind) / 2e-4, rel=1e-3)
    for copy in pickle.loads(pickle.dumps(model)), BodyModel(survey, model.space.mesh, model.closed, model.height):
        assert copy.respond(resistivity).predicted == pytest.approx(response.predicted, rel=1e-12)


def test_screening_uses_the_factors_of_the_body():
    points = circle(12)
    readings = np.vstack([dipoles(12), [[0, 6, 3, 9], [2, 3, 0, 1]]])  # a null reading, and a reciprocal
    values = disc(points, readings)
    values[5] *= -1
    model, used = body_model(bs.Survey(points, readings, -values), True, 1.0, None, None)
    for words in "signs are reversed", "one equipotential", "is negative", "1 reciprocals":
        assert words in " ".join(used.notes)
    assert model.geometric_factors * used.resistance == pytest.approx(np.ones(53), rel=0.003)
    model, used = body_model(bs.Survey(points, readings, apparent_resistivity=40.0), True, None, None, None)
    assert model.geometric_factors * used.resistance == pytest.approx(40)


def test_a_mesh_with_electrodes_on_its_sides_is_closed():
    points, readings = circle(12), dipoles(12)
    mesh = mesh_body(bs.Survey(points, readings), None, None)[0]
    mesh = Mesh(mesh.points, mesh.cells, regions={"half": np.flatnonzero(mesh.centres[:, 0] > 0)})
    survey = bs.Survey(stacked(1.02 * points, [1.3]), readings, disc(points, readings))
    model, used = body_model(survey, False, None, mesh, None)
    assert (model.closed, model.height, list(model.space.mesh.regions)) == (True, 1.0, ["half"])
    assert model.geometric_factors * used.resistance == pytest.approx(1, rel=0.01)


def test_buried_electrodes_and_a_small_mesh():
    survey = bs.Survey(np.vstack([LINE, [[2.0, -1.0], [5.0, -1.0]]]), [[8, 9, 3, 4], [8, 0, 9, 7]])
    survey = replace(survey, buried=np.arange(10) > 7)
    model = body_model(replace(survey, apparent_resistivity=1.0), False, None, ground(2), None)[0]
    assert not model.closed
    assert model.geometric_factors == pytest.approx(halfspace.geometric_factors(survey), rel=0.02)
    small = bs.grid([np.linspace(-1, 8, 28), np.linspace(-3, 0, 10)], simplices=True)
    assert "The mesh ends" in BodyModel(survey, small, False, None).notes[0]


def test_refusals(monkeypatch):
    ring, line = bs.Survey(circle(12), dipoles(12), 1.0), bs.Survey(LINE, ARRAYS[:4], 1.0)
    mesh = mesh_body(ring, None, None)[0]
    astray = replace(ring, electrodes=ring.electrodes * np.where(np.arange(12) == 4, 2, 1)[:, None])
    pieces = Mesh(mesh.points[mesh.cells].reshape(-1, 2), np.arange(mesh.cells.size).reshape(-1, 3))
    for words, arguments in {
        "no electrode at infinity": (bs.Survey(circle(12), [[0, -1, 2, 3]], 1.0), True, None, None, None),
        r"electrode 5 at .* 0\.3 m outside": (astray, True, None, mesh, None),
        "round the rim": (line, True, None, None, None),
        "positive number": (ring, True, -1.0, None, None),
        "width of the cells": (ring, True, None, None, 0.0),
        "larger --cell": (ring, True, None, None, 1e-6),
        "give one of them": (ring, True, None, mesh, 0.1),
        "for a closed body in 2D": (line, False, 1.0, ground(2), None),
        "pieces": (ring, True, None, pieces, None),
        "the mesh is 2D": (bs.Survey(stacked(circle(6), [0, 1]), dipoles(12), 1.0), True, None, mesh, None),
    }.items():
        with pytest.raises(bs.InputError, match=words):
            body_model(*arguments)
    monkeypatch.setenv("BACKSOLVE_MEMORY", "0.05")
    with pytest.raises(bs.InputError, match="GB of memory"):
        body_model(ring, True, None, mesh, None)


def _doubt(points):
    return ring_doubt(bs.Survey(points, np.resize(np.arange(len(points)), (len(points), 4))))


def test_rings_are_recognized():
    side = np.arange(6) / 6
    square = np.vstack([np.column_stack(edge) for edge in [(side, 0 * side), (1 + 0 * side, side)]])
    rings = [circle(8), circle(48) * [1, 0.5], trunk(), np.delete(trunk(), [3, 4], axis=0), stacked(trunk(), [1.3])]
    for points in [*rings, np.vstack([square, 1 - square]), stacked(circle(12), np.arange(8) * 0.2)]:
        assert _doubt(np.random.default_rng(0).permutation(points))


def test_open_ground_is_not_a_ring():
    x, angles = np.arange(24.0), np.linspace(0, np.pi, 20)
    grid = np.stack(np.meshgrid(np.arange(100.0), np.arange(100.0), [0.0]), axis=-1).reshape(-1, 3)
    layouts = [LINE, np.column_stack([x, 12 - np.abs(x - 12)]), np.column_stack([np.cos(angles), np.sin(angles)])]
    layouts += [grid, grid[(grid < 3).all(axis=1)], grid[(grid[:, 0] < 8) & (grid[:, 1] < 2)] * [1, 4, 1]]
    layouts += [stacked(circle(4, 5.0), -x), np.column_stack([np.arange(1e4), np.sin(np.arange(1e4) / 50)])]
    for count in 4, 8, 24:
        for gap in 2, 3, 5, 10, 20:
            for tilt in 0.0, 0.05:
                holes = np.column_stack([np.append(tilt * x[:count], [gap] * count), -1 - np.tile(x[:count], 2)])
                layouts += [holes, np.vstack([holes, np.column_stack([np.arange(gap + 1), np.zeros(gap + 1)])])]
    assert [index for index, points in enumerate(layouts) if _doubt(points)] == []


@pytest.mark.parametrize("level", ["", " 0"])
def test_reading_leaves_a_ring_as_it_is(tmp_path, level):
    points = trunk(12)
    readings = np.vstack([dipoles(12), [[0, 6, m, m + 1] for m in (1, 2, 3, 4, 7, 8, 9, 10)]])
    values = np.abs(disc(points, readings))
    rows = [f"{a} {b} {m} {n} {value:.17g} 100" for (a, b, m, n), value in zip(readings + 1, values, strict=True)]
    places = [f"{x} {y}{level}" for x, y in points]
    text = ["12", "# x y" + " z" * bool(level), *places, str(len(rows)), "# a b m n r rhoa", *rows]
    (tmp_path / "ring.ohm").write_text("\n".join(text))
    survey = bs.read_survey(tmp_path / "ring.ohm")
    assert (survey.notes, survey.resistance.tolist()) == ((), values.tolist())


def test_invert_takes_a_ring_as_closed_only_when_told():
    points, readings = circle(12), dipoles(12)
    survey = bs.Survey(points, readings, 100 * disc(points, readings))
    with pytest.raises(bs.InputError, match="--closed"):
        bs.invert(survey)
    result = bs.invert(survey, closed=True)
    assert result.unknowns["resistivity"].values == pytest.approx(100, rel=0.005)
    again = bs.invert(survey, mesh=result.mesh, height=0.5)
    assert again.unknowns["resistivity"].values == pytest.approx(50, rel=0.005)
