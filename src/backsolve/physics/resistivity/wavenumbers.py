"""The quadrature that brings 2D solutions back to 3D.

The potential on the line is (2/π) ∫ ũ(k) dk, and a point source in uniform ground has ũ ∝ K₀(kr). So we fit
Σ w K₀(kr) = 1/r over the distances that matter (Xu, Duan and Zhang 2000), and its first two derivatives as
well, for dipoles measure those. Optimized wavenumbers fall into one pattern whatever the range: a geometric
series with two wide steps at the bottom. We use that pattern and fit only the weights, to 0.3 % or better.
"""

import numpy as np
from scipy.special import k0, k1

from backsolve.arrays import Array

_LOWEST = 0.335 * np.cumprod([1.0, 8.2, 3.2])  # over the longest distance
_HIGHEST = 3.7  # over the shortest
_RATIO = 2.55


def wavenumbers(shortest: float, longest: float) -> tuple[Array, Array]:
    """Wavenumbers and weights for distances in this range."""
    lowest, highest = _LOWEST / max(longest, 8.0 * shortest), _HIGHEST / shortest
    steps = int(np.ceil(np.log(highest / lowest[-1]) / np.log(_RATIO)))
    numbers = np.concatenate([lowest[:-1], np.geomspace(lowest[-1], highest, steps + 1)])
    distances = np.geomspace(shortest, _LOWEST[0] / lowest[0], 10 * len(numbers))[:, None]
    x = numbers * distances
    shares = np.vstack([k0(x), x * k1(x), x * (x * k0(x) + k1(x)) / 2.0]) * np.tile(distances, (3, 1))
    return numbers, np.linalg.lstsq(shares, np.ones(len(shares)))[0]
