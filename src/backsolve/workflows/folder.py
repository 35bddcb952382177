"""The result folder."""

import os
import tempfile
from pathlib import Path

from backsolve.errors import InputError
from backsolve.files import exports
from backsolve.files.atomic import refuse_existing, replacing, write_text
from backsolve.files.store import RESULT_FILE, write_archive
from backsolve.inverse.result import Result

_OUTPUTS = (
    RESULT_FILE,
    "summary.json",
    "model.csv",
    "predicted.csv",
    "model.vtu",
    "model.png",
    "report.html",
)


def claim(folder: Path, overwrite: bool) -> None:
    """Refuse now, and not after the work, a folder that cannot or must not be written."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"{folder} cannot be the result folder: {nearest} is a file")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}") from None
    for name in _OUTPUTS:
        refuse_existing(folder / name, overwrite)


def save(
    result: Result,
    folder: str | os.PathLike[str],
    *,
    report: bool = True,
    title: str = "",
    overwrite: bool = False,
) -> None:
    """Write a result folder, which `load` opens. With `report` it gets model.png and report.html too."""
    path = Path(folder)
    claim(path, overwrite)
    write_archive(path / RESULT_FILE, result)
    for name in _OUTPUTS[1:]:
        (path / name).unlink(missing_ok=True)  # nothing of an earlier result may stand beside this one
    exports.write_model_tables(result, path)
    exports.write_predicted(result, path / "predicted.csv")
    exports.write_vtu(result, path / "model.vtu")
    exports.write_summary(result, path / "summary.json")
    if report:
        from backsolve.report.page import render

        picture, page = render(result, title)
        with replacing(path / "model.png") as draft:
            draft.write_bytes(picture)
        write_text(path / "report.html", page)
