"""Each format against surveys whose answer is known."""

import numpy as np
import openpyxl
import pytest
from survey_texts import (
    ELECTRODES,
    GENERAL,
    PLACES,
    SOUNDING,
    TEXTS,
    R,
    X,
    factor,
    lines,
    needs_electrodes,
    noted,
    places,
)

import backsolve as bs
from backsolve.files.surveys import open_survey

LOG = "What follows the table, from line {}, is not read."
NOTES = {
    "supersting": ("These columns are not used: the current.",),
    "table with a log": (LOG.format(166),),
    "abem": ("These columns are not used: N, Uout(V).", LOG.format(168)),
    "ares": ("The IP value is the mean of 2 windows, weighted by their lengths.",),
    "das1": ("The IP value is the mean of 2 windows, weighted by their lengths.",),
    "lippmann": ("These columns are not used: num, stacks, U-Tx (V).",),
    "lund": ("These columns are not used: the counts of cycles.",),
    "amp": ("These columns are not used: No., Time.",),
    "geotom": ("The values after the semicolon in each row are not used.",),
    "prime": ("These columns are not used: pt_line_number.",),
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_every_format_gives_the_same_survey(tmp_path, name, encoding, end):
    (tmp_path / "a.dat").write_text(TEXTS[name], encoding=encoding, newline=end)
    (tmp_path / "e.csv").write_text(ELECTRODES)
    opened = open_survey(tmp_path / "a.dat", tmp_path / "e.csv" if needs_electrodes(name) else None, None, None)
    survey = opened.survey
    assert name.startswith(opened.format) and opened.rows == len(R) and survey.notes == NOTES.get(name, ())
    np.testing.assert_array_equal(places(survey), PLACES)
    if survey.resistance is None:
        np.testing.assert_allclose(survey.apparent_resistivity, R * [factor(*row) for row in PLACES])
    else:
        np.testing.assert_allclose(survey.resistance, R)
    assert survey.error == pytest.approx(0.04) if name.endswith("errors") else survey.error is None


@pytest.mark.parametrize(
    ("code", "flag", "row", "expected"),
    [
        (1, 0, "4 2", (4, 10, 6, 8)),
        (1, 1, "7 2", (4, 10, 6, 8)),
        (2, 1, "5 2", (4, None, 6, None)),
        (3, 1, "5 3 1.333", (3, 0, 7, 10)),
        (4, 0, "4 2", (6, 4, 8, 10)),
        (5, 0, "4 2", (4, 8, 6, 10)),
        (6, 0, "4 2 3", (4, None, 10, 12)),
        (6, 0, "4 2 -3", (12, None, 6, 4)),
        (6, 1, "8 2 3", (4, None, 10, 12)),
        (7, 1, "11 2 3", (4, 18, 10, 12)),
    ],
)
def test_index_arrays(read, code, flag, row, expected):
    survey = read(f"title\n1\n{code}\n1\n{flag}\n0\n{row} 50\n0\n")
    np.testing.assert_array_equal(places(survey)[0], np.array(expected, dtype=float))
    assert survey.resistance[0] * factor(*expected) == pytest.approx(50)


def test_poles_in_each_format(read):
    general = read(f"{GENERAL}1\n2\n1\n0\n3 0 0 2 0 4 0 1.5\n2 0 0 4 0 2.5\n")
    ubc = read("XA\n0 0 2 4 1.5 0\n0 0 4 4 2.5 0\n")
    syscal = read("Spa.1,Spa.2,Spa.3,Spa.4,Vp,In\n0,9999999,2,4,15,10\n0,9999999,4,9999999,25,10\n")
    table = read("xa,xb,xm,xn,r\n0,,2,4,1.5\n0,,4,,2.5\n")
    marked = read("2\n1 1 4 2 3 1.5\n2 1 4 3 5 2.5\n", electrodes="x,remote\n0,0\n2,0\n4,0\n-99,True\n99,1\n")
    for survey in (general, ubc, syscal, table, marked):
        assert survey.readings.tolist() == [[0, -1, 1, 2], [0, -1, 2, -1]]
        assert survey.resistance.tolist() == [1.5, 2.5] and survey.electrodes[:, 0].tolist() == [0, 2, 4]


def test_minus_one_is_remote_only_if_it_acts_so(read):
    header = "Spa.1,Spa.2,Spa.3,Spa.4,Vp,In\n"
    assert (read(header + "".join(f"-1,{i},{i + 1},{i + 2},-5,1\n" for i in range(5))).readings[:, 0] == -1).all()
    assert read(header + "".join(f"{i - 1},{i},{i + 1},{i + 2},-5,1\n" for i in range(5))).readings.min() == 0


def test_remote_electrodes_at_known_places(read):
    block = "Remote electrodes included\nC2 remote\n-20,10,0\nP2 remote\n40,0,0\n{} Geometric factor used\n"
    exact, rough = (read(f"t\n1\n2\n{block.format(kind)}1\n0\n0\n0 4 50\n") for kind in ("Exact", "Approximate"))
    ideal, true = factor(0, None, 4, None), factor((0, 0), (-20, 10), (4, 0), (40, 0))
    assert (exact.resistance[0] * ideal, rough.resistance[0] * ideal) == pytest.approx((50, 50 * true / ideal))


def test_topography_along_the_ground_or_horizontal(read):
    data = TEXTS["res2dinv leftmost"].replace("0,0,0,0\n", "")
    taped = read(data + "2\n2\n10 100\n25 109\n1\n0\n0\n")  # a slope of 3 in 4
    np.testing.assert_allclose(taped.electrodes, np.column_stack([10 + 0.8 * (X - 10), 100 + 0.6 * (X - 10)]))
    level = read(data + "Topography in separate list\n1\n2\n10,100\n22,109\n1\n0\n")  # the same slope
    np.testing.assert_allclose(level.electrodes, taped.electrodes)
    assert noted(level, "the electrodes' x is taken as along the ground")
    pegs = read(data + "1\n8\n" + "".join(f"{x} {100 + x / 2}\n" for x in X) + "1\n0\n")
    np.testing.assert_allclose(pegs.electrodes, np.column_stack([X, 100 + X / 2]))
    shifted = read(data + "1\n3\n-3 90\n0 100\n12 109\n2\n0\n")
    np.testing.assert_allclose(shifted.electrodes, level.electrodes)
    for survey in (taped, level, shifted):
        np.testing.assert_allclose(survey.resistance, R)


@pytest.mark.parametrize(
    "table",
    ["x,z\n30,10\n0,4\n", "2\n0 4\n30 10\n", "3 10\n0 4\n15 7\n30 10\n", "X (ft);Elevation\n0;4\n98,42519685;10"],
)
def test_sparse_topography_is_interpolated(read, table):
    survey = read(TEXTS["table positions, errors"], topography=table)
    np.testing.assert_allclose(survey.electrodes, np.column_stack([X, 4 + 0.2 * X]))
    np.testing.assert_allclose(survey.resistance, R)


def test_topography_over_an_area_and_over_boreholes(read):
    plane = "x,y,z\n" + "".join(f"{x},{y},{5 + 0.1 * x - 0.2 * y}\n" for x in (-9, 9) for y in (-9, 9))
    grid = read("xa,ya,xm,ym,r\n0,0,1,0,1\n0,1,1,1,1\n", topography=plane)
    np.testing.assert_allclose(grid.electrodes[:, 2], [5, 5.1, 4.8, 4.9])
    holes = read("xa,za,xm,zm,r\n0,-1,4,-1,1\n0,-2,4,-2,1\n", topography="x,z\n0,50\n4,52\n")
    assert holes.electrodes.tolist() == [[0, 49], [0, 48], [4, 51], [4, 50]]


def test_spacing_keeps_resistances(read):
    for name in ("syscal", "table positions, errors", "protocol strings"):
        survey = read(TEXTS[name], spacing=5.0)
        np.testing.assert_allclose(np.diff(survey.electrodes[:, 0]), 5.0)
        np.testing.assert_allclose(survey.resistance, R)


def test_electrodes_in_map_coordinates_by_label(read):
    true = np.column_stack([500000.001 - 1.2 * np.arange(8), 5400000.002 + 1.6 * np.arange(8), np.zeros(8)])
    table = "Electrode;Easting (m);Northing (m);Elevation\n"
    table += "".join(f"{i + 1};{true[i, 0]};{true[i, 1]};0\n" for i in (3, 1, 0, 2, 7, 6, 5, 4)).replace(".", ",")
    for name in ("syscal", "unified", "protocol, errors", "table numbers"):
        survey = read(TEXTS[name], electrodes=table)
        np.testing.assert_array_equal(survey.electrodes[survey.readings], true[((PLACES - 10) / 2).astype(int)])


def test_a_survey_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["xA", "xB", "xM", "xN", "R (ohm)", "err"])
    for row, r in zip(PLACES, R, strict=True):
        book.active.append([*row, r, 0.03])
        book.active.cell(book.active.max_row, 6).number_format = "0%"
    book.save(tmp_path / "a.xlsx")
    survey = bs.read_survey(tmp_path / "a.xlsx")
    assert survey.resistance == pytest.approx(R) and survey.error == pytest.approx(0.03)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TEXTS["res2dinv leftmost"].replace("\n12\n", "\n11\n"), "declares 11 readings, but has 12"),
        (TEXTS["res2dinv leftmost"].replace("\n12\n", "\n13\n"), "declares 13 readings, but has 12"),
        (TEXTS["supersting"].replace("Records: 12", "Records: 40"), "cut short"),
        (TEXTS["res2dinv leftmost"] + "Additional measurements\n", "from line 20, is not read"),
        (TEXTS["syscal"].replace(",103.0,", ",206.0,"), "In 1 of 12 readings the file's apparent resistivity"),
        ("xa,xb,xm,xn,r\n" + lines("{a},{b},{m},{n},-{r}"), "all signs are reversed"),
    ],
)
def test_contradictions_are_noted(read, text, words):
    survey = read(text)
    assert noted(survey, words) and survey.resistance == pytest.approx(R)


