"""Systems in case files, against the same models in Python; and the examples of them."""

import inspect

import numpy as np
import pytest

import backsolve as bs
from backsolve.files.exports import write_table
from backsolve.files.formula import Formula
from backsolve.workflows.case import read_case
from backsolve.workflows.case.equation import read_equation, read_grid
from backsolve.workflows.case.table import CaseTable
from backsolve.workflows.examples import systems, write_example

MESH, EYE = bs.grid((3, 3)), np.eye(2)
VECTOR, COMPLEX = bs.State(vector=True), bs.State(complex=True)
HEAD = "mesh.cells = [3, 3]\nunknowns.m.start = 0.3\n"
ELASTIC = 'states.u.vector = true\n[equation]\nflux = "exp(m) * (2 * sym(grad_u) + div_u * identity)"\n'
HELD = ELASTIC + "dirichlet.left = 0\nneumann.right = [0, -1]\n"
FLOW = """
states = { v = { degree = 2, vector = true }, p = {} }
[equation]
flux.v = "exp(m) * (grad_v + transpose(grad_v)) - p * identity"
reaction.p = "-trace(grad_v)"
dirichlet.v = { left = ["y * (1 - y)", 0], top = 0, bottom = ["free", 0] }
"""
SOUND = """
states.u.complex = true
[equation]
flux = "grad_u"
reaction = "-frequency^2 * exp(m) * (1 + 0.1j) * u"
absorbing = ["left", "top"]
frequency = 3
[[experiments]]
points = [[0.3, 0.4, "2 - 1j"]]
[[experiments]]
source = "exp(2j * x)"
frequency = 5
"""


def stress(grad_u, div_u, m):
    return bs.exp(m) * (2 * bs.sym(grad_u) + div_u * EYE)


def hyperelastic(grad_u, m):
    inverse = bs.inv(EYE + grad_u).T
    return bs.exp(m) * (EYE + grad_u - inverse) + bs.log(bs.det(EYE + grad_u)) * inverse


