"""Files as instruments and programs really write them, and files as other programs must get them."""

from dataclasses import replace

import numpy as np
import pytest
from survey_texts import AMP, COUNT, GENERAL, LUND, PLACES, RHOA, STING, TEXTS, R, X, factor, lines, noted, places

import backsolve as bs
from backsolve.workflows.resistivity.polarization import polarization_of

READING = "4 {a} 0 {b} 0 {m} 0 {n} 0"


def is_the_survey(survey):
    return np.array_equal(places(survey), PLACES) and np.allclose(survey.resistance, R)


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize("stacking", [True, False])
def test_the_deviation_of_m_is_a_column_of_its_own(read, separator, stacking):
    names = ["El-array", "xA (m)", "xB (m)", "xM (m)", "xN (m)", "Dev. M", "Dev. Rho (%)", "M (mV/V)", "VMN (mV)"]
    cells = ["Dipole", "{a}", "{b}", "{m}", "{n}", "0.7", "0.3", "4.5", "{mv}"]
    if not stacking and separator != " ":  # between spaces, Dev. M alone is the two columns of Prosys II
        del names[6], cells[6]
    survey = read(separator.join([*names, "IAB (mA)\n"]) + lines(separator.join([*cells, "250"])))
    assert is_the_survey(survey) and survey.ip == pytest.approx(4.5) and noted(survey, "not used: Dev. M")
    assert survey.stacking_error == pytest.approx(0.003) if len(names) == 9 else survey.stacking_error is None


@pytest.mark.parametrize("array", ["sorted", "gradient"])
def test_the_simple_form_is_known_whatever_its_first_rows(read, array):
    rows = [(a, a + 5.0, m, m + 5.0) for a in (0.0, 5.0, 10.0) for m in np.arange(20.0, 500.0, 5.0)]
    rows = rows if array == "sorted" else [(-50.0, b, m, n) for b in (600.0, 700.0) for _, _, m, n in rows[:96]]
    survey = read("! line\n" + "".join(f"{a} {b} {m} {n} {70 / factor(a, b, m, n)}\n" for a, b, m, n in rows))
    assert np.array_equal(places(survey), rows) and np.allclose(survey.resistance * [factor(*r) for r in rows], 70)


def test_rows_may_end_in_a_separator_that_the_header_lacks(read):
    header = "Time\tA(x)\tB(x)\tM(x)\tN(x)\tNote\tR(Ohm)\tVar(%)\tT int(deg C)\n"
    assert is_the_survey(read(header + lines("2020-03-02 09:23:18\t{a}\t{b}\t{m}\t{n}\t\t{r}\t0.3\t20\t")))


@pytest.mark.parametrize(
    "electrode",
    ["{} {} 0 0 1 peg 3, west", "{}, {}, 2*0.0, 1", "{} {} 0\n0 1", "{} {} 0.0-100 0 1/ 7 7", "{} {} 0 0 1 99"],
)
@pytest.mark.parametrize("reading", ["{r} {sd} good", "{r}\n{sd}", "{r} {sd} / 1 2"])
def test_e4d_is_read_as_fortran_reads(read, electrode, reading):
    electrodes = "".join(electrode.format(i + 1, x) + "\n" for i, x in enumerate(X))
    survey = read(f"8 electrodes\n{electrodes}\n{COUNT} data\n" + lines("{i} {A} {B} {M} {N} " + reading))
    assert is_the_survey(survey) and survey.error == pytest.approx(0.04)
    assert noted(survey, "8 rows have more than 5 numbers") == electrode.endswith("99")


def test_remarks_in_other_fortran_formats_and_rows_that_are_short(read):
    assert is_the_survey(read(f"{COUNT}\n" + lines("{i} {A} {B} {M} {N} {r} checked twice"), electrodes=TABLE))
    assert is_the_survey(read("2020 3 2 line\n" + lines("{a} {b} {m} {n} {r} {sd} fair")))
    assert is_the_survey(read(lines("{a} {b} 1 source\n{m} {n} {r} {sd} fair")))
    with pytest.raises(bs.InputError, match="line 13: expected 7 values"):
        read(TEXTS["e4d, errors"].replace(" 0.0055 0.001", "").replace("\n2 3 2 4 5", "\n2 3 2 4"))


