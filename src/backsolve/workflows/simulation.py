"""From a known ground to the survey that it would give."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from backsolve.arrays import Array, Mask
from backsolve.errors import InputError
from backsolve.mesh.space import format_point, on_points
from backsolve.parallel import threads
from backsolve.physics.resistivity.forward.selection import resistivity_model
from backsolve.physics.resistivity.meshing.geometry_2d import dimension
from backsolve.physics.resistivity.meshing.survey_mesh import MeshOptions
from backsolve.physics.resistivity.meshing.water import on_bed, water_setting
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.physics.resistivity.survey.screening import screen_geometry


def simulate(
    survey: Survey,
    resistivity: float | Callable[[Array], ArrayLike] = 100.0,
    *,
    layers: Sequence[tuple[float, ...]] = (),
    blocks: Sequence[Sequence[float]] = (),
    noise: float = 0.0,
    seed: int = 0,
    chargeability: float | Callable[[Array], ArrayLike] | None = None,
    water: tuple[float, float] | None = None,
) -> Survey:
    """Compute the readings over a known ground, on a mesh twice as fine at the electrodes as the one `invert` uses.

    Args:
        survey: The electrodes and readings; any values in it are ignored.
        resistivity: Of the ground, in Ω·m: a number, or a function of x. Under a line x[0] is the distance along it
            and x[1] the height; under a 3D survey they are x, y and the height. 100 by default.
        layers: Laid over that, each as (depth of its top in metres, resistivity). None by default.
        blocks: Laid over those, each as (left, right, depth of top, depth of bottom, resistivity). Under a 3D survey
            a block may have its front and back after its right. A layer or a block may end with its chargeability,
            and else keeps that of what it is laid over. None by default.
        noise: The standard deviation of the logarithm of each reading. 0 by default.
        seed: Of the noise. 0 by default.
        chargeability: Of the ground, in mV/V: a number, or a function of x. The survey then gets the apparent
            chargeabilities of Seigel (1959) as its `ip`, with the same relative noise. By default it gets none,
            unless a layer or a block has a chargeability; the ground's is then 0.
        water: The height up to which water covers the ground, and its resistivity. By default there is none.

    Returns:
        The survey with its resistances, apparent resistivities and, with noise, errors.
    """
    if not 0.0 <= noise <= 1.0:
        raise InputError(f"the noise is a fraction between 0 and 1, such as 0.03 for 3 %, not {noise}")
    if seed < 0:
        raise InputError(f"the seed must be zero or more, not {seed}")
    if any(len(layer) not in (2, 3) for layer in layers):
        raise InputError("a layer is two numbers: the depth of its top, and its resistivity; then any chargeability")
    bodies = [(-np.inf, np.inf, top, np.inf, *values) for top, *values in sorted(layers)] + list(blocks)
    charges = {number: body[-1] for number, body in enumerate(bodies) if len(body) in (6, 8)}
    bodies = [body[:-1] if number in charges else body for number, body in enumerate(bodies)]
    chargeability = 0.0 if charges and chargeability is None else chargeability
    if wrong := [charge for charge in charges.values() if not 0.0 <= charge < 1000.0]:
        raise InputError(f"a body's chargeability lies from 0 to 1000 mV/V, and cannot be {wrong[0]:g}")
    level, of_water = water_setting(water)
    if level is not None and of_water is None:
        raise InputError("to simulate, water needs its level and its resistivity")
    survey = screen_geometry(survey if level is None else on_bed(survey, level))
    boxes = np.array([_box(body, dimension(survey)) for body in bodies], dtype=float).reshape(-1, 7)

    def ground(points: Array, depths: Array) -> Array:
        values = np.full(len(points), of_water or 1.0)
        values[depths > 0.0] = on_points(resistivity, points[depths > 0.0], "the resistivity")
        if (values <= 0).any():
            raise InputError(f"the resistivity is {values.min():g} at {format_point(points[np.argmin(values)])}")
        for box in boxes:
            values[_inside(box, points, depths)] = box[6]
        return values

    def charged(points: Array, depths: Array) -> Array:
        values = np.zeros(len(points))
        values[depths > 0.0] = on_points(chargeability, points[depths > 0.0], "the chargeability")
        for number, charge in charges.items():
            values[_inside(boxes[number], points, depths)] = charge
        if (wrong := (values < 0.0) | (values >= 1000.0)).any():
            place = format_point(points[np.argmax(wrong)])
            raise InputError(f"the chargeability is {values[wrong][0]:g} at {place}, but lies from 0 to 1000 mV/V")
        return ground(points, depths) / (1.0 - values / 1000.0)

    random = np.random.default_rng(seed)
    with threads.blas_threads(1), np.errstate(divide="ignore", invalid="ignore"):
        model = resistivity_model(survey, MeshOptions(2, boxes[:, :6], water=level))
        exact, *polarized, uniform = model.simulate(ground, *[charged] * (chargeability is not None))
        resistance = exact * np.exp(noise * random.standard_normal(len(exact)))
        error = np.full(len(resistance), noise) if noise else None
        survey = replace(survey, resistance=resistance, apparent_resistivity=resistance / uniform, error=error)
        if not polarized:
            return survey
        ip = 1000.0 * (1.0 - exact / polarized[0])
    spread = noise * np.abs(ip)
    ip += spread * random.standard_normal(len(ip))
    return replace(survey, ip=ip, ip_error=spread if noise else None, ip_kind="chargeability", ip_unit="mV/V")


def _inside(box: Array, points: Array, depths: Array) -> Mask:
    places = np.column_stack([points[:, :2], depths])
    return np.asarray(((box[:6:2] < places) & (places < box[1:6:2])).all(axis=1))


def _box(body: Sequence[float], axes: int) -> tuple[float, ...]:
    """Left, right, front, back, top, bottom and resistivity."""
    if len(body) == 7 and axes == 2:
        raise InputError("under a line a block has no front and back: give left, right, top, bottom and resistivity")
    box = tuple(body) if len(body) == 7 else (*body[:2], -np.inf, np.inf, *body[2:])
    if len(box) != 7 or not (box[0] < box[1] and box[2] < box[3] and 0.0 <= box[4] < box[5] and 0.0 < box[6] < np.inf):
        sides = "left < right, front < back" if len(body) == 7 else "left < right"
        raise InputError(f"a body needs {sides}, 0 ≤ top < bottom and a positive resistivity, not {body}")
    return box
