"""Each column of a table beside a survey or a case is used, or named in a note or a refusal."""

from dataclasses import replace

import numpy as np
import pytest
from analytic import array

import backsolve as bs
from backsolve.files import knowledge
from backsolve.mesh.mesh import Mesh
from backsolve.workflows.case import read_case
from backsolve.workflows.case.pumping import read_drawdowns
from backsolve.workflows.case.table import CaseTable

NUMBERED = "a,b,m,n,r\n" + "".join(f"{i},{i + 3},{i + 1},{i + 2},5\n" for i in range(1, 6))
PLACED = "xa,xb,xm,xn,r\n" + "".join(f"{3 * i},{3 * i + 9},{3 * i + 3},{3 * i + 6},5\n" for i in range(5))
X, HILL = 3.0 * np.arange(8), np.array([40.0, 40.2, 40.9, 42.0, 42.4, 41.5, 41.1, 41.0])
EQUATION = """mesh.cells = [4, 4]
unknowns.k = {kind = "scalar", start = 1}
equation = {flux = "k * grad_u", dirichlet = 0}
experiments = [{source = 1}, {source = 2}]
observations.file = "table.csv"
"""
PUMPING = 'wells.file = "{wells}"\n[[tests]]\nwell = "P"\nrate = 0.01\nfile = "{readings}"\n'
ORDER = [3, 0, 7, 5, 1, 6, 2, 4]
TABLES = {
    "electrodes": {
        "label": [i + 1 for i in ORDER],
        "easting": X[ORDER],
        "northing": 0.5 * X[ORDER],
        "elevation": HILL[ORDER],
        "buried": [int(i == 4) for i in ORDER],
        "remote": [int(i == 7) for i in ORDER],
    },
    "topography": {"distance": X, "height": HILL},
    "interfaces": {"name": list("AAABB"), "x": [0, 9, 21, 0, 21], "depth": [1, 2, 1.5, 4, 5]},
    "logs": {"x": [6, 6, 9], "y": [1, 1, 2], "depth": [1, 2, 1], "resistivity": [90, 40, 70], "error": [0.2, 0.1, 0.3]},
    "regions": {
        "left": [2, 9],
        "right": [5, 14],
        "top": [0, 1],
        "bottom": [2, 3],
        "lower": [5, 8],
        "upper": [50, 80],
    },
    "observations": {"x": [0.2, 0.6], "y": [0.5, 0.4], "value": [1, 2], "sd": [0.1, 0.3], "experiment": [1, 2]},
    "wells": {"well": ["P", "A"], "x": [0, 12], "y": [0, 5], "radius": [0.1, 0.05]},
    "readings": {"well": list("AAAP"), "time": [10, 100, 1000, 100], "drawdown": [0.1, 0.4, 0.8, 2.0]},
}


def text_of(columns):
    rows = zip(*columns.values(), strict=True)
    return "".join(",".join(map(str, row)) + "\n" for row in [columns, *rows])


def outcome(folder, kind, text):
    """What the table gives, as plain lists, and the notes."""
    (path := folder / "table.csv").write_text(text, encoding="utf-8")
    notes, case = [], folder / "case.toml"
    if kind in ("electrodes", "topography"):
        (folder / "survey.csv").write_text(NUMBERED if kind == "electrodes" else PLACED)
        survey = bs.read_survey(folder / "survey.csv", **{kind: path})
        used = survey.readings[survey.readings >= 0]
        found, notes = [survey.electrodes[used], [] if survey.buried is None else survey.buried[used]], survey.notes
    elif kind == "observations":
        case.write_text(EQUATION)
        job = read_case(case)
        data = job.problem.observations
        found = [data.where, data.values, data.sd, data.experiment]
        notes = job.present(bs.solve(job.problem, max_iterations=1)).notes
    elif kind in ("wells", "readings"):
        for name in ("wells", "readings"):
            (folder / name).write_text(text_of(TABLES[name]))
        case.write_text(PUMPING.format(**{"wells": "wells", "readings": "readings", kind: path.name}))
        data, notes = read_drawdowns(CaseTable.read(case), "s")
        found = vars(data).values()
    else:
        table = getattr(knowledge, f"read_{kind}")(path, notes)
        return {name: np.asarray(column).tolist() for name, column in table.items()}, " ".join(notes)
    return [np.asarray(each).tolist() for each in found], " ".join(notes)