def test_a_protocol_with_one_fixed_electrode_is_no_e4d_file(read):
    survey = read("3\n1 2 3 4 1 -1.5\n2 3 4 5 1 -1.6\n3 4 5 6 1 -1.7\n", spacing=1.0)
    assert survey.readings[:, 3].tolist() == [0, 0, 0]


TABLE = "".join(f"{i + 1}, {x}, 0, 0\n" for i, x in enumerate(X))


def test_negative_flags_of_e4d(read):
    text = TEXTS["e4d, errors"].replace("8\n", "9\n", 1).replace("24.0 0 0 1\n", "24.0 0 -1 -2\n9 15 4 -1 -1\n")
    survey = read(text)
    assert is_the_survey(survey) and survey.buried.tolist() == [False] * 7 + [True] and noted(survey, "metal body")


@pytest.mark.parametrize("row", ["{A}, {B}, {M}, {N}, {r}", "{A},{B},{M},{N},{r},{sd}", "{A};{B};{M};{N};{rhoa}"])
def test_numbers_of_electrodes_are_no_positions(read, row):
    with pytest.raises(bs.InputError, match="add --electrodes TABLE, or --spacing"):
        read(lines(row))
    survey = read(lines(row), electrodes=TABLE)
    assert np.array_equal(places(survey), PLACES)
    assert np.allclose(survey.apparent_resistivity, RHOA) if "rhoa" in row else np.allclose(survey.resistance, R)
    assert noted(read("about " + lines(row), electrodes=TABLE), "Line 1 is taken as a title")


@pytest.mark.parametrize("title", ["", "Line 1\n"])
def test_the_simple_form_with_electrodes_a_metre_apart(read, title):
    text = title + lines("{A} {B} {M} {N} {r} {sd}")
    survey = read(text)
    assert survey.electrodes[:, 0].tolist() == [*range(1, 9)] and noted(survey, "If they only number electrodes")
    assert is_the_survey(read(text, electrodes=TABLE))
    with pytest.raises(bs.InputError, match="add --electrodes TABLE, or --spacing"):
        read(lines("{A} 0 {M} {N} {r}"))


@pytest.mark.parametrize("frequency", ["f/Hz", "freq_hz", "Frequenz", "Hz", "Frequency (mHz)"])
@pytest.mark.parametrize(("ip", "kind"), [("M (mV/V)", "chargeability"), ("Phase Angle (mrad)", "phase")])
def test_other_headers_of_frequency_and_ip(read, frequency, ip, kind):
    rows = lines("{a},{b},{m},{n},8,{r},30") + lines("{a},{b},{m},{n},2,{r},12")
    survey = read(f"xa,xb,xm,xn,{frequency},r,{ip}\n{rows}")
    assert is_the_survey(survey) and survey.ip == pytest.approx(12) and survey.ip_kind == kind


def test_headers_of_res2dinv_and_res3dinv(read):
    errors = "Error estimate for data present\nType of error estimate (0=same unit as data)\n1\n"
    for stated in (0.04, 4):
        survey = read(f"t\n2\n3\n{COUNT}\n0\n0\n{errors}" + lines(f"{{b}} 2 {{f}} {{rhoa}} {stated}"))
        assert is_the_survey(survey) and survey.error == pytest.approx(0.04)
    head = f"{GENERAL}0\nType of geometric factor (0=Horizontal distance,1=Linear distance)\n{{}}\n{COUNT}\n1\n0\n"
    slope = lines("4 {a} {a} {b} {b} {m} {m} {n} {n} {rhoa}")
    assert is_the_survey(read(head.format(0) + slope))
    assert read(head.format(1) + slope).resistance == pytest.approx(R / np.sqrt(2))
    for middle in ("", "0\n", "Type of data\n0\n", "0\nType of data\n0\n"):
        assert is_the_survey(read(f"t\n13\n2\n2\n2\n11\n{middle}{COUNT}\n" + lines(READING + " {rhoa}")))


