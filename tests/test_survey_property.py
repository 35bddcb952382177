"""One random survey, written in every format with its units, numbering, poles and order of columns varied.

Each reading must come back right, or with a note or a refusal that names what was wrong with the file. The writers
have no code in common with the readers.
"""

import random
from dataclasses import dataclass, field

import numpy as np
import pytest
from survey_texts import AMP, GENERAL, LUND, STING, factor

import backsolve as bs


@dataclass
class Case:
    """A line of electrodes, its readings by their numbers from 0 with None for a pole, and how it is written."""

    draw: random.Random
    x: list
    rows: list
    r: list
    rhoa: list
    spacing: float | None = None
    """For a file that has no positions."""
    causes: list = field(default_factory=list)
    """Words of which a note must have one, if the file leaves the right reading open."""

    def numbers(self, first, pole):
        return [[pole if e is None else e + first for e in row] for row in self.rows]

    def positions(self, pole, scale=1.0):
        return [[pole if e is None else self.x[e] / scale for e in row] for row in self.rows]

    def table(self, columns, separator, fixed=0):
        """A header and rows, with all but the first `fixed` columns shuffled."""
        names = list(columns)
        names[fixed:] = self.draw.sample(names[fixed:], len(names) - fixed)
        rows = zip(*(columns[name] for name in names), strict=True)
        return text([names, *rows], separator)

    def values(self, unit):
        """Columns that give the resistance. `unit` is the form of a name with its unit."""
        volt, ampere = self.draw.choice([("V", 1), ("mV", 1e3)]), self.draw.choice([("A", 1), ("mA", 1e3)])
        u, i = [r * 0.2 * volt[1] for r in self.r], [0.2 * ampere[1]] * len(self.r)
        stated = {unit.format("u", volt[0]): u, unit.format("i", ampere[0]): i}
        kilo = {unit.format("r", "kOhm"): [r / 1e3 for r in self.r]}
        rhoa = {"rhoa": self.rhoa}
        return self.draw.choice([{"r": self.r}, rhoa, stated, kilo, stated | rhoa, {"u": u, "i": i} | rhoa])

    def remote(self):
        """Where an instrument puts an electrode at infinity."""
        place = self.draw.choice([9999999, -1, 0])
        self.causes += ["remote"] * (place != 9999999 and any(None in row for row in self.rows))
        return place


def text(rows, separator=" "):
    return "".join(separator.join(f"{v:.9g}" if isinstance(v, float) else str(v) for v in row) + "\n" for row in rows)


def by_role(names, rows):
    return dict(zip(names, zip(*rows, strict=True), strict=True))


def new_case(seed):
    draw = random.Random(seed)
    count, step = draw.randint(9, 20), draw.choice([0.5, 1.0, 2.0, 5.0])
    arrays = {
        "wenner": lambda n: (0, 3 * n, n, 2 * n),
        "dipole-dipole": lambda n: (1, 0, n + 1, n + 2),
        "reversed dipole": lambda n: (0, 1, n + 1, n + 2),
        "pole-dipole": lambda n: (0, None, n, n + 1),
        "pole-pole": lambda n: (0, None, n, None),
    }
    shapes = [arrays[name](n) for name in draw.sample(sorted(arrays), draw.choice([1, 1, 2])) for n in range(1, 5)]
    rows = [[e if e is None else e + i for e in s] for s in shapes for i in range(count - max(filter(None, s)))]
    start, level = draw.choice([0.0, step]), 10 ** draw.uniform(0, 3)
    x, rhoa = [start + step * i for i in range(count)], [level * draw.uniform(0.7, 1.4) for _ in rows]
    r = [value / factor(*(e if e is None else x[e] for e in row)) for row, value in zip(rows, rhoa, strict=True)]
    return Case(draw, x, rows, r, rhoa)


def numbering(case):
    first, pole = case.draw.choice([(1, 0), (1, -1), (0, -1)])
    return case.numbers(first, pole)


def unified(case):
    unit, scale = case.draw.choice([("", 1.0), ("/ft", 0.3048), ("/cm", 0.01)])
    body = case.table(by_role("abmn", numbering(case)) | case.values("{}/{}"), " ")
    return f"{len(case.x)}\n# x{unit} z\n{text([x / scale, 0] for x in case.x)}{len(case.rows)}\n# {body}"


def numbered_table(case):
    case.spacing = case.x[1] - case.x[0]
    names = case.draw.choice(["abmn", ["C1", "C2", "P1", "P2"]])
    return case.table(by_role(names, numbering(case)) | case.values("{} ({})"), case.draw.choice(",;\t"))


def table(case):
    unit, scale = case.draw.choice([("", 1.0), (" (ft)", 0.3048)])
    pole = case.draw.choice(["", "inf", None])
    rows = case.positions(case.remote() if pole is None else pole, scale if pole is not None else 1.0)
    names = [f"x{role}{unit if pole is not None else ''}" for role in "abmn"]
    return case.table(by_role(names, rows) | case.values("{} [{}]"), case.draw.choice(",;\t"))


