"""The solvers of Adavani and Biros (2008) and the shifted operator: spectra, counts and dense solves."""

import numpy as np
import pytest
from scipy.linalg import eigh

import backsolve as bs
from backsolve.linalg import positive_definite
from backsolve.linalg.direct.multifrontal import Analysis
from backsolve.linalg.space_time import SpaceTimeOperator
from backsolve.mesh.mesh import Mesh
from backsolve.methods.source_multigrid.reduced_hessian import linearize
from backsolve.methods.source_multigrid.tensor_grid import TensorGrid
from benchmarks.heat import SEVEN, Hessian, coupled, heat


def dense(operator, size):
    return np.array([operator(unit) for unit in np.eye(size)])


def spectrum(model):
    """Of the misfit's Hessian against the mass matrix, the largest first."""
    problem = bs.Problem(model, bs.Observations(None, lambda x: 0), bs.L2(), fixed=lambda x: x[0] % 1 == 0)
    hessian = Hessian(problem)
    matrix = dense(hessian.point.gauss_newton_action, len(hessian.rhs))
    return eigh(matrix, hessian.penalty.toarray(), eigvals_only=True)[::-1]


def test_the_spectrum_is_the_closed_form_of_backward_euler():
    """Their (2.9), with the eigenvalues of linear elements. The misfit's mass is lumped, hence the last factor."""
    cells, steps, diffusion = 16, 12, 0.3
    cosine, size = np.cos(np.arange(1, cells) * np.pi / cells), 1 / steps
    damping = 1 / (1 + size * diffusion * 6 * cells**2 * (1 - cosine) / (2 + cosine))
    powers = [r + k + 2 for j in range(1, steps + 1) for k in range(steps - j + 1) for r in range(k + j)]
    triple = sum(damping**power for power in powers)
    found = spectrum(heat(bs.grid(cells), steps, diffusion).model)
    assert found == pytest.approx(np.sort(size**3 * triple * 3 / (2 + cosine))[::-1], rel=1e-9)


def test_the_spectrum_tends_to_that_of_the_heat_equation():
    rate = 0.1 * (np.arange(1, 4) * np.pi) ** 2
    closed = (2 * rate + 4 * np.exp(-rate) - np.exp(-2 * rate) - 3) / (2 * rate**3)
    time = bs.Time(50, scheme="bdf2")
    model = bs.Equation(bs.grid(48), lambda grad_u: 0.1 * grad_u, source=lambda m: m, dirichlet=0, time=time)
    assert spectrum(model)[:3] == pytest.approx(closed, rel=3e-3)


@pytest.mark.parametrize("cells", [12, (20, 3)])
def test_the_matrices_of_a_source_problem_give_its_hessian(cells):
    """A narrow band runs in one kernel, a wide one through the multifrontal solver."""
    model = bs.Equation(
        bs.grid(cells),
        lambda grad_u, t: (1 + t) * grad_u,
        lambda grad_u: grad_u[0],
        source=lambda m, b, g: b * m + g * m,
        known={"b": lambda x, t: np.cos(x[0] + t), "g": lambda t: np.interp(t, [0, 1], [1, 3])},
        dirichlet={"left": 0},
        unknown=bs.Field(2.0, map=bs.Log()),
        time=bs.Time([0, 0.1, 0.3, 0.4, 0.7], storage=lambda x: 1 + x[0], scheme="bdf2"),
    )
    hessian = Hessian(bs.Problem(model, bs.Observations(None, lambda x: 1, 0.1), bs.L2()))
    problem, direction = linearize(hessian.point, hessian.penalty, ""), np.cos(np.arange(model.space.size))
    assert problem.hessian(direction) == pytest.approx(hessian.multiply(1.0, direction), rel=1e-9)
    if cells == 12:
        assert problem.hessian(direction, sweeps=2000) == pytest.approx(problem.hessian(direction), rel=1e-6)


