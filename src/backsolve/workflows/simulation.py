"""From a known ground to the survey that it would give."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from backsolve.errors import InputError
from backsolve.linalg import threads
from backsolve.mesh.space import on_points, place
from backsolve.physics.resistivity.line import Line
from backsolve.physics.resistivity.screening import screen_geometry
from backsolve.physics.resistivity.survey import Survey


def simulate(
    survey: Survey,
    resistivity: Any = 100.0,
    *,
    layers: Sequence[tuple[float, float]] = (),
    blocks: Sequence[tuple[float, float, float, float, float]] = (),
    noise: float = 0.0,
    seed: int = 0,
) -> Survey:
    """The survey with simulated resistances, from a mesh twice as fine as the one that `invert` uses.

    The ground has `resistivity`, a number or a function of x (x[0] along the line, x[1] the height). On it
    are laid `layers`, each (depth of its top, resistivity), then `blocks`, each (left, right, depth of top,
    depth of bottom, resistivity). `noise` is the standard deviation of the logarithm of each reading.
    """
    if not 0.0 <= noise <= 1.0:
        raise InputError(f"the noise is a fraction between 0 and 1, such as 0.03 for 3 %, not {noise}")
    if seed < 0:
        raise InputError(f"the seed must be zero or more, not {seed}")
    if any(len(layer) != 2 for layer in layers):
        raise InputError("a layer is two numbers: the depth of its top, and its resistivity")
    bodies = [(-np.inf, np.inf, top, np.inf, value) for top, value in sorted(layers)] + list(blocks)
    for body in bodies:
        if len(body) != 5 or not (body[0] < body[1] and 0.0 <= body[2] < body[3] and 0.0 < body[4] < np.inf):
            raise InputError(f"a body needs left < right, 0 ≤ top < bottom and a positive resistivity, not {body}")
    edges = np.array(bodies, dtype=float).reshape(-1, 5)
    survey = screen_geometry(survey)
    with threads.blas_threads(1):
        line = Line(survey, fineness=2, x_lines=edges[:, :2].ravel(), depths=edges[:, 2:4].ravel())
        section = line.section
        x, depth = (a.ravel() for a in np.meshgrid(*((v[1:] + v[:-1]) / 2 for v in (section.x, section.depth))))
        centres = np.column_stack([x, line.layout.ground(x) - depth])
        ground = on_points(resistivity, centres, "the resistivity")
        if (ground <= 0).any():
            raise InputError(f"the resistivity is {ground.min():g} at {place(centres[np.argmin(ground)])}")
        for left, right, top, bottom, value in bodies:
            ground[(left < x) & (x < right) & (top < depth) & (depth < bottom)] = value
        resistance = line.receivers @ line.solve(1.0 / ground)[0].ravel()
        resistance *= np.exp(noise * np.random.default_rng(seed).standard_normal(len(resistance)))
        apparent = resistance * line.geometric_factors
    error = np.full(len(resistance), noise) if noise else None
    return replace(survey, resistance=resistance, apparent_resistivity=apparent, error=error)