def misspelt(word, rng):
    at, letter = rng.integers(len(word)), rng.choice(list("bcfgjkpq"))
    head, tail = word[:at], word[at + 1 :]
    swapped = head + tail[:1] + word[at] + tail[1:]
    slips = [head + letter + tail, head + letter + word[at:], *[head + tail, swapped] * (len(word) > 3)]
    return str(rng.choice([slip for slip in slips if slip != word]))


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("seed", range(3))
def test_changed_columns_give_the_same_or_are_named(tmp_path, kind, seed):
    rng, given = np.random.default_rng(seed), TABLES[kind]
    expected, notes = outcome(tmp_path, kind, text_of(given))
    assert "not used" not in notes
    for change in ["reorder", "misspell", "rename", "add", "misspell", "rename"] * 8:
        columns, old = {str(name): given[name] for name in rng.permutation(list(given))}, str(rng.choice(list(given)))
        new = str(rng.choice(["Spalte", "colonne_7", "Messung (m)", f"{old}_gps", f"Field {old}", "von", "Kote"]))
        new = misspelt(old, rng) if change == "misspell" else new
        if change == "add":
            count = len(given[old])
            cells = [rng.uniform(1, 9, count).round(2), rng.choice(["wet", "dry"], count), [0] * count]
            columns[new] = cells[rng.integers(3)]
        elif change != "reorder":
            columns = {new if name == old else name: cells for name, cells in columns.items()}
        try:
            found, notes = outcome(tmp_path, kind, text_of(columns))
        except bs.InputError as error:
            assert change != "reorder" and new in str(error).replace(str(tmp_path), ""), columns
            continue
        assert found == expected or (change in ("misspell", "rename") and new in notes), columns
        assert change != "add" or new in notes, columns


@pytest.mark.parametrize(
    ("kind", "old", "new"),
    [
        ("electrodes", "elevation", "elevaton"),
        ("electrodes", "northing", "Y_UTM"),
        ("electrodes", "buried", "burried"),
        ("electrodes", "label", "Pflock"),
        ("topography", "height", "heigth"),
        ("interfaces", "x", "Abstand"),
        ("interfaces", "name", "Schicht"),
        ("interfaces", "depth", "dept"),
        ("logs", "error", "eror"),
        ("logs", "depth", "md"),
        ("regions", "left", "lfet"),
        ("regions", "bottom", "unten"),
        ("regions", "top", "from"),
        ("regions", "upper", "uper"),
        ("regions", "upper", "rho_upper"),
        ("observations", "sd", "stdev"),
        ("observations", "experiment", "run"),
        ("wells", "radius", "diameter"),
        ("readings", "drawdown", "drawdwn"),
    ],
)
def test_a_column_that_changes_the_meaning_is_refused_with_the_nearest_name(tmp_path, kind, old, new):
    text = text_of({new if name == old else name: cells for name, cells in TABLES[kind].items()})
    known = {"elevation": "z", "height": "z", "northing": "y"}.get(old, old)
    with pytest.raises(bs.InputError, match=f"'{new}'.*did you mean.*'{known}'"):
        outcome(tmp_path, kind, text)


