"""How well a model of a section explains its readings, whatever the resistivity: the evidence (MacKay 1992).

ln ρ is a sum of cosines with Gaussian coefficients, whose spectrum is that of a rough Matérn field. A few Gauss-Newton
steps fit ln |R|, each with the field's variance and the noise's that are most likely, and Laplace's approximation gives
the evidence. A model that needs a contorted image to fit the data has little.
"""

import numpy as np

from backsolve.arrays import Array
from backsolve.physics.resistivity.bodies.model import BodyModel

_MODES = 16  # along each axis
_STEPS = 6
_NOISE, _FIELD = np.geomspace(0.01, 1.0, 40), np.geomspace(0.01, 30.0, 40)  # the standard deviations that are tried
_OUTLYING = 3.0  # standard deviations, beyond which a residual is clipped


def log_evidence(model: BodyModel, resistance: Array) -> float:
    """Of these resistances, up to a constant that depends on their number alone. None may be zero or not finite."""
    modes, observed = _cosines(model.space.mesh.centres), np.log(np.abs(resistance))
    field, evidence = np.zeros(model.space.size), -np.inf
    for _ in range(_STEPS):
        predicted, sensitivity = model.logarithmic_sensitivity(np.exp(field))
        residual = observed - np.log(np.abs(predicted))
        level = float(np.median(residual))  # the mean of ln ρ has a flat prior
        limit = _OUTLYING * max(1.5 * np.median(np.abs(residual - level)), _NOISE[0])
        data = np.clip(residual - level, -limit, limit) + sensitivity @ field
        forward = sensitivity @ modes
        evidence, coefficients = _most_likely(forward - forward.mean(axis=0), data - data.mean())
        change = modes @ coefficients - field
        field += change * min(1.0, 2.0 / max(np.abs(change).max(), 1e-30))
    return evidence


def _cosines(points: Array) -> Array:
    """Over the box round the points, each times its standard deviation: (points, modes)."""
    numbers = np.arange(_MODES)
    x, y = np.cos(np.pi * ((points - points.min(axis=0)) / np.ptp(points, axis=0)).T[..., None] * numbers)
    deviations = 1.0 / (1.0 + (numbers[:, None] ** 2 + numbers**2) / 4.0)
    return np.asarray((x[:, :, None] * y[:, None] * deviations).reshape(len(points), -1))


def _most_likely(forward: Array, data: Array) -> tuple[float, Array]:
    """The greatest log evidence of data = forward · coefficients + noise, and the coefficients that go with it."""
    left, singular, right = np.linalg.svd(forward, full_matrices=False)
    along = left.T @ data
    variances = _NOISE[:, None, None] ** 2 + (_FIELD[:, None] * singular) ** 2
    beyond = (data @ data - along @ along) / _NOISE**2 + 2.0 * (len(data) - len(along)) * np.log(_NOISE)
    evidence = -0.5 * ((along**2 / variances + np.log(variances)).sum(axis=2) + beyond[:, None])
    noise, field = np.unravel_index(np.argmax(evidence), evidence.shape)
    return float(evidence.max()), right.T @ (_FIELD[field] ** 2 * singular * along / variances[noise, field])
