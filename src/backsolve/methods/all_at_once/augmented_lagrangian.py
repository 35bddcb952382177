"""The block diagonal augmented Lagrangian preconditioner (Alger, Villa, Bui-Thanh and Ghattas 2017, (5) and (37)):

    P = diag( H_uu + ρ AᵀW⁻¹A,   βR + ρ BᵀW⁻¹B,   W/ρ ),      W the mass matrix.

ρ = √β in the units that make the domain's width, the equation's coefficients and the data's errors all one.

The first block is of fourth order. Its multigrid cycle works on the block itself, with every datum where it lies. A
product of two second-order operators would be cheaper, but matches the block only where the data are dense, and
scattered points in 3D rarely are.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Operator, Sparse
from backsolve.errors import InputError, unknown_name
from backsolve.linalg.amg import pyamg_cycles
from backsolve.linalg.direct.multifrontal import cholesky
from backsolve.linalg.krylov.cg import KrylovResult
from backsolve.linalg.krylov.indefinite import minres
from backsolve.linalg.positive_definite import PositiveDefinitePattern
from backsolve.linalg.schwarz.decomposition import factor_by_nodes
from backsolve.linalg.schwarz.layout import NodeLayout
from backsolve.methods.all_at_once.kkt_system import KRYLOV_LIMIT, KKTSolver, KKTSystem
from backsolve.methods.all_at_once.lagrangian import Lagrangian
from backsolve.methods.all_at_once.schwarz import node_layout
from backsolve.parallel import threads

_SUBSOLVES = ("exact", "lumped", "amg", "multigrid")
_FIELD_POINTS = 2000  # data of a whole field count as the paper's number of points
_TOLERANCE = 1e-3  # of an iterative sub-solve; MINRES wants a linear preconditioner, and is delayed from about 1e-1


@dataclass(frozen=True)
class AugmentedLagrangian:
    """For `AllAtOnce`: MINRES with the block diagonal augmented Lagrangian preconditioner (Alger et al. 2017).

    It takes Gauss-Newton steps, and suits rich data and small weights. With A = h_u, B = h_m and the mass matrix W, the
    preconditioner is diag(H_uu + ρ AᵀW⁻¹A, βR + ρ BᵀW⁻¹B, W/ρ).

    Args:
        subsolves: How the blocks are inverted. "lumped" (the default) and "exact" factor them, with the lumped or the
            consistent mass matrix. "amg" uses the paper's algebraic multigrid cycles. "multigrid" coarsens the
            equation instead of the first block, and has a cost that is linear in the mesh.
        penalty: A factor on ρ, which is otherwise √β in dimensionless units. Default 1.
    """

    subsolves: Literal["exact", "lumped", "amg", "multigrid"] = "lumped"
    _: KW_ONLY
    penalty: float = 1.0

    def __post_init__(self) -> None:
        if self.subsolves not in _SUBSOLVES:
            raise unknown_name("kind of subsolves", self.subsolves, _SUBSOLVES)
        if not 0.0 < self.penalty < np.inf:
            raise InputError(f"penalty must be positive, not {self.penalty}")

    def make_solver(self, lagrangian: Lagrangian) -> "_AugmentedSolver":
        lagrangian.refuse_saddle_point("AugmentedLagrangian()")
        if self.subsolves in ("amg", "multigrid"):
            pyamg_cycles.require_pyamg(f'subsolves="{self.subsolves}"')
        return _AugmentedSolver(self)

    def rho(self, system: KKTSystem) -> float:
        """The penalty parameter ρ, in the problem's units."""
        scales, lagrangian = system.scales, system.lagrangian
        measure, volume = lagrangian.objective.sampling.measure, lagrangian.objective.space.mesh.volumes.sum()
        experiments = lagrangian.space.volumes.sum() / volume
        points = (len(measure) if (measure == 1.0).all() else _FIELD_POINTS * experiments) / experiments
        per_datum = scales.misfit_scale * volume / points
        length, conductance = scales.domain_size, system.scales.coefficient_scale
        dimension = lagrangian.space.layout.points.shape[1]
        # On the unit interval, the Rayleigh quotient of x in H¹ is 12.
        weight = length ** (dimension - 4) * conductance**2 / (12.0 * scales.coupling_ratio * per_datum)
        return float(self.penalty * np.sqrt(weight) * per_datum * length ** (4 - dimension) / conductance**2)


