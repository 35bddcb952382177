"""The four tests of Cai, Liu and Zou (2009), on bilinear elements."""

from dataclasses import dataclass

import numpy as np

import backsolve as bs


def state(x):
    return np.prod(np.sin(np.pi * x), axis=0)


def slope(x):
    return np.array([np.pi * np.cos(np.pi * x[a]) * state(np.delete(x, a, axis=0)) for a in range(len(x))])


def coefficient(test, x):
    within, whole = x % 1, np.floor(x)
    if test == 1:
        return 1 + 6 * x[0] ** 2 * x[1] * (1 - x[1])
    if test == 2:
        return 1 + 100 * 16 ** (len(x) - 2) * np.prod(x * (1 - x), axis=0) ** 2
    if test == 3:
        return 1 + (-1) ** whole.sum(axis=0) * 6 * np.prod(within * (1 - within), axis=0) ** 2
    return 1.0 + ((within[0] > 0.5) != (whole[0] % 2 == 1))


@dataclass(frozen=True)
class Setup:
    """`nodes` lie along each side, of length `side`. The noise is uniform within ± `noise`."""

    test: int
    nodes: int
    gradient: bool = False
    noise: float = 0.0
    side: int = 1
    dimension: int = 2

    def problem(self):
        # f = −div(ρ grad z) goes in weakly, as a known flux, for in Test 4 it is no function.
        known = {
            name: lambda x, a=a: coefficient(self.test, x) * slope(x)[a]
            for a, name in enumerate(("fx", "fy", "fz")[: self.dimension])
        }
        model = bs.Equation(
            bs.grid([self.nodes - 1] * self.dimension, float(self.side)),
            lambda grad_u, m, fx, fy, fz=0: m * grad_u - np.array([fx, fy, fz][: self.dimension]),
            dirichlet=0.0,
            unknown=bs.Field(1.0),
            known=known,
        )
        values = (slope if self.gradient else state)(model.points.T).T
        values = values + self.noise * np.random.default_rng(0).uniform(-1, 1, values.shape)
        observations = bs.Observations(
            None,
            values,
            gradient=self.gradient,
            weighted_by="m" if self.gradient else None,
            smoothing=3 * (self.noise >= 0.1),
        )
        return bs.Problem(model, observations, bs.H1())

    def error(self, result):
        """error_ρ, as the paper defines it."""
        points = result.mesh.points.T
        return float(
            np.linalg.norm(result.parameter - coefficient(self.test, points)) / (self.nodes - 1) ** (self.dimension / 2)
        )


def method(preconditioner):
    """The paper's start, and its tolerance for GMRES."""
    return bs.AllAtOnce(preconditioner, forcing=1e-6, start="data")
