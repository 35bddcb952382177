"""The errors of the data and their outliers, from what no model can explain.

A datum d is good, with a normal error of variance sd² + (a d)² + b² for its stated sd; or it is an outlier, with a
Cauchy error ten times as wide (Box and Tiao 1968). The share of outliers is one for all data, but a suspect sensor has
its own. Expectation-maximization finds a, b, the shares and each datum's probability of being good. It judges a datum
by its leave-one-out residual, against what the other data predict, so a model cannot excuse a datum by fitting it.
Field errors have longer tails than normal ones, so the good data are fitted by Huber's misfit.
The regularization weight follows by maximizing the marginal likelihood (MacKay 1992).
"""

from dataclasses import dataclass
from math import erf, sqrt

import numpy as np
from scipy.linalg import lapack

from backsolve.arrays import Array, Indices, Mask
from backsolve.errors import SolveError
from backsolve.inverse.objective import Point
from backsolve.inverse.problem import HUBER_THRESHOLD
from backsolve.inverse.sensors import suspect_sensors
from backsolve.methods.empirical_bayes.linear_model import LinearModel

_WIDTH = 10.0  # of the outliers' distribution, in standard deviations
_HUBER_MEAN = erf(HUBER_THRESHOLD / sqrt(2.0))  # of a squared normal residual times its Huber weight
_LENIENCE = 1.1  # on the standard deviation where a datum is judged, for the good data's tails
_CHANGE_LENIENCE = 4.0  # on the stated errors of a change, which are the model's and so are shared by neighbours
_SIGNIFICANT = 8.0  # a gain in the log-likelihood, below which the stated errors stand
_FIRST_SHARE = 0.1  # of outliers, before anything is known


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """`relative` and `absolute` are a and b. `sd` is each datum's whole error, in the units of the stated ones.

    `inflation` is a factor that `sd` has beyond those, for what the steps have failed to fit.
    """

    relative: float
    absolute: float
    sd: Array
    good: Array
    """The probability that each datum is no outlier."""
    suspects: Indices
    """The sensors that account for many outliers."""
    inflation: float = 1.0

    @property
    def outliers(self) -> Mask:
        return self.good < 0.5


