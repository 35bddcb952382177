"""Under mpiexec, rank 0 alone runs the command. The others join it for a command's solves, and print nothing."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import click

from backsolve.cli import shell
from backsolve.cli.terminal import say
from backsolve.files.inputs import remembering
from backsolve.parallel import ranks


def run(app: click.Group, solving: bool) -> None:
    """Run the command line on this rank. MPI is initialized only for a command that is `solving`, and not for help."""
    launch, helping = ranks.launch(), not sys.argv[1:] or bool({"-h", "--help", "--version"} & set(sys.argv[1:]))
    if launch is None or helping or not solving:
        ranks.run_alone()
        if launch is None or launch.first or (helping and launch.slurm_only):
            app(shell.arguments(), prog_name="backsolve")
        elif launch.slurm_only:  # the tasks of a step need not be running one command together
            say("This command is left to task 0 of the Slurm step; set BACKSOLVE_MPI=0 to run it here.", sys.stderr)
    elif ranks.rank() == 0:
        called: list[str] = []
        try:
            with ranks.collective(False):
                app(shell.arguments(), prog_name="backsolve", obj=called)
        finally:
            if not called:
                ranks.broadcast(lambda: None)
    elif (command := ranks.broadcast(_no_command)) is not None:
        name, parameters, origins, inputs = command
        context = click.Context(app.commands[name])
        context.params = parameters
        for parameter, origin in origins.items():
            context.set_parameter_source(parameter, origin)
        with context, remembering(inputs), open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
            click.Command.invoke(app.commands[name], context)


def _no_command() -> tuple[str, dict[str, Any], dict[str, Any], dict[str, bytes]] | None:
    """Stands for rank 0's side of the broadcast: a command's name, parameters, their sources and its input files."""
    return None


@contextmanager
def leading(context: click.Context, inputs: dict[str, bytes]) -> Iterator[None]:
    """Have the other ranks run this command's function too, on the input files that are known."""
    with ranks.collective(True):
        if ranks.count() > 1:
            context.obj.append(context.command.name)
            origins = {name: context.get_parameter_source(name) for name in context.params}
            ranks.broadcast(lambda: (context.command.name, context.params, origins, inputs))
        yield