@pytest.mark.parametrize("inside", [slice(1, -1), slice(None), slice(1, None), slice(None, -1)])
def test_the_filter_keeps_the_upper_half_of_the_modes(inside):
    model = heat(bs.grid(32), None).model
    (part,) = model.space.parts.values()
    mass, stiffness = (term.bind(part).exact_hessian(None).toarray()[inside, inside] for term in (bs.L2(), bs.H1()))
    modes = eigh(stiffness, mass)[1]
    high_pass = TensorGrid.under(model.points, 4).high_pass(model.points[inside])
    gains = modes.T @ mass @ dense(high_pass, len(mass)) @ mass @ modes
    assert gains == pytest.approx(np.diag(np.arange(len(mass)) >= 16 - (len(mass) == 31)) * 1.0, abs=1e-9)


def test_the_shifted_operator_matches_the_hessian_to_a_third():
    for diffusion in (1.0, 0.01):
        hessian = Hessian(heat(bs.grid(16), 50, diffusion))
        inverse = hessian.inverse(bs.Shifted(), 1e-7)
        values = np.linalg.eigvals(dense(lambda v: inverse(hessian.multiply(1e-7, v)), 15)).real  # noqa: B023
        assert values.min() > 0.99 and values.max() < 1.35


COUNTS = [
    (bs.Shifted(), 4),
    (bs.Multigrid(), 9),
    (bs.Multigrid(coarse="space"), 9),
    (bs.Multigrid(coarse="galerkin"), 6),
    (bs.Multigrid(levels=2), 7),
    (bs.Multigrid(sweeps=8), 9),
    (bs.Multigrid("king"), 11),
    (bs.Multigrid("pointwise"), 11),
]


@pytest.fixture(scope="module")
def lines():
    return {cells: Hessian(heat(bs.grid(cells), 32)) for cells in (32, 128)}


@pytest.mark.parametrize(("preconditioner", "most"), COUNTS, ids=str)
def test_counts_stay_flat_as_the_weight_falls_with_the_mesh(lines, preconditioner, most):
    coarse, fine = (hessian.count(preconditioner, 5e-4 / cells**2, limit=most) for cells, hessian in lines.items())
    assert coarse.converged and fine.converged
    weak = getattr(preconditioner, "smoother", "") in ("king", "pointwise")  # these lose with each level added
    assert fine.iterations <= coarse.iterations + (5 if weak else 2)
    assert not lines[128].count(None, 5e-4 / 128**2, limit=2 * most).converged


@pytest.mark.parametrize(
    ("make", "weight", "shifted", "multigrid"),
    [
        (lambda: heat(bs.grid(128), 16), 0.0, 4, 11),
        (lambda: heat(bs.grid(128), 16, fixed=None), 0.0, 4, 11),
        (lambda: heat(bs.grid(101), 15, fixed=None), 3e-8, 4, 11),
        (lambda: heat(bs.grid(128), None), 3e-8, 1, 9),
        (lambda: heat(bs.grid(64), 32, case="II"), 5e-7, 14, 9),
        (lambda: heat(bs.grid(64), 32, case="I", sensors=SEVEN), 5e-5, 10, 10),
        (lambda: heat(bs.grid((32, 32)), 8), 1e-7, 4, 7),
        (lambda: heat(bs.grid((24, 12), simplices=True), 8, fixed=None), 1e-7, 4, 7),
        (lambda: heat(bs.grid((8, 8, 8)), 8), 1e-6, 4, 7),
    ],
)
def test_counts_on_other_problems(make, weight, shifted, multigrid):
    hessian = Hessian(make())
    counts = [hessian.count(each, weight, limit=40) for each in (bs.Shifted(), bs.Multigrid())]
    assert all(count.converged for count in counts)
    assert counts[0].iterations <= shifted and counts[1].iterations <= multigrid, counts


@pytest.mark.parametrize("cells", [(32, 32), (96, 96), (45, 27), (12, 12, 12), (20, 20, 20)], ids=str)
def test_the_cycles_count_is_the_same_on_every_mesh_and_in_3d(cells):
    assert Hessian(heat(bs.grid(cells), 2)).count(bs.Multigrid(), 1e-9, limit=7).converged


