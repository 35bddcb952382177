"""Case files: a whole inverse problem in TOML, with its observations in a table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from backsolve.inverse.problem import Problem, data_sets
from backsolve.inverse.result import Result
from backsolve.methods.contract import Method
from backsolve.methods.reduced.newton_cg import GaussNewton
from backsolve.methods.weight_rules.contract import Rule
from backsolve.uncertainty.learned_matern import LearnedMatern
from backsolve.uncertainty.matern import Matern
from backsolve.workflows.case.equation import read_equation, read_grid
from backsolve.workflows.case.methods import METHODS
from backsolve.workflows.case.observations import read_observations
from backsolve.workflows.case.table import CaseTable
from backsolve.workflows.names import REGULARIZERS, RULES

CASE_REGULARIZERS = REGULARIZERS | {"matern": Matern, "learned": LearnedMatern}


@dataclass(frozen=True)
class Case:
    """What a case file asks for: the arguments of `solve`."""

    problem: Problem
    method: Method | None
    weight: float | Rule | None
    max_iterations: int
    present: Callable[[Result], Result]
    """What is done to the result before it is saved."""


def read_case(path: Path) -> Case:
    """Read a case file, which states either an equation or pumping tests."""
    case = CaseTable.read(path)
    method: Method | None = None
    if "aquifer" in case or "wells" in case:
        from backsolve.workflows.case.aquifer import read_aquifer

        problem, present = read_aquifer(case)
        method = GaussNewton(tolerance=0.02)
    else:
        problem, present = _read_problem(case)
    dimension = data_sets(problem)[0][0].space.mesh.dimension
    solve = case.table("solve").only("method", "weight", "max_iterations")
    weight = solve.get("weight", float, str, dict, default=None)
    return Case(
        problem,
        solve.part("method", METHODS, dimension) if "method" in solve else method,
        solve.part("weight", RULES, dimension) if isinstance(weight, str | dict) else weight,
        solve.get("max_iterations", int, default=100),
        present,
    )


def _read_problem(case: CaseTable) -> tuple[Problem, Callable[[Result], Result]]:
    """The problem of a case file that states an equation, and a function that adds the notes on its tables."""
    stated = "mesh", "states", "unknowns", "known", "equation", "time", "experiments"
    case.only(*stated, "observations", "regularizer", "solve")
    mesh = read_grid(case)
    model, dimension = read_equation(case, mesh), mesh.dimension
    unknowns = {name: case.table("unknowns").table(name) for name in model.space.parts}
    regularizer_tables = {name: table if "regularizer" in table else case for name, table in unknowns.items()}
    listed = isinstance(case.entries.get("observations"), list)
    sections = case.tables("observations") if listed else [case.table("observations", required=True)]
    if not sections:
        raise case.fault("observations", "there are none")
    read = [read_observations(case, section, model) for section in sections]
    data, notes = [each for each, _ in read], dict.fromkeys(note for _, said in read for note in said)
    problem = Problem(
        model,
        data if len(data) > 1 else data[0],
        {
            name: table.part("regularizer", CASE_REGULARIZERS, dimension)
            for name, table in regularizer_tables.items()
            if "regularizer" in table
        },
        fixed={name: table.value("fixed", dimension) for name, table in unknowns.items() if "fixed" in table},
        plausible={name: table.numbers("plausible") for name, table in unknowns.items() if "plausible" in table},
        robust=any(section.get("robust", bool, default=False) for section in sections),
        estimate_errors=any(section.get("estimate_errors", bool, default=False) for section in sections),
    )
    return problem, lambda result: replace(result, notes=(*notes, *result.notes))
