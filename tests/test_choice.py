"""Every method on every model, and the method that `solve` takes by itself."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import backsolve as bs
from backsolve.methods.contract import Checkpoint
from backsolve.methods.source_multigrid import shifted
from benchmarks import hippylib
from benchmarks.choice_problems import METHODS, PROBLEMS, observed, plate, ripples, scattered

FOR_SOURCES = {"Multigrid", "CoupledMultigrid"}
FOR_EQUATIONS = {"Shifted", "Schwarz", "Schur", "AugmentedLagrangian", *FOR_SOURCES}
REFUSED = {
    **dict.fromkeys(("line", "volume", "tank", "box", "induction", "pumping"), FOR_EQUATIONS),
    **dict.fromkeys(("wells", "outliers", "blocky", "solid", "nonlinear"), FOR_SOURCES),
    "zones": {"DataSpace", *FOR_SOURCES},
    "pumps": {"Shifted", *FOR_SOURCES},
    "sparse_source": set(),
    "heat_source": {"Schwarz", "AugmentedLagrangian"},
}
"""For each model, the methods that refuse it. All others must solve it."""


@cache
def posed(name, size=0.15):
    """A small problem, a weight that suits it, and its minimizer."""
    problem = PROBLEMS[name](size)
    weight = bs.solve(problem, bs.GaussNewton(), max_iterations=2).weight
    return problem, weight, bs.solve(problem, bs.GaussNewton(tolerance=1e-6), weight=weight)


@cache
def outcome(model, method):
    problem, weight, _ = posed(model)
    try:
        return bs.solve(problem, replace(METHODS[method], tolerance=1e-5), weight=weight, max_iterations=1000)
    except bs.InputError as refusal:
        return str(refusal)


def assert_same_minimizer(result, reference):
    assert result.status == reference.status == "converged", result.message
    assert np.linalg.norm(result.residual - reference.residual) <= 2e-3 * np.linalg.norm(reference.residual)
    assert np.linalg.norm(result.parameter - reference.parameter) <= 5e-3 * np.linalg.norm(reference.parameter)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", REFUSED)
def test_each_pair_finds_the_minimizer_or_names_methods_that_do(model, method):
    found = outcome(model, method)
    assert isinstance(found, str) == (method in REFUSED[model]), found
    if not isinstance(found, str):
        assert_same_minimizer(found, posed(model)[2])
        return
    advised = set(re.findall(r"(\w+)\(\)", found)) & set(METHODS) - {method}
    assert advised, found
    for other in advised:
        assert not isinstance(outcome(model, other), str), f"{other} refuses too, against: {found}"


@pytest.mark.parametrize(
    ("model", "size", "weight", "call"),
    [
        ("zones", 0.15, None, "GaussNewton()"),
        ("line", 0.15, 10.0, "GaussNewton()"),
        ("box", 0.3, 100.0, "GaussNewton(Secant(memory="),
        ("wells", 0.15, None, "GaussNewton(LowRank(100))"),
        ("pumping", 0.3, 100.0, "GaussNewton(LowRank(120))"),
        ("heads", 0.25, bs.LCurve(), "GaussNewton(Shifted())"),
        ("blocky", 0.15, 100.0, "GaussNewton(Shifted())"),
        ("heat_source", 0.5, None, "GaussNewton(Shifted())"),
    ],
)
def test_the_choice_follows_the_sizes_and_is_explained(model, size, weight, call):
    result = bs.solve(PROBLEMS[model](size), weight=weight)
    assert result.success, result.message
    assert result.reason.startswith(call) and "was chosen, because" in result.reason and "failed" not in result.reason


@pytest.mark.parametrize("model", REFUSED)
def test_the_choice_finds_the_minimizer(model):
    problem, weight, reference = posed(model)
    assert_same_minimizer(bs.solve(problem, weight=weight), reference)


def inner(result):
    return sum(record.inner_iterations for record in result.history)


def test_the_search_for_a_weight_is_preconditioned_too():
    problem = observed(plate(), 64, ripples, scattered(4000), 3e-4, bs.H1())
    result, plain = bs.solve(problem), bs.solve(problem, bs.GaussNewton())
    assert result.status == "fitted" and result.chi2 == pytest.approx(1.0, abs=0.05)
    assert inner(result) < inner(plain) / 3
    assert np.linalg.norm(result.parameter - plain.parameter) < 0.02 * np.linalg.norm(plain.parameter)


def standard(cells, count):
    return hippylib.problem("2d", cells, **hippylib.observations("2d", cells, count, 5))


@pytest.mark.slow
@pytest.mark.parametrize("count", [40, 1500])
def test_counts_are_small_and_hold_under_refinement(count):
    coarse, fine = (bs.solve(standard(cells, count), weight=1.0) for cells in (96, 192))
    assert coarse.status == fine.status == "converged" and "coarser mesh" in fine.reason
    assert fine.iterations <= 1.2 * coarse.iterations <= 12 and inner(fine) <= 1.2 * inner(coarse) <= 100


def test_a_coarser_mesh_gives_the_first_step_and_changes_no_answer():
    problem = standard(90, 30)
    result, plain = bs.solve(problem, weight=1.0), bs.solve(problem, bs.GaussNewton(bs.LowRank()), weight=1.0)
    assert "coarser mesh" in result.reason and result.history[1].chi2 < plain.history[1].chi2 / 10
    assert_same_minimizer(result, plain)
    tied = replace(problem, regularizer=bs.H1(mass=1.0, weights=np.ones(91**2)))
    result = bs.solve(tied, weight=1.0)
    assert "coarser mesh" not in result.reason
    assert_same_minimizer(result, plain)


@pytest.mark.parametrize("bounds", [None, bs.Bounds(-1.0, 2.0)])
@pytest.mark.parametrize("method", ["GaussNewton", "Newton", "Secant", "Shifted", "QuasiNewton", "Schwarz"])
def test_every_search_for_the_weight_of_total_variation_ends_at_the_noise(method, bounds):
    points = np.linspace(0.03, 0.97, 60)[:, None]
    clean = bs.poisson_source(bs.grid(400)).predict(lambda x: 1.0 * (abs(x[0] - 0.4) < 0.2), points)
    observations = bs.Observations(points, clean + np.random.default_rng(1).normal(0.0, 1e-3, 60), 1e-3)
    problem = bs.Problem(bs.poisson_source(bs.grid(100)), observations, bs.TotalVariation(), maps=bounds, start=0.3)
    result = bs.solve(problem, METHODS[method])
    assert result.status == "fitted" and result.chi2 == pytest.approx(1.0, abs=0.05)
    assert np.abs(np.diff(result.parameter)).sum() < 2.1  # the truth has 2


def test_a_named_method_is_kept_and_needs_no_reason():
    result = outcome("wells", "LBFGS")
    assert (result.method, result.reason) == ("L-BFGS", "")


def test_nothing_is_chosen_that_would_not_fit(monkeypatch):
    problem = PROBLEMS["sparse_source"](0.15)
    monkeypatch.setenv("BACKSOLVE_MEMORY", "0.0001")
    assert bs.solve(problem, weight=1.0).reason.startswith("GaussNewton() was chosen")


@pytest.mark.parametrize("error", [bs.SolveError("no pivot"), MemoryError()])
def test_a_preconditioner_that_cannot_be_made_is_done_without(monkeypatch, error):
    def broken(*_):
        raise error

    problem, weight, reference = posed("heads", 0.25)
    monkeypatch.setattr(shifted, "shifted_inverse", broken)
    result = bs.solve(problem, weight=weight)
    assert f"It failed ({str(error) or 'out of memory'}), so the regularizer" in result.reason
    assert_same_minimizer(result, reference)


def test_a_checkpoint_of_the_all_at_once_choice_goes_on_from_its_last_feasible_variable():
    problem, weight, reference = posed("heads", 0.25)
    start, keeper = np.zeros(len(reference.parameter)), Keeper(None, np.inf)
    memory = {"call": "AllAtOnce(Schwarz())", "sound": start}
    keeper.kept = Checkpoint(reference.history[:1], (start + 1e4,), memory)
    keeper.keep = lambda checkpoint: None
    assert_same_minimizer(bs.solve(problem, weight=weight, progress=keeper), reference)


class Stopped(Exception):
    pass


class Keeper:
    """Stops a solve at a checkpoint, which goes through a file."""

    def __init__(self, path, last):
        self.path, self.last, self.kept = path, last, None

    def __call__(self, record):
        pass

    def recall(self):
        return self.kept

    def keep(self, checkpoint):
        from backsolve.files.store import read_archive, write_archive

        if self.kept is None and len(checkpoint.history) > self.last:
            write_archive(self.path, checkpoint.memory)
            self.kept = replace(checkpoint, memory=read_archive(self.path))
            raise Stopped


@pytest.mark.parametrize(
    ("model", "size", "method"),
    [("wells", 0.15, None), ("heads", 0.25, None), ("wells", 0.15, bs.QuasiNewton()), ("wells", 0.15, bs.LBFGS())],
)
def test_a_resumed_solve_takes_the_same_steps(tmp_path, model, size, method):
    (problem, weight, _), keeper = posed(model, size), Keeper(tmp_path / "memory.npz", 2)
    whole = bs.solve(problem, method, weight=weight / 10)
    with pytest.raises(Stopped):
        bs.solve(problem, method, weight=weight / 10, progress=keeper)
    resumed = bs.solve(problem, method, weight=weight / 10, progress=keeper)
    assert whole.iterations > 2 and resumed.reason == whole.reason
    assert [r.inner_iterations for r in resumed.history] == [r.inner_iterations for r in whole.history]
    np.testing.assert_allclose(resumed.parameter, whole.parameter, rtol=1e-8)


@pytest.mark.parametrize("rate", [-0.85, 0.8])
def test_steps_that_creep_are_corrected_and_resume(tmp_path, rate):
    """The residuals x + 1 and λx² + x − 1 are least at 0, where Gauss-Newton's error falls by λ (Fletcher 1987)."""
    model = bs.Simulator(
        lambda x: np.array([x[0], rate * x[0] ** 2 + x[0]]),
        np.ones(1),
        lambda x: np.array([[1], [2 * rate * x[0] + 1]]),
    )
    problem, keeper = bs.Problem(model, bs.Observations(None, [-1.0, 1.0], 1.0)), Keeper(tmp_path / "memory.npz", 5)
    plain, whole = bs.solve(problem, bs.GaussNewton()), bs.solve(problem)
    assert whole.status == "converged" and abs(whole.parameter[0]) < 1e-3 and whole.iterations < plain.iterations / 2
    with pytest.raises(Stopped):
        bs.solve(problem, progress=keeper)
    assert [r.misfit for r in bs.solve(problem, progress=keeper).history] == [r.misfit for r in whole.history]


@pytest.mark.parametrize("currents", [1, 2])
def test_a_level_that_neither_data_nor_regularizer_see_stays_where_it_starts(currents):
    """With Dirichlet values alone, a conductivity and its multiples give the same field."""

    def plate(cells):
        sides, unknown = [lambda x: x[0], lambda x: x[1]][:currents], bs.Field(1.0, map=bs.Log())
        return bs.Equation(bs.grid((cells, cells)), lambda grad_u, m: m * grad_u, dirichlet=sides, unknown=unknown)

    points = np.random.default_rng(0).uniform(0.05, 0.95, (600, 2))
    field = plate(40).predict(lambda x: np.exp(0.5 * np.sin(7 * x[0]) * np.cos(3 * x[1])), points, gradient=True)
    problem = bs.Problem(plate(24), bs.Observations(points, field, 0.01, gradient=True), bs.H1())
    plain, shifted = (bs.solve(problem, bs.GaussNewton(each), weight=10.0) for each in (None, bs.Shifted()))
    assert shifted.success
    np.testing.assert_allclose(shifted["m"], plain["m"], rtol=0.01)
