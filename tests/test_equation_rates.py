"""Manufactured solutions: the L² error falls as h^(degree + 1) for every element, dimension and condition."""

import numpy as np
import pytest

import backsolve as bs

WAVES = np.array([1.3, 0.9, 1.1])


def manufactured(dimension):
    """u = 2 + sin(k·x) solves −div(a grad u) + u = f, with a = 1 + x₀."""
    k = WAVES[:dimension]

    def exact(x):
        return 2 + np.sin(k @ x)

    def source(x):
        return (1 + x[0]) * (k @ k) * np.sin(k @ x) - k[0] * np.cos(k @ x) + exact(x)

    def inflow(axis, sign):
        return lambda x: sign * (1 + x[0]) * k[axis] * np.cos(k @ x)

    sides = ["left", "right", *["front", "back"] * (dimension == 3), *["bottom", "top"] * (dimension > 1)]
    return exact, source, {side: inflow(i // 2, (-1) ** (i + 1)) for i, side in enumerate(sides)}


def conditions(kind, exact, inflows):
    robin = {side: (2.0, lambda x, g=g: g(x) + 2 * exact(x)) for side, g in inflows.items()}
    return {
        "dirichlet": {"dirichlet": exact},
        "nitsche": {"dirichlet": exact, "nitsche": True},
        "neumann": {"neumann": inflows},
        "robin": {"robin": robin},
        "mixed": {
            "dirichlet": {"left": exact},
            "robin": {"right": robin["right"]},
            "neumann": dict(list(inflows.items())[2:]),
        },
    }[kind]


def rate(build, exact, dimension, sizes):
    points = np.random.default_rng(0).random((4000, dimension))
    errors = [np.std(build(n).predict(None, points) - exact(points.T), mean=0) for n in sizes]
    return np.log(errors[0] / errors[1]) / np.log(sizes[1] / sizes[0])


@pytest.mark.parametrize("kind", ["dirichlet", "nitsche", "neumann", "robin", "mixed"])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("dimension", "simplices"), [(1, False), (2, False), (2, True), (3, False), (3, True)])
def test_linear(dimension, simplices, degree, kind):
    exact, source, inflows = manufactured(dimension)

    def build(n):
        return bs.Equation(
            bs.grid([n] * dimension, simplices=simplices),
            lambda grad_u, x: (1 + x[0]) * grad_u,
            lambda u: u,
            source=source,
            degree=degree,
            **conditions(kind, exact, inflows),
        )

    sizes = (8, 16) if dimension < 3 else (6, 12) if degree == 1 else (4, 7)
    assert rate(build, exact, dimension, sizes) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parametrize("degree", [1, 2])
def test_nonlinear_with_advection_on_a_stretched_grid(degree):
    k = WAVES[:2]
    exact = manufactured(2)[0]

    def source(x):
        u, slope, bend = exact(x), np.cos(k @ x), -np.sin(k @ x)
        return -(k @ k) * (3 * u**2 * slope**2 + u**3 * bend) + 4 * k[0] * slope * u

    def build(n):
        lines = np.linspace(0, 1, n + 1)
        return bs.Equation(
            bs.grid([(lines + lines**2) / 2, n]),
            lambda u, grad_u: u**3 * grad_u,
            lambda u, grad_u: 4 * u * grad_u[0],
            source=source,
            dirichlet=exact,
            degree=degree,
        )

    assert rate(build, exact, 2, (8, 16)) == pytest.approx(degree + 1, abs=0.2)


def test_point_sources_give_greens_function_in_each_experiment():
    places = [0.25, 0.6]
    equation = bs.Equation(
        bs.grid(20), lambda grad_u: grad_u, source=[bs.PointSource(p, 2.0) for p in places], dirichlet=[0.0, 1.0]
    )
    x = equation.points
    np.testing.assert_allclose(
        equation.solve(), 2 * np.minimum(x, places) * (1 - np.maximum(x, places)) + [0, 1], atol=1e-12
    )


def test_newton_reaches_a_steep_solution_from_afar():
    """With Kirchhoff's transform, u^(α + 1) is linear."""
    equation = bs.radiation(bs.grid(400), bs.Scalar(1.0), bs.Scalar(5.0), dirichlet={"left": 0.3, "right": 1.0})
    x = equation.points[:, 0]
    np.testing.assert_allclose(equation.solve(), (0.3**6 + (1 - 0.3**6) * x) ** (1 / 6), rtol=1e-3)
