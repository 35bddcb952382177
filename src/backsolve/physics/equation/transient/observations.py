"""Observations in time: a time for each row, all sites at a list of times, or an integral over time."""

import inspect
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.errors import InputError
from backsolve.inverse.model import Sampling
from backsolve.inverse.observations import BadObservation, Observations
from backsolve.physics.equation.discretization import Discretization
from backsolve.physics.equation.observations import (
    Readout,
    find_sites,
    readout_of,
    sample,
    smoothed,
    stacked,
    values_and_errors,
)
from backsolve.physics.equation.transient.time import TimeGrid, as_times


@dataclass(frozen=True, eq=False)
class StepObservation:
    """What one step's state adds to the data: `matrix` times it, in these `rows`."""

    rows: Indices | slice
    matrix: Sparse
    transposed: Sparse


@dataclass(frozen=True, eq=False)
class TransientSampling(Sampling):
    """A `Sampling` whose matrix acts on (times, nodes, experiments), and that matrix split by step in `readings`."""

    readings: dict[int, StepObservation] = field(default_factory=dict)


def sample_in_time(
    discretization: Discretization, steps: TimeGrid, observations: Observations, readout: Readout | None = None
) -> TransientSampling:
    """The observation operator and the data of a transient equation."""
    sites = find_sites(discretization.basis, observations.where, observations.gradient)
    readout, basis = readout or readout_of(discretization, observations), discretization.basis.nodal
    count, experiments = len(sites.points), discretization.shape[1] if observations.experiment is None else 1
    entries, size = count * readout.entries * experiments, count * len(readout.components) * experiments
    times = steps.times if observations.times is None else as_times(observations.times, "the observations' times")
    time_per_point = observations.times is not None and sites.scattered and len(times) == count
    if time_per_point and not callable(observations.values) and np.size(observations.values) != count * entries:
        steps.bracket(times)
        steady = sample(discretization, replace(observations, times=None), readout)
        return at_times(steady, steps, np.repeat(times, size // count))

    steps.bracket(times)
    one = sample(
        discretization, replace(observations, values=np.zeros((1, entries)), sd=1.0, times=None, smoothing=0), readout
    )
    weights = steps.weights if observations.times is None else np.ones(len(times))
    kept = np.flatnonzero(weights)
    tables = _by_time(observations.values, times, "the observed values"), _by_time(observations.sd, times, None)
    values, sd = np.empty((2, len(kept), size))
    for row, index in enumerate(kept):
        try:
            given = smoothed(tables[0][index], basis, observations.smoothing)
            values[row], sd[row] = values_and_errors(given, tables[1][index], basis, sites, readout, experiments)
        except BadObservation as error:
            raise BadObservation(f"{error.cause}, at t = {times[index]:g}", error.row, (count,)) from None
    every = np.tile(np.arange(size), len(kept))
    labels = {name: column[every] for name, column in one.labels.items() if name != "sd"} | {"sd": sd.ravel()}
    coefficient = None if one.coefficient is None else one.coefficient[every]
    measure = np.outer(weights[kept], one.measure).ravel()
    steady = Sampling(one.matrix[every], values.ravel(), sd.ravel(), measure, coefficient, labels, one.sensors)
    return at_times(steady, steps, np.repeat(times[kept], size))


def _by_time(given: Any, times: Array, needed: str | None) -> list[Any]:
    """Values or errors as a list with an entry for each time, each as steady observations would give it.

    `needed` names what must be given for every time. If it is None, one entry may serve for all.
    """
    if isinstance(given, list) and given and callable(given[0]):
        return [list(each) for each in zip(*(_by_time(entry, times, needed) for entry in given), strict=True)]
    if callable(given):
        if "t" not in inspect.signature(given).parameters:
            return [given] * len(times)
        if "x" not in inspect.signature(given).parameters:
            return [lambda x, t=t: given(t=t) for t in times]
        return [lambda x, t=t: given(x=x, t=t) for t in times]
    shape = np.shape(given)
    if shape[:1] == (len(times),) and (needed or len(shape) > 1):
        return list(given)
    if needed and len(times) > 1:
        raise InputError(
            f"{needed} have shape {shape}, but need a row for each of the {len(times)} times; "
            "or give `times` with one entry for each point"
        )
    return [given] * len(times)


def at_times(steady: Sampling, steps: TimeGrid, times: Array) -> TransientSampling:
    """The sampling that takes each datum of `steady` at its time, by linear interpolation between steps."""
    before, fraction = steps.bracket(times)
    rows = np.tile(np.arange(len(times)), 2)
    blend = sparse.csr_array(
        (np.append(1.0 - fraction, fraction), (np.append(before, before + 1), rows)), shape=(steps.count, len(times))
    )
    blend.eliminate_zeros()
    readings: dict[int, StepObservation] = {}
    last: StepObservation | None = None
    for step in np.flatnonzero(np.diff(blend.indptr)):
        entries = slice(*blend.indptr[step : step + 2])
        data = blend.indices[entries].copy()
        matrix = steady.matrix[data]
        matrix.data *= np.repeat(blend.data[entries], np.diff(matrix.indptr))
        if last is not None and _same(matrix, last.matrix):
            matrix = last.matrix
        run = slice(int(data[0]), int(data[-1]) + 1) if data[-1] - data[0] == len(data) - 1 else data
        last = readings[int(step)] = StepObservation(run, matrix, matrix.T)
    width = steady.matrix.shape[1]

    def placed(step: Indices, weight: Array) -> Sparse:
        each, spatial = np.diff(steady.matrix.indptr), steady.matrix
        entries = (
            spatial.data * np.repeat(weight, each),
            spatial.indices + width * np.repeat(step, each),
            spatial.indptr,
        )
        return sparse.csr_array(entries, shape=(len(times), width * steps.count))

    whole = placed(before, 1.0 - fraction) + placed(before + 1, fraction)
    labels = {"t": times} | steady.labels
    return TransientSampling(
        whole, steady.values, steady.sd, steady.measure, steady.coefficient, labels, steady.sensors, readings
    )


def stacked_in_time(samplings: list[Sampling]) -> TransientSampling:
    """The observation operators of several transient samplings as one. It has no data."""
    whole, first = stacked(samplings), 0
    by_step: dict[int, list[tuple[Indices, Sparse]]] = defaultdict(list)
    for sampling in samplings:
        assert isinstance(sampling, TransientSampling)
        rows = np.arange(first, first := first + len(sampling.values))
        for step, reading in sampling.readings.items():
            by_step[step].append((rows[reading.rows], reading.matrix))
    readings = {}
    for step, parts in by_step.items():
        matrix = sparse.vstack([each for _, each in parts], format="csr")
        readings[step] = StepObservation(np.concatenate([rows for rows, _ in parts]), matrix, matrix.T)
    return TransientSampling(whole.matrix, whole.values, whole.sd, whole.measure, readings=readings)


def of_experiments(sampling: Sampling, numbers: range, experiments: int) -> Sampling:
    """The sampling, steady or not, restricted to the states of some experiments. Such parts sum to the whole."""

    def narrowed(matrix: Sparse) -> Sparse:
        entries = matrix.tocoo()
        place, experiment = np.divmod(entries.col, experiments)
        chosen = (numbers.start <= experiment) & (experiment < numbers.stop)
        columns = place[chosen] * len(numbers) + experiment[chosen] - numbers.start
        shape = matrix.shape[0], matrix.shape[1] // experiments * len(numbers)
        return sparse.csr_array((entries.data[chosen], (entries.row[chosen], columns)), shape=shape)

    if not isinstance(sampling, TransientSampling):
        return replace(sampling, matrix=narrowed(sampling.matrix))
    distinct = {id(reading.matrix): reading.matrix for reading in sampling.readings.values()}
    narrow = {key: narrowed(matrix) for key, matrix in distinct.items()}
    readings = {
        n: StepObservation(r.rows, narrow[id(r.matrix)], narrow[id(r.matrix)].T) for n, r in sampling.readings.items()
    }
    return replace(sampling, matrix=narrowed(sampling.matrix), readings=readings)


def _same(first: Sparse, second: Sparse) -> bool:
    return all(np.array_equal(getattr(first, name), getattr(second, name)) for name in ("indptr", "indices", "data"))
