"""Steps in data space: the minimizers of other methods, in iterations that follow neither the mesh nor the data."""

from dataclasses import replace

import numpy as np
import pytest
from test_large_equations import ENDS, HELD, cube, diffusion, shuffled, solvers, stress, waves  # noqa: F401

import backsolve as bs
from backsolve.inverse.objective import Objective
from backsolve.linalg import positive_definite
from backsolve.methods.cost import Costs, DataSpaceLevel
from backsolve.methods.reduced import data_space
from backsolve.methods.reduced.coarse_data_space import Representers, data_space_inverse
from backsolve.methods.reduced.regularizer_preconditioner import RegularizerPreconditioner

METHOD = bs.GaussNewton(bs.DataSpace(), search=bs.TrustRegion())


def scattered(count):
    return np.random.default_rng(count).uniform(0.05, 0.95, (count, 3))


def observed(make, cells, count, truth=waves, share=0.005, **what):
    """Noisy data from a finer mesh."""
    clean = make(cells + 3).predict(truth, scattered(count), **what)
    sd = share * np.sqrt(np.mean(np.abs(clean) ** 2))
    return bs.Observations(scattered(count), clean + np.random.default_rng(1).normal(0, sd, clean.shape), sd, **what)


def posed(make, regularizer, cells=8, count=40, **what):
    return bs.Problem(make(cells), observed(make, cells, count, **what), regularizer)


def coefficient(cells, **options):
    return bs.Equation(cube(cells), diffusion, **ENDS, **options)


def heat(cells):
    return bs.poisson_source(cube(cells), time=bs.Time(6, 0.2))


def with_number(cells):
    unknown = {"k": bs.Field(), "q": bs.Scalar(1.0)}
    return bs.Equation(cube(cells), lambda grad_u, k: bs.exp(k) * grad_u, source=lambda q: q, unknown=unknown, **ENDS)


def two_sets():
    sets = [
        observed(coefficient, 8, 30),
        observed(coefficient, 8, 12, quantity=lambda grad_u, m: bs.exp(m) * grad_u[2]),
    ]
    return bs.Problem(coefficient(8), sets, bs.H1())


def whole_field(cells=8):
    equation = bs.Equation(cube(cells), diffusion, source=10.0, dirichlet=0.0)
    values = equation.solve(waves) + np.random.default_rng(0).normal(0, 1e-3, len(equation.points))
    return bs.Problem(equation, bs.Observations(None, values, 1e-3), bs.H1(mass=1.0))


PROBLEMS = {
    "points": lambda: posed(coefficient, bs.H1()),
    "a whole field": whole_field,
    "matern": lambda: posed(coefficient, bs.Matern(0.5)),
    "cells": lambda: posed(lambda n: coefficient(n, unknown=bs.Field(cellwise=True)), bs.H1()),
    "total variation": lambda: posed(coefficient, bs.TotalVariation(smoothing=1.0)),
    "bounds": lambda: posed(lambda n: coefficient(n, unknown=bs.Field(map=bs.Box(-0.1, 0.1))), bs.H1(mass=1.0)),
    "a number beside the field": lambda: posed(with_number, {"k": bs.H1(mass=1.0)}, truth={"k": waves, "q": 2.0}),
    "zones": lambda: posed(lambda n: coefficient(n, unknown=bs.Zones(lambda x: x[2] > 0.5)), bs.L2()),
    "tetrahedra": lambda: posed(lambda n: bs.Equation(shuffled(n), diffusion, **ENDS), bs.H1()),
    "experiments": lambda: posed(lambda n: coefficient(n, source=[0.0, 5.0]), bs.H1()),
    "elasticity": lambda: posed(lambda n: bs.Equation(cube(n), stress, **HELD), bs.H1(mass=1.0), 6, share=0.02),
    "a heat source": lambda: posed(heat, bs.L2(), times=[0.1, 0.2]),
    "a transient coefficient": lambda: posed(lambda n: coefficient(n, time=bs.Time(4, 0.2)), bs.H1(), 6, times=[0.2]),
    "two data sets": two_sets,
}


def value(result):
    record = result.history[result.best]
    return record.misfit + record.weight * record.regularization


def counts(result):
    return [record.inner_iterations for record in result.history[1:]]


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_finds_the_minimizer_of_factors_and_plain_cg(name, request, monkeypatch):
    wanted = bs.solve(PROBLEMS[name](), bs.GaussNewton(), weight=3.0)
    made = request.getfixturevalue("solvers")
    monkeypatch.setattr(positive_definite, "_LARGEST_FACTORED", 0)
    found = bs.solve(PROBLEMS[name](), METHOD, weight=3.0)
    assert made and found.status == wanted.status == "converged"
    assert value(found) == pytest.approx(value(wanted), rel=1e-6)
    np.testing.assert_allclose(found.parameter, wanted.parameter, atol=3e-3 * np.abs(wanted.parameter).max())


