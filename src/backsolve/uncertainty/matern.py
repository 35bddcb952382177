"""The Matérn prior, as the solution of (κ² − Δ) v = white noise (Lindgren, Rue and Lindström 2011).

With the lumped mass M and the stiffness K its precision is (κ² M + K) M⁻¹ (κ² M + K). In d dimensions the smoothness
is ν = 2 − d/2, and κ = √(8ν) / length. A boundary or a coarse cell would change the variance, so the field is scaled
to have exactly the one asked for at every point (Daon and Stadler 2018). On a large 3D mesh the variance that
it is scaled by is an estimate.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Sparse, Spatial
from backsolve.errors import InputError
from backsolve.inverse.penalty import SquaredTerm
from backsolve.inverse.regularizers import H1, QuadraticTerm, Term
from backsolve.mesh.space import FaceGradient, Gradient, Part, on_points
from backsolve.uncertainty.gaussian import Gaussian, affordable, is_small
from backsolve.uncertainty.unfactored import matern_variances

_estimates: WeakKeyDictionary[Part, tuple[bytes, Array]] = WeakKeyDictionary()
"""The last tensor of lengths on each large field, and its variances, which `solve` and `Posterior` both need."""


@dataclass(frozen=True, eq=False)
class Matern:
    """A Gaussian prior with Matérn covariance, as a regularizer. Its weight is 1 unless another is given.

    The smoothness is ν = 2 − d/2 in d dimensions. Zones and numbers are independent of each other.

    Args:
        length: The distance at which the correlation has fallen to 0.14, in mesh units: one, or one for each axis.
            For a rotated anisotropy it is the symmetric matrix R diag(lengths) Rᵀ, with the directions as R's columns.
        sd: The standard deviation of the mapped variable, so under `Log()` of the logarithm: a number, an array or a
            function of x. 1 by default.
        reference: The median, in the unknown's units. By default zero, or for a mapped unknown the median of the
            model's start.
    """

    length: float | Sequence[float] | Sequence[Sequence[float]] | Array
    sd: Spatial = 1.0
    _: KW_ONLY
    reference: Spatial | None = None
    proper: ClassVar[bool] = True

    def __post_init__(self) -> None:
        lengths = np.asarray(self.length)
        if lengths.dtype.kind in "iuf" and lengths.ndim == 2:
            symmetric = lengths.shape == lengths.T.shape and np.allclose(
                lengths, lengths.T, atol=1e-9 * abs(lengths).max()
            )
            if not (symmetric and np.isfinite(lengths).all() and np.linalg.eigvalsh(lengths)[0] > 0):
                raise InputError(f"a matrix of lengths must be symmetric and positive definite, not {lengths.tolist()}")
        elif lengths.dtype.kind not in "iuf" or lengths.ndim > 1 or not (np.isfinite(lengths) & (lengths > 0)).all():
            raise InputError(f"the correlation length must be positive, not {self.length!r}")

    def bind(self, part: Part) -> Term:
        sd, axes = on_points(self.sd, part.points, "the prior's sd"), part.points.shape[1]
        if (sd <= 0).any():
            raise InputError(f"the prior's sd must be positive, not {sd.min():g}")
        lengths = np.atleast_1d(np.asarray(self.length, dtype=float))
        if lengths.shape not in ((1,), (axes,), (axes, axes)):
            raise InputError(f"give one correlation length, or {axes}, not {len(lengths)}")
        lengths = lengths if lengths.ndim == 2 else np.diag(np.broadcast_to(lengths, axes))
        tensor = lengths @ lengths / (8.0 * (2.0 - (axes - (part.kind == "boundary")) / 2.0))
        stiffness = H1(directions=tuple(tensor.diagonal())).bind(part)
        if stiffness is None or part.gradient is None:
            return QuadraticTerm(sparse.diags_array(sd**-2.0, format="csr"))
        root = sparse.diags_array(part.volumes) + stiffness.exact_hessian(sd)
        if (skew := tensor - np.diag(tensor.diagonal())).any():
            root = root + _mixed_derivatives(part.gradient, part.volumes, skew)
        if not is_small(root := root.tocsr(), part.positions):
            if part not in _estimates or _estimates[part][0] != tensor.tobytes():
                _estimates[part] = tensor.tobytes(), _large_variances(root, part)
            return SquaredTerm(root, part.volumes, np.sqrt(_estimates[part][1]) / sd)
        precision = root @ sparse.diags_array(1.0 / part.volumes) @ root
        scale = sparse.diags_array(np.sqrt(Gaussian(precision, part.positions).variances()) / sd)
        return QuadraticTerm((scale @ precision @ scale).tocsr())


def _large_variances(root: Sparse, part: Part) -> Array:
    """The variances of the unscaled field: exact if the factor is affordable, and else estimated."""
    if affordable(root, part.positions):
        precision = root @ sparse.diags_array(1.0 / part.volumes) @ root
        if affordable(precision, part.positions):
            return Gaussian(precision, part.positions).variances()
    return matern_variances(root, part)


def _mixed_derivatives(gradient: Gradient, volumes: Array, tensor: Array) -> Sparse:
    """The matrix of ∫ Σ tensor_ij ∂_i v ∂_j v, for a tensor with zeros on its diagonal."""
    if not isinstance(gradient, FaceGradient):
        return gradient.matrix([[entry * gradient.weights if entry else None for entry in row] for row in tensor])
    slopes, mass = gradient.in_cells(volumes), sparse.diags_array(volumes)
    return sum(tensor[i, j] * (slopes[i].T @ mass @ slopes[j]) for i, j in np.argwhere(tensor))