def measured(case, voltage, current, rhoa):
    columns = {voltage: [200 * r for r in case.r], current: [200] * len(case.r)}
    return columns | ({rhoa: case.rhoa} if case.draw.random() < 0.7 else {})


def syscal(case):
    names = case.draw.choice([[f"Spa.{i}" for i in (1, 2, 3, 4)], [f"x{role} (m)" for role in "ABMN"]])
    return case.table(by_role(names, case.positions(case.remote())) | measured(case, "Vp", "In", "Rho"), ",")


def abem(case):
    columns = by_role([f"{role}(x)" for role in "ABMN"], case.positions(case.draw.choice(["", 1e38, case.remote()])))
    columns |= {"N": range(len(case.r)), "Var(%)": [0.1] * len(case.r)}
    return "Project name: a\n\n" + case.table(columns | measured(case, "U(mV)", "I(mA)", "App.R(Ohmm)"), "\t")


def ares(case):
    columns = by_role(["C1[el]", "C2[el]", "P1[el]", "P2[el]"], case.numbers(0, "inf"))
    head = f"X-loc: {case.x[0]} m\nElectrode distance: {case.x[1] - case.x[0]} m\nMeasured data:\n"
    return head + case.table(columns | measured(case, "U[mV]", "I[mA]", "AppRes[Ohmm]"), "\t")


def lippmann(case):
    head = "".join(f"* Electrode [{i + 1}] x y z (m) = {x} 0 0\n" for i, x in enumerate(case.x))
    columns = {"num": range(len(case.r))} | by_role("ABMN", case.numbers(1, 0)) | measured(case, "U", "I", "rho")
    names, _, rows = case.table(columns, " ", fixed=5).partition("\n")
    units = " ".join({"U": "mV", "I": "mA", "rho": "Ohmm"}[name] for name in names.split()[5:])
    return f"{head}* Data ***\n* {names}\n* {units}\n{rows}".replace(".", case.draw.choice(".,"))


def prime(case):
    case.spacing = case.x[1] - case.x[0]
    columns = by_role([f"pt_{role}_no:" for role in ("c1", "c2", "p1", "p2")], numbering(case))
    return "# Prime:\ndata:\n" + case.table(columns | {"pt_calc_res:": case.r}, "\t")


def das1(case):
    first, gap = case.draw.randint(0, 1), case.draw.randint(0, 2)
    points = text([f"001,{i + first:02}", x, 0, 0] for i, x in enumerate(case.x)) + "002,01 99999 0 0\n"
    names = [["002,01" if e is None else f"001,{e + first:02}" for e in row] for row in case.rows]
    rows = text([i, *row, *[7.5] * gap, r, 0.0] for i, (row, r) in enumerate(zip(names, case.r, strict=True)))
    return f"#elec_start\n{points}#elec_end\n#data_res_col= {10 + gap}\n#data_start\n{rows}#data_end\n"


def e4d(case):
    rows = text(
        [i + 1, *row, r, abs(r) / 50] for i, (row, r) in enumerate(zip(case.numbers(1, 0), case.r, strict=True))
    )
    return f"{len(case.x)}\n{text([i + 1, x, 0, 0, 1] for i, x in enumerate(case.x))}\n{len(case.r)}\n{rows}"


def urf(case):
    (unit, scale), first = case.draw.choice([("meters", 1.0), ("feet", 0.3048)]), case.draw.randint(0, 1)
    points = case.draw.sample([[i + first, x / scale, 0, 0] for i, x in enumerate(case.x)], len(case.x))
    rows = text(([*row, r] for row, r in zip(case.numbers(first, first - 1), case.r, strict=True)), ",")
    return f"unit:{unit}\n:Geometry\n{text(points, ',')}:Measurements\n{rows}"


def protocol(case):
    case.spacing = case.x[1] - case.x[0]
    last = case.draw.choice([lambda r, rhoa: [], lambda r, rhoa: [abs(r) / 50], lambda r, rhoa: [rhoa]])
    first = 1 if any(None in row for row in case.rows) else case.draw.randint(0, 1)
    rows = zip(case.numbers(first, 0), case.r, case.rhoa, strict=True)
    return f"{len(case.r)}\n" + text([i + 1, *row, r, *last(r, rhoa)] for i, (row, r, rhoa) in enumerate(rows))


def general_array(case):
    kind = case.draw.randint(0, 1)
    real = [[x for x in row if x is not None] for row in case.positions(None)]
    rows = zip(real, case.r if kind else case.rhoa, strict=True)
    return kind, text([len(row), *(v for x in row for v in (x, 0)), value] for row, value in rows)


def res2dinv(case):
    kind, rows = general_array(case)
    return f"{GENERAL}{kind}\n{len(case.r)}\n1\n0\n{rows}0\n0\n"


