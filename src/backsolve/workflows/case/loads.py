"""The sources and boundary conditions of a case file, for each state and experiment."""

from typing import Any

import numpy as np

from backsolve.physics.equation.unknowns import PointSource
from backsolve.workflows.case.states import Terms
from backsolve.workflows.case.table import CaseTable

CONDITIONS = ("dirichlet", "neumann", "robin")


def read_sources(equation: CaseTable, experiments: list[CaseTable], terms: Terms) -> Any:
    """The `source` argument of the equation. An experiment's sources are added to those of [equation]."""

    def of(table: CaseTable, state: str) -> list[Any]:
        spread, points = (terms.places(table, key).get(state) for key in ("source", "points"))
        return ([terms.value(*spread, state)] if spread else []) + (_points(*points, state, terms) if points else [])

    found: dict[str, Any] = {}
    for state in terms.states:
        common = of(equation, state)
        found[state] = [common + of(each, state) for each in experiments] if experiments else tuple(common)
    return terms.argument(found)


def _points(table: CaseTable, key: str, state: str, terms: Terms) -> list[PointSource]:
    """Each row is a place and a strength, or a vector's components. A strength may be a formula, of t too."""
    dimension, axes = terms.dimension, "xyz"[: terms.dimension]
    strengths = [f"strength_{axis}" for axis in axes] if terms.states[state].vector else ["strength"]
    rows = np.array(table.get(key, list), dtype=object, ndmin=2)
    if rows.ndim != 2 or rows.shape[1] != dimension + len(strengths):
        raise table.fault(key, f"each is [{', '.join([*axes, *strengths])}]")
    if not any(isinstance(entry, str) for entry in rows.ravel()):
        numbers = np.array(table.numbers(key), dtype=float, ndmin=2)
        return [PointSource(numbers[:, :dimension], numbers[:, dimension:] if len(strengths) > 1 else numbers[:, -1])]
    found, names = [], ["t"] * ("t" in terms.names)
    for number, row in enumerate(rows, 1):
        entries = {"place": list(row[:dimension])} | dict(zip(strengths, row[dimension:], strict=True))
        point = CaseTable(table.path, f"{table.name}.{key}.{number}", entries)
        each = tuple(point.value(name, dimension, names) for name in strengths)
        found.append(PointSource(point.numbers("place"), each if len(each) > 1 else each[0]))
    return found


def read_condition(kind: str, equation: CaseTable, experiments: list[CaseTable], terms: Terms) -> Any:
    """One kind of boundary condition. An experiment's value replaces that of [equation], which must name the side."""
    return terms.argument({state: _of_state(kind, state, equation, experiments, terms) for state in terms.states})


def _of_state(kind: str, state: str, equation: CaseTable, experiments: list[CaseTable], terms: Terms) -> Any:
    def one(table: CaseTable, key: str) -> Any:
        if kind != "robin":
            return terms.value(table, key, state, may_be_free=True)
        if len(entries := table.get(key, list)) != 2:
            raise table.fault(key, "must be [a, g], for flux·n + a u = g")
        pair = CaseTable(table.path, f"{table.name}.{key}", dict(zip("ag", entries, strict=True)))
        return terms.scalar(pair, "a"), terms.value(pair, "g", state)

    def sides(outer: CaseTable) -> dict[str | None, Any]:
        if (place := terms.places(outer, kind).get(state)) is None:
            return {}
        table, key = place
        if not isinstance(table.entries[key], dict):
            return {None: one(table, key)}
        return {side: one(table.table(key), side) for side in table.table(key).entries}

    base, changes = sides(equation), [sides(each) for each in experiments]
    for each, change in zip(experiments, changes, strict=True):
        if not set(change) <= set(base):
            raise each.fault(kind, f"can change only the sides that equation.{kind} names")
    for side, value in base.items():
        if any(side in change for change in changes):
            values = [change.get(side, value) for change in changes]
            if kind == "robin" and len({getattr(a, "text", a) for a, _ in values}) > 1:
                raise equation.fault(kind, "the experiments can differ in g, but must share a")
            base[side] = (values[0][0], [g for _, g in values]) if kind == "robin" else values
    return base.get(None, base or None)
