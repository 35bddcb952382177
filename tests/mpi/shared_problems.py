"""Run as a script, each rank solves every problem here, and stores what it found and how much work it did."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np

import backsolve as bs
from backsolve.inverse.objective import Objective
from backsolve.linalg import positive_definite
from backsolve.linalg.direct.multifrontal import Factor
from backsolve.parallel import threads
from backsolve.physics.resistivity.survey.arrays import plan

WELLS = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))


def bump(x):
    return 1.0 + np.exp(-10.0 * ((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2))


def observed(model, **when):
    values = model.predict(bump, WELLS, **when)
    return bs.Problem(model, bs.Observations(WELLS, values, 0.01 * np.abs(values).max(), **when), bs.H1())


def steady(count=5):
    sources = [bs.PointSource(at) for at in WELLS[:count] + 0.03]
    return observed(bs.groundwater(bs.grid((10, 10)), source=sources, dirichlet=0.0))


def nonlinear():
    walls = [lambda x, a=a: 1.0 + a * x[0] + x[1] for a in (0.0, 1.0, 2.0)]
    unknown = bs.Field(1.0, map=bs.Log())

    def flux(u, grad_u, m):
        return m * (1.0 + u**2) * grad_u

    return observed(bs.Equation(bs.grid((6, 6)), flux, source=5.0, dirichlet=walls, unknown=unknown))


def transient(power=0):
    """Whatever can differ among the experiments does."""
    model = bs.Equation(
        bs.grid((5, 5)),
        lambda u, grad_u, m: m * (1.0 + u**power) * grad_u,
        source=[bs.PointSource(WELLS[0], lambda t: 1.0 + t), 1.0, lambda x, t: x[0] * t],
        neumann={"left": lambda t: t},
        dirichlet={"right": [0.0, lambda t: t, lambda x, t: x[1] * t]},
        unknown=bs.Field(1.0, map=bs.Log()),
        time=bs.Time(3 if power else 6, end=0.3, initial=[0.0, 0.1, lambda x: x[0]]),
    )
    return observed(model, times=[0.13, 0.3])


def heated():
    """The unknown is in the source."""
    time = bs.Time(4, end=0.3, initial=[0.0, lambda x: x[0] * (1.0 - x[0])])
    model = bs.Equation(bs.grid((8, 8)), lambda grad_u: grad_u, source=lambda m: m, dirichlet=0.0, time=time)
    return replace(observed(model, times=[0.15, 0.3]), regularizer=bs.L2())


def frequencies():
    sources = [bs.PointSource(at) for at in WELLS[:5] + 0.03]
    settings = {"frequency": [2.0, 4.0, 2.0, 3.0, 4.0], "absorbing": True, "state": bs.State(complex=True)}

    def reaction(u, m, frequency):
        return -(frequency**2) * (1.0 + 0.1 * m) * u

    return observed(bs.Equation(bs.grid((8, 8)), lambda grad_u: grad_u, reaction, source=sources, **settings))


def elastic_waves():
    shots = [bs.PointSource(WELLS[0], (0.0, 1.0)), bs.PointSource(WELLS[1], lambda t: (t, 0.0)), (1.0, 0.0)]

    def stress(grad_u, m):
        return bs.exp(m) * (grad_u + grad_u.T)

    time, state = bs.Time(5, inertia=1.0), bs.State(vector=True)
    return observed(bs.Equation(bs.grid((5, 5)), stress, source=shots, state=state, time=time), times=[0.5, 1.0])


def box(sources, receivers, **settings):
    random = np.random.default_rng(0)
    model = bs.InsulatedBox(bs.grid((6, 5, 5)), random.uniform(0, 1, (sources, 2, 3)), **settings)
    where = random.uniform(0, 1, (receivers, 2, 3))
    return bs.Problem(model, bs.Observations(where, model.predict(bump, where), 0.01), bs.H1())


def multigrid():
    limit, positive_definite._LARGEST_FACTORED = positive_definite._LARGEST_FACTORED, 0
    problem = box(20, 40, tolerance=1e-12, memory=0)
    positive_definite._LARGEST_FACTORED = limit
    return problem


def induction():
    random = np.random.default_rng(0)
    model = bs.Induction(bs.grid((5, 5, 5)), random.uniform(0.3, 0.7, (18, 3)), 1e4)
    where = random.uniform(0.3, 0.7, (20, 3))
    values = model.predict(lambda x: 10.0 * bump(x), where)
    return bs.Problem(model, bs.Observations(where, values, 0.01 * np.abs(values).max()), bs.H1())


def line():
    return bs.survey_problem(bs.simulate(plan("wenner", 12, 2.0), blocks=[(8, 14, 1, 4, 20.0)], noise=0.02))


def long_line():
    """In windows, of which each rank takes some."""
    survey = plan("pole-dipole", 130, 2.0)
    survey = survey.without(survey.readings[:, 3] - survey.readings[:, 0] > 3, "to be quick")
    return bs.survey_problem(replace(survey, apparent_resistivity=100.0 + 30.0 * np.sin(survey.readings[:, 0] / 9.0)))


def volume():
    places = [(2.0 * i, 2.0 * j, 0.0) for j in range(4) for i in range(5)]
    survey = bs.Survey(places, [(a, -1, m, -1) for a in range(20) for m in range(a + 1, 20, 3)])
    distance = np.linalg.norm(
        survey.electrodes[survey.readings[:, 0]] - survey.electrodes[survey.readings[:, 2]], axis=1
    )
    return bs.survey_problem(replace(survey, resistance=(100.0 + 5.0 * distance) / (2.0 * np.pi * distance)))


PROBLEMS = {
    "steady": steady,
    "one experiment": lambda: steady(1),
    "nonlinear": nonlinear,
    "transient": transient,
    "nonlinear transient": lambda: transient(2),
    "heated": heated,
    "frequencies": frequencies,
    "elastic waves": elastic_waves,
    "box": lambda: box(60, 70),
    "box by reciprocity": lambda: box(40, 35),
    "box by multigrid": multigrid,
    "induction": induction,
    "line": line,
    "long line": long_line,
    "volume": volume,
}
METHODS = {
    "Gauss-Newton": (bs.GaussNewton(), None),
    "Newton": (bs.Newton(), 1.0),
    "multigrid": (bs.GaussNewton(bs.Multigrid()), 1.0),
    "all at once": (bs.AllAtOnce(), 1.0),
}
SOLVES = [(name, "Gauss-Newton") for name in ("one experiment", "transient", "box", "line", "volume")]
SOLVES += [("steady", method) for method in ("Gauss-Newton", "Newton", "all at once")]
SOLVES += [("nonlinear", "Newton"), ("heated", "multigrid"), ("frequencies", "Newton")]


def derivatives(problem):
    objective, random = Objective(problem), np.random.default_rng(1)
    start = objective.variables.start
    point = objective.at(start + 0.1 * random.standard_normal(len(start)))
    change, weights = random.standard_normal(len(start)), random.standard_normal(len(point.predicted))
    found = {
        "predicted": point.predicted,
        "apply": point.apply(change, dense=False),
        "transpose": point.transpose(weights, dense=False),
        "newton": point.hessian_action(change),
    }
    found["single blocks"] = point.transpose_block(point.apply_block(np.column_stack([change, change[::-1]])))
    if point.dense is not None:
        found |= {"single apply": point.apply(change), "single transpose": point.transpose(weights)}
    return found if (coverage := point.coverage()) is None else found | {"single coverage": coverage}


def columns_solved(problem):
    """By this rank, for one gradient."""
    objective, columns, plain = Objective(problem), [], Factor.solve_in_place

    def counted(factor, block, *more):
        columns.append(block.size // len(block))
        return plain(factor, block, *more)

    Factor.solve_in_place = counted
    objective.at(objective.variables.start + 0.01).exact_gradient  # noqa: B018
    Factor.solve_in_place = plain
    return sum(columns)


if __name__ == "__main__":
    problems = {name: make() for name, make in PROBLEMS.items()}
    found = {
        "derivatives": {name: derivatives(problem) for name, problem in problems.items()},
        "columns": {name: columns_solved(problems[name]) for name in ("steady", "transient", "box", "line")},
        "results": {(p, m): bs.solve(problems[p], METHODS[m][0], weight=METHODS[m][1]) for p, m in SOLVES},
        "verdict": bool(bs.check_derivatives(problems["steady"])),
        "threads": threads.count(),
    }
    Path(f"{bs.rank()}.pickle").write_bytes(pickle.dumps(found))
