"""Schwarz preconditioning of the whole KKT system (Cai, Liu and Zou 2009), with coarse levels."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Mask, Operator, Sparse
from backsolve.errors import InputError, require_count
from backsolve.linalg.direct.multifrontal import Solver
from backsolve.linalg.krylov.cg import KrylovResult
from backsolve.linalg.krylov.indefinite import gmres
from backsolve.linalg.schwarz.decomposition import DomainDecomposition
from backsolve.linalg.schwarz.layout import NodeLayout
from backsolve.methods.all_at_once.kkt_system import KRYLOV_LIMIT, KKTSolver, KKTSystem
from backsolve.methods.all_at_once.lagrangian import Lagrangian


@dataclass(frozen=True)
class Schwarz:
    """For `AllAtOnce`: GMRES with an overlapping Schwarz preconditioner on the KKT system (Cai, Liu and Zou 2009).

    Args:
        subdomains: Their number. Each is factored by LU, so 1 is a direct solve. By default each has about 2000, 40² or
            8³ nodes.
        overlap: The layers of cells by which each subdomain is grown. Default 2.
        levels: The number of levels, the mesh included. Galerkin coarse levels keep the iteration count from growing
            with the number of subdomains. Default 2.
        coarsening: The ratio of each level's spacing to that of the next finer, along every axis. Default 4.
        restricted: True (the default) for restricted additive Schwarz (Cai and Sarkis 1999), False for the classical
            additive method.
        restart: The iterations after which GMRES restarts. Default 100.
    """

    subdomains: int | None = None
    _: KW_ONLY
    overlap: int = 2
    levels: int = 2
    coarsening: int = 4
    restricted: bool = True
    restart: int = 100

    def __post_init__(self) -> None:
        require_count("subdomains", self.subdomains, 1, optional=True)
        for name, least in (("overlap", 0), ("levels", 1), ("coarsening", 2), ("restart", 1)):
            require_count(name, getattr(self, name), least)

    def decompose(self, layout: NodeLayout) -> DomainDecomposition:
        """The subdomains and coarse levels for the systems on a layout."""
        if (self.subdomains or 1) > len(layout.points):
            raise InputError(f"{self.subdomains} subdomains are more than the mesh's {len(layout.points)} nodes")
        return DomainDecomposition(layout, self.subdomains, self.overlap, self.restricted, self.levels, self.coarsening)

    def make_solver(self, lagrangian: Lagrangian) -> KKTSolver:
        lagrangian.refuse_saddle_point("Schwarz()")
        return _SchwarzSolver(self, lagrangian)


class _SchwarzSolver(KKTSolver):
    """GMRES with the Schwarz preconditioner of the equilibrated KKT matrix."""

    def __init__(self, options: Schwarz, lagrangian: Lagrangian) -> None:
        self._options, (self._layout, self._local) = options, node_layout(lagrangian)

    @cached_property
    def _decomposition(self) -> DomainDecomposition:
        return self._options.decompose(self._layout)

    def preconditioner(self, system: KKTSystem) -> Operator:
        """Equilibrate K and factor its subdomains. Zones and numbers are eliminated as a border."""
        system.require_sparse("Schwarz()")
        local, scale, matrix = self._local, equilibration(system), system.matrix
        values = matrix.data * scale[matrix.indices]
        values *= np.repeat(scale, np.diff(matrix.indptr))
        scaled = sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
        if local.all():
            solve: Operator = self._decomposition.solver(scaled, True).solve
        else:
            solve = _bordered(self._decomposition.solver(scaled[local][:, local], True), scaled, local)
        return lambda residual: scale * solve(scale * residual)

    def solve(self, system: KKTSystem, tolerance: float) -> KrylovResult:
        return gmres(
            system, -system.gradient, self.preconditioner(system), tolerance, KRYLOV_LIMIT, self._options.restart
        )


def node_layout(lagrangian: Lagrangian) -> tuple[NodeLayout, Mask]:
    """The layout of the unknowns (u, p, λ) that lie at nodes, and a mask of them among all.

    Each value of a field joins the nearest node of the state. Zones and numbers belong to no node.
    """
    objective, state = lagrangian.objective, lagrangian.space.layout
    nodes, fields = [], []
    for index, part in enumerate(objective.space.parts.values()):
        count = len(part.volumes)
        nodes.append(np.full(count, -1) if part.kind in ("zones", "scalar") else _nearest(state.points, part.points))
        fields.append(np.full(count, index))
    variable_nodes, variable_fields = (np.concatenate(each)[objective.variables.free] for each in (nodes, fields))
    shift = len(objective.space.parts)
    node = np.concatenate([state.nodes, variable_nodes, state.nodes])
    field = np.concatenate([shift + 2 * state.fields, variable_fields, shift + 2 * state.fields + 1])
    fixed = np.concatenate([state.fixed, np.zeros(len(variable_nodes), dtype=bool), state.fixed])
    local = node >= 0
    return NodeLayout(state.points, state.positions, node[local], field[local], fixed[local]), local


def _nearest(nodes: Array, points: Array) -> Indices:
    """The number of the nearest node to each point."""
    if len(points) <= len(nodes) and np.array_equal(points, nodes[: len(points)]):
        return np.arange(len(points))
    from scipy.spatial import KDTree

    # The nudge settles ties alike everywhere, so that no two cells of a grid share a node.
    return np.asarray(KDTree(nodes).query(points + 1e-7 * np.ptp(nodes, axis=0))[1])


def equilibration(system: KKTSystem) -> Array:
    """A symmetric diagonal scaling of the KKT matrix, so that pivoting can compare entries.

    It makes the diagonals of A and H_pp ones, and balances H_uu against B.
    """
    scales = system.scales
    ratio = (scales.misfit_scale**2 / (scales.operator_scale * scales.coupling_ratio)) ** (1.0 / 3.0)
    lagrangian = system.lagrangian
    diagonal = np.abs(system.state_jacobian.diagonal()) + scales.operator_scale * lagrangian.space.volumes
    variable_diagonal = system.regularization.diagonal() + scales.regularizer_scale * lagrangian.objective.volumes
    return (
        lagrangian.domain_sums.collect(np.concatenate([diagonal * ratio, variable_diagonal, diagonal / ratio])) ** -0.5
    )


def _bordered(inner: Solver, matrix: Sparse, local: Mask) -> Operator:
    """Extend a solver for the `local` unknowns, by block elimination, to the few that are coupled to everything."""
    rows = matrix[~local]
    border = rows[:, local]
    solved = inner.solve(border.T.toarray())
    complement = np.linalg.pinv(rows[:, ~local].toarray() - border @ solved, rcond=1e-14)

    def solve(rhs: Array) -> Array:
        solution, first = np.empty_like(rhs), inner.solve(rhs[local])
        solution[~local] = complement @ (rhs[~local] - border @ first)
        solution[local] = first - solved @ solution[~local]
        return solution

    return solve