@pytest.mark.parametrize("kind", [1, 2])
def test_the_water_of_res2dinv(read, kind):
    bed = f"Topography in separate list\n1\n3\n10 49\n17 47\n24 49\n1\n0\n{kind}\n25\n-100,100\n50\n1\n0\n0\n"
    survey = read(f"{GENERAL}1\n{COUNT}\n1\n0\n" + lines(READING + " {r}") + bed)
    assert survey.water == (50, 25) and is_the_survey(survey) and not noted(survey, "is not read")
    assert survey.electrodes[:, 1] == pytest.approx(50 if kind == 2 else np.interp(X, [10, 17, 24], [49, 47, 49]))
    if kind == 2:
        made = bs.simulate(survey, 100.0, water=(50, 25), noise=0.01)
        found = [bs.invert(made, water=water) for water in (None, 50, (50, 26))]
        assert [result["water"][0] for result in found] == pytest.approx([25, 25, 26])
        assert np.median(found[0]["resistivity"]) == pytest.approx(100, rel=0.1)


def test_supersting_with_a_named_sum_and_files_end_to_end(read):
    with_sum = TEXTS["supersting"].replace("Cmd", "IP:,130,1000,6e-4,5e-4,4e-4,3e-4,2e-4,1e-4,IPSUM= 2.1E-03,Cmd")
    assert read(with_sum).ip == pytest.approx(2.1)
    survey = read(TEXTS["supersting"] + TEXTS["supersting"].replace(STING, STING.replace("meter\n", "feet\n")))
    assert places(survey) == pytest.approx(np.vstack([PLACES, 0.3048 * PLACES])) and not noted(survey, "declares")


def test_depths_in_the_unified_format(read):
    readings = "1\n# a b m n r\n1 3 2 4 5\n"
    survey = read("4\n# x d\n0 0\n0 2\n5 1\n5 2\n" + readings)
    assert survey.electrodes[:, 1].tolist() == [0, -2, -1, -2] and survey.buried.tolist() == [False, True, True, True]
    survey = read("4\n# x h d/cm\n0 30 100\n0 30 200\n5 31 100\n5 31 200\n" + readings)
    assert survey.electrodes[:, 1].tolist() == [29, 28, 30, 29] and survey.topography.tolist() == [[0, 30], [5, 31]]


def test_a_voltage_without_a_current_is_per_ampere(read):
    survey = read(",Ax,Bx,Mx,Nx,Voltage,Uncertainty\n" + lines("{i},{a},{b},{m},{n},{r},{sd}"))
    assert is_the_survey(survey) and survey.error == pytest.approx(0.04) and noted(survey, "per ampere")
    assert (read("Ax,Bx,Mx,Nx,Voltage\n" + lines("{a},{a},{m},{n},{r}")).readings[:, 1] == -1).all()


@pytest.mark.parametrize(
    "text",
    [
        "MN/2 (m),AB/2 (m),Rho Apparent (Ohm.m)\n1,3,50\n1,6,60\n1,9,70\n",
        ",ab2,roa\n0,3,50\n1,6,60\n2,9,70\n",
        '"ab2" "roa"\n"1" 3 50\n"2" 6 60\n"3" 9 70\n',
        "Unnamed: 0,AB/2,VES 1\n0,3,50\n1,6,60\n2,9,70\n",
        '"","ab2","apprho"\n"1",3,50\n"2",6,60\n"3",9,70\n',
    ],
)
def test_headers_of_soundings(read, text):
    survey = read(text)
    assert survey.apparent_resistivity.tolist() == [50, 60, 70] and places(survey)[:, 1].tolist() == [3, 6, 9]


