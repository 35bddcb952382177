"""backsolve example"""

from pathlib import Path

import click

from backsolve.cli import options
from backsolve.cli.shell import command_line
from backsolve.cli.terminal import say
from backsolve.errors import InputError


@click.command()
@click.argument("name", required=False)
@click.option("--output", "-o", type=options.PATH, metavar="DIR", help="The folder to write. [default: NAME]")
@click.option("--list", "listing", is_flag=True, help="Print the examples, one to a line.")
@options.overwrite
def example(name: str | None, output: Path | None, listing: bool, overwrite: bool) -> None:
    """Write the input files of an example, and print the command that solves it."""
    from backsolve.workflows.examples import summaries, write_example

    if listing == (name is not None):
        raise InputError("give either the name of an example, or --list")
    if name is None:
        for each, summary in summaries().items():
            say(f"{each:16}{summary}")
        return
    folder = output or Path(name)
    words = [*write_example(name, folder, overwrite), "-o", folder / "out"]
    say(f"Now run: {command_line(*words)}")
