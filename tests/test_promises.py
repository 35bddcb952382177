"""Programs keep working, and what was stored keeps opening.

Lines are only added to public_surface.txt: a signature that gains an argument with a default gets a second line.
Nothing in stored/ is ever changed: a new format version gets a folder of its own.
"""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from public_surface import MEMBERS, PROMISED, keeps, surface

import backsolve as bs
from backsolve.cli.app import app
from docs.hooks import reference

HERE = Path(__file__).parent
REFERENCE = HERE.parent / "docs" / "reference"
STORED = HERE / "stored" / "version1"


def test_the_public_surface_is_the_one_promised():
    present, promised = list(surface()), PROMISED.read_text(encoding="utf-8").splitlines()
    assert [line for line in present if line not in promised] == []
    assert [then for then in promised if not any(keeps(now, then) for now in present)] == []


@pytest.mark.parametrize("now", ["f(a)", "f(a, b=2)", "f(b=1, a)", "f(a, b=10)", "f(a, b=1, *, c)", "g(a, b=1, c=2)"])
def test_a_changed_signature_breaks_the_promise(now):
    assert keeps("f(a, b=1, *, c=2)", "f(a, b=1)") and not keeps(now, "f(a, b=1)")


def test_the_manual_names_all_of_it():
    """The index by topic is written by hand, and the page of the commands is completed by the site's hook."""
    api, commands = ((REFERENCE / name).read_text(encoding="utf-8") for name in ("api.md", "commands.md"))
    commands = reference.on_page_markdown(commands)
    members = {name for names in MEMBERS.values() for name in names.split() if not name.startswith("_")}
    assert {*bs.__all__, *members} <= set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", api))))
    flags = {p.opts[0] for command in app.commands.values() for p in command.params if p.opts[0].startswith("--")}
    assert {*flags, *app.commands} <= set(re.findall(r"[\w-]+", commands))


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


@pytest.mark.parametrize("name", ["line", "case"])
def test_a_stored_result_opens_whole(name, tmp_path):
    """Against the text files that were written with it."""
    result, summary = bs.load(STORED / name), json.loads((STORED / name / "summary.json").read_text())
    for key in ("status", "message", "chi2", "iterations", "pde_solves", "method", "reason", "weight"):
        assert getattr(result, key) == summary[key]
    assert list(result.notes) == summary["notes"]
    bs.save(result, tmp_path)
    for path in (STORED / name).glob("*.csv"):
        then, now = table(path), table(tmp_path / path.name)
        for column in then.dtype.names:
            np.testing.assert_allclose(now[column], then[column], rtol=1e-14)


@pytest.mark.parametrize("name", ["line", "case"])
def test_a_stored_checkpoint_resumes_without_its_inputs(name, command, tmp_path):
    shutil.copytree(STORED / f"{name}-unfinished", tmp_path / "out")
    assert command("resume", "out").returncode == 0
    resumed, whole = bs.load(tmp_path / "out"), bs.load(STORED / name)
    assert resumed.history[1].chi2 == whole.history[1].chi2
    np.testing.assert_allclose(resumed.parameter, whole.parameter, rtol=0.02)


@pytest.mark.parametrize("name", ["survey.dat", "survey.csv"])
def test_a_stored_survey_opens_whole(name):
    survey, then = bs.read_survey(STORED / name), table(STORED / "line" / "predicted.csv")
    np.testing.assert_array_equal(survey.electrodes, np.column_stack([2.0 * np.arange(8), np.zeros(8)]))
    np.testing.assert_array_equal(survey.readings + 1, np.column_stack([then[role] for role in "abmn"]))
    np.testing.assert_allclose([survey.resistance, survey.error], [then["observed"], then["error"]], rtol=1e-13)


def test_a_stored_case_file_still_runs(command, tmp_path):
    assert command("run", STORED / "case.toml", "--no-report", "-o", "out").returncode == 0
    np.testing.assert_allclose(bs.load(tmp_path / "out").parameter, bs.load(STORED / "case").parameter, rtol=1e-3)


def test_a_3d_result_of_version_1_opens_and_is_drawn(tmp_path):
    result = bs.load(STORED.with_name("version1-volume") / "finished")
    bs.save(result, tmp_path)
    assert result.mesh.shape is not None and (tmp_path / "model.png").exists()


def test_a_3d_checkpoint_of_version_1_is_carried_over_to_the_present_mesh(command, tmp_path):
    shutil.copytree(STORED.with_name("version1-volume") / "unfinished", tmp_path / "out")
    assert command("resume", "out").returncode == 0
    resumed, whole = bs.load(tmp_path / "out"), bs.load(STORED.with_name("version1-volume") / "finished")
    assert resumed.history[0].chi2 < 0.1 * whole.history[0].chi2 and resumed.status == whole.status == "fitted"
    np.testing.assert_allclose(resumed.predicted, whole.predicted, rtol=0.03)
    assert command("resume", "out", "--weight", "5", "--overwrite").returncode == 0


@pytest.mark.parametrize("name", ["line", "volume"])
def test_version_2_opens_and_resumes(name, command, tmp_path):
    """The line has outliers and a learned prior."""
    stored = STORED.with_name("version2")
    whole, summary = bs.load(stored / name), json.loads((stored / name / "summary.json").read_text())
    assert (whole.message, whole.estimates["n_outliers"]) == (summary["message"], summary["n_outliers"])
    shutil.copytree(stored / f"{name}-unfinished", tmp_path / "out")
    assert command("resume", "out").returncode == 0
    resumed = bs.load(tmp_path / "out")
    assert resumed.history[1].chi2 == whole.history[1].chi2
    np.testing.assert_array_equal(resumed.labels["outlier"], whole.labels["outlier"])
    np.testing.assert_allclose(resumed.parameter, whole.parameter, rtol=0.02)


def test_a_series_of_version_2_opens_and_takes_another_date():
    """Under water, with IP, an interface and a bounded region. A block falls to 0.8 of itself, and then to 0.6."""
    stored = STORED.with_name("version2") / "series"
    result, summary = bs.load(stored), json.loads((stored / "summary.json").read_text())
    assert (result.stages["ip"].chi2, result["water"][0]) == (summary["chi2_ip"], summary["water_resistivity"])
    later = bs.time_lapse(result, [bs.read_survey(stored / "date3.ohm")])
    np.testing.assert_array_equal(later["ratio_2"], result["ratio_2"])
    assert [later[f"ratio_{date}"].min() for date in (2, 3)] == pytest.approx([0.8, 0.6], abs=0.08)
