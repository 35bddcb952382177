import numpy as np
import pytest
from scipy import linalg

import backsolve as bs
from backsolve.inverse.objective import Objective
from backsolve.linalg import positive_definite
from benchmarks.alger_problems import Setup, first_system
from benchmarks.problems import counts


@pytest.mark.parametrize("rows", [25, pytest.param(50, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("subsolves", "most"), [("exact", 60), ("lumped", 65), ("amg", 80), ("multigrid", 70)])
def test_counts_do_not_grow_with_the_mesh(subsolves, most, rows):
    """On four times the triangles. The root-node cycles' count does grow on the finer meshes, as the guide says."""
    coarse, fine = (len(Setup(each).minres(subsolves)[0]) for each in (rows, 2 * rows))
    assert max(coarse, fine) <= most
    assert fine <= (1.4 if (subsolves, rows) == ("amg", 50) else 1.1) * coarse


def step(model, subsolves, count, weight):
    """One Gauss-Newton step for a smooth source, seen at random points: its MINRES iterations, and the source."""
    points = np.random.default_rng(0).random((count, model.mesh.dimension))
    problem = bs.Problem(model, bs.Observations(points, np.prod(np.sin(np.pi * points), axis=1)), bs.H1(mass=0.1))
    method = bs.AllAtOnce(bs.AugmentedLagrangian(subsolves), forcing=1e-7)
    result = bs.solve(problem, method, weight=weight, max_iterations=1)
    return counts(result)[1], result.parameter


def test_multigrid_keeps_up_with_factors_on_scattered_points_in_3d(monkeypatch):
    monkeypatch.setattr(positive_definite, "_LARGEST_FACTORED", 400)
    found = []
    for cells in (10, 16):
        model = bs.poisson_source(bs.grid((cells,) * 3))
        (factored, exact), (cycled, source) = (step(model, each, 200, 1e-5) for each in ("lumped", "multigrid"))
        assert cycled <= 1.2 * factored
        assert np.linalg.norm(source - exact) < 1e-4 * np.linalg.norm(exact)
        found.append(cycled)
    assert found[1] <= 1.15 * found[0]


@pytest.mark.parametrize(
    ("cells", "flux", "lower"),
    [
        ((64, 16), lambda grad_u: grad_u, None),
        ((32, 32), lambda grad_u: grad_u, lambda grad_u: 30 * grad_u[0]),
        ((32, 32), lambda grad_u: 1e-2 * grad_u, lambda u: u),
    ],
    ids=["stretched", "advection", "reaction"],
)
def test_multigrid_takes_other_equations(cells, flux, lower):
    model = bs.Equation(bs.grid(cells), flux, lower, source=lambda m: m, dirichlet=0.0)
    (factored, exact), (cycled, source) = (step(model, each, 500, 1e-6) for each in ("lumped", "multigrid"))
    assert cycled <= 2 * factored
    assert np.linalg.norm(source - exact) < 1e-3 * np.linalg.norm(exact)


def test_multigrid_converges_where_nothing_can_be_coarsened():
    """The reaction dominates, so A is nearly a mass matrix and has no strong couplings."""
    model = bs.Equation(bs.grid((24, 24)), lambda grad_u: 1e-6 * grad_u, lambda u: u, source=lambda m: m, dirichlet=0.0)
    exact, source = (step(model, each, 500, 1e-3)[1] for each in ("lumped", "multigrid"))
    assert np.linalg.norm(source - exact) < 1e-3 * np.linalg.norm(exact)


def test_more_data_take_fewer_iterations():
    few, many = (len(Setup(40, count, 1e-10).minres()[0]) for count in (150, 2400))
    assert many < 0.7 * few


@pytest.mark.parametrize("weight", [1e-2, 1e-6, 1e-9])
def test_the_bound_holds_for_the_papers_matrices(weight):
    """(36) and (37) from the blocks, with ρ = √α."""
    problem, options = Setup(8, 60).problem, bs.AugmentedLagrangian("exact")
    system = first_system(Objective(problem), options, weight)
    rho = options.rho(system)
    assert rho == pytest.approx(weight**0.5, rel=0.03)
    a, w, b, r = (
        m.toarray()
        for m in (system.state_jacobian, -system.variable_jacobian, system.lagrangian.observed, system.regularization)
    )
    kkt = np.block([[b.T @ b, 0 * a, a], [0 * a, r, -w], [a, -w, 0 * a]])
    blocks = linalg.block_diag(b.T @ b + rho * a @ np.linalg.solve(w, a), r + rho * w, w / rho)
    spectrum = np.abs(linalg.eigvalsh(kkt, blocks))
    found = bs.augmented_bound(problem, weight)
    assert spectrum.max() <= 2 and spectrum.max() / spectrum.min() <= found.bound < 30 * spectrum.max() / spectrum.min()
    vector = np.random.default_rng(0).standard_normal(len(kkt))
    ours = options.make_solver(system.lagrangian).preconditioner(system)(blocks @ vector)
    assert np.linalg.norm(ours - vector) < 0.01 * np.linalg.norm(vector)


def test_the_solve_reaches_the_direct_solution():
    setup = Setup(30)
    result = bs.solve(setup.problem, bs.AllAtOnce(bs.AugmentedLagrangian("multigrid")), weight=setup.weight)
    assert result.status == "converged"
    assert np.linalg.norm(result.parameter - setup.exact) < 1e-4 * np.linalg.norm(setup.exact)
