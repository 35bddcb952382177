import json
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree

import backsolve as bs
from backsolve.files.formula import Formula
from backsolve.workflows.case import CASE_REGULARIZERS, read_case
from backsolve.workflows.case.table import CaseTable
from backsolve.workflows.examples import summaries

EXAMPLES = Path(__file__).parent.parent / "examples"
CASE = """
[mesh]
cells = 40
[unknowns.k]
kind = "scalar"
start = 1
bounds = [0.1, 10]
[equation]
flux = "k * grad_u"
source = "pi^2 * sin(pi * x)"
dirichlet = 0
degree = 2
[observations]
file = "data.csv"
"""


def case(tmp_path, text=CASE, rows="x,value\n0.25,0.1767767\n0.5,0.25\n"):
    (tmp_path / "case.toml").write_text(text, encoding="utf-8")
    (tmp_path / "data.csv").write_text(rows)
    return read_case(tmp_path / "case.toml")


def test_the_list_names_each_example_first(command):
    assert [line.split()[0] for line in command("example", "--list").stdout.splitlines()] == list(summaries())
    assert "did you mean 'aquifer'" in command("example", "aquifier").stderr


def test_the_shipped_survey_is_the_example(command, tmp_path):
    printed = command("example", "hillside").stdout.replace("\\", "/")
    assert printed == "Now run: backsolve invert hillside/hillside.dat -o hillside/out\n"
    made, shipped = (bs.read_survey(folder / "hillside.dat") for folder in (tmp_path / "hillside", EXAMPLES))
    np.testing.assert_allclose(made.resistance, shipped.resistance, rtol=1e-3)
    assert made.notes == shipped.notes == ()
    assert "exists already" in command("example", "hillside").stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["aquifer", "inclusions", "boundary-flux", "source", "radiation"])
def test_examples_recover_their_truth(command, tmp_path, name):
    assert command("example", name, "-o", "here").returncode == 0
    assert command("run", "here/case.toml", "-o", "out").returncode == 0
    for file in ("predicted.csv", "model.vtu", "model.png", "report.html"):
        assert (tmp_path / "out" / file).stat().st_size > 100
    if name == "radiation":
        values = json.loads((tmp_path / "out/summary.json").read_text())["values"]
        np.testing.assert_allclose([values["alpha"], *values["beta"]], [2.5, 1, 10], rtol=0.02)
        return
    truth, found = (
        np.loadtxt(tmp_path / file, delimiter=",", skiprows=1) for file in ("here/truth.csv", "out/model.csv")
    )
    nearest = found[KDTree(found[:, :2]).query(truth[:, :2])[1], 2]
    assert np.linalg.norm(nearest - truth[:, 2]) < 0.4 * np.linalg.norm(truth[:, 2] - truth[:, 2].mean())


def test_points_gradients_and_whole_fields_give_one_answer(tmp_path):
    x = np.linspace(0, 1, 81)
    field = "x,value\n" + "".join(f"{a},{np.sin(np.pi * a) / 4}\n" for a in x)
    slopes = "x,dx,sd\n" + "".join(f"{a},{np.pi * np.cos(np.pi * a) / 4},0.1\n" for a in x)
    for extra, rows in (
        ("", field),
        ('where = "all"', field),
        ('where = "x < 0.4"', field),
        ("gradient = true", slopes),
        ('gradient = true\nwhere = "all"', slopes),
    ):
        assert bs.solve(case(tmp_path, CASE + extra, rows).problem).parameter == pytest.approx(4.0, rel=2e-3)


def test_solver_settings_become_objects(tmp_path):
    text = (
        CASE
        + 'sd = 0.01\n[regularizer]\nkind = "l2"\nreference = "1 + x"\n'
        + '[solve]\nmethod = {kind = "newton", tolerance = 0.01}\n'
    )
    job = case(tmp_path, text + 'weight = {kind = "iterated", factor = 0.5}')
    assert (job.method, job.weight) == (bs.Newton(tolerance=0.01), bs.Iterated(factor=0.5))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[equation]", "[equaton]", "did you mean 'equation'"),
        ("dirichlet", "dirichlett", "case.toml, equation: .*did you mean 'dirichlet'"),
        ('"scalar"', '"scaler"', "unknowns.k.kind: .*did you mean 'scalar'"),
        ("k * grad_u", "k * gradu", "equation.flux: .*did you mean 'grad_u'"),
        ("cells = 40", 'cells = "40"', "mesh.cells: must be"),
        ("cells = 40", "cells = [9000, 9000]", "limit"),
        ("cells = 40", "cells = ", "line 3"),
        ("cells = 40", "cells = 40\nsize = 0.4", r"data.csv, line 3: .*\(0.5\) lies outside"),
        (
            "[observations]",
            '[solve]\nmethod = {kind = "newton", tolerence = 1}\n[observations]',
            "did you mean 'tolerance'",
        ),
        ("[observations]", '[regularizer]\nkind = "l2"\n[observations]', "give sd"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(bs.InputError, match=message):
        case(tmp_path, CASE.replace(old, new))


@pytest.mark.parametrize(
    "text",
    [
        "open('f', 'w')",
        "__import__('math')",
        "x.real",
        "x[0]",
        "(lambda: 1)()",
        "'a'",
        "[v for v in x]",
        "exp(x, out=x)",
        "9**9**9**9",
        "1 +",
        "-" * 100 + "x",
        "x+" * 2000 + "x",
        "(" * 500 + ")" * 500,
        "1e999",
        "True",
        "1j < 2",
    ],
)
def test_formulas_outside_the_whitelist_are_refused(text):
    with pytest.raises(bs.InputError):
        Formula(text, 1)(np.ones((1, 3)))


def test_formulas_mean_the_same_on_numbers_and_on_symbols():
    text = "-2^2 + where(0.2 < x <= 0.7 and not y > 0.5, abs(x - y), max(x, y)) + 3 * (x > y) + dot([x, 1], [2, y]) / 4"
    x, y = points = np.random.default_rng(0).random((2, 50))
    plain = (
        -4 + np.where((x > 0.2) & (x <= 0.7) & (y <= 0.5), abs(x - y), np.maximum(x, y)) + 3 * (x > y) + (2 * x + y) / 4
    )
    np.testing.assert_allclose(Formula(text, 2)(points), plain)
    numeric, symbolic = (
        bs.Equation(
            bs.grid((7, 6)), lambda grad_u: grad_u, source=Formula(text + extra, 2, ["m"]), dirichlet=0.0
        ).solve(0.0)
        for extra in ("", " + m")
    )
    np.testing.assert_allclose(symbolic, numeric, atol=1e-14)


@pytest.mark.parametrize("length", [200, 0.5, [2, 1], [[2, 1], [1, 2]]])
def test_a_matern_prior_takes_each_kind_of_length(length):
    table = CaseTable(Path("case.toml"), "", {"regularizer": {"kind": "matern", "length": length}})
    np.testing.assert_array_equal(table.part("regularizer", CASE_REGULARIZERS, 2).length, length)
