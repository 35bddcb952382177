"""Second order in time, conservative storage, and stabilized advection."""

import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from test_systems import TAYLOR_HOOD, VECTOR, assert_derivatives, rate, species, stress

import backsolve as bs

MESH = bs.grid((4, 4))


def diffusion(grad_u, m):
    return bs.exp(m) * grad_u


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("cubic", [0.0, 1.0])
def test_the_wave_equation_converges_at_second_order(uneven, cubic):
    def exact(x, t):
        return np.sin(2 * x[0] + x[1] - 3 * t)

    def velocity(x, t):
        return -3 * np.cos(2 * x[0] + x[1] - 3 * t)

    errors = []
    for count in (8, 16):
        times = np.linspace(0.0, 1.0, 2 * count + 1)
        times = (times + uneven * times**2) / (1 + uneven)
        equation = bs.Equation(
            bs.grid((count, count)),
            diffusion,
            lambda u: cubic * u**3,
            source=lambda x, t: (5 - 2 * 9) * exact(x, t) + 0.5 * velocity(x, t) + cubic * exact(x, t) ** 3,
            dirichlet=exact,
            time=bs.Time(times, inertia=2.0, storage=0.5, initial=exact, initial_rate=velocity),
        )
        errors.append(np.abs(equation.solve(0.0) - [exact(equation.points.T, t) for t in times]).max())
    assert rate(errors) == pytest.approx(2.0, abs=0.2)


def test_a_standing_wave_keeps_its_amplitude_however_long_the_steps():
    time = bs.Time(400, end=100.0, inertia=1.0, initial=lambda x: np.sin(np.pi * x[0]))
    middle = bs.Equation(bs.grid(16), diffusion, dirichlet=0.0, time=time).predict(0.0, [0.5])[:, 0]
    np.testing.assert_allclose(middle, np.cos(np.arccos(middle[1]) * np.arange(401)), atol=1e-9)


def test_a_pulse_leaves_through_absorbing_ends():
    time = bs.Time(400, end=1.0, inertia=0.25, initial=lambda x: np.exp(-(((x[0] - 0.5) / 0.1) ** 2)))
    closed, open_ = (
        bs.Equation(bs.grid(200), diffusion, absorbing=each, time=time).solve(0.0) for each in (False, True)
    )
    assert np.abs(open_[-1]).max() < 1e-3 < 0.9 < np.abs(closed[-1]).max()


def water(u):
    return 0.102 + 0.266 * (1 + (0.0335 * u) ** 2) ** -0.5


def conductivity(u):
    saturation = (1 + (0.0335 * u) ** 2) ** -0.5
    return 0.00922 * bs.sqrt(saturation) * (1 - (1 - saturation**2) ** 0.5) ** 2


def column(cells, time, **more):
    flux = lambda u, grad_u, m: m * conductivity(u) * (grad_u + 1)  # noqa: E731
    return bs.Equation(bs.grid(cells, 100.0), flux, unknown=bs.Scalar(1.0), time=time, **more)


def test_a_closed_column_keeps_its_water():
    times = np.append(0.0, np.geomspace(1, 86400, 60))
    time = bs.Time(times, content=water, initial=lambda x: -525 + 475 * np.tanh((x[0] - 70) / 5))
    heads = column(100, time).solve()
    stored = np.trapezoid(water(heads), axis=1)
    assert np.abs(heads[-1] - heads[0]).max() > 100.0
    np.testing.assert_allclose(stored, stored[0], rtol=1e-10)


def test_celias_column_agrees_with_the_method_of_lines():
    """Celia, Bouloutas and Zarba (1990), figure 3: after a day, the front is about 57 cm deep."""
    count, step = 400, 0.25

    def change(_, inner):
        heads = np.concatenate([[-1000.0], inner, [-75.0]])
        flux = (conductivity(heads[1:]) + conductivity(heads[:-1])) / 2 * (np.diff(heads) / step + 1)
        return np.diff(flux) / step / (-0.266 * 0.0335**2 * inner * (1 + (0.0335 * inner) ** 2) ** -1.5)

    lines = solve_ivp(change, (0, 86400), np.full(count - 1, -1000.0), "LSODA", rtol=1e-6, lband=1, uband=1).y[:, -1]
    time = bs.Time(144, end=86400.0, content=water, initial=-1000.0)
    heads = column(200, time, dirichlet={"right": -75.0, "left": -1000.0}).solve()[-1, 1:-1]
    assert (water(heads) - water(-1000.0)).sum() / 2 == pytest.approx(
        (water(lines) - water(-1000.0)).sum() / 4, rel=0.01
    )
    assert 100.0 - 0.5 * np.argmax(heads > -500.0) == pytest.approx(57.0, abs=1.5)
    assert np.diff(heads).min() > -1e-6


def test_consolidation_follows_terzaghi():
    biot = bs.Equation(
        bs.grid(20),
        {"u": lambda grad_u, p: 2.0 * grad_u - p, "p": lambda grad_p, m: m * grad_p},
        dirichlet={"u": {"left": 0.0}, "p": {"right": 0.0}},
        neumann={"u": {"right": -1.0}},
        unknown=bs.Scalar(0.5),
        state=TAYLOR_HOOD,
        time=bs.Time(100, end=0.3, storage={}, content={"p": lambda div_u: div_u}, scheme="bdf2"),
    )
    roots = np.pi * (np.arange(20) + 0.5)
    series = (2 * (-1) ** np.arange(20) / roots * np.exp(-0.3 * roots**2)).sum()
    assert biot.predict(None, [0.0], state="p", times=0.3)[0] == pytest.approx(series, rel=0.005)


