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
@click.option(
    "--regularizer",
    type=click.Choice(["h1", "tv", "huber", "l2"], case_sensitive=False),
    default="h1",
    help="h1 is smooth (default), tv blocky, huber between the two; l2 stays near uniform ground.",
)
@click.option("--vertical-weight", default=1.0, help="Of vertical against horizontal change. Below 1 favours layers.")
@click.option("--robust", is_flag=True, help="Use Huber's misfit, which outliers sway less.")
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
    buried: str | None,
    no_report: bool,
    overwrite: bool,
) -> None:
    """Image the resistivity under the survey in FILE."""
    from backsolve.files.surveys import read_survey
    from backsolve.workflows import folder, inversion

    share, rule = options.fraction("--error", error), options.weight_rule(weight)
    survey = options.with_buried(read_survey(file), buried)
    chosen = options.regularizer_named(regularizer, vertical_weight)
    folder.claim(output, overwrite)
    with naming(file):
        result = inversion.invert(
            survey, error=share, weight=rule, regularizer=chosen, robust=robust, progress=Progress()
        )
    folder.save(result, output, report=not no_report, title=file.name, overwrite=overwrite)
    finish(result, output)