FLOW_IN_PYTHON = {
    "flux": {"v": lambda grad_v, p, m: 2 * bs.exp(m) * bs.sym(grad_v) - p * EYE},
    "reaction": {"p": lambda div_v: -div_v},
    "dirichlet": {"v": {"left": (lambda x: x[1] * (1 - x[1]), 0), "top": 0, "bottom": (None, 0)}},
    "state": {"v": bs.State(2, vector=True), "p": bs.State()},
}
PAIRS = {
    "loads by experiment": (
        ELASTIC
        + """
        dirichlet.left = "[0, y / 10]"
        neumann = { right = [0, -1], top = "-x * normal" }
        robin.bottom = ["[1, m]", [0, "x"]]
        source = [0, "-m"]
        [[experiments]]
        neumann.right = "[y, 0]"
        source = "[1, 2] * x"
        [[experiments]]
        points = [[0.5, 0.5, 1, 2], [0.2, 0.7, 3, 4]]
        """,
        {
            "flux": stress,
            "state": VECTOR,
            "dirichlet": {"left": (0, lambda x: x[1] / 10)},
            "neumann": {"right": [(lambda x: x[1], 0), (0, -1)], "top": (0, lambda x: -x[0])},
            "robin": {"bottom": (lambda m: [1, m], (0, lambda x: x[0]))},
            "reaction": lambda m: [0, m],
            "source": [
                lambda x: (x[0], 2 * x[0]),
                (bs.PointSource([0.5, 0.5], (1, 2)), bs.PointSource([0.2, 0.7], (3, 4))),
            ],
        },
    ),
    "hyperelasticity": (
        """
        states.u.vector = true
        [equation]
        flux = '''exp(m) * (identity + grad_u - transpose(inv(identity + grad_u)))
            + log(det(identity + grad_u)) * inv(identity + transpose(grad_u))'''
        reaction = "[u[1], inner(grad_u, grad_u) + grad_u[0, 1]] + grad_u @ u"
        dirichlet.u.left = [0, 0]
        source.u = [0, -0.1]
        """,
        {
            "flux": hyperelastic,
            "reaction": lambda u, grad_u: np.array([u[1], bs.inner(grad_u, grad_u) + grad_u[0, 1]]) + grad_u @ u,
            "state": VECTOR,
            "dirichlet": {"left": 0},
            "source": (0, -0.1),
        },
    ),
    "stokes": (FLOW, FLOW_IN_PYTHON),
    "stokes in time": (
        FLOW + "[time]\nsteps = 2\nstorage = 2\ninitial.v = [1, 0]",
        FLOW_IN_PYTHON | {"time": bs.Time(2, storage=2.0, initial={"v": (1, 0)})},
    ),
    "helmholtz": (
        SOUND,
        {
            "flux": lambda grad_u: grad_u,
            "reaction": lambda u, m, frequency: -(frequency**2) * bs.exp(m) * (1 + 0.1j) * u,
            "state": COMPLEX,
            "absorbing": ("left", "top"),
            "frequency": [3, 5],
            "source": [bs.PointSource([0.3, 0.4], 2 - 1j), lambda x: np.exp(2j * x[0])],
        },
    ),
    "complex known fields": (
        """
        states.u.complex = true
        known.s = "[[1 + 1j * x, 0.1], [0.1, 1]]"
        [equation]
        flux = "s @ grad_u"
        reaction = "m * conj(u) + real(u) * imag(u)"
        dirichlet.left = "1 + 1j"
        """,
        {
            "flux": lambda grad_u, x: np.array([[1 + 1j * x[0], 0.1], [0.1, 1]]) @ grad_u,
            "reaction": lambda u, m: m * np.conj(u) + bs.real(u) * bs.imag(u),
            "state": COMPLEX,
            "dirichlet": {"left": 1 + 1j},
        },
    ),
    "elastic waves": (
        ELASTIC
        + """
        points = [[0.4, 0.5, 0, "sin(t)"]]
        absorbing = "x > 0.99"
        [time]
        steps = 3
        inertia = "1 + m"
        initial_rate = ["y", 0]
        scheme = "newmark"
        """,
        {
            "flux": stress,
            "state": VECTOR,
            "source": bs.PointSource([0.4, 0.5], lambda t: (0, np.sin(t))),
            "absorbing": "right",
            "time": bs.Time(3, inertia=lambda m: 1 + m, initial_rate=(lambda x: x[1], 0)),
        },
    ),
    "stabilized species": (
        """
        states = { a = {}, b = {} }
        [equation]
        flux = { a = "0.01 * grad_a", b = "grad_b" }
        reaction = { a = "a_x + m * a * b", b = "-a" }
        dirichlet.a.left = 1
        stabilize = true
        [time]
        steps = 2
        content.a = "a + a^3"
        initial = 0.5
        """,
        {
            "flux": {"a": lambda grad_a: 0.01 * grad_a, "b": lambda grad_b: grad_b},
            "reaction": {"a": lambda a, b, grad_a, m: grad_a[0] + m * a * b, "b": lambda a: -a},
            "state": {"a": bs.State(), "b": bs.State()},
            "dirichlet": {"a": {"left": 1.0}},
            "stabilize": True,
            "time": bs.Time(2, content={"a": lambda a: a + a**3}, initial=0.5),
        },
    ),
}


def equation_of(path):
    case = CaseTable.read(path)
    return read_equation(case, read_grid(case))


def written(folder, text):
    (folder / "case.toml").write_text(HEAD + text, encoding="utf-8")
    return folder / "case.toml"


def assert_same_states(first, second):
    first, second = (each if isinstance(each, dict) else {"u": each} for each in (first, second))
    assert first.keys() == second.keys()
    for name, values in first.items():
        assert np.abs(values).max() > 1e-3
        np.testing.assert_allclose(values, second[name], atol=1e-8)


@pytest.mark.parametrize("name", PAIRS)
def test_a_case_file_states_the_same_model_as_python(tmp_path, name):
    text, arguments = PAIRS[name]
    assert_same_states(equation_of(written(tmp_path, text)).solve(), bs.Equation(MESH, **arguments).solve(0.3))


