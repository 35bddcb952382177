"""The result folder."""

import os
from contextlib import suppress
from pathlib import Path

from backsolve.arrays import Array
from backsolve.errors import InputError
from backsolve.files import exports
from backsolve.files.atomic import removing, replacing, write_text
from backsolve.files.outputs import OUTPUTS, RESULT_FILE, SERIES_FOLDER, claim
from backsolve.files.series import series_files, write_series
from backsolve.files.store import load, write_archive
from backsolve.inverse.result import Result
from backsolve.parallel import ranks

__all__ = ["claim", "save"]


def save(
    result: Result,
    folder: str | os.PathLike[str],
    *,
    report: bool = True,
    title: str = "",
    overwrite: bool = False,
) -> None:
    """Write a result folder, which `load` opens: result.npz, summary.json, CSV tables and model.vtu.

    A result with later dates also gets change.csv, and series.pvd for ParaView.

    Under mpiexec, rank 0 writes and the others wait for it.

    Args:
        result: What `solve`, `invert` or `invert_tank` returned.
        folder: The folder to write. It is made if it does not exist.
        report: Whether to draw model.png and report.html too. Default: True.
        title: The name of the job in the report. Default: none.
        overwrite: Whether to replace a result that the folder holds already. Default: False.

    Raises:
        InputError: The folder holds a result and `overwrite` is false, or it cannot be written. If a file of an
            earlier result cannot be replaced, as when another program holds it open, that result stays whole.
    """
    ranks.write_once(folder, lambda: _write(result, Path(folder), report, title, overwrite))


def _tables(result: Result) -> dict[str, dict[str, Array]]:
    return exports.model_tables(result) | exports.data_tables(result)


def _write(result: Result, path: Path, report: bool, title: str, overwrite: bool) -> None:
    tables = _tables(result)
    claim(path, overwrite, [*tables, *series_files(result)])
    earlier: set[str] = set()
    with suppress(InputError):
        stored = load(path)
        earlier = {*_tables(stored), *series_files(stored)} - set(OUTPUTS)
    with removing(path / name for name in (*OUTPUTS[1:], *earlier)):  # no earlier file may stand beside this result
        write_archive(path / RESULT_FILE, result)
    if any(name.startswith(f"{SERIES_FOLDER}/") for name in earlier):
        with suppress(OSError):  # it stays if the user has files in it
            (path / SERIES_FOLDER).rmdir()
    for name, columns in tables.items():
        exports.write_table(path / name, columns)
    write_series(result, path)
    exports.write_vtu(result, path / "model.vtu")
    exports.write_images(result, path)
    exports.write_summary(result, path / "summary.json")
    if report:
        from backsolve.report.page import render

        picture, page = render(result, title)
        with replacing(path / "model.png") as draft:
            draft.write_bytes(picture)
        write_text(path / "report.html", page)
