"""Runnable examples, with data from a finer mesh. A case is a TOML file here, and a function for its tables."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from backsolve.errors import unknown_name
from backsolve.files.atomic import refuse_existing, write_text
from backsolve.files.exports import write_table
from backsolve.workflows.examples import measured, pumping, sites, steady, systems, transient


@dataclass(frozen=True)
class _InstrumentExample:
    """An example whose input is an instrument's file, and which `invert` solves."""

    summary: str
    write: Callable[[Path], None]
    arguments: tuple[str, ...]
    """The arguments of `invert`. Those that are not options name the files that are written."""
    values: tuple[str, ...] = ()
    """Further arguments, which name no file."""


_MEASURED = {
    "hillside": _InstrumentExample(
        "A resistivity line over a clay lens and a boulder", measured.hillside, ("hillside.dat",)
    ),
    "ip": _InstrumentExample(
        "Induced polarization tells sulphides from a barren conductor", sites.sulphides, ("sulphides.dat", "--ip")
    ),
    "time-lapse": _InstrumentExample(
        "A salt plume sinks and spreads over four days",
        sites.plume,
        ("day1.dat", "day2.dat", "day3.dat", "day4.dat", "--time-lapse"),
    ),
    "water": _InstrumentExample(
        "A line on a lake bed, under water whose resistivity is found", sites.lake, ("lake.dat",), ("--water", "0")
    ),
    "known": _InstrumentExample(
        "A line with a borehole log and a known top of the bedrock",
        sites.borehole,
        ("line.dat", "--interfaces", "bedrock.csv", "--logs", "log.csv"),
    ),
    "closed": _InstrumentExample(
        "The section of a trunk, with a hollow and wet decay",
        sites.trunk,
        ("trunk.dat",),
        ("--closed", "--height", "inf"),
    ),
    "tank": _InstrumentExample(
        "A tank with a resistive bar and a conductive disc",
        measured.tank,
        ("data.mat", "--reference", "empty.mat", "--tank", "tank.toml"),
    ),
}
_CASES: dict[str, Callable[[], steady.Tables]] = {
    "aquifer": steady.aquifer,
    "pumping-tests": pumping.pumping_tests,
    "inclusions": steady.inclusions,
    "radiation": steady.radiation_profile,
    "boundary-flux": steady.boundary_flux,
    "source": steady.picture_source,
    "heat": transient.heat,
    "elastography": systems.elastography,
    "helmholtz": systems.helmholtz,
    "waves": systems.waves,
    "stokes": systems.stokes,
    "infiltration": systems.infiltration,
}


def _case(name: str) -> str:
    return files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8")


def summaries() -> dict[str, str]:
    """One line on each example, by name. That of a case is the first line of its file."""
    cases = {name: _case(name).partition("\n")[0].lstrip("# ") for name in _CASES}
    return {name: example.summary for name, example in _MEASURED.items()} | cases


def write_example(name: str, folder: Path, overwrite: bool) -> list[str | Path]:
    """Write an example's input into a folder. Returns the command line that solves it, without the output."""
    if name in _MEASURED:
        arguments = [word if word.startswith("--") else folder / word for word in _MEASURED[name].arguments]
        for path in arguments:
            if isinstance(path, Path):
                refuse_existing(path, overwrite)
        _MEASURED[name].write(folder)
        return ["invert", *arguments, *_MEASURED[name].values]
    if name not in _CASES:
        raise unknown_name("example", name, summaries())
    refuse_existing(folder / "case.toml", overwrite)
    tables = _CASES[name]()
    for file in tables:
        refuse_existing(folder / file, overwrite)
    for file, columns in tables.items():
        write_table(folder / file, columns)
    write_text(folder / "case.toml", _case(name))
    return ["run", folder / "case.toml"]
