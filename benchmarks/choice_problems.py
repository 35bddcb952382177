"""A problem for each kind of model, and the methods to try on them. `size` scales the cells along each axis.

Data come from a finer mesh, and have noise.
"""

from dataclasses import replace

import numpy as np

import backsolve as bs
from backsolve.physics.resistivity.survey.arrays import plan
from backsolve.workflows import tanks
from benchmarks import haber_cases
from benchmarks.problems import bump

METHODS = {
    "GaussNewton": bs.GaussNewton(),
    "Newton": bs.Newton(),
    "LowRank": bs.GaussNewton(bs.LowRank()),
    "TrustRegion": bs.Newton(bs.LowRank(), search=bs.TrustRegion()),
    "DataSpace": bs.GaussNewton(bs.DataSpace()),
    "Secant": bs.GaussNewton(bs.Secant(memory=50)),
    "Shifted": bs.GaussNewton(bs.Shifted()),
    "Multigrid": bs.GaussNewton(bs.Multigrid()),
    "QuasiNewton": bs.QuasiNewton(),
    "LBFGS": bs.LBFGS(),
    "Schwarz": bs.AllAtOnce(bs.Schwarz()),
    "Schur": bs.AllAtOnce(bs.Schur()),
    "AugmentedLagrangian": bs.AllAtOnce(bs.AugmentedLagrangian()),
    "CoupledMultigrid": bs.AllAtOnce(bs.CoupledMultigrid()),
}


def scattered(count, dimension=2):
    return np.random.default_rng(0).uniform(0.05, 0.95, (count, dimension))


def noisy(clean, share):
    """The values, and their standard deviation."""
    sd = share * np.sqrt(np.mean(clean**2))
    return clean + sd * np.random.default_rng(1).standard_normal(clean.shape), sd


