"""Multigrid for an equation's states, against its factors; and assembly in pieces, against the whole."""

import subprocess
import sys

import numpy as np
import pytest

import backsolve as bs
from backsolve.linalg.amg import level
from backsolve.linalg.amg.block_cg import MultigridSolver
from backsolve.linalg.amg.hierarchy import Hierarchy
from backsolve.mesh import locate, quadrature
from backsolve.mesh.mesh import Mesh
from backsolve.parallel import threads
from backsolve.physics.equation import state_solvers

ENDS = {"dirichlet": {"bottom": 0.0, "top": 1.0}}
HELD = {"dirichlet": {"bottom": (0, 0, 0)}, "neumann": {"top": (0.02, 0, -0.1)}, "state": bs.State(vector=True)}
POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (20, 3))


def diffusion(grad_u, m):
    return bs.exp(m) * grad_u


def stress(grad_u, div_u, m):
    return bs.exp(m) * (2 * bs.sym(grad_u) + 2 * div_u * np.eye(3))


def waves(x):
    return np.sin(5 * x[0] * x[1] + x[2])


def lumps(x):
    return np.where(np.sin(9 * x[0]) * np.sin(8 * x[1]) * np.sin(7 * x[2]) > 0.3, 1e4, 1.0)


def graded(cells):
    lines = np.linspace(-1, 1, cells + 1)
    return [0.5 + 0.5 * np.sign(lines) * np.abs(lines) ** 2] * 3


def shuffled(cells):
    """Tetrahedra whose inner vertices are moved, and all numbered at random."""
    mesh, random = bs.grid((cells,) * 3, simplices=True), np.random.default_rng(0)
    inner = (mesh.points > 0) & (mesh.points < 1)
    numbers, points = random.permutation(len(mesh.points)), np.empty_like(mesh.points)
    points[numbers] = mesh.points + inner * random.uniform(-0.2, 0.2, mesh.points.shape) / cells
    return Mesh(points, numbers[mesh.cells], None, mesh.boundaries)


def cube(cells, **options):
    return bs.grid((cells,) * 3, **options)


def jumping(mesh):
    return bs.Equation(mesh, lambda grad_u, m, k: k * bs.exp(m) * grad_u, known={"k": lumps}, **ENDS)


def two_fields(cells):
    return bs.Equation(
        cube(cells),
        {"a": lambda grad_a, m: 1e-8 * bs.exp(m) * grad_a, "b": lambda grad_b: grad_b},
        {"a": lambda a: 1e-8 * a, "b": lambda a, b: b - 5 * a},
        source={"a": 1e-7},
        dirichlet={"a": 0.0, "b": {"top": 1.0}},
        state={"a": bs.State(), "b": bs.State()},
    )


