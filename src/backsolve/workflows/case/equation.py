"""The mesh, unknowns and equation of a case file."""

from math import prod
from typing import Any

import numpy as np

from backsolve.files.meshes import read_mesh
from backsolve.inverse.maps import Bounds, Box, Log, Map
from backsolve.limits import CELLS
from backsolve.mesh.mesh import Mesh, grid
from backsolve.physics.equation.model import Equation
from backsolve.physics.equation.transient.time import Time
from backsolve.physics.equation.unknowns import Field, Scalar, Unknown, Zones
from backsolve.workflows.case.loads import CONDITIONS, read_condition, read_sources
from backsolve.workflows.case.states import Terms, read_states
from backsolve.workflows.case.table import CaseTable

_MOST_STEPS = 10_000_000


def read_grid(case: CaseTable) -> Mesh:
    """The mesh of the table [mesh]: a file, or a grid."""
    table = case.table("mesh", required=True).only("cells", "size", "origin", "simplices", "file")
    if "file" in table:
        with table.blaming("file"):
            return read_mesh(table.only("file").file("file"))
    cells = table.get("cells", int, list)
    axes = CaseTable(
        table.path,
        f"{table.name}.cells",
        {str(i): c for i, c in enumerate(cells if isinstance(cells, list) else [cells], 1)},
    )
    entries = [axes.numbers(key) for key in axes.entries]
    if (count := prod(float(len(e) if isinstance(e, list) else abs(e)) for e in entries)) > CELLS:
        raise table.fault("cells", f"{count:.3g} cells are more than the limit of {CELLS:,}")
    with table.blaming():
        mesh = grid(entries, table.numbers("size", 1.0), simplices=table.get("simplices", bool, default=False))
    origin = np.ravel(table.numbers("origin", [0.0] * mesh.dimension))
    if len(origin) != mesh.dimension or not np.isfinite(origin).all():
        raise table.fault("origin", f"must be {mesh.dimension} finite numbers")
    return Mesh(mesh.points + origin, mesh.cells, mesh.shape, mesh.boundaries)


def read_unknown(table: CaseTable, dimension: int) -> Unknown:
    """One entry of the table [unknowns]."""
    table.only("kind", "start", "map", "bounds", "box", "on", "zones", "fixed", "plausible", "regularizer")
    kind = table.choice("kind", ("nodes", "cells", "zones", "scalar"), "zones" if "zones" in table else "nodes")
    for key, needed_kind in (("on", "nodes"), ("zones", "zones")):
        if key in table and kind != needed_kind:
            raise table.fault(key, f'goes only with kind = "{needed_kind}"')
    chosen: Map | None = Log() if table.choice("map", ("log",), None) else None
    for key, kind_of_bounds in (("bounds", Bounds), ("box", Box)):
        if key in table:
            if chosen or np.shape(table.numbers(key)) != (2,):
                raise table.fault(key, "must be [lower, upper], and cannot go with a map")
            with table.blaming(key):
                chosen = kind_of_bounds(*table.numbers(key))
    default = float(chosen.forward(np.zeros(1))[0][0]) if chosen else 0.0
    default = min(max(default, chosen.lower), chosen.upper) if isinstance(chosen, Box) else default
    listed = isinstance(table.entries.get("start"), list)
    start = table.numbers("start") if listed else table.value("start", dimension, default=default)
    if kind == "scalar":
        return Scalar(start, map=chosen)
    if kind == "zones":
        labels = table.get("zones", str, list)
        return Zones(labels if isinstance(labels, list) else table.value("zones", dimension), start, map=chosen)
    return Field(start, map=chosen, cellwise=kind == "cells", on=table.get("on", str, default=None))


