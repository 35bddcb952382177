"""Each format against surveys whose answer is known."""

import numpy as np
import openpyxl
import pytest
from survey_texts import ELECTRODES, GENERAL, PLACES, TEXTS, R, X, factor, lines, needs_electrodes

import backsolve as bs
from backsolve.files.surveys import open_survey


@pytest.fixture
def read(tmp_path):
    """Reads a survey from its text, and from those of its tables."""

    def run(text, spacing=None, **tables):
        for name, content in {"survey": text, **tables}.items():
            (tmp_path / name).write_text(content, encoding="utf-8")
        return bs.read_survey(tmp_path / "survey", spacing=spacing, **{name: tmp_path / name for name in tables})

    return run


def places(survey, axis=0):
    return np.append(survey.electrodes[:, axis], np.nan)[survey.readings]


def noted(survey, words):
    return any(words in note for note in survey.notes)


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_every_format_gives_the_same_survey(tmp_path, name, encoding, end):
    (tmp_path / "a.dat").write_text(TEXTS[name], encoding=encoding, newline=end)
    (tmp_path / "e.csv").write_text(ELECTRODES)
    opened = open_survey(tmp_path / "a.dat", tmp_path / "e.csv" if needs_electrodes(name) else None, None, None)
    survey = opened.survey
    assert name.startswith(opened.format) and opened.rows == len(R) and survey.notes == ()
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
    level = read(data + "Topography in separate list\n1\n2\n10,100\n25,109\n1\n0\n")
    np.testing.assert_allclose(level.electrodes, np.column_stack([X, 100 + 0.6 * (X - 10)]))
    shifted = read(data + "1\n3\n-3 90\n0 100\n15 109\n2\n0\n")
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
        (TEXTS["ubc general"].replace("12\n", "12\nIPTYPE=1\n", 1), {}, "line 4: these are IP data"),
        (TEXTS["ubc surface, errors"].replace("14.0 12.0 1.0", "14.0 12.0 2", 1), {}, "line 7: expected 4 values"),
        ("xa,xb,xm,xn,r\n0,1,2,3,-1\n,2,3,4,-1\n", {}, "line 3: xa is empty"),
        ("Grid\n7\n7\n1\n1\n2\n4\n" + "0 0 1 0 55\n" * 4, {}, "line 7: .*RES3DINV"),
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
