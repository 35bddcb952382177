"""The statement of an inverse problem."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from backsolve.errors import InputError
from backsolve.inverse.maps import Maps
from backsolve.inverse.model import Model
from backsolve.inverse.observations import Observations
from backsolve.inverse.regularizers import Regularizer

HUBER_THRESHOLD = 1.345
"""In standard deviations. On Gaussian errors it keeps 95 % of the efficiency of least squares."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Find the m that minimizes misfit + weight × regularizer, subject to the model.

    Where the model has several unknowns, `regularizer`, `maps`, `start`, `fixed` and `plausible` are one
    setting for all, or a dictionary by name. A value is a number, an array or a function of x.
    """

    model: Model
    observations: Observations
    regularizer: Regularizer | Mapping[str, Regularizer] | None = None
    _: KW_ONLY
    maps: Maps = None
    """`Log()` or `Bounds(lower, upper)`, in place of the model's own choice."""
    start: Any = None
    """The first guess, in place of the model's own."""
    fixed: Any = None
    """True where the unknown is held at its start."""
    robust: bool = False
    """Use Huber's misfit, which outliers sway less."""
    plausible: tuple[float, float] | Mapping[str, tuple[float, float]] | None = None
    """The search for a weight gives up, as stalled, if it needs values outside this range."""

    def __post_init__(self) -> None:
        if not hasattr(self.model, "respond"):
            raise InputError(f"a Problem's first argument is a model, not {type(self.model).__name__}")
        if not isinstance(self.observations, Observations):
            raise InputError(f"a Problem's second argument is Observations, not {type(self.observations).__name__}")
        for settings, ability, example in (
            (self.regularizer, "bind", "H1()"),
            (self.maps, "inverse", "Log()"),
        ):
            for given in settings.values() if isinstance(settings, Mapping) else [settings]:
                if isinstance(given, type) or not (given is None or hasattr(given, ability)):
                    raise InputError(f"expected something like {example}, not {given!r}")
