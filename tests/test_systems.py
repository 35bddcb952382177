"""Vector, coupled and complex states: manufactured solutions, values from the literature, and derivatives."""

import numpy as np
import pytest
import sympy
from scipy.special import hankel1

import backsolve as bs

X = sympy.symbols("x y z", real=True)
VECTOR, COMPLEX = bs.State(vector=True), bs.State(complex=True)
TAYLOR_HOOD = {"u": bs.State(2, vector=True), "p": bs.State(1)}


def numeric(expressions, dimension=2):
    function = sympy.lambdify(X[:dimension], expressions)
    return lambda x: function(*x)


def divergence(tensor):
    return [sum(entry.diff(axis) for entry, axis in zip(row, X, strict=False)) for row in tensor.tolist()]


def rate(errors):
    return np.log2(errors[0] / errors[1])


def error_at(equation, parameter, exact, **what):
    """The root mean square, at points that are no nodes."""
    points = np.random.default_rng(0).uniform(0.0, 1.0, (400, equation.mesh.dimension))
    found = equation.predict(parameter, points, **what)
    return np.sqrt(np.mean(np.abs(found - np.transpose(exact(points.T))) ** 2))


def stress(grad_u, m):
    return bs.exp(m) * (2 * bs.sym(grad_u) + 1.5 * bs.trace(grad_u) * np.eye(len(grad_u)))


def assert_derivatives(equation, truth=0.3, **what):
    points = np.random.default_rng(1).uniform(0.1, 0.9, (7, equation.mesh.dimension))
    data = bs.Observations(points, equation.predict(truth, points, **what), 0.01, **what)
    verdict = bs.check_derivatives(bs.Problem(equation, data, bs.H1()))
    assert verdict, str(verdict)


@pytest.mark.parametrize(
    ("dimension", "degree", "simplices", "cells"),
    [(2, 1, False, 8), (2, 2, True, 4), (3, 1, True, 5), (3, 2, False, 2)],
)
def test_elasticity_converges_at_its_rate(dimension, degree, simplices, cells):
    axes = X[:dimension]
    u = sympy.Matrix([sympy.sin(axes[i] + 2 * axes[i - 1]) * sympy.exp(axes[0] / 2) for i in range(dimension)])
    gradient = u.jacobian(axes)
    sigma = sympy.exp(axes[1]) * (gradient + gradient.T + 1.5 * gradient.trace() * sympy.eye(dimension))
    exact, errors = numeric(list(u), dimension), []
    for count in (cells, 2 * cells):
        equation = bs.Equation(
            bs.grid([count] * dimension, simplices=simplices),
            stress,
            source=numeric([-each for each in divergence(sigma)], dimension),
            dirichlet=exact,
            neumann={"right": numeric(list(sigma[:, 0]), dimension)},
            state=VECTOR,
            degree=degree,
        )
        errors.append(error_at(equation, lambda x: x[1], exact))
    assert rate(errors) == pytest.approx(degree + 1, abs=0.25)


def stokes(mesh, **conditions):
    flux = {"u": lambda grad_u, p, m: 2 * bs.exp(m) * bs.sym(grad_u) - p * np.eye(len(grad_u))}
    return bs.Equation(mesh, flux, {"p": lambda div_u: -div_u}, state=TAYLOR_HOOD, **conditions)


@pytest.mark.parametrize("simplices", [False, True])
def test_stokes_in_a_closed_cavity_converges_at_its_rates(simplices):
    x, y = X[:2]
    stream, p = sympy.sin(2 * x) * sympy.cos(3 * y) * sympy.exp(x), sympy.sin(3 * x + 2 * y)
    u = sympy.Matrix([stream.diff(y), -stream.diff(x)])
    sigma = u.jacobian([x, y]) + u.jacobian([x, y]).T - p * sympy.eye(2)
    velocity, pressure = [], []
    for count in (8, 16):
        equation = stokes(
            bs.grid((count, count), simplices=simplices),
            source={"u": numeric([-each for each in divergence(sigma)])},
            dirichlet={"u": numeric(list(u))},
        )
        velocity.append(error_at(equation, 0.0, numeric(list(u)), state="u"))
        found = equation.solve(0.0)["p"]
        pressure.append(np.std(found - numeric(p)(equation.points.T)))
        assert found[0] == 0.0
    assert rate(velocity) == pytest.approx(3.0, abs=0.25)
    assert rate(pressure) > 1.8


