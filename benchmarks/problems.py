"""Set-ups that benchmarks and tests share."""

from pathlib import Path

import numpy as np

import backsolve as bs


def aristoff_bangerth():
    """The benchmark of Aristoff and Bangerth (2023): its equation, and where it is observed."""
    blocks = bs.Zones(lambda x: np.floor(8 * x[0]) + 8 * np.floor(8 * x[1]), 1.0, map=bs.Log())
    equation = bs.Equation(bs.grid((32, 32)), lambda grad_u, m: m * grad_u, source=10.0, dirichlet=0.0, unknown=blocks)
    return equation, [(i / 14, j / 14) for i in range(1, 14) for j in range(1, 14)]


def read_numbers(path: Path):
    return np.array(path.read_text().split(), dtype=float)


def bump(x):
    return np.exp(1.2 * np.exp(-30 * ((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2)) - 0.5 * x[0] * x[1])


def wells(cells=600, count=400):
    """Heads at scattered wells in an aquifer with a smooth bump, with noise."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0.05, 0.95, (count, 2))
    heads = bs.groundwater(bs.grid((cells, cells)), source=1.0, dirichlet=0.0).predict(bump, points)
    return bs.Observations(points, heads + 5e-4 * rng.standard_normal(count), 5e-4)


def counts(result):
    """Newton steps, and Krylov iterations in all."""
    return result.iterations, sum(record.inner_iterations for record in result.history)
