"""Names for the array types that every layer passes around."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Values: TypeAlias = NDArray[Any]
"""Real or complex numbers."""
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # scipy.sparse.csr_array; SciPy ships no types
Operator: TypeAlias = Callable[[Array], Array]
Spatial: TypeAlias = ArrayLike | Callable[[Array], ArrayLike]
"""A quantity that may vary in space: a number, an array with a value for each point, or a function of x, whose
coordinates are x[0], x[1] and x[2]."""
Pointwise: TypeAlias = ArrayLike | Callable[..., object]
"""A coefficient of an equation: a number, an array, or a function that takes by name whichever it needs of u, grad_u,
m, x, t, the unknowns and the known fields."""
Region: TypeAlias = str | tuple[str, ...] | Callable[[Array], ArrayLike]
"""A part of a mesh or of its boundary: a name, a tuple of boundaries' names, or a function of x that is true on it."""
