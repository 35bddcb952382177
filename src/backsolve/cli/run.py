"""backsolve run"""

from pathlib import Path

import click

from backsolve.cli import options
from backsolve.cli.resume import Resumable
from backsolve.cli.terminal import finish, naming, progress


@click.command(cls=Resumable)
@click.argument("case", type=options.PATH)
@options.folder
@click.option("--weight", metavar="W", help="A number or a rule, in place of the case's own.")
@options.uncertainty
@options.no_report
@options.overwrite
def run(case: Path, output: Path, weight: str | None, uncertainty: bool, no_report: bool, overwrite: bool) -> None:
    """Solve the inverse problem in a case file."""
    from backsolve.methods.driver import solve
    from backsolve.uncertainty.posterior import Posterior
    from backsolve.workflows import folder
    from backsolve.workflows.case import read_case

    job = read_case(case)
    rule = job.weight if weight is None else options.weight_rule(weight)
    with naming(case):
        result = solve(job.problem, job.method, weight=rule, max_iterations=job.max_iterations, progress=progress())
        if uncertainty:
            result = Posterior(job.problem, result).annotated()
    result = job.present(result)
    folder.save(result, output, report=not no_report, title=case.name, overwrite=overwrite)
    finish(result, output)
