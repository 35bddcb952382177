"""The files of a result folder, and whether they may be written."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

from backsolve.errors import InputError
from backsolve.files.atomic import refuse_existing

RESULT_FILE = "result.npz"
OUTPUTS: tuple[str, ...] = (
    RESULT_FILE,
    "summary.json",
    "model.csv",
    "predicted.csv",
    "model.vtu",
    "model.png",
    "report.html",
)
OUTPUTS += ("image.npy", "classes.npy")
CHANGE, SERIES, SERIES_FOLDER = "change.csv", "series.pvd", "series"


def stage_table(stage: str) -> str:
    """The file with the fit of a survey's "ip", "logs" or "dates"."""
    return f"predicted_{stage}.csv"


def claim(folder: Path, overwrite: bool, further: Iterable[str] = ()) -> None:
    """Refuse now, and not after the work, a folder that cannot or must not be written.

    `further` names the files that this result has besides those of every result.
    """
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"{folder} cannot be the result folder: {nearest} is a file")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}") from None
    for name in (*OUTPUTS, *further):
        refuse_existing(folder / name, overwrite)
