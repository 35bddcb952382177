"""Five 3D problems that the estimate of cost was not drawn from."""

import numpy as np

import backsolve as bs
from benchmarks.unseen_problems import Case, blob, scattered


def layers(cells):
    """A coefficient in each of the flat boxes of a pumped aquifer."""
    return bs.Equation(
        bs.grid((3 * cells // 2, 3 * cells // 2, cells // 2), (1.0, 1.0, 0.1)),
        lambda grad_u, m: bs.exp(m) * grad_u,
        source=[bs.PointSource([0.3, 0.3, 0.05], 0.05), bs.PointSource([0.7, 0.6, 0.05], 0.05)],
        dirichlet={"left": 0.0, "right": 1.0},
        unknown=bs.Field(cellwise=True),
    )


def seepage(cells):
    """The source of a solute in a steady flow."""
    mesh = bs.grid((cells,) * 3, simplices=True)
    return bs.Equation(
        mesh, lambda grad_u: 0.05 * grad_u, lambda grad_u: grad_u[0], source=lambda m: m, dirichlet={"left": 0.0}
    )


def absorber(cells):
    """An absorption, from light at the surface."""
    mesh = bs.grid((cells,) * 3)
    return bs.Equation(mesh, lambda grad_u: 0.1 * grad_u, lambda u, m: bs.exp(m) * u, robin=(0.5, lambda x: 1 + x[0]))


def furnace(cells):
    """A conductivity that rises with the temperature."""
    return bs.Equation(
        bs.grid((cells,) * 3, simplices=True),
        lambda u, grad_u, m: bs.exp(m) * (1 + u**2) * grad_u,
        source=8.0,
        dirichlet={("left", "right", "bottom"): 0.0},
    )


def quadratic(cells):
    """A coefficient from gradients, on quadratic elements."""
    mesh = bs.grid((cells,) * 3, simplices=True)
    return bs.Equation(mesh, lambda grad_u, m: bs.exp(m) * grad_u, dirichlet={"left": 0.0, "right": 1.0}, degree=2)


def bodies(x):
    return blob(x, 0.35, 0.6, width=0.2) * np.cos(3 * x[2]) - blob(x, 0.7, 0.3, width=0.25)


CASES = {
    "layers": Case(layers, 28, bodies, scattered(150, 3) * [1.0, 1.0, 0.1], 0.01, bs.H1()),
    "seepage": Case(seepage, 32, bodies, scattered(400, 3), 0.02, bs.H1()),
    "absorber": Case(absorber, 32, bodies, scattered(3000, 3), 0.003, bs.H1(mass=1.0), 3.0),
    "furnace": Case(furnace, 30, bodies, scattered(300, 3), 0.01, bs.Matern(0.4), 1.0),
    "quadratic": Case(quadratic, 16, bodies, scattered(250, 3), 0.02, bs.H1(), 10.0, {"gradient": True}),
}
