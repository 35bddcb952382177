"""The command line. Commands import what they need when they run, so that help comes at once."""

import gc
import os
import sys

from backsolve.cli import followers, shell
from backsolve.cli.app import app
from backsolve.cli.resume import Resumable
from backsolve.cli.terminal import say
from backsolve.errors import InputError, SolveError
from backsolve.parallel import ranks


def main() -> None:
    """Run the command in sys.argv, and turn a refusal into a message and an exit status."""
    # Start-up is much of a small job. Imports make no garbage, and OpenBLAS's threads would spin at their birth.
    gc.set_threshold(200_000, 20, 100)
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    shell.write_utf8()
    try:
        followers.run(app, solving=_solves(sys.argv[1:]))
    except (InputError, SolveError) as error:
        _end(f"Error: {error}", error, 2)
    except MemoryError as error:
        _end("Error: the job needs more memory than this machine has", error, 2)
    except KeyboardInterrupt as error:
        _end("Interrupted.", error, 130)
    finally:
        gc.freeze()


def _solves(arguments: list[str]) -> bool:
    """Whether the command is one that solves an inverse problem."""
    command = app.commands.get(next((word for word in arguments if not word.startswith("-")), ""))
    return isinstance(command, Resumable) or command is app.commands["resume"]


def _end(message: str, error: BaseException, status: int) -> None:
    ranks.report_fatal(lambda: say(message, sys.stderr), error, status)
    sys.exit(status)