def res3dinv(case):
    kind, rows = general_array(case)
    return f"Site\n{len(case.x)}\n1\n1\n1\n11\n0\nType of data\n{kind}\n{len(case.r)}\n{rows}0\n0\n"


def supersting(case):
    unit, scale = case.draw.choice([("meter", 1.0), ("feet", 0.3048)])
    rows = enumerate(zip(case.positions(1e10, scale), case.r, case.rhoa, strict=True))
    fields = [
        [i, "USER", 20200302, "09:23", r, 0, 9, rhoa, "S", *(v for x in row for v in (x, 0, 0))]
        for i, (row, r, rhoa) in rows
    ]
    return STING.replace("meter\n", f"{unit}\n") + text(fields, ",")


def ubc(case):
    rows = [[a, a if b is None else b, m, m if n is None else n] for a, b, m, n in case.positions(None)]
    form = case.draw.choice(["{} {} {} {} {}\n", "{} {} 1\n{} {} {} 0\n", "{} 0 0 {} 0 0 1\n{} 0 0 {} 0 0 {} 0\n"])
    title = "XA XB XM XN V\n" if form.count("\n") == 1 else "Line 1\n"
    return title + "".join(form.format(*row, r) for row, r in zip(rows, case.r, strict=True))


def sounding(case):
    spreads = [(case.x[1] * 2**n, case.x[1] / case.draw.choice([2, 4])) for n in range(8)]
    case.x, case.rhoa = [x for a, m in spreads for x in (-a, a, -m, m)], case.rhoa[:8]
    case.rows = [list(range(4 * i, 4 * i + 4)) for i in range(8)]
    case.r = [rhoa / factor(-a, a, -m, m) for (a, m), rhoa in zip(spreads, case.rhoa, strict=True)]
    names, scale = case.draw.choice(
        [(["AB/2", "MN/2"], 1.0), (["AB", "MN"], 0.5), (["AB/2 (ft)", "MN/2 (ft)"], 0.3048)]
    )
    return case.table(by_role(names, [(a / scale, m / scale) for a, m in spreads]) | case.values("{} ({})"), ",")


def crtomo(case):
    case.spacing = case.x[1] - case.x[0]
    rows = zip(case.numbers(1, 0), case.r, strict=True)
    return f"{len(case.r)}\n" + text([10000 * a + b, 10000 * m + n, r, -3.0] for (a, b, m, n), r in rows)


def lund(case):
    rows = zip(case.positions(1e38), case.r, strict=True)
    return LUND.format(code=11, count=len(case.r)) + text([*row, r, 0.1, 2, 2] for row, r in rows)


def amp(case):
    columns = {"No.": range(len(case.r)), "Time": [9] * len(case.r)}
    columns |= by_role([f"{role}(x)" for role in "ABMN"], case.positions(case.draw.choice(["inf", "1.0E+38"])))
    columns |= measured(case, "Voltage(mV)", "I(mA)", "App.R.(ohmm)")
    return AMP.format(count=len(case.r), points=0) + case.table(columns, "  ", fixed=2)


WRITERS = [unified, numbered_table, table, syscal, abem, ares, lippmann, prime, das1, e4d, urf, protocol]
WRITERS += [res2dinv, res3dinv, supersting, ubc, sounding, crtomo, lund, amp]


def is_right(case, survey):
    found = np.append(survey.electrodes[:, 0], np.nan)[survey.readings] + (case.x[0] if case.spacing else 0.0)
    values, true = (
        (survey.apparent_resistivity, case.rhoa) if survey.resistance is None else (survey.resistance, case.r)
    )
    same = found.shape == (len(true), 4) and np.allclose(found, case.positions(np.nan), atol=1e-5, equal_nan=True)
    return same and not survey.electrodes[:, 1:].any() and np.allclose(values, true, rtol=1e-6, atol=0.0)


def in_order(case, order):
    """The case with its readings sorted by electrode, or shuffled."""
    keys = [(row[0], row[2]) if order == "sorted" else case.draw.random() for row in case.rows]
    rows = sorted(range(len(keys)), key=keys.__getitem__)
    case.rows, case.r, case.rhoa = ([column[row] for row in rows] for column in (case.rows, case.r, case.rhoa))
    return case


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(("order", "seeds"), [(None, range(40)), ("sorted", range(10)), ("shuffled", range(10))])
def test_no_reading_comes_back_wrong_in_silence(tmp_path, writer, order, seeds):
    right = 0
    for seed in seeds:
        case = in_order(new_case(seed), order) if order else new_case(seed)
        (tmp_path / "survey").write_text(writer(case), newline=case.draw.choice(["\n", "\r\n"]))
        survey = bs.read_survey(tmp_path / "survey", spacing=case.spacing)
        right += (good := is_right(case, survey))
        assert good or any(cause in note for cause in case.causes for note in survey.notes), (seed, survey.notes)
    assert right > 0.8 * len(seeds)
