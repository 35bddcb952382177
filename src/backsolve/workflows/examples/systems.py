"""The examples of vectors, complex states, waves and conservative storage: each one's model, its truth and its data."""

from typing import Any

import numpy as np

from backsolve.arrays import Array, Region
from backsolve.inverse.maps import Log
from backsolve.mesh.mesh import grid
from backsolve.physics.equation.functions import exp
from backsolve.physics.equation.model import Equation
from backsolve.physics.equation.states import State
from backsolve.physics.equation.tensors import sym
from backsolve.physics.equation.transient.time import Time
from backsolve.physics.equation.unknowns import Field, PointSource, SourceTerm
from backsolve.workflows.examples.steady import Tables, sampled


def _observe(
    model: Equation, truth: Any, points: Array, sd: float, times: Array | None = None, state: str | None = None
) -> Tables:
    """The table of a state's data, with Gaussian noise: a row for each time, point and experiment."""
    shape = 1 if times is None else len(times), len(points), model.experiments
    exact = model.predict(truth, points, times=times, state=state).reshape(*shape[:2], -1, shape[2])
    values, (when, site, experiment) = (
        exact.swapaxes(2, 3).reshape(-1, exact.shape[2]),
        np.indices(shape).reshape(3, -1),
    )
    columns = dict(zip("xyz", points[site].T, strict=False)) | ({} if times is None else {"t": times[when]})
    columns |= {"experiment": experiment + 1.0} if model.experiments > 1 else {}
    if np.iscomplexobj(values):
        named = {"real": values[:, 0].real, "imag": values[:, 0].imag}
    else:
        named = dict(zip(["value_x", "value_y"] if values.shape[1] > 1 else ["value"], values.T, strict=True))
    random = np.random.default_rng(1)
    columns |= {name: column + sd * random.standard_normal(len(site)) for name, column in named.items()}
    return {"observations.csv": columns | {"sd": np.full(len(site), sd)}}


def _bump(x: Array, centre: tuple[float, float], radius: float, power: int = 2) -> Any:
    return np.exp(-((np.hypot(x[0] - centre[0], x[1] - centre[1]) / radius) ** power))


def _ring(count: int, radius: float, turn: float = 0.0) -> Array:
    """Points around the centre of the unit square, the first at `turn` of their spacing."""
    angles = 2.0 * np.pi * (np.arange(count) + turn) / count
    return np.asarray(0.5 + radius * np.column_stack([np.cos(angles), np.sin(angles)])).round(4)


def tissue(cells: int) -> Equation:
    """A block in plane strain, with Poisson's ratio 0.4, that is pressed from above."""
    return Equation(
        grid((cells, cells)),
        lambda grad_u, div_u, mu: mu * (2 * sym(grad_u) + 4 * div_u * np.eye(2)),
        dirichlet={"bottom": (0, 0)},
        neumann={"top": (0, -0.1)},
        unknown={"mu": Field(1.0, map=Log())},
        state=State(vector=True),
    )


def elastography() -> Tables:
    """An image of the displacement, in tissue with a stiff lump and a soft one."""

    def truth(x: Array) -> Any:
        return 4.0 ** _bump(x, (0.35, 0.6), 0.16, 4) * 0.5 ** _bump(x, (0.72, 0.35), 0.13, 4)

    pixels = np.mgrid[0.05:0.95:31j, 0.05:0.95:31j].reshape(2, -1).T.round(4)
    return _observe(tissue(144), truth, pixels, 5e-5) | sampled(truth, grid((48, 48)).points)


def sound(cells: int) -> Equation:
    """Waves of the speed c and the angular `frequency`, from six sources."""
    return Equation(
        grid((cells, cells)),
        lambda grad_u: grad_u,
        lambda u, c, frequency: -((frequency / c) ** 2) * u,
        source=[PointSource(at) for at in [(0.9, 0.5), (0.7, 0.85), (0.3, 0.85), (0.1, 0.5), (0.3, 0.15), (0.7, 0.15)]],
        frequency=[10, 20, 10, 20, 10, 20],
        absorbing=True,
        unknown={"c": Field(1.0, map=Log())},
        state=State(2, complex=True),
    )


