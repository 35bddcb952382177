"""The command line. Commands import what they need when they run, so that help comes at once."""

import gc
import os
import sys

from backsolve.cli.app import app
from backsolve.cli.terminal import say
from backsolve.errors import InputError, SolveError


def main() -> None:
    # Start-up is much of a small job. Imports make no garbage, and OpenBLAS's threads would spin at their birth.
    gc.set_threshold(200_000, 20, 100)
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    try:
        app(prog_name="backsolve")
    except (InputError, SolveError) as error:
        say(f"Error: {error}", sys.stderr)
        sys.exit(2)
    except MemoryError:
        say("Error: the job needs more memory than this machine has", sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()
