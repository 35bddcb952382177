"""What differs between the command lines of Windows and of a POSIX shell."""

import glob
import io
import os
import re
import shlex
import sys

WINDOWS = sys.platform == "win32"


def write_utf8() -> None:
    """On Windows a pipe or a file would get the local code page, which lacks most letters that a name may hold."""
    for stream in (sys.stdout, sys.stderr):
        if WINDOWS and isinstance(stream, io.TextIOWrapper) and "PYTHONIOENCODING" not in os.environ:
            stream.reconfigure(encoding="utf-8", errors=stream.errors)


def command_line(*words: object) -> str:
    """A backsolve command as the user can type it. cmd.exe knows no single quotes, and PowerShell takes double ones."""
    return " ".join(map(_double_quoted if WINDOWS else shlex.quote, ["backsolve", *map(str, words)]))


def _double_quoted(word: str) -> str:
    return word if re.fullmatch(r"[\w.:/\\-]+", word) else f'"{word}"'


def arguments() -> list[str]:
    """The words of the command line. Windows leaves wildcards to the program, which sorts their files as a shell does.

    Click would give them in the order of the disk, and would take the brackets in a file's name for a wildcard.
    """
    if not WINDOWS:
        return sys.argv[1:]
    words = (os.path.expandvars(os.path.expanduser(word)) for word in sys.argv[1:])
    return [each for word in words for each in _matches(word) or [word]]


def _matches(word: str) -> list[str]:
    """The files that a word names. Its brackets are a wildcard only if no file has them in its name."""
    found = glob.glob(word.replace("[", "[[]"), recursive=True) if re.search(r"[*?[]", word) else [word]
    return sorted(found or glob.glob(word, recursive=True), key=str.casefold)
