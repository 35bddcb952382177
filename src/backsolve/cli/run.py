"""backsolve run"""

from pathlib import Path

import click

from backsolve.cli import options
from backsolve.cli.terminal import Progress, finish, naming


@click.command()
@click.argument("case", type=options.PATH)
@options.folder
@options.no_report
@options.overwrite
def run(case: Path, output: Path, no_report: bool, overwrite: bool) -> None:
    """Solve the inverse problem in a case file."""
    from backsolve.methods.driver import solve
    from backsolve.workflows import folder
    from backsolve.workflows.case import read_case

    job = read_case(case)
    folder.claim(output, overwrite)
    with naming(case):
        result = solve(
            job.problem, job.method, weight=job.weight, max_iterations=job.max_iterations, progress=Progress()
        )
    folder.save(result, output, report=not no_report, title=case.name, overwrite=overwrite)
    finish(result, output)
