"""Systems as their users state them: in their own units, and with values written in every way."""

import numpy as np
import pytest

import backsolve as bs

VECTOR, COMPLEX, SCALAR = bs.State(vector=True), bs.State(complex=True), bs.State()
TAYLOR_HOOD = {"u": bs.State(2, vector=True), "p": SCALAR}
MESH, POINTS, EYE = bs.grid((4, 4)), np.array([[0.3, 0.4], [0.6, 0.7], [0.8, 0.2]]), np.eye(2)
STIFFNESS = np.einsum("ij,kl", EYE, EYE) + np.einsum("ik,jl", EYE, EYE) + np.einsum("il,jk", EYE, EYE)


def scalar(**more):
    return bs.Equation(MESH, **{"flux": lambda grad_u, m: m * grad_u, "dirichlet": {"left": 0}, "source": 1.0} | more)


def elastic(**more):
    flux = lambda grad_u, m: m * (2 * bs.sym(grad_u) + bs.trace(grad_u) * EYE)  # noqa: E731
    return scalar(**{"flux": flux, "state": VECTOR, "source": (0, -1)} | more)


def waves(**more):
    reaction = lambda u, m, frequency: -(frequency**2) * m * u  # noqa: E731
    usual = {"reaction": reaction, "state": COMPLEX, "frequency": [2.0, 3.0], "absorbing": True, "source": 1.0}
    return bs.Equation(MESH, **{"flux": lambda grad_u: grad_u} | usual | more)


def cavity(walls, mesh=MESH, **more):
    flux = {"u": lambda grad_u, p: grad_u - p * np.eye(len(grad_u))}
    return bs.Equation(mesh, flux, {"p": lambda div_u: div_u}, dirichlet={"u": walls}, state=TAYLOR_HOOD, **more)


def assert_same(first, second):
    np.testing.assert_allclose(first.predict(1.0, POINTS), second.predict(1.0, POINTS), atol=1e-12)


def test_a_small_state_is_solved_beside_a_large_one():
    def peak(unit):
        flux = {"a": lambda grad_a: grad_a, "c": lambda grad_c, c: (1 + (c / unit) ** 4) * grad_c}
        conditions = {"source": {"c": 30 * unit}, "dirichlet": {"a": 1e5, "c": 0}}
        return bs.Equation(bs.grid(8), flux, state={"a": SCALAR, "c": SCALAR}, **conditions).solve()["c"].max() / unit

    assert peak(1e-9) == pytest.approx(peak(1.0), rel=1e-9)


@pytest.mark.parametrize("slope", [0.01, 0.0])
def test_a_slab_of_ice_flows_by_glens_law_in_si_units(slope):
    softness, depth, weight = 2.4e-24, 1000.0, 9000.0

    def stress(grad_u, p):
        rate = bs.sym(grad_u)
        return (softness * (bs.inner(rate, rate) / 2 + 1e-30)) ** (-1 / 3) * rate - p * EYE

    slab = bs.Equation(
        bs.grid((2, 8), (4000.0, depth)),
        {"u": stress},
        {"p": lambda div_u: div_u},
        source={"u": (slope * weight, -weight)},
        dirichlet={"u": {"bottom": 0, ("left", "right"): (None, 0)}},
        neumann={"u": {("left", "right"): lambda x, normal: -weight * (depth - x[1]) * normal}},
        state=TAYLOR_HOOD,
    )
    speed = slab.predict(None, [[2000.0, depth]], state="u", component=0)[0]
    assert speed == pytest.approx(softness / 2 * (slope * weight) ** 3 * depth**4, rel=1e-3, abs=1e-16)


def test_a_closed_cavity_may_be_transient():
    found = cavity(lambda t: (t, 0), time=bs.Time(3)).solve()["p"][-1]
    np.testing.assert_allclose(found, -cavity(0).points[:, 0], atol=1e-9)


@pytest.mark.parametrize("cells", [(2, 2), (8, 8), (2, 2, 2), (4, 4, 4)])
def test_a_closed_cavity_must_let_out_what_it_lets_in(cells):
    mesh, along = bs.grid(cells), np.eye(len(cells))[0]
    others = tuple(name for name in mesh.boundaries if name not in ("left", "top"))
    cavity({"left": 0, "top": along, others: 0}, mesh)
    with pytest.raises(bs.InputError, match="net flow"):
        cavity(lambda x: x, mesh)


def test_a_content_takes_the_default_storage_from_every_state():
    column = bs.Equation(
        bs.grid(20),
        {"u": lambda grad_u, p: grad_u - p, "p": lambda grad_p, m: m * grad_p},
        dirichlet={"u": {"left": 0}, "p": {"right": 0}},
        neumann={"u": {"right": -1.0}},
        state=TAYLOR_HOOD,
        time=bs.Time(40, 0.2, content={"p": lambda div_u: div_u}),
    )
    assert column.predict(1.0, [[0.0]], state="p", times=0.2) == pytest.approx([0.7723], abs=0.003)  # Terzaghi's


