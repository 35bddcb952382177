"""Measured values and their errors."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from backsolve.arrays import Array, Spatial
from backsolve.errors import InputError, require_real
from backsolve.pickling import Picklable


@dataclass(frozen=True, eq=False)
class Observations(Picklable):
    """Measured values, their standard deviations, and where they were taken.

    At points the misfit is the sum of the squared residuals (predicted − value) / sd, halved. Elsewhere it is their
    integral, and `values` and `sd` may be functions of x or arrays over all nodes.

    Args:
        where: For an equation: an array of points, None for the whole field, the name of a boundary or region, or a
            function of x that is true in a subdomain; or a matrix, dense or sparse, with a row for each datum and a
            column for each of the equation's `points`. A model that fixes its own layout of measurements, as a survey
            or a `Simulator` does, takes None.
        values: What was measured, in the units of the state; a column for each experiment.
        sd: The standard deviation of each value, or one for all, in the same units. 1 by default.
        relative: If true, `sd` is a fraction of each value, and the residual is log(predicted / value) / sd.
        gradient: If true, the values are of grad u, a component to a column.
        experiment: The experiment, from 0, that each row belongs to. By default every site is read in each.
        times: For a transient equation: each point's own time, or the times of the rows of `values`, at which all
            sites are read. By default the misfit is an integral over time, and `values` has a row for each of the
            equation's times or is a function of x and t.
        smoothing: Passes of the stencil (1, 2, 1)/4 along each axis over values given at all nodes, but for the
            boundary. 0 by default.
        weighted_by: The name of an unknown that multiplies each term of the misfit (Cai, Liu and Zou 2009, (3)).
        quantity: What was measured, if not u: a function of `u`, `grad_u`, `x`, the unknowns and the known fields,
            which returns a number or a vector; or "flux", for the total inflow ∫ flux·n through the boundary `where`.
        covariance: Of the errors, in place of `sd`: a matrix with a row and a column for each of the flattened values.
            By default the errors are independent.
        state: The name of the state that was measured, if the equation has several.
        component: The component of a vector that was measured, from 0. By default all were, a component to a column.
            A complex value counts as two data, its real and its imaginary part, each with the error `sd`.
    """

    where: Spatial | None
    values: ArrayLike | Callable[..., ArrayLike]
    sd: Spatial = 1.0
    _: KW_ONLY
    relative: bool = False
    gradient: bool = False
    experiment: ArrayLike | None = None
    times: ArrayLike | None = None
    smoothing: int = 0
    weighted_by: str | None = None
    quantity: Callable[..., object] | Literal["flux"] | None = None
    covariance: ArrayLike | None = None
    state: str | None = None
    component: int | None = None


def checked(values: object, sd: object, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Values and standard deviations as flat arrays, given the shape in which a model predicts them."""
    values, sd = require_real(values, "an observed value"), require_real(sd, "an sd")
    try:
        data, deviations = np.asarray(values, dtype=float), np.asarray(sd, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"observed values and their sd must be numbers: {error}") from None
    predicted = tuple(n for n in shape if n != 1)
    if data.squeeze().shape not in (predicted, (np.prod(shape),)):
        raise InputError(f"the observed values have shape {data.shape}, but the model predicts {predicted}")
    if data.size == 0:
        raise InputError("there are no observations")
    if deviations.squeeze().shape in (predicted, (data.size,)):
        deviations = deviations.reshape(shape)
    elif deviations.squeeze().shape == shape[:1]:
        deviations = deviations.reshape(-1, *[1] * (len(shape) - 1))
    elif deviations.size != 1:
        raise InputError(f"sd has shape {deviations.shape}; give one number, or one for each value: {predicted}")
    data, deviations = (
        data.ravel(),
        np.broadcast_to(deviations.reshape(()) if deviations.size == 1 else deviations, shape).ravel(),
    )
    for name, array, good, need in (
        ("value", data, np.isfinite(data), "finite"),
        ("sd", deviations, np.isfinite(deviations) & (deviations > 0), "positive"),
    ):
        if not good.all():
            index = int(np.argmin(good))
            raise BadObservation(f"has the {name} {array[index]}, which must be {need}", index, shape)
    return data, deviations


class BadObservation(InputError):
    """One datum is unusable. A model that knows where `row` lies can add that."""

    def __init__(self, cause: str, index: int, shape: tuple[int, ...]) -> None:
        self.row = int(np.unravel_index(index, shape)[0])
        self.cause = cause
        super().__init__(f"observation {self.row} (counting from 0) {cause}")

    def at(self, place: str) -> "BadObservation":
        """The same error, with the datum's place in its message."""
        return BadObservation(f"at {place} {self.cause}", self.row, (self.row + 1,))


def require_plain(observations: Observations, model: str) -> None:
    """Refuse the options of `Observations` that a model with a fixed layout of measurements cannot honour."""
    extras = (
        observations.where,
        observations.experiment,
        observations.weighted_by,
        observations.state,
        observations.component,
        observations.gradient or observations.smoothing or None,
    )
    if any(extra is not None for extra in (*extras, observations.times)):
        raise InputError(f"{model} fixes what is observed and where: give Observations(None, values, sd) alone")