def test_magnitudes_get_their_signs(read):
    survey = read("xa,xb,xm,xn,r\n" + lines("{a},{b},{m},{n},{r}\n{b},{a},{m},{n},{r}"))
    assert noted(survey, "No resistance is negative") and survey.resistance[1::2] == pytest.approx(-R)


@pytest.mark.parametrize(
    ("text", "tables", "message"),
    [
        ("Dear colleague,\nhere are the data.\n", {}, "line 1: this starts no known format"),
        (TEXTS["res2dinv leftmost"].replace("103.0", "1O3.0"), {}, "line 8: '1O3.0' is not a number"),
        (TEXTS["res2dinv leftmost"].replace("\t103.0", ""), {}, "line 8: expected 4 values"),
        (TEXTS["res2dinv leftmost"].replace("\n3\n", "\n12\n"), {}, "line 3: the array code 12"),
        (TEXTS["res2dinv general"].replace("\n0\n0\n0\n", "\n2\n2\n0 0\n30 40\n1\n"), {}, "z changes faster"),
        (TEXTS["syscal"].replace(",103.0,", ",x,"), {}, "line 3: 'x' in column Rho"),
        (TEXTS["syscal spaces"][:-60], {}, "line 13: expected"),
        (TEXTS["supersting"][:-30], {}, "line 15: expected 21 fields"),
        (TEXTS["supersting"].replace("meter\n", "rods\n"), {}, "line 3: the unit 'rods'"),
        (TEXTS["ubc general"].replace("12\n", "12\nIPTYPE=2\n", 1), {}, "line 4: .* secondary potentials"),
        (TEXTS["ubc surface, errors"].replace("14.0 12.0 1.0", "14.0 12.0 2", 1), {}, "line 7: expected 4 values"),
        ("xa,xb,xm,xn,r\n0,1,2,3,-1\n,2,3,4,-1\n", {}, "line 3: xa is empty"),
        ("Grid\n7\n7\n1\n1\n12\n0\nType\n", {}, "line 6: the array code 12"),
        (
            "x y z v w\n" + "".join(f"{i}.5 {i}.25 0.{i} 7.{i} 9\n" for i in range(40)),
            {},
            "as a table .* xa,xb,xm,xn,r",
        ),
        (TEXTS["e4d, errors"].replace("\n3 4 3 ", "\n3 9 3 "), {}, "line 14: electrode 9 is not in the file's list"),
        (TEXTS["urf"].replace("\n2,12", "\n1,12"), {}, "line 6: electrode 1 is listed twice"),
        (TEXTS["lippmann"][:-12], {}, "line 28: expected 12 values"),
        ("AB/2,MN/2,rhoa\n2,1,50\n3,3,60\n", {}, "line 3: MN/2 must be"),
        ("1.5 0.5 100\n3 0.5 90\n5 0.5 80\n", {}, "no known format"),
        ("AB/2,R\n2,50\n3,60\n", {}, "resistances need a column MN/2"),
        (TEXTS["protocol strings"], {}, "add --electrodes"),
        (TEXTS["protocol, errors"] * 2, {"electrodes": ELECTRODES}, "line 14: a second set"),
        (TEXTS["protocol, errors"], {"electrodes": "x\n1\n2\n"}, "uses electrode '3'"),
        (TEXTS["syscal"], {"electrodes": "x\n1\n2\n"}, "has 2 electrodes, but the survey has 8"),
        (TEXTS["syscal"], {"topography": "x,z\n500000,1\n500100,2\n"}, "use the same coordinates"),
    ],
)
def test_refusals_name_the_line_and_the_cause(read, text, tables, message):
    with pytest.raises(bs.InputError, match=message):
        read(text, **tables)