@pytest.mark.parametrize(
    "text",
    [
        "AB/2,MN/2,East,West (Ohm.m)\n3,1,50,80\n6,1,60,90\n9,1,70,\n",
        "Station,AB/2,MN/2,rhoa\nEast,3,1,50\n,6,1,60\n,9,1,70\nWest,3,1,80\n,6,1,90\n",
    ],
)
def test_one_sounding_of_several(tmp_path, text):
    (path := tmp_path / "ves.csv").write_text(text)
    first = bs.read_survey(path)
    assert first.apparent_resistivity.tolist() == [50, 60, 70] and noted(first, "2 soundings (East, West")
    assert bs.read_survey(path, select="west").apparent_resistivity.tolist() == [80, 90]
    with pytest.raises(bs.InputError, match="names none of its soundings: East, West"):
        bs.read_survey(path, select="North")


DAS = TEXTS["das1"].partition("#data_res_col")[0]
DAS_ROW = "{i} 002,0{A} 002,0{B} 002,0{M} 002,0{N} "
SPECTRA = {
    "table": "xa,xb,xm,xn,f (Hz),r,phase (mrad)\n" + lines("{a},{b},{m},{n},25,{sd},-30\n{a},{b},{m},{n},0.5,{r},-9"),
    "unified": TEXTS["unified"].partition("12\n# a")[0]
    + "24\n# a b m n f r ip/mrad\n"
    + lines("{A} {B} {M} {N} 25 {sd} -30\n{A} {B} {M} {N} 0.5 {r} -9"),
    "das1": f"{DAS}#data_res_col= 15\n#data_ip_wind_col= 12, 17\n#data_start\n"
    "! |-- Frequency = +25.00000 Hz --||-- Frequency = +.5000000 Hz --|\n"
    + lines(DAS_ROW + "{sd} 0.001 -30 0.4 90 {r} 0.001 -9 0.2 90 700 20200302_0923")
    + "#data_end\n",
}


@pytest.mark.parametrize("name", SPECTRA)
def test_frequencies_are_kept_apart(tmp_path, name):
    (path := tmp_path / "sip").write_text(SPECTRA[name])
    low, high = bs.read_survey(path), bs.read_survey(path, select=25)
    assert is_the_survey(low) and low.ip == pytest.approx(-9) and noted(low, "2 frequencies (0.5 Hz, 25 Hz)")
    assert high.resistance == pytest.approx(0.04 * R) and high.ip == pytest.approx(-30)
    assert (high.ip_kind, high.ip_unit) == ("phase", "mrad")


def test_select_on_the_command_line_and_where_it_does_not_apply(command, read, tmp_path):
    (tmp_path / "sip.csv").write_text(SPECTRA["table"])
    assert command("convert", "sip.csv", "out.csv", "--select", "25Hz").returncode == 0
    assert bs.read_survey(tmp_path / "out.csv").ip == pytest.approx(-30)
    with pytest.raises(bs.InputError, match="--select does not apply"):
        bs.read_survey(tmp_path / "out.csv", select=25)
    assert is_the_survey(read("xa,xb,xm,xn,frequency,r\n" + lines("{a},{b},{m},{n},{i},{r}")))


def test_phases_of_das1(read):
    head = f"{DAS}#data_res_col= 10\n#data_std_res_col= -1\n#data_ip_wind_col= 11\n#data_start\n! Amplitude, Phase\n"
    survey = read(head + lines(DAS_ROW + "{r} -7.5") + "#data_end\n")
    assert is_the_survey(survey) and survey.ip == pytest.approx(-7.5) and polarization_of(survey).name == "phase"
    first = SPECTRA["das1"].splitlines()[-2].split()
    failed = " ".join([*first[:5], "* * TX Resist. out of range * *", *first[10:]])
    assert is_the_survey(read(SPECTRA["das1"].replace(" ".join(first), failed)))