@pytest.fixture
def factored(monkeypatch):
    """Makes 3D matrices count as large from 400 unknowns. Gives a list of the sizes of those that are then factored."""
    sizes, analyse = [], Analysis.__init__

    def record(self, pattern, *arguments, **options):
        sizes.append(pattern.shape[0])
        analyse(self, pattern, *arguments, **options)

    monkeypatch.setattr(positive_definite, "_LARGEST_FACTORED", 400)
    monkeypatch.setattr(Analysis, "__init__", record)
    return sizes


@pytest.mark.parametrize(
    ("preconditioner", "most"), [(bs.Multigrid(), 7), (bs.Multigrid(sweeps=8), 9), (bs.Multigrid("king"), 40)], ids=str
)
def test_the_cycle_factors_no_large_matrix_in_3d(factored, preconditioner, most):
    hessian = Hessian(heat(bs.grid((12, 12, 12)), 6, fixed=None))
    factored.clear()
    assert hessian.count(preconditioner, 1e-7, limit=most).converged
    assert max(factored) <= 400


def test_the_coupled_cycle_takes_as_many_iterations_without_factors(factored, monkeypatch):
    problem = heat(bs.grid((12, 12, 12)), 4, fixed=None)
    iterative, _ = coupled(problem, bs.CoupledMultigrid(), 1e-5)
    monkeypatch.setattr(positive_definite, "_LARGEST_FACTORED", 10_000)
    direct, _ = coupled(problem, bs.CoupledMultigrid(), 1e-5)
    assert iterative.converged and iterative.iterations <= direct.iterations + 1


@pytest.mark.parametrize(("reaction", "speed", "factors"), [(0.0, 0.0, False), (-100.0, 0.0, True), (0.0, 5.0, True)])
def test_large_steps_are_factored_only_if_indefinite_or_nonsymmetric(factored, reaction, speed, factors):
    model = bs.Equation(
        bs.grid((10, 10, 10)),
        lambda grad_u: grad_u,
        lambda u, grad_u: reaction * u + speed * grad_u[0],
        source=lambda m: m,
        dirichlet=0.0,
        time=bs.Time(4, scheme="bdf2"),
    )
    hessian = Hessian(bs.Problem(model, bs.Observations(None, lambda x: 1), bs.L2()))
    found = linearize(hessian.point, hessian.penalty, "").source_problem.equations
    equations = SpaceTimeOperator(found.storage, found.operator, found.bdf_weights, found.positions)
    rhs = np.random.default_rng(0).standard_normal((4, 9**3)) * np.array([[0.0], [1.0], [1e-6], [0.0]])
    factored.clear()
    for transposed in (False, True):
        image = equations.multiply(equations.solve(rhs.copy(), transposed), transposed)
        assert image == pytest.approx(rhs, abs=1e-9)
    assert bool(factored) == factors


def bent(cells):
    mesh = bs.grid((cells, cells), simplices=True)
    points = mesh.points + 0.1 * np.prod(np.sin(np.pi * mesh.points), axis=1, keepdims=True) * ~np.isin(
        mesh.points, (0, 1)
    )
    return Mesh(points, mesh.cells, None, mesh.boundaries)


def test_shifted_takes_any_mesh_and_unknown():
    time = bs.Time(8, scheme="bdf2")
    for cells, unknown, regularizer in [(8, bs.Field(), bs.H1()), (20, bs.Field(cellwise=True), bs.L2())]:
        model = bs.poisson_source(bent(cells), unknown, dirichlet={"left": [0, 1]}, degree=2, time=time)
        problem = bs.Problem(model, bs.Observations(None, model.solve(lambda x: np.sin(9 * x[0] * x[1]))), regularizer)
        assert Hessian(problem).count(bs.Shifted(), 1e-8, limit=8).converged
        with pytest.raises(bs.InputError, match=r"nodes of a grid.*Shifted"):
            bs.solve(problem, bs.GaussNewton(bs.Multigrid()), weight=1e-8)


