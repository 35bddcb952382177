"""Real surveys, round trips, damaged files, and the commands info and convert."""

import csv
import json
import os
from dataclasses import replace

import damage
import mutations
import numpy as np
import pytest
from survey_texts import TEXTS, R

import backsolve as bs
from backsolve.files.surveys import open_survey
from backsolve.physics.resistivity.survey.halfspace import apparent_resistivities
from backsolve.workflows.description import describe

# Format, dimension, electrodes, rows, and the table of electrodes.
REAL = {
    "unified/bedrock.dat": ("unified", 2, 64, 1223),
    "unified/lake.ohm": ("unified", 2, 48, 658),
    "unified/alert/35.dat": ("unified", 2, 144, 1256),
    "unified/mulda/MuldaA-2008-12-02.data": ("unified", 2, 50, 784),
    "unified/schilthorn.data": ("unified", 2, 50, 358),
    "unified/RB2_rhoa.txt": ("unified", 2, 72, 636),
    "unified/BERT_IP_2D.dat": ("unified", 2, 24, 218),
    "res2dinv/reda_RB2_wenner.dat": ("res2dinv", 2, 72, 636),
    "res2dinv/reda_thinned.Dat": ("res2dinv", 2, 20, 16),
    "res2dinv/res2dinv-dd.dat": ("res2dinv", 2, 61, 591),
    "res2dinv/res2dinv-forward-error.dat": ("res2dinv", 2, 35, 739),
    "res2dinv/res2dinv-ga.dat": ("res2dinv", 2, 47, 540),
    "res2dinv/res2dinv-ipgeneral.dat": ("res2dinv", 2, 35, 228),
    "res2dinv/res2dinv-wenner32.dat": ("res2dinv", 2, 101, 1648),
    "res2dinv/res2dinv_PoleDipole.DAT": ("res2dinv", 2, 19, 162),
    "res2dinv/res2dinv_PolePole.DAT": ("res2dinv", 2, 35, 295),
    "syscal/reda_normal.txt": ("syscal", 2, 48, 990),
    "syscal/reda_thinned.txt": ("syscal", 2, 20, 16),
    "syscal/resipy_2d.csv": ("syscal", 2, 24, 344),
    "syscal/resipy_pole_dipole.csv": ("syscal", 2, 63, 1151),
    "syscal/resipy_topo.csv": ("syscal", 2, 24, 636, "resipy_topo_elec.csv"),
    "syscal/syscal-new-format.csv": ("syscal", 2, 24, 142),
    "syscal/xbh_prosys3.csv": ("syscal", 2, 24, 206),
    "syscal/xochimilco/Xoch1PD.txt": ("syscal", 2, 47, 1226),
    "syscal/xochimilco/Xoch1We.txt": ("syscal", 2, 48, 360),
    "stg/sting_2D_noIP.stg": ("supersting", 2, 32, 712),
    "stg/sting_3D_noIP.stg": ("supersting", 3, 112, 5784),
    "ubc/century/46200POT.OBS": ("ubc", 2, 28, 133),
    "ubc/century/46800POT.OBS": ("ubc", 2, 33, 151),
    "ubc/century/dc3d.dat": ("ubc", 3, 177, 942),
    "ubc/simpeg_synthetic/dc_data.obs": ("ubc", 2, 21, 135),
    "protocol/hatfield/comm03030602.dat": ("protocol", 3, 72, 3108, "elec.csv"),
    "protocol/surface3d/protocol.dat": ("protocol", 3, 75, 644, "elec.csv"),
    "protocol/river/protocol.dat": ("protocol", 2, 32, 424, "elec.csv"),
    "protocol/xbh2d/bh-protocol.dat": ("protocol", 2, 39, 666, "bh-elec.csv"),
    "protocol/column/protocol.dat": ("protocol", 3, 96, 100, "elec.csv"),
    "unified/reciprocal3d.ohm": ("unified", 3, 516, 16476),
    "noisy/luneplate.dat": ("unified", 2, 61, 811),
    "noisy/nwg.txt": ("unified", 2, 56, 1943),
    "noisy/aichig_dd.dat": ("res2dinv", 2, 120, 2233),
    "noisy/earthimager.stg": ("supersting", 2, 28, 1186),
    "ip/schleizTDIP.dat": ("unified", 2, 42, 835),
    "ip/B52_Gradient7.dat": ("res2dinv", 2, 32, 294),
    "ip/resipy_syscal.csv": ("syscal", 2, 24, 344),
    "instruments/ares.2dm": ("ares", 2, 24, 247),
    "instruments/das1.data": ("das1", 2, 56, 960),
    "instruments/lippmann.tx0": ("lippmann", 2, 40, 808),
}


