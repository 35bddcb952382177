"""Change between dates, against the change that made the data."""

from dataclasses import replace

import numpy as np
import pytest
from analytic import area, array

import backsolve as bs
from backsolve.files.store import read_archive, write_archive

LINE = array("dipole-dipole", 20)


def inside(x):
    return (abs(x[0] - 16) < 4) & (abs(x[-1] + 2) < 1.5)


def dates(*ratios, plan=LINE, where=inside):
    """With 4 % of lasting error and 0.5 % of fresh error."""
    random = np.random.default_rng(5)
    lasting, found = random.normal(0, 0.04, len(plan.readings)), []
    for ratio in ratios:
        survey = bs.simulate(plan, lambda x, ratio=ratio: (100 + 30 * np.sin(x[0] / 9)) * np.where(where(x), ratio, 1))
        noise = np.exp(lasting + random.normal(0, 0.005, len(lasting)))
        found.append(replace(survey, resistance=survey.resistance * noise, apparent_resistivity=None, error=0.04))
    return found


def error(mesh, ratio, true):
    wrong = np.log(ratio / np.where(inside(mesh.centres.T), true, 1))
    return np.sqrt(np.average(wrong**2, weights=mesh.volumes * (mesh.centres[:, -1] > -6)))


def without(survey, electrode):
    return bs.edit_survey(survey, drop_electrodes=[electrode])


@pytest.fixture(scope="module")
def surveys():
    return dates(1, 0.94, 0.6, 1)


@pytest.fixture(scope="module")
def first(surveys):
    return bs.invert(surveys[0])


def test_a_small_change_beats_separate_inversions(surveys, first):
    result = bs.time_lapse(first, surveys[1:2])
    separate = bs.invert(surveys[1])["resistivity"] / first["resistivity"]
    assert error(first.mesh, result["ratio_2"], 0.94) < 0.7 * error(first.mesh, separate, 0.94)
    assert result.stages["date 2"].estimates["relative_error"] == pytest.approx(0.007, rel=0.3)


def test_a_change_comes_and_goes(surveys, first):
    result = bs.time_lapse(first, surveys[2:])
    assert result.success and np.array_equal(result["resistivity"], first["resistivity"])
    assert np.median(result["ratio_2"][inside(first.mesh.centres.T)]) == pytest.approx(0.6, rel=0.1)
    assert result["ratio_3"] == pytest.approx(1, abs=0.03)


def test_the_same_data_show_no_change(surveys, first):
    result = bs.time_lapse(first, surveys[:1])
    assert result.success and result["ratio_2"] == pytest.approx(1, abs=1e-4)


def test_dates_added_to_a_stored_result_are_as_if_done_at_once(surveys, tmp_path):
    """Even if the last brings an electrode that the others lack."""
    start, later = bs.invert(without(surveys[0], 19), depth=5), [without(without(surveys[1], 19), 4), surveys[2]]
    at_once, result = bs.time_lapse(start, later), start
    for number, survey in enumerate(later):
        bs.save(result, tmp_path / str(number), report=False)
        result = bs.time_lapse(bs.load(tmp_path / str(number)), [survey])
    for name in ("ratio_2", "ratio_3"):
        assert result[name] == pytest.approx(at_once[name], rel=1e-6)
    assert error(result.mesh, result["ratio_3"], 0.6) < 0.6 * error(result.mesh, 1.0, 0.6)


def test_order_numbering_reciprocals_and_rhoa_do_not_matter(surveys, first):
    survey = surveys[2]
    expected = bs.time_lapse(first, [survey], error=0.01)["ratio_2"]
    turned = bs.Survey(survey.electrodes[::-1], 19 - survey.readings[::-1][:, [3, 2, 0, 1]], -survey.resistance[::-1])
    rhoa = replace(survey, resistance=None, apparent_resistivity=first.labels["k"] * survey.resistance)
    for other in (turned, rhoa):
        assert bs.time_lapse(first, [other], error=0.01)["ratio_2"] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("spoiled", [0, 1], ids=["first", "later"])
def test_passing_outliers(surveys, spoiled):
    pair, wrong = [surveys[0], surveys[2]], np.arange(len(LINE.readings)) % 23 == 7
    pair[spoiled] = replace(pair[spoiled], resistance=pair[spoiled].resistance * np.where(wrong, 2, 1))
    result = bs.time_lapse(bs.invert(pair[0]), pair[1:])
    assert result.success and error(result.mesh, result["ratio_2"], 0.6) < 0.6 * error(result.mesh, 1.0, 0.6)
    assert np.mean((result.stages["date 2"].labels["outlier"] > 0) != (wrong & bool(spoiled))) < 0.015


