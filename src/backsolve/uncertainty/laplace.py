"""The Laplace approximation: a Gaussian about the solution, with the precision JᵀDJ + weight × R″.

R″ may have a null space: an unknown without a regularizer, and the level of a field whose gradient is penalized. Those
directions, the columns of N, have a flat prior and are integrated out exactly. With G N = Q_N T, the variables are

    p = (I − N T⁻¹ Q_Nᵀ G) y + N T⁻¹ ξ,

for white noise ξ, where y has a proper prior and sees only the data that are orthogonal to Q_N.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Operator, Sparse
from backsolve.errors import InputError
from backsolve.inverse.objective import Objective
from backsolve.inverse.problem import Problem
from backsolve.inverse.result import Result
from backsolve.limits import require_memory
from backsolve.linalg.direct.multifrontal import PivotError
from backsolve.linalg.low_rank import combine, informed_subspace, inner, row_chunks
from backsolve.uncertainty.gaussian import Gaussian, affordable_prior
from backsolve.uncertainty.unfactored import UnfactoredGaussian

Draw = Callable[[tuple[int, int]], Array]

_RANK = 2048
_BYTES = 2**32  # of the informed directions; half as many where the solvers of a large mesh need the rest
_LONGEST = _BYTES // (32 * 256)  # variables, beyond which the exact path has no room for a few hundred directions
_MOST_FLAT = 2000
_WORK = (
    320  # vectors beside those directions, for the levels of multigrid and the blocks, as measured on a million nodes
)
CHECKED = 32  # values whose variance is also found exactly, which gives the size of the error to an eighth or so


def solved_objective(problem: Problem, result: Result) -> Objective:
    """The objective that a result minimizes, with the errors and the priors that its solve estimated."""
    if not (isinstance(problem, Problem) and isinstance(result, Result)):
        raise InputError("a posterior needs a Problem, and the Result of solving it")
    objective = Objective(problem)
    sizes = {name: len(part.volumes) for name, part in objective.space.parts.items()}
    if sizes != {name: len(unknown.values) for name, unknown in result.unknowns.items()}:
        raise InputError("the result has other unknowns than the problem")
    objective.adopt_estimates(result)
    return objective


def approximate(objective: Objective, result: Result, rank: int | None, draw: Draw) -> "Laplace | EstimatedLaplace":
    """The approximation by the prior's factor where that is affordable, and else by multigrid."""
    penalty, centre, positions = objective.penalty, objective.variables.variables(result.parameter), objective.positions
    room = len(centre) <= _LONGEST or positions.shape[1] < 3
    exact = room and affordable_prior(penalty, centre, positions)
    return (Laplace if exact else EstimatedLaplace)(objective, result, rank, draw)


class _Approximation:
    """The Gaussian in the free variables. It holds arrays and the prior's solvers, and nothing of the model.

    Attributes:
        centre: Its mean.
        weight: Of the regularizer, as the prior.
        flat: N
        root: T⁻¹
        follow: T⁻¹ Q_Nᵀ G
        informed: The directions of y that the data inform.
    """

    flat: Sparse

    def __init__(self, objective: Objective, result: Result) -> None:
        self.centre = objective.variables.variables(result.parameter)
        self.weight = 1.0 if objective.penalty.families else result.weight or result.history[-1].weight

    def _inform(self, objective: Objective, covariance: Operator, rank: int, draw: Draw, single: bool) -> None:
        """Find what the data say of the flat directions, and of y."""
        point = objective.at(self.centre)
        roots = np.sqrt(point.fit.gauss_newton_weights)[:, None]

        def apply(block: Array) -> Array:
            return roots * point.apply_block(block)

        def transpose(block: Array) -> Array:
            return point.transpose_block(roots * block)

        deflated, self.root = self._determine(objective, apply(self.flat.toarray()))
        self.follow = self.root @ transpose(deflated).T
        size = len(self.centre)
        self.informed = informed_subspace(apply, transpose, covariance, deflated, size, rank, draw, single=single)

    def _determine(self, objective: Objective, seen: Array) -> tuple[Array, Array]:
        """Q_N and T⁻¹, from G N."""
        count, flat = seen.shape
        lengths = np.linalg.norm(seen, axis=0) + 1e-300
        padded = np.vstack([seen / lengths, np.zeros((max(flat - count, 0), flat))])
        left, sizes, right = np.linalg.svd(padded, full_matrices=False)
        if flat and sizes[-1] < 1e-9:
            entry = int(np.argmax(np.abs(self.flat @ right[-1])))
            where = objective.space.describe(int(objective.variables.free[entry]))
            raise InputError(f"neither the data nor a regularizer determine {where}, so its uncertainty is unbounded")
        return left, right.T / sizes / lengths[:, None]

    def resolution(self) -> Array:
        """The diagonal of the resolution matrix."""
        modes, loads, shares = self.informed.modes, self.informed.loads, 1.0 / (1.0 + self.informed.eigenvalues)
        levels = inner(modes, self.follow.T).T
        found = [(modes[rows] - self.flat[rows] @ levels) * loads[rows] @ shares for rows in row_chunks(modes)]
        return np.asarray(np.concatenate(found) + self.flat.multiply(self.follow.T).sum(axis=1))