@pytest.mark.parametrize(
    ("name", "unit", "kind", "spelt"),
    [
        ("Phase angle", "milliradians", "phase", "mrad"),
        ("Phase", "Degrees", "phase", "deg"),
        ("IP", "radians", "phase", "rad"),
        ("Chargeability", "milliseconds", "chargeability", "ms"),
        ("Phase angle", "gon", "phase", "gon"),
        ("Chargeability", "counts", "chargeability", "counts"),
    ],
)
def test_an_ip_unit_is_known_or_named(read, name, unit, kind, spelt):
    survey = read(f"{GENERAL}1\n{COUNT}\n1\n1\n{name}\n{unit}\n0,0\n" + lines(READING + " {r} 0.8"))
    assert (polarization_of(survey).name, polarization_of(survey).unit) == (kind, spelt)
    assert noted(survey, f"unit {unit!r} is not known") == (unit == spelt)


@pytest.mark.parametrize(("value", "unit"), [(0.025, "V/V"), (25.0, "mV/V")])
def test_the_unit_of_ubc_chargeabilities(read, value, unit):
    survey = read("Line 1\nIPTYPE=1\n" + lines(f"{{a}} {{b}} {{m}} {{n}} {value}"))
    assert survey.ip == pytest.approx(value) and survey.ip_unit == unit and noted(survey, "--ip-unit")


def test_phases_of_opposite_conventions_are_joined_in_one(read):
    lag = replace(read(TEXTS["unified"]), ip=0.008, ip_kind="phase", ip_unit="rad")
    whole = bs.join_surveys([replace(lag, ip=-8.0, ip_unit="mrad"), lag])
    assert whole.ip == pytest.approx(-8) and noted(whole, "opposite sign")


def test_lund_stations_and_tomography(read):
    rows = lines(" {a} {b} {m} {n} {r} 0.3 2 2").splitlines(keepends=True)
    station = "DIPOLE.UP\n7 1\n40\n2020-03-02 10:00:00   ver. 2.12\n"
    survey = read(LUND.format(code=5, count=5) + "".join([*rows[:5], station, *rows[5:]]))
    assert is_the_survey(survey) and not noted(survey, "declares")
    assert is_the_survey(read(LUND.format(code=12, count=12) + lines("{A} {B} {M} {N} {r} 0 1 1"), electrodes=TABLE))
    with pytest.raises(bs.InputError, match="line 22: expected 8 values"):
        read(TEXTS["lund"][:-9])


def test_amp_with_ip_and_topography(read):
    legend = "No. Time A(x) B(x) M(x) N(x) I(mA) Voltage(V) Res.(ohm) Error(%) T(On) T(0)"
    legend += " T(N):01 App.Ch.(ms) Error(ms) T(N):02 App.Ch.(ms) Error(ms)\n"
    rows = lines("{i} 9 {a} {b} {m} {n} 1000 {r} {r} 0.3 1 0.01 0.1 2.5 0.1 0.1 1.5 0.1")
    survey = read(AMP.format(count=12, points=2) + legend + rows + "10 0 5\n24 0 12\n")
    assert is_the_survey(survey) and survey.electrodes[:, 1] == pytest.approx(X / 2)
    assert survey.ip == pytest.approx(4) and survey.ip_unit == "ms" and survey.stacking_error == pytest.approx(0.003)
    with pytest.raises(bs.InputError, match="XYZ coordinates"):
        read(AMP.format(count=1, points=0) + "No. Time Tx Rx Dx I(mA) Voltage(V) Res.(ohm)\n1 9 0 1 1 20 0.1 5\n")


def test_a_download_of_a_syscal_gets_advice(tmp_path):
    (tmp_path / "line.BIN").write_bytes(np.arange(500, dtype="<f4").tobytes())
    with pytest.raises(bs.InputError, match="open it in Prosys and export"):
        bs.read_survey(tmp_path / "line.BIN")


