"""The steps of a transient equation, and the differences on them.

At step n, ∂u/∂t is Σ_j a[n, j] u[n − j]. With the step δ, and ω its ratio to the one before, BDF2 has
a = (1 + 2ω, −(1 + ω)², ω²) / ((1 + ω) δ). Backward Euler is the same with ω = 0.

Newmark's (1959) average acceleration is the trapezoidal rule for u and u̇. Adding two of its steps, δ and δ′ before it,
removes u̇ from the state. With the slopes D and D′ of u over them, what is left is one equation in

    ü = 2 (D − D′) / (δ + δ′),      u̇ = (u[n] − u[n − 2]) / (δ + δ′),
    ū = (δ (u[n] + u[n − 1]) + δ′ (u[n − 1] + u[n − 2])) / 2 (δ + δ′),

which holds at the same mean of the times. The first step has δ′ = 0, and the initial rate for D′.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from backsolve.arrays import Array, Indices, Pointwise
from backsolve.errors import InputError, require_real, unknown_name
from backsolve.inverse.observations import BadObservation

STATE, RATE, ACCELERATION = "the state", "d/dt", "d²/dt²"
"""The operands of a step's equation: ū, u̇ and ü."""
_SCHEMES = {"euler": 1, "bdf2": 2, "newmark": 2}
_JUMP = 1.0 + 2.0**0.5  # steps that grow faster than this make BDF2 unstable (Grigorieff 1983)
_SAME = 1e-9


class _Unit(float):
    """The default storage, which gives way to a content or an inertia, as a 1 that was given does not."""

    def __reduce__(self) -> str:
        return "UNIT"


UNIT = _Unit(1.0)


@dataclass(frozen=True, eq=False)
class Time:
    """Makes an `Equation` transient: it adds storage × ∂u/∂t, and the initial condition.

    With several states, `storage`, `initial` and the last three are one for all, or a dictionary by the states' names.
    A multiplier, such as a pressure, gets only what names it. Once any state has a content or an inertia, no state has
    a storage unless it is given one.

    Args:
        steps: The number of equal steps from 0 to `end`; or all the times, increasing, the initial one first. Their
            unit is the equation's.
        end: The last time, if `steps` is a number. Default 1.
        storage: The coefficient of ∂u/∂t: a number, an array or a function, which may take u and the unknowns. Default
            1, or none if there is a `content` or an `inertia`. Beside an inertia it is the damping.
        initial: u at the first time: a number, an array or a function, which may take the unknowns. Default 0.
        scheme: "euler" (the default) for backward Euler, or "bdf2" for the second-order backward difference formula.
            With an inertia it is "newmark", the average acceleration, which is of second order and damps no wave.
        memory: The megabytes of states and factorizations that a solution keeps. The rest is recomputed from
            checkpoints. Default 1000.
        content: θ, a function of the states, for storage in the conservative form ∂θ/∂t. By default there is none.
        inertia: The coefficient of ∂²u/∂t², given like `storage`. By default there is none.
        initial_rate: ∂u/∂t at the first time, given like `initial`, if there is an inertia. Default 0.
    """

    steps: int | ArrayLike
    end: float | None = None
    _: KW_ONLY
    storage: Pointwise | Mapping[str, Pointwise] = UNIT
    initial: Pointwise | Mapping[str, Pointwise] = 0.0
    scheme: str = "euler"
    memory: float = 1000.0
    content: Pointwise | Mapping[str, Pointwise] | None = None
    inertia: Pointwise | Mapping[str, Pointwise] | None = None
    initial_rate: Pointwise | Mapping[str, Pointwise] = 0.0

    def __post_init__(self) -> None:
        if self.scheme not in _SCHEMES:
            raise unknown_name("scheme", self.scheme, _SCHEMES)
        if self.inertia is not None and self.scheme == "bdf2":
            raise InputError('an equation with inertia takes the scheme "newmark", for "bdf2" would damp its waves')
        if self.inertia is None and not (isinstance(self.initial_rate, Real) and self.initial_rate == 0.0):
            raise InputError("an initial_rate is for an equation of second order in time, which has an inertia")
        if not (isinstance(self.memory, Real) and self.memory > 0):
            raise InputError(f"memory is a positive number of megabytes, not {self.memory!r}")
        self.times  # noqa: B018  (raises if the steps are unusable)

    @cached_property
    def times(self) -> Array:
        """The time of each step, the initial one first."""
        if isinstance(self.steps, int | np.integer):
            end = 1.0 if self.end is None else self.end
            if self.steps < 1 or not (isinstance(end, Real) and 0.0 < end < np.inf):
                raise InputError(f"Time needs 1 step or more and a positive end, not {self.steps} and {end!r}")
            return np.linspace(0.0, end, self.steps + 1)
        times = as_times(self.steps, "Time's steps")
        if len(times) < 2:
            raise InputError(f"Time takes a whole number of steps, or two times or more, not {self.steps!r}")
        if self.end is not None:
            raise InputError("Time takes an end only with a number of steps; a list of times has its own")
        good = np.isfinite(times[1:]) & np.isfinite(times[:-1]) & (times[1:] > times[:-1])
        if not good.all():
            index = int(np.argmin(good))
            raise InputError(f"the times must be finite and increase, but {times[index + 1]} follows {times[index]}")
        return times


