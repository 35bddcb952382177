"""Errors with a covariance C = D L Lᵀ D, where D holds the standard deviations.

The misfit takes independent errors. So it is given the prediction y + D L⁻¹ D⁻¹ (d − y) in place of d, whose squared
residuals from the data y sum to (d − y)ᵀ C⁻¹ (d − y).
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from backsolve.arrays import Array
from backsolve.errors import InputError, require_real
from backsolve.inverse.model import Sampling
from backsolve.inverse.observations import Observations


class Correlation:
    """Of data sets end to end, each with a covariance or with independent errors. `sd` has every datum's."""

    def __init__(self, samplings: Sequence[Sampling], observations: Sequence[Observations]) -> None:
        self._values = np.concatenate([each.values for each in samplings])
        self.sd = np.concatenate([each.sd for each in samplings])
        self._factors: list[tuple[slice, Array]] = []
        """The rows of each correlated set, and its D L D⁻¹."""
        first = 0
        for sampling, given in zip(samplings, observations, strict=True):
            rows = slice(first, first := first + len(sampling.values))
            if given.covariance is not None:
                self.sd[rows], factor = _factor(sampling, given)
                self._factors.append((rows, factor))

    def __bool__(self) -> bool:
        """Whether any errors are correlated."""
        return bool(self._factors)

    def whiten(self, change: Array, transposed: bool = False) -> Array:
        """D L⁻¹ D⁻¹, or its transpose, times a vector or a block."""
        found = np.array(change)
        for rows, factor in self._factors:
            found[rows] = solve_triangular(factor, change[rows], trans=int(transposed), lower=True, check_finite=False)
        return found

    def decorrelate(self, predicted: Array) -> Array:
        """The prediction that the misfit is given."""
        return self._values + self.whiten(predicted - self._values) if self._factors else predicted

    def restore(self, decorrelated: Array) -> Array:
        """The inverse of `decorrelate`."""
        predicted = decorrelated.copy()
        for rows, factor in self._factors:
            predicted[rows] = self._values[rows] + factor @ (decorrelated - self._values)[rows]
        return predicted


def _factor(sampling: Sampling, observations: Observations) -> tuple[Array, Array]:
    """The standard deviations D, and D L D⁻¹."""
    if observations.relative or (sampling.sd != 1.0).any():
        raise InputError("a covariance states the errors in full, so it takes neither sd nor relative")
    if (sampling.measure != 1.0).any():
        raise InputError("a covariance is for separate readings, not for an integral over a region or over time")
    count, given = len(sampling.values), observations.covariance
    dense = require_real(sparse.csr_array(given).toarray() if sparse.issparse(given) else given, "the covariance")
    try:
        covariance = np.asarray(dense, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the covariance must be a matrix of numbers, not {type(given).__name__}") from None
    if covariance.shape != (count, count):
        hint = "; independent errors go in sd" * (covariance.ndim < 2)
        raise InputError(f"the covariance has shape {covariance.shape}, but there are {count} values{hint}")
    if not (np.isfinite(covariance).all() and (covariance.diagonal() > 0.0).all()):
        raise InputError("the covariance must be finite, with positive variances on its diagonal")
    sd = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(sd, sd)
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise InputError("the covariance is not symmetric")
    try:
        return sd, sd[:, None] * cholesky(correlation, lower=True) / sd
    except LinAlgError:
        raise InputError("the covariance is not positive definite; add an independent error to its diagonal") from None
