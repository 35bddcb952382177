"""A Matérn prior whose correlation lengths and variance are learned from the data.

With the lumped mass M, the stiffness Kₐ along each axis and A = M + Σ sₐ² Kₐ, the covariance is c A⁻¹ M A⁻¹ (Lindgren,
Rue and Lindström 2011). In d dimensions the smoothness is ν = 2 − d/2, and

    sₐ = lengthₐ / √(8ν),      c = sd² (4π)^(d/2) Π sₐ / Γ(ν).

That gives the standard deviation sd far from any boundary, and √2 times that on a flat one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import gamma, pi
from typing import ClassVar

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Sparse, Spatial
from backsolve.errors import InputError, SolveError
from backsolve.inverse.penalty import SquaredTerm
from backsolve.inverse.precision import second_order_solver
from backsolve.inverse.regularizers import PriorFamily, QuadraticTerm, Term
from backsolve.inverse.result import LearnedPrior
from backsolve.linalg.direct.multifrontal import Analysis, with_symmetric_pattern
from backsolve.mesh.space import Part
from backsolve.uncertainty.gaussian import affordable, is_small
from backsolve.uncertainty.unfactored import TIGHT

_FIRST_LENGTH = 0.2  # of the mesh's width
_STIFFEST = 1e6  # A over M; the precision's condition number is about its square


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnedMatern:
    """A Gaussian prior with Matérn covariance, whose correlation lengths and variance the data choose.

    `solve` takes the values that maximize the marginal likelihood of the data, times a log-normal hyperprior that
    holds each within about a factor of e of its first guess unless the data say otherwise. They are in the result's
    `estimates`. It takes no weight and no method. Zones and numbers get the fixed prior of the first guess.

    Args:
        length: The first guess at the distance where the correlation has fallen to 0.14, in the mesh's units: one, or
            one for each axis. By default a fifth of the mesh's width, and less along its short axes.
        sd: The first guess at the standard deviation of the mapped variable, so under `Log()` of the logarithm. 1 by
            default.
        reference: The median, in the unknown's units: a number, an array or a function of x. By default zero, or for
            a mapped unknown the median of the model's start.
    """

    length: float | Sequence[float] | None = None
    sd: float = 1.0
    reference: Spatial | None = None
    proper: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, given in (("length", 1.0 if self.length is None else self.length), ("sd", self.sd)):
            values = np.asarray(given)
            numbers = values.dtype.kind in "iuf" and values.ndim <= (name == "length")
            if not (numbers and (np.isfinite(values) & (values > 0)).all()):
                raise InputError(f"the first guess at the {name} must be a positive number, not {given!r}")

    def bind(self, part: Part) -> Term:
        family = self.family(part)
        if family is None:
            return QuadraticTerm(self.sd**-2.0 * sparse.eye_array(len(part.volumes), format="csr"))
        return family.term(family.mean)

    def family(self, part: Part) -> PriorFamily | None:
        if part.gradient is None:
            return None
        widths = np.ptp(part.points, axis=0)
        if self.length is not None and np.size(self.length) not in (1, len(widths)):
            raise InputError(f"give one correlation length, or {len(widths)}, not {np.size(self.length)}")
        widest = float(widths.max()) or 1.0
        guess = (
            _FIRST_LENGTH * np.sqrt(widest * np.maximum(widths, 0.1 * widest)) if self.length is None else self.length
        )
        return _MaternFamily(part, np.log([*np.broadcast_to(guess, len(widths)), self.sd]))


class _MaternFamily:
    """θ holds the logarithms of the lengths and of sd."""

    def __init__(self, part: Part, mean: Array) -> None:
        assert part.gradient is not None
        self.mean, self.precision, self._volumes = mean, np.eye(len(mean)), part.volumes
        self._dimension = part.points.shape[1] - (part.kind == "boundary")
        self._smoothness = 2.0 - self._dimension / 2.0
        self._stiffnesses = []
        for unit in np.eye(len(mean) - 1):
            stretch = part.gradient.weights * part.gradient.stretch(unit).reshape(len(part.gradient.stretch(unit)), -1)
            axes = range(len(stretch))
            self._stiffnesses.append(
                part.gradient.matrix([[stretch[i] if i == j else None for j in axes] for i in axes])
            )
        pattern = with_symmetric_pattern(sum(map(abs, self._stiffnesses)))
        self._positions, self._small = part.positions, is_small(pattern, part.positions)
        self._analysis = Analysis(pattern, part.positions) if affordable(pattern, part.positions) else None

    def _operator(self, log_lengths: Array) -> tuple[Sparse, float]:
        """A, and c at unit sd."""
        scales = np.exp(log_lengths) / np.sqrt(8.0 * self._smoothness)
        terms = (scale**2 * matrix for scale, matrix in zip(scales, self._stiffnesses, strict=True))
        operator = sum(terms, sparse.diags_array(self._volumes)).tocsr()
        constant = (2.0 * pi**0.5 * np.exp(np.log(scales).mean())) ** self._dimension / gamma(self._smoothness)
        return operator, float(constant)

    def term(self, theta: Array) -> Term:
        operator, constant = self._operator(theta[:-1])
        mass = constant * np.exp(2.0 * theta[-1]) * self._volumes
        if not self._small:
            return SquaredTerm(operator, mass, np.ones_like(mass))
        return QuadraticTerm((operator @ sparse.diags_array(1.0 / mass) @ operator).tocsr())

    def projected_covariance(self, loads: Array) -> Callable[[Array], Array]:
        @lru_cache(maxsize=4)
        def at_unit_sd(*log_lengths: float) -> Array:
            operator, constant = self._operator(np.array(log_lengths))
            longer = (np.array(log_lengths) > self.mean[:-1] + 0.01).any()
            if longer and (operator.diagonal() / self._volumes).max() > _STIFFEST:
                raise SolveError("the correlation lengths are too long for cells this small")
            if self._analysis is None:
                root = second_order_solver(operator, self._positions, TIGHT)(loads)
            else:
                root = self._analysis.pivoted(operator, symmetric=True).solve(loads)
            root *= np.sqrt(constant * self._volumes)[:, None]
            return np.asarray(root.T @ root)

        return lambda theta: np.exp(2.0 * theta[-1]) * at_unit_sd(*theta[:-1].tolist())

    def describe(self, theta: Array) -> LearnedPrior:
        *lengths, sd = np.exp(theta).tolist()
        return LearnedPrior(length=tuple(lengths), sd=sd)

    def hyperparameters(self, described: LearnedPrior) -> Array:
        return np.log([*described["length"], described["sd"]])
