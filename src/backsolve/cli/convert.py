"""backsolve convert"""

from pathlib import Path
from typing import Any

import click

from backsolve.cli import options
from backsolve.cli.terminal import say


@click.command()
@click.argument("file", type=options.PATH, metavar="IN")
@options.more_files
@click.argument("output", type=options.PATH, metavar="OUT")
@options.survey
@click.option(
    "--format",
    "form",
    type=click.Choice(["unified", "table", "res2dinv"], case_sensitive=False),
    help="The format of OUT. [default: table if OUT ends in .csv, else unified]",
)
@options.ip_unit
@options.overwrite
def convert(
    file: Path,
    more: tuple[Path, ...],
    output: Path,
    form: str | None,
    ip_unit: str | None,
    overwrite: bool,
    **reading: Any,
) -> None:
    """Write the survey in IN in the unified format of pyGIMLi, as a table, or as RES2DINV's general array.

    Several files make one survey. Each reading is written with its resistance, errors and IP value.
    """
    from backsolve.files.survey_output import export
    from backsolve.physics.resistivity.survey.ip_values import with_stated_unit

    survey = options.read_files([file, *more], reading).survey
    if survey.ip is None:
        options.refuse("a survey without IP values", "ip_unit")
    notes = export(survey if ip_unit is None else with_stated_unit(survey, ip_unit), output, overwrite, form)
    for note in (*survey.notes, *notes):
        say(note)
    say(f"Wrote {len(survey.readings)} readings to {output}")
