"""The block diagonal augmented Lagrangian preconditioner (Alger, Villa, Bui-Thanh and Ghattas 2017, (5) and (37)):

    P = diag( H_uu + ρ AᵀW⁻¹A,   βR + ρ BᵀW⁻¹B,   W/ρ ),      W the mass matrix.

ρ = √β in the units that make the domain's width, the equation's coefficients and the data's errors all one.

The first block is of fourth order. For multigrid it is replaced by ρ (A + D)ᵀ W⁻¹ (A + D), where ρ D W⁻¹ D has the
density of the data, smoothed over the length below which A dominates. Like the factorization of Pearson and Wathen
(2012), that is within a factor of two where the data are that dense, and needs only second-order solves.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Operator, Sparse
from backsolve.errors import InputError, unknown_name
from backsolve.linalg.amg import pyamg_cycles
from backsolve.linalg.direct.multifrontal import cholesky
from backsolve.linalg.grid_transfer import prolongation_from_grid
from backsolve.linalg.krylov.cg import KrylovResult
from backsolve.linalg.krylov.indefinite import minres
from backsolve.linalg.schwarz.decomposition import factor_by_nodes
from backsolve.linalg.schwarz.layout import NodeLayout
from backsolve.methods.all_at_once.kkt_system import KRYLOV_LIMIT, KKTSolver, KKTSystem
from backsolve.methods.all_at_once.lagrangian import Lagrangian
from backsolve.methods.all_at_once.schwarz import node_layout
from backsolve.parallel import threads

_SUBSOLVES = ("exact", "lumped", "amg", "multigrid")
_FIELD_POINTS = 2000  # data of a whole field count as the paper's number of points
_CYCLES = 2


@dataclass(frozen=True)
class AugmentedLagrangian:
    """For `AllAtOnce`: MINRES with the block diagonal augmented Lagrangian preconditioner (Alger et al. 2017).

    It takes Gauss-Newton steps, and suits rich data and small weights. With A = h_u, B = h_m and the mass matrix W, the
    preconditioner is diag(H_uu + ρ AᵀW⁻¹A, βR + ρ BᵀW⁻¹B, W/ρ).

    Args:
        subsolves: How the blocks are inverted. "lumped" (the default) and "exact" factor them, with the lumped or the
            consistent mass matrix. "amg" uses the paper's algebraic multigrid cycles. "multigrid", for a symmetric
            equation, has a cost that is linear in the mesh.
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
                return _product_form_inverse(system, misfit, rho)
            block = lumped(misfit, system.state_jacobian)
            return pyamg_cycles.root_node(block, 3) if kind == "amg" else cholesky(block, positions).solve

        def for_variable() -> Operator:
            if kind == "exact":
                return _exact_block_inverse(system, 1, regularization, system.variable_jacobian, rho)
            block = lumped(regularization, system.variable_jacobian)
            return cholesky(block, objective.positions).solve if kind == "lumped" else pyamg_cycles.root_node(block, 1)

        first, second = for_state(), for_variable()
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


def _product_form_inverse(system: KKTSystem, misfit: Sparse, rho: float) -> Operator:
    """(A + D)⁻¹ W (A + D)⁻¹ / ρ, which stands in for the first block's inverse, by geometric multigrid."""
    space, free = system.lagrangian.space, system.lagrangian.free
    layout, volumes, operator = space.layout, space.volumes, system.state_jacobian
    if abs(operator - operator.T).max() > 1e-10 * abs(operator).max():
        raise InputError('subsolves="multigrid" needs a symmetric equation; "lumped" and "amg" do not')
    smoothing_length = (rho * system.scales.coefficient_scale**2 / system.scales.misfit_scale) ** 0.25
    low, high = layout.points.min(axis=0), layout.points.max(axis=0)
    counts = np.clip((high - low) / (3.0 * smoothing_length), 1, len(layout.points) ** (1.0 / len(low))).astype(int) + 1
    lines = [np.linspace(*ends) for ends in zip(low, high, counts, strict=True)]
    strengths, field_solvers = np.maximum(misfit @ np.ones(len(volumes)), 0.0), []
    for field in np.unique(layout.fields):
        unknowns = np.flatnonzero(free & (layout.fields == field))
        points = layout.points[layout.nodes[unknowns]]
        bins = prolongation_from_grid(lines, points)[0]
        density = bins @ ((bins.T @ strengths[unknowns]) / (bins.T @ volumes[unknowns]))
        shifted = operator[unknowns][:, unknowns] + sparse.diags_array(volumes[unknowns] * np.sqrt(density / rho))
        field_solvers.append((unknowns, pyamg_cycles.geometric(shifted, points, _CYCLES)))

    def solve(rhs: Array) -> Array:
        solution = rhs * volumes / rho
        for unknowns, inverse in field_solvers:
            solution[unknowns] = inverse(volumes[unknowns] * inverse(rhs[unknowns])) / rho
        return solution

    return solve