def test_the_states_of_a_first_order_wave_are_no_multipliers():
    time = bs.Time(40, 1.0, scheme="newmark", initial={"p": lambda x: np.sin(np.pi * x[0])})
    reaction, states = {"p": lambda grad_v: grad_v[0], "v": lambda grad_p: grad_p[0]}, {"p": SCALAR, "v": SCALAR}
    wave = bs.Equation(bs.grid(40), {}, reaction, state=states, dirichlet={"p": 0}, time=time)
    assert wave.predict(None, [[0.5]], state="p", times=1.0) == pytest.approx([-1.0], abs=1e-3)


def test_a_state_that_only_accumulates_is_no_multiplier():
    heating = bs.Equation(
        bs.grid(4),
        {"u": lambda grad_u: grad_u},
        source={"w": lambda grad_u: grad_u @ grad_u},
        dirichlet={"u": lambda x: x[0]},
        state={"u": SCALAR, "w": SCALAR},
        time=bs.Time(4, initial={"u": lambda x: x[0]}),
    )
    np.testing.assert_allclose(heating.solve()["w"][-1], 1.0)


def test_a_state_of_lower_degree_takes_values_at_the_vertices():
    def temperature(values):
        flux, states = {"u": lambda grad_u: grad_u, "T": lambda grad_T: grad_T}, {"u": bs.State(2), "T": SCALAR}
        given = {"dirichlet": {"u": 0, "T": values}, "guess": {"T": values}}
        return bs.Equation(MESH, flux, {"T": lambda T: T**3}, state=states, **given).solve()["T"]

    np.testing.assert_allclose(temperature(MESH.points[:, 0]), temperature(lambda x: x[0]))


@pytest.mark.parametrize("given", [STIFFNESS, np.tile(STIFFNESS, (16, 1, 1, 1, 1)), lambda x: STIFFNESS])
def test_a_known_stiffness_has_four_indices(given):
    assert_same(elastic(flux=lambda grad_u, m, C: m * np.tensordot(C, grad_u), known={"C": given}), elastic())


def test_a_known_stiffness_may_be_voigts_matrix():
    def flux(grad_u, m, C):
        xx, yy, xy = C @ [grad_u[0, 0], grad_u[1, 1], grad_u[0, 1] + grad_u[1, 0]]
        return m * np.array([[xx, xy], [xy, yy]])

    assert_same(elastic(flux=flux, known={"C": [[3, 1, 0], [1, 3, 0], [0, 0, 1]]}), elastic())


def test_a_function_may_return_a_constant_column():
    assert_same(elastic(source=lambda x: np.array([[0], [-1]])), elastic())


def test_sources_and_boundary_values_take_each_experiments_frequency():
    def plane(x, frequency):
        return np.exp(1j * frequency * x[1])

    each = [lambda x: plane(x, 2.0), lambda x: plane(x, 3.0)]
    assert_same(waves(source=plane), waves(source=each))
    assert_same(waves(dirichlet={"left": plane}), waves(dirichlet={"left": each}))
    assert_same(waves(robin={"left": (1j, plane)}), waves(robin={"left": (1j, each)}))
    assert_same(waves(neumann={"left": plane}, frequency=2.0), waves(neumann={"left": each[0]}, frequency=2.0))
    spectrum = [bs.PointSource(point, lambda frequency: 1j * frequency) for point in POINTS[:2]]
    assert_same(waves(source=spectrum), waves(source=[bs.PointSource(POINTS[0], 2j), bs.PointSource(POINTS[1], 3j)]))
    body = {"state": bs.State(vector=True, complex=True), "frequency": [2.0, 3.0]}
    assert_same(elastic(source=[0, plane], **body), elastic(source=[(0, one) for one in each], **body))


@pytest.mark.parametrize("factor", [-1.0, 1j])
def test_an_absorbing_boundary_does_not_depend_on_a_factor_of_the_whole_equation(factor):
    reaction = lambda u, m, frequency: -factor * frequency**2 * m * u  # noqa: E731
    assert_same(waves(flux=lambda grad_u: factor * grad_u, reaction=reaction, source=factor), waves())


def test_a_known_field_takes_the_frequency():
    stretched = waves(flux=lambda grad_u, s: grad_u / s, known={"s": lambda x, frequency: 1 + 1j * x[0] / frequency})
    assert_same(stretched, waves(flux=lambda grad_u, x, frequency: grad_u / (1 + 1j * x[0] / frequency)))


def test_experiments_share_a_point_source_of_unknown_strength():
    source = bs.PointSource(POINTS[0], lambda m: m)
    assert_same(waves(source=[source, source]), waves(source=source))


def test_a_known_field_may_be_complex_in_places():
    def with_root(root):
        return waves(flux=lambda grad_u, s: (1 + s) * grad_u, known={"s": lambda x: root(0.8 - x[0] * x[1])})

    assert_same(with_root(np.emath.sqrt), with_root(lambda each: np.sqrt(each + 0j)))
    later = {"reaction": lambda u, s: s * u, "state": COMPLEX, "time": bs.Time(4)}
    first, second = (scalar(known={"s": lambda t, zero=zero: 1j if t > 0.6 else zero}, **later) for zero in (0, 0j))
    assert_same(first, second)