@pytest.mark.parametrize(
    ("kind", "text", "extra", "cells"),
    [
        ("electrodes", text_of({"x": X}), "z_accuracy", HILL / 1000),
        ("electrodes", text_of({"x": X, "z": HILL}), "contact", [900, 410, 730, 220, 515, 380, 640, 1200]),
        ("electrodes", text_of({"easting": X, "northing": X}), "latitude", 50 + X / 1e5),
        ("electrodes", text_of({"id": range(1, 9), "x": X}), "Station", X[::-1]),
        ("electrodes", text_of({"x": X, "z": HILL}), "Borehole", list("AAAABBBB")),
        ("electrodes", text_of({"x": X, "z": HILL}), "OBJECTID", [i + 1 for i in ORDER]),
        ("electrodes", text_of({"x": X}), "lat", 50 + X / 1e5),
        ("electrodes", text_of({"x": X}), "antenna height", [1.8] * 8),
        ("interfaces", "x,depth\n0,2\n9,5\n20,4\n", "formation", ["till", "chalk", "marl"]),
        ("interfaces", "depth\n2\n5\n", "thickness", [2, 3]),
        ("regions", "top,bottom,rho\n0,2,50\n2,6,9\n", "Sw", [0.3, 1]),
        ("wells", text_of(TABLES["wells"]), "r", [0, 13]),
        ("logs", "x,z,rho\n1,-2,30\n1,-3,40\n", "measured depth", [2.1, 3.2]),
        ("regions", "top,lower,upper\n3,5,50\n", "rho_likely", [20]),
        ("topography", text_of({"x": X, "z": HILL}), "Point", range(8, 0, -1)),
        ("interfaces", "depth\n2\n5\n", "velocity", [800, 2400]),
        ("interfaces", "distance,depth\n0,2\n9,5\n", "chainage", [100, 109]),
        ("logs", "x,depth,rho\n1,2,30\n1,3,40\n", "gamma", [71, 80]),
        ("logs", "x,depth,rho\n1,2,30\n1,3,40\n", "Borehole", ["B1", "B1"]),
        ("regions", "top,upper\n3,50\n", "porosity", [0.3]),
        ("regions", "name,resistivity\nclay,50\n", "Sw", [0.3]),
    ],
)
def test_a_column_that_changes_nothing_is_only_noted(tmp_path, kind, text, extra, cells):
    longer = "".join(f"{line},{cell}\n" for line, cell in zip(text.splitlines(), [extra, *cells], strict=True))
    found, notes = outcome(tmp_path, kind, longer)
    assert found == outcome(tmp_path, kind, text)[0] and f"table.csv: These columns are not used: {extra}." in notes


@pytest.mark.parametrize("survey", [NUMBERED, PLACED], ids=["numbered", "placed"])
@pytest.mark.parametrize("header", ["Station", "Point", "Peg", "Elektrode", "Point ID", "PointNo"])
@pytest.mark.parametrize("cell", ["{}", "P{}", "10{:02d}"])
@pytest.mark.parametrize("order", [range(8), range(7, -1, -1), ORDER], ids=["up", "down", "mixed"])
def test_stations_order_the_electrodes(read, survey, header, cell, order):
    rows = "".join(f"{cell.format(i + 1)},{400000 + X[i]},{5000000 + X[i]},{HILL[i]}\n" for i in order)
    found = read(survey, electrodes=f"{header},Easting,Northing,Elevation\n{rows}")
    assert found.electrodes[:, 2].tolist() == HILL.tolist() and found.readings[0].tolist() == [0, 3, 1, 2]


def test_labels_with_a_letter_order_the_electrodes(read):
    found = read(PLACED, electrodes="name,x,z\n" + "".join(f"E{i + 5},{X[i] + 100},{HILL[i]}\n" for i in ORDER))
    assert found.electrodes[found.readings[0], 1].tolist() == HILL[[0, 3, 1, 2]].tolist()


@pytest.mark.parametrize("pair", [("Easting", "Northing"), ("Rechtswert", "Hochwert"), ("X_UTM", "Y_UTM")])
def test_map_coordinates_beside_x_are_left_out_together(read, pair):
    found = read(NUMBERED, electrodes=text_of({"x": X, pair[0]: 4e5 + 0.6 * X, pair[1]: 5e6 + 0.8 * X, "z": HILL}))
    assert found.electrodes.tolist() == np.column_stack([X, HILL]).tolist() and ", ".join(pair) in found.notes[-1]


