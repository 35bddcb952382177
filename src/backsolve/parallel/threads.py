"""One pool of threads, and the rule that BLAS does not compete with it for the cores."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from backsolve.parallel import ranks

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_PREFIX = "backsolve-worker"
_ALONE: ContextVar[bool] = ContextVar("alone", default=False)


def count() -> int:
    """The number of threads: BACKSOLVE_THREADS, else the cores that this process may use, less those of other ranks."""
    return 1 if _ALONE.get() else _count(ranks.threads())


@contextmanager
def alone() -> Iterator[None]:
    """Keep all work on the calling thread, as work must that exchanges messages with other ranks."""
    token = _ALONE.set(True)
    try:
        yield
    finally:
        _ALONE.reset(token)


@cache
def _count(per_rank: int | None) -> int:
    wanted = os.environ.get("BACKSOLVE_THREADS", "")
    if wanted.isdecimal() and int(wanted) > 0:
        return int(wanted)
    if per_rank is not None:
        return per_rank
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """The worker threads. They are keyed by process, for a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(size, thread_name_prefix=_PREFIX)


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


def _in_worker() -> bool:
    return threading.current_thread().name.startswith(_PREFIX)


class _BlasLimits:
    """The limits that callers hold on BLAS's threads, whose number is usually one setting for the whole process.

    Each calling thread's innermost limit counts, and the least of those applies. The setting from before the first
    limit returns when the last is released, in whatever order they end.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: dict[object, tuple[int, int]] = {}  # the calling thread and its limit, oldest first
        self._applied: dict[int, int] = {}
        self._original: Any = None

    def hold(self, number: int) -> object:
        with self._lock:
            if not self._held:
                self._original = _controller().limit(limits=None)
            self._held[token := object()] = threading.get_ident(), number
            self._apply()
        return token

    def release(self, token: object) -> None:
        with self._lock:
            del self._held[token]
            self._apply()

    def _apply(self) -> None:
        if (innermost := dict(self._held.values())) == self._applied:
            return
        self._applied, libraries = innermost, _controller()
        if threading.get_ident() not in innermost:
            # MKL and OpenMP keep a setting for each thread, so a thread that leaves must put its own back.
            self._original.restore_original_limits()
            libraries = libraries.select(threading_layer="pthreads")
        if innermost:
            libraries.limit(limits=min(innermost.values()))
        with libraries.limit(limits=None):  # threadpoolctl 3.8 ignores other threads until this one leaves a block
            pass


_LIMITS = _BlasLimits()


@contextmanager
def blas_threads(number: int) -> Iterator[None]:
    """Limit BLAS to `number` threads. Its idle threads spin, which slows everything small."""
    if _in_worker():
        yield
        return
    token = _LIMITS.hold(number)
    try:
        yield
    finally:
        _LIMITS.release(token)


def each(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Map a function over items on all threads, in the caller's context. It gains only where it releases the GIL."""
    work = list(items)
    if len(work) < 2 or count() == 1 or _in_worker():
        return [function(item) for item in work]
    with blas_threads(1):
        contexts = [copy_context() for _ in work]
        return list(_pool(os.getpid(), count()).map(lambda context, item: context.run(function, item), contexts, work))


def together(function: Callable[[int], None], parts: int) -> None:
    """Call a kernel's function for each part at once. The caller takes the first, which saves waking one thread."""
    shared = parts > 1 and count() > 1 and not _in_worker()
    others = [_pool(os.getpid(), count()).submit(function, part) for part in range(1, parts)] if shared else []
    try:
        for part in range(1 if shared else parts):
            function(part)
    finally:  # the others write to the caller's arrays, so they must end before it goes on
        for other in others:
            other.result()


def chunks(size: int, least: int = 1) -> list[slice]:
    """Cut range(size) into a slice per thread, each of `least` items or more."""
    pieces = 1 if _in_worker() else max(1, min(count(), size // least))
    return [slice(size * i // pieces, size * (i + 1) // pieces) for i in range(pieces)]
