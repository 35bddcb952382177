"""Tables as people and spreadsheets save them."""

import numpy as np
import openpyxl
import pytest

from backsolve import InputError
from backsolve.files.table import read_table

PLAIN = "well,x,head\nSüd,5400000.125,1.5\nB 2,-3,0.00025\n"
FORMS = {
    "plain": PLAIN.encode(),
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "code page": PLAIN.replace("\n", "\r").encode("cp1252"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ",").encode(),
    "thousands": "well;x;head\nSüd;5.400.000,125;1,500\nB 2;−3;0,00025".encode(),
    "quoted": 'well,x,head\n"Süd","5,400,000.125","1.5"\n"B 2",-3,2.5D-4\n'.encode(),
    "titles": "well x head of 2020\n,,\n\n Well , X [m],HEAD (m),\nSüd,5400000.125,1.5,\n,,\nB 2,-3,.00025".encode(),
    "suffixes": PLAIN.replace("x,head", "x / m,Head_m").encode(),
    "row of units": PLAIN.replace("head\n", "head\n,m,[m]\n").encode(),
    "spaces": '# well x (m) head\nSüd  5400000.125 1.5\n"B 2" -3 0.00025\n'.encode(),
}


def check(path):
    table = read_table(path, ["x", "head"], ["well", "sd"])
    assert table.texts("well") == ["Süd", "B 2"]
    assert table.numbers("x").tolist() == [5400000.125, -3.0]
    assert table.numbers("head").tolist() == [1.5, 0.00025]
    assert "sd" not in table
    return table


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(tmp_path, form):
    (tmp_path / "t").write_bytes(FORMS[form])
    table = check(tmp_path / "t")
    assert table.units["head"] == ("m" if form in ("titles", "suffixes", "row of units") else "")


def test_a_workbook_is_searched_for_the_table(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in (["Site"], [], ["Well", "x", "Head"], ["Süd", 5400000.125, 1.5], ["B 2", -3, "0.00025"]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert check(tmp_path / "t.xlsx").lines.tolist() == [4, 5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,head\n1,2\n\n3,dry\n", "line 4: 'dry' in column head"),
        ("x,head\n1,\n", "line 2: head is empty"),
        ("x,head\n1,inf\n", "line 2: 'inf'"),
        ("x,head\n1,5,2,5\n", "line 2: expected 2 cells, found 4"),
        ('x,head\n1.5,"1,234"\n', "decimals or thousands"),
        ("x;head\n1,5;1.234\n2;3,5\n", "decimals or thousands"),
        ("x;head\n1,5;1.234\n2;3\n", "decimals or thousands"),
        ("x,haed\n1,2\n", "line 1: the header has no column head"),
        ("x,head,Head\n1,2,3\n", "both head"),
        ('x,head\n1,"2\n3,4\n', "line 2: the quotes"),
        ("x,head\n1,2\nTotal,2\n", "line 3: this row is a total"),
        ("head,x\n#DIV/0!,2\n1,2\n", "line 2: '#DIV/0!'"),
        ("x,head\n", "no rows"),
        ("", "empty"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    (tmp_path / "t").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t", ["x", "head"]).numbers("head")


def test_an_unknown_header_is_not_taken_for_a_title(tmp_path):
    (tmp_path / "t").write_text("Höhe,Strecke\n1.5,0\n3,2\n", encoding="utf-8")
    with pytest.raises(InputError, match="no column x"):
        read_table(tmp_path / "t", ["x"], ["z"], unnamed=["xz"])


def test_empty_cells_on_request(tmp_path):
    (tmp_path / "t").write_text("x,head\n1,\n2,n/a\n3\n4,5\n")
    values = read_table(tmp_path / "t", ["x", "head"]).numbers("head", missing=True)
    np.testing.assert_array_equal(values, [np.nan, np.nan, np.nan, 5.0])


@pytest.mark.parametrize(
    "text",
    [
        "0 1.5\n2 3\n",
        "2\n0,1.5\n2,3\n",
        "Levelled in May,\n0,1.5\n2,3\n",
        "! z up\n0 1,5\n2 3\n",
        "# by GPS\n0, 1.5\n2, 3",
    ],
)
def test_without_a_header(tmp_path, text):
    (tmp_path / "t").write_text(text)
    assert read_table(tmp_path / "t", ["x", "z"], unnamed=["xz", "xyz"]).numbers("z").tolist() == [1.5, 3.0]
