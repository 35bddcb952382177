"""The two ways in which backsolve refuses, and the checks of arguments and the wording that many modules share."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """An argument, a file or a setting cannot be used, or a result cannot be written.

    It is a `ValueError`. The command line prints its message and exits with status 2.
    The message names the cause and, for a file, the line.
    """


class SolveError(RuntimeError):
    """The forward equation could not be solved, as when its matrix is singular or Newton's method diverges.

    It is a `RuntimeError`. At a trial step, `solve` catches it and shortens the step.
    The message names the cause and, if known, the place.
    """


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest of them."""
    names = list(known)
    nearest = get_close_matches(str(name), names, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"there are: {', '.join(names) or 'none'}"
    return InputError(f"there is no {kind} {name!r}; {hint}")


def require_count(name: str, value: object, least: int, optional: bool = False) -> None:
    """Raise InputError unless the value is an integer of at least `least`, or is None and `optional`."""
    if not (optional and value is None) and not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")


def require_fraction(name: str, value: object) -> None:
    """Raise InputError unless the value is None or lies strictly between 0 and 1."""
    if value is not None and not (isinstance(value, Real) and 0.0 < float(value) < 1.0):
        raise InputError(f"{name} must lie between 0 and 1, not {value}")


def percent(fraction: float) -> str:
    """To two digits, for a message: 3.1 %, and 200 % rather than 2e+02 %."""
    return f"{float(f'{100 * fraction:.2g}'):g} %"


def require_real(values: Any, what: str) -> Any:
    """The values, without an imaginary part that is zero. NumPy would drop any other with no more than a warning."""
    import numpy as np

    try:
        array = np.asarray(values)
    except (TypeError, ValueError):  # the caller says what is wrong
        return values
    if array.dtype.kind != "c":
        return values
    if array.imag.any():
        raise InputError(
            f"{what} is complex, but must be real. Only an Equation with State(complex=True) takes complex values"
        )
    return array.real
