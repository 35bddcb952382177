"""Gauss-Newton steps that are found in data space, where a coarse grid is a good preconditioner.

With the weighted sensitivity G = W^½ J and T = R″⁻¹, the step is s = −T (β r + Gᵀy) / β, where y solves

    (I + G T Gᵀ / β) y = d − G T r

for the weighted residuals d and the regularizer's gradient r. That is the method of representers (Bennett 1992). The
sensitivity of a point is singular, so no coarse grid has it right. But the inner products of the sensitivities converge
as the grid is refined, and they are all that this matrix holds. So a coarse grid preconditions it in a number of
iterations that depends on neither the mesh nor the number of data, and no sensitivity of the fine mesh is ever stored.

Each iteration takes an adjoint solve, one with the regularizer, and a linearized one. Its vector T Gᵀ y joins the
subspace of a `ProjectedModel`, which finds the step, so that weights, trust regions and bounds work as they always do.
The two subspaces give a duality gap, which bounds what could still be gained.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from backsolve.arrays import Array, Mask, Operator, Sparse
from backsolve.errors import InputError, SolveError
from backsolve.inverse.objective import Objective, Point
from backsolve.linalg.accuracy import allowing
from backsolve.methods.cost import Costs
from backsolve.methods.reduced.coarse_data_space import Representers, data_space_inverse, nearest_weight, nugget
from backsolve.methods.reduced.krylov_model import ProjectedModel, WeightedInverse
from backsolve.methods.reduced.regularizer_preconditioner import RegularizerPreconditioner
from backsolve.progress import phase

# The errors of solves, as multiples of the data's relative noise. A direction is only proposed, so it may be rough. Its
# image in the data is what the step rests on, and must be right well within the noise.
_DIRECTION, _IMAGE = 1.0, 0.03
_LEVEL = 0.01  # the share of T's shift that damps a step in an unknown's level, which nothing else may determine
_UNAVOIDABLE = 6  # iterations in a step, even with a new preconditioner on a grid that resolves the data
_MOVED = 4.0  # the change of the weight that calls for a new nugget, which may be off by two without harm
_DIGITS = 4  # times as many go to the one step of a quadratic objective, which is solved to the end


@dataclass(frozen=True)
class DataSpace:
    """For `GaussNewton`: finds each step in data space, preconditioned by the same problem on a coarse grid.

    It suits a large 3D `Equation` on any mesh, with few data or a whole field of them, for it stores no sensitivity and
    factors nothing of the mesh's size. The grid is refined once its iterations have cost as much as a finer one would.
    It needs a regularizer and a weight above zero. There are no arguments.
    """

    def begin(self, objective: Objective, regularizer: RegularizerPreconditioner) -> "DataSpaceRun":
        if not objective.penalty:
            raise InputError("DataSpace() needs a regularizer; GaussNewton() and GaussNewton(LowRank()) need none")
        return DataSpaceRun(regularizer)


class DataSpaceRun:
    """Keeps the preconditioner, and the last y, from step to step.

    A preconditioner is made anew when the iterations that it has lost since it became stale would have paid for that.
    The next finer grid is taken when those that fresh ones have lost would have paid for it (Karlin et al. 1988).
    """

    def __init__(self, regularizer: RegularizerPreconditioner) -> None:
        self._regularizer, self._levels = regularizer, Costs.of(regularizer.objective).data_space_levels()
        self._level, self._lost_stale, self._lost_fresh = 0, 0.0, 0.0
        self._usual = 0
        """The iterations that the preconditioner took in the step that it was made for."""
        self._inverse: WeightedInverse | None = None
        self._made: Array | None = None
        self._shifted = 0.0
        """The weight that the preconditioner was made for, which includes the nugget of that time."""
        self._nugget, self._probed = 0.0, 0.0
        """The last nugget, and the weight that it was found at."""
        self._matrix: Sparse | None = None
        self._last: DualModel | None = None
        """For a quadratic objective, the last step's model, whose subspaces serve the next."""
        self.start: Array | None = None
        """The last y over its weight. The next step starts there, and so is as accurate however small it is."""
        self.failure = ""

    def at(self, point: Point, weight: float) -> Operator:
        """The regularizer preconditions the first step of a search for the weight, when nothing is known of that."""
        if weight == 0.0:
            raise InputError("DataSpace() needs a weight above zero; GaussNewton() and GaussNewton(LowRank()) do not")
        return self._regularizer.at(point, weight)

    def model(
        self, point: Point, matrix: Sparse, held: Mask | None, offset: Array | None, weight: float
    ) -> "DualModel":
        """The quadratic model about a point, whose `held` variables stay at the `offset`."""
        representers, calls = Representers(point, self._regularizer, held, weight), 0
        if self._matrix is not matrix:  # the regularizer's Hessian has changed
            self._inverse, self._matrix = None, matrix

        def precondition(residual: Array, at_weight: float) -> Array:
            nonlocal calls
            calls += 1
            self._renew(representers, at_weight, calls)
            if self._inverse is None:
                return residual
            if not self._probed / _MOVED < at_weight < self._probed * _MOVED:
                self._probe(representers, at_weight)
            return self._inverse(residual, at_weight + self._nugget)

        model = DualModel(point, representers, matrix, precondition, self, offset, weight)
        if point.objective.quadratic and held is None:
            if self._last is not None:
                model.inherit(self._last)
            self._last = model
        return model

    def _renew(self, representers: Representers, weight: float, iteration: int) -> None:
        """Count an iteration of a step, and make a new preconditioner if one is due."""
        if self.failure or not self._levels:
            return
        level, point = self._levels[self._level], representers.point
        if self._inverse is not None:
            same = self._made is point.variable or point.objective.quadratic
            fresh = same and (level.any_weight or self._shifted / 3.0 <= weight + self._nugget <= 3.0 * self._shifted)
            self._usual += fresh
            if iteration > _UNAVOIDABLE * (_DIGITS if point.objective.quadratic else 1):
                stale = not fresh and iteration > self._usual
                self._lost_stale, self._lost_fresh = self._lost_stale + stale, self._lost_fresh + (not stale)
            finer = self._levels[self._level + 1 :]
            if finer and self._lost_fresh >= finer[0].price:
                self._level, self._lost_fresh = self._level + 1, 0.0
            elif self._lost_stale < level.price / (3.0 if iteration == 1 else 1.0):  # the coming step would lose more
                return
        self._make(representers, weight)

    def _make(self, representers: Representers, weight: float) -> None:
        self._inverse, self._made, self._lost_stale = None, representers.point.variable, 0.0
        level, self._usual, self._probed = self._levels[self._level], 1, 0.0
        self._nugget *= level.ratio > 1.0
        self._shifted = weight + self._nugget
        try:
            with phase("Making the preconditioner"), allowing(_IMAGE * representers.point.noise):
                self._inverse = data_space_inverse(representers, level, self._shifted)
        except (SolveError, MemoryError, np.linalg.LinAlgError) as error:
            if self._level + 1 == len(self._levels):
                self.failure = str(error) or "out of memory"
            else:
                self._level += 1
                self._make(representers, weight)

    def _probe(self, representers: Representers, weight: float) -> None:
        """Find the nugget for this weight. A preconditioner for one weight alone gets it when it is next made."""
        assert self._inverse is not None
        level, self._probed = self._levels[self._level], weight
        if level.ratio > 1.0:
            exact = nearest_weight(weight + self._nugget, self._shifted) if level.any_weight else self._shifted
            with allowing(_DIRECTION * representers.point.noise):
                self._nugget = nugget(representers, self._inverse, exact)

    def memory(self) -> dict[str, Any]:
        return {"start": self.start, "level": self._level, "lost": self._lost_fresh}

    def restore(self, memory: dict[str, Any]) -> None:
        """A checkpoint is too small for the preconditioner, so the next step makes it anew."""
        self.start, self._lost_fresh = memory["start"], memory["lost"]
        self._level = min(memory["level"], max(len(self._levels) - 1, 0))