def carried(cells, **more):
    settings = {"source": lambda m: m, "dirichlet": 0.0} | more
    return bs.Equation(bs.grid(cells), lambda grad_u: 1e-4 * grad_u, lambda grad_u: grad_u[0], **settings)


def test_strong_advection_is_noted_unless_it_is_stabilized():
    points = np.random.default_rng(0).uniform(0.15, 0.85, (60, 2))
    with pytest.warns(UserWarning, match="Péclet number reaches 156"):
        assert carried((32, 32)).solve(1.0).max() > 2.0
    data = bs.Observations(points, points[:, 0], 0.01)
    assert "Péclet number reaches 156" in bs.solve(bs.Problem(carried((32, 32)), data, bs.H1())).notes[0]
    result = bs.solve(bs.Problem(carried((32, 32), stabilize=True), data, bs.H1()))
    assert not result.notes
    np.testing.assert_allclose(result["m"], 1.0, atol=0.02)


def test_stabilization_is_exact_at_the_nodes_outside_a_boundary_layer():
    sources = [lambda x: 2 * x[0], 1.0]
    equation = carried(20, source=sources, stabilize=True)
    with warnings.catch_warnings(action="error"):
        found = equation.solve(0.0)[:-1]
    x = equation.points[:-1, 0]
    np.testing.assert_allclose(found, np.column_stack([x**2, x]), atol=3e-3)


def test_a_stabilized_pulse_moves_at_its_speed():
    def pulse(x, t):
        return np.exp(-(((x[0] - 0.25 - t) / 0.08) ** 2))

    time = bs.Time(200, end=0.4, initial=pulse, scheme="bdf2")
    flux = lambda u, grad_u, m: 1e-7 * grad_u - m * u  # noqa: E731
    equation = bs.Equation(bs.grid(100), flux, dirichlet=0.0, time=time, stabilize=True)
    np.testing.assert_allclose(equation.solve(1.0)[-1], pulse(equation.points.T, 0.4), atol=0.02)


def bump(x):
    return np.sin(3 * x[0]) * np.cos(x[1])


SHOTS = [bs.PointSource([0.3, 0.6], lambda t: np.sin(5 * t)), bs.PointSource([0.7, 0.2])]
UNEVEN = np.linspace(0, 1, 7) ** 1.3
EQUATIONS = {
    "waves": lambda: bs.Equation(MESH, diffusion, source=SHOTS, absorbing=True, time=bs.Time(UNEVEN, inertia=1.0)),
    "checkpoints": lambda: bs.Equation(
        MESH, diffusion, source=SHOTS, time=bs.Time(40, inertia=lambda m: 1 + m**2, storage=0.1, memory=0.01)
    ),
    "initial rate": lambda: bs.Equation(
        MESH, lambda grad_u: grad_u, time=bs.Time(UNEVEN, inertia=1.0, initial=lambda m: m, initial_rate=lambda m: m**2)
    ),
    "sine-Gordon": lambda: bs.Equation(
        MESH, diffusion, lambda u, m: (1 + m) * bs.sin(u), source=SHOTS,
        time=bs.Time(UNEVEN, inertia=lambda u: 1 + u**2)
    ),
    "elastic waves": lambda: bs.Equation(
        MESH, stress, source=bs.PointSource([0.4, 0.5], (0, 1)), absorbing=True, state=VECTOR,
        time=bs.Time(5, inertia=2.0)
    ),
    "Schrödinger": lambda: bs.Equation(
        MESH, diffusion, state=bs.State(complex=True), time=bs.Time(4, storage=-1j, initial=bump, scheme="newmark")
    ),
    "content": lambda: bs.Equation(
        MESH, diffusion, time=bs.Time(UNEVEN, content=lambda u, m: bs.exp(u + m), initial=bump, scheme="bdf2")
    ),
    "stabilized": lambda: bs.Equation(
        MESH, lambda grad_u: 0.01 * grad_u, lambda u, grad_u, m: (1 + m + 0.1 * u) * grad_u[0], source=bump,
        dirichlet={"left": 0.0}, stabilize=True,
    ),
    "stabilized in time": lambda: bs.Equation(
        MESH, lambda u, grad_u, m: 0.01 * grad_u - (1 + m) * u * np.array([1.0, 0.5]), source=bump, dirichlet=0.0,
        stabilize=True, time=bs.Time(4),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", EQUATIONS)
def test_first_and_second_derivatives_are_exact(name):
    assert_derivatives(EQUATIONS[name]())


def test_derivatives_of_reacting_species_in_time_are_exact():
    assert_derivatives(species(MESH, time=bs.Time(4, initial={"a": 1.0, "b": bump})), state="a")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: bs.Time(4, inertia=1.0, scheme="bdf2"), "damp"),
        (lambda: bs.Time(4, initial_rate=1.0), "inertia"),
        (lambda: bs.Equation(MESH, diffusion, time=bs.Time(4, content=1.0)), "function of the state"),
        (lambda: bs.Equation(MESH, diffusion, stabilize=True), "no advection"),
    ],
)
def test_settings_that_mean_nothing_are_refused(make, cause):
    with pytest.raises(bs.InputError, match=cause):
        make()
