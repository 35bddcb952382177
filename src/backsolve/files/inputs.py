"""The bytes of input files. A job that keeps checkpoints remembers them, so that it outlives its files."""

import ntpath
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path, PureWindowsPath

from backsolve.errors import InputError
from backsolve.limits import FILE_BYTES

_REMEMBERED: ContextVar[dict[str, bytes] | None] = ContextVar("remembered", default=None)
_CHUNK = 2**24


@contextmanager
def remembering(files: dict[str, bytes]) -> Iterator[None]:
    """Within this, a file that is in `files` is taken from there, and any other is added."""
    token = _REMEMBERED.set(files)
    try:
        yield
    finally:
        _REMEMBERED.reset(token)


def read_bytes(path: Path) -> bytes:
    files, name = _REMEMBERED.get(), os.path.abspath(path)
    if files is None:
        return _read(path)
    if name not in files:
        if (foreign := _on_the_other_system(path)) in files:
            return files[foreign]
        files[name] = _read(path)
    return files[name]


def as_given_in(directory: str, path: Path) -> Path:
    """A path of a job that began in this working directory, which may have been on Windows though this is not."""
    began = PureWindowsPath(directory)
    return Path((began / str(path)).as_posix()) if began.drive else directory / path


def _on_the_other_system(path: Path) -> str:
    """The name under which a job would have remembered a file, had it begun on Windows; or on Windows, elsewhere."""
    if os.name == "nt":
        return ntpath.splitdrive(ntpath.abspath(path))[1].replace("\\", "/")
    # A drive or a server starts the path anew, as where a case file names a file in full.
    return ntpath.normpath(re.sub(r"^.*/(?=[A-Za-z]:[\\/]|\\\\)", "", str(path)))


@contextmanager
def on_disk(path: Path) -> Iterator[Path]:
    """For a library that opens files itself: the path, or a copy of what it held when the job first read it."""
    raw, same = read_bytes(path), False
    with suppress(InputError):
        same = _REMEMBERED.get() is None or _read(path) == raw
    if same:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / path.name).write_bytes(raw)
        yield copy


def _read(path: Path) -> bytes:
    chunks: list[bytes] = []
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            while max(size, len(chunks) * _CHUNK) <= FILE_BYTES:  # a pipe has no size
                if not (chunk := file.read(_CHUNK)):
                    return b"".join(chunks)
                chunks.append(chunk)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    raise too_large(path)


def too_large(path: Path) -> InputError:
    return InputError(f"{path} holds more than the limit of {FILE_BYTES >> 20} MiB; split it, or export fewer columns")