def test_it_finds_the_weight():
    problem = posed(coefficient, bs.H1(), 10, 150)
    found, wanted = bs.solve(problem, METHOD), bs.solve(problem, bs.GaussNewton())
    assert found.status == "fitted" and found.weight == pytest.approx(wanted.weight, rel=0.3)


def test_very_accurate_data(solvers):  # noqa: F811
    """The Hessian's condition is over 10⁹, which magnifies the errors of the iterative solves."""
    problem = posed(lambda n: bs.poisson_source(cube(n)), bs.H1(), 12, 60, share=1e-6)
    found, wanted = (bs.solve(problem, method, weight=1.0) for method in (METHOD, bs.GaussNewton(bs.LowRank(60))))
    assert found.status == "converged" and value(found) == pytest.approx(value(wanted), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "way"),
    [(name, way) for name in ("points", "experiments", "elasticity") for way in ("data", "sparse", "hessian")]
    + [
        (name, way)
        for name in ("a heat source", "a transient coefficient", "two data sets")
        for way in ("data", "hessian")
    ],
)
def test_a_grid_as_fine_as_the_mesh_gives_the_dense_inverse(name, way):
    objective = Objective(PROBLEMS[name]())
    point, regularizer = objective.at(objective.variables.start + 0.1), RegularizerPreconditioner(objective)
    regularizer.update(point.variable)
    representers, size = Representers(point, regularizer, None, 2.0), len(point.predicted)
    loads = point.transpose_block(np.diag(representers.roots))
    matrix = np.eye(size) + loads.T @ np.linalg.solve(regularizer.shifted.toarray(), loads) / 2.0
    wanted = np.random.default_rng(0).standard_normal(size)
    for ratio in (1.0, 1.0 + 1e-9):
        inverse = data_space_inverse(representers, DataSpaceLevel(ratio, way, 0.0, 0.0), 2.0)
        np.testing.assert_allclose(inverse(matrix @ wanted, 2.0), wanted, atol=1e-3)


@pytest.mark.parametrize("make", [lambda n: posed(coefficient, bs.H1(mass=1.0), n, 100), whole_field])
def test_the_iterations_do_not_grow_with_the_mesh(make, monkeypatch):
    found = []
    for cells in (12, 24):
        level = DataSpaceLevel(cells / 10, "sparse", 3.0, 0.0)
        monkeypatch.setattr(Costs, "data_space_levels", lambda _, level=level: [level])
        found.append(np.mean(counts(bs.solve(make(cells), METHOD, weight=1.0, max_iterations=4))))
    assert found[1] <= min(1.5 * found[0], 20)


def test_a_poor_grid_gives_way_to_a_finer_one(monkeypatch):
    problem, poor = posed(coefficient, bs.H1(), 10, 150), DataSpaceLevel(5.0, "data", 1.0, 0.0)
    whole, found = DataSpaceLevel(1.0, "data", 10.0, 0.0), []
    for levels in ([poor], [poor, whole]):
        monkeypatch.setattr(Costs, "data_space_levels", lambda _, levels=levels: levels)
        found.append(sum(counts(bs.solve(problem, METHOD, weight=1.0))))
    assert found[1] < found[0] / 2


def test_the_nugget_saves_a_third_of_the_iterations_on_a_coarse_grid(monkeypatch):
    problem, found = posed(coefficient, bs.H1(), 12, 300, share=0.002), []
    monkeypatch.setattr(Costs, "data_space_levels", lambda _: [DataSpaceLevel(3.0, "data", 1.0, 0.0)])
    for nugget in (data_space.nugget, lambda *_: 0.0):
        monkeypatch.setattr(data_space, "nugget", nugget)
        found.append(sum(counts(bs.solve(problem, METHOD, weight=1.0, max_iterations=3))))
    assert found[0] < 2 / 3 * found[1]


def test_a_run_resumes(tmp_path):
    problem, path = PROBLEMS["points"](), tmp_path / "checkpoint"
    bs.solve(problem, METHOD, weight=1.0, max_iterations=2, checkpoint=path)
    resumed = bs.solve(problem, METHOD, weight=1.0, checkpoint=path)
    assert resumed.status == "converged"
    assert value(resumed) == pytest.approx(value(bs.solve(problem, METHOD, weight=1.0)), rel=1e-7)


def test_refusals():
    problem = PROBLEMS["points"]()
    with pytest.raises(bs.InputError, match="not to Newton"):
        bs.solve(problem, bs.Newton(bs.DataSpace()))
    with pytest.raises(bs.InputError, match="a weight above zero"):
        bs.solve(problem, METHOD, weight=0.0)
    with pytest.raises(bs.InputError, match="needs a regularizer"):
        bs.solve(replace(problem, regularizer=None), METHOD)


@pytest.mark.slow
def test_the_default_takes_it_on_a_large_mesh():
    result = bs.solve(posed(coefficient, bs.H1(), 40, 200), weight=1.0)
    assert result.status == "converged" and result.reason.startswith("GaussNewton(DataSpace())")
    assert max(counts(result)) <= 20