def test_stations_that_start_again_for_each_file(read):
    rows = "".join(f"{line},{i + 1},{X[i]},{5 * line}\n" for line in (1, 2) for i in ORDER)
    found = read([NUMBERED, NUMBERED], electrodes=f"line,peg,x,y\n{rows}")
    assert found.electrodes[found.readings[[0, 5], 1], :2].tolist() == [[9, 5], [9, 10]]


@pytest.mark.parametrize("header", ["x,y,z\n", "Longitude,Latitude,Elevation\n", ""])
@pytest.mark.parametrize("kind", ["electrodes", "topography"])
def test_degrees_are_refused(read, kind, header):
    rows = "".join(f"{-122.3 + 3e-5 * i:.7f},{47.6 + 1e-5 * i:.7f},{HILL[i]}\n" for i in range(8))
    with pytest.raises(bs.InputError, match="degrees"):
        read(PLACED, **{kind: header + rows})


def test_millimetres_in_a_laboratory_are_no_degrees(read):
    for header, origin in (("x,y", 0.0), ("x (m),y (m)", 1.5)):
        found = read(NUMBERED, electrodes=header + "".join(f"\n{origin + 0.001 * i},{origin}" for i in range(8)))
        assert np.ptp(found.electrodes[:, 0]) == pytest.approx(0.007)


@pytest.mark.parametrize("kind", ["electrodes", "topography"])
@pytest.mark.parametrize("row", ["{x} {z} 0.0", "{n} {x} {z}", "{x} 0 {z}"])
@pytest.mark.parametrize("heights", [HILL, 40 + X / 4], ids=["hill", "slope"])
def test_three_columns_without_a_header(read, kind, row, heights):
    rows = "".join(row.format(n=i + 1, x=X[i], z=heights[i]) + "\n" for i in range(8))
    assert read(PLACED, **{kind: rows}).electrodes.tolist() == np.column_stack([X, heights]).tolist()


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (X, 0.75 * X),
        (X, 5e6 + HILL),
        (X, 9.0 * (np.arange(8) % 2)),
        (X, 1.0 * (np.arange(8) % 2)),
        (X, np.maximum(X - 10, 0) / 2),
        (X + 1000, HILL + 2000),
    ],
    ids=["oblique", "map", "zigzag", "staggered", "bent", "local grid"],
)
def test_level_ground_without_a_header_stays_level(read, x, y):
    found = read(NUMBERED, electrodes="".join(f"{a} {b} 0\n" for a, b in zip(x, y, strict=True)))
    assert found.electrodes.tolist() == np.column_stack([x, y, 0 * x]).tolist()


def test_a_level_topography_without_a_header_is_no_cliff(read):
    assert not read(PLACED, topography="".join(f"{0.6 * x} {0.8 * x} 0\n" for x in X)).electrodes[:, -1].any()


def test_two_unknown_columns_may_be_the_sides_of_a_layer(tmp_path):
    with pytest.raises(bs.InputError, match=r"'von'.*did you mean"):
        outcome(tmp_path, "regions", "von,bis,top,bottom,rho\n4,9,0,2,50\n")


