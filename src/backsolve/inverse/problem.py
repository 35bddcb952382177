"""The statement of an inverse problem."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from backsolve.arrays import Spatial
from backsolve.errors import InputError
from backsolve.inverse.maps import Maps
from backsolve.inverse.model import Model
from backsolve.inverse.observations import Observations
from backsolve.inverse.regularizers import Regularizer
from backsolve.pickling import Picklable

HUBER_THRESHOLD = 1.345
"""In standard deviations. On Gaussian errors it keeps 95 % of the efficiency of least squares."""


@dataclass(frozen=True, eq=False)
class Problem(Picklable):
    """Find the m that minimizes misfit + weight × regularizer, subject to the model.

    Where the model has several unknowns, `regularizer`, `maps`, `start`, `fixed` and `plausible` are one
    setting for all, or a dictionary by name.

    Args:
        model: Such as an `Equation`; or a list, with a model for each data set. Unknowns of the same name are shared.
        observations: The data and their errors; or a list of such data sets, whose misfits add up.
        regularizer: Such as `H1()`. By default there is none.
        maps: `Log()`, `Bounds(lower, upper)` or `Box(lower, upper)`. By default the model's own choice.
        start: The first guess, in the unknown's units: a number, an array or a function of x. By default the model's.
        fixed: True where the unknown is held at its start: one value, an array or a function of x. By default nowhere.
        robust: Whether to use Huber's misfit, which outliers sway less. False by default.
        plausible: A range (low, high) in the unknown's units. The search for a weight gives up, as stalled, if it needs
            values outside it. By default there is none.
        estimate_errors: If true, and the data cannot be fitted to their stated errors, `solve` goes on: it sets
            outliers aside, finds the sensors that account for many of them, raises the errors of the rest to what no
            model explains, and fits those. Of several data sets, whose errors must be relative, only the first gets
            its errors raised. False by default.
    """

    model: Model | Sequence[Model]
    observations: Observations | Sequence[Observations]
    regularizer: Regularizer | Mapping[str, Regularizer] | None = None
    _: KW_ONLY
    maps: Maps = None
    start: Spatial | Mapping[str, Spatial] | None = None
    fixed: Spatial | Mapping[str, Spatial] | None = None
    robust: bool = False
    plausible: tuple[float, float] | Mapping[str, tuple[float, float]] | None = None
    estimate_errors: bool = False

    def __post_init__(self) -> None:
        pairs = data_sets(self)
        for model, observations in pairs:
            if not hasattr(model, "respond"):
                hint = "; Simulator makes one of a function" * callable(model)
                raise InputError(f"a Problem's first argument is a model, not {type(model).__name__}{hint}")
            if not isinstance(observations, Observations):
                raise InputError(f"a Problem's second argument is Observations, not {type(observations).__name__}")
            if observations.covariance is not None and (self.robust or self.estimate_errors):
                raise InputError("robust and estimate_errors judge each datum alone, so they take no covariance")
        if self.estimate_errors and len(pairs) > 1 and not all(observations.relative for _, observations in pairs):
            raise InputError(
                "estimate_errors takes one data set, or several with relative errors; else robust=True resists outliers"
            )
        for settings, ability, example in (
            (self.regularizer, "bind", "H1()"),
            (self.maps, "inverse", "Log()"),
        ):
            for given in settings.values() if isinstance(settings, Mapping) else [settings]:
                if isinstance(given, type) or not (given is None or hasattr(given, ability)):
                    raise InputError(f"expected something like {example}, not {given!r}")


def data_sets(problem: Problem) -> list[tuple[Model, Observations]]:
    """Each data set, with its model."""
    given = problem.observations
    sets = list(given) if isinstance(given, Sequence) and len(given) else [given]
    models = list(problem.model) if isinstance(problem.model, Sequence) else [problem.model] * len(sets)
    if len(models) != len(sets):
        raise InputError(f"there are {len(models)} models, so the observations must be a list of as many data sets")
    return list(zip(models, sets, strict=True))  # type: ignore[arg-type]


def plain_data_set(problem: Problem) -> tuple[Model, Observations] | None:
    """The problem's one model and observations, if these are linear in the state and have independent errors."""
    (model, observations), *others = data_sets(problem)
    plain = not others and observations.quantity is None and observations.covariance is None
    return (model, observations) if plain else None
