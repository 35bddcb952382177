"""What a user writes in an equation means what it would mean on numbers, or is refused."""

import copy

import numpy as np
import pytest
import sympy

import backsolve as bs
from backsolve.files.formula import Formula

GRID = bs.grid((6, 4), (3, 1))
ROCK = np.floor(GRID.centres[:, 0])
POINTS = [[0.4, 0.3], [1.3, 0.6], [2.6, 0.4]]


def layered(factor, **known):
    return bs.Equation(GRID, lambda grad_u, m: m * grad_u, factor, source=1.0, dirichlet=0.0, known=known)


def at_points(quantity, **known):
    return layered(None, **{"rock": ROCK} | known).predict(1.0, POINTS, quantity=quantity)


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        (lambda rock: rock == 1, [0, 1, 0]),
        (lambda rock: rock != 1.0, [1, 0, 1]),
        (lambda rock: rock == 0, [1, 0, 0]),
        (lambda rock: np.float64(2) == rock, [0, 0, 1]),
        (lambda rock: np.int64(2) != rock, [1, 1, 0]),
        (lambda rock: np.float64(0.5) < rock, [0, 1, 1]),
        (lambda rock: 0.1 * rock + 0.1 == 0.3, [0, 0, 1]),
        (lambda rock: rock % 2 == 0, [1, 0, 1]),
        (lambda rock: bs.exp(rock) == 1, [1, 0, 0]),
        (lambda rock: sympy.exp(rock) * rock == 0, [1, 0, 0]),
        (lambda rock: (rock == 0) | (rock == 2), [1, 0, 1]),
        (lambda rock: ~(rock == 0) & (rock < 2), [0, 1, 0]),
        (lambda rock: (rock > 0) == (rock > 1), [1, 0, 1]),
        (lambda rock: bs.where(rock > 0, 5, 1) == 5, [0, 1, 1]),
        (lambda rock: (rock * np.array([1, 2]))[1] == 2, [0, 1, 0]),
        (lambda rock: (rock == np.array([1, 2]))[1], [0, 0, 1]),
        (lambda rock: rock != np.inf, [1, 1, 1]),
        (lambda rock: rock + 1j == 1 + 1j, [0, 1, 0]),
    ],
)
def test_comparisons_hold_point_by_point(condition, expected):
    assert at_points(lambda m, rock: m * bs.where(condition(rock), 1, 0)).tolist() == expected
    assert at_points(lambda m, rock: m * condition(rock)).tolist() == expected


def test_equality_of_vectors_of_nodal_values_and_in_formulas():
    assert at_points(lambda m, v: m * (v == 2), v=[2.0, 3.0]).tolist() == [[1, 0]] * 3
    assert at_points(lambda m, v: m * (v @ v == 13), v=[2.0, 3.0]).tolist() == [1] * 3
    assert at_points(lambda m, v: m * (2 * m < v) + 2 * (v > 2 * m), v=[2.0, 3.0]).tolist() == [[0, 3]] * 3
    nodal = layered(lambda u, k: bs.where(k - 0.7 == 0, 9, 0) * u, k=np.full(len(GRID.points), 0.7))
    np.testing.assert_allclose(nodal.solve(1.0), layered(lambda u: 9 * u).solve(1.0))
    formula = Formula("m * ((rock == 1) + 2 * (0 != rock) + 4 * (2 == rock or not rock))", 2, ["m", "rock"])
    assert at_points(formula).tolist() == [4, 3, 6]
    assert Formula("x == 0.3 and y != 1", 2)(np.array([[0.1 + 0.2, 0.3, 0.4], [0, 1, 0]])).tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (lambda k: sympy.Piecewise((k, k > 1), (7, k == 0), (3, True)), [7, 3, 2]),
        (lambda k: sympy.Piecewise((k, (sympy.exp(k) > 2) & (k < 2)), (3, True)), [3, 1, 3]),
        (lambda k: sympy.integrate(3 * k**2, k), [0, 1, 8]),
        (lambda k: sympy.series(sympy.exp(k), k, 0, 3).removeO(), [1, 2.5, 5]),
        (lambda k: sympy.Poly(k**2 + 1, k).as_expr(), [1, 2, 5]),
        (lambda k: sympy.interpolate([(0, 4), (1, 2), (2, 6)], k), [4, 2, 6]),
        (lambda k: sympy.interpolating_spline(1, k, [-1, 1, 3], [0, 2, 8]), [1, 2, 5]),
        (lambda k: (k**2).subs({k: k + 1}), [1, 4, 9]),
        (lambda k: (sympy.cos if isinstance(k, sympy.Basic) else np.cos)(np.pi * k), [1, -1, 1]),
        (lambda k: k if isinstance(k, sympy.Expr) else 0, [0, 1, 2]),
        (lambda k: divmod(k, 2)[1], [0, 1, 0]),
        (lambda k: k * float(bs.exp(0 * k)), [0, 1, 2]),
        (lambda k: copy.deepcopy(k) == 1, [0, 1, 0]),
    ],
)
def test_sympy_takes_the_arguments_for_its_own_symbols(law, expected):
    np.testing.assert_allclose(at_points(lambda m, rock: m * law(rock)), expected, atol=1e-12)