@pytest.mark.parametrize(
    "method",
    [
        bs.GaussNewton(bs.Shifted()),
        bs.Newton(bs.Multigrid()),
        bs.AllAtOnce(bs.Schur("lnks")),
        bs.AllAtOnce(bs.Schur("lu", "exact")),
        bs.AllAtOnce(bs.CoupledMultigrid()),
        bs.AllAtOnce(bs.CoupledMultigrid("time-split")),
    ],
    ids=str,
)
def test_every_solver_finds_the_dense_minimizer(method):
    model = bs.Equation(
        bs.grid(24),
        lambda grad_u: 0.5 * grad_u,
        source=lambda m, x, t: m * (1 + t * x[0]) + t,
        dirichlet={"left": lambda t: t},
        time=bs.Time(np.linspace(0, 1, 9) ** 1.5, initial=lambda x: x[0], scheme="bdf2"),
    )
    problem = bs.Problem(model, bs.Observations(None, model.solve(lambda x: np.cos(7 * x[0]))), bs.L2())
    hessian = Hessian(problem)
    best = np.linalg.solve(dense(lambda v: hessian.multiply(1e-3, v), 25), hessian.rhs)
    result = bs.solve(problem, method, weight=1e-3)
    assert result.status == "converged"
    assert result.unknowns["m"].values == pytest.approx(best, abs=1e-3)


def test_all_at_once_takes_experiments_and_a_nonlinear_source():
    time = bs.Time(6)
    model = bs.Equation(bs.grid(12), lambda grad_u: grad_u, source=lambda m: bs.exp(m), dirichlet=[0, 1], time=time)
    problem = bs.Problem(model, bs.Observations(None, model.solve(lambda x: x[0])), bs.H1())
    found = [bs.solve(problem, method, weight=1e-4) for method in (bs.Newton(), bs.AllAtOnce(bs.Schur()))]
    assert found[1].unknowns["m"].values == pytest.approx(found[0].unknowns["m"].values, abs=1e-3)
    with pytest.raises(bs.InputError, match="one experiment"):
        bs.solve(problem, bs.AllAtOnce(bs.CoupledMultigrid()), weight=1e-4)


@pytest.mark.parametrize("cells", [16, 64])
def test_full_space_counts(cells):
    """Within those of their Tables 11 and 12."""
    problem = heat(bs.grid(cells), cells // 2)
    for weight, single, multigrid in [(1e-4, 21, 8), (1e-6, 36, 12)]:
        for preconditioner, most in [(bs.Schur("lnks"), single), (bs.CoupledMultigrid(), multigrid)]:
            count, _ = coupled(problem, preconditioner, weight)
            assert count.converged and count.iterations <= most
    assert coupled(problem, bs.CoupledMultigrid("time-split"), 1e-4)[1] < 0.16


def test_time_split_reports_its_divergence():
    result = bs.solve(heat(bs.grid(32), 16), bs.AllAtOnce(bs.CoupledMultigrid("time-split")), weight=1e-8)
    assert result.status == "stalled"
    assert "diverges at the weight 1e-08" in result.message


def test_other_problems_are_refused_with_advice():
    model = bs.groundwater(bs.grid(32), source=1.0, dirichlet=0.0, time=bs.Time(4))
    problem = bs.Problem(model, bs.Observations(None, model.solve(2.0)), bs.H1())
    for method in (bs.GaussNewton(bs.Shifted()), bs.GaussNewton(bs.Multigrid()), bs.AllAtOnce(bs.Schur())):
        with pytest.raises(bs.InputError, match=r"linear in u.*GaussNewton\(\)"):
            bs.solve(problem, method, weight=1.0)
    with pytest.raises(bs.InputError, match=r"Schur\(\)"):
        bs.solve(heat(bs.grid(8), 4), bs.AllAtOnce(), weight=1.0)
    for attempt, message in [
        (lambda: bs.Multigrid("kings"), "did you mean 'king'"),
        (lambda: bs.Multigrid(coarse="time"), "no coarse operator"),
        (lambda: bs.Multigrid(levels=1), "2 or more"),
        (lambda: bs.CoupledMultigrid("time-split", sweeps=3), "lnks"),
        (lambda: bs.GaussNewton(bs.CoupledMultigrid()), "no preconditioner of the reduced"),
    ]:
        with pytest.raises(bs.InputError, match=message):
            attempt()
