"""Interfaces, logs and regions, against the ground that made the data."""

from dataclasses import replace

import numpy as np
import pytest
from analytic import area, array, resistances, two_layers

import backsolve as bs
from backsolve.files import knowledge
from backsolve.mesh.mesh import Mesh


@pytest.fixture(scope="module")
def layered():
    """100 Ω·m over 20, from a depth of 3 m."""
    plan = array("wenner", 24)
    noise = np.exp(np.random.default_rng(2).normal(0, 0.02, len(plan.readings)))
    return replace(plan, resistance=resistances(plan, two_layers(100, 20, 3)) * noise, error=0.02)


def error(result):
    z = result.mesh.centres[:, -1]
    wrong = np.log(result["resistivity"] / np.where(z > -3, 100, 20))
    return np.sqrt(np.average(wrong**2, weights=result.mesh.volumes * (z > -8)))


def at(result, *place):
    return result["resistivity"][np.argmin(np.linalg.norm(result.mesh.centres - place, axis=1))]


@pytest.mark.parametrize("table", [{"depth": 3}, {"z": -3}, {"x": [-20, 70], "z": -3}])
def test_a_true_interface_halves_the_error(layered, table):
    assert error(bs.invert(layered, interfaces=table)) < 0.5 * error(bs.invert(layered))


@pytest.mark.parametrize("table", [{"depth": 1}, {"depth": 6}, {"x": [0, 46], "z": [-1, -9]}, {"x": 20, "z": [0, -9]}])
def test_a_false_interface_does_little_harm(layered, table):
    result = bs.invert(layered, interfaces=table)
    assert result.success and error(result) < 1.5 * error(bs.invert(layered))


def test_an_interface_in_three_dimensions():
    survey = bs.simulate(area(9, 4, 3.0), layers=[(3, 20)], noise=0.01)
    corners = {"x": [-50, 50, 50, -50], "y": [-50, -50, 50, 50], "z": -3}
    assert error(bs.invert(survey, interfaces=corners)) < 0.5 * error(bs.invert(survey))


def test_a_log_is_honoured_even_among_outliers(layered):
    depth = np.arange(0.25, 12, 0.5)
    logs = {"x": 23.2, "depth": depth, "resistivity": np.where(depth < 3, 100, 20), "error": 0.05}
    plain, result = bs.invert(layered), bs.invert(layered, logs=logs)
    assert result.success and len(result.observed) == len(layered.readings)
    assert abs(np.log(at(result, 23.2, -4) / 20)) < 0.5 * abs(np.log(at(plain, 23.2, -4) / 20))
    wrong = np.arange(len(layered.readings)) % 20 == 3
    spoiled = bs.invert(replace(layered, resistance=layered.resistance * np.where(wrong, 3, 1)), logs=logs)
    assert spoiled.success and spoiled.labels["outlier"][wrong].all()
    assert at(spoiled, 23.2, -8) == pytest.approx(20, rel=0.15)


def test_regions_are_fixed_and_bounded(layered):
    nan = np.nan
    regions = {"top": [0, 3], "bottom": [1, nan], "resistivity": [100, nan], "lower": [nan, 18], "upper": [nan, 25]}
    result = bs.invert(layered, regions=regions, uncertainty=True)
    z, values = result.mesh.centres[:, 1], result["resistivity"]
    assert result.success and values[z > -1] == pytest.approx(100, rel=1e-12)
    assert values[z < -3].min() > 18 - 1e-9 and values[z < -3].max() < 25 + 1e-9


def test_named_regions_of_a_mesh():
    """A disc of 100 Ω·m, whose core is known."""
    rim = np.exp(2j * np.pi * np.arange(12) / 12)
    readings = np.array([[i, i + 1, j, (j + 1) % 12] for i in range(10) for j in range(i + 2, 12 - (i == 0))])
    a, b, m, n = rim[readings.T]
    resistance = 100 / np.pi * np.log(abs((a - n) * (b - m) / ((a - m) * (b - n))))
    survey = bs.Survey(np.column_stack([rim.real, rim.imag]), readings, resistance)
    disc = bs.invert(survey, closed=True, height=1.0).mesh
    core = np.linalg.norm(disc.centres, axis=1) < 0.3
    mesh = Mesh(disc.points, disc.cells, regions={"core": np.flatnonzero(core), "wood": np.flatnonzero(~core)})
    given = {"mesh": mesh, "closed": True, "height": 1.0}
    result = bs.invert(survey, regions={"name": "core", "resistivity": 105}, **given)
    assert result["resistivity"][core] == pytest.approx(105, rel=1e-12)
    assert result["resistivity"][~core] == pytest.approx(100, rel=0.04)
    with pytest.raises(bs.InputError, match="core"):
        bs.invert(survey, regions={"name": "cor", "resistivity": 105}, **given)


def test_a_table_as_a_spreadsheet_saves_it(tmp_path):
    text = "\ufeffBorehole;Distance (m);Depth (cm);Rho (Ohm m);Error (%)\r\nB1;12,5;150;80,5;5\r\nB1;12,5;250;;5\r\n"
    (tmp_path / "logs.csv").write_text(text, encoding="utf-8", newline="")
    found = {name: column.tolist() for name, column in knowledge.read_logs(tmp_path / "logs.csv").items()}
    assert found == {"x": [12.5], "depth": [1.5], "resistivity": [80.5], "error": [0.05]}


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"interfaces": {"depth": 900}}, "no interface passes"),
        ({"interfaces": {"x": [0, np.nan, 5], "depth": 2}}, "row 2 of 3, x is empty"),
        ({"interfaces": {"dept": 2}}, "depth"),
        ({"logs": {"x": 5, "depth": 1, "resistivity": np.nan}}, "no resistivity"),
        ({"logs": {"x": 5, "depth": [1, np.nan], "resistivity": 5}}, "row 2 of 2, depth is empty"),
        ({"logs": {"x": 500, "depth": 1, "resistivity": 5}}, "no sample"),
        ({"regions": {"name": "clay", "lower": 5}}, "sides of its box"),
        ({"regions": {"top": 3, "resistivity": np.inf}}, "infinite"),
        ({"regions": {"top": 3, "lower": 9, "upper": 5}}, "above the upper"),
    ],
)
def test_refusals(layered, given, words):
    with pytest.raises(bs.InputError, match=words):
        bs.invert(layered, **given)
