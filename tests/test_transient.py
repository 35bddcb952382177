"""Transient equations against closed forms, and their derivatives against differences."""

import tracemalloc

import numpy as np
import pytest

import backsolve as bs
from backsolve.inverse.objective import Objective
from backsolve.linalg.checkpointing import Trajectory
from backsolve.physics.equation.factoring import Factoring

UNEVEN = np.array([0.0, 0.02, 0.05, 0.1, 0.12, 0.3, 0.38, 0.46, 0.54, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 1.0])
WELLS = np.array([[0.3, 0.3], [0.7, 0.4], [0.5, 0.8], [0.3, 0.3]])


def diffusion(grad_u):
    return grad_u


def exact(x, t):
    return (1 + x[0] ** 2) * (2 + np.sin(3 * t))


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2)])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_order_in_time_on_uneven_steps(scheme, order, nonlinear):
    """Quadratic elements hold the solution exactly, so all error is that of the steps."""

    def source(x, t):
        storage = exact(x, t) if nonlinear else 1 + t
        return storage * (1 + x[0] ** 2) * 3 * np.cos(3 * t) - 2 * (2 + np.sin(3 * t)) + x[0] * t * exact(x, t)

    errors = []
    for steps in (20, 40):
        times = np.expm1(np.linspace(0, 1, steps + 1))
        storage = (lambda u: u) if nonlinear else (lambda t: 1 + t)
        model = bs.Equation(
            bs.grid(4),
            diffusion,
            lambda u, a: a * u,
            source=source,
            dirichlet={"left": exact},
            neumann={"right": lambda t: 2 * (2 + np.sin(3 * t))},
            known={"a": lambda x, t: x[0] * t},
            degree=2,
            time=bs.Time(times, storage=storage, initial=exact, scheme=scheme),
        )
        errors.append(np.sqrt(np.mean((model.solve() - [exact(model.points.T, t) for t in times]) ** 2)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


def test_a_well_that_stops_pumping_conserves_water():
    wells = [bs.PointSource([0.3, 0.4], lambda t: -2.0 * (t <= 0.5)), bs.PointSource([0.6, 0.6], 1.0)]
    mesh = bs.grid((6, 6), simplices=True)
    model = bs.Equation(mesh, diffusion, source=wells, time=bs.Time(10, storage=0.1))
    stored = 0.1 * np.einsum("n,tne->te", model.space.volumes, model.solve())
    assert stored == pytest.approx(np.column_stack([-2 * np.minimum(model.times, 0.5), model.times]))


def tomography(scheme="bdf2", memory=1000.0, times=UNEVEN, cells=5):
    return bs.Equation(
        bs.grid((cells, cells), simplices=True),
        lambda grad_u, k: k * grad_u,
        source=[bs.PointSource(well, lambda t: 1.0 * (t < 0.5)) for well in WELLS[:2]],
        dirichlet={"left": lambda x, t: x[1] * t},
        robin={"top": (lambda k: k, 0.1)},
        unknown={"k": bs.Field(1.0, map=bs.Log()), "s": bs.Field(0.5, map=bs.Log(), cellwise=True)},
        time=bs.Time(times, storage=lambda s: s, scheme=scheme, memory=memory),
    )


def varying(scheme, memory):
    return bs.Equation(
        bs.grid((4, 4)),
        lambda grad_u, k, t: (1 + t * k**2) * grad_u,
        lambda grad_u, t: t * grad_u[0],
        source=lambda f, k, b, t: b * f**2 + bs.sin(t) * f * k,
        dirichlet=0.0,
        unknown={"k": bs.Scalar(1.0), "f": bs.Field(1.0)},
        known={"b": lambda x, t: np.cos(x[0] + t)},
        time=bs.Time(UNEVEN, initial=lambda f, k: k * f**2, scheme=scheme, memory=memory),
    )


def source_alone(scheme, memory):
    time = bs.Time(UNEVEN, initial=lambda m: m, scheme=scheme, memory=memory)
    return bs.Equation(bs.grid((4, 4)), diffusion, source=lambda m, t: t * bs.exp(m), dirichlet=0.0, time=time)


def nonlinear(scheme, memory):
    return bs.Equation(
        bs.grid((3, 3)),
        lambda u, grad_u, m: bs.exp(m * u) * grad_u,
        lambda u, m, t: t * m * u**3,
        source=[1.0, lambda x, t: x[0] + t],
        dirichlet={"left": lambda t: t},
        unknown=bs.Field(0.5),
        time=bs.Time(
            UNEVEN[:6], storage=lambda u, m: 1 + (m * u) ** 2, initial=lambda m: m**2, scheme=scheme, memory=memory
        ),
    )


def sensors(model):
    return bs.Observations(
        WELLS, [0.1, 0.2, 0.3, 0.4], times=model.times[-1] * np.array([0.0, 0.33, 1.0, 0.07]), experiment=0
    )


@pytest.mark.parametrize("make", [tomography, varying, source_alone, nonlinear])
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_derivatives(make, scheme):
    model = make(scheme, 1000.0)
    verdict = bs.check_derivatives(bs.Problem(model, sensors(model)))
    assert verdict, str(verdict)


@pytest.mark.parametrize("make", [tomography, varying, source_alone, nonlinear])
def test_checkpoints_change_nothing(make):
    found = []
    for memory in (1000.0, 1e-6):
        model = make("bdf2", memory)
        objective = Objective(bs.Problem(model, sensors(model)))
        point, direction = objective.at(objective.variables.start), np.cos(np.arange(model.space.size))
        point.hessian_action(-direction)
        found.append(
            np.concatenate([point.gradient, point.gauss_newton_action(direction), point.hessian_action(direction)])
        )
    assert found[1] == pytest.approx(found[0], rel=1e-8, abs=1e-13)


@pytest.mark.parametrize(("room", "sweeps"), [(1000, 1), (200, 2), (40, 5), (1, 8)])
def test_a_trajectory_trades_memory_for_steps(room, sweeps):
    calls = []

    def advance(step, frame):
        calls.append(step)
        return frame[0] + step if frame else np.zeros(10_000)

    tracemalloc.start()
    trajectory = Trajectory(advance, 1000, 2, room)
    assert [frame[0][0] for frame in trajectory.forward()] == [n * (n + 1) / 2 for n in range(1000)]
    assert [frame[0][0] for frame in trajectory.backward()] == [n * (n + 1) / 2 for n in range(1000)][::-1]
    peak = tracemalloc.get_traced_memory()[1] / 80_000
    tracemalloc.stop()
    assert len(calls) <= sweeps * 1000
    assert peak <= max(1.1 * room + 5, 30)


@pytest.mark.parametrize(("scheme", "distinct"), [("euler", 2), ("bdf2", 4)])
def test_one_factorization_for_each_distinct_step(monkeypatch, scheme, distinct):
    calls, factor = [], Factoring.__call__
    monkeypatch.setattr(Factoring, "__call__", lambda self, values: calls.append(1) or factor(self, values))
    model = tomography(scheme, times=np.append(np.linspace(0, 0.3, 31), np.linspace(0.32, 0.7, 20)))
    objective = Objective(bs.Problem(model, sensors(model)))
    objective.at(objective.variables.start).hessian_action(np.ones(model.space.size))
    assert len(calls) == distinct


def test_every_layout_of_observations_reads_the_same_state():
    model, times = tomography(), np.array([0.0, 0.2, 0.5, 1.0])
    table = model.predict(None, WELLS, times=times)
    whole = model.predict(None, WELLS)
    assert table[:, 1, 0] == pytest.approx(np.interp(times, UNEVEN, whole[:, 1, 0]))
    own = table[np.arange(4), np.arange(4)]
    for observations in (
        bs.Observations(WELLS, table, times=times),
        bs.Observations(WELLS, own, times=times),
        bs.Observations(WELLS, own[np.arange(4), [1, 0, 0, 1]], times=times, experiment=[1, 0, 0, 1]),
        bs.Observations(WELLS, whole),
        bs.Observations(None, model.solve()),
        bs.Observations(None, model.solve(times=0.9), times=0.9),
        bs.Observations("top", model.predict(None, "top", gradient=True, times=times), gradient=True, times=times),
    ):
        objective = Objective(bs.Problem(model, observations))
        assert objective.at(objective.variables.start).fit.chi2 < 1e-25
        assert objective.sampling.matrix @ model.solve().ravel() == pytest.approx(objective.sampling.values)


def test_the_misfit_without_times_is_an_integral():
    model = bs.Equation(bs.grid(50), diffusion, source=lambda m: m, time=bs.Time(50, 2.0, scheme="bdf2"))
    objective = Objective(bs.Problem(model, bs.Observations(None, lambda x, t: x[0] * t, 0.5)))
    assert objective.at(objective.variables.start).fit.value == pytest.approx(0.5 * 4 * (1 / 3) * (8 / 3), rel=1e-3)


def test_finds_transmissivity_and_storage_of_a_theis_well():
    from scipy.special import exp1

    lines = 0.05 * np.sinh(np.linspace(0, 8, 30))
    times = np.geomspace(0.3, 30, 12)
    drawdown = exp1(2.0**2 * 0.1 / (4 * 3.0 * times)) / (4 * np.pi * 3.0)
    model = bs.Equation(
        bs.grid((lines, lines)),
        lambda grad_u, k: k * grad_u,
        source=bs.PointSource([0, 0], 0.25),
        unknown={"k": bs.Scalar(1.0, map=bs.Log()), "s": bs.Scalar(1.0, map=bs.Log())},
        time=bs.Time(np.append(0, np.geomspace(1e-2, 30, 30)), storage=lambda s: s, scheme="bdf2"),
    )
    result = bs.solve(bs.Problem(model, bs.Observations([[2.0, 0.0]] * 12, drawdown, 1e-3, times=times)), bs.Newton())
    assert result.status == "converged"
    assert [result.unknowns[name].values[0] for name in "ks"] == pytest.approx([3.0, 0.1], rel=0.03)


def test_finds_an_initial_state():
    def cooling(x, t):
        return np.exp(-(np.pi**2) * t) * np.sin(np.pi * x[0]) + np.exp(-4 * np.pi**2 * t) * np.sin(2 * np.pi * x[0])

    time = bs.Time(40, 0.04, initial=lambda m: m, scheme="bdf2")
    model = bs.Equation(bs.grid(64), diffusion, dirichlet=0.0, time=time)
    problem = bs.Problem(model, bs.Observations(None, cooling, times=0.04), bs.L2(), fixed=lambda x: x[0] % 1 == 0)
    result = bs.solve(problem, weight=1e-7)
    assert result.unknowns["m"].values == pytest.approx(cooling(model.points.T, 0.0), abs=0.02)


def heat(time):
    return bs.Equation(bs.grid(4), diffusion, source=lambda m: m, dirichlet=0.0, time=time)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: bs.Time(0), "1 step or more"),
        (lambda: bs.Time(2.5), "whole number"),
        (lambda: bs.Time([0, 2, 1]), "1.0 follows 2.0"),
        (lambda: bs.Time([0, 1], 2.0), "has its own"),
        (lambda: bs.Time(3, scheme="bdf"), "did you mean 'bdf2'"),
        (lambda: bs.Time(3, memory=0), "megabytes"),
        (lambda: heat(3), "something like Time"),
        (lambda: heat(bs.Time(3, initial=lambda u: u)), "cannot depend on u"),
        (lambda: heat(None).solve(times=1.0), "steady"),
        (lambda: heat(None).sample(bs.Observations([0.5], [1.0], times=1.0)), "steady"),
        (lambda: bs.Equation(bs.grid(4), diffusion, source=lambda t: t), "steady"),
        (lambda: heat(bs.Time(3)).sample(bs.Observations([0.5, 0.6], [1, 1], times=[1, 2])), "1 .* has the time 2"),
        (lambda: heat(bs.Time(3)).sample(bs.Observations([0.5, 0.6], [1, 1])), "each of the 4 times"),
        (lambda: heat(bs.Time(1)).sample(bs.Observations([0.5], [0, np.nan])), "nan.*at t = 1"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(bs.InputError, match=message):
        attempt()


def test_negative_storage_is_named():
    with pytest.raises(bs.SolveError, match="storage is negative"):
        heat(bs.Time(3, storage=lambda m: m - 1)).solve()