def test_terrain_files(read):
    tape = read(PLACED, topography="; TRN file\nunit=Meters\n2\n0, 10\n5, 13\n;a bench\n25, 13\n")
    np.testing.assert_allclose(tape.electrodes[[1, 2, 7]], [[2.4, 11.8], [5, 13], [20, 13]])
    level = read(PLACED, topography=";TRN File\r\nUnit = feet\r\n1\r\n0 100\r\n100 110\r\n")
    np.testing.assert_allclose(level.electrodes, np.column_stack([X, 30.48 + X / 10]))
    with pytest.raises(bs.InputError, match="height changes by more"):
        read(PLACED, topography="unit=meters\n2\n0,0\n1,5\n30,5\n")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Chainage (m),depth\n0,1\n9,2\n20,3\n", None),
        ("id,x,depth\n1,0,1\n2,9,2\n3,20,3\n", None),
        ("borehole,x,depth\nBH7,0,1\nBH2,9,2\nBH4,20,3\n", None),
        ("layer,x,depth\nclay,0,1\nsand,9,2\nrock,20,3\n", ["clay", "sand", "rock"]),
        ("name,x,depth\nclay,0,1\n,9,2\nrock,20,3\n", ["clay", "clay", "rock"]),
    ],
)
def test_the_rows_of_each_interface(tmp_path, text, names):
    found = outcome(tmp_path, "interfaces", text)[0]
    assert found.pop("name", None) == names and found == {"x": [0, 9, 20], "depth": [1, 2, 3]}


def test_levels_that_share_a_name_stay_apart(tmp_path):
    assert outcome(tmp_path, "interfaces", "name,depth\nclay,1\nclay,4\n,6\n")[0] == {"depth": [1, 4, 6]}


def test_the_sides_of_a_region_by_other_names(tmp_path):
    found = outcome(tmp_path, "regions", "Depth_Top (cm),bottom depth,rho\n50,2,30\n")[0]
    assert found == {"top": [0.5], "bottom": [2], "resistivity": [30]}


def test_the_file_of_one_well_may_not_name_several(tmp_path):
    outcome(tmp_path, "readings", text_of(TABLES["readings"]))
    case = (tmp_path / "case.toml").read_text().replace('file = "table.csv"', 'files.A = "table.csv"')
    (tmp_path / "case.toml").write_text(case)
    with pytest.raises(bs.InputError, match="column 'well' names several"):
        read_case(tmp_path / "case.toml")


def test_units_of_observations_are_not_converted_in_silence(tmp_path):
    notes = outcome(tmp_path, "observations", "x (km),y (m),value,sd (%),experiment\n0.2,0.5,1,5,1\n0.4,0.5,1,5,2\n")[1]
    assert "x (km), sd (%) are taken as they stand" in notes


@pytest.fixture(scope="module")
def slope():
    """Uniform ground that rises from a height of 200 by 1 in 5."""
    plan = array("wenner", 12)
    x = plan.electrodes[:, 0]
    return bs.simulate(replace(plan, electrodes=np.column_stack([x, 200 + x / 5])), noise=0.01)


@pytest.mark.parametrize("z", [202.0, [201.0, 198.0], 0.0], ids=["collar", "own height", "other datum"])
def test_logs_with_a_height_and_a_depth(slope, z):
    logs = {"x": 10.0, "y": 3.0, "z": z, "depth": [1.0, 4.0], "resistivity": 100}
    result = bs.invert(slope, logs=logs)
    assert np.sort(result.stages["logs"].labels["z"]) == pytest.approx([198, 201], abs=0.5)
    notes = " ".join(result.notes)
    assert f"placed by their {'heights' if np.ndim(z) else 'depths'}" in notes and "column y of the logs" in notes


def test_an_interface_below_the_heights_of_the_ground(slope):
    given = {"x": [0.0, 22.0], "depth": 2.0}
    both, plain = (bs.invert(slope, interfaces=table) for table in (given | {"z": [200, 204.4]}, given))
    np.testing.assert_array_equal(both.overlays["interfaces"], plain.overlays["interfaces"])


def test_depths_in_a_given_mesh_count_from_its_surface(slope):
    box = bs.grid((50, 24), size=(50, 24), simplices=True)
    x, z = (box.points - [14, 24]).T
    mesh = Mesh(np.column_stack([x, 200 + x / 5 + z]), box.cells)
    logs, regions = {"x": 10.4, "depth": [1.5, 6.5], "resistivity": 100}, {"top": 10, "resistivity": 111}
    result = bs.invert(slope, mesh=mesh, logs=logs, regions=regions)
    assert np.sort(result.stages["logs"].labels["z"]) == pytest.approx([195.6, 200.6], abs=0.3)
    deep = 200 + mesh.centres[:, 0] / 5 - mesh.centres[:, 1] > 10
    np.testing.assert_array_equal(np.isclose(result["resistivity"], 111, rtol=1e-9), deep)