@pytest.mark.parametrize("name", REAL)
def test_real_surveys_load_with_their_counts(field_data, name):
    path, (*expected, table) = field_data / "ert" / name, (*REAL[name], None)[:5]
    found = describe(open_survey(path, table and path.parent / table, None, None))
    assert [found.format, found.dimension, found.n_electrodes, found.n_readings] == expected
    assert found.n_data > 0.45 * found.n_readings
    if name.startswith("stg"):
        assert found.warnings[1].startswith("Dropped 5 of" if "2D" in name else "Dropped 241 of")


@pytest.mark.parametrize(
    ("name", "first", "count", "column"),
    [("ares.2dm", 28, 247, 11), ("lippmann.tx0", 638, 808, 10), ("das1.data", 354, 28, 5)],
)
def test_instruments_give_the_apparent_resistivities_that_they_print(field_data, name, first, count, column):
    path = field_data / "ert" / "instruments" / name
    rows = path.read_text(encoding="latin1").splitlines()[first : first + count]
    ours = apparent_resistivities(bs.read_survey(path))[:count]
    np.testing.assert_allclose(ours, [float(row.split()[column]) for row in rows], rtol=0.01)


def test_real_files_without_positions_or_without_potentials(field_data):
    ert = field_data / "ert"
    assert len(bs.read_survey(ert / "instruments/prime.tab", spacing=1.0).readings) == 15
    both = bs.read_survey([ert / "ubc/century/46800POT.OBS", ert / "ubc/century/46800IP.OBS"])
    assert len(both.readings) == 151 and both.resistance[0] == -0.00127 and (both.ip[0], both.ip_error[0]) == (4.3, 0.3)
    line = bs.read_survey(ert / "ip/B52_Gradient7.dat")
    assert [line.error[0], line.ip[0], line.ip_error[0]] == pytest.approx([0.0076 / 4.37851, 6.440221, 1.637823])


def test_two_formats_of_one_real_survey_agree(field_data):
    ert = field_data / "ert"
    first = bs.read_survey(ert / "unified/RB2_rhoa.txt")
    second = bs.read_survey(ert / "res2dinv/reda_RB2_wenner.dat", topography=ert / "res2dinv/reda_RB2_topo.txt")
    np.testing.assert_array_equal(first.electrodes[first.readings], second.electrodes[second.readings])
    np.testing.assert_allclose(first.resistance, second.resistance, rtol=1e-6)

    first, second = (bs.read_survey(ert / name) for name in ("syscal/reda_thinned.txt", "res2dinv/reda_thinned.Dat"))
    np.testing.assert_array_equal(first.readings, second.readings[:, [1, 0, 2, 3]])
    np.testing.assert_allclose(first.resistance, -second.resistance, atol=1e-5)


def test_a_matrix_that_rounding_left_indefinite_still_gives_a_step():
    from backsolve.methods.reduced.hybrid_projection import _projected_solver

    data = np.array([[1.0, 1.0 + 1e-6], [1.0 + 1e-6, 1.0]])
    step = _projected_solver(np.array([data, 1e-9 * np.eye(2)]), np.array([[1.0, 1.0], [0.0, 0.0]]), 1.0)(1.0)
    assert step == pytest.approx([-0.5, -0.5], rel=1e-3)