def test_observations_of_a_vector_take_an_sd_for_each_component_and_a_function_like_predict():
    equation = elastic()
    sampling = equation.sample(bs.Observations(POINTS, equation.predict(1.0, POINTS), [0.1, 0.2]))
    np.testing.assert_allclose(sampling.sd, [0.1, 0.2] * 3)
    by_rows, by_columns = (equation.sample(bs.Observations("top", f)) for f in (lambda x: x.T, lambda x: x))
    np.testing.assert_allclose(by_rows.values, by_columns.values)


def test_stabilization_keeps_its_order_where_a_known_velocity_diverges():
    def error(cells):
        equation = bs.Equation(
            bs.grid((cells, 2), simplices=True),
            lambda u, grad_u, b: 1e-6 * grad_u - b * u,
            known={"b": lambda x: (1 + x[0], 0)},
            source=lambda x: np.sin(3 * x[0]) + 3 * (1 + x[0]) * np.cos(3 * x[0]),
            dirichlet={("left", "right"): lambda x: np.sin(3 * x[0])},
            stabilize=True,
        )
        return np.abs(equation.solve() - np.sin(3 * equation.points[:, 0])).max()

    assert error(16) / error(32) > 3.3


def test_stabilization_of_a_steep_nonlinear_flux_is_no_negative_coefficient():
    flux, ends = lambda u, grad_u: 0.01 * bs.exp(5 * u) * grad_u, {"left": 0, "right": 1}
    found = bs.Equation(bs.grid(10), flux, lambda grad_u: grad_u[0], dirichlet=ends, stabilize=True).solve()
    assert found.min() > -0.1 and found.max() == 1.0


def test_advection_that_builds_up_later_or_in_another_experiment_is_noted():
    burgers = {"flux": lambda grad_u: 1e-2 * grad_u, "reaction": lambda u, grad_u: u * grad_u[0]}
    for more in ({"time": bs.Time(4)}, {"source": 0.0, "dirichlet": {"left": [0.0, 1.0]}}):
        with pytest.warns(UserWarning, match="Péclet"):
            scalar(**burgers, **more).solve()


def test_a_scalar_gradient_may_meet_a_tensor_from_both_sides():
    tensor = np.array([[2.0, 0.5], [0.5, 1.0]])
    both = scalar(flux=lambda grad_u, m: m * (grad_u.T @ tensor + tensor @ grad_u))
    assert_same(both, scalar(flux=lambda grad_u, m: 2 * m * tensor @ grad_u))


def test_memory_is_needed_for_each_frequency(monkeypatch):
    needs = []
    monkeypatch.setattr("backsolve.physics.equation.memory.require_memory", lambda needed, *_: needs.append(needed))
    waves(frequency=[1.0] * 50)
    shared = needs[-1]
    waves(frequency=np.arange(1.0, 51.0))
    assert needs[-1] > shared + 49 * 25 * 2400


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: waves(reaction=lambda u: -np.real(u)), "backsolve's real"),
        (lambda: waves(flux=lambda grad_u: grad_u + grad_u.imag), "backsolve's real"),
        (lambda: waves().predict(1.0, POINTS, quantity=lambda u: np.real(u)), "backsolve's real"),
        (lambda: scalar(source=lambda m: np.imag((1 + 2j) * m)), "backsolve's real"),
        (lambda: scalar(flux=lambda grad_u: np.linalg.norm(grad_u) * grad_u), r"sqrt\(inner"),
        (lambda: scalar(flux=lambda grad_u, m: m * grad_u + m * grad_u.T), r"State\(vector=True\)"),
        (lambda: scalar(flux=lambda grad_u: grad_u / 2 + grad_u.T / 2), r"State\(vector=True\)"),
        (lambda: waves().sample(bs.Observations(POINTS, np.ones((3, 2)))), "values are real"),
        (lambda: waves(source=[lambda frequency: frequency] * 3), "lists 3 experiments"),
        (lambda: elastic(source=lambda x: np.array([0, x[0]])), "tuple of numbers and arrays"),
        (lambda: elastic().sample(bs.Observations("top", lambda x: np.ones((2, 3)))), r"shape \(3,\) at 5 points"),
        (lambda: bs.Time(np.array([0, 1 + 1j])), "complex"),
        (lambda: scalar(time=bs.Time(2, inertia=1.0, initial_rate=bs.PointSource([0.5, 0.5]))), "point source"),
        (lambda: scalar(time=bs.Time(2, inertia=1.0, initial_rate=[lambda m: m, lambda m: 2 * m])), "differs"),
        (lambda: scalar(state={"normal": SCALAR}), "cannot name a state"),
    ],
)
def test_what_would_be_misread_is_refused(make, cause):
    with pytest.raises(bs.InputError, match=cause):
        make()
