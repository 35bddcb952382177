"""Files that could be misread in silence: each kind gives its right value, or a note that names the cause."""

from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from survey_texts import ERRORS, GENERAL, PLACES, RHOA, TEXTS, R, X, factor, lines, noted, places

import backsolve as bs
from backsolve.files.surveys import SurveyFile
from backsolve.workflows.description import describe

POINTS = "".join(f"{x} 0\n" for x in X)
POLES = [(a, a + 5 * n, a + 5 * n + 5) for n in (1, 2, 3) for a in range(0, 60 - 5 * n, 5)]  # A, M and N


def unified(names, form):
    return f"8\n# x z\n{POINTS}12\n{names}\n" + lines(form)


def pole_dipole(header, form, start=5):
    """Over 100 ohm metres."""
    rows = [(a + start, m + start, n + start) for a, m, n in POLES]
    return header + "".join(form.format(a=a, m=m, n=n, r=100 / factor(a, None, m, n)) + "\n" for a, m, n in rows)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("a,b,m,n,r\n" + lines("{B0},{A0},{N0},{M0},{r}"), "0 stands as A or M"),
        ("a,b,m,n,r\n" + lines("{A0},{B0},{M0},{N0},{r}"), "the same arrays"),
        ("a,b,m,n,r,rhoa\n" + lines("{A0},{B0},{M0},{N0},{r},{rhoa}"), "apparent resistivities show it"),
        (unified("# a b m n r", "{A0} {B0} {M0} {N0} {r}"), "the same arrays"),
        ("12\n" + lines("{i} {A0} {B0} {M0} {N0} {r}"), "the same arrays"),
    ],
)
def test_electrodes_that_count_from_zero(read, text, reason):
    survey = read(text, electrodes="x\n" + "".join(f"{x}\n" for x in X))
    assert noted(survey, reason) and survey.resistance == pytest.approx(R)
    np.testing.assert_array_equal(np.sort(places(survey)), np.sort(PLACES))


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("name", ["ares", "table numbers"])
def test_a_table_of_electrodes_may_count_otherwise_than_the_file(read, name, first):
    table = "label,x\n" + "".join(f"{i + first},{x}\n" for i, x in enumerate(X))
    np.testing.assert_array_equal(places(read(TEXTS[name], electrodes=table)), PLACES)


@pytest.mark.parametrize("pole", ["0", "-1", "inf", "", "999"])
def test_numbers_that_are_poles(read, pole):
    rows = [f"{a // 5 + 1},{pole},{m // 5 + 1},{n // 5 + 1},{1 / factor(a, None, m, n)}\n" for a, m, n in POLES]
    survey = read("a,b,m,n,r\n" + "".join(rows), spacing=5.0)
    np.testing.assert_array_equal(places(survey), [(a, np.nan, m, n) for a, m, n in POLES])
    assert survey.notes == ()


@pytest.mark.parametrize(
    ("header", "form", "start", "reason"),
    [
        ("xa,xb,xm,xn,r\n", "{a},-1,{m},{n},{r}", 5, "instruments write"),
        ("xa,xb,xm,xn,r\n", "{a},9999,{m},{n},{r}", 5, "instruments write"),
        ("xa,xb,xm,xn,r\n", "{a},0,{m},{n},{r}", 5, "scatter far less"),
        ("xa,xb,xm,xn,r\n", "{a},0,{m},{n},{r}", 0, "two electrodes there"),
        ("xa,xb,xm,xn,r,rhoa\n", "{a},-7,{m},{n},{r},100", 5, "apparent resistivities say so"),
    ],
)
def test_positions_that_are_poles(read, header, form, start, reason):
    survey = read(pole_dipole(header, form, start))
    np.testing.assert_array_equal(places(survey) - start, [(a, np.nan, m, n) for a, m, n in POLES])
    assert noted(survey, reason) and len(survey.notes) == 1 and len(survey.electrodes) == 13


def test_both_remote_electrodes_at_one_position(read):
    assert (read(pole_dipole("xa,xb,xm,xn,r\n", "{a},0,{m},0,{r}")).readings[:, 1::2] == -1).all()


def test_a_fixed_electrode_that_may_be_real_is_kept_with_a_warning(read):
    survey = read(pole_dipole("xa,xb,xm,xn,r\n", "{a},-7,{m},{n},{r}"))
    assert survey.readings.min() == 0 and noted(survey, "give --remote x=-7")