def random_survey(generator):
    count, axes = generator.integers(6, 30), generator.integers(2, 4)
    origin = generator.choice([0.0, 5.4e6]) * (np.arange(axes) < axes - 1)
    electrodes = np.round(origin + generator.uniform(-50, 50, (count, axes)), 4)
    electrodes[:, -1] *= generator.integers(2)
    readings = np.array([generator.permutation(count)[:4] for _ in range(60)])
    readings[generator.random(readings.shape) < [0.0, 0.2, 0.0, 0.2]] = -1
    return bs.Survey(
        electrodes,
        readings,
        resistance=generator.choice([-1, 1], 60) * 10 ** generator.uniform(-6, 6, 60),
        error=generator.uniform(0.01, 0.1, 60) if generator.integers(2) else None,
        topography=origin + generator.uniform(-50, 50, (5, axes)) if generator.integers(2) else None,
        buried=generator.random(count) < 0.3 if generator.integers(2) else None,
    )


@pytest.mark.parametrize("suffix", [".dat", ".csv"])
def test_what_is_written_is_read_back(tmp_path, suffix):
    for seed in range(60):
        survey, path = random_survey(np.random.default_rng(seed)), tmp_path / f"{seed}{suffix}"
        bs.write_survey(survey, path)
        again, real = bs.read_survey(path), survey.readings >= 0
        np.testing.assert_array_equal(again.readings >= 0, real)
        np.testing.assert_allclose(
            again.electrodes[again.readings[real]], survey.electrodes[survey.readings[real]], 1e-14
        )
        np.testing.assert_allclose(again.resistance, survey.resistance, 1e-14)
        assert again.error is None if survey.error is None else again.error == pytest.approx(survey.error, 1e-14)
        if survey.buried is not None:
            np.testing.assert_array_equal(again.buried[again.readings[real]], survey.buried[survey.readings[real]])
        if survey.topography is not None and suffix == ".dat":
            np.testing.assert_allclose(again.topography, survey.topography, 1e-14)


def test_rhoa_on_a_slope_keeps_its_meaning(tmp_path):
    slope = bs.Survey(np.outer(np.arange(5), [4, 3]), [[0, 3, 1, 2], [1, 4, 2, 3]], apparent_resistivity=[50, 60])
    bs.write_survey(slope, tmp_path / "ours")
    assert bs.read_survey(tmp_path / "ours").apparent_resistivity.tolist() == [50, 60]
    (tmp_path / "theirs").write_text((tmp_path / "ours").read_text().split("\n", 1)[1])
    assert bs.read_survey(tmp_path / "theirs").resistance == pytest.approx(np.array([50, 60]) / (2 * np.pi * 5))


@pytest.mark.parametrize("name", mutations.SAMPLES)
def test_damaged_files_raise_only_our_own_error(tmp_path, name):
    taken = [mutations.trial(name, seed, tmp_path) for seed in range(60)]
    assert any(taken) and not all(taken)


@pytest.mark.slow
@pytest.mark.parametrize("name", damage.READERS)
def test_other_damaged_files_raise_only_our_own_error(tmp_path, name):
    taken = [damage.trial(name, seed, tmp_path) for seed in range(400 if name == "matlab" else 60)]
    assert any(taken) and not all(taken)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("mesh", "source", "cause"),
    [
        ("cells = [3, 1e308]", "1", "limit"),
        ("cells = [3, 2], size = inf", "1", "size"),
        ("cells = [2, 2]", "(-2.5)^u", "finite"),
    ],
)
def test_numbers_that_are_none_are_refused_without_a_warning(tmp_path, mesh, source, cause):
    (tmp_path / "data.csv").write_text("x,y,value\n0.5,0.5,1\n")
    (tmp_path / "case.toml").write_text(
        f'mesh = {{ {mesh} }}\nunknowns.k.start = 1\nobservations.file = "data.csv"\n'
        f'[equation]\ndirichlet = 1\nflux = "k * grad_u"\nsource = "{source}"\n'
    )
    with pytest.raises((bs.InputError, bs.SolveError), match=cause):
        damage.READERS["formula"](tmp_path)