def test_a_constant_array_has_no_order_to_mistake():
    np.testing.assert_allclose(layered(None).solve(np.full((7, 5), 2.0)), layered(None).solve(2.0))


def test_a_branch_on_a_label_is_inverted_rightly():
    def model(flux, **known):
        return bs.Equation(GRID, flux, source=1.0, dirichlet=0.0, known=known, unknown=bs.Scalar(1.0, map=bs.Log()))

    data = model(lambda grad_u, m, k: m * k * grad_u, k=np.where(ROCK == 1, 7.0, 1.0)).predict(3.0, POINTS)
    branched = model(lambda grad_u, m, rock: m * bs.where(rock == 1, 7, 1) * grad_u, rock=ROCK)
    problem = bs.Problem(branched, bs.Observations(POINTS, data, 1e-6))
    assert bs.solve(problem)["m"] == pytest.approx(3.0, rel=1e-3) and bs.check_derivatives(problem)


@pytest.mark.parametrize(
    "reaction",
    [
        lambda u, rock: u if rock else 0,
        lambda u, rock: u if rock == 1 else 0,
        lambda u, rock: u if 2 * rock != 1 else 0,
        lambda u, rock: rock and u,
        lambda u, rock: bs.sqrt(rock) or u,
        lambda u, rock: u * (not rock),
        lambda u, rock: bs.where(rock == 1 or rock == 2, u, 0),
        lambda u, rock: bs.where(rock in (1, 2), u, 0),
        lambda u, rock: bs.where(rock in {1, 2}, u, 0),
        lambda u, rock: u * {1: 5.0}.get(rock, 1.0),
        lambda u, rock: np.where(rock == 1, u, 0),
        lambda u, rock: u * np.isin(rock, [1, 2]),
        lambda u, x: u * (1 in x),
        lambda u, grad_u: u if grad_u.any() else 0,
    ],
)
def test_python_cannot_branch_on_a_symbol(reaction):
    with pytest.raises(bs.InputError, match=r"the reaction.*where"):
        layered(reaction, rock=ROCK)


@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("cells", [(6, 3), (3, 7), (2, 3, 4), (3, 3, 1)])
def test_an_array_has_the_axes_of_the_grid_or_is_refused(cells, simplices):
    mesh = bs.grid(cells, simplices=simplices)
    flat = 1.0 + mesh.points @ np.arange(1, len(cells) + 1)
    shaped = flat.reshape([count + 1 for count in reversed(cells)])

    def equation(k=1.0, **named):
        named = {"source": 1.0, "dirichlet": 0.0} | named
        return bs.Equation(mesh, lambda grad_u, m, k: m * k * grad_u, lambda u: u, known={"k": k}, **named)

    for use in (
        lambda array: equation().solve(array),
        lambda array: equation(array).solve(1.0),
        lambda array: equation(source=array).solve(1.0),
        lambda array: equation(dirichlet=array).solve(1.0),
        lambda array: equation(unknown=bs.Field(array)).solve(),
        lambda array: equation(time=bs.Time(2, end=1.0, initial=array)).solve(1.0),
    ):
        np.testing.assert_array_equal(use(shaped), use(flat))
        with pytest.raises(bs.InputError, match=r"has the axes \((z, )?y, x\).*transpose"):
            use(shaped.T)