@pytest.mark.parametrize(
    ("name", "value", "kind", "unit", "error"),
    [
        ("res2dinv midpoint, IP and errors", 5.5, "chargeability", "mV/V", 0.3),
        ("res3dinv general", 5.5, "chargeability", "mV/V", None),
        ("ares", 5.5, "chargeability", "%", None),
        ("das1", 5.5, "chargeability", "mV/V", None),
        ("lippmann", 5.5, "phase", "mrad", None),
        ("e4d, errors", 0.0055, "phase", "rad", 0.001),
    ],
)
@pytest.mark.parametrize("copy", [None, "copy.csv", "copy.dat"])
def test_ip_is_kept_with_its_kind_unit_and_errors(read, tmp_path, name, value, kind, unit, error, copy):
    survey = read(TEXTS[name])
    if copy:
        bs.write_survey(survey, tmp_path / copy)
        survey = bs.read_survey(tmp_path / copy)
        assert survey.notes == ()
    if copy == "copy.dat":  # the unified format has them in pyGIMLi's units
        unit, factor = {"%": ("mV/V", 10), "rad": ("mrad", 1000)}.get(unit, (unit, 1))
        value, error = factor * value, error and factor * error
    assert (survey.ip_kind, survey.ip_unit) == (kind, unit) and survey.ip == pytest.approx(np.full(12, value))
    assert survey.ip_error is None if error is None else survey.ip_error == pytest.approx(error)


