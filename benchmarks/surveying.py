"""IP, change over time, water, known ground and closed bodies: python -m benchmarks.surveying [PART...]

The parts are ip, change, tracer, water, bodies, interfaces and times. Without any, all but `times` are run.
"""

import compileall
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np

import backsolve as bs
from backsolve.arrays import Array
from benchmarks.common import Measured, alternate, field_data, measure, peer, print_table, speedup_text

Rows = Iterator[list[object]]
CHANGES: dict[str, Callable[[Array], Array]] = {
    "shallow box": lambda x: 1.0 * ((abs(x[0] - 38) < 6) & (abs(x[1] + 2.5) < 1.5)),
    "deep box": lambda x: 1.0 * ((abs(x[0] - 28) < 7) & (abs(x[1] + 5.5) < 2.5)),
    "plume": lambda x: np.exp(-(((x[0] - 33) / 8) ** 2) - ((x[1] + 3.5) / 3) ** 2),
    "wetting front": lambda x: 1.0 * (x[1] > -1.5 - 0.5 * np.sin(x[0] / 7)),
}
"""The shapes of a change, from 0 to 1."""


def line(array: str, count: int = 32) -> bs.Survey:
    """Electrodes 2 m apart."""
    shapes = {
        "Wenner": [(0, 3 * a, a, 2 * a) for a in range(1, count)],
        "dipole-dipole": [(a, 0, (n + 1) * a, (n + 2) * a) for a in (1, 2, 3) for n in range(1, 7)],
    }[array]
    readings = [np.add(first, shape) for shape in shapes for first in range(count - max(shape))]
    return bs.Survey(np.column_stack([2.0 * np.arange(count), np.zeros(count)]), np.array(readings))


def image_error(result: bs.Result, wrong: Array) -> float:
    """The root mean square, by area, under the middle 56 m of a `line` and down to 9 m."""
    x, z = result.mesh.centres.T
    return float(np.sqrt(np.average(wrong**2, weights=result.mesh.volumes * (abs(x - 31) < 28) * (z > -9))))


def centre(points: Array, weights: Array) -> str:
    return ", ".join(f"{value:.5g}" for value in np.round(np.average(points, axis=0, weights=weights), 2))


def ubc_model(folder: Path) -> tuple[Array, Array]:
    """The centres of UBC's cells, as x and height, and their chargeabilities."""
    words, centres = iter((folder / "468MESH.DAT").read_text().split()), []
    for _ in range(2):
        count, edges = int(next(words)), [float(next(words))]
        for _ in range(count):
            end, cells = float(next(words)), int(next(words))
            edges += np.linspace(edges[-1], end, cells + 1)[1:].tolist()
        centres.append(np.convolve(edges, [0.5, 0.5], "valid"))
    x, depth = np.meshgrid(*centres)
    return np.column_stack([x.ravel(), -depth.ravel()]), np.array(
        (folder / "IPMODA.CHG").read_text().split()[2:], float
    )


def ip() -> None:
    folder = field_data() / "ert" / "ubc" / "century"
    century = bs.join_surveys([bs.read_survey(folder / name) for name in ("46800POT.OBS", "46800IP.OBS")])
    surveys = {"Century 46800": century, "Schleiz": bs.read_survey(field_data() / "ert" / "ip" / "schleizTDIP.dat")}
    results = {name: bs.invert(survey, ip=True) for name, survey in surveys.items()}
    rows = ([name, result.chi2, result.stages["ip"].chi2, result.message] for name, result in results.items())
    print_table("Induced polarization", ["survey", "chi2", "chi2 of IP", "message"], rows)
    points, theirs = ubc_model(folder / "46800E_reference")
    seen = (abs(points[:, 0] - 27600) < 1400) & (points[:, 1] > -400)
    points, theirs, result = points[seen], theirs[seen], results["Century 46800"]
    nearest = np.linalg.norm(points[:, None] - result.mesh.centres, axis=2).argmin(axis=1)
    models = {"backsolve": result["chargeability"][nearest], "UBC": theirs}
    halves = {"west": points[:, 0] < 27400, "east": points[:, 0] > 27400}
    bodies = ((side, name, values * half) for side, half in halves.items() for name, values in models.items())
    rows = ([side, name, m.max(), centre(points, m > 0.5 * m.max())] for side, name, m in bodies)
    print_table("Century on UBC's cells", ["body", "model", "greatest", "centre of the cells over half that"], rows)
    print(f"\nCorrelation: {np.corrcoef(*models.values())[0, 1]:.2f}")


