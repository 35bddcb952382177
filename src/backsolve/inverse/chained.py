"""A sensitivity that is made of other models' by the chain rule, and is never multiplied out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from backsolve.arrays import Array, Sparse


@dataclass(frozen=True, eq=False)
class ChainedSensitivity:
    """Jᵀ = Σ left · middle · right over the `terms`, whose outer factors are sparse.

    A middle factor is a response's `sensitivity`, in single precision. Products keep that precision.
    """

    terms: Sequence[tuple[Sparse, Any, Sparse]]
    dtype: ClassVar[np.dtype[np.float32]] = np.dtype(np.float32)
    __array_ufunc__: ClassVar[None] = None  # so that an array leaves `array @ sensitivity` to us

    @property
    def T(self) -> "ChainedSensitivity":
        return replace(self, terms=[(right.T, middle.T, left.T) for left, middle, right in self.terms])

    def __abs__(self) -> "ChainedSensitivity":
        """Of each factor, which bounds that of the whole."""
        return replace(self, terms=[(abs(left), abs(middle), abs(right)) for left, middle, right in self.terms])

    def __matmul__(self, other: Array) -> Array:
        products = [left @ (middle @ (right @ other).astype(self.dtype)) for left, middle, right in self.terms]
        return np.asarray(sum(products[1:], products[0]))

    def __rmatmul__(self, other: Array) -> Array:
        return (self.T @ other.T).T