def as_times(given: Any, what: str) -> Array:
    """A user's times as a 1D array. `what` names them in a message."""
    given = require_real(given, f"one of {what}")
    try:
        times = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, not {given!r}") from None
    if times.ndim != 1 or not len(times):
        raise InputError(f"{what} must be a number or a list of numbers, not an array of shape {times.shape}")
    return times


class TimeGrid:
    """The `times`, the step `sizes` and the `stencils` of a scheme. Step 0 is the initial state.

    Attributes:
        stencils: For each operand that is not simply u[n], its weights on u[n], u[n − 1] and so on, in each step.
        middles: The time at which each step's equation holds.
    """

    def __init__(self, time: Time) -> None:
        scheme = time.scheme if time.inertia is None else "newmark"
        self.times, self.order, self.count = time.times, _SCHEMES[scheme], len(time.times)
        sizes = np.diff(self.times)
        # Sizes that differ by rounding alone are made equal, so that one factorization serves them.
        ordered = np.sort(sizes)
        distinct = ordered[np.diff(ordered, prepend=0.0) > _SAME * ordered]
        self.sizes = sizes = distinct[np.searchsorted(distinct, sizes, side="right") - 1]
        self.stencils, self.middles = {RATE: _backward_differences(sizes, self.order)}, self.times
        if scheme == "newmark":
            self.stencils = _newmark(sizes, time.inertia is not None)
            earlier = np.maximum(np.arange(self.count)[:, None] - np.arange(3), 0)
            self.middles = (self.stencils[STATE] * self.times[earlier]).sum(axis=1)
        ends = np.append(0.0, sizes)
        self.weights: Array = ends if self.order == 1 else (ends + np.append(sizes, 0.0)) / 2.0
        """The quadrature weights of an integral over time, to the scheme's order."""

    def bracket(self, times: Array) -> tuple[Indices, Array]:
        """The step before each time, and the weight of the step after it in a linear interpolation."""
        first, last = self.times[[0, -1]]
        slack = _SAME * np.diff(self.times)[[0, -1]]
        inside = (times >= first - slack[0]) & (times <= last + slack[1])
        if not inside.all():
            index = int(np.argmin(inside))
            cause = f"has the time {times[index]:g}, but the steps run from {first:g} to {last:g}"
            raise BadObservation(cause, index, times.shape)
        before = np.clip(np.searchsorted(self.times, times) - 1, 0, self.count - 2)
        fraction = (times - self.times[before]) / np.diff(self.times)[before]
        return before, np.where(np.abs(fraction - fraction.round()) <= _SAME, fraction.round(), fraction)


def _backward_differences(sizes: Array, order: int) -> Array:
    ratios = np.append(0.0, sizes[1:] / sizes[:-1])
    ratios[(ratios > _JUMP) | (order == 1)] = 0.0
    weights = np.column_stack([1.0 + 2.0 * ratios, -((1.0 + ratios) ** 2), ratios**2])
    return np.vstack([np.zeros(3), weights / ((1.0 + ratios) * sizes)[:, None]])[:, : order + 1]


def _newmark(sizes: Array, inertia: bool) -> dict[str, Array]:
    before = np.append(0.0, sizes[:-1])
    later = 1.0 * (before > 0.0)
    inverse = np.append(0.0, 1.0 / sizes[:-1])
    weights = {
        STATE: [sizes / 2.0, (sizes + before) / 2.0, before / 2.0],
        RATE: [np.ones_like(sizes), later - 1.0, -later],
        ACCELERATION: [2.0 / sizes, -2.0 / sizes - 2.0 * inverse, 2.0 * inverse],
    }
    return {
        kind: np.vstack([[float(kind == STATE), 0.0, 0.0], np.column_stack(each) / (sizes + before)[:, None]])
        for kind, each in weights.items()
        if inertia or kind != ACCELERATION
    }