def estimate_errors(
    point: Point, model: LinearModel, earlier: ErrorEstimate | None, free_weight: bool, tolerated: float = 0.0
) -> tuple[ErrorEstimate, float]:
    """The estimate, and the factor by which the weight should change; that is 1 unless `free_weight`.

    With `tolerated`, the start's largest residuals may be the signal, as in a change between dates. So at first none is
    doubted for its size, and outliers are judged as if no error were less than that, or than a few stated errors.
    """
    misfit, sampling = point.objective.misfit, point.objective.sampling
    residual = point.fit.residual * misfit.sd
    images = (point.fit.slope * misfit.sd)[:, None] * model.images
    size = np.maximum(np.abs(point.predicted), 1e-6 * np.median(np.abs(sampling.values)) + 1e-150)
    shapes = np.column_stack([size**2, np.ones_like(size)]) / (size[:, None] ** 2 if misfit.relative else 1.0)
    shapes[sampling.labels.get("set", np.ones_like(size)) > 1.0] = 0.0
    stated, measure, sensors, factor = sampling.sd**2, sampling.measure, sampling.sensors_of_data(), 1.0
    significant = 0.0 if tolerated else _SIGNIFICANT  # the stated errors of a change are only a floor
    variances: Array
    if earlier is None:
        scatter = stated + np.median(2.2 * residual**2)
        variances, good = np.zeros(2), _good(residual, scatter, scatter, _FIRST_SHARE)
        good = np.full_like(good, 1.0 - _FIRST_SHARE) if tolerated else good
        if free_weight:  # from too rough a model, for among the smooth ones is a local maximum that calls all noise
            weighted = np.sqrt(good * measure / stated)[:, None] * images
            squares = np.linalg.eigvalsh(weighted.T @ weighted)[::-1]
            factor = float(max(squares[len(squares) // 3], 1e-12 * squares[0])) or 1.0
    else:
        variances, good = np.array([earlier.relative, earlier.absolute]) ** 2, earlier.good
    huber = np.ones_like(good) if earlier is None else _huber(point.fit.residual)
    for sweep in range(-2 * free_weight, 9) if earlier is None else range(3):
        noise = stated + shapes @ variances
        weights = good * huber * measure / measure.mean() / noise
        change, spread = _posterior(images, weights, residual, factor / measure.mean(), model.coordinates)
        leverage = np.minimum(weights * spread, 1.0 - 1e-9)
        left_out, spread = (residual + images @ change) / (1.0 - leverage), spread / (1.0 - leverage)
        if free_weight:
            best = measure.mean() * leverage.sum() / max(np.sum((model.coordinates + change) ** 2), 1e-300)
            factor = min(
                max(float(best), 0.01 * factor),
                100.0 * factor,
                1e3 * float(weights @ (images**2).sum(axis=1)) * measure.mean(),
            )
        if sweep < 0:  # at first the weight falls to what the stated errors ask
            continue
        variances = _variances(huber * left_out**2 / _HUBER_MEAN, stated + spread, shapes, good, variances, significant)
        noise = stated + shapes @ variances
        huber = _huber(left_out / np.sqrt(noise + spread))
        suspects, shares = suspect_sensors(1.0 - good, sensors)
        noise_allowed = np.maximum(noise, np.maximum(tolerated**2, _CHANGE_LENIENCE**2 * stated) if tolerated else 0.0)
        good = _good(left_out, _LENIENCE**2 * (noise_allowed + spread), noise_allowed, shares)
    relative, absolute = np.sqrt(variances).tolist()
    return ErrorEstimate(relative, absolute, np.sqrt(noise), good, suspects), factor


def _huber(residual: Array) -> Array:
    """The weights that make least squares Huber's misfit, for residuals in standard deviations."""
    return HUBER_THRESHOLD / np.maximum(np.abs(residual), HUBER_THRESHOLD)


def _posterior(images: Array, weights: Array, residual: Array, prior: float, coordinates: Array) -> tuple[Array, Array]:
    """The δ that minimizes Σ w (r + Aδ)² + prior |coordinates + δ|², and the posterior variance of each entry of Aδ."""
    weighted = np.sqrt(weights)[:, None] * images
    hessian = weighted.T @ weighted
    hessian[np.diag_indices_from(hessian)] += prior + 1e-14 * hessian.diagonal().max()
    lower, failed = lapack.dpotrf(hessian, lower=True)
    if failed:
        raise SolveError("the errors cannot be estimated, for the sensitivity is not finite")
    inverse = lapack.dtrtri(lower, lower=True)[0]
    whitened = images @ inverse.T
    change = -(weights * residual @ whitened + prior * (inverse @ coordinates)) @ inverse
    return change, np.einsum("ij,ij->i", whitened, whitened)


def _variances(squares: Array, known: Array, shapes: Array, good: Array, start: Array, significant: float) -> Array:
    """The a² and b², neither negative, that make these squares likeliest under variances known + shapes (a², b²).

    Each pass of Fisher's scoring is a weighted least-squares fit of the squares. Both are zero unless the gain in
    likelihood is `significant`.
    """
    found = start
    for _ in range(3):
        roots = np.sqrt(good) / (known + shapes @ found)
        matrix, rhs = roots[:, None] * shapes, roots * (squares - known)
        lengths = np.linalg.norm(matrix, axis=0) + 1e-300
        matrix = matrix / lengths
        both, single = np.linalg.lstsq(matrix, rhs, rcond=1e-4)[0], np.maximum(rhs @ matrix, 0.0)
        found = (both if both.min() >= 0.0 else single * (np.arange(2) == single.argmax())) / lengths
    without, raised = (good @ (np.log(total) + squares / total) / 2.0 for total in (known, known + shapes @ found))
    return found if without - raised > significant else np.zeros(2)


def _good(residual: Array, variance: Array, noise: Array, outliers: Array | float) -> Array:
    """By Bayes's rule, given the share of outliers. `variance` is that of a good residual, `noise` of its error."""
    normal = np.exp(-np.minimum(residual**2 / (2.0 * variance), 600.0)) / np.sqrt(2.0 * np.pi * variance)
    width = np.sqrt(_WIDTH**2 * noise + variance)
    cauchy = width / (np.pi * (width**2 + residual**2))
    return np.asarray((1.0 - outliers) * normal / ((1.0 - outliers) * normal + outliers * cauchy))
