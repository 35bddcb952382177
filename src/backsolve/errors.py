"""The two ways in which backsolve refuses."""


class InputError(ValueError):
    """What the user gave cannot be used. The message names the cause and, for a file, the line."""


class SolveError(RuntimeError):
    """An equation could not be solved. The message names the cause and, if known, the place."""