class DualModel(ProjectedModel):
    """A `ProjectedModel` whose subspace grows by preconditioned CG in data space.

    There y = β y₀ + Σ cₖ yₖ. The vector T (r + Gᵀy₀) and each T Gᵀyₖ are known by their coordinates in the subspace.
    """

    def __init__(
        self,
        point: Point,
        representers: Representers,
        matrix: Sparse,
        precondition: WeightedInverse,
        run: DataSpaceRun,
        offset: Array | None,
        weight: float,
    ) -> None:
        roots = representers.roots
        super().__init__(point, matrix, len(point.variable) + 2 * len(roots), representers.held, offset)
        self._representers, self._precondition, self._run, self._weight = representers, precondition, run, weight
        self._data = np.divide(point.fit.gradient, roots, out=np.zeros_like(roots), where=roots > 0.0)
        self._data += roots * self._offset_change
        self._start = np.zeros_like(roots) if run.start is None else run.start
        self._duals, self._rank = np.empty((self.room, len(roots))), 0
        self._coordinates = np.zeros((self.room + 1, self.room))  # of the start's vector, and then of each yₖ's
        self._products = np.zeros((2, self.room, self.room))  # yₖ·yₗ, and yₖ·G times each vector of the basis
        # A quadratic objective keeps its subspace to the end, and the errors of the solves with it.
        self._noise = point.noise * (0.01 if point.objective.quadratic else 1.0)
        self._started, self._levels = False, representers.shifted_levels()

    def inherit(self, other: "DualModel") -> None:
        """Take over the subspaces of a model that has the same Hessian, unless they leave too little room."""
        if other.count <= 0.75 * self.room:
            for name in ("count", "_basis", "_changes", "_blocks", "_rank", "_duals", "_coordinates", "_products"):
                setattr(self, name, getattr(other, name))
            self._slopes[:, : self.count] = self._gradients @ self._basis[: self.count].T

    def _project(self, vector: Array) -> tuple[Array, Array]:
        roots, count = self._representers.roots, self.count
        self.products += 1
        with allowing(_IMAGE * self._noise):
            self._changes[count] = change = self.point.apply(vector)
        self._products[1, : self._rank, count] = self._duals[: self._rank] @ (roots * change)
        image = self._matrix @ vector
        for group, curvature in self._levels:
            shares = self._volumes[group] / self._volumes[group].sum()
            image[group] += _LEVEL * curvature * (shares @ vector[group]) * shares
        return self._changes[: count + 1] @ (roots**2 * change), self._basis[: count + 1] @ image

    def gradient(self, coefficients: Array, weight: float) -> Array:
        change, within = coefficients @ self._changes[: self.count], coefficients @ self._basis[: self.count]
        by_data = self._gradients[0] + self.point.transpose(self.point.fit.gauss_newton_weights * change)
        return np.asarray(by_data + weight * (self._gradients[1] + self._matrix @ within))

    def _adopt(self, vector: Array, row: int) -> None:
        """Add a vector to the subspace, and note its coordinates there."""
        self.expand(vector)
        self._coordinates[row, : self.count] = self.coordinates(vector)

    def _begin(self) -> bool:
        """Add the start's vector, and the levels on which T differs from the inverse of R″."""
        self._started, representers, weight = True, self._representers, self._weight
        load = self._gradients[1] + self._gradients[0] / weight
        with allowing(_IMAGE * self._noise):
            vector = representers.covariance(load + representers.transpose(self._start - self._data / weight))
        self._adopt(vector, 0)
        for group, _ in self._levels:
            level = np.zeros(len(self._volumes))
            level[group] = 1.0
            self.expand(level if self._held is None else level * ~self._held)
        return True

    def _grow(self, residual: Array, weight: float) -> bool:
        rank, count, representers = self._rank, self.count, self._representers
        if max(count, rank) == self.room:
            return False
        dual = self._precondition(residual, weight)
        self._duals[rank] = dual = dual / (np.linalg.norm(dual) or 1.0)
        self._products[0, rank, : rank + 1] = self._products[0, : rank + 1, rank] = self._duals[: rank + 1] @ dual
        self._products[1, rank, :count] = self._changes[:count] @ (representers.roots * dual)
        self._rank += 1
        with allowing(_DIRECTION * self._noise):
            vector = representers.covariance(representers.transpose(dual))
        self._adopt(vector, rank + 1)
        return True  # even if the vector lay in the subspace, as where bounds leave few variables free, y has improved

    def improvement(
        self, coefficients: Array, weight: float, damping: float = 0.0, norm: Sparse | None = None
    ) -> tuple[Callable[[], bool], float]:
        """A trust region's norm is close to R″, so its damping counts as so much more weight."""
        if not self._started:
            return self._begin, np.inf
        if self.count == len(self._volumes):  # the subspace is the whole space, as for a few zones
            return lambda: False, 0.0
        rank, count, roots, damped = self._rank, self.count, self._representers.roots, weight + damping
        duals, changes, coordinates = self._duals[:rank], self._changes[:count], self._coordinates[: rank + 1, :count]
        first = -weight / damped * coordinates[0]
        base = self._data - weight * self._start
        matrix = self._products[0, :rank, :rank] + self._products[1, :rank, :count] @ coordinates[1:].T / damped
        scales = np.abs(matrix.diagonal()) ** -0.5
        rhs = duals @ base + self._products[1, :rank, :count] @ first
        shares = scales * np.linalg.lstsq(scales[:, None] * matrix * scales, scales * rhs, rcond=1e-13)[0]
        dual, step = shares @ duals, first - shares @ coordinates[1:] / damped
        residual, apart = base - dual + roots * (step @ changes), coefficients - step
        left = residual + roots * (apart @ changes)
        gap = min(float(residual @ residual), float(left @ left + damped * apart @ self.blocks[1] @ apart))
        self._run.start = self._start + dual / weight
        return lambda: self._grow(residual, damped), gap / 2.0