@pytest.mark.parametrize(
    ("text", "keys", "what", "columns"),
    [
        (HELD, "", {}, ["value_x", "value_y"]),
        (HELD, 'component = "y"', {"component": 1}, ["value"]),
        (HELD, 'component = "x"\ngradient = true', {"component": 0, "gradient": True}, ["dx", "dy"]),
        (HELD + "[time]\nsteps = 2\n", "", {"times": 1.0}, ["value_x", "value_y"]),
        (FLOW, 'state = "p"', {"state": "p"}, ["value"]),
        (SOUND, "", {}, ["real", "imaginary"]),
        ("states.u.complex = true\n" + HELD + 'source = ["1j", 0]\n', "", {}, ["real_x", "imag_x", "real_y", "imag_y"]),
        (HELD, 'where = "all"', {}, ["value_x", "value_y"]),
        (SOUND, 'where = "right"', {}, ["real", "imag"]),
    ],
)
def test_tables_hold_vector_and_complex_data(tmp_path, text, keys, what, columns):
    path = written(tmp_path, f'{text}[observations]\nfile = "data.csv"\n{keys}')
    model = equation_of(path)
    points = MESH.points if "where" in keys else MESH.centres
    values = model.predict(None, points, **what)
    values = (values[:, -1] if model.experiments > 1 else values).reshape(len(values), -1)
    rows, ones = np.ascontiguousarray(values).view(float), np.ones(len(values))
    table = dict(zip(["x", "y", *columns], [*points.T, *rows.T], strict=True)) | {"sd": 0.1 * ones, "t": ones}
    table["experiment"] = model.experiments * ones
    if "where" in keys and model.experiments > 1:
        first = model.predict(None, points)[:, 0]
        earlier = table | {"real": first.real, "imag": first.imag, "experiment": ones}
        table = {name: np.append(earlier[name], column) for name, column in table.items()}
    write_table(tmp_path / "data.csv", table)
    plain = bs.objective(read_case(path).problem, 0.0)
    assert plain.value(plain.start) < 1e-18 < 1e-6 < plain.value(plain.start + 0.2)


