"""backsolve resume, and what makes a command resumable."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from backsolve.cli import options
from backsolve.cli.followers import leading
from backsolve.cli.shell import command_line
from backsolve.cli.terminal import JOURNAL, Progress, finish, say
from backsolve.errors import InputError
from backsolve.files.atomic import refuse_existing, remove_drafts
from backsolve.files.inputs import as_given_in, remembering
from backsolve.files.job import CHECKPOINT, START, STATE, Job, damaged, read_start, write_start
from backsolve.files.lock import alone
from backsolve.files.outputs import claim
from backsolve.parallel import ranks


class Resumable(click.Command):
    """A command that keeps a checkpoint after every iteration.

    It must have --output and --overwrite, read its files through `files.inputs`, and pass `terminal.progress()` to
    `solve`. To resume is to run it again, on the files as they were, with each solve taken up where it stood.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["backsolve.arguments"] = tuple(args)
        return super().parse_args(ctx, args)

    def further_outputs(self, given: dict[str, Any]) -> list[str]:
        """The files that the command writes with these parameters, besides those of every result."""
        return []

    def invoke(self, ctx: click.Context) -> None:
        folder, overwrite = ctx.params["output"], ctx.params["overwrite"]
        claim(folder, overwrite, self.further_outputs(ctx.params))
        if (folder / CHECKPOINT / STATE).exists() and not overwrite:
            raise InputError(f"{folder} holds an unfinished run; use backsolve resume, or --overwrite to start again")
        self.work(ctx, Job(str(self.name), ctx.meta["backsolve.arguments"], os.getcwd()), folder, new=True)

    def work(self, ctx: click.Context, job: Job, folder: Path, new: bool) -> None:
        made = [path for path in (folder / CHECKPOINT, folder, *folder.parents) if not path.exists()]
        ctx.params |= {"output": folder, "overwrite": True}
        again = command_line("resume", folder)
        with alone(folder):
            if new:
                write_start(folder, job)
            try:
                self._run(ctx, job, folder)
            except KeyboardInterrupt as error:
                ranks.report_fatal(lambda: say(f"Interrupted. To go on: {again}", sys.stderr), error, 130)
                sys.exit(130)
            except Exception as error:
                begun = not (folder / CHECKPOINT / START).exists()
                if isinstance(error.__cause__, OSError):
                    raise InputError(f"{error}. When it can be: {again}") from None
                if new and not begun:  # it was refused, so it leaves no trace
                    with suppress(OSError):
                        (folder / CHECKPOINT / START).unlink()
                        for path in made:
                            path.rmdir()
                raise

    def _run(self, ctx: click.Context, job: Job, folder: Path) -> None:
        from backsolve.workflows.checkpoint import Journal

        remove_drafts(folder)
        remove_drafts(folder / CHECKPOINT)
        ctx.meta[JOURNAL] = journal = Journal(folder, job, Progress())
        try:
            with remembering(journal.inputs), leading(ctx, journal.inputs):
                super().invoke(ctx)
        except SystemExit as leaving:
            if leaving.code == 3:
                journal.finish()
            raise
        journal.finish()


@click.command()
@click.argument("folder", type=options.PATH, metavar="DIR")
@click.option("--weight", metavar="W", help="Go on from the last model with this weight, as invert takes it.")
@click.option("--output", "-o", type=options.PATH, metavar="DIR", help="Another folder for the results.")
@options.overwrite
@click.pass_context
def resume(ctx: click.Context, folder: Path, weight: str | None, output: Path | None, overwrite: bool) -> None:
    """Continue the run in DIR from its checkpoint.

    The run's input files are not needed again. A finished run can go on with a new --weight.
    """
    from backsolve.files.store import load
    from backsolve.workflows import checkpoint

    options.weight_rule(weight)
    job, finished, has_state = _last_job(folder)
    target = folder if output is None or output.resolve() == folder.resolve() else output
    if finished and weight is None and target == folder:
        say("This run has finished already.")
        finish(load(folder), folder)
        return
    group = ctx.find_root().command
    command = group.get_command(ctx, job.command) if isinstance(group, click.Group) else None
    if not isinstance(command, Resumable):
        raise damaged(folder / CHECKPOINT)
    if weight is not None:
        if not any(parameter.name == "weight" for parameter in command.params):
            raise InputError(f"backsolve {job.command} takes no --weight")
        end = job.arguments.index("--") if "--" in job.arguments else len(job.arguments)
        arguments = (*job.arguments[:end], f"--weight={weight}", *job.arguments[end:])
        job = Job(job.command, arguments, job.directory, job.token if has_state else job.follows)
    with command.make_context(job.command, list(job.arguments), ctx.parent) as inner:
        if finished or target != folder:
            claim(target, overwrite, command.further_outputs(inner.params))
        if target != folder:
            refuse_existing(target / CHECKPOINT / STATE, overwrite)
            checkpoint.copy(folder, target)
        inner.params = {name: _from(job.directory, value) for name, value in inner.params.items()}
        command.work(inner, job, target, new=weight is not None or target != folder)


def _last_job(folder: Path) -> tuple[Job, bool, bool]:
    """The folder's last job, whether it has finished, and whether the checkpoint belongs to it."""
    from backsolve.workflows.checkpoint import stored_job

    started = read_start(folder)
    try:
        stored = stored_job(folder)
    except InputError:
        if started is None:
            raise
        stored = None
    if stored is not None and (started is None or started.token == stored[0].token):
        return *stored, True
    if started is None:
        raise InputError(f"{folder} holds no checkpoint; start the run again")
    return started, False, False


def _from(directory: str, value: object) -> object:
    if isinstance(value, tuple):
        return tuple(_from(directory, item) for item in value)
    return as_given_in(directory, value) if isinstance(value, Path) else value
