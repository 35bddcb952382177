"""Reading and writing surveys."""

import os
from pathlib import Path

from backsolve.files.atomic import refuse_existing, write_text
from backsolve.files.unified import format_unified, read_unified
from backsolve.physics.resistivity.survey import Survey


def read_survey(path: str | os.PathLike[str]) -> Survey:
    """Read a resistivity survey in the unified format."""
    return read_unified(Path(path))


def write_survey(survey: Survey, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a survey in the unified format."""
    refuse_existing(Path(path), overwrite)
    write_text(Path(path), format_unified(survey))