EQUATIONS = {
    "boxes": lambda n: bs.Equation(cube(n), diffusion, source=1.0, dirichlet=0.0),
    "jumps on graded tetrahedra": lambda n: jumping(bs.grid(graded(n), simplices=True)),
    "jumps on shuffled tetrahedra": lambda n: jumping(shuffled(n)),
    "flat boxes": lambda n: bs.Equation(cube(n, size=(50, 50, 1)), diffusion, source=1e-3, dirichlet={"left": 0.0}),
    "quadratic": lambda n: bs.Equation(cube(n // 2, simplices=True), diffusion, degree=2, **ENDS),
    "robin": lambda n: bs.Equation(cube(n), diffusion, source=1.0, robin=(0.1, 0.0)),
    "advection": lambda n: bs.Equation(cube(n), diffusion, lambda grad_u: 200 * grad_u[0], stabilize=True, **ENDS),
    "nonlinear": lambda n: bs.Equation(cube(n), lambda u, grad_u, m: bs.exp(m + u) * grad_u, source=3.0, **ENDS),
    "experiments": lambda n: bs.Equation(cube(n), diffusion, source=[bs.PointSource(p) for p in POINTS[:6]], **ENDS),
    "elasticity": lambda n: bs.Equation(cube(n), stress, **HELD),
    "elastic slab": lambda n: bs.Equation(cube(n, size=(4, 4, 1)), stress, **HELD),
    "two fields": two_fields,
    "heat": lambda n: bs.Equation(cube(n), diffusion, source=1.0, time=bs.Time(16, 0.2), **ENDS),
    "nonlinear heat": lambda n: bs.Equation(
        cube(n), lambda u, grad_u, m: bs.exp(m) * (1 + u**2) * grad_u, time=bs.Time(3, 0.2), **ENDS
    ),
}


@pytest.fixture
def solvers(monkeypatch):
    """Chooses multigrid however small the mesh is, and lists each solver that is made."""
    made, begin = [], MultigridSolver.__init__
    monkeypatch.setattr(state_solvers, "prefers_multigrid", lambda *_: True)
    monkeypatch.setattr(state_solvers.IterativeSolver, "_factors_fit", False)
    monkeypatch.setattr(MultigridSolver, "__init__", lambda self, *given: made.append(self) or begin(self, *given))
    return made


def flat(solution):
    return list(solution.values()) if isinstance(solution, dict) else [solution]


@pytest.mark.parametrize("name", EQUATIONS)
def test_multigrid_gives_what_the_factors_give(name, request):
    factored = EQUATIONS[name](10).solve(waves)
    made = request.getfixturevalue("solvers")
    for found, wanted in zip(flat(EQUATIONS[name](10).solve(waves)), flat(factored), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-8 * np.abs(wanted).max(), rtol=0)
    assert made


@pytest.mark.parametrize("name", [name for name in EQUATIONS if "heat" not in name and name != "experiments"])
def test_the_iterations_hardly_grow_with_the_mesh(name, solvers):
    counts = []
    for cells in (8, 16):
        solvers.clear()
        EQUATIONS[name](cells).solve(waves)
        counts.append(max(solver.iterations for solver in solvers))
    assert counts[1] <= min(1.5 * counts[0] + 2, 35)


@pytest.mark.parametrize("name", ["boxes", "advection", "nonlinear", "experiments", "elasticity", "heat"])
def test_derivatives(name, solvers):
    equation = EQUATIONS[name](7)
    data = bs.Observations(POINTS, equation.predict(waves, POINTS), 1e-3)
    verdict = bs.check_derivatives(bs.Problem(equation, data, bs.H1()))
    assert verdict and solvers, verdict


def test_time_steps_start_from_earlier_solutions(solvers):
    bs.Equation(cube(10), diffusion, source=1.0, dirichlet=0.0, time=bs.Time(50, 0.2)).solve(waves)
    assert sum(solver.cycles for solver in solvers) < 0.75 * 50 * max(solver.iterations for solver in solvers)


def test_coarse_levels_are_kept_only_while_they_serve():
    equation = bs.Equation(cube(10), lambda grad_u, m: m * grad_u, source=1.0, dirichlet=0.0)
    space = equation.full_space()
    free = np.flatnonzero(~space.layout.fixed)
    stiffness, mass = space.laplacian[free][:, free], space.mass[free][:, free]
    hierarchy = Hierarchy(stiffness)
    assert hierarchy.updated(1.05 * stiffness) is not None
    assert hierarchy.updated(2.0 * stiffness) is None
    assert hierarchy.updated(stiffness + 50.0 * mass) is None  # under a twentieth of the diagonal


def test_an_indefinite_equation_falls_back_and_says_so(monkeypatch):
    def make():
        return bs.Equation(cube(10), diffusion, lambda u: -400.0 * u, source=1.0, dirichlet=0.0)

    factored = make().predict(0.1, POINTS)
    monkeypatch.setattr(state_solvers, "prefers_multigrid", lambda *_: True)
    with pytest.warns(UserWarning, match="was factored"):
        np.testing.assert_allclose(make().predict(0.1, POINTS), factored, rtol=1e-9)
    result = bs.solve(bs.Problem(make(), bs.Observations(POINTS, factored, 1.0), bs.H1()), weight=1.0)
    assert any("was factored" in note and "did not converge" in note for note in result.notes)
    monkeypatch.setattr(state_solvers.IterativeSolver, "_factors_fit", False)
    with pytest.raises(bs.SolveError, match=r"multigrid cannot solve .* factors would need"):
        make().solve()


def test_a_transient_equation_says_that_it_was_factored(monkeypatch):
    def make(**more):
        return bs.Equation(cube(5), diffusion, source=1.0, dirichlet=0.0, **more)

    monkeypatch.setattr(state_solvers, "prefers_multigrid", lambda *_: True)
    growing = make(reaction=lambda u: -4000.0 * u, time=bs.Time(2, 0.2))
    data = bs.Observations(POINTS, np.zeros((1, len(POINTS))), 1.0, times=[0.2])
    assert any("was factored" in note for note in bs.solve(bs.Problem(growing, data, bs.H1()), weight=1.0).notes)
    with pytest.warns(UserWarning, match="multigrid does not take a content"):
        make(time=bs.Time(2, 0.2, content=lambda u: u + u**3)).solve()


def test_a_far_guess_costs_no_accuracy(solvers):
    forward, zero = EQUATIONS["boxes"](8)._forward, np.zeros(9**3)
    wanted = forward.solve(zero)[0]
    np.testing.assert_allclose(forward.solve(zero, *forward.solve(zero - 20.0))[0], wanted, atol=1e-10 * wanted.max())


def test_multigrid_goes_on_where_the_next_factors_do_not_fit(monkeypatch):
    monkeypatch.setattr(state_solvers, "prefers_multigrid", lambda *_: True)
    forward, zero = EQUATIONS["boxes"](8)._forward, np.zeros(9**3)
    wanted, near = forward.solve(zero)
    near.each[0]._hand_over("multigrid converged slowly")
    monkeypatch.setattr(state_solvers, "free_memory", lambda: 0.0)
    np.testing.assert_allclose(forward.solve(zero, None, near)[0], wanted, atol=1e-10 * wanted.max())


def test_sweeps_that_threads_share(solvers, monkeypatch):
    def solve():
        return bs.Equation(bs.grid((5, 5, 90)), diffusion, source=[1.0, 2.0], dirichlet={"top": 0.0}).solve(waves)

    monkeypatch.setattr(level, "_LEAST_ENTRIES", 100)
    found = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "count", lambda count=count: count)
        found.append(solve())
        assert len(solvers[-1].hierarchy.finest._parts) == count
    np.testing.assert_allclose(*found, rtol=1e-9)
    assert solvers[1].iterations <= solvers[0].iterations + 1


def test_a_singular_equation_is_named(solvers):
    with pytest.raises(bs.SolveError, match=r"singular.*Dirichlet or Robin"):
        bs.Equation(cube(10), diffusion, source=lambda x: x[0] - 0.5).solve()


def test_the_choice_follows_the_mesh():
    def iterates(mesh):
        return bs.Equation(mesh, diffusion, **ENDS)._forward.solvers.iterates

    assert iterates(cube(40)) and not iterates(cube(10))
    assert not iterates(bs.grid((8, 8, 800))) and not iterates(bs.grid((300, 300)))


def test_what_is_factored_is_refused_with_the_reason(monkeypatch):
    monkeypatch.setenv("BACKSOLVE_MEMORY", "1.5")
    bs.Equation(cube(48), diffusion, **ENDS)
    with pytest.raises(bs.InputError, match="factored because multigrid does not take a complex state"):
        bs.Equation(cube(48), diffusion, lambda u: -u, state=bs.State(complex=True), **ENDS)


@pytest.mark.parametrize("name", ["jumps on shuffled tetrahedra", "advection", "elasticity", "heat", "nonlinear heat"])
def test_assembly_in_pieces(name, monkeypatch):
    def derivatives():
        equation = EQUATIONS[name](4)
        data = bs.Observations(POINTS, equation.predict(waves, POINTS), 1e-2)
        objective = bs.objective(bs.Problem(equation, data, bs.H1(weights=lambda x: 1 + x[0])), 1.0)
        at = waves(equation.mesh.points.T[::-1])
        return objective.gradient(at), objective.hessian(at) @ at

    whole = derivatives()
    monkeypatch.setattr(quadrature, "_PIECE", 7 * 64)
    for found, wanted in zip(derivatives(), whole, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-8 * np.abs(wanted).max(), rtol=0)


def test_the_boundary_and_the_cells_of_points_in_a_large_mesh(monkeypatch):
    mesh = shuffled(12)
    assert np.array_equal(mesh.outer_facets, np.sort(np.concatenate(list(mesh.boundaries.values()))))
    monkeypatch.setattr(locate, "_MANY_CELLS", 0)
    cells, reference = locate.locate(mesh, POINTS, "point")
    corners = mesh.points[mesh.cells[cells]]
    assert reference.min() >= 0 and reference.sum(axis=1).max() <= 1
    np.testing.assert_allclose(np.einsum("pn,pna->pa", mesh.element.values(reference), corners), POINTS)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_estimate_of_memory_is_near_the_peak():
    script = """
import re, numpy as np, backsolve as bs
def status(name): return 1024 * int(re.search(name + r":\\s+(\\d+)", open("/proc/self/status").read())[1])
mesh, points = bs.grid((48, 48, 48), simplices=True), np.random.default_rng(0).random((100, 3))
equation, before = bs.Equation, status("VmRSS")
model = equation(mesh, lambda grad_u, m: bs.exp(m) * grad_u, dirichlet={"bottom": 0.0, "top": 1.0})
bs.solve(bs.Problem(model, bs.Observations(points, points[:, 2] ** 1.2, 0.01), bs.H1()), weight=1.0)
print(model.peak_bytes() / (status("VmHWM") - before))
"""
    assert 0.6 < float(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout) < 1.5
