"""A system's states in pictures, in model.vtu and in stored results."""

import meshio
import numpy as np
import pytest
from test_systems import COMPLEX, VECTOR, stokes, stress

import backsolve as bs
from backsolve.report.parts import draw_parts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHOT = bs.PointSource([0.5, 0.5], (0, 1))
FRICTION = {"robin": {"bottom": (lambda m: bs.exp(m), 0)}, "state": VECTOR, "unknown": bs.Field(on="bottom")}
SYSTEMS = {
    "stokes": (
        lambda: stokes(bs.grid((4, 2), (3, 1)), dirichlet={"u": lambda x: (x[1] ** 2, 0 * x[0])}),
        {"state": "u"},
        ["m", "|u|", "p"],
    ),
    "complex in 1D": (
        lambda: bs.Equation(
            bs.grid(9), lambda grad_u: grad_u, lambda u, m: (m - 9j) * u, dirichlet={"left": 1}, state=COMPLEX
        ),
        {},
        ["m", "Re u"],
    ),
    "complex vector": (
        lambda: bs.Equation(
            bs.grid((4, 4)), stress, lambda u: -9j * u, source=[SHOT] * 2, state=bs.State(vector=True, complex=True)
        ),
        {},
        ["m", "|u|, experiment 1"],
    ),
    "in time": (
        lambda: bs.Equation(bs.grid((4, 4)), stress, source=SHOT, state=VECTOR, unknown=bs.Scalar(), time=bs.Time(3)),
        {},
        ["|u|, at the end"],
    ),
    "on an edge": (
        lambda: bs.Equation(bs.grid((4, 4)), lambda grad_u: grad_u, source=(1, 0), **FRICTION),
        {},
        ["m on y = 0", "|u|"],
    ),
    "on a face": (
        lambda: bs.Equation(bs.grid((2, 2, 2)), lambda grad_u: grad_u, source=(1, 0, 0), **FRICTION),
        {},
        ["m", "|u|"],
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_states_are_drawn_exported_and_stored(tmp_path, name):
    make, what, labels = SYSTEMS[name]
    model = make()
    points = np.random.default_rng(0).random((9, model.mesh.dimension))
    data = bs.Observations(points, model.predict(0.2, points, **what), 0.01, **what)
    result = bs.solve(bs.Problem(model, data, bs.H1()), weight=1.0, max_iterations=1)
    assert set(labels) <= {axes.get_ylabel() for axes in bs.plot(result).axes}
    parts = np.prod([len(np.unique(result.labels.get(key, 0))) for key in ("component", "imaginary")])
    assert len(draw_parts(result).axes) == parts > 1

    bs.save(result, tmp_path / "out")
    assert "real and imaginary part" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    stored, exported = bs.load(tmp_path / "out"), meshio.read(tmp_path / "out/model.vtu").point_data
    for state, values in result.fields.items():
        np.testing.assert_array_equal(stored.fields[state], values)
        found = exported[state] if state in exported else exported[f"{state}_real"] + 1j * exported[f"{state}_imag"]
        padded = np.pad(values, ((0, 0), (0, 3 - values.shape[1]))) if values.ndim > 1 else values
        np.testing.assert_array_equal(found, padded)
    if result.unknowns["m"].kind == "boundary":
        np.testing.assert_array_equal(exported["m"][model.mesh.points[:, -1] == 0], result["m"])
        assert np.isnan(exported["m"][model.mesh.points[:, -1] > 0]).all()
