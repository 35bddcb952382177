"""Inverting systems: every method either finds the one minimizer or names methods that do."""

import pickle
from functools import cache

import numpy as np
import pytest
from test_systems import HELD, VECTOR, WAVES, helmholtz, species, stokes, stress

import backsolve as bs
from benchmarks import hippylib

MESH, POINTS = bs.grid((12, 12)), np.random.default_rng(0).uniform(0.05, 0.95, (80, 2))
MODELS = {
    "elasticity": lambda: (bs.Equation(MESH, stress, **HELD), {}),
    "species": lambda: (species(MESH, dirichlet={"a": 1.0, "b": {"left": 0.5}}), {"state": "b"}),
    "helmholtz": lambda: (helmholtz(MESH, **WAVES), {}),
    "stokes": lambda: (stokes(MESH, dirichlet={"u": {"top": (1, 0), ("bottom", "left"): 0}}), {"state": "u"}),
    "waves": lambda: (bs.Equation(MESH, stress, **HELD, time=bs.Time(6, inertia=1.0)), {"times": [0.5, 1.0]}),
}
METHODS = {
    "Newton": bs.Newton(),
    "QuasiNewton": bs.QuasiNewton(),
    "Shifted": bs.GaussNewton(bs.Shifted()),
    "Schur": bs.AllAtOnce(bs.Schur()),
    "Schwarz": bs.AllAtOnce(bs.Schwarz(9)),
    "AugmentedLagrangian": bs.AllAtOnce(bs.AugmentedLagrangian()),
}
REFUSED = {"stokes": {"Shifted", "Schwarz", "AugmentedLagrangian"}, "waves": METHODS.keys() - {"Newton", "QuasiNewton"}}


def truth(x):
    return 0.5 * np.sin(3 * x[0]) * x[1]


@cache
def posed(name):
    equation, what = MODELS[name]()
    values = equation.predict(truth, POINTS, **what)
    problem = bs.Problem(
        equation, bs.Observations(POINTS, values, 0.03 * np.abs(values).max(), **what), bs.H1(mass=1.0)
    )
    return problem, bs.solve(problem, weight=1.0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", MODELS)
def test_each_method_finds_the_minimizer_or_refuses(name, method):
    problem, reference = posed(name)
    if method in REFUSED.get(name, ()):
        with pytest.raises(bs.InputError, match=r"GaussNewton\(\)"):
            bs.solve(problem, METHODS[method], weight=1.0)
        return
    result = bs.solve(problem, METHODS[method], weight=1.0)
    assert result.status == reference.status == "converged"
    np.testing.assert_allclose(result["m"], reference["m"], atol=2e-3)


@pytest.mark.parametrize("name", ["helmholtz", "stokes"])
def test_the_posterior_is_that_of_a_dense_jacobian(name):
    equation, what = MODELS[name]()
    values = equation.predict(0.2, POINTS, **what)
    scaled = bs.Equation(MESH, **equation._statement | {"unknown": bs.Zones(lambda x: x[0] > 0.5)})
    problem = bs.Problem(scaled, bs.Observations(POINTS, values, 0.01, **what), bs.L2())
    result = bs.solve(problem, weight=1.0)
    columns = [
        (
            scaled.predict(result["m"] + step, POINTS, **what) - scaled.predict(result["m"] - step, POINTS, **what)
        ).ravel()
        for step in 1e-5 * np.eye(2)
    ]
    jacobian = np.transpose(columns) / 2e-5 / 0.01
    covariance = np.linalg.inv((jacobian.conj().T @ jacobian).real + 0.5 * np.eye(2))
    np.testing.assert_allclose(bs.Posterior(problem, result).sd["m"], np.sqrt(covariance.diagonal()), rtol=0.02)


def test_components_are_data_sets_of_their_own():
    problem, reference = posed("elasticity")
    values, sd = problem.observations.values, problem.observations.sd
    apart = [bs.Observations(POINTS, values[:, axis], sd, component=axis) for axis in (0, 1)]
    result = bs.solve(bs.Problem(problem.model, apart, problem.regularizer), weight=1.0)
    np.testing.assert_allclose(result["m"], reference["m"], atol=1e-4)
    np.testing.assert_allclose(result.fields["u"], problem.model.solve(result["m"])[..., 0], atol=1e-12)


def test_a_system_survives_pickling():
    equation = bs.Equation(MESH, stress, source=(0, -1), state=VECTOR, absorbing=True, time=bs.Time(3, inertia=1.0))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(equation)).solve(0.0), equation.solve(0.0))


@pytest.mark.slow
def test_the_counts_of_elastography_do_not_grow_with_the_mesh():
    data, counts = hippylib.observations("elastic", 0, 400, 1), []
    for cells in (32, 64, 128):
        result = bs.solve(hippylib.problem("elastic", cells, **data), weight=1.0)
        assert result.success
        counts.append([result.iterations, sum(record.inner_iterations for record in result.history)])
    assert (np.array(counts) <= 1.2 * np.array(counts[0])).all(), counts


@pytest.mark.parametrize(
    "make",
    [
        lambda: bs.grid((4, 4), 1 + 1j),
        lambda: bs.grid([np.array([0, 1j, 2])]),
        lambda: bs.groundwater(MESH, dirichlet=0.0).predict(1.0, np.array([[0.5, 0.5j]])),
        lambda: bs.Survey([[0, 0], [1, 0]], [[0, -1, 1, -1]], np.array([1 + 2j])),
        lambda: bs.solve(
            bs.Problem(bs.groundwater(MESH, dirichlet=0.0), bs.Observations(POINTS[:1], [1.0], covariance=[[1 + 1j]]))
        ),
    ],
)
def test_no_imaginary_part_is_dropped(make):
    with pytest.raises(bs.InputError, match="complex"):
        make()


def test_a_checkpoint_may_have_any_name(tmp_path):
    problem, reference = posed("elasticity")
    for _ in range(2):
        result = bs.solve(problem, weight=1.0, checkpoint=tmp_path / "run")
        np.testing.assert_allclose(result["m"], reference["m"], atol=1e-4)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