def test_units_that_the_files_rhoa_reveals(read):
    milliamperes = read(unified("# a b m n u i rhoa", "{A} {B} {M} {N} {r} 1000 {rhoa}"))
    assert milliamperes.resistance == pytest.approx(R) and noted(milliamperes, "the current in mA")
    millivolts = read("xa,xb,xm,xn,u,i,rhoa\n" + lines("{a},{b},{m},{n},{mv},0.25,{rhoa}"))
    assert millivolts.resistance == pytest.approx(R) and noted(millivolts, "the voltage in mV")
    stated = read("xa,xb,xm,xn,u/V,i/A,rhoa\n" + lines("{a},{b},{m},{n},{mv},0.25,{rhoa}"))
    assert stated.resistance == pytest.approx(1000 * R) and noted(stated, "A unit of the voltage")
    assert noted(read(unified("# a b m n r u i", "{A} {B} {M} {N} {r} {r} 1000")), "as if a unit were wrong")


def test_a_spacing_that_the_file_contradicts(read):
    text = "a,b,m,n,r,rhoa\n" + lines("{A},{B},{M},{N},{r},{rhoa}")
    assert noted(read(text, spacing=0.5), "implies a spacing of 2 m, not 0.5 m") and not read(text, spacing=2.0).notes
    assert noted(read(text, spacing=2 / 0.3048), "Feet and metres")
    factors = "".join(f"{a},{b},{m},{n},1,{3 * factor(a, b, m, n)}\n" for a, b, m, n in PLACES)
    assert noted(read("xa,xb,xm,xn,r,k\n" + factors), "implies a spacing of 6 m")
    assert not noted(read("xa,xb,xm,xn,r,k\n" + factors, spacing=6.0), "implies")
    assert noted(read(TEXTS["res2dinv general"].replace("\n2.0\n", "\n5\n")), "declares a spacing of 5 m")


def test_other_causes_of_a_disagreement(read):
    slope = "".join(f"{0.8 * x} {0.6 * x}\n" for x in X)
    hill = unified("# a b m n r rhoa", "{A} {B} {M} {N} {r} {rhoa}")
    assert not read(hill.replace(POINTS, slope)).notes
    bump = "".join(f"{x} {i % 2}\n" for i, x in enumerate(X))
    assert noted(read(hill.replace(POINTS, bump)), "those of a level line")
    rounded = "".join(
        f"{a},{b},{m},{n},{r:.1f},{rhoa}\n" for (a, b, m, n), r, rhoa in zip(PLACES, R, RHOA, strict=True)
    )
    assert noted(read("xa,xb,xm,xn,r,rhoa\n" + rounded), "numbers are rounded")


@pytest.mark.parametrize("value", ["{r} {sd} {ip} 0.2", "{r} {ip} {sd} 0.2", "{rhoa} {sd_a} {ip} 0.2", "{r} {ip} {sd}"])
@pytest.mark.parametrize("ip", [0.01, 30.0, -4.0])
def test_errors_and_ip_in_either_order(read, value, ip):
    head = f"{GENERAL}{int('rhoa' not in value)}\n12\n1\n1\nPhase Angle\nmrad\n0,1\n{ERRORS}"
    survey = read(head + lines("4 {a} 0 {b} 0 {m} 0 {n} 0 " + value.replace("{ip}", str(ip))))
    assert survey.error == pytest.approx(0.04) and survey.ip == pytest.approx(ip)


@pytest.mark.parametrize(("x_flag", "last"), [(1, (24.0, 110.5)), (2, (21.2, 108.4))])
@pytest.mark.parametrize("ground", ["1\n2\n10 100\n30 115", "2\n2\n10 100\n35 115"])  # one slope of 3 in 4
def test_the_array_and_the_topography_each_have_their_flag(read, x_flag, last, ground):
    survey = read(f"{GENERAL}1\n12\n{x_flag}\n0\n" + lines("4 {a} 0 {b} 0 {m} 0 {n} 0 {r}") + f"{ground}\n1\n0\n")
    assert survey.electrodes[-1] == pytest.approx(last)


