"""backsolve invert"""

from pathlib import Path

import click

from backsolve.cli import options
from backsolve.cli.resume import Resumable
from backsolve.cli.terminal import finish, naming, progress


@click.command(cls=Resumable)
@click.argument("file", type=options.PATH)
@options.folder
@click.option("--error", metavar="SHARE", help="The error of each reading, such as 3%. [default: the file's, else 3%]")
@options.weight
@click.option(
    "--regularizer",
    type=click.Choice(["h1", "tv", "huber", "l2"], case_sensitive=False),
    default="h1",
    help="h1 is smooth (default), tv blocky, huber between the two; l2 stays near uniform ground.",
)
@click.option("--vertical-weight", default=1.0, help="Of vertical against horizontal change. Below 1 favours layers.")
@click.option("--robust", is_flag=True, help="Use Huber's misfit, which outliers sway less.")
@options.positions
@options.buried
@options.no_report
@options.overwrite
def invert(
    file: Path,
    output: Path,
    error: str | None,
    weight: str | None,
    regularizer: str,
    vertical_weight: float,
    robust: bool,
    electrodes: Path | None,
    topography: Path | None,
    spacing: float | None,
    buried: str | None,
    no_report: bool,
    overwrite: bool,
) -> None:
    """Image the resistivity under the survey in FILE."""
    from backsolve.files.surveys import read_survey
    from backsolve.workflows import folder, inversion

    share, rule = options.fraction("--error", error), options.weight_rule(weight)
    survey = options.with_buried(
        read_survey(file, electrodes=electrodes, topography=topography, spacing=spacing), buried
    )
    chosen = options.regularizer_named(regularizer, vertical_weight)
    with naming(file):
        result = inversion.invert(
            survey, error=share, weight=rule, regularizer=chosen, robust=robust, progress=progress()
        )
    folder.save(result, output, report=not no_report, title=file.name, overwrite=overwrite)
    finish(result, output)
