"""The prior and the posterior without a factor, on small 3D meshes that are taken for large, against dense algebra."""

import numpy as np
import pytest
from scipy import sparse

import backsolve as bs
from backsolve.inverse.objective import Objective
from backsolve.inverse.precision import regularizer_solver
from backsolve.linalg import positive_definite
from backsolve.linalg.direct.multifrontal import Factor, with_symmetric_pattern
from backsolve.mesh.mesh import Mesh
from backsolve.mesh.space import CellPart
from backsolve.methods.reduced.regularizer_preconditioner import RegularizerPreconditioner
from backsolve.uncertainty import gaussian

POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (40, 3))
GRID = bs.grid((10, 10, 10))
SD = 1e-4


def graded(cells):
    """Tetrahedra with shaken vertices, which are four times as fine in the middle."""
    mesh = bs.grid((cells,) * 3, simplices=True)
    shake = np.random.default_rng(0).uniform(-0.2, 0.2, mesh.points.shape) / cells
    points = mesh.points + shake * ((mesh.points > 0) & (mesh.points < 1))
    return Mesh(0.5 + 0.5 * np.sinh(4.0 * points - 2.0) / np.sinh(2.0), mesh.cells, None, mesh.boundaries)


def take_for_large(monkeypatch):
    monkeypatch.setattr(positive_definite, "_LARGEST_FACTORED", 100)
    monkeypatch.setattr(gaussian, "_MOST_ENTRIES", 0)


def posed(regularizer, mesh=GRID, cellwise=False, fixed=None):
    """A source, and a uniform inflow that has no regularizer."""
    model = bs.Equation(
        mesh,
        lambda grad_u: grad_u,
        source=lambda m: m,
        dirichlet={"left": 0.0, "top": 0.0},
        neumann={"right": lambda inflow: inflow},
        unknown={"m": bs.Field(cellwise=cellwise), "inflow": bs.Scalar()},
    )
    seen = bs.Observations(POINTS, 0.1 * POINTS[:, 0] * (1.0 - POINTS[:, 2]), SD)
    return bs.Problem(model, seen, {"m": regularizer}, fixed=fixed and {"m": fixed})


def dense(problem, result, weight):
    """The free variables, their covariance, the data's Hessian and the resolution."""
    objective = Objective(problem)
    centre = objective.variables.variables(result.parameter)
    sensitivity = objective.at(centre).transpose_block(np.eye(len(POINTS))) / SD
    hessian = sensitivity @ sensitivity.T
    precision = hessian + weight * objective.penalty.hessian(centre).matrix.toarray()
    resolution = (np.linalg.solve(precision, sensitivity) * sensitivity).sum(axis=1)
    return objective.variables.free, np.linalg.inv(precision), hessian, resolution


def joined(by_name):
    return np.concatenate(list(by_name.values()), axis=-1)


def rms(error):
    return np.sqrt(np.mean(error**2))


def left(x):
    return x[0] < 0.15


@pytest.mark.parametrize(
    ("regularizer", "options"),
    [
        (bs.H1(), {}),
        (bs.H1(), {"mesh": graded(10)}),
        (bs.H1(mass=2.0), {"cellwise": True}),
        (bs.H1(), {"fixed": left}),
        (bs.L2(), {}),
        (bs.L2(), {"cellwise": True}),
        (bs.TotalVariation(), {}),
        (bs.Matern(0.4, 2.0), {"mesh": graded(10)}),
        (bs.Matern((0.6, 0.4, 0.3)), {"cellwise": True}),
        (bs.Matern(0.4), {"fixed": left}),
    ],
)
def test_estimates_match_the_dense_posterior(monkeypatch, regularizer, options):
    result = bs.solve(posed(regularizer, **options), bs.GaussNewton(forcing=0.5), weight=3.0, max_iterations=1)
    take_for_large(monkeypatch)
    problem = posed(regularizer, **options)
    posterior, (free, covariance, hessian, resolution) = bs.Posterior(problem, result), dense(problem, result, 3.0)
    error = joined(posterior.sd)[free] / np.sqrt(covariance.diagonal()) - 1.0
    assert posterior.complete and rms(error) < 0.02 and abs(error.mean()) < 0.004 and np.abs(error).max() < 0.2
    np.testing.assert_allclose(joined(posterior.resolution)[free], resolution, atol=1e-4)

    note = next(note for note in posterior.annotated().notes if "are estimates" in note)
    assert float(note.partition("off by ")[2].split()[0]) == pytest.approx(100.0 * rms(error), rel=0.5, abs=0.1)

    # The samples have the right spread in all directions together, and in those that the data inform.
    samples = (joined(posterior.samples(200)) - result.parameter)[:, free]
    assert np.mean(samples * np.linalg.solve(covariance, samples.T).T) == pytest.approx(1.0, abs=0.015)
    assert np.sum(samples @ hessian * samples) / 200 == pytest.approx(resolution.sum(), rel=0.07)