def test_the_last_column_of_a_protocol(read):
    def protocol(column):
        return read("12\n" + lines("{i} {A} {B} {M} {N} {r} " + column), spacing=2.0)

    assert protocol("{sd}").error == pytest.approx(0.04)
    for column in ("{A}", "-0.01"):
        survey = protocol(column)
        assert survey.error is None and survey.ip is not None and noted(survey, "taken as IP")
    small = "".join(
        f"{i + 1} {a:.0f} {b:.0f} {m:.0f} {n:.0f} {50 * r} 100\n"
        for i, ((a, b, m, n), r) in enumerate(zip(PLACES / 2, 100 * R / RHOA * 2, strict=True))
    )
    laboratory = read("12\n" + small, spacing=0.02)
    assert laboratory.error is None and laboratory.notes == ("The last column is the apparent resistivity.",)
    both = protocol("-3.5 {rhoa}")
    assert both.error is None and both.ip == pytest.approx(-3.5) and both.ip_kind == "phase"


@pytest.mark.parametrize(("style", "cell"), [("0%", 0.03), (r"0\%", 3), ('0.0" %"', 3), ('0%" of it"', 0.03)])
def test_a_percent_sign_scales_only_as_the_number_format_does(tmp_path, style, cell):
    book = openpyxl.Workbook()
    book.active.append(["xa", "xb", "xm", "xn", "r", "err"])
    book.active.append([0, 3, 1, 2, 5, cell])
    book.active["F2"].number_format = style
    book.save(tmp_path / "a.xlsx")
    assert bs.read_survey(tmp_path / "a.xlsx").error == pytest.approx(0.03)


def test_ubc_an_oblique_line_is_level_and_a_hill_is_not(read):
    def text(second):
        rows = [[f"{0.8 * x} {second(x)}" for x in row] for row in PLACES]
        return "".join(f"{a} {b} 1\n{m} {n} {r}\n" for (a, b, m, n), r in zip(rows, R, strict=True))

    assert read(text(lambda x: 0.6 * x)).electrodes == pytest.approx(np.outer(X, [0.8, 0.6, 0.0]))
    assert read(text(lambda x: 50 + np.sin(x / 4))).electrodes.shape == (8, 2)
    assert read("COMMON_CURRENT\n" + text(lambda x: 0.6 * x)).electrodes.shape == (8, 2)


@pytest.mark.parametrize("title", ["Line 1\nIPTYPE=1\n", "Line 1, IP\n"])
def test_ubc_chargeabilities_are_no_resistances(read, title):
    survey = read(title + lines("{a} {b} 1\n{m} {n} 4.5 0.3"))
    assert survey.resistance is None and survey.ip == pytest.approx(4.5) and survey.ip_error == pytest.approx(0.3)


@pytest.mark.parametrize(("error", "words"), [(0.6, "typically 60 %"), (0.001, "typically 0.1 %"), (None, "as 3 %")])
def test_info_and_invert_give_the_size_of_odd_errors(read, error, words):
    survey = replace(read(TEXTS["unified"]), error=error)
    warnings = describe(SurveyFile("unified", 12, survey)).warnings
    assert words in warnings[-1] and bs.invert(survey).notes[: len(warnings)] == warnings


def test_info_and_invert_refuse_alike(read):
    survey = read(unified("# a b m n r err", "{A} {B} {M} {N} {r} 3"))
    with pytest.raises(bs.InputError, match="300 %") as refusal:
        bs.invert(survey)
    assert str(refusal.value) in describe(SurveyFile("unified", 12, survey)).warnings[-1]


@pytest.mark.parametrize(
    "names",
    [
        "# a b m n rho",
        "# a b m n Z",
        "#a b m n imp",
        "# a b m n u/i",
        "# a b m n r a row for each datum",
        "#a b m n r\nA B M N R",
    ],
)
def test_names_of_the_resistance(read, names):
    text = unified(names, "{A} {B} {M} {N} {r}").replace("# x z", "# x z of a line")
    assert read(text).resistance == pytest.approx(R)


def test_names_of_the_apparent_resistivity_and_names_of_either(read):
    for name in ("rhos", "rho"):
        assert read(unified(f"# a b m n {name}", "{A} {B} {M} {N} {rhoa}")).apparent_resistivity == pytest.approx(RHOA)
    either = [read("C1X,C2X,P1X,P2X,RES\n" + lines("{a},{b},{m},{n}," + value)) for value in ("{r}", "{rhoa}")]
    assert either[0].resistance == pytest.approx(R) and noted(either[0], "taken as resistances")
    assert either[1].apparent_resistivity == pytest.approx(RHOA) and noted(either[1], "taken as apparent")
    assert noted(read("xa,xb,xm,xn,r\n" + lines("{a},{b},{m},{n},100")), "may be apparent resistivities")


