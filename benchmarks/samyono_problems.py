"""The examples of Samyono (2006). As there, data are made on the inversion's own mesh, and taken at every node."""

import numpy as np

import backsolve as bs


def dip(x):
    """(108)"""
    return 1 - 0.25 * np.exp(-((x[0] - 0.45) ** 2) / 0.01)


def humps(x):
    """(121), read as the coefficient's logarithm."""
    return np.exp(-1 + 2 * np.exp(-((x[0] - 0.25) ** 2) / 0.01) + np.exp(-((x[0] - 0.75) ** 2) / 0.02))


def discs(x):
    return 1 + 2.0 * (np.hypot(x[0] - 0.3, x[1] - 0.65) < 0.15) + 1.0 * (np.hypot(x[0] - 0.7, x[1] - 0.3) < 0.18)


def observe(model, truth, noise):
    """The noise is a share of the state's RMS. The misfit is a plain sum over the nodes."""
    state = model.solve(truth)
    noisy = state + noise * np.std(state, mean=0) * np.random.default_rng(0).standard_normal(state.shape)
    return bs.Observations(model.points, noisy)


def example_1(truth=dip, noise=0.0):
    unknown = bs.Field(1.0, cellwise=True, map=bs.Log() if truth is humps else None)
    model = bs.groundwater(bs.grid(50), unknown, source=bs.PointSource(1 / 3), dirichlet=0.0)
    return bs.Problem(model, observe(model, truth, noise), bs.H1())


def example_2(noise=0.0):
    """Noisy data hardly fix the size of β, so it is drawn toward its start."""
    beta = bs.Zones(lambda x: x[0] > 0.5, 2.0, map=bs.Log())
    model = bs.radiation(bs.grid(100), beta, source=-0.001, dirichlet={"left": 0.1, "right": 1.0})
    return bs.Problem(model, observe(model, {"beta": [1.0, 10.0], "alpha": 2.5}, noise), {"beta": bs.L2(reference=2.0)})


def plate(cells, regularizer):
    model = bs.groundwater(
        bs.grid((cells, cells)), bs.Field(1.0, cellwise=True, map=bs.Log()), source=1.0, dirichlet=0.0
    )
    return bs.Problem(model, observe(model, discs, 0.0), regularizer)


def distance(first, second):
    return float(np.linalg.norm(first - second) / np.linalg.norm(second))


def error(result, truth):
    (unknown,) = result.unknowns.values()
    return distance(unknown.values, truth(unknown.points.T))
