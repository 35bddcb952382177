"""Measured values and their errors."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from backsolve.arrays import Array
from backsolve.errors import InputError


@dataclass(frozen=True, eq=False)
class Observations:
    """Measured `values` with standard deviations `sd`, taken at `where`.

    For an equation, `where` is an array of points, None for the whole field, the name of a boundary or region, or a
    function of x that is true in a subdomain. On all but points the misfit is an integral, and `values` and `sd` may
    be functions of x or arrays over all nodes.

    With `relative`, sd is a fraction of each value and the residual is the logarithm of predicted over
    observed. A model that fixes its own layout of measurements, as a survey does, takes None for `where`.
    """

    where: Any
    values: Any
    sd: ArrayLike = 1.0
    _: KW_ONLY
    relative: bool = False
    gradient: bool = False
    """The values are of grad u, a component to a column."""
    experiment: ArrayLike | None = None
    """The experiment, from 0, that each row belongs to. Without it, values have a column for each experiment."""
    times: ArrayLike | None = None
    """For a transient equation: each point's own time, or the times of the rows of `values`, at which all sites are
    read. Without it the misfit is an integral over time, and `values` has a row for each of the equation's times or
    is a function of x and t."""
    smoothing: int = 0
    """Passes of the stencil (1, 2, 1)/4 along each axis over values given at all nodes, but for the boundary."""
    weighted_by: str | None = None
    """An unknown that multiplies each term of the misfit (Cai, Liu and Zou 2009, (3))."""


def checked(values: ArrayLike, sd: ArrayLike, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Values and standard deviations as flat arrays, given the shape in which a model predicts them."""
    try:
        data, spread = np.asarray(values, dtype=float), np.asarray(sd, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"observed values and their sd must be numbers: {error}") from None
    predicted = tuple(n for n in shape if n != 1)
    if data.squeeze().shape not in (predicted, (np.prod(shape),)):
        raise InputError(f"the observed values have shape {data.shape}, but the model predicts {predicted}")
    if data.size == 0:
        raise InputError("there are no observations")
    if spread.squeeze().shape in (predicted, (data.size,)):
        spread = spread.reshape(shape)
    elif spread.squeeze().shape == shape[:1]:
        spread = spread.reshape(-1, *[1] * (len(shape) - 1))
    elif spread.size != 1:
        raise InputError(f"sd has shape {spread.shape}; give one number, or one for each value: {predicted}")
    data, spread = (
        data.ravel(),
        np.broadcast_to(spread.reshape(()) if spread.size == 1 else spread, shape).ravel(),
    )
    for name, array, good, need in (
        ("value", data, np.isfinite(data), "finite"),
        ("sd", spread, np.isfinite(spread) & (spread > 0), "positive"),
    ):
        if not good.all():
            index = int(np.argmin(good))
            raise BadObservation(f"has the {name} {array[index]}, which must be {need}", index, shape)
    return data, spread


class BadObservation(InputError):
    """One datum is unusable. A model that knows where `row` lies can add that."""

    def __init__(self, cause: str, index: int, shape: tuple[int, ...]) -> None:
        self.row = int(np.unravel_index(index, shape)[0])
        self.cause = cause
        super().__init__(f"observation {self.row} (counting from 0) {cause}")

    def at(self, place: str) -> "BadObservation":
        return BadObservation(f"at {place} {self.cause}", self.row, (self.row + 1,))


def require_plain(observations: Observations, model: str) -> None:
    """For a model that fixes its own layout of measurements."""
    extras = (
        observations.where,
        observations.experiment,
        observations.weighted_by,
        observations.gradient or observations.smoothing or None,
    )
    if any(extra is not None for extra in (*extras, observations.times)):
        raise InputError(f"{model} fixes what is observed and where: give Observations(None, values, sd) alone")
