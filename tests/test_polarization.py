"""Induced polarization, against the series of images."""

from dataclasses import replace

import numpy as np
import pytest
from analytic import area, array, resistances, two_layers

import backsolve as bs
from backsolve.inverse.objective import Objective
from backsolve.physics.resistivity.forward import model as open_ground
from backsolve.physics.resistivity.forward.polarization import Polarization, PolarizationModel
from backsolve.workflows.resistivity.problem import prepare
from backsolve.workflows.resistivity.setting import Setting

LINE = array("dipole-dipole", 18)


def seigel(survey, top, bottom, upper, lower, thickness):
    """The apparent chargeabilities of two layers that have these resistivities and chargeabilities."""
    plain = resistances(survey, two_layers(top, bottom, thickness))
    charged = resistances(survey, two_layers(top / (1 - upper / 1000), bottom / (1 - lower / 1000), thickness))
    return 1000 * (1 - plain / charged)


def body(x):
    return 5.0 + 60.0 * ((abs(x[0] - 16) < 4) & (abs(x[-1] + 2.5) < 1.5))


def peak(result, name="chargeability"):
    return result.mesh.centres[np.argmax(result[name])]


@pytest.fixture(scope="module")
def measured():
    return bs.simulate(LINE, layers=[(5, 40)], chargeability=body, noise=0.02)


@pytest.mark.parametrize(("bottom", "upper", "lower"), [(20, 20, 120), (500, 80, 30)])
def test_simulation_of_two_layers(bottom, upper, lower):
    found = bs.simulate(LINE, layers=[(3, bottom)], chargeability=lambda x: np.where(x[1] > -3, upper, lower))
    assert found.ip == pytest.approx(seigel(LINE, 100, bottom, upper, lower, 3), rel=0.02)


@pytest.mark.parametrize("name", ["chargeability", "phase"])
@pytest.mark.parametrize(("bottom", "upper", "lower"), [(20, 20, 60), (500, 80, 30)])
def test_the_inversions_model_of_two_layers(name, bottom, upper, lower):
    survey = replace(array("wenner", 18), apparent_resistivity=100.0)
    job = prepare(survey, None, None, False, Setting(interfaces={"depth": np.array([3.0])}))
    deep = job.model.space.mesh.centres[:, 1] < -3
    point = Objective(job.problem).at(np.log(np.where(deep, bottom, 100.0)))
    kind = Polarization(name, "", 1000.0, name == "chargeability")
    model = PolarizationModel(point, np.arange(len(survey.readings)), survey.readings, kind)
    expected = seigel(survey, 100, bottom, upper, lower, 3)
    if name == "phase":
        r = 2.0 * (survey.readings[:, 2] - survey.readings[:, 0])
        first, second = 100 * np.exp(1e-3j * upper), bottom * np.exp(1e-3j * lower)
        order = np.arange(1, 2000)[:, None]
        images = ((second - first) / (second + first)) ** order * (
            1 / np.hypot(r, 6 * order) - 1 / np.hypot(2 * r, 6 * order)
        )
        expected = 1000 * np.angle(first * (1 + 4 * r * images.sum(axis=0)))
    assert model.respond(np.where(deep, lower, 1.0 * upper), None).predicted == pytest.approx(expected, rel=0.02)


def test_a_body_is_found_and_the_resistivity_is_as_without_ip(measured):
    result = bs.invert(measured, ip=True, uncertainty=True)
    assert result.success and result.stages["ip"].chi2 < 1.2
    assert peak(result) == pytest.approx([16, -2.5], abs=2.5)
    assert result["chargeability"].min() >= 0 and result.unknowns["chargeability"].extras
    assert np.array_equal(result["resistivity"], bs.invert(measured)["resistivity"])


def test_negative_apparent_values_are_data():
    survey = bs.simulate(LINE, chargeability=lambda x: 1 + 150 * ((abs(x[0] - 17) < 3) & (x[1] > -1.5)))
    negative = survey.ip < -3
    assert negative.sum() > 5
    result = bs.invert(replace(survey, ip_error=0.5 + 0.03 * np.abs(survey.ip)), ip=True)
    stage = result.stages["ip"]
    assert result.success and len(stage.observed) == len(survey.ip) and result["chargeability"].min() >= 0
    assert (stage.predicted[negative] < 0).all()


@pytest.mark.parametrize(("unit", "factor"), [("mrad", 1.0), ("mrad", -1.0), ("deg", -0.0573)])
def test_a_phase_of_either_sign_is_a_lag(unit, factor):
    survey = replace(bs.simulate(LINE, layers=[(3, 30)]), ip=20 * factor, ip_kind="phase", ip_unit=unit)
    result = bs.invert(survey, ip=True)
    assert result["phase"] == pytest.approx(20 * abs(factor), rel=0.02) and result.unknowns["phase"].unit == unit


def test_outliers_and_gaps_without_stated_errors(measured):
    ip = measured.ip.copy()
    ip[10::25], ip[3], ip[4] = 200.0, np.nan, 5000.0
    result = bs.invert(replace(measured, ip=ip, ip_error=None), ip=True)
    stage = result.stages["ip"]
    assert result.success and len(stage.observed) == len(ip) - 2
    assert stage.labels["outlier"][stage.observed == 200].all()
    assert peak(result) == pytest.approx([16, -2.5], abs=2.5)


def test_in_three_dimensions():
    def charged(x):
        return 5 + 80 * ((abs(x[0] - 6) < 2) & (abs(x[1] - 2) < 2) & (x[2] > -2))

    result = bs.invert(bs.simulate(area(), chargeability=charged, noise=0.02), ip=True)
    assert result.success and peak(result) == pytest.approx([6, 2, -1], abs=2)


def test_without_a_formed_sensitivity(measured, monkeypatch):
    formed = bs.invert(measured, ip=True)
    monkeypatch.setattr(open_ground.ResistivityModel, "dense", False)
    assert bs.invert(measured, ip=True)["chargeability"] == pytest.approx(formed["chargeability"], rel=0.05)


@pytest.mark.parametrize(
    ("changes", "ip", "words"),
    [
        ({"ip": None}, True, "no IP values"),
        ({"ip_kind": "metal factor"}, True, "metal factor"),
        ({}, "other.dat", "join_surveys"),
    ],
)
def test_refusals(measured, changes, ip, words):
    with pytest.raises(bs.InputError, match=words):
        bs.invert(replace(measured, **changes), ip=ip)
