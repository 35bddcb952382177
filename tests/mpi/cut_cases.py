"""Run under mpiexec: small equations are cut among the ranks, and compared with their factors in one process."""

import json
import sys
from contextlib import contextmanager

import numpy as np

import backsolve as bs
from backsolve.inverse.objective import Objective
from backsolve.linalg import assembly, positive_definite, shared_solvers
from backsolve.linalg.amg import transfer
from backsolve.linalg.amg.block_cg import MultigridSolver
from backsolve.parallel import ranks
from backsolve.physics.equation import state_solvers
from tests.test_large_equations import ENDS, EQUATIONS, POINTS, cube, diffusion, waves

CELLS = 14
MORE = {
    "indefinite": lambda n: bs.Equation(cube(n), diffusion, lambda u: -45.0 * u, source=1.0, dirichlet=0.0),
    "cells and a number": lambda n: bs.Equation(
        cube(n),
        diffusion,
        robin={"left": (lambda h: 1.0 + h**2, 0.0)},
        unknown={"m": bs.Field(cellwise=True), "h": bs.Scalar(start=0.5)},
        **ENDS,
    ),
    "mixed degrees": lambda n: bs.Equation(
        cube(n // 2, simplices=True),
        {"a": lambda grad_a, m: bs.exp(m) * grad_a, "b": lambda grad_b: grad_b},
        {"b": lambda a, b: b**3 - 5 * a**2},
        source={"a": 10.0},
        dirichlet={"a": 0.0, "b": {"top": 1.0}},
        state={"a": bs.State(degree=2), "b": bs.State()},
    ),
    "unstabilized": lambda n: bs.Equation(cube(n), diffusion, lambda grad_u: 60 * grad_u[2], **ENDS),
}


@contextmanager
def taken_for_large():
    """Gives the multigrid solvers that are made, and the cells of each sparsity pattern."""
    solvers, patterns, pattern, solver = [], [], assembly.Pattern.__init__, MultigridSolver.__init__
    changes = [
        (state_solvers, "prefers_multigrid", lambda *_: True),
        (positive_definite, "_LARGEST_FACTORED", 0),
        (transfer, "_LEAST_SHARED", 101),  # so that a shared level is still too large to be the coarsest
        (
            state_solvers,
            "dissection_cost",
            lambda *given, cost=state_solvers.dissection_cost: cost(1e5, 3e3, *given[2:]),
        ),
        (MultigridSolver, "__init__", lambda self, *given: solvers.append(self) or solver(self, *given)),
        (assembly.Pattern, "__init__", lambda self, *given: patterns.append(len(given[0])) or pattern(self, *given)),
    ]
    before = [(owner, name, getattr(owner, name)) for owner, name, _ in changes]
    for change in changes:
        setattr(*change)
    yield solvers, patterns
    for change in before:
        setattr(*change)


def posed(name):
    equation = (EQUATIONS | MORE)[name](CELLS)
    seen = {"state": "b"} if name in ("two fields", "mixed degrees") else {}
    where = POINTS * equation.mesh.points.max(axis=0)
    truth = {"m": waves, "h": 1.0} if name == "cells and a number" else waves
    return equation, truth, where, seen


def problem_of(name, values):
    equation, _, where, seen = posed(name)
    return bs.Problem(equation, bs.Observations(where, values, 0.01 * np.abs(values).max(), **seen), bs.H1(mass=1.0))


def products(problem):
    objective, random = Objective(problem), np.random.default_rng(0)
    point = objective.at(objective.variables.start + 0.1 * random.standard_normal(len(objective.volumes)))
    block, weights = random.standard_normal((len(point.variable), 6)), random.standard_normal((len(point.predicted), 6))
    found = [point.predicted, point.gradient, point.apply_block(block), point.transpose_block(weights)]
    return [*found, point.hessian_action(block[:, 0]), *point.response.states().values()], point.response.notes()


def distance(ours, theirs):
    return float(np.abs(ours - theirs).max() / np.abs(theirs).max())


def compare(name, inverts):
    equation, truth, where, seen = posed(name)
    values = equation.predict(truth, where, **seen)
    with ranks.collective(False):
        factored, _ = products(problem_of(name, values))
        serial = inverts and bs.solve(problem_of(name, values), weight=1.0)
        with taken_for_large() as (alone, _):
            products(problem_of(name, values))
    with taken_for_large() as (solvers, patterns):
        found, notes = products(problem_of(name, values))
        errors = [distance(ours, theirs) for ours, theirs in zip(found, factored, strict=True)]
        report = {"error": max(errors), "notes": " ".join(notes), "cells": max(patterns) / len(equation.mesh.cells)}
        report["iterations"] = [max((each.iterations for each in made), default=0) for made in (solvers, alone)]
        report["rows"] = max((each.hierarchy.halo.own / each.hierarchy.halo.total for each in solvers), default=0)
        if inverts:
            method = bs.GaussNewton(bs.DataSpace()) if inverts == "DataSpace" else None
            result = bs.solve(problem_of(name, values), method, weight=1.0)
            report |= {"status": result.status, "reason": result.reason}
            report["parameter"] = distance(result.parameter, serial.parameter)
            report["alike"] = len(set(ranks.allgather(result.parameter.tobytes()))) == 1
    return report


def refusals():
    """The messages of errors that arise on one subdomain, or in the sum of all."""
    found, data = [], bs.Observations(POINTS, POINTS[:, 2], 0.1)
    with taken_for_large():
        for problem in (
            bs.Problem(bs.Equation(cube(8), diffusion, source=1.0), data, bs.H1()),
            bs.Problem(
                bs.Equation(cube(8), lambda grad_u, m: m * grad_u, **ENDS), data, bs.H1(), start=lambda x: 0.9 - x[0]
            ),
        ):
            try:
                bs.solve(problem, weight=1.0)
            except (bs.SolveError, bs.InputError) as error:
                found.append(str(error))
    return ranks.allgather(found)


def apart():
    """The plain objective at a different point on each rank."""
    with taken_for_large():
        equation = bs.Equation(cube(6), diffusion, source=1.0, **ENDS)
        objective = bs.objective(bs.Problem(equation, bs.Observations(POINTS, POINTS[:, 2], 0.1), bs.H1()), weight=1.0)
        return {"values": ranks.allgather(objective.value(objective.start + bs.rank()))}


if __name__ == "__main__":
    import warnings

    warnings.simplefilter("ignore")
    names = [each for each in sys.argv[1:] if each != "without PETSc"]
    if len(names) < len(sys.argv[1:]):
        sys.modules["petsc4py"] = None
    for name, _, how in (each.partition(":") for each in names):
        report = {"messages": refusals()} if name == "refusals" else apart() if name == "apart" else compare(name, how)
        if bs.rank() == 0:
            print(json.dumps(report | {"name": name, "PETSc": shared_solvers.PETScSolver._made}), flush=True)