@pytest.mark.parametrize("viscosity", [1e-3, 1e14])
def test_poiseuille_flow_is_exact_in_any_units(viscosity):
    drop = 8.0 * viscosity
    ends = {"left": (None, 0), "right": (None, 0), ("top", "bottom"): (0, 0)}
    equation = stokes(bs.grid((6, 4), (2.0, 1.0)), dirichlet={"u": ends}, neumann={"u": {"left": (2 * drop, 0)}})
    found, (x, y) = equation.solve(np.log(viscosity)), equation.points.T
    np.testing.assert_allclose(found["u"], np.column_stack([4 * y * (1 - y), 0 * y]), atol=1e-9)
    np.testing.assert_allclose(found["p"] / drop, 2.0 - x, atol=1e-9)
    drag = equation.predict(np.log(viscosity), "bottom", quantity="flux", state="u", component=0)
    assert drag == pytest.approx([-drop], rel=1e-8)


def test_a_cantilever_bends_as_timoshenko_says():
    young, poisson, length = 1000.0, 0.3, 20.0
    shear = young / (2 * (1 + poisson))
    lame = young * poisson / (1 - poisson**2)  # in plane stress
    beam = bs.Equation(
        bs.grid((40, 4), (length, 1.0)),
        lambda grad_u, div_u, m: m * (shear * (grad_u + grad_u.T) + lame * div_u * np.eye(2)),
        dirichlet={"left": [0.0, 0.0]},
        neumann={"right": [0.0, -1.0]},
        state=bs.State(2, vector=True),
    )
    assert beam.experiments == 1
    tip = beam.predict(1.0, [[length, 0.5]], component=1)[0]
    assert tip == pytest.approx(-(4 * length**3 / young + 1.2 * length / shear), rel=0.003)
    np.testing.assert_allclose(beam.predict(1.0, "left", quantity="flux"), [[0.0, 1.0]], atol=1e-7)


def species(mesh, **more):
    return bs.Equation(
        mesh,
        {"a": lambda grad_a, b: (1 + b**2) * grad_a, "b": lambda grad_b: 0.5 * grad_b},
        {"a": lambda a, b, m: bs.exp(m) * a * b, "b": lambda a, b, m: b - bs.exp(m) * a**2},
        state={"a": bs.State(), "b": bs.State(2)},
        **more,
    )


def test_reacting_species_converge_at_their_rate():
    x, y = X[:2]
    a, b = 1 + sympy.sin(2 * x + y), sympy.cos(x * y + x)
    fluxes = sympy.Matrix([[(1 + b**2) * a.diff(axis) for axis in (x, y)], [b.diff(axis) / 2 for axis in (x, y)]])
    sources = [a * b - divergence(fluxes)[0], b - a**2 - divergence(fluxes)[1]]
    errors = []
    for count in (8, 16):
        equation = species(
            bs.grid((count, count)),
            source=dict(zip("ab", map(numeric, sources), strict=True)),
            dirichlet={"a": numeric(a), "b": numeric(b)},
        )
        errors.append([error_at(equation, 0.0, numeric(u), state=name) for name, u in (("a", a), ("b", b))])
    assert rate(np.array(errors)) == pytest.approx([2.0, 2.0], abs=0.3)


def helmholtz(mesh, **more):
    reaction = lambda u, m, frequency: -(frequency**2) * bs.exp(m) * (1 + 0.1j) * u  # noqa: E731
    return bs.Equation(mesh, lambda grad_u: grad_u, reaction, state=COMPLEX, **more)


@pytest.mark.parametrize("degree", [1, 2])
def test_complex_helmholtz_converges_at_its_rate(degree):
    x, y = X[:2]
    u = sympy.exp(sympy.I * (3 * x + 2 * y**2)) * (1 + x)
    source, errors = numeric(-u.diff(x, 2) - u.diff(y, 2) - 9 * (1 + 0.1j) * u), []
    for count in (8, 16):
        robin = {"right": (lambda x: -3j + 0 * x[0], numeric(u.diff(x) - 3j * u))}
        conditions = {"source": source, "dirichlet": numeric(u), "robin": robin}
        equation = helmholtz(bs.grid((count, count)), frequency=3.0, degree=degree, **conditions)
        errors.append(error_at(equation, 0.0, numeric(u)))
    assert rate(errors) == pytest.approx(degree + 1, abs=0.2)


