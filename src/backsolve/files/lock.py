"""The lock that keeps a second run out of a result folder. It leaves no file, and ends with its process."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from backsolve.errors import InputError


@contextmanager
def alone(folder: Path) -> Iterator[None]:
    """Make the folder and hold it. Where the system cannot lock it, the run goes on without."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if not _take(folder, stack):
                raise InputError(f"another backsolve is at work in {folder}")
        yield


if sys.platform == "win32":

    def _take(folder: Path, stack: ExitStack) -> bool:
        """Windows cannot lock a folder, so a mutex is named after it. That exists while a process has it open."""
        import ctypes
        import hashlib

        kernel = ctypes.WinDLL("kernel32", use_last_error=True)
        kernel.CreateMutexW.restype = ctypes.c_void_p
        name = hashlib.sha256(os.fsencode(os.path.normcase(folder.resolve()))).hexdigest()
        handle = kernel.CreateMutexW(None, False, f"backsolve-{name}")
        stack.callback(kernel.CloseHandle, ctypes.c_void_p(handle))
        return ctypes.get_last_error() != 183  # ERROR_ALREADY_EXISTS

else:

    def _take(folder: Path, stack: ExitStack) -> bool:
        import fcntl

        stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True
