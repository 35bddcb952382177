"""The two ways in which backsolve refuses."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """What the user gave cannot be used. The message names the cause and, for a file, the line."""


class SolveError(RuntimeError):
    """An equation could not be solved. The message names the cause and, if known, the place."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest of them."""
    names = list(known)
    nearest = get_close_matches(str(name), names, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"there are: {', '.join(names) or 'none'}"
    return InputError(f"there is no {kind} {name!r}; {hint}")
