"""backsolve convert"""

from pathlib import Path

import click

from backsolve.cli import options
from backsolve.cli.terminal import say


@click.command()
@click.argument("file", type=options.PATH, metavar="IN")
@click.argument("output", type=options.PATH, metavar="OUT")
@options.positions
@options.buried
@options.overwrite
def convert(
    file: Path,
    output: Path,
    electrodes: Path | None,
    topography: Path | None,
    spacing: float | None,
    buried: str | None,
    overwrite: bool,
) -> None:
    """Write the survey in IN as a table if OUT ends in .csv, else in the unified format.

    Every reading is written, with its resistance, half-space factor and error. Other columns, such as IP, are not.
    """
    from backsolve.files.surveys import read_survey, write_survey

    survey = options.with_buried(
        read_survey(file, electrodes=electrodes, topography=topography, spacing=spacing), buried
    )
    write_survey(survey, output, overwrite=overwrite)
    for note in survey.notes:
        say(note)
    if survey.topography is not None and output.suffix.lower() == ".csv":
        say("The table has the electrodes' heights, but not the topography between them.")
    say(f"Wrote {len(survey.readings)} readings to {output}")