def test_ip_of_syscal_supersting_and_windows(read):
    syscal = read(TEXTS["syscal"].replace(",0,", ",2.5,"))
    assert syscal.ip == pytest.approx(2.5) and syscal.ip_unit == "mV/V"
    sting = read(TEXTS["supersting"].replace("Cmd", "IP:,130,1000,6e-4,5e-4,4e-4,3e-4,2e-4,1e-4,2.1e-3,Cmd"))
    assert sting.ip == pytest.approx(2.1) and sting.ip_unit == "ms"
    head = f"{GENERAL}1\n12\n1\n11\nChargeability\nmV/V\n2 0.01 0.02 0.06 1 1\n"
    assert read(head + lines("4 {a} 0 {b} 0 {m} 0 {n} 0 {r} 7 5")).ip == pytest.approx(5.5)


@pytest.mark.parametrize("name", ["abem", "ares", "das1", "lippmann", "prime", "urf", "supersting"])
def test_stacking_errors_are_kept_and_weigh_nothing(read, name):
    survey = read(TEXTS[name], spacing=2.0)
    assert survey.stacking_error == pytest.approx(0.003) and survey.error is None


def test_readings_that_failed_are_dropped_or_named(read):
    first = TEXTS["das1"].split("\n")[20]
    failed = read(TEXTS["das1"].replace(first, "1 002,02 002,01 002,03 002,04\t * * TX Resist. out of range * *"))
    assert noted(failed, "Dropped 1 of 12") and failed.resistance == pytest.approx(R[1:])
    odd = read(TEXTS["ares"].replace("\n1\t0\t2", "\n1*1\t0\t2"))
    assert noted(odd, "such as '1*1'") and odd.resistance == pytest.approx(R[1:])
    dashes = read(TEXTS["lippmann"] + "13 1 2 3 4 - - - - - 0 0\n")
    assert np.isnan(dashes.resistance[-1]) and noted(dashes, "declares 12 readings, but has 13")
    assert noted(read(TEXTS["prime"].replace("0x00", "0x02", 2), spacing=1.0), "2 of 12 readings have an error code")


