"""backsolve info"""

import json
from pathlib import Path

import click

from backsolve.cli import options
from backsolve.cli.terminal import naming, say


@click.command()
@click.argument("file", type=options.PATH)
@options.positions
@options.buried
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def info(
    file: Path,
    electrodes: Path | None,
    topography: Path | None,
    spacing: float | None,
    buried: str | None,
    as_json: bool,
) -> None:
    """Say what the survey in FILE holds, and what an inversion would assume and drop."""
    from dataclasses import asdict, replace

    from backsolve.files.surveys import open_survey
    from backsolve.workflows.description import describe

    opened = open_survey(file, electrodes, topography, spacing)
    opened = replace(opened, survey=options.with_buried(opened.survey, buried))
    with naming(file):
        facts = asdict(describe(opened))
    if as_json:
        say(json.dumps(facts, indent=2))
        return
    warnings, median = facts.pop("warnings"), facts["median_rhoa"]
    for name, value in (facts | {"median_rhoa": "none" if median is None else f"{median:.6g} ohm m"}).items():
        say(f"{name:13} {value}")
    for warning in warnings:
        say(f"{'warning':13} {warning}")