def _speed(x: Array) -> Any:
    return 1.0 + 0.15 * _bump(x, (0.4, 0.6), 0.14) - 0.12 * _bump(x, (0.63, 0.38), 0.12)


def helmholtz() -> Tables:
    """Complex amplitudes on a ring of receivers, around a fast and a slow patch."""
    return _observe(sound(64), _speed, _ring(36, 0.47, 0.5), 1e-3) | sampled(_speed, grid((32, 32)).points)


def pulses(cells: int, steps: int) -> Equation:
    """The wave equation with the speed c, and a pulse from each of four sources."""

    def wavelet(t: float) -> Any:
        return 100 * (0.4 - t) * np.exp(-(((t - 0.4) / 0.15) ** 2))

    return Equation(
        grid((cells, cells)),
        lambda grad_u, c: c**2 * grad_u,
        source=[PointSource(at, wavelet) for at in [(0.1, 0.1), (0.9, 0.1), (0.1, 0.9), (0.9, 0.9)]],
        absorbing=True,
        unknown={"c": Field(1.0, map=Log())},
        state=State(2),
        time=Time(steps, end=1.5, inertia=1.0),
    )


def waves() -> Tables:
    """Traces on a ring of receivers, around a fast and a slow patch."""
    data = _observe(pulses(40, 400), _speed, _ring(24, 0.38), 0.01, np.arange(5, 26) * 0.06)
    return data | sampled(_speed, grid((20, 20)).points)


def glacier(along: int, across: int) -> Equation:
    """A slab that gravity pulls down its slope, and that slides on its bed. p is the excess over the ice's weight."""
    walls: dict[Region, tuple[None, int]] = {("left", "right", "bottom"): (None, 0)}
    bed: dict[Region, SourceTerm] = {"bottom": (lambda friction: friction, 0)}
    return Equation(
        grid((along, across), (10.0, 1.0)),
        {"u": lambda grad_u, p: 2 * sym(grad_u) - p * np.eye(2)},
        {"p": lambda div_u: -div_u},
        source={"u": (1, 0)},
        dirichlet={"u": walls},
        robin={"u": bed},
        unknown={"friction": Field(1.0, map=Log(), on="bottom")},
        state={"u": State(2, vector=True), "p": State(1)},
    )


def stokes() -> Tables:
    """Velocities at the surface, above a slippery stretch of the bed and a sticky one."""

    def truth(x: Array) -> Any:
        return np.exp(-1.5 * _bump(x, (3.0, 0.0), 1.2) + _bump(x, (7.0, 0.0), 1.0))

    stakes, bed = (np.column_stack([np.linspace(0, 10, n), np.full(n, y)]) for n, y in ((51, 1.0), (81, 0.0)))
    return _observe(glacier(200, 20), truth, stakes[1:-1], 0.002, state="u") | sampled(truth, bed)


def soil(cells: int, steps: int) -> Equation:
    """Richards' equation for the head u in cm, over hours, in Gardner's soil. Rain falls on a column, and x is up."""
    return Equation(
        grid(cells, 100.0),
        lambda u, grad_u, k: k * exp(u / 30) * (grad_u + 1),
        dirichlet={"left": 0.0},
        neumann={"right": 0.5},
        unknown={"k": Field(2.0, map=Log())},
        time=Time(steps, end=48.0, content=lambda u: 0.1 + 0.3 * exp(u / 30), initial=lambda x: -x[0], scheme="bdf2"),
    )


def infiltration() -> Tables:
    """Heads at tensiometers, in a column with a tight layer."""

    def truth(x: Array) -> Any:
        return 3.0 * 0.25 ** np.exp(-(((x[0] - 55.0) / 12.0) ** 2))

    data = _observe(soil(300, 384), truth, np.arange(5.0, 100.0, 5.0)[:, None], 0.3, np.arange(2, 13) * 4.0)
    return data | sampled(truth, grid(100, 100.0).points)