def test_res3dinv_grids_poles_and_heights(read):
    survey = read("Grid\n3\n2\n1\n4\n6\n2\n0 0 1 0 2 0 50\n0 4 1 4 1 0 60\nTopography\n1\n1 2 3\n4 5 6\n0\n")
    assert survey.electrodes.tolist() == [[0, 0, 1], [1, 0, 2], [2, 0, 3], [0, 4, 4], [1, 4, 5]]
    assert survey.readings.tolist() == [[0, -1, 1, 2], [3, -1, 4, 1]]
    assert survey.resistance == pytest.approx([50 / factor(0, None, 1, 2), 60 / factor((0, 4), None, (1, 4), (1, 0))])


def test_e4d_says_which_electrodes_are_buried(read):
    assert read(TEXTS["e4d, errors"].replace("12.0 0 0 1", "12.0 0 -1 0")).buried.tolist() == [0, 1, 0, 0, 0, 0, 0, 0]


def test_soundings(read):
    survey = read(SOUNDING)
    assert places(survey)[3].tolist() == [-10, 10, -2, 2] and survey.apparent_resistivity[3] == 152
    assert places(read("AB,MN,U (mV),I (mA)\n20,4,30,10\n")).tolist() == [[-10, 10, -2, 2]]
    assert places(read("a (m),rhoa\n2,50\n4,60\n")).tolist() == [[-3, 3, -1, 1], [-6, 6, -2, 2]]
    assert places(read(f"AB/2,K,R\n10,{factor(-10, 10, -2, 2)},3\n")).tolist() == [[-10, 10, -2, 2]]
    ideal = read("AB/2,rhoa\n1,50\n3,55\n100,60\n")
    assert noted(ideal, "no MN/2") and (places(ideal)[:, 3] <= places(ideal)[:, 1] / 10).all()


def test_a_sounding_inverts_to_its_layers(read):
    """200 over 20 ohm metres at 8 m, by the method of images."""
    images = np.arange(1, 200)

    def potential(r):
        return 200 / (2 * np.pi) * (1 / r + 2 * np.sum((-9 / 11) ** images / np.hypot(r, 16 * images)))

    spreads = [(1.5, 0.5), (3, 0.5), (5, 0.5), (10, 0.5), (10, 2), (20, 2), (40, 2), (40, 10), (70, 10), (100, 10)]
    rows = [f"{a},{m},{2 * (potential(a - m) - potential(a + m)) * factor(-a, a, -m, m)}\n" for a, m in spreads]
    result = bs.invert(read("AB/2,MN/2,rhoa\n" + "".join(rows)))
    x, z = result.mesh.centres.T
    top, bottom = (np.median(result.parameter[(abs(x) < 10) & (lo < -z) & (-z < hi)]) for lo, hi in ((0, 4), (20, 50)))
    assert result.success and top == pytest.approx(200, rel=0.15) and bottom == pytest.approx(20, rel=0.25)
