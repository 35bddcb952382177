"""IP, later dates, water, what is known and closed bodies: their options, their files and their pictures."""

import errno
import json
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import click
import meshio
import numpy as np
import pytest

import backsolve as bs
from backsolve.cli.app import app
from backsolve.physics.resistivity.survey.arrays import plan
from backsolve.report import changes, cuts
from backsolve.workflows.examples import sites

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LINE = plan("dipole-dipole", 12, 2.0)


def call(*arguments):
    app(list(map(str, arguments)), standalone_mode=False)


def invert(*arguments):
    call("invert", *arguments, "--no-report")


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def names(folder):
    return {path.relative_to(folder).as_posix() for path in Path(folder).rglob("*.*") if "checkpoint" not in path.parts}


def labels(figure):
    return {artist.get_label() for axes in figure.axes for artist in axes.get_children()}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Three dates with IP, the first also as two files, and the result of them all with a log and an interface."""
    folder = tmp_path_factory.mktemp("site")
    for date, value in enumerate((100, 80, 60), 1):
        ground = ["--chargeability", 5, "--layer", "4,200", "--block", f"8,14,0.5,3,{value},50", "--seed", date]
        line = ["--array", "dipole-dipole", "--count", 12, "--noise", "1%"]
        call("simulate", "-o", folder / f"{date}.dat", *line, *ground)
    first = bs.read_survey(folder / "1.dat")
    bs.write_survey(replace(first, ip=None, ip_error=None), folder / "r.dat")
    bs.write_survey(replace(first, resistance=None, apparent_resistivity=None, error=None), folder / "ip.dat")
    (folder / "log.csv").write_text("x,depth,resistivity\n5.5,1,100\n5.5,3,100\n5.5,5,200\n")
    (folder / "rock.csv").write_text("depth\n4\n")
    known = ["--logs", folder / "log.csv", "--interfaces", folder / "rock.csv", "--uncertainty"]
    call("invert", *sorted(folder.glob("[123].dat")), "--time-lapse", "--ip", *known, "-o", folder / "all")
    return folder


@pytest.fixture
def here(site, tmp_path, monkeypatch):
    shutil.copytree(site, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def cut_short(monkeypatch, writes, *arguments):
    """Run until so many files are in place. Returns whether that stopped it."""
    done, original = [], Path.replace

    def counted(draft, target):
        if len(done) == writes:
            done.append(None)
            raise OSError(errno.ENOSPC, "No space left on device")
        done.append(target)
        return original(draft, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", counted)
        try:
            invert(*arguments)
        except bs.InputError as error:
            assert "backsolve resume" in str(error)
    return None in done


def test_the_tables_and_the_summary(site):
    model, change, found = table(site / "all/model.csv"), table(site / "all/change.csv"), summary(site / "all")
    assert {"resistivity", "coverage", "sd", "chargeability", "chargeability_sd"} < set(model.dtype.names)
    assert "ratio_2" not in model.dtype.names and change.dtype.names == ("x", "z", "ratio_2", "ratio_3")
    block = (abs(model["x"] - 11) < 2) & (abs(model["z"] + 1.7) < 0.8)
    assert np.median(model["chargeability"][block]) > 30 and np.median(change["ratio_3"][block]) < 0.75
    assert found["n_parameters"] == len(model) and found["ip_unit"] == "mV/V" and found["chi2_ip"] < 1.5
    assert found["chi2_logs"] == pytest.approx(np.mean(table(site / "all/predicted_logs.csv")["residual"] ** 2))
    assert [(each["date"], each["status"]) for each in found["dates"]] == [(2, "fitted"), (3, "fitted")]
    assert len(table(site / "all/predicted_dates.csv")) == sum(each["n_data"] for each in found["dates"])
    assert len(table(site / "all/predicted_ip.csv")) == found["ip"]["n_data"]


def test_the_series_has_a_grid_for_each_date(site):
    steps, result = list(ElementTree.parse(site / "all/series.pvd").iter("DataSet")), bs.load(site / "all")
    assert [step.get("timestep") for step in steps] == ["1", "2", "3"]
    for step, ratio in zip(steps, (1.0, result["ratio_2"], result["ratio_3"]), strict=True):
        fields = meshio.read(site / "all" / step.get("file")).cell_data
        np.testing.assert_allclose(fields["ratio"][0], ratio)
        np.testing.assert_allclose(fields["resistivity"][0], ratio * result["resistivity"])


def test_the_picture_and_the_page_have_every_stage(site):
    figure, page = bs.plot(bs.load(site / "all")), (site / "all/report.html").read_text(encoding="utf-8")
    bars = [axes.get_xlabel() for axes in figure.axes if axes.get_label() == "<colorbar>"]
    assert bars == ["Resistivity (Ω·m)", "Chargeability (mV/V)", "Resistivity over that of date 1"]
    assert {"known interface", "log"} < labels(figure)
    assert all(text in page for text in ("Fit to the logs", "induced polarization", "Later dates", "Uncertainty"))


def test_fifty_dates_share_one_panel(site):
    result = bs.load(site / "all")
    more = {f"ratio_{n}": result.unknowns["ratio_3"] for n in range(4, 51)}
    stages = {f"date {n}": result.stages["date 3"] for n in range(4, 51)}
    figure = bs.plot(replace(result, unknowns=result.unknowns | more, stages=result.stages | stages))
    assert len(figure.axes) == 6 and len(figure.axes[4].texts) == 49
    cut = cuts.whole_section(result)
    pixels = changes._cells_of_pixels(cut, 400, 200)
    column, row = ((result.mesh.centres - cut.low) / (cut.high - cut.low) * [400, 200]).astype(int).T
    np.testing.assert_array_equal(pixels[199 - row, column], cut.cells)


def test_ip_from_the_file_or_a_second_one(here, monkeypatch):
    invert("--ip", "1.dat", "-o", "own", "--ip-unit", "mrad", "--ip-error", "0.5")
    assert "phase" in table("own/model.csv").dtype.names and summary("own")["ip"]["median_error"] == 0.5
    invert("1.dat", "--ip", "-o", "one")
    assert cut_short(monkeypatch, 1, "r.dat", "--ip", "ip.dat", "-o", "two")
    monkeypatch.chdir("all")
    call("resume", "../two")
    np.testing.assert_allclose(bs.load("../two")["chargeability"], bs.load("../one")["chargeability"], rtol=1e-3)


def test_a_new_weight_starts_only_the_first_solve_from_the_old_run(here):
    invert("1.dat", "2.dat", "--time-lapse", "--ip", "-o", "old")
    invert("1.dat", "2.dat", "--time-lapse", "--ip", "-o", "fresh", "--weight", 3)
    call("resume", "old", "--weight", 3, "-o", "new")
    fresh, new = bs.load("fresh"), bs.load("new")
    assert new.weight == 3 and new.history[0].chi2 < fresh.history[0].chi2
    for stage in ("ip", "date 2"):
        assert new.stages[stage].history[0].chi2 == pytest.approx(fresh.stages[stage].history[0].chi2, rel=0.2)


def test_a_date_is_added_in_place_without_risk_to_the_result(here, monkeypatch):
    invert("1.dat", "2.dat", "3.dat", "--time-lapse", "--change-error", "1.5%", "-o", "whole")
    invert("1.dat", "2.dat", "--time-lapse", "--change-error", "1.5%", "-o", "two")
    with pytest.raises(bs.InputError, match="--overwrite"):
        invert("3.dat", "--after", "two", "-o", "two")
    for writes in range(1, 99, 7):
        folder = shutil.copytree("two", f"cut{writes}")
        added = ["3.dat", "--after", folder, "--change-error", "1.5%", "-o", folder, "--overwrite"]
        stopped = cut_short(monkeypatch, writes, *added)
        np.testing.assert_array_equal(bs.load(folder)["ratio_2"], bs.load("two")["ratio_2"])
        call("resume", folder)
        np.testing.assert_allclose(bs.load(folder).parameter, bs.load("whole").parameter, rtol=1e-4)
        assert names(folder) == names("whole")
        if not stopped:
            break


def test_only_the_files_of_the_earlier_result_are_removed(here):
    Path("all/series/mine.txt").write_text("mine")
    invert("1.dat", "-o", "all", "--overwrite")
    plain = {"result.npz", "summary.json", "model.csv", "model.vtu", "predicted.csv"}
    assert names("all") == plain | {"series/mine.txt"}
    Path("all/change.csv").write_text("mine")
    invert("1.dat", "-o", "all", "--overwrite")
    Path("mine").mkdir()
    shutil.move("all/change.csv", "mine")
    with pytest.raises(bs.InputError, match=r"change\.csv exists already"):
        invert("1.dat", "2.dat", "--time-lapse", "-o", "mine")
    assert Path("mine/change.csv").read_text() == "mine" and not Path("mine/checkpoint").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("1.dat --time-lapse", "two dates or more"),
        ("--ip 1.dat 2.dat 3.dat --time-lapse", "put --ip after the dates"),
        ("1.dat --change-error 1%", "goes with --time-lapse"),
        ("1.dat --ip-unit mrad", "goes with --ip"),
        ("1.dat --ip --ip-error 0", "positive number"),
        ("1.dat --water 0,-3", "--water takes"),
        ("1.dat --water deep", "--water takes"),
        ("1.dat --closed --vertical-weight 0.5", "no vertical"),
        ("3.dat --after all --weight 3", "--weight does not apply to --after"),
        ("3.dat --after all --water 0", "--water does not apply to --after"),
        ("3.dat --after nowhere", "No such file"),
        ("a.mat --tank kit4 --closed", "--closed does not apply to a tank"),
        ("a.mat --tank kit4 --ip", "--ip does not apply to a tank"),
    ],
)
def test_refusals(here, arguments, message):
    with pytest.raises(bs.InputError, match=message):
        invert(*arguments.split(), "-o", "out")
    assert not Path("out").exists()


def test_a_survey_file_is_required():
    with pytest.raises(click.MissingParameter):
        invert("-o", "out", "--ip")


def test_floating_electrodes_at_a_negative_level(here):
    bs.write_survey(replace(LINE, electrodes=LINE.electrodes - [0, 3], topography=[[-50, -4], [70, -4]]), "plan.dat")
    call("simulate", "plan.dat", "-o", "wet.dat", "--water", "-3,20", "--noise", "1%")
    invert("wet.dat", "--water", "-3", "-o", "wet")
    assert summary("wet")["water_resistivity"] == pytest.approx(20, rel=0.1)
    assert table("wet/model.csv").dtype.names == ("x", "z", "resistivity", "coverage")
    assert "model_water.csv" not in names("wet")
    figure = bs.plot(bs.load("wet"))
    assert figure.axes[0].get_ylim()[1] > -3 and any(str(label).startswith("water, ") for label in labels(figure))


def test_a_ring(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sites.trunk(tmp_path)
    call("info", "trunk.dat", "--json", "--plot")
    facts = json.loads(capsys.readouterr().out)
    assert facts["n_data"] == 252 and facts["median_rhoa"] is None and "--closed" in facts["warnings"][-1]
    call("invert", "trunk.dat", "--closed", "--height", "inf", "-o", "out")
    axes = bs.plot(bs.load("out")).axes[0]
    assert (axes.get_ylabel(), axes.get_aspect(), len(axes.texts)) == ("y (m)", 1.0, 24)
    assert "median depth" not in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("at", [0.37, 0.5])
def test_a_plane_cuts_the_whole_of_a_solid(simplices, at):
    x, y = np.moveaxis(cuts._intersections(bs.grid((3, 4, 2), simplices=simplices), 1, at)[0], 2, 0)
    assert np.abs((x * np.roll(y, 1, axis=1) - y * np.roll(x, 1, axis=1)).sum(axis=1)).sum() / 2 == pytest.approx(1)


def test_a_volume_with_ip_and_a_later_date(tmp_path):
    x, y = np.meshgrid(2.0 * np.arange(8), [0.0, 4.0])
    line = plan("dipole-dipole", 8, 2.0).readings
    survey = bs.Survey(np.column_stack([x.ravel(), y.ravel(), np.zeros(16)]), np.vstack([line, line + 8]))
    first = replace(survey, apparent_resistivity=100.0, ip=10.0, ip_error=1.0)
    result = bs.time_lapse(bs.invert(first, ip=True), [replace(survey, apparent_resistivity=90.0)], error=0.01)
    bs.save(result, tmp_path, report=False)
    assert table(tmp_path / "change.csv").dtype.names == ("x", "y", "z", "ratio_2")
    titles = [axes.get_title("left") for axes in bs.plot(result).axes]
    assert titles.count("Section A") == 2 and any(title.startswith("Date 2") for title in titles)
