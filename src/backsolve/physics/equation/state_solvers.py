"""The solver for the Jacobian of an equation: its factors or multigrid, whichever is estimated to cost less.

Multigrid is for large 3D meshes. It hands over to the factors where it does not converge, and also once its slow
convergence has cost as much as they would.
"""

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from backsolve.arrays import Array, Indices, Sparse
from backsolve.errors import SolveError
from backsolve.limits import free_memory
from backsolve.linalg.direct.multifrontal import Solver
from backsolve.linalg.solver_costs import (
    SolverCost,
    dissection_cost,
    factor_cost,
    multigrid_cost,
    prefers_multigrid,
    separator_size,
)
from backsolve.parallel.halo import Halo
from backsolve.physics.equation.discretization import Discretization
from backsolve.physics.equation.factoring import Factoring
from backsolve.progress import phase

if TYPE_CHECKING:
    from backsolve.linalg.amg.aggregation import NearNullSpace
    from backsolve.linalg.amg.block_cg import MultigridSolver

TOLERANCE = 1e-11  # of a state, so that differences of the objective hold down to the methods' own tolerance
_NEIGHBOURS = {(True, 1): 27.0, (True, 2): 64.0, (False, 1): 15.0, (False, 2): 28.0}  # of a node, by box and degree
_RECALLED = 12  # earlier solutions, about as many as span the smooth history of a diffusion


