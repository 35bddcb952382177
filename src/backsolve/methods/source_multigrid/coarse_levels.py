"""The grids of a V-cycle, and a source problem on each.

A source at a Dirichlet node acts only through the nodes beside it. So the levels hold the functions that vanish there,
and on their orthogonal complement, which the data do not see, the Hessian is the regularizer's.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Operator, Sparse
from backsolve.errors import InputError
from backsolve.inverse.objective import Objective
from backsolve.methods.source_multigrid import smoothers
from backsolve.methods.source_multigrid.reduced_hessian import ReducedHessian, no_source
from backsolve.methods.source_multigrid.tensor_grid import TensorGrid

_FEWEST_STEPS = 16
_DENSE = 2000
# Of an iterative solve inside a cycle, in the energy norm. In the Hessian's norm the error may be larger by the number
# of cells along an axis, and must stay well below the few per cent that a cycle leaves.
_TOLERANCE = 1e-5


def _with_loose_solves(problem: ReducedHessian) -> ReducedHessian:
    """A copy of the problem whose equations are solved no more exactly than a preconditioner needs."""
    equations = replace(problem.source_problem.equations, tolerance=_TOLERANCE)
    return replace(problem, source_problem=replace(problem.source_problem, equations=equations))


@dataclass(frozen=True, eq=False)
class GridLevel:
    """One level of a V-cycle: a problem whose variables lie at `points`, nodes of the grid, and their mass matrix."""

    problem: ReducedHessian
    tensor_grid: TensorGrid
    points: Array
    mass: Sparse

    def coarser(self, in_time: bool) -> "GridTransfer | None":
        """The next level, coarser in space and perhaps in time, with the prolongations; None on the coarsest grid."""
        if (tensor_grid := self.tensor_grid.coarser()) is None:
            return None
        variables, points = self.tensor_grid.transfer(tensor_grid, self.points)
        states, nodes = self.tensor_grid.transfer(tensor_grid, self.problem.source_problem.points)
        if not len(points):
            return None
        problem = self.problem.composed_with(variables)
        source_problem = problem.source_problem
        if in_time and len(source_problem.step_sizes) > _FEWEST_STEPS:
            source_problem = source_problem.coarser_in_time()
        problem = _with_loose_solves(replace(problem, source_problem=source_problem.coarser_in_space(states, nodes)))
        coarse = GridLevel(problem, tensor_grid, points, (variables.T @ self.mass @ variables).tocsr())
        return GridTransfer(self, coarse, variables, states)


@dataclass(frozen=True, eq=False)
class GridTransfer:
    """Two successive levels, and the prolongations of `variables` and of `states` from the coarse to the fine."""

    fine: GridLevel
    coarse: GridLevel
    variables: Sparse
    states: Sparse

    @cached_property
    def high_pass(self) -> Operator:
        """The filter onto the fine variables that are L²-orthogonal to the coarse ones."""
        return smoothers.projection(self.fine.mass, self.variables, self.fine.points, self.coarse.points)


def tensor_grid_of(objective: Objective, name: str, coarsest: int) -> TensorGrid:
    """The grid of a source problem's one nodal unknown. Raises for any other problem, naming the method `name`."""
    if not (objective.structure is not None and objective.structure.source):
        raise no_source(name)
    tensor_grid = TensorGrid.under(objective.space.mesh.points, coarsest)
    if tensor_grid is None or [part.kind for part in objective.space.parts.values()] != ["nodes"]:
        raise InputError(
            f"{name} needs one unknown, a Field() on the nodes of a grid. GaussNewton(Shifted()) finds a source of any "
            "kind on any mesh, and GaussNewton() solves any problem"
        )
    return tensor_grid


def finest_level(
    objective: Objective, tensor_grid: TensorGrid, problem: ReducedHessian
) -> tuple[GridLevel, Sparse, Operator]:
    """The level of the variables off the Dirichlet nodes, their embedding, and the inverse Hessian on the rest."""
    (part,), free = objective.space.parts.values(), objective.variables.free
    points, states, mass = part.points[free], problem.source_problem.points, part.mass[free][:, free]
    inner = tensor_grid.contained(points, states)
    if not inner.any():
        raise InputError("the unknown is free only at Dirichlet nodes, which leaves nothing to coarsen")
    embedding = sparse.eye_array(len(points), format="csr")[:, np.flatnonzero(inner)]
    if inner.all():
        return GridLevel(_with_loose_solves(problem), tensor_grid, points, mass), embedding, np.zeros_like
    inside = _with_loose_solves(problem.composed_with(embedding))
    level = GridLevel(inside, tensor_grid, points[inner], (embedding.T @ mass @ embedding).tocsr())
    if not problem.penalty.count_nonzero():
        return level, embedding, np.zeros_like
    complement_filter = smoothers.projection(mass, embedding, points, level.points)
    probe = complement_filter(np.random.default_rng(0).standard_normal(len(points)))
    scale = float(probe @ (mass @ probe)) / float(probe @ (problem.penalty @ probe))
    return level, embedding, lambda residual: scale * complement_filter(residual)


def dense_inverse(hessian: Operator, size: int) -> Operator:
    """The coarsest level's solver: the Hessian's pseudoinverse, which leaves undetermined modes alone."""
    if size > _DENSE:
        raise InputError(f"the coarsest grid has {size:,} unknowns, more than {_DENSE:,}: allow more levels")
    inverse = np.linalg.pinv(np.array([hessian(unit) for unit in np.eye(size)]), 1e-14, hermitian=True)
    return lambda residual: inverse @ residual