def test_an_electrode_that_fails_later(surveys, first):
    wrong = (LINE.readings == 14).any(axis=1)
    noise = np.exp(wrong * np.random.default_rng(0).normal(0, 0.5, len(wrong)))
    result = bs.time_lapse(first, [replace(surveys[2], resistance=surveys[2].resistance * noise)])
    assert error(result.mesh, result["ratio_2"], 0.6) < 0.6 * error(result.mesh, 1.0, 0.6)
    assert result.stages["date 2"].estimates["suspects"] == (15,)


def test_a_strong_change_is_no_outlier(first):
    result = bs.time_lapse(first, dates(1, 0.1)[1:])
    assert result.success and result.stages["date 2"].estimates["n_outliers"] <= 2
    assert result["ratio_2"].min() < 0.2 and result["ratio_2"].max() < 2


def test_a_fixed_region_stays(surveys):
    result = bs.invert(surveys[0], regions={"left": 28, "right": 32, "bottom": 1, "resistivity": 130})
    ratio = bs.time_lapse(result, surveys[2:3])["ratio_2"]
    assert (fixed := np.isclose(result["resistivity"], 130, rtol=1e-9)).any() and ratio[fixed] == pytest.approx(1)


def test_in_three_dimensions():
    def where(x):
        return (abs(x[0] - 6) < 2) & (abs(x[1] - 2) < 2) & (x[2] > -2)

    before, after = dates(1, 0.7, plan=area(), where=where)
    result = bs.time_lapse(bs.invert(before), [after])
    changed = where(result.mesh.centres.T)
    assert result.success and np.median(result["ratio_2"][changed]) < 0.85
    assert np.median(result["ratio_2"][~changed]) == pytest.approx(1, abs=0.01)


def test_a_closed_body_with_polarization():
    rim = 0.3 * np.exp(2j * np.pi * np.arange(12) / 12)
    readings = np.array([[i, i + 1, j, (j + 1) % 12] for i in range(10) for j in range(i + 2, 12 - (i == 0))])
    a, b, m, n = rim[readings.T]
    resistance = 100 / np.pi * np.log(abs((a - n) * (b - m) / ((a - m) * (b - n))))
    survey = bs.Survey(np.column_stack([rim.real, rim.imag]), readings, resistance, ip=20.0)
    result = bs.invert(survey, closed=True, height=1.0, ip=True)
    result = bs.time_lapse(result, [replace(survey, resistance=1.1 * resistance)])
    assert result["chargeability"] == pytest.approx(20, rel=0.01) and result["ratio_2"] == pytest.approx(1.1, rel=0.01)
    assert "factors of open ground" in " ".join(bs.edit_survey(survey, keep_k=(0, 1e9)).notes)


def test_a_checkpoint_holds_only_the_present_date_and_resumes(surveys, command, tmp_path):
    files = [tmp_path / f"{number}.ohm" for number in range(3)]
    for survey, file in zip(surveys, files, strict=False):
        bs.write_survey(survey, file)
    out = tmp_path / "out"
    assert command("invert", *files, "--time-lapse", "--no-report", "-o", out).returncode == 0
    state = read_archive(out / "checkpoint" / "state.npz")
    assert [solve is None for solve in state["solves"]] == [True, True, False]
    expected = bs.load(out)["ratio_3"]
    write_archive(out / "checkpoint" / "state.npz", state | {"finished": False})
    assert command("resume", out).returncode == 0
    assert bs.load(out)["ratio_3"] == pytest.approx(expected, rel=1e-4)


def test_refusals(surveys, first):
    moved = replace(surveys[1], electrodes=surveys[1].electrodes + np.array([0, 50]))
    for later, more, words in [
        ([], {}, "one Survey or more"),
        ([surveys[1], moved], {}, "date 3: .* not where"),
        ([LINE], {}, "date 2: .* no measured values"),
        (surveys[1:], {"error": 5}, "fraction"),
    ]:
        with pytest.raises(bs.InputError, match=words):
            bs.time_lapse(first, later, **more)


def test_the_noise_of_a_short_line_is_not_fitted():
    before, *later = (bs.simulate(array("wenner", 16), layers=[(3, 30)], noise=0.03, seed=seed) for seed in range(6))
    result = bs.time_lapse(bs.invert(before), later[-1:])
    assert result.success and result["ratio_2"] == pytest.approx(1, abs=0.25)
