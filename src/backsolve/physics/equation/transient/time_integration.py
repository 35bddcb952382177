"""Marching F_n(ū, u̇, ü, m) = 0, and the derivatives of what is observed.

Each operand s is Σ_j w_s[n, j] u[n − j], and A_s,n is the derivative of F_n by it. With K_n = Σ_s w_s[n, 0] A_s,n, the
adjoint runs backwards through

    K_nᵀ λ[n] = −Q_nᵀ w − Σ_{j>0} Σ_s w_s[n + j, j] A_s,n+jᵀ λ[n + j],      Jᵀ w = Σ (∂F_n/∂m)ᵀ λ[n].

It is the transpose of the discrete equations, so gradients are exact whatever the steps. So a step that Newton's
method cannot solve is simply halved, and the data are read at the user's steps alone.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import repeat
from typing import Any

import numpy as np

from backsolve.arrays import Array, Sparse
from backsolve.errors import SolveError
from backsolve.inverse.hessian_action import AdjointResponse
from backsolve.inverse.model import CoarseSensitivity, Response
from backsolve.linalg.checkpointing import StateWindow, Trajectory
from backsolve.physics.equation.form import Form, QuadratureValues
from backsolve.physics.equation.forward import ForwardSolver
from backsolve.physics.equation.transient.linear_stepper import LinearStepper
from backsolve.physics.equation.transient.nonlinear_stepper import NonlinearStepper, StepFailure
from backsolve.physics.equation.transient.observations import TransientSampling
from backsolve.physics.equation.transient.separable_terms import separate_terms
from backsolve.physics.equation.transient.stepper import (
    AdjointAccumulator,
    AdjointSweep,
    StepLinearization,
    TimeLevel,
    TimeStepper,
)
from backsolve.physics.equation.transient.weak_form import TransientWeakForm

_SHORTEST = 2.0**-16  # of the user's step
_MOST_CUTS = 500  # beyond one for each of the user's steps


class TimeIntegrator:
    """All that does not change with the parameter."""

    def __init__(self, forward: ForwardSolver, weak: TransientWeakForm) -> None:
        self.forward, self.weak, self.steps, self.shape = forward, weak, weak.steps, forward.discretization.shape
        self.fixed = np.flatnonzero(weak.fixed)
        self.given = np.arange(self.steps.count)
        """Where the user's steps lie among `steps`, which has more if some were cut."""
        separable = forward.discretization.linear and weak.separable
        self._terms = separate_terms(forward.discretization, weak) if separable else None

    def watched(self, windows: Iterable[StateWindow], snapshots: dict[int, Array]) -> Iterator[StateWindow]:
        """A sweep, whose first, middle and last states are put into `snapshots`."""
        for step, window in enumerate(windows):
            if step in (0, self.steps.count // 2, self.steps.count - 1):
                snapshots[step] = window[0]
            yield window

    def notes(self, parameter: Array, snapshots: dict[int, Array]) -> tuple[str, ...]:
        """On the advection of the states at these steps."""

        def values(form: Form) -> Iterator[QuadratureValues]:
            stepper = NonlinearStepper(self.forward, self.weak, parameter)
            for step, state in sorted(snapshots.items(), reverse=True):
                for index, column in enumerate(state.T):
                    yield next(stepper.forms(max(step, 1), index, dict.fromkeys(stepper.kinds, column), forms=[form]))[
                        1
                    ]

        return self.forward.notes(values)

    def stepper(self, parameter: Array, previous: Response | None = None) -> TimeStepper:
        if self._terms is None:
            return NonlinearStepper(self.forward, self.weak, parameter)
        last = previous.stepper if isinstance(previous, TransientResponse) else None
        return LinearStepper(self.forward, self.weak, self._terms, parameter, last)

    def cut_for(self, parameter: Array) -> "TimeIntegrator":
        """An integrator that has halved each step, as often as Newton's method needs at this parameter."""
        finer, step, stepper = copy(self), 0, self.stepper(parameter)
        window: StateWindow = ()
        while step < finer.steps.count:
            try:
                window, step = (stepper.advance(step, window), *window[: self.steps.order]), step + 1
            except StepFailure as error:
                if step == 0:
                    raise SolveError(str(error)) from None
                after = int(np.searchsorted(finer.given, step))
                share = finer.steps.sizes[step - 1] / np.ptp(finer.steps.times[finer.given[after - 1 : after + 1]])
                if share <= _SHORTEST or finer.steps.count > 2 * len(self.given) + _MOST_CUTS:
                    raise SolveError(f"{error}. Cutting the step to {share:.2g} of its length did not help") from None
                finer.weak, finer.given = finer.weak.with_step_halved(step), finer.given + (finer.given >= step)
                finer.steps, stepper = finer.weak.steps, finer.stepper(parameter)
        return finer

    def trajectory(self, advance: Callable[[int, StateWindow], Array], fraction: float) -> Trajectory:
        """One that may take this fraction of the memory."""
        room = fraction * self.weak.memory / (8.0 * self.shape[0] * self.shape[1])
        return Trajectory(advance, self.steps.count, self.steps.order + 1, room)

    def sweep(self, advance: Callable[[int, StateWindow], Array]) -> Iterator[StateWindow]:
        """Forwards, keeping nothing."""
        window: StateWindow = ()
        for step in range(self.steps.count):
            window = (advance(step, window), *window[: self.steps.order])
            yield window

    def adjoint_sweep(self) -> AdjointSweep:
        return AdjointSweep(self.steps.stencils, self.steps.order, self.fixed)

    def history(self, parameter: Array, probe: Sparse | None, times: Array | None) -> tuple[Array, tuple[str, ...]]:
        """An array of (times, the probe's rows or the nodes, experiments), and the notes on the solution."""
        before, part = self.steps.bracket(self.steps.times if times is None else times)

        def read(integrator: TimeIntegrator) -> tuple[Array, tuple[str, ...]]:
            found = np.zeros((len(before), self.shape[0] if probe is None else probe.shape[0], self.shape[1]))
            earlier, later = integrator.given[before], integrator.given[before + 1]
            snapshots: dict[int, Array] = {}
            windows = integrator.sweep(integrator.stepper(parameter).advance)
            for step, window in enumerate(integrator.watched(windows, snapshots)):
                weights = (earlier == step) * (1.0 - part) + (later == step) * part
                if weights.any():
                    rows = np.flatnonzero(weights)
                    found[rows] += weights[rows, None, None] * (window[0] if probe is None else probe @ window[0])
            return found, integrator.notes(parameter, snapshots)

        try:
            return read(self)
        except StepFailure:
            return read(self.cut_for(parameter))


@dataclass(frozen=True, eq=False)
class _Increment:
    """δu, as the windows of a forward sweep. If it is kept, each entry has δu and, unless u is stored, u beneath it."""

    forward: Iterable[StateWindow]
    stacked: bool
    kept: Trajectory | None = None


@dataclass(frozen=True, eq=False)
class _AdjointSource:
    """The operands' parts of the second derivatives, last step first. Reading them adds the m part to `accumulator`."""

    terms: Iterator[tuple[TimeLevel, StepLinearization, dict[str, Array]]]
    accumulator: AdjointAccumulator


class TransientResponse(AdjointResponse[Any]):
    """The response of a transient equation. If no derivative depends on the states, none is kept.

    No history is held whole. An incremental state is an `_Increment`; an adjoint is the weights and the source that
    drive it, and is swept backwards when it is used.
    """

    def __init__(
        self, integrator: TimeIntegrator, parameter: Array, sampling: TransientSampling, previous: Response | None
    ) -> None:
        """The steps that a `previous` response had to cut stay cut, so that the data are a smooth function of m."""
        self.sampling = sampling
        if isinstance(previous, TransientResponse):
            integrator = previous.integrator
            if isinstance(previous.stepper, NonlinearStepper) and previous._stored:
                with suppress(StepFailure):
                    self._march(integrator, parameter, previous, [window[0] for window in previous._stored])
                    return
        try:
            self._march(integrator, parameter, previous, [])
        except StepFailure:
            self._march(integrator.cut_for(parameter), parameter, previous, [])

    def _march(
        self, integrator: TimeIntegrator, parameter: Array, previous: Response | None, nearby: list[Array]
    ) -> None:
        self.integrator, self.stepper = integrator, integrator.stepper(parameter, previous)
        self._stencils = integrator.steps.stencils
        self._readings = {int(integrator.given[step]): reading for step, reading in self.sampling.readings.items()}
        self._states = integrator.trajectory(self.stepper.advance, 1 / 4) if self.stepper.needs_states else None
        if isinstance(self.stepper, NonlinearStepper):
            self.stepper.nearby = nearby
        windows = integrator.sweep(self.stepper.advance) if self._states is None else self._states.forward()
        self._snapshots: dict[int, Array] = {}
        self.predicted = self._read(integrator.watched(windows, self._snapshots))
        nearby.clear()

    def notes(self) -> tuple[str, ...]:
        given, times = self.integrator.given, self.integrator.steps.times
        if not len(cut := np.flatnonzero(np.diff(given) > 1)):
            return self.integrator.notes(self.stepper.parameter, self._snapshots)
        return (
            *self.integrator.notes(self.stepper.parameter, self._snapshots),
            f"Newton's method needed {len(cut)} of the time steps cut, between t = {times[given[cut[0]]]:g} and"
            f" {times[given[cut[-1] + 1]]:g}. The predicted data are of the shorter steps, and may differ from those of"
            " `predict`. Give Time more steps there.",
        )

    def states(self) -> dict[str, Array]:
        return self.integrator.weak.states.shown(self._snapshots[max(self._snapshots)])

    def _read(self, windows: Iterable[StateWindow], layer: int | None = None, columns: tuple[int, ...] = ()) -> Array:
        """The data of a sweep. The states of a block have a last axis of `columns`."""
        data = np.zeros((len(self.sampling.values), *columns))
        for step, window in enumerate(windows):
            if (reading := self._readings.get(step)) is not None:
                state = window[0] if layer is None else window[0][layer]
                data[reading.rows] += reading.matrix @ state.reshape(-1, *columns)
        return data

    def _scatter(self, weights: Array, step: int) -> Array:
        shape = *self.integrator.shape, *weights.shape[1:]
        if (reading := self._readings.get(step)) is None:
            return np.zeros(shape)
        return np.asarray(reading.transposed @ weights[reading.rows]).reshape(shape)

    def _forward(self) -> Iterator[TimeLevel]:
        windows: Iterable[StateWindow] = repeat(()) if self._states is None else self._states.forward()
        return (
            TimeLevel(n, window, self._stencils)
            for n, window in zip(range(self.integrator.steps.count), windows, strict=False)
        )

    def _backward(self, windows: Iterable[StateWindow] | None = None) -> Iterator[TimeLevel]:
        if windows is None:
            windows = repeat(()) if self._states is None else self._states.backward()
        return (
            TimeLevel(n, window, self._stencils)
            for n, window in zip(range(self.integrator.steps.count)[::-1], windows, strict=False)
        )

    def _respond(self, at: TimeLevel, forcing: Array, window: StateWindow) -> Array:
        """δu at one step."""
        linearization, rhs = (
            self.stepper.linearization(at),
            np.zeros(self.integrator.shape + forcing.shape[2:]) - forcing,
        )
        linearization.subtract_past(rhs, self._stencils, at.step, window)
        rhs[self.integrator.fixed] = 0.0
        return linearization.solve(rhs)

    @cached_property
    def _stored(self) -> list[StateWindow] | None:
        """The windows of u at every step, if they fit in memory."""
        return [at.window for at in self._forward()] if self._states is None or self._states.fully_stored else None

    def incremental_state(self, change: Array, reused: bool = False) -> _Increment:
        stepper, integrator, forcing = self.stepper, self.integrator, self.stepper.tangent(change)
        if not reused:
            levels = self._forward()
            return _Increment(
                integrator.sweep(lambda _, window: self._respond(at := next(levels), forcing(at), window)), False
            )
        stored = self._stored

        def advance(step: int, window: StateWindow) -> Array:
            changes = tuple(both[0] for both in window)
            if stored is not None:
                at = TimeLevel(step, stored[step], self._stencils)
                return self._respond(at, forcing(at), changes)[None]
            states = tuple(both[1] for both in window)
            at = TimeLevel(step, (stepper.advance(step, states), *states), self._stencils)
            return np.stack([self._respond(at, forcing(at), changes), at.state])

        if self._states is None:  # a linear equation whose matrices are known needs no δu on the way back
            return _Increment(integrator.sweep(advance), True)
        joint = integrator.trajectory(advance, 1 / 4 if stored else 1 / 8)
        return _Increment(joint.forward(), True, joint)

    def observe(self, state: _Increment) -> Array:
        return self._read(state.forward, 0 if state.stacked else None)

    def adjoint(
        self, weights: Array, source: _AdjointSource | None = None, reused: bool = False
    ) -> tuple[Array, _AdjointSource | None]:
        return weights, source

    def parameter_jacobian_transpose(self, adjoint: tuple[Array, _AdjointSource | None]) -> Array:
        (weights, source), sweep = adjoint, self.integrator.adjoint_sweep()
        if source is None:
            terms: Any = ((at, self.stepper.linearization(at), {}) for at in self._backward())
            source = _AdjointSource(terms, self.stepper.accumulator(None))
        for at, linearization, by_operand in source.terms:
            source.accumulator.add(at, sweep.step(at.step, linearization, self._scatter(weights, at.step), by_operand))
        return source.accumulator.total()

    def apply_block(self, changes: Array) -> Array:
        """J times each column, in one sweep."""
        levels, columns = self._forward(), changes.shape[1:]

        def advance(_: int, window: StateWindow) -> Array:
            forcing = self.stepper.parameter_jacobian(at := next(levels)) @ changes
            return self._respond(at, forcing.reshape(self.integrator.shape + columns), window)

        return self._read(self.integrator.sweep(advance), columns=columns)

    def transpose_block(self, weights: Array) -> Array:
        """Jᵀ times each column, in one sweep from the last step that drives it."""
        sweep, total = self.integrator.adjoint_sweep(), np.zeros((len(self.stepper.parameter), weights.shape[1]))
        last = max((step for step, reading in self._readings.items() if weights[reading.rows].any()), default=-1)
        for at in self._backward():
            if at.step <= last:
                adjoint = sweep.step(at.step, self.stepper.linearization(at), self._scatter(weights, at.step))
                if (by_parameter := self.stepper.parameter_jacobian(at)).nnz:
                    total += by_parameter.T @ adjoint.reshape(-1, weights.shape[1])
        return total

    def projected(self, lines: Sequence[Array], variables: Sparse) -> CoarseSensitivity:
        from backsolve.physics.equation.projection import FineStep, ProjectedEquation

        def fine(at: TimeLevel) -> FineStep:
            linearization, reading = self.stepper.linearization(at), self._readings.get(at.step)
            seen = None if reading is None else (np.arange(len(self.predicted))[reading.rows], reading.matrix)
            return FineStep(linearization, partial(self.stepper.matrices, at), self.stepper.parameter_terms(at), seen)

        discretization, steps = self.integrator.forward.discretization, map(fine, self._forward())
        return ProjectedEquation(discretization, steps, lines, variables, len(self.predicted), self._stencils)

    def curvature(self, adjoint: tuple[Array, None]) -> Callable[[_Increment, Array], tuple[_AdjointSource, Array]]:
        """If the states fit in memory, so does λ. Otherwise u and δu share checkpoints, and λ is recomputed."""
        stepper, stored, stencils = self.stepper, self._stored, self._stencils
        keeps = self.integrator.trajectory(stepper.advance, 1 / 4).fully_stored
        multipliers: dict[int, Array] = {}

        def terms(
            increment: _Increment, accumulator: AdjointAccumulator
        ) -> Iterator[tuple[TimeLevel, StepLinearization, dict[str, Array]]]:
            sweep = self.integrator.adjoint_sweep()
            for both in self._backward(None if increment.kept is None else increment.kept.backward()):
                step = both.step
                at = TimeLevel(step, stored[step] if stored else tuple(each[1] for each in both.window), stencils)
                linearization = stepper.linearization(at)
                if (multiplier := multipliers.get(step)) is None:
                    multiplier = sweep.step(step, linearization, self._scatter(adjoint[0], step))
                if keeps:
                    multipliers[step] = multiplier
                change = TimeLevel(step, tuple(each[0] for each in both.window), stencils)
                yield at, linearization, accumulator.add_second_order(at, multiplier, change)

        def second_derivatives(increment: _Increment, change: Array) -> tuple[_AdjointSource, Array]:
            accumulator = stepper.accumulator(change)
            return _AdjointSource(terms(increment, accumulator), accumulator), np.zeros_like(change)

        return second_derivatives
