"""How exactly an iterative solver has to solve.

The caller that knows what a solution is for says so, and the models and time steps in between need not pass it on.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ALLOWED: ContextVar[float] = ContextVar("allowed error", default=0.0)


@contextmanager
def allowing(error: float) -> Iterator[None]:
    """Within this block, an iterative solve may stop at this relative error."""
    token = _ALLOWED.set(error)
    try:
        yield
    finally:
        _ALLOWED.reset(token)


def allowed(tolerance: float) -> float:
    """A solver's own `tolerance`, or the larger error that its caller allows."""
    return max(tolerance, _ALLOWED.get())