def change_error(array: str, shape: Callable[[Array], Array], seeds: int = 3, stated: float | None = 0.04) -> float:
    """Over that of separate inversions with the `stated` error, as the geometric mean of several draws."""
    grounds = (lambda x, k=k: (100 + 40 * np.cos(x[0] / 8)) * k ** shape(x) for k in (1, 0.94))
    exact, ratios = [bs.simulate(line(array), ground) for ground in grounds], []
    for random in map(np.random.default_rng, range(seeds)):
        lasting = random.normal(0.0, 0.04, len(exact[0].readings))
        before, after = (
            replace(each, resistance=each.resistance * np.exp(random.normal(lasting, 0.005)), error=stated)
            for each in exact
        )
        first = bs.invert(before)
        found = bs.time_lapse(first, [after])["ratio_2"], bs.invert(after)["resistivity"] / first["resistivity"]
        ours, separate = (image_error(first, np.log(each / 0.94 ** shape(first.mesh.centres.T))) for each in found)
        ratios.append(ours / separate)
    return geometric_mean(ratios)


def change() -> None:
    arrays = ["dipole-dipole", "Wenner"]
    cases = [(array, stated) for stated in (0.04, None) for array in arrays]
    rows = ([name, *(change_error(a, shape, stated=s) for a, s in cases)] for name, shape in CHANGES.items())
    arrays += [f"{array}, no stated errors" for array in arrays]
    print_table("A change of 6 %: the error over that of separate inversions", ["change", *arrays], rows)


def tracer() -> None:
    files = sorted((field_data() / "ert" / "unified" / "alert").glob("*.dat"))
    surveys = [bs.read_survey(file) for file in files]
    result = bs.time_lapse(bs.invert(surveys[0]), surveys[1:])

    def rows() -> Rows:
        for number, survey in enumerate(surveys[1:], 2):
            separate = bs.invert(survey)["resistivity"] / result["resistivity"]
            for name, ratio in (("time-lapse", result[f"ratio_{number}"]), ("separate", separate)):
                low, high = result.mesh.volumes * (ratio < 0.5), result.mesh.volumes * (ratio > 2.0)
                where = centre(result.mesh.centres, low) if low.any() else ""
                yield [files[number - 1].stem, name, where, low.sum(), high.sum(), ratio.min(), ratio.max()]

    header = ["date", "method", "centre of the halved ground", "m² halved", "m² doubled", "least", "greatest"]
    print_table("The ALERT tracer", header, rows())


def water() -> None:
    pond = bs.read_survey(field_data().parent / "cases" / "surveys" / "pond.ohm")
    lake = bs.read_survey(field_data() / "ert" / "unified" / "lake.ohm")

    def rows() -> Rows:
        for name, survey, given in (
            ("pond, water given", pond, {"water": (0.0, 10.0)}),
            ("pond, water free", pond, {"water": 0.0}),
            ("lake, water free", lake, {"water": 0.0}),
            ("lake, water free, errors of 3 %", lake, {"water": 0.0, "error": 0.03}),
        ):
            result = bs.invert(survey, **given)
            yield [name, result.chi2, result["water"][0], *np.percentile(result["resistivity"], [0, 50, 100])]

    print_table("Water, in Ω·m", ["survey", "chi2", "water", "least of the bed", "median", "greatest"], rows())


def bodies() -> None:
    ring = bs.read_survey(field_data().parent / "cases" / "surveys" / "ring.ohm")
    folder = field_data() / "ert" / "protocol" / "column"
    column = bs.read_survey(folder / "protocol.dat", electrodes=folder / "elec.csv")
    results = {"ring": bs.invert(ring, closed=True), "column": bs.invert(column, mesh=folder / "mesh.msh")}
    rows = (
        [name, len(each["resistivity"]), each.chi2, *(f"{v:.4g}" for v in np.percentile(each["resistivity"], [0, 100]))]
        for name, each in results.items()
    )
    print_table("Closed bodies, in Ω·m", ["body", "cells", "chi2", "least", "greatest"], rows)