class Laplace(_Approximation):
    """With the factor of the prior, which gives exact variances and the one-to-one map that a chain needs.

    Attributes:
        prior: Of y.
        pins: What was added to the diagonal of that prior's precision, to hold one entry of each flat direction.
    """

    def __init__(self, objective: Objective, result: Result, rank: int | None, draw: Draw) -> None:
        super().__init__(objective, result)
        precision = self.weight * objective.penalty.hessian(self.centre).matrix
        self.pins, self.flat = flat_directions(objective, precision)
        try:
            self.prior = Gaussian(precision + sparse.diags_array(self.pins), objective.positions)
        except PivotError as error:
            raise _no_prior(objective, error.unknown) from None
        each = 8 * (4 * len(self.centre) + len(objective.sampling.values))
        self._inform(objective, self.prior.covariance, rank or _default_rank(_BYTES, each), draw, single=False)

    def samples(self, count: int, draw: Draw) -> Array:
        """Columns of p − centre."""
        return self.colour(draw((self.dimension, count)))[0]

    @property
    def dimension(self) -> int:
        """Of the white noise that `colour` takes: y and ξ."""
        return len(self.centre) + len(self.root)

    @cached_property
    def _contraction(self) -> Array:
        """V such that I − VVᵀ takes the whitened prior of y to its posterior."""
        roots = np.sqrt(1.0 + self.informed.eigenvalues)
        kept = roots > 1.0005
        return self.prior.root(self.informed.loads[:, kept] / np.sqrt(roots * (1.0 + roots))[kept], transposed=True)

    def colour(self, white: Array) -> tuple[Array, Array]:
        """p − centre and y, for a vector or columns of white noise. Its map to p and the pinned y is one to one."""
        own, levels = white[: len(self.centre)], white[len(self.centre) :]
        proper = self.prior.root(own - self._contraction @ (self._contraction.T @ own))
        return proper + self.flat @ (self.root @ levels - self.follow @ proper), proper

    def colour_transpose(self, by_variable: Array, by_proper: Array) -> Array:
        """The gradient by the white noise, from those by the two outputs of `colour`."""
        by_level = self.flat.T @ by_variable
        own = self.prior.root(by_variable + by_proper - self.follow.T @ by_level, transposed=True)
        return np.concatenate([own - self._contraction @ (self._contraction.T @ own), self.root.T @ by_level])

    def of_proper(self, block: Array) -> Array:
        """The covariance of y, times a block."""
        modes, eigenvalues = self.informed.modes, self.informed.eigenvalues
        return self.prior.covariance(block) - modes @ (modes.T @ block / (1.0 + eigenvalues)[:, None])

    def variances(self) -> Array:
        """The posterior variance of each variable."""
        own = self.prior.variances() - self.informed.modes**2 @ (1.0 / (1.0 + self.informed.eigenvalues))
        mixed = self.of_proper(self.follow.T)
        diagonal_block = self.flat @ (self.follow @ mixed + self.root @ self.root.T)
        return np.asarray(np.maximum(own + self.flat.multiply(diagonal_block - 2.0 * mixed).sum(axis=1), 0.0))