def test_the_ground_of_a_3d_mesh_is_not_the_floor_of_its_cave():
    from backsolve.physics.resistivity.bodies.placement import ground_heights

    box = bs.grid((4, 4, 4), simplices=True)
    cells = box.cells[np.abs(box.centres - 0.375).max(axis=1) > 0.125]
    tilt = box.points[:, :2] @ [0.2, 0.1]
    np.testing.assert_allclose(ground_heights(Mesh(box.points + np.outer(tilt, [0, 0, 1]), cells)), 1 + tilt)


def test_a_closed_body_takes_no_topography(read, command):
    rim = np.exp(2j * np.pi * np.arange(8) / 8)
    survey = read(NUMBERED, electrodes=text_of({"x": rim.real, "z": rim.imag}), topography="x,z\n-2,0\n0,1\n2,0\n")
    with pytest.raises(bs.InputError, match=r"closed body has no ground surface.* --topography"):
        bs.invert(survey, closed=True, height=0.1)
    ring = replace(survey, electrodes=np.column_stack([rim.real, rim.imag - 1]))
    assert "the topography is not used" in " ".join(bs.invert(ring, closed=True, height=0.1).notes)
    done = command(
        "invert", "survey", "--electrodes", "electrodes", "--closed", "--topography", "topography", "-o", "out"
    )
    assert done.returncode == 2 and "--closed does not go with --topography" in done.stderr


def test_a_later_date_on_other_electrodes():
    survey = bs.simulate(array("wenner", 14), noise=0.01)
    first, x = bs.invert(survey), survey.electrodes[:, 0]
    hill = np.column_stack([x, 1.5 * (np.abs(x - 13) < 6)])
    for electrodes in (survey.electrodes / 2, survey.electrodes * 2, survey.electrodes * 1.1, hill):
        with pytest.raises(bs.InputError, match="not where those of the first date are"):
            bs.time_lapse(first, [replace(survey, electrodes=electrodes)])
    rolled = bs.time_lapse(first, [replace(survey, electrodes=survey.electrodes + np.array([8, 0]))], error=0.02)
    assert "4 of its electrodes are where no earlier date has one" in " ".join(rolled.notes)


def test_notes_reach_the_terminal_and_the_report(command, tmp_path, slope):
    bs.write_survey(slope, tmp_path / "line.ohm")
    tables = {
        "electrodes": text_of({"x": slope.electrodes[:, 0], "z": slope.electrodes[:, 1], "crew": ["north"] * 12}),
        "topography": "x,z,vegetation\n-10,198,grass\n40,208,scrub\n",
        "interfaces": "depth,picked_by\n2,radar\n",
        "logs": "x,depth,rho,gamma\n9,1,100,64\n",
        "regions": "top,upper,porosity\n3,500,0.2\n",
    }
    for name, text in tables.items():
        (tmp_path / name).write_text(text)
    said = command("invert", "line.ohm", "-o", "out", *(word for name in tables for word in (f"--{name}", name))).stdout
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    for column in ("crew", "vegetation", "picked_by", "gamma", "porosity"):
        assert f"not used: {column}." in said and f"not used: {column}." in report


def test_errors_under_another_name_are_only_noted_if_the_weight_is_given(tmp_path):
    (tmp_path / "table.csv").write_text("x,y,value,error,experiment\n0.2,0.5,1,0.1,1\n0.6,0.4,2,0.3,2\n")
    (tmp_path / "case.toml").write_text(EQUATION + "solve.weight = 1.0\n")
    job = read_case(tmp_path / "case.toml")
    assert "not used: error." in " ".join(job.present(bs.solve(job.problem, max_iterations=1)).notes)