def test_point_sources_give_hankel_functions_at_their_own_frequencies():
    numbers, centre = np.array([12.0, 18.0, 12.0]), np.array([0.5, 0.5])
    points = centre + np.outer([0.12, 0.2, 0.25], [0.8, 0.6])
    exact = 0.25j * hankel1(0, np.outer([0.12, 0.2, 0.25], numbers)) * [1, 1, 2j]
    sources = [bs.PointSource(centre, strength) for strength in (1, 1, 2j)]
    settings = {"state": COMPLEX, "degree": 2, "frequency": list(numbers), "source": sources}

    def stretch(x):
        return 1 + 3j * np.maximum(np.abs(x - 0.5) - 0.3, 0.0) ** 2 / 0.02

    layered = bs.Equation(
        bs.grid((30, 30)),
        lambda grad_u, s: grad_u * s[::-1] / s,
        lambda u, m, frequency, s: -(frequency**2) * m * s[0] * s[1] * u,
        known={"s": stretch},
        **settings,
    )
    assert layered.structure().matrices == 2
    np.testing.assert_allclose(layered.predict(1.0, points), exact, rtol=0.01)
    reaction = lambda u, m, frequency: -(frequency**2) * m * u  # noqa: E731
    open_ = bs.Equation(bs.grid((24, 24)), lambda grad_u: grad_u, reaction, absorbing=True, **settings)
    np.testing.assert_allclose(open_.predict(1.0, points), exact, rtol=0.2)


def test_a_plane_elastic_wave_leaves_through_an_absorbing_boundary():
    speeds, sides = np.sqrt([3.5, 1.0]), {"top": (None, 0), "bottom": (None, 0)}
    reaction = lambda u, frequency: -(frequency**2) * u  # noqa: E731
    for axis, held in ((0, sides), (1, dict.fromkeys(sides, (0, None)))):
        equation = bs.Equation(
            bs.grid((16, 2)),
            stress,
            reaction,
            dirichlet={"left": np.eye(2)[axis]} | held,
            absorbing="right",
            frequency=6.0,
            state=bs.State(2, vector=True, complex=True),
        )
        wave = np.exp(6j * equation.points[:, 0] / speeds[axis])
        np.testing.assert_allclose(equation.solve(0.0), np.outer(wave, np.eye(2)[axis]), atol=1e-3)


def hyperelastic(grad_u, m):
    deformation = np.eye(2) + grad_u
    inverse = bs.inv(deformation).T
    return bs.exp(m) * (deformation - inverse) + 2 * bs.log(bs.det(deformation)) * inverse