def interfaces() -> None:
    tables = {"true": {"depth": 4.0}, "2 m too high": {"depth": 2.0}, "3 m too low": {"depth": 7.0}}
    tables["dipping across it"] = {"x": [0.0, 62.0], "depth": [1.0, 9.0]}

    def rows() -> Rows:
        for array in ("dipole-dipole", "Wenner"):
            for bottom in (20.0, 500.0):
                survey, errors = bs.simulate(line(array), layers=[(4.0, bottom)], noise=0.02), []
                for table in (None, *tables.values()):
                    result = bs.invert(survey, interfaces=table)
                    true = np.where(result.mesh.centres[:, 1] > -4.0, 100.0, bottom)
                    errors.append(image_error(result, np.log(result["resistivity"] / true)))
                yield [array, bottom, *(error / errors[0] for error in errors[1:])]

    print_table("An interface: the error over that without one", ["array", "Ω·m below", *tables], rows())


def command(scratch: str, *arguments: object) -> Measured:
    words = [sys.executable, "-m", "backsolve", "invert", "-o", f"{scratch}/out", "--no-report", "--overwrite"]
    run, summary = measure([*words, *arguments]), json.loads(Path(scratch, "out", "summary.json").read_text())
    found = {name: round(summary[name], 2) for name in ("chi2", "chi2_ip") if name in summary}
    return replace(run, found=found, failure="" if summary["status"] == "fitted" else "did not fit")


def gimli(file: Path) -> Measured:
    """With its chi2, which shows that it has fitted."""
    run = measure([*peer("gimli_ip.py"), file], BERT_NUM_THREADS=str(os.cpu_count()))
    return replace(
        run, found={name: round(value, 2) for name, value in json.loads(run.output.splitlines()[-1]).items()}
    )


def ip_times(scratch: str, rounds: int) -> None:
    schleiz, folder = field_data() / "ert" / "ip" / "schleizTDIP.dat", field_data() / "ert" / "ubc" / "century"
    jobs = {"Schleiz": (schleiz, "--ip"), "Century": (folder / "46800POT.OBS", "--ip", folder / "46800IP.OBS")}
    command(scratch, *jobs["Schleiz"])  # compiles the kernels
    for name, arguments in jobs.items():
        programs = {"DC": partial(command, scratch, arguments[0]), "DC and IP": partial(command, scratch, *arguments)}
        runs = alternate(programs | ({"pyGIMLi": partial(gimli, schleiz)} if name == "Schleiz" else {}), rounds)
        rows = ([key, each, speedup_text(runs["DC and IP"], each), each.median.found] for key, each in runs.items())
        print_table(f"{name}, as whole processes", ["job", "s", "over our DC and IP", "fit"], rows)
        print(f"\nIP adds {100 * (runs['DC and IP'].median.seconds / runs['DC'].median.seconds - 1):.0f} %.")


def series_times(scratch: str) -> None:
    """A plume that crosses the line, seen at 5 dates or at 50. Each is run once."""

    def run(count: int) -> Measured:
        files = [Path(scratch, f"{count}-{date}.ohm") for date in range(count)]
        for date, file in enumerate(files):

            def ground(x: Array, date: int = date) -> Array:
                return 100.0 * 0.6 ** (bool(date) * CHANGES["plume"](x + np.array([[20 - 40 * date / count], [0]])))

            bs.write_survey(bs.simulate(line("dipole-dipole"), ground, noise=0.005, seed=date), file)
        return command(scratch, *files, "--time-lapse")

    few, many = run(5), run(50)
    rows = [[5, few.seconds, few.megabytes, few.failure], [50, many.seconds, many.megabytes, many.failure]]
    print_table("A series, as a whole process", ["dates", "s", "MB", "failure"], rows)
    print(f"\n{many.seconds / few.seconds:.1f} times the time, and {many.megabytes / few.megabytes:.2f} the memory.")


def times() -> None:
    compileall.compile_dir(Path(bs.__file__).parent, quiet=1)  # as pip does, and did for the peer
    with tempfile.TemporaryDirectory() as scratch:
        ip_times(scratch, int(os.environ.get("BACKSOLVE_ROUNDS", "3")))
        series_times(scratch)


PARTS = {part.__name__: part for part in (ip, change, tracer, water, bodies, interfaces, times)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(f"The parts are: {', '.join(PARTS)}")
    for chosen in sys.argv[1:] or list(PARTS)[:-1]:
        PARTS[chosen]()