def test_the_model_does_not_depend_on_how_the_file_is_written(tmp_path):
    from backsolve.physics.resistivity.survey.arrays import plan

    line = plan("dipole-dipole", 14, 2.0)
    line = replace(line, readings=np.vstack([line.readings, line.readings[::2, ::-1]]))
    hill = replace(line, electrodes=line.electrodes + np.outer(np.sin(line.electrodes[:, 0] / 6), [0, 1.5]))
    survey = replace(bs.simulate(hill, blocks=[(8, 14, 1, 3, 20)], noise=0.02), error=None)
    generator = np.random.default_rng(1)
    order, swap = generator.permutation(len(line.readings)), generator.random(len(line.readings)) < 0.5
    x, z = survey.electrodes.T
    variants = {
        "plain": survey,
        "shuffled": replace(survey, readings=survey.readings[order], resistance=survey.resistance[order]),
        "swapped": replace(
            survey,
            readings=np.where(swap[:, None], survey.readings[:, [1, 0, 2, 3]], survey.readings),
            resistance=np.where(swap, -1, 1) * survey.resistance,
        ),
        "shifted": replace(survey, electrodes=survey.electrodes + np.array([5.4e6, 812.3])),
        "turned": replace(survey, electrodes=np.column_stack([6e5 + 0.6 * x, 5.4e6 + 0.8 * x, z])),
    }
    models = {}
    for name, variant in variants.items():
        bs.write_survey(variant, tmp_path / f"{name}.csv")
        models[name] = bs.invert(bs.read_survey(tmp_path / f"{name}.csv")).parameter
        np.testing.assert_allclose(models[name], models["plain"], rtol=1e-3, err_msg=name)
    assert models["plain"].min() < 50 < 90 < models["plain"].max()


def test_info_and_convert(command, tmp_path):
    (tmp_path / "a.txt").write_text(TEXTS["syscal"] + ",,10,12,14,16,5,0,1,0\n")
    facts = json.loads(command("info", "a.txt", "--json", "--spacing", "4").stdout)
    assert "taken as 3 %" in facts["warnings"].pop()
    assert "Dropped 1 of 13" in facts["warnings"].pop() and "stretched" in facts.pop("warnings").pop()
    median = facts.pop("median_rhoa")
    assert facts == {"format": "syscal", "dimension": 2, "n_electrodes": 8, "n_readings": 13, "n_data": 12}
    assert median == pytest.approx(2 * 116.5)

    assert command("convert", "a.txt", "b.csv").returncode == 0
    rows = list(csv.DictReader((tmp_path / "b.csv").read_text().splitlines()))
    assert [float(row["r"]) for row in rows[:12]] == pytest.approx(R) and rows[12]["r"] == ""
    assert command("convert", "a.txt", "b.csv").returncode == 2
    assert command("convert", "b.csv", "c.dat").returncode == 0
    assert "unified" in command("info", "c.dat").stdout


def test_text_from_a_file_stays_text(command, tmp_path):
    from backsolve.files.exports import write_table

    windows = os.name == "nt"  # where a name holds neither angle brackets nor control characters
    name = "&lt;b onload=x$^$.txt" if windows else "<b onload=x>&\x1b[2J$^$.txt"
    (tmp_path / name).write_text(TEXTS["syscal"].replace(",103.0,", ",\x1b]0;title\x07,"))
    refused = command("info", name)
    assert refused.returncode == 2 and "title" in refused.stderr and "\x1b" not in refused.stderr
    (tmp_path / name).write_text(TEXTS["syscal"])
    assert command("invert", name, "-o", "out").returncode == 0
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert ("&amp;lt;b onload" if windows else "&lt;b onload") in page and "<b onload" not in page
    write_table(tmp_path / "t.csv", {"=1+1": np.ones(1), "a,b": np.ones(1)})
    assert (tmp_path / "t.csv").read_text() == '\'=1+1,"a,b"\n1,1\n'