MESH, PULLS = bs.grid((4, 4), simplices=True), [(0.0, -0.05), (0.05, 0.02)]
HELD = {"dirichlet": {"left": 0.0}, "neumann": {"right": PULLS}, "state": VECTOR}
WAVES = {"source": [bs.PointSource([0.3, 0.4])] * 3, "frequency": [3.0, 5.0, 3.0], "absorbing": True}
SYSTEMS = {
    "elasticity": lambda: (bs.Equation(MESH, stress, **HELD), {}),
    "strain": lambda: (bs.Equation(MESH, stress, **HELD), {"gradient": True}),
    "stress": lambda: (bs.Equation(MESH, stress, **HELD), {"quantity": stress}),
    "nitsche": lambda: (bs.Equation(MESH, stress, **HELD, nitsche=True), {"component": 1}),
    "3D": lambda: (bs.Equation(bs.grid((2, 2, 2)), stress, source=(0, 0, -1), dirichlet={"left": 0}, state=VECTOR), {}),
    "hyperelasticity": lambda: (bs.Equation(MESH, hyperelastic, **HELD), {}),
    "stokes": lambda: (stokes(MESH, dirichlet={"u": lambda x: (x[1] ** 2, 0 * x[0])}), {"state": "p"}),
    "species": lambda: (species(MESH, dirichlet={"a": 1.0, "b": {"left": 0.5}}), {"state": "b"}),
    "helmholtz": lambda: (helmholtz(MESH, **WAVES), {}),
    "amplitude": lambda: (helmholtz(MESH, **WAVES), {"quantity": lambda u, frequency: frequency * abs(u)}),
    "logarithm": lambda: (helmholtz(MESH, **WAVES), {"quantity": lambda u: bs.sqrt(1 + u)}),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_first_and_second_derivatives_are_exact(name):
    equation, what = SYSTEMS[name]()
    assert_derivatives(equation, **what)


def test_tensor_operations_agree_with_numpy():
    tensor = np.random.default_rng(0).standard_normal((3, 3))
    for a in (tensor, tensor[:2, :2]):
        np.testing.assert_allclose(bs.inv(a), np.linalg.inv(a))
        assert bs.det(a) == pytest.approx(np.linalg.det(a))
        assert bs.inner(bs.sym(a), np.eye(len(a))) == pytest.approx(bs.trace(a))


@pytest.mark.parametrize(
    "function",
    [bs.exp, bs.log, bs.sqrt, bs.sin, bs.cos, bs.tanh, abs, bs.real, bs.imag, np.conj, lambda u: u**-2 + 2**u],
)
def test_functions_of_a_complex_state_agree_with_numpy(function):
    equation, points = helmholtz(MESH, **WAVES), [[0.2, 0.7], [0.9, 0.1]]
    found = equation.predict(0.0, points, quantity=lambda u: function(u))
    np.testing.assert_allclose(found, function(equation.predict(0.0, points)))


def scalar(**more):
    return bs.Equation(MESH, **{"flux": lambda grad_u, m: bs.exp(m) * grad_u, "dirichlet": {"left": 0.0}} | more)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: scalar(flux=lambda grad_u, m: m * (grad_u + grad_u.T)), r"State\(vector=True\)"),
        (lambda: scalar(flux=lambda grad_u, m: m * bs.sym(grad_u)), r"State\(vector=True\)"),
        (lambda: scalar(flux=lambda grad_u, m: m * np.outer(grad_u, grad_u)), r"State\(vector=True\)"),
        (lambda: scalar(robin={"top": (lambda x: -10j + 0 * x[0], 0.0)}), "complex"),
        (lambda: scalar(reaction=lambda u, s: s * u, known={"s": np.full(32, 1 + 50j)}), "complex"),
        (lambda: scalar(source=bs.PointSource([0.5, 0.5], 1j)), "complex"),
        (lambda: scalar(source=np.full(25, 1j)), "complex"),
        (lambda: scalar().solve(1j), "complex"),
        (lambda: bs.solve(bs.Problem(scalar(), bs.Observations([[0.5, 0.5]], [1 + 5j]))), "complex"),
        (lambda: scalar(state=VECTOR, source=1.0), "needs 2 components"),
        (lambda: scalar(state=VECTOR, neumann={"top": (1.0, 2.0, 3.0)}), "needs 2 components"),
        (lambda: scalar(absorbing=True), "needs waves"),
        (lambda: scalar().predict(0.0, [[0.5, 0.5]], component=0), "is a scalar"),
        (lambda: stokes(MESH, dirichlet={"left": 0.0}), "by state first"),
        (lambda: stokes(MESH, dirichlet={"u": 0.0}).predict(0.0, [[0.5, 0.5]]), "which state"),
        (lambda: stokes(MESH, source=1.0), "dictionary by their names"),
        (
            lambda: scalar(
                flux={"u": lambda grad_u, p: grad_u - p * np.eye(2)},
                reaction={"p": lambda div_u: div_u},
                dirichlet={"u": 0},
                state={"u": VECTOR, "p": bs.State()},
            ),
            "Taylor and Hood",
        ),
    ],
)
def test_a_value_of_the_wrong_kind_is_refused(make, cause):
    with pytest.raises(bs.InputError, match=cause):
        make()


def test_the_transpose_of_a_scalar_gradient_still_multiplies():
    tensor, mesh = np.array([[2.0, 0.5], [0.5, 1.0]]), bs.grid((4, 4))
    first, second = (
        bs.Equation(mesh, flux, source=1.0, dirichlet=0.0).solve(1.0)
        for flux in (lambda grad_u, m: m * grad_u.T @ tensor, lambda grad_u, m: m * tensor @ grad_u)
    )
    np.testing.assert_allclose(first, second)


def test_an_elastic_body_that_nothing_holds_is_singular():
    with pytest.raises(bs.SolveError, match="singular"):
        bs.Equation(MESH, stress, source=(0, -1), dirichlet={"left": (0, None)}, state=VECTOR).solve(0.0)