def test_each_state_may_have_its_own_observations(tmp_path):
    sets = '[[observations]]\nfile = "v.csv"\nstate = "v"\n[[observations]]\nfile = "p.csv"\nstate = "p"\n'
    path, points = written(tmp_path, 'unknowns.m.kind = "scalar"' + FLOW + sets), MESH.centres
    velocity, pressure = (equation_of(path).predict(0.8, points, state=name) for name in "vp")
    places = {"x": points[:, 0], "y": points[:, 1]}
    write_table(tmp_path / "v.csv", places | {"value_x": velocity[:, 0], "value_y": velocity[:, 1]})
    write_table(tmp_path / "p.csv", places | {"value": pressure})
    result = bs.solve(read_case(path).problem)
    assert result["m"] == pytest.approx(0.8, abs=1e-3)
    assert len(result.chi2_by_set) == 2
    bs.save(result, tmp_path / "out")


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (HELD, "vector = true", "vectr = true", "states.u: .*did you mean 'vector'"),
        (HELD, "vector = true", "degree = 3", "states.u: the degree is 1 or 2"),
        (HELD, "states.u", "states.y", "states.y: 'y' has a meaning"),
        (HELD.replace("div_u", "1"), "states.u.vector = true", "", "neumann.right: must be a number or text"),
        (ELASTIC.replace("div_u", "1"), "states.u.vector = true", "", "sym takes a square tensor.*vector = true"),
        (HELD, " * identity", "", "multiply the scalar by identity"),
        (HELD, "identity", "identity * u", "write A @ v"),
        (HELD, "div_u", "u_x", r"u is a vector: its components are u\[i\]"),
        (HELD, "div_u", "u[2]", r"a vector of 2 has no entry \[2\]"),
        (HELD, "div_u", "u[m]", "not allowed"),
        (HELD, "div_u", "u[-1]", "not allowed"),
        (HELD, "div_u", "grad_u.T", "not allowed"),
        (HELD, "div_u", "1j * div_u", "complex"),
        (HELD, "div_u", "frequency", "no variable 'frequency'"),
        (HELD, "div_u", "normal[0]", "only a boundary condition"),
        (HELD, "[0, -1]", "-1", "neumann.right: u is a vector, so it needs 2 components, not 1"),
        (HELD, "[0, -1]", "[0, 0, -1]", "needs 2 components, not 3"),
        (HELD, "[0, -1]", '0\n[[experiments]]\nneumann.right = "x"\n[[experiments]]\nneumann.right = "y"', "needs 2 c"),
        (HELD, "[0, -1]", "0\npoints = [[0.5, 0.5, 1]]", r"each is \[x, y, strength_x, strength_y\]"),
        (HELD, "[0, -1]", "0\nabsorbing = true", "needs waves"),
        (HELD, "[0, -1]", "0\nabsorbing = [1]", "names of boundaries"),
        (HELD, "data.csv", "data.csv", "no column value_x, value_y"),
        (HELD, 'csv"', 'csv"\ngradient = true', "needs a component"),
        (HELD, 'csv"', 'csv"\ncomponent = "z"', "observations.component"),
        (FLOW, "dirichlet.v", "dirichlet", "dirichlet: it goes by state first"),
        (FLOW, "reaction.p", "reaction", "say whose it is"),
        (FLOW, "data.csv", "data.csv", "say which state"),
        (FLOW, 'csv"', 'csv"\nstate = "p"\ncomponent = "x"', "has no components"),
        (SOUND, "frequency = 3", "", "experiments.1: frequency is missing"),
        (SOUND, "(1 + 0.1j)", "(u > 0)", "cannot be evaluated|complex"),
        (SOUND, "data.csv", "data.csv", "no column real, imag"),
    ],
)
def test_mistakes_are_named(tmp_path, text, old, new, message):
    (tmp_path / "data.csv").write_text("x,y,value\n0.5,0.5,1\n")
    path = written(tmp_path, (text + '[observations]\nfile = "data.csv"').replace(old, new))
    with pytest.raises(bs.InputError, match=message):
        bs.solve(read_case(path).problem)


@pytest.mark.parametrize("count", [1, 2, 7])
def test_tensor_formulas_of_place_hold_at_any_number_of_points(count):
    x, y = points = np.random.default_rng(0).random((2, count))
    tensor = "([[2, x], [y, 3]] + identity)"
    text = f"det({tensor}) * inv({tensor})[0, 1] + inner(outer([x, 1], [1, y]), sym({tensor})) + ([1, 0] @ {tensor})[1]"
    np.testing.assert_allclose(Formula(text, 2)(points), 3 * x + (x * y + 1) * (x + y) / 2 + 4 * y)


def test_a_variable_may_be_named_as_a_tensor_operation_is():
    found = Formula("trace + 2 * identity + real", 2, ["trace", "identity", "real"])(trace=1.0, identity=2.0, real=3.0)
    assert found == 8.0


EXAMPLES = {
    "elastography": (systems.tissue, (48,), 0.12),
    "helmholtz": (systems.sound, (32,), 0.2),
    "waves": (systems.pulses, (20, 100), 0.36),
    "stokes": (systems.glacier, (80, 8), 0.06),
    "infiltration": (systems.soil, (100, 48), 0.11),
}
"""Each one's model, the size in its case file, and the error of the unknown's logarithm over that of its mean."""


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_finds_its_truth(tmp_path, name):
    model, size, bound = EXAMPLES[name]
    assert len(inspect.getsource(model).strip().splitlines()) <= 15
    path = write_example(name, tmp_path, False)[1]
    varied = lambda x: 1 + np.sin(x[0]) / 4  # noqa: E731
    assert_same_states(equation_of(path).solve(varied), model(*size).solve(varied))
    result = bs.solve(read_case(path).problem)
    truth = np.log(np.loadtxt(tmp_path / "truth.csv", delimiter=",", skiprows=1)[:, -1])
    assert result.status == "fitted"
    assert np.sqrt(np.mean((np.log(result.parameter) - truth) ** 2)) < bound * truth.std()