def observed(model, cells, truth, points, share, regularizer, times=None):
    """`model` makes the equation on a number of cells along each axis."""
    clean = model(cells * 3 // 2).predict(truth, points, times=times)
    return bs.Problem(model(cells), bs.Observations(points, *noisy(clean, share), times=times), regularizer)


def line(size):
    survey = plan("dipole-dipole", round(48 * size), 2.0)
    length = 96.0 * size
    return bs.survey_problem(bs.simulate(survey, blocks=[(0.3 * length, 0.5 * length, 2.0, 6.0, 20.0)], noise=0.03))


def volume(size):
    count = max(5, round(9 * size))
    one, rows = plan("dipole-dipole", count, 1.0).readings, max(2, round(4 * size))
    electrodes = [(x, 1.0 * y, 0.0) for y in range(rows) for x in range(count)]
    survey = bs.Survey(np.array(electrodes), np.vstack([one + count * y for y in range(rows)]))
    return bs.survey_problem(bs.simulate(survey, lambda x: 100.0 * 0.3 ** np.exp(-((x[0] - 2) ** 2)), noise=0.03))


def tank(size):
    count = max(6, round(16 * size))
    vessel, channels = bs.Tank(0.14, count, 0.025), np.eye(count) - np.roll(np.eye(count), 1, axis=0)
    frame, empty = (
        bs.simulate_tank(vessel, channels, channels, truth, contact=0.05, noise=2e-4)
        for truth in (lambda x: 0.03 * bump(0.5 + x / 0.28), 0.03)
    )
    return tanks._tank_problem(frame, vessel, empty, True, 0.02, bs.H1())[0]


def box(size):
    """Far more receivers than sources, so that reciprocity gives nothing."""
    (sources, receivers), cells = haber_cases.small_survey(), max(4, round(16 * size))
    clean = bs.InsulatedBox(haber_cases.cube(cells * 3 // 2), sources).predict(haber_cases.peaks, receivers)
    share = 0.01 / size**2
    return bs.Problem(
        bs.InsulatedBox(haber_cases.cube(cells), sources), bs.Observations(receivers, *noisy(clean, share)), bs.H1()
    )


def induction(size):
    def model(cells):
        return bs.Induction(bs.grid([np.linspace(-60, 60, cells + 1)] * 3), transmitters, 50.0)

    transmitters, receivers = ([(x, 0, z) for z in range(-30, 31, 5)] for x in (-15, 15))
    cells = max(4, round(16 * size))
    clean = model(cells * 3 // 2).predict(lambda x: 10 + 20 * (x[2] < 0), receivers)
    return bs.Problem(model(cells), bs.Observations(receivers, *noisy(clean, 0.02 / size**2)), bs.H1())


def aquifer(dimension=2, source=1.0, time=None):
    return lambda cells: bs.groundwater(bs.grid([cells] * dimension), source=source, dirichlet=0.0, time=time)


def wells(size):
    return observed(aquifer(), round(128 * size), bump, scattered(100), 0.01 / size, bs.H1())


def heads(size):
    """A coefficient from rich and accurate data."""
    return observed(aquifer(), round(128 * size), bump, scattered(round(8000 * size**2)), 3e-4 / size**2, bs.H1())


def pumps(size):
    """Many experiments."""
    sources = [bs.PointSource(at) for at in 0.9 * scattered(112)[100:] + 0.05]
    return observed(aquifer(source=sources), round(64 * size), bump, scattered(40), 0.03 / size, bs.H1())


def blocky(size):
    def truth(x):
        return 1.0 + 2.0 * (np.hypot(x[0] - 0.35, x[1] - 0.6) < 0.2)

    return observed(aquifer(), round(64 * size), truth, scattered(600), 0.01 / size, bs.TotalVariation())


def solid(size):
    return observed(aquifer(3), max(4, round(20 * size)), bump, scattered(1000, 3), 0.02 / size**2, bs.H1())


def zones(size):
    """A few unknowns in a nonlinear equation, and no regularizer."""

    def model(cells):
        beta, ends = bs.Zones(lambda x: x[0] > 0.5, 1.0, map=bs.Log()), {"left": 0.5, "right": 1.0}
        return bs.radiation(bs.grid((cells, cells)), beta, source=2.0, dirichlet=ends)

    return observed(model, 4 * round(16 * size), {"beta": [1.0, 3.0], "alpha": 2.0}, scattered(100), 1e-3, None)


def nonlinear(size):
    def model(cells):
        return bs.Equation(
            bs.grid((cells, cells)), lambda u, grad_u, m: bs.exp(m) * (1 + u**2) * grad_u, source=10.0, dirichlet=0.0
        )

    return observed(model, round(64 * size), lambda x: np.log(bump(x)), scattered(400), 0.003 / size, bs.H1())


def ripples(x):
    return np.sin(12 * x[0] * x[1]) + (np.hypot(x[0] - 0.3, x[1] - 0.6) < 0.15)


def plate(dimension=2, time=None):
    return lambda cells: bs.poisson_source(bs.grid([cells] * dimension), time=time)


def sparse_source(size):
    return observed(plate(), round(128 * size), ripples, scattered(50), 0.01 / size, bs.H1())


def rich_source(size):
    return observed(plate(), round(128 * size), ripples, scattered(round(4000 * size**2)), 3e-4 / size**2, bs.H1())


def solid_source(size):
    return observed(plate(3), max(4, round(20 * size)), ripples, scattered(4000, 3), 0.01 / size**2, bs.H1())


def heat_source(size):
    steps, points = max(4, round(32 * size)), scattered(round(1000 * size**2))
    times = np.linspace(0.25, 1.0, 4)
    return observed(plate(time=bs.Time(steps)), round(64 * size), ripples, points, 1e-3 / size**2, bs.L2(), times)


def pumping(size):
    """A coefficient of a transient equation."""
    model = aquifer(time=bs.Time(max(4, round(20 * size)), 0.2))
    return observed(model, round(48 * size), bump, scattered(30), 0.01 / size, bs.H1(), np.linspace(0.05, 0.2, 4))


def outliers(size):
    problem = wells(size)
    values = problem.observations.values * np.where(np.arange(100) % 25, 1.0, 1.5)
    return replace(problem, observations=replace(problem.observations, values=values), robust=True)


PROBLEMS = {
    make.__name__: make
    for make in (
        *(line, volume, tank, box, induction),
        *(wells, outliers, heads, pumps, blocky, solid, zones, nonlinear, pumping),
        *(sparse_source, rich_source, solid_source, heat_source),
    )
}
