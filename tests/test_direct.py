import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator

from backsolve.linalg.direct.multifrontal import Analysis, PivotError, cholesky, with_symmetric_pattern
from backsolve.linalg.grid_transfer import interpolation
from backsolve.linalg.krylov.cg import conjugate_gradients
from backsolve.linalg.newton import NewtonCorrection, damped_newton
from backsolve.mesh.basis import Basis
from backsolve.mesh.mesh import grid


def random_matrix(shape, degree, symmetric):
    basis = Basis(grid(shape), degree)
    cells, nodes = basis.unknowns.shape
    local = np.random.default_rng(0).standard_normal((cells, nodes, nodes))
    local = local @ local.transpose(0, 2, 1) + (0 if symmetric else local)
    basis.pattern.add(values := basis.pattern.zeros(), local, slice(None))
    return basis.pattern.matrix(values), basis.positions


@pytest.mark.parametrize("shape", [(1,), (90,), (17, 9), (5, 4, 6)])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("symmetric", [True, False])
def test_solves_match_dense_ones(shape, degree, symmetric):
    matrix, positions = random_matrix(shape, degree, symmetric)
    analysis = Analysis(matrix, positions)
    factor = analysis.cholesky(matrix.data) if symmetric else analysis.lu(matrix.data)
    rhs = np.random.default_rng(1).standard_normal((matrix.shape[0], 19))
    rhs[3:, :10] = 0.0
    dense = matrix.toarray()
    for block in (rhs, rhs[:, :10], rhs[:, -1]):
        np.testing.assert_allclose(factor.solve(block), np.linalg.solve(dense, block), atol=1e-8)
        np.testing.assert_allclose(factor.solve(block, True), np.linalg.solve(dense.T, block), atol=1e-8)


@pytest.mark.parametrize("positions", ["scattered", "coincident"])
def test_any_positions_give_the_right_answer(positions):
    rng = np.random.default_rng(2)
    half = sparse.random_array((300, 300), density=0.004, rng=rng)
    matrix = half @ half.T + sparse.eye_array(300)
    where = rng.random((300, 2)) * (positions == "scattered")
    rhs = rng.standard_normal(300)
    np.testing.assert_allclose(matrix @ cholesky(matrix, where).solve(rhs), rhs, atol=1e-12)


def test_fill_grows_as_n_log_n():
    fill = [Analysis(*random_matrix((n, n), 1, True)).offsets[-1] / n**2 for n in (32, 128)]
    assert fill[1] < 1.8 * fill[0]  # a band would grow fourfold


def test_a_failed_pivot_is_located():
    diagonal = np.ones(100)
    diagonal[37] = -1.0
    matrix = with_symmetric_pattern(sparse.diags_array(diagonal))
    with pytest.raises(PivotError) as caught:
        cholesky(matrix, np.arange(100.0)[:, None])
    assert caught.value.unknown == 37


def test_cg_takes_as_many_steps_as_there_are_eigenvalues_and_admits_failure():
    diagonal, rhs = np.repeat([1.0, 7.0, 30.0], 20), np.ones(60)
    solved = conjugate_gradients(lambda v: diagonal * v, rhs, lambda v: v, 1e-10, 50)
    assert (solved.iterations, solved.converged) == (3, True)
    np.testing.assert_allclose(solved.solution, 1 / diagonal)
    assert not conjugate_gradients(lambda v: diagonal * v, rhs, lambda v: v, 1e-10, 2).converged


@pytest.mark.parametrize("x_fastest", [False, True])
def test_grid_interpolation_is_scipys(x_fastest):
    rng = np.random.default_rng(0)
    lines = [np.cumsum(rng.uniform(0.1, 1.0, count)) for count in (4, 2, 6)]
    low, high = np.array([line[[0, -1]] for line in lines]).T
    points, values = np.vstack([low, high, rng.uniform(low, high, (30, 3))]), rng.standard_normal((4, 2, 6))
    ours = interpolation(lines, points, x_fastest) @ values.ravel(order="F" if x_fastest else "C")
    assert ours == pytest.approx(RegularGridInterpolator(lines, values)(points), abs=1e-13)


def test_damping_brings_newton_to_a_root_that_full_steps_leave():
    def correct(state, residual):
        step = -residual * (1.0 + state**2)
        return NewtonCorrection(step, abs(step[0]), 0.5 * residual[0] ** 2, lambda trial: 0.5 * trial[0] ** 2)

    found = damped_newton(np.arctan, correct, np.array([10.0]), 1e-9)  # undamped, it diverges from beyond 1.39
    assert found.converged and abs(found.state[0]) < 1e-15
    assert not damped_newton(lambda state: np.arctan(state) + 2.0, correct, np.array([10.0]), 1e-9).converged
