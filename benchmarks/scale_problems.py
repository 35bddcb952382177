"""Large 3D problems, by their cells along each axis. Each gives its problem, and its weight or None to search for it.

Data at points come from a mesh that is finer than the inversion's, or from a formula. A whole field is observed at the
inversion's own nodes, so it comes from a finer mesh too, by interpolation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import backsolve as bs
from benchmarks.hippylib import observations


def scattered(count, seed=1):
    return np.random.default_rng(seed).uniform(0.05, 0.95, (count, 3))


def ridges(x):
    lump = np.exp(-30 * ((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2 + (x[2] - 0.5) ** 2))
    return np.sin(5 * x[0]) * np.cos(4 * x[1]) * x[2] + lump


def diffusion(grad_u, m):
    return bs.exp(m) * grad_u


def cube(cells, **options):
    return bs.grid((cells,) * 3, **options)


def column(cells):
    return bs.Equation(cube(cells, simplices=True), diffusion, dirichlet={"bottom": 0.0, "top": 1.0})


def heated(cells):
    return bs.Equation(cube(cells), diffusion, source=10.0, dirichlet=0.0)


def block(cells):
    def stress(grad_u, div_u, m):
        return bs.exp(m) * (2 * bs.sym(grad_u) + 2 * div_u * np.eye(3))

    held = {"dirichlet": {"bottom": (0, 0, 0)}, "neumann": {"top": (0.02, 0, -0.1)}}
    return bs.Equation(cube(cells), stress, state=bs.State(vector=True), **held)


def oven(cells):
    return bs.poisson_source(cube(cells), time=bs.Time(50, 0.2))


def aquitard(cells):
    """Tetrahedra that shrink towards the middle, about a layer with a window that conducts 10,000 times less.

    The inner vertices are moved along the layer and all are numbered at random, so nothing of a grid is left to use.
    """
    even, random = np.linspace(-1, 1, cells + 1), np.random.default_rng(0)
    lines = 0.5 + 0.5 * even * (0.2 + 0.8 * even**2)
    mesh = bs.grid([lines] * 3, simplices=True)
    inner = (mesh.points > 0) & (mesh.points < 1) & [True, True, False]
    moved = mesh.points + inner * random.uniform(-0.04, 0.04, mesh.points.shape) / cells
    numbers, points = random.permutation(len(moved)), np.empty_like(moved)
    points[numbers] = moved
    layer = (np.abs(mesh.centres[:, 2] - 0.5) < 0.1) & (mesh.centres[:, 0] > 0.5)
    return bs.Equation(
        type(mesh)(points, numbers[mesh.cells], None, mesh.boundaries),
        lambda grad_u, m, k: k * bs.exp(m) * grad_u,
        known={"k": np.where(layer, 1e-4, 1.0)},
        dirichlet={"bottom": 0.0, "top": 1.0},
    )


@dataclass(frozen=True)
class Case:
    """`points` is their number, or None for the whole field. `noise` is relative to the data's root mean square."""

    model: Any
    cells: int
    points: int | None
    noise: float
    weight: float | None = 1.0
    regularizer: Any = None
    times: Any = None
    truth: Any = ridges

    def data(self, cells):
        """For a mesh of at most `self.cells`. Those at points are the same for every mesh."""
        if self.model is column:
            return observations("3d", cells, self.points, 1)
        points = self.model(cells).points if self.points is None else scattered(self.points)
        clean = self.model(self.cells + 8).predict(self.truth, points, times=self.times)
        sd = self.noise * np.sqrt(np.mean(clean**2))
        return {"points": points, "values": clean + np.random.default_rng(0).normal(0, sd, clean.shape), "sd": sd}

    def problem(self, cells, data):
        where = None if self.points is None else data["points"]
        seen = bs.Observations(where, data["values"], float(data["sd"]), times=self.times)
        return bs.Problem(self.model(cells), seen, self.regularizer or bs.H1(mass=1.0))


CASES = {
    "points": Case(column, 100, 200, 0.0),
    "many_points": Case(column, 100, 2000, 0.0),
    "field": Case(heated, 64, None, 0.004, 0.1),
    "elasticity": Case(block, 48, 200, 0.01),
    "heat": Case(oven, 64, 200, 0.01, times=[0.2]),
    "graded": Case(aquitard, 56, 200, 0.01),
}
