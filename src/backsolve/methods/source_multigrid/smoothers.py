"""Smoothers for the reduced Hessian (Adavani and Biros 2008, sections 4 and 5).

Its large eigenvalues belong to smooth modes, so an ordinary iteration would roughen the error. Each smoother here works
behind a high-pass filter F, which takes a residual to a function with the high frequencies alone.
"""

import numpy as np

from backsolve.arrays import Array, Operator, Sparse
from backsolve.linalg.direct.multifrontal import cholesky
from backsolve.linalg.krylov.cg import conjugate_gradients
from backsolve.linalg.positive_definite import PositiveDefinitePattern

_LANCZOS = 6
_POWERS = 4
_SAFETY = 1.05
_WIDEST = 60.0  # the largest ratio of eigenvalues that the stationary iteration is asked to damp
_OVERSHOOT = 1.4
_NARROW = 2.4  # the ratio of eigenvalues at which one step damps as much as the paper's two do at its ratio of 4
_MASS_TOLERANCE = (
    1e-10  # a projection is the difference of two solves, whose smooth parts may be a million times larger
)


def _mass_inverse(mass: Sparse, positions: Array) -> Operator:
    """M⁻¹, by factors or, for a large matrix in 3D, by iteration."""
    pattern = PositiveDefinitePattern(mass, positions, _MASS_TOLERANCE)
    return cholesky(mass, positions).solve if pattern.direct else pattern.solver(mass).solve


def projection(mass: Sparse, transfer: Sparse, positions: Array, coarse_positions: Array) -> Operator:
    """The filter M⁻¹ − P (PᵀMP)⁻¹ Pᵀ, onto what is orthogonal to the coarse functions."""
    fine, coarse = (
        _mass_inverse(mass, positions),
        _mass_inverse((transfer.T @ mass @ transfer).tocsr(), coarse_positions),
    )
    return lambda residual: fine(residual) - transfer @ coarse(transfer.T @ residual)


def extreme_eigenvalues(hessian: Operator, high_pass: Operator, size: int) -> tuple[float, float]:
    """Estimates, from within, of the least and greatest nonzero eigenvalues of F H, by Lanczos's method."""
    residual: Array = np.random.default_rng(0).standard_normal(size)
    duals: list[Array] = []
    basis: list[Array] = []
    images: list[Array] = []
    for _ in range(_LANCZOS):
        removed = 0.0
        for dual, vector in zip(duals, basis, strict=True):
            along = float(vector @ residual)
            residual, removed = residual - along * dual, removed + along**2
        filtered = high_pass(residual)
        if (square := float(residual @ filtered)) <= 1e-10 * removed:
            break
        duals.append(residual / square**0.5)
        basis.append(filtered / square**0.5)
        images.append(residual := hessian(basis[-1]))
    if not basis:  # no free variable has a high frequency
        return 1.0, 1.0
    values = np.linalg.eigvalsh(np.array(basis) @ np.array(images).T)
    return float(values[0]), float(values[-1])


def king(hessian: Operator, high_pass: Operator, size: int) -> Operator:
    """King's smoother (1992): a Richardson step on the high frequencies, 0.9 F / λ_max(F H)."""
    scale = 0.9 / extreme_eigenvalues(hessian, high_pass, size)[1]
    return lambda residual: scale * high_pass(residual)


def pointwise(hessian: Operator, high_pass: Operator, size: int) -> Operator:
    """The inverse of the waveform-Jacobi Hessian on the high frequencies."""
    return lambda residual: conjugate_gradients(hessian, residual, high_pass, 1e-2, 10).solution


def damped(hessian: Operator, smoother: Operator, size: int) -> Operator:
    """A smoother scaled so that the largest eigenvalue of its product with H is at most 1.4.

    One that was made from too small a Hessian overshoots, and past a factor of 2 the cycle is indefinite.
    """
    vector, growth = smoother(np.random.default_rng(0).standard_normal(size)), 1.0
    for _ in range(_POWERS if vector.any() else 0):  # not Lanczos, for the smoother need not be quite linear
        image = hessian(vector)
        energy, vector = float(vector @ image), smoother(image)
        growth = float(vector @ image) / energy
    scale = min(1.0, _OVERSHOOT / growth)
    return lambda residual: scale * smoother(residual)


def two_step(hessian: Operator, high_pass: Operator, size: int, fewest: int = 2) -> Operator:
    """The second-order stationary iteration (Algorithm 2), tuned to the range of the filtered eigenvalues.

    It takes the paper's two steps where their ratio is near 4, up to seven where it is larger, and the `fewest`
    where it is much smaller.
    """
    least, greatest = extreme_eigenvalues(hessian, high_pass, size)
    least, greatest = max(least, greatest / _WIDEST), greatest + (_SAFETY - 1.0) * (greatest - least)
    radius, length = (greatest - least) / (greatest + least), 2.0 / (least + greatest)
    momentum = 2.0 / (1.0 + np.sqrt(1.0 - radius**2))
    steps = fewest if greatest < _NARROW * least else 2 + int(2.0 * np.log(max(greatest / least / 4.0, 1.0)))

    def smooth(residual: Array) -> Array:
        now = length * high_pass(residual)
        before = np.zeros_like(now)
        for _ in range(steps):
            before, now = now, momentum * (now + length * high_pass(residual - hessian(now))) + (1 - momentum) * before
        return now

    return smooth