class EstimatedLaplace(_Approximation):
    """Without a factor. Its variances are sums of squares, for a difference would magnify the error of an estimate.

    With the loads W and the gain K = ΓW (I + Λ)⁻¹, a draw y₀ of the prior and white noise η give the draw
    (I − K Wᵀ) y₀ + K η of y. The variances of the second term are exact, and those of the first are estimated.

    Attributes:
        error: After `variances`, the root mean square of the relative error of sd, at the values that were checked.
    """

    def __init__(self, objective: Objective, result: Result, rank: int | None, draw: Draw) -> None:
        super().__init__(objective, result)
        hessian = objective.penalty.second_order(self.centre)
        size, data = len(self.centre), len(objective.sampling.values)
        pins, self.flat = flat_directions(objective, hessian if self.weight else 0.0 * hessian)
        pins[hessian.diagonal() == 0.0] = 0.0  # y has no part in a value without a regularizer
        self.prior = UnfactoredGaussian(
            objective.penalty,
            hessian + sparse.diags_array(pins) if pins.any() else hessian,
            objective.positions,
            self.weight,
        )
        if (unheld := self.prior.unheld()) is not None:
            raise _no_prior(objective, unheld)
        rank = min(rank or _default_rank(_BYTES // 2, 8 * (size + data)), data)
        needed = 8.0 * (size + data) * (rank + 3 * self.flat.shape[1] + _WORK)
        require_memory(needed, f"a posterior of rank {rank:,}", "lower the rank, or take a coarser mesh")
        self._inform(objective, self.prior.covariance(), rank, draw, single=True)
        self._shares, self.error = 1.0 / (1.0 + self.informed.eigenvalues)[:, None], 0.0

    def _update(self, prior: Array, noise: Array | float = 0.0) -> Array:
        """p − centre without the noise of the flat directions, from columns of y₀ and η."""
        proper = combine(self.informed.modes, self._shares * (noise - inner(self.informed.loads, prior)))
        proper += prior
        proper -= self.flat @ (self.follow @ proper)
        return proper

    def samples(self, count: int, draw: Draw) -> Array:
        """Columns of p − centre."""
        prior = self.prior.draws(draw((self.prior.dimension, count)))
        levels = self.flat @ (self.root @ draw((len(self.root), count)))
        return np.asarray(self._update(prior, draw((len(self._shares), count))) + levels)

    def variances(self) -> Array:
        """The posterior variance of each variable."""
        modes, estimated = self.informed.modes, self.prior.variances(self._update, 1.0 - self.resolution())
        levels, exact = inner(modes, self.follow.T).T, np.empty(len(modes))
        for rows in row_chunks(modes):
            flat = self.flat[rows]
            exact[rows] = (modes[rows] - flat @ levels) ** 2 @ self._shares[:, 0] ** 2
            exact[rows] += ((flat @ self.root) ** 2).sum(axis=1)
        picks = np.random.default_rng(0).choice(len(modes), min(CHECKED, len(modes)), replace=False)
        covariance = self.prior.covariance()
        checked = np.concatenate([self._exactly(half, covariance) for half in np.array_split(picks, 2)]) + exact[picks]
        self.error = float(np.sqrt(np.mean((np.sqrt((estimated + exact)[picks] / checked) - 1.0) ** 2)))
        return estimated + exact

    def _exactly(self, picks: Indices, covariance: Operator) -> Array:
        """The estimated part of the variances of a few variables, by the transpose of `_update` and a solve each."""
        loads = -np.asarray(self.flat[picks] @ self.follow).T
        loads[picks, np.arange(len(picks))] += 1.0
        loads -= combine(self.informed.loads, self._shares * inner(self.informed.modes, loads))
        return np.asarray(np.einsum("ij,ij->j", loads, covariance(loads)))


def _default_rank(budget: int, each: int) -> int:
    """For so many bytes in all, and for each direction."""
    return min(_RANK, max(64, budget // each))


def _no_prior(objective: Objective, variable: int) -> InputError:
    where = objective.space.describe(int(objective.variables.free[variable]))
    return InputError(f"the regularizer is no prior for {where}; Matern() is one")


def flat_directions(objective: Objective, precision: Sparse) -> tuple[Array, Sparse]:
    """A diagonal that makes the prior's precision definite by holding one entry of each flat direction; and N."""
    diagonal = precision.diagonal()
    loose = np.flatnonzero(diagonal == 0.0)
    if len(loose) > _MOST_FLAT:
        where = objective.space.describe(int(objective.variables.free[loose[0]]))
        raise InputError(f"{len(loose):,} values, {where} among them, have no prior; give a regularizer and a weight")
    pins = 1.0 * (diagonal == 0.0)
    members: list[Indices] = list(loose[:, None])
    for group in objective.penalty.level_free(precision):
        pins[group[0]] = diagonal[group[0]]
        members.append(group)
    rows = np.concatenate([loose[:0], *members])
    starts = np.cumsum([0, *map(len, members)])
    return pins, sparse.csc_array((np.ones(len(rows)), rows, starts), shape=(len(diagonal), len(members))).tocsr()