def test_columns_that_are_not_used_are_named(read):
    table = read("xa,xb,xm,xn,r,sp,u,zero,remark\n" + lines("{a},{b},{m},{n},{r},4,{mv},0,fine"))
    assert table.notes == ("These columns are not used: u, sp.",)
    assert read(unified("# a b m n r sp", "{A} {B} {M} {N} {r} 4")).notes == ("These columns are not used: sp.",)


def test_headers_that_could_shift_or_rescale_the_columns(read):
    dashes = read(TEXTS["table numbers"].replace("\n", "\n-,-,-,-,-,-\n", 1), spacing=2.0)
    assert dashes.resistance == pytest.approx(R)
    assert read(TEXTS["abem"].replace("\t", ";")).resistance == pytest.approx(R)
    assert read("C1,C2,P1,P2,Voltage,Current\n" + lines("{A},{B},{M},{N},{mv},0"), spacing=2.0).resistance is None


def test_what_does_not_bear_on_the_resistances_does_not_stop_the_reading(read):
    survey = read("xa,xb,xm,xn,r,phase,dev (mV)\n" + lines("{a},{b},{m},{n},{r},second,3"))
    assert survey.resistance == pytest.approx(R) and noted(survey, "phase is not used: line 2: 'second'")
    assert survey.stacking_error is None and noted(survey, "is in 'mV'")
    table = "label,x\n" + "".join(f"E{i + 1},{x}\n" for i, x in enumerate(X))
    spaced = read("a,b,m,n,r\n" + lines("E{A},E{B},E{M},E{N},{r}\n"), electrodes=table)
    assert spaced.resistance == pytest.approx(R)


def test_a_count_from_zero_whose_pole_is_a(read):
    rows = [f"-1,{b // 5},{m // 5},{n // 5},{1 / factor(None, b, m, n)}\n" for b, m, n in POLES]
    survey = read("a,b,m,n,r\n" + "".join(rows), spacing=5.0)
    np.testing.assert_array_equal(places(survey), [(np.nan, b, m, n) for b, m, n in POLES])


@pytest.mark.parametrize("names", ["r (resistance in ohm)", "r [as measured]", "r (V / A)"])
def test_brackets_after_a_name_hold_a_unit_or_a_remark(read, names):
    survey = read(unified(f"# a b m n {names}", "{A} {B} {M} {N} {r}"))
    assert survey.resistance == pytest.approx(R) and survey.notes == ()


@pytest.mark.parametrize("remark", ["in ft", "(positions in feet)"])
def test_a_unit_in_a_remark_is_not_passed_over(read, remark):
    text = unified("# a b m n r", "{A} {B} {M} {N} {r}").replace("# x z", f"# x z {remark}")
    assert noted(read(text), "write x/ft z/ft")


def test_a_current_too_large_for_amperes(read):
    assert noted(read(unified("# a b m n u i", "{A} {B} {M} {N} {r} 100")), "typically 100 A")
    assert read(unified("# a b m n u i", "{A} {B} {M} {N} {r} 1")).notes == ()


def test_a_unit_that_rhoa_settles_gets_one_note(read):
    rows = [f"{a},,{m},{n},{10 / (k := factor(a, None, m, n))},100,{k},100\n" for a, m, n in POLES]
    survey = read("xa,xb,xm,xn,u,i,k,rhoa\n" + "".join(rows))
    assert noted(survey, "is followed") and len(survey.notes) == 1


def test_resistances_of_layered_ground_under_the_name_rho(read):
    rows = [f"{a},,{m},{n},{50 / (m - a) ** 0.5 / factor(a, None, m, n)}\n" for a, m, n in POLES]
    assert noted(read("xa,xb,xm,xn,rho\n" + "".join(rows)), "they may be resistances")


def test_the_spacing_that_a_file_has_already_gets_no_note(read):
    assert read(unified("# a b m n r", "{A} {B} {M} {N} {r}"), spacing=X[1] - X[0]).notes == ()


def test_das1_without_stacking_errors(read):
    electrodes = "".join(f"1,{i} {x} 0 0\n" for i, x in enumerate(X, 1))
    readings = lines("{i} 1,{A} 1,{B} 1,{M} 1,{N} {r}")
    survey = read(f"#elec_start\n{electrodes}#elec_end\n#data_start\n{readings}#data_end\n")
    assert survey.resistance == pytest.approx(R) and survey.stacking_error is None