class _AugmentedSolver(KKTSolver):
    """MINRES with the block diagonal preconditioner, which is set up anew at each Newton step."""

    gauss_newton = True

    def __init__(self, options: AugmentedLagrangian) -> None:
        self._options = options
        self._inverse: Operator | None = None

    def residual_norm(self, system: KKTSystem) -> float:
        """The KKT residual in the norm of the last step's preconditioner, which is the sharper one."""
        if self._inverse is None:
            return super().residual_norm(system)
        return float(np.sqrt(abs(system.gradient @ self._inverse(system.gradient))))

    def preconditioner(self, system: KKTSystem) -> Operator:
        """Set up the inverses of P's three blocks, and give P⁻¹."""
        system.require_sparse("AugmentedLagrangian()")
        kind, rho, lagrangian = self._options.subsolves, self._options.rho(system), system.lagrangian
        space, objective = lagrangian.space, lagrangian.objective
        positions = space.layout.positions[space.layout.nodes]
        misfit, _, regularization = system.blocks()
        regularization = regularization + sparse.diags_array(1e-3 * system.scales.least_curvature * objective.volumes)

        def lumped(hessian: Sparse, constraint: Sparse) -> Sparse:
            return hessian + constraint.T.tocsr() @ (sparse.diags_array(rho / space.volumes) @ constraint)

        def for_state() -> Operator:
            if kind == "exact":
                return _exact_block_inverse(system, 0, misfit, system.state_jacobian, rho)
            if kind == "multigrid":
                return _state_cycle(system, misfit, rho)
            block = lumped(misfit, system.state_jacobian)
            return pyamg_cycles.root_node(block, 3) if kind == "amg" else cholesky(block, positions).solve

        def for_variable() -> Operator:
            if kind == "exact":
                return _exact_block_inverse(system, 1, regularization, system.variable_jacobian, rho)
            block = lumped(regularization, system.variable_jacobian)
            if kind == "multigrid":
                pattern = PositiveDefinitePattern(block, objective.positions, _TOLERANCE)
                if not pattern.direct:
                    return pattern.solver(block).solve
            return cholesky(block, objective.positions).solve if kind == "lumped" else pyamg_cycles.root_node(block, 1)

        second, first = for_variable(), for_state()  # the root-node set-up needs the most memory, so it comes first
        third = cholesky(space.mass, positions).solve if kind == "exact" else lambda rhs: rhs / space.volumes

        def apply(residual: Array) -> Array:
            state, variable, adjoint = lagrangian.split(residual)
            solved = threads.each(lambda job: job[0](job[1]), [(first, state), (second, variable)])
            return np.concatenate([*solved, rho * third(adjoint)])

        return apply

    def solve(self, system: KKTSystem, tolerance: float) -> KrylovResult:
        self._inverse = None  # to free its factors first
        self._inverse = self.preconditioner(system)
        return minres(system.product, -system.gradient, self._inverse, tolerance, KRYLOV_LIMIT)


def _exact_block_inverse(system: KKTSystem, block: int, hessian: Sparse, constraint: Sparse, rho: float) -> Operator:
    """(H + ρ CᵀW⁻¹C)⁻¹ for the consistent mass matrix W, through the sparse matrix [[H, Cᵀ], [C, −W/ρ]]."""
    lagrangian = system.lagrangian
    layout, local = node_layout(lagrangian)
    if not local.all():
        raise InputError('subsolves="exact" takes only fields as unknowns; "lumped" takes any')
    chosen = np.r_[lagrangian.blocks[block], lagrangian.blocks[2]]
    matrix = sparse.block_array([[hessian, constraint.T], [constraint, -lagrangian.space.mass / rho]], format="csr")
    squares = constraint.multiply(constraint).T @ (rho / lagrangian.space.volumes)
    scale = np.concatenate([hessian.diagonal() + squares, lagrangian.space.volumes / rho]) ** -0.5
    scaled = (sparse.diags_array(scale) @ matrix @ sparse.diags_array(scale)).tocsr()
    solver = factor_by_nodes(
        scaled,
        NodeLayout(layout.points, layout.positions, layout.nodes[chosen], layout.fields[chosen], layout.fixed[chosen]),
        True,
    )
    return lambda rhs: (scale * solver.solve(scale * np.pad(rhs, (0, constraint.shape[0]))))[: len(rhs)]


def _state_cycle(system: KKTSystem, misfit: Sparse, rho: float) -> Operator:
    """A V-cycle for the first block, H_uu + ρ AᵀW⁻¹A. At Dirichlet nodes, where A is the identity, it is exact."""
    space, free = system.lagrangian.space, np.flatnonzero(system.lagrangian.free)
    mass, operator = space.volumes / rho, system.state_jacobian[free][:, free]
    cycle = pyamg_cycles.fourth_order(misfit[free][:, free], operator, mass[free], space.layout.fields[free])

    def solve(rhs: Array) -> Array:
        solution = rhs * mass
        solution[free] = cycle(rhs[free])
        return solution

    return solve
