"""The observations of a case file."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from backsolve.arrays import Array
from backsolve.files import columns
from backsolve.files.headers import LENGTHS
from backsolve.files.table import Table, read_table
from backsolve.inverse.observations import BadObservation, Observations
from backsolve.mesh.locate import OutsideMeshError
from backsolve.physics.equation.model import Equation
from backsolve.physics.equation.states import State
from backsolve.workflows.case.pumping import SECONDS
from backsolve.workflows.case.states import read_states
from backsolve.workflows.case.table import CaseTable

_ALIASES = {"u": "value", "observed": "value", "head": "value", "std": "sd", "sigma": "sd"}
_KEYS = "file", "sd", "relative", "robust", "estimate_errors", "gradient", "where", "weighted_by", "state", "component"


def read_observations(case: CaseTable, section: CaseTable, model: Equation) -> tuple[Observations, list[str]]:
    """A table [observations] and its file, and notes on its columns. An error in a datum names its row."""
    section.only(*_KEYS)
    dimension, gradient = model.mesh.dimension, section.get("gradient", bool, default=False)
    axes, states = list("xyz"[:dimension]), read_states(case)
    if len(states) > 1 and "state" not in section:
        raise section.fault("", f"say which state was measured, as state = ...: {', '.join(states)}")
    name = section.choice("state", states, next(iter(states)))
    state, component = states[name], section.choice("component", axes, None)
    names = _value_columns(section, state, axes)
    time_name = [] if model.times is None else ["t"]
    aliases = _ALIASES | ({"time": "t"} if time_name else {}) | ({"imaginary": "imag"} if state.complex else {})
    table = read_table(section.file("file"), [*axes, *time_name, *names], ["sd", "experiment"], aliases=aliases)
    matter = ["sd"] * ("sd" not in section and "weight" not in case.table("solve"))
    notes = [*columns.account(table, matter, needed=["experiment"] * (model.experiments > 1))]
    notes += columns.unit_notes(table, LENGTHS | SECONDS | {"%": 0.01})
    if "sd" in section and "sd" in table:
        notes.append(f"{table.path.name}: The column {table.headers['sd']} is not used, for the case file gives sd.")
    points, values = (np.column_stack([table.numbers(column) for column in group]) for group in (axes, names))
    values = values[:, ::2] + 1j * values[:, 1::2] if state.complex else values
    if "sd" in section or "sd" not in table:
        sd = section.value("sd", dimension, default=None)
        if sd is None and _needs_errors(case):
            remedy = 'give sd, here or as a column, or else under [solve] a number or "l-curve" for the weight'
            raise section.fault("", ". ".join([remedy, *notes]))
        sd = 1.0 if sd is None else sd
    else:
        sd = table.numbers("sd")
    observations = Observations(
        points,
        values,
        sd,
        relative=section.get("relative", bool, default=False),
        gradient=gradient,
        experiment=table.numbers("experiment") - 1.0 if "experiment" in table else None,
        times=table.numbers("t") if time_name else None,
        weighted_by=section.get("weighted_by", str, default=None),
        state=name if "states" in case else None,
        component=None if component is None else axes.index(component),
    )
    if model.experiments > 1 and "experiment" not in table:
        raise section.fault("file", f"{table.path} needs a column experiment, which counts from 1")
    with section.blaming():
        try:
            model.sample(observations)
        except (BadObservation, OutsideMeshError) as error:
            raise table.fault(error.row, f"the observation {error.cause}") from None
        return _as_field(section, model, observations, table) if "where" in section else observations, notes


def _value_columns(section: CaseTable, state: State, axes: list[str]) -> list[str]:
    """The names of the columns of values. Those of a complex state come in pairs, the real part first."""
    gradient, whole = section.get("gradient", bool, default=False), state.vector and "component" not in section
    if "component" in section and not state.vector:
        raise section.fault("component", "the state is a scalar, so it has no components")
    if gradient and whole:
        raise section.fault("gradient", "of a vector it needs a component; give each its own [[observations]]")
    entries = [f"_d{axis}" for axis in axes] if gradient else [f"_{axis}" for axis in axes] if whole else [""]
    if state.complex:
        return [part + entry for entry in entries for part in ("real", "imag")]
    return [entry[1:] if gradient else f"value{entry}" for entry in entries]


def _needs_errors(case: CaseTable) -> bool:
    """Whether the weight is to be chosen from the data's errors, which must then be given."""
    weight = case.table("solve").entries.get("weight")
    if isinstance(weight, int | float) or (weight.get("kind") if isinstance(weight, dict) else weight) == "l-curve":
        return False
    unknowns = case.table("unknowns")
    return "regularizer" in case or any("regularizer" in unknowns.table(name) for name in unknowns.entries)


def _as_field(section: CaseTable, model: Equation, rows: Observations, table: Table) -> Observations:
    """Turn rows of data into a field over a region, so that the misfit is an integral.

    Each point of the region takes the nearest row of its experiment and time.
    """
    from scipy.spatial import KDTree

    where: Any = section.get("where", str)
    if where not in (*model.mesh.boundaries, *model.mesh.regions):
        where = (
            None if where == "all" else where if where.isidentifier() else section.value("where", model.mesh.dimension)
        )
    which = np.zeros(len(table)) if rows.experiment is None else np.asarray(rows.experiment)

    def nearest(column: Any, experiment: int) -> Callable[..., Any]:
        def at(x: Array, t: float | None = None) -> Any:
            chosen = np.flatnonzero((which == experiment) & (t is None or rows.times == t))
            if not len(chosen):
                when = "" if t is None else f" at t = {t:g}"
                raise section.fault("where", f"{table.path} has no row for experiment {experiment + 1}{when}")
            return column[chosen[KDTree(np.asarray(rows.where)[chosen]).query(x.T)[1]]].T

        return at

    count = model.experiments
    values: Any = [nearest(rows.values, index) for index in range(count)]
    errors = np.column_stack([rows.sd] * np.asarray(rows.values).shape[1]) if isinstance(rows.sd, np.ndarray) else None
    sd: Any = rows.sd if errors is None else [nearest(errors, index) for index in range(count)]
    times = None if rows.times is None else np.unique(rows.times)
    field = replace(rows, where=where, values=values, sd=sd, experiment=None, times=times)
    model.sample(field)
    return field