def read_equation(case: CaseTable, mesh: Mesh) -> Equation:
    """The equation of the tables [equation], [states], [unknowns], [known], [time] and [[experiments]]."""
    dimension, states = mesh.dimension, read_states(case)
    declared, given = case.table("unknowns", required=True), case.table("known")
    unknowns = {name: read_unknown(declared.table(name), dimension) for name in declared.entries}
    time_name = ["t"] if "time" in case else []
    known = {name: given.value(name, dimension, time_name) for name in given.entries}
    table, varied = case.table("equation", required=True), ("source", "points", *CONDITIONS, "frequency")
    table.only("flux", "reaction", *varied, "degree", "guess", "nitsche", "absorbing", "stabilize")
    experiments = [each.only(*varied) for each in case.tables("experiments")]
    frequency = _frequency(table, experiments)
    names = [*time_name, *unknowns, *known, "normal", *["frequency"] * (frequency is not None)]
    terms = Terms(states, "states" in case, dimension, names)
    conditions = {kind: read_condition(kind, table, experiments, terms) for kind in CONDITIONS}
    table.get("flux", str, *[dict] * terms.named)
    fluxes = {name: terms.scalar(*place) for name, place in terms.places(table, "flux").items()}
    with table.blaming():
        return Equation(
            mesh,
            terms.argument(fluxes),
            terms.values(table, "reaction"),
            source=read_sources(table, experiments, terms),
            dirichlet=conditions["dirichlet"],
            neumann=conditions["neumann"],
            robin=conditions["robin"],
            unknown=unknowns,
            known=known,
            degree=table.get("degree", int, default=1),
            guess=terms.of_place().values(table, "guess", for_all=True),
            nitsche=table.get("nitsche", bool, default=False),
            time=_read_time(case.table("time"), terms) if time_name else None,
            state=states if terms.named else None,
            frequency=frequency,
            absorbing=_absorbing(table, mesh),
            stabilize=table.get("stabilize", bool, default=False),
        )


def _frequency(equation: CaseTable, experiments: list[CaseTable]) -> Any:
    """That of all experiments, or a list with each one's, or None."""
    if not any("frequency" in each for each in experiments):
        return equation.numbers("frequency", None)
    common = {"default": equation.get("frequency", float)} if "frequency" in equation else {}
    return [each.get("frequency", float, **common) for each in experiments]


def _absorbing(table: CaseTable, mesh: Mesh) -> Any:
    """True or false, a boundary's name, a list of names, or a condition."""
    where = table.get("absorbing", bool, str, list, default=False)
    if isinstance(where, list) and not (where and all(isinstance(name, str) for name in where)):
        raise table.fault("absorbing", "a list here holds the names of boundaries")
    if isinstance(where, str) and where not in mesh.boundaries and not where.isidentifier():
        return table.value("absorbing", mesh.dimension)
    return where


def _read_time(table: CaseTable, terms: Terms) -> Time:
    """The table [time]. With `first`, the steps grow geometrically from that length."""
    coefficients, values = ("storage", "inertia"), ("initial", "content", "initial_rate")
    table.only("steps", "end", "first", *coefficients, *values, "scheme", "memory")
    steps, end = table.get("steps", int, list), table.get("end", float, default=None)
    if isinstance(steps, list):
        steps = table.numbers("steps")
    elif steps > _MOST_STEPS:
        raise table.fault("steps", f"{steps:,} steps are more than the limit of {_MOST_STEPS:,}")
    if "first" in table:
        first = table.get("first", float)
        if isinstance(steps, list) or steps < 2 or end is None or not 0.0 < first < end < np.inf:
            raise table.fault("first", "needs a number of steps, 2 or more, and must lie between 0 and the end")
        steps, end = np.append(0.0, np.geomspace(first, end, steps)), None
    given = {
        key: terms.values(table, key, for_all=True, coefficient=key in coefficients)
        for key in (*coefficients, *values)
        if key in table
    }
    with table.blaming():
        return Time(
            steps,
            end,
            scheme=table.get("scheme", str, default=Time.scheme),
            memory=table.get("memory", float, default=Time.memory),
            **given,
        )
