"""Real pumping tests, through case files: python -m benchmarks.aquifers [FOLDER for the results]"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import backsolve as bs
from benchmarks.common import field_data, measure, print_table

_RATES = {"B2": 0.00653, "B3": 0.00594, "B4": 0.00625, "B5": 0.00604}


def korendijk_case(data: Path, folder: Path) -> Path:
    source = (data / "groundwater" / "classic_pumping_tests").resolve().as_posix()
    (folder / "wells.csv").write_text("well,x,y\npump,0,0\nh30,30,0\nh90,90,0\n")
    (case := folder / "korendijk.toml").write_text(f"""
        aquifer = {{ thickness = 7, time_unit = "d" }}
        wells.file = "wells.csv"
        observations.time_unit = "min"
        [[tests]]
        well = "pump"
        rate = 788
        files = {{ h30 = "{source}/piezometer_h30.txt", h90 = "{source}/piezometer_h90.txt" }}
    """)
    return case


def lauswiesen_case(data: Path, folder: Path, settings: str) -> Path:
    """The first 100 s are left out: the pumps start up to 50 s late, and the wells' own water is drawn first."""
    source = (data / "groundwater" / "lauswiesen").resolve().as_posix()
    tests = (f'[[tests]]\nwell = "{w}"\nrate = {rate}\nfile = "{source}/test_{w}.csv"' for w, rate in _RATES.items())
    head = f'wells.file = "{source}/wells.csv"\nobservations.start = 100'
    (case := folder / "lauswiesen.toml").write_text("\n".join([head, settings, *tests]))
    return case


def run(case: Path, output: Path) -> bs.Result:
    measure([sys.executable, "-m", "backsolve", "run", case, "--uncertainty", "--overwrite", "-o", output])
    return bs.load(output)


def _miss(result: bs.Result) -> float:
    return float(np.sqrt(np.mean((result.predicted - result.observed) ** 2)))


def main() -> None:
    data = field_data()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if sys.argv[1:] else scratch)
        folder.mkdir(parents=True, exist_ok=True)
        result = run(korendijk_case(data, folder), folder / "korendijk")
        ends = [result.unknowns["conductivity"].extras[end][0] for end in ("lower", "upper")]
        found = [f"{result['conductivity'][0]:.2f} ({ends[0]:.1f} to {ends[1]:.1f})", result["specific_storage"][0]]
        rows = [["backsolve", *found, _miss(result)], ["AQTESOLV", "66.09", 2.54e-5, 0.050]]
        print_table("Oude Korendijk", ["", "K (m/d)", "Ss (1/m)", "RMS (m)"], rows)

        field = (
            "aquifer.transmissivity = { length = 26, sd = 0.73 }\nobservations.sd = 0.005\nobservations.error = 0.03"
        )
        cases = {"uniform": "", "uniform-unpumped": "observations.pumped = false", "field": field}

        def row(name: str) -> list[object]:
            result = run(lauswiesen_case(data, folder, cases[name]), folder / name)
            own, volumes = result.unknowns["transmissivity"], result.mesh.volumes
            spread = own.extras["sd"] / own.values
            mean = volumes @ own.on_cells(np.log(own.values), result.mesh) / volumes.sum()
            sd = f"{spread.min():.2f} to {spread.max():.2f}" if len(spread) > 1 else f"{spread[0]:.2f}"
            return [name, result.status, mean, sd, np.log(result["storage"][0]), _miss(result), result.chi2]

        print_table("Lauswiesen", ["", "status", "mean ln T", "sd of ln T", "ln S", "RMS (m)", "chi2"], map(row, cases))


if __name__ == "__main__":
    main()
