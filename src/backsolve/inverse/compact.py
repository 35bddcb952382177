"""A regularizer for a change that is local and has sharp edges, such as a plume between two dates.

    R = ∫ ψ(length |∇v|) + ψ(|v|),      ψ(g) = ((g² + ε²)^(p/2) − ε^p) / p + g² / 2,

where v is the logarithm of the change from the reference. With the power p below 1 it lies between total variation and
the minimum-support functionals (Portniaguine and Zhdanov 1999; Fiandaca et al. 2015). Beyond g = 1 the square prevails,
or else a few cells would take any value at little cost. It is not convex, so its Hessian is always that of the
quadratic which lies above it, as in iteratively reweighted least squares.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Sparse, Spatial
from backsolve.inverse.regularizers import Term
from backsolve.mesh.space import Gradient, Part

_POWER = 0.7


@dataclass(frozen=True, eq=False, kw_only=True)
class Compact:
    """`length` is the size of a typical feature, and `least` the change across it below which R is quadratic."""

    reference: Spatial | None
    length: float
    least: float

    def bind(self, part: Part) -> Term | None:
        return None if part.gradient is None else _CompactTerm(part.gradient, part.volumes, self.length, self.least)


@dataclass(frozen=True, eq=False)
class _CompactTerm:
    """Gradients are measured as changes over the `length`."""

    operator: Gradient
    volumes: Array
    length: float
    least: float

    def _squares(self, v: Array) -> tuple[Array, Array]:
        return self.length**2 * (self.operator.apply(v) ** 2).sum(axis=0) + self.least**2, v**2 + self.least**2

    def value(self, v: Array) -> float:
        rough, large = (
            np.maximum(square ** (_POWER / 2.0) - self.least**_POWER, 0.0) / _POWER + (square - self.least**2) / 2.0
            for square in self._squares(v)
        )
        return float(self.operator.weights @ rough + self.volumes @ large)

    def _weights(self, v: Array) -> tuple[Array, Array]:
        rough, large = (square ** (_POWER / 2.0 - 1.0) + 1.0 for square in self._squares(v))
        return self.length**2 * self.operator.weights * rough, self.volumes * large

    def gradient(self, v: Array) -> Array:
        rough, large = self._weights(v)
        return self.operator.transpose(rough * self.operator.apply(v)) + large * v

    def hessian(self, v: Array, memory: Any) -> tuple[Sparse, Any]:
        (rough, large), axes = self._weights(v), range(len(self.operator.apply(v)))
        matrix = self.operator.matrix([[rough if i == j else None for j in axes] for i in axes])
        return (matrix + sparse.diags_array(large)).tocsr(), ()

    def exact_hessian(self, v: Array) -> Sparse:
        """Newton's method gets the convex stand-in too."""
        return self.hessian(v, None)[0]
