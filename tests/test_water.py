"""Water above the ground, against the series of images."""

from dataclasses import replace

import numpy as np
import pytest
from analytic import area, array, resistances, under_water

import backsolve as bs

DEPTH = 1.5


def submerged(dimension, height):
    """A survey at this height over a level bed, with the exact resistances of 20 Ω·m over 100."""
    plan = array("dipole-dipole", 14) if dimension == 2 else area(6, 2)
    electrodes, bed = plan.electrodes.copy(), plan.electrodes.copy()
    electrodes[:, -1], bed[:, -1] = height, -DEPTH
    survey = replace(plan, electrodes=electrodes, topography=None if height == -DEPTH else bed)
    return replace(survey, resistance=resistances(survey, under_water(20, 100, DEPTH)))


def pond(ground=100.0, water=10.0, **more):
    plan = array("wenner", 24)
    x = plan.electrodes[:, 0]
    plan = replace(plan, electrodes=np.column_stack([x, np.minimum(0.3, 3 * ((x - 23) / 17) ** 2 - 3)]))
    return bs.simulate(plan, ground, water=(0, water), noise=0.01, **more)


@pytest.mark.parametrize("height", [-DEPTH, -0.6, 0.0], ids=["bed", "midwater", "afloat"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_layer_of_water(dimension, height):
    survey = submerged(dimension, height)
    assert bs.simulate(survey, 100, water=(0, 20)).resistance == pytest.approx(survey.resistance, rel=0.015)
    result = bs.invert(survey, water=(0, 20), error=0.01)
    assert result.success and np.median(result["resistivity"]) == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize("water", [0, (0, 10)], ids=["free", "known"])
def test_a_pond(water):
    result = bs.invert(pond(), water=water)
    assert result.success and result["water"] == pytest.approx(10, rel=0.1)
    assert result["resistivity"] == pytest.approx(100, rel=0.2)


def test_electrodes_given_as_buried_lie_on_the_bed():
    survey = pond()
    result = bs.invert(replace(survey, buried=survey.electrodes[:, 1] < 0), water=(0, 10))
    assert result["resistivity"] == pytest.approx(100, rel=0.2)


def test_only_a_wet_hollow_gets_the_note():
    def noted(survey, **given):
        return any("lake bed" in note for note in bs.invert(survey, **given).notes)

    assert noted(pond())
    assert not noted(pond(), water=0)
    assert not noted(bs.simulate(pond(), 200, noise=0.01))


def test_the_water_does_not_polarize():
    result = bs.invert(pond(chargeability=40), water=(0, 10), ip=True)
    assert result.success and np.median(result["chargeability"]) == pytest.approx(40, rel=0.1)


def test_free_water_may_change_between_dates():
    result = bs.time_lapse(bs.invert(pond(), water=0), [pond(water=7.0, seed=1)])
    assert result.success and np.median(result["ratio_2"]) == pytest.approx(1, abs=0.05)
    assert any(note.startswith(("Date 2: the water has 6.", "Date 2: the water has 7.")) for note in result.notes)


@pytest.mark.parametrize(("water", "words"), [(-9, "no ground lies below"), ((0, -1), "positive"), ("0", "its level")])
def test_refusals(water, words):
    with pytest.raises(bs.InputError, match=words):
        bs.invert(submerged(2, -DEPTH), water=water)