@pytest.mark.parametrize(
    ("kind", "unit", "value", "written"),
    [
        ("phase", "rad", -0.012, 12),
        ("phase", "deg", 0.9, 5 * np.pi),
        ("chargeability", "V/V", 0.04, 40),
        (None, None, -6, 6),
        (None, None, 6, 6),
    ],
)
def test_pygimli_gets_a_lag_in_mrad_and_no_nan(read, tmp_path, kind, unit, value, written):
    ip = np.where(np.arange(COUNT) == 3, np.nan, value)
    survey = replace(read(TEXTS["unified"]), ip=ip, ip_error=abs(ip) / 10, ip_kind=kind, ip_unit=unit)
    bs.write_survey(survey, tmp_path / "a.ohm")
    names, *rows = (tmp_path / "a.ohm").read_text().partition("# readings\n# ")[2].splitlines()
    columns = dict(zip(names.split(), np.loadtxt(rows).T, strict=True))
    assert np.isfinite(list(columns.values())).all() and np.delete(columns["ip"], 3) == pytest.approx(written)
    back = bs.read_survey(tmp_path / "a.ohm")
    assert back.ip == pytest.approx(ip * written / value, nan_ok=True) and back.notes == ()
    assert back.ip_error == pytest.approx(back.ip / 10, nan_ok=True) and (back.ip_unit is None) == (value == 6)


def test_the_general_array_is_read_back(tmp_path):
    points = np.column_stack([X, 50 + X / 10])
    readings = [(0, 3, 1, 2), (1, -1, 2, 3), (-1, 1, 3, 4), (0, 1, 4, -1), (2, -1, -1, 7), (0, 7, 3, 4), (1, 4, 2, 3)]
    survey = bs.simulate(bs.Survey(points, readings), 80.0, noise=0.02)
    survey = replace(survey, ip=-0.001 * np.arange(1, 8), ip_error=0.0005, ip_kind="phase", ip_unit="rad")
    bs.write_survey(survey, tmp_path / "a.dat", format="res2dinv")
    back = bs.read_survey(tmp_path / "a.dat")
    assert (tmp_path / "a.dat").read_text().splitlines()[2] == "11" and back.notes == ()
    assert back.resistance == pytest.approx(bs.simulate(back, 80.0).resistance, rel=0.1)
    assert np.abs(back.resistance) == pytest.approx(np.abs(survey.resistance)) and back.error == pytest.approx(0.02)
    assert back.ip == pytest.approx(np.arange(1, 8)) and back.ip_error == pytest.approx(0.5) and back.ip_unit == "mrad"
    assert back.electrodes == pytest.approx(points[[0, 1, 2, 3, 4, 7]])


def test_what_the_general_array_cannot_hold_is_said(command, read, tmp_path):
    (tmp_path / "a.2dm").write_text(TEXTS["ares"])
    said = command("convert", "a.2dm", "a.dat", "--format", "res2dinv").stdout
    assert "converted from % to mV/V" in said and "stacking errors are left out" in said
    line = read(TEXTS["unified"])
    turned = replace(line, electrodes=np.column_stack([5e5 + 0.6 * X, 6e6 + 0.8 * X, 0 * X]))
    bs.write_survey(turned, tmp_path / "b.dat", format="res2dinv")
    assert places(bs.read_survey(tmp_path / "b.dat")) == pytest.approx(PLACES - 10)
    area = replace(line, electrodes=np.column_stack([X, X % 4 * 3, 0 * X]))
    for survey, words in [(area, "straight line"), (replace(line, buried=True), "dry ground")]:
        with pytest.raises(bs.InputError, match=words):
            bs.write_survey(survey, tmp_path / "c.dat", format="res2dinv")
    assert not (tmp_path / "c.dat").exists()


def test_the_first_release_wrote_the_factors_of_its_mesh(read):
    electrodes = "".join(f"{x}\t{np.sin(x):.2f}\n" for x in X)
    text = f"8  # electrodes\n# x z\n{electrodes}12  # readings\n# a b m n r rhoa err\n"
    text += lines("{A}\t{B}\t{M}\t{N}\t{r}\t{rhoa}\t0.03")
    assert read(text).notes == () and noted(read(text.replace("  # readings", "")), "differs from k·V/I")