class StateSolvers:
    """Makes the solvers for matrices on the pattern of a discretization's state."""

    def __init__(self, discretization: Discretization) -> None:
        self._discretization, self._basis, self._weak = discretization, discretization.basis, discretization.weak
        self.factoring, self.size = Factoring(discretization), discretization.basis.size
        self.failure = ""
        """Why the factors have taken over from multigrid, if they have."""

    @property
    def positions(self) -> Array:
        return self._basis.positions

    def factored(self, values: Array) -> Solver:
        return self.factoring(values)

    def free_memory(self) -> float:
        return free_memory()

    @cached_property
    def obstacle(self) -> str:
        """What this equation has that multigrid cannot take, if anything."""
        if self._weak.saddle_point:
            return "a saddle point"
        if self._weak.symbols.any_complex:
            return "a complex state"
        return "a content" if self._weak.states.contents else ""

    @property
    def why_factored(self) -> str:
        """For a message on a 3D equation's size, a clause that names any obstacle to multigrid."""
        large = self._basis.mesh.dimension == 3 and self.obstacle
        return f", which is factored because multigrid does not take {self.obstacle}," if large else ""

    @property
    def row(self) -> float:
        """About the number of entries in a row of the matrix, on a 3D mesh."""
        basis = self._basis
        return _NEIGHBOURS[basis.element.box, basis.element.degree] * basis.size / basis.nodal.size

    @cached_property
    def estimates(self) -> tuple[SolverCost, SolverCost]:
        """The cost of the factors and of multigrid on a 3D mesh, from the mesh alone."""
        basis, mesh, fields = self._basis, self._basis.mesh, self._basis.size / self._basis.nodal.size
        separator = separator_size(mesh.points, mesh.cells) * basis.element.degree**2 * fields
        vector = any(state.shape for state in self._weak.states.every)
        symmetric = self._discretization.symmetric or vector  # a system's is not known, and elasticity's is typical
        direct = dissection_cost(basis.size, separator, fields, symmetric)
        # Aggregation converges more slowly than the classical method, and a time step starts near its solution.
        iterations = (10.0 if vector else 6.0) / (2.0 if self._weak.symbols.rates else 1.0)
        return direct, multigrid_cost(basis.size, self.row, symmetric, iterations)

    @cached_property
    def iterates(self) -> bool:
        """Whether multigrid is the choice."""
        return self._basis.mesh.dimension == 3 and not self.obstacle and prefers_multigrid(*self.estimates)

    @cached_property
    def cost(self) -> SolverCost:
        """The cost of the chosen solver."""
        if self.iterates:
            return self.estimates[1]
        analysis = self.factoring.analysis
        return factor_cost(float(analysis.offsets[-1]), analysis.flops, self._discretization.symmetric)

    def __call__(self, values: Array, near: Solver | None = None) -> Solver:
        """The solver for these values. That of a `near` matrix lends its coarse levels, if they still serve."""
        if not self.iterates:
            return self.factoring(values)
        return IterativeSolver(self, values, near if isinstance(near, IterativeSolver) else None)

    def notes(self) -> tuple[str, ...]:
        """Why an equation that is large enough for multigrid was factored. A failure is told once."""
        if failure := self.failure:
            self.failure = ""
            return (f"The equation was factored, which costs more on a large mesh, because {failure}.",)
        if self.why_factored and prefers_multigrid(*self.estimates):
            return (f"The equation was factored, for multigrid does not take {self.obstacle}. That limits its mesh.",)
        return ()

    @cached_property
    def order(self) -> Indices:
        """The unknowns without a Dirichlet value, node by node, so that neighbours lie close in memory."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        basis, pattern = self._basis, self._basis.nodal.pattern
        ranks = np.arange(basis.nodal.size)
        bandwidth = int((pattern.indices[pattern.indptr[1:] - 1] - ranks).max())
        if bandwidth > 4.0 * basis.nodal.size ** (2.0 / 3.0):  # a few planes of nodes, which is what a grid has
            graph = pattern.matrix(np.ones(len(pattern.indices), dtype=np.int8))
            ranks[reverse_cuthill_mckee(graph, symmetric_mode=True)] = ranks.copy()
        order = np.argsort(ranks[basis.nodes], kind="stable")
        return order[~self._weak.fixed[order]]

    @cached_property
    def held(self) -> Halo:
        """The unknowns in `order`, of which on a subdomain only the first are its own."""
        return Halo(len(self.order))

    def _summed(self, terms: Sparse) -> tuple[Sparse, Halo]:
        """The matrix of the whole domain, as `Hierarchy` takes it, from the terms between the unknowns in `order`."""
        return terms, self.held

    def multigrid(self, values: Array, near: "MultigridSolver | None") -> tuple["MultigridSolver", Array]:
        """The solver for the unknowns in `order`, and the scales that bring the diagonal of each state to about 1."""
        from backsolve.linalg.amg.bicgstab import AlgebraicMultigridBiCGSTAB
        from backsolve.linalg.amg.block_cg import AlgebraicMultigridCG
        from backsolve.linalg.amg.coarsening import submatrix
        from backsolve.linalg.amg.hierarchy import Hierarchy, NotConverged, is_symmetric

        basis, states, whole = self._basis, self._weak.states.every, self._basis.pattern.matrix(values)
        held, fields = self.held, basis.field_of[self.order]
        diagonal = held.collected(whole.diagonal()[self.order])
        if held.any(not len(diagonal)):
            raise NotConverged(f"every node {'of a subdomain ' * held.shared}has a Dirichlet value")
        if held.any(not (diagonal > 0.0).all()):
            raise NotConverged("its matrix has a diagonal entry that is not positive")
        scales = np.ones(len(fields))
        for state in states if len(states) > 1 else ():
            own = (fields >= state.fields.start) & (fields < state.fields.stop)
            logarithms = np.log2(diagonal[own[: held.own]])
            scales[own] = 2.0 ** -np.round(held.sum(logarithms.sum()) / max(held.sum(len(logarithms)), 1) / 2.0)
        terms = submatrix(whole, self.order, scales, 1e-15 if self._lattice is None else 0.0)
        symmetric = self._discretization.symmetric or not held.any(not is_symmetric(terms))
        matrix, halo = self._summed(terms)
        del terms
        hierarchy = near.hierarchy.updated(matrix) if near and near.hierarchy.symmetric == symmetric else None
        if hierarchy is None:
            modes = self._rigid_motions() if any(state.shape for state in states) else None
            own_fields = fields[: held.own] if len(basis.fields) > 1 else None
            hierarchy = Hierarchy(matrix, symmetric, own_fields, modes, self._lattice, halo)
        if hierarchy.singular:
            raise NotConverged(
                "its matrix is singular or nearly so. An equation needs a Dirichlet or Robin condition, or a reaction"
            )
        kind = AlgebraicMultigridCG if symmetric else AlgebraicMultigridBiCGSTAB
        return kind(matrix, TOLERANCE, hierarchy), scales

    @cached_property
    def _lattice(self) -> Indices | None:
        return self.lattice_of(self.order)

    def lattice_of(self, unknowns: Indices) -> Indices | None:
        """For linear elements on a grid of boxes, the indices of these unknowns along the axes."""
        if (shape := self._basis.mesh.shape) is None or self._basis.element.degree > 1:
            return None
        lines = tuple(count + 1 for count in shape)
        return np.transpose(np.unravel_index(self._basis.nodes[unknowns], lines, order="F")).astype(np.int32)

    def _rigid_motions(self) -> "NearNullSpace":
        """A constant in each field, and the rotations of each vector."""
        from backsolve.linalg.amg.aggregation import NearNullSpace

        basis, own = self._basis, self.order[: self.held.own]
        fields = basis.field_of[own]
        nodes, firsts, numbers = np.unique(basis.nodes[own], return_index=True, return_inverse=True)
        ranks = np.argsort(np.argsort(firsts))
        points = basis.nodal.points[nodes[np.argsort(firsts)]]
        x = (points - self.held.sum(points.sum(axis=0)) / self.held.sum(len(points)))[ranks[numbers]]
        modes = [1.0 * (fields == field) for field in range(len(basis.fields))]
        for state in (each for each in self._weak.states.every if each.shape):
            along = [modes[field] for field in state.fields]
            modes += [along[a] * x[:, b] - along[b] * x[:, a] for a, b in ((0, 1), (1, 2), (2, 0))]
        return NearNullSpace(np.column_stack(modes), ranks[numbers], points)


class IterativeSolver:
    """Solves by multigrid for as long as that pays, and else by the factors.

    Attributes:
        values: The matrix's, on the state's pattern.
        failure: Why the factors took over, if they have.
    """

    def __init__(self, owner: StateSolvers, values: Array, near: "IterativeSolver | None") -> None:
        self._owner, self.values, self._lock = owner, values, threading.Lock()
        self._factor: Solver | None = None
        self._multigrid: MultigridSolver | None = None
        self._recalled: dict[tuple[int, bool], _Recalled] = {}
        self._solves, self.failure, self._follows_factors = 0, "", near is not None and bool(near.failure)
        self.recalls = False
        """Whether to start from a combination of earlier solutions, as pays in time stepping."""
        if near is not None and self._follows_factors and self._factors_fit:
            self._hand_over(near.failure)
            return
        from backsolve.linalg.amg.hierarchy import NotConverged

        try:
            with phase("Setting up multigrid"):
                self._multigrid, self._scales = owner.multigrid(values, None if near is None else near._multigrid)
        except NotConverged as error:
            self._hand_over(str(error))

    @property
    def _factors_fit(self) -> bool:
        """Whether there is room for them at an iterate and at a trial step, of which the first may be held already."""
        return (1.2 if self._follows_factors else 2.2) * self._owner.estimates[0].bytes < self._owner.free_memory()

    def _hand_over(self, failure: str) -> None:
        """Factor the matrix, or raise if there is no room for that."""
        with self._lock:
            if self._factor is not None:
                return
            if not self._factors_fit:
                raise SolveError(
                    f"multigrid cannot solve the equation, because {failure}. Its factors would need about"
                    f" {2e-9 * self._owner.estimates[0].bytes:.3g} GB, which is more than is free; use a coarser mesh"
                )
            with phase("Factoring the equation"):
                self._factor, self._multigrid, self.failure = self._owner.factored(self.values), None, failure
            self._owner.failure = failure

    def solve(self, rhs: Array, transposed: bool = False, guess: Array | None = None) -> Array:
        """The unknowns that have a Dirichlet value have rows of the identity, and so need no solve."""
        from backsolve.linalg.amg.hierarchy import NotConverged

        if (multigrid := self._multigrid) is not None:
            try:
                return self._iterate(multigrid, rhs, transposed, guess)
            except NotConverged as error:
                self._hand_over(str(error))
        assert self._factor is not None
        return self._factor.solve(rhs, transposed)

    def _iterate(self, multigrid: "MultigridSolver", rhs: Array, transposed: bool, guess: Array | None) -> Array:
        order, scales, (direct, expected) = self._owner.order, self._scales[:, None], self._owner.estimates
        solution, held = np.array(rhs, dtype=float, order="C").reshape(len(rhs), -1), self._owner.held
        held.begin()
        given, transposed = solution.take(order, axis=0), transposed and not multigrid.hierarchy.symmetric
        given *= scales
        given, scales = held.collected(given), scales[: held.own]
        if self.recalls and guess is None and given.shape[1] <= multigrid.FEW:
            each = [self._recalled.setdefault((i, transposed), _Recalled()) for i in range(given.shape[1])]
            found = np.transpose([r.solve(multigrid, b, transposed) for r, b in zip(each, given.T, strict=True)])
        else:
            start = None if guess is None else guess.reshape(solution.shape).take(order[: held.own], axis=0) / scales
            found = multigrid.solve(given, transposed, start)
        solution[order] = held.extended(np.multiply(found, scales, out=found))
        self._solves += multigrid.passes(given.shape[1])
        lost = multigrid.cycles * expected.cycle - self._solves * max(direct.solve, 2.0 * expected.solve)
        if lost > direct.set_up and self._factors_fit:
            self._hand_over(f"multigrid converged slowly, in up to {multigrid.iterations} iterations")
        return solution.reshape(rhs.shape)


@dataclass(eq=False)
class _Recalled:
    """Starts each solve from the combination of earlier solutions whose residual is least (Fischer 1998)."""

    count: int = 0
    vectors: Array | None = None
    """The solutions, and their images under the matrix, which are orthonormal."""

    def solve(self, multigrid: "MultigridSolver", rhs: Array, transposed: bool) -> Array:
        if self.vectors is None:
            self.vectors = np.empty((2, _RECALLED, len(rhs)))
        (solutions, images), matrix = self.vectors[:, : self.count], multigrid.matrix
        guess = (images @ rhs) @ solutions
        found = multigrid.solve(rhs, transposed, guess if self.count else None)
        if self.count == _RECALLED:
            self.count, guess, solutions, images = 0, 0.0 * guess, solutions[:0], images[:0]
        change = found - guess
        image = (matrix.T if transposed else matrix) @ change
        shares = images @ image
        change, image = change - shares @ solutions, image - shares @ images
        if (size := np.linalg.norm(image)) > 0.0:
            self.vectors[:, self.count] = change / size, image / size
            self.count += 1
        return found
