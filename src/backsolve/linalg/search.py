"""The line search: backtracking with cubic interpolation (Dennis and Schnabel 1983, A6.3.1)."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite, sqrt
from typing import Generic, TypeVar

from backsolve.errors import SolveError

Trial = TypeVar("Trial")

_ARMIJO = 1e-4
_TRIALS = 20


@dataclass(frozen=True)
class Found(Generic[Trial]):
    trial: Trial | None
    length: float
    trouble: str
    """The last failure of the model on the way."""


def backtrack(
    evaluate: Callable[[float], tuple[float, Trial]], value: float, slope: float, length: float = 1.0
) -> Found[Trial]:
    """Find a length that lowers the value enough. Where the model cannot be solved, the step is too long."""
    trouble, earlier = "", None
    for _ in range(_TRIALS):
        if not -slope * length > 1e-15 * abs(value):
            break
        try:
            reached, trial = evaluate(length)
        except SolveError as error:
            reached, trouble = float("inf"), str(error)
        if not isfinite(reached):
            length, earlier = length / 3.0, None
            continue
        if reached < value and reached <= value + _ARMIJO * length * slope:
            return Found(trial, length, trouble)
        del trial  # it holds fields and factors
        excess = (reached - value - slope * length) / length**2
        best = -slope / (2.0 * excess)
        if earlier is not None:
            cubic = (excess - earlier[1]) / (length - earlier[0])
            square = excess - cubic * length
            root = square * square - 3.0 * cubic * slope
            if root > 0.0 and square + sqrt(root) > 0.0:
                best = -slope / (square + sqrt(root))
        earlier = length, excess
        length = min(max(best, 0.1 * length), 0.5 * length)
    return Found(None, 0.0, trouble)