def test_a_rank_that_runs_out_and_a_chain_that_does_not_fit_say_so(monkeypatch):
    problem = posed(bs.H1(mass=1.0))
    result = bs.solve(problem, bs.GaussNewton(forcing=0.5), weight=3.0, max_iterations=1)
    take_for_large(monkeypatch)
    posterior = bs.Posterior(problem, result, rank=5)
    assert not posterior.complete and "overstated" in posterior.annotated().notes[-1]
    assert (joined(posterior.sd) ** 2 > 0.9 * dense(problem, result, 3.0)[1].diagonal()).all()
    monkeypatch.setattr("backsolve.limits.free_memory", lambda: 1e6)
    with pytest.raises(bs.InputError, match="the factor of the prior needs"):
        bs.sample(problem, result, 8, chains=1)
    with pytest.raises(bs.InputError, match="a posterior of rank 40 needs"):
        bs.Posterior(problem, result)


def test_a_region_whose_level_is_free_is_refused(monkeypatch):
    class Split:
        """H1 without the differences across the plane x = 0.5."""

        reference = None

        def bind(self, part):
            cut = part.gradient.weighted(1.0 * (np.abs(part.gradient.average(part.points[:, 0]) - 0.5) > 1e-9))
            return bs.H1().bind(CellPart(GRID, cut))

    result = bs.solve(posed(bs.H1(), cellwise=True), bs.GaussNewton(forcing=0.5), weight=3.0, max_iterations=1)
    take_for_large(monkeypatch)
    with pytest.raises(bs.InputError, match="the regularizer is no prior for m at"):
        bs.Posterior(posed(Split(), cellwise=True), result)


@pytest.mark.parametrize("regularizer", [bs.Matern(0.4, 2.0), bs.H1(mass=3.0), bs.L2()])
def test_draws_have_the_priors_covariance(monkeypatch, regularizer):
    take_for_large(monkeypatch)
    model = bs.Equation(graded(10), lambda grad_u: grad_u, source=lambda m: m, dirichlet=0.0)
    part = model.space.parts["m"]
    precision = 4.0 * regularizer.bind(part).exact_hessian(part.volumes).toarray()
    covariance, draws = np.linalg.inv(precision), bs.sample_prior(model, regularizer, 1000, weight=4.0)["m"]
    assert np.mean(draws @ precision * draws) == pytest.approx(1.0, abs=0.01)
    assert np.var(draws @ part.volumes) == pytest.approx(part.volumes @ covariance @ part.volumes, rel=0.15)
    if isinstance(regularizer, bs.Matern):
        assert rms(np.sqrt(covariance.diagonal()) - 1.0) < 0.01


@pytest.mark.parametrize("regularizer", [bs.Matern(0.4), bs.LearnedMatern(), bs.H1()])
@pytest.mark.parametrize("change", ["none", "fixed", "held", "shifted"])
def test_the_regularizers_solver_inverts_its_matrix(monkeypatch, regularizer, change):
    take_for_large(monkeypatch)
    objective = Objective(posed(regularizer, fixed=left if change == "fixed" else None))
    penalty, random = objective.penalty, np.random.default_rng(0)
    matrix = penalty.definite(penalty.hessian(objective.variables.start))
    diagonal = (matrix.diagonal() == 0.0) + (change == "shifted") * objective.volumes
    matrix = with_symmetric_pattern(5.0 * matrix + sparse.diags_array(diagonal))
    if change == "held":
        held, entries = random.random(len(diagonal)) < 0.2, matrix.tocoo()
        matrix.data[(held[entries.row] | held[entries.col]) & (entries.row != entries.col)] = 0.0
    solver = regularizer_solver(penalty, matrix, 1e-8, False)
    rhs = random.standard_normal((len(diagonal), 5)) * [1.0, 1.0, 0.0, 1e-9, 1.0]
    expected = np.linalg.solve(matrix.toarray(), rhs)
    assert (np.abs(solver.solve(rhs) - expected) <= 1e-6 * np.abs(expected).max(axis=0)).all()
    assert np.abs(solver.solve(rhs[:, 0]) - expected[:, 0]).max() < 1e-6 * np.abs(expected[:, 0]).max()
    monkeypatch.undo()
    small = RegularizerPreconditioner(objective)
    small.update(objective.variables.start)
    small.solve(rhs)
    assert isinstance(small._solver, Factor)


def test_a_large_matern_term_is_the_small_one(monkeypatch):
    part, prior = CellPart(GRID), bs.Matern(0.4, lambda x: 1.0 + x[0])
    small, v = prior.bind(part), np.random.default_rng(0).standard_normal(1000)
    monkeypatch.setattr(positive_definite, "_LARGEST_FACTORED", 100)
    large = prior.bind(part)
    assert type(large) is not type(small) and large.value(v) == pytest.approx(small.value(v))
    for found in (large.gradient(v), large.exact_hessian(v) @ v):
        np.testing.assert_allclose(found, small.gradient(v), atol=1e-9)


def test_a_learned_priors_covariance_needs_no_factor(monkeypatch):
    take_for_large(monkeypatch)
    family, loads = bs.LearnedMatern().family(CellPart(GRID)), np.random.default_rng(0).standard_normal((1000, 6))
    expected = loads.T @ np.linalg.solve(family.term(family.mean).matrix.toarray(), loads)
    np.testing.assert_allclose(family.projected_covariance(loads)(family.mean), expected, atol=1e-7 * expected.max())
