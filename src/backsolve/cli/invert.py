"""backsolve invert"""

from pathlib import Path

import click

from backsolve.cli import options
from backsolve.cli.terminal import Progress, finish, naming


@click.command()
@click.argument("file", type=options.PATH)
@options.folder
@click.option("--error", metavar="SHARE", help="The error of each reading, such as 3%. [default: the file's, else 3%]")
@options.weight
@options.buried
@options.no_report
@options.overwrite
def invert(
    file: Path,
    output: Path,
    error: str | None,
    weight: str | None,
    buried: str | None,
    no_report: bool,
    overwrite: bool,
) -> None:
    """Image the resistivity under the survey in FILE."""
    from backsolve.files.surveys import read_survey
    from backsolve.workflows import folder, inversion

    share, rule = options.fraction("--error", error), options.weight_rule(weight)
    survey = options.with_buried(read_survey(file), buried)
    folder.claim(output, overwrite)
    with naming(file):
        result = inversion.invert(survey, error=share, weight=rule, progress=Progress())
    folder.save(result, output, report=not no_report, title=file.name, overwrite=overwrite)
    finish(result, output)
