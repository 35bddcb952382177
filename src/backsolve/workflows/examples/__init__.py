"""Runnable cases. Each is a TOML file here, and a function that makes its data on a finer mesh."""

from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

from backsolve.arrays import Array
from backsolve.errors import unknown_name
from backsolve.files.atomic import refuse_existing, write_text
from backsolve.files.exports import write_table
from backsolve.workflows.examples import pumping, steady, transient

_TABLES: dict[str, Callable[[], dict[str, dict[str, Array]]]] = {
    "aquifer": steady.aquifer,
    "pumping-tests": pumping.pumping_tests,
    "inclusions": steady.inclusions,
    "radiation": steady.radiation_profile,
    "boundary-flux": steady.boundary_flux,
    "source": steady.picture_source,
    "heat": transient.heat,
}


def _case(name: str) -> str:
    return files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8")


def summaries() -> dict[str, str]:
    """The first line of each case file."""
    return {name: _case(name).partition("\n")[0].lstrip("# ") for name in _TABLES}


def write_example(name: str, folder: Path, overwrite: bool) -> None:
    if name not in _TABLES:
        raise unknown_name("example", name, _TABLES)
    refuse_existing(folder / "case.toml", overwrite)
    tables = _TABLES[name]()
    for file in tables:
        refuse_existing(folder / file, overwrite)
    for file, columns in tables.items():
        write_table(folder / file, columns)
    write_text(folder / "case.toml", _case(name))
