"""What a command prints."""

import errno
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import click

from backsolve.errors import InputError
from backsolve.progress import log

if TYPE_CHECKING:
    from backsolve.inverse.result import Record, Result

JOURNAL = "backsolve.journal"


def say(text: str, stream: TextIO | None = None) -> None:
    """Print text as text: control characters from a user's file must not steer the terminal."""
    stream = stream or sys.stdout
    plain = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
    encoding = stream.encoding or "utf-8"
    try:
        print(plain.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows reports a closed pipe as the latter
            raise
        # The reader has gone, but the work is still wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def naming(*files: Path) -> Iterator[None]:
    """Put the file's name before a complaint about what it holds."""
    try:
        yield
    except InputError as error:
        if isinstance(error.__cause__, OSError):  # about another file
            raise
        raise InputError(f"{' + '.join(map(str, files))}: {error}") from None


class _Announcer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), sys.stderr)


@contextmanager
def announcing() -> Iterator[None]:
    """Print the size of a job and word of its long phases, as they are logged."""
    handler, level = _Announcer(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


class Progress:
    """A line for each iterate, as it comes."""

    def __call__(self, record: "Record") -> None:
        if record.iteration == 0:
            say(
                f"{'iteration':>9} {'chi2':>11} {'weight':>10} {'step':>6} {'inner':>6} {'seconds':>8}",
                sys.stderr,
            )
        step = f"{record.weight:10.3g} {record.step_length:6.2f} {record.inner_iterations:6d}"
        say(
            f"{record.iteration:9d} {record.chi2:11.4g} {step if record.iteration else '':24} {record.seconds:8.2f}",
            sys.stderr,
        )


def progress() -> Callable[["Record"], None]:
    """What a command passes to `solve`. In a resumable command it keeps the checkpoints too."""
    journal: Callable[[Record], None] = click.get_current_context().meta.get(JOURNAL, Progress())
    return journal


def finish(result: "Result", folder: Path) -> None:
    for line in filter(None, (*result.notes, result.reason, result.message, f"Results are in {folder}")):
        say(line)
    if not result.success:
        sys.exit(3)