def test_arrays_on_cells_and_on_quadratic_nodes():
    with pytest.raises(bs.InputError, match=r"shape \(4, 6\); give its transpose"):
        bs.Equation(GRID, lambda grad_u, m: m * grad_u, dirichlet=0.0, unknown=bs.Zones(ROCK.reshape(4, 6).T))
    with pytest.raises(bs.InputError, match="not numbered row by row"):
        bs.Equation(GRID, lambda grad_u, m: m * grad_u, source=np.eye(9, 13), dirichlet=0.0, degree=2)


def twice_the_misfit(equation, where, values, quantity):
    objective = bs.objective(bs.Problem(equation, bs.Observations(where, values, quantity=quantity)), 0.0)
    return 2 * objective.value(objective.start)


@pytest.mark.parametrize(("degree", "simplices"), [(1, False), (1, True), (2, False), (2, True)])
def test_an_integral_takes_the_quadrature_of_the_equation(degree, simplices):
    """The weak form, tested with u itself, says that the energies sum to the work of the point source."""
    mesh, source = bs.grid((5, 4), simplices=simplices), [[0.4, 0.55]]
    equation = bs.Equation(
        mesh,
        lambda grad_u, m: m**4 * grad_u,
        lambda u, m: m**6 * u,
        source=bs.PointSource(source),
        robin={"top": (lambda m: m**4, 0.0)},
        unknown=bs.Field(np.random.default_rng(1).uniform(0.3, 2, len(mesh.points))),
        degree=degree,
    )
    zeros = np.zeros((len(equation.points), 2))
    energies = (
        twice_the_misfit(equation, None, zeros, lambda grad_u, m: m**2 * grad_u),
        twice_the_misfit(equation, None, zeros[:, 0], lambda u, m: m**3 * u),
        twice_the_misfit(equation, "top", lambda x: 0 * x[0], lambda u, m: m**2 * u),
    )
    assert sum(energies) == pytest.approx(equation.predict(None, source)[0], rel=1e-10)


def test_the_integral_of_a_rough_unknown_against_nodal_values():
    x, zigzag = GRID.points[:, 0], (-1.0) ** np.rint(4 * GRID.points[:, 1])
    equation = bs.Equation(GRID, lambda grad_u: grad_u, source=lambda m: m, dirichlet=0.0, unknown=bs.Field(x + zigzag))
    assert twice_the_misfit(equation, None, x, lambda m: m) == pytest.approx(3 * 1 / 3)


@pytest.mark.parametrize("where", [None, "top", lambda x: x[0] < 1])
@pytest.mark.parametrize("quantity", [lambda u: u, lambda u, m: m * u**2, lambda grad_u, m: m * grad_u])
def test_predicted_values_of_a_region_fit_exactly(where, quantity):
    unknown = bs.Field(lambda x: 1 + x[0] * x[1])
    equation = bs.Equation(GRID, lambda grad_u, m: m * grad_u, source=1.0, dirichlet={"left": 0.0}, unknown=unknown)
    values = equation.predict(None, where, quantity=quantity)
    assert where or len(values) in (len(GRID.points), len(GRID.cells))
    assert twice_the_misfit(equation, where, values, quantity) < 1e-24


def test_derivatives_keep_an_imaginary_part():
    equation = bs.groundwater(GRID, source=1.0, dirichlet=0.0)
    objective = bs.objective(bs.Problem(equation, bs.Observations(POINTS, [0.1, 0.2, 0.1]), bs.H1()), 0.5)
    jacobian, random = objective.jacobian(objective.start), np.random.default_rng(0)
    for operator in (jacobian, jacobian.T, jacobian.H, objective.hessian(objective.start)):
        for columns in ((), (1,), (3,)):
            real, imaginary = random.normal(size=(2, operator.shape[1], *columns))
            np.testing.assert_allclose(
                operator @ (real + 1j * imaginary), operator @ real + 1j * (operator @ imaginary)
            )
