"""A steady equation whose domain is cut among the ranks, for the methods in the reduced space.

Each rank assembles the terms of its own cells, and holds the state on their nodes alone. Its solver takes a rank's
terms of a right-hand side, and gives the solution on all its nodes. So the forward solver and the adjoint method run
as they do on a whole domain, and a rank's data and derivatives are its terms of the whole's.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Operator, Sparse
from backsolve.errors import SolveError
from backsolve.inverse.model import CoarseSensitivity, Sampling
from backsolve.limits import free_memory
from backsolve.linalg.amg.coarsening import submatrix
from backsolve.linalg.direct.multifrontal import PivotError, Solver
from backsolve.linalg.shared_matrix import assembled
from backsolve.linalg.shared_solvers import petsc_is_asked_for, share_unknowns, shared_factors
from backsolve.mesh.parts import NodePart
from backsolve.mesh.space import Part
from backsolve.mesh.subdomain import SummedPart
from backsolve.parallel import ranks, threads
from backsolve.parallel.domain_sums import RankSums
from backsolve.parallel.halo import Halo, RankHalo, row_range
from backsolve.physics.equation.discretization import DiscreteEquations
from backsolve.physics.equation.forward import ForwardSolver, SteadyLinearization
from backsolve.physics.equation.state_solvers import TOLERANCE, StateSolvers
from backsolve.physics.equation.subdomain import Subdomain

Call = TypeVar("Call", bound=Callable[..., Any])

_SINGULAR = 1e13  # the growth in a trial solve, as for the factors of a system in one process


class SubdomainSolvers(StateSolvers):
    """Makes the solvers for the sum of the ranks' matrices. What it estimates is for the whole domain."""

    def __init__(self, subdomain: Subdomain, whole: StateSolvers) -> None:
        super().__init__(subdomain.discretization)
        self.estimates, self.iterates, self._keys = whole.estimates, True, subdomain.unknowns
        order, self.held = share_unknowns(self._keys[self.order], whole.size)
        self.order, self._whole = self.order[order], whole
        self._lattice = whole.lattice_of(self._keys[self.order[: self.held.own]])

    @cached_property
    def _halo(self) -> RankHalo:
        """The ghosts of any matrix on the pattern."""
        return assembled(self._terms(self._basis.pattern.zeros() + 1.0), self._rows)[1]

    @property
    def _rows(self) -> RankHalo:
        assert isinstance(self.held, RankHalo)
        return self.held

    def _terms(self, values: Array) -> Sparse:
        return submatrix(self._basis.pattern.matrix(values), self.order, np.ones(len(self.order)), 0.0)

    def _summed(self, terms: Sparse) -> tuple[Sparse, Halo]:
        return assembled(terms, self._rows, self._halo)

    def __call__(self, values: Array, near: Solver | None = None) -> Solver:
        ranks.agree("a matrix to solve with")
        return self.factored(values) if petsc_is_asked_for() else super().__call__(values, near)

    def factored(self, values: Array) -> Solver:
        order, own = self.order, self.held.own
        rows = self._halo.globalized(row_range(self._summed(self._terms(values))[0], 0, own))
        trial = abs(rows).sum(axis=1) * np.random.default_rng(0).uniform(0.5, 1.0, own)
        try:
            solver = shared_factors(rows, self._rows, self._whole.positions[self._keys[order[:own]]], TOLERANCE)
            if self.held.any(not np.abs(solver.solve(trial)).max(initial=0.0) < _SINGULAR):
                raise PivotError(0)
        except PivotError:
            raise SolveError(
                "the forward problem is singular. It needs a Dirichlet or Robin condition, or a reaction, and a"
                " coefficient that is not zero"
            ) from None
        return _OnSubdomain(solver, order, self.held)

    def free_memory(self) -> float:
        return min(ranks.allgather(free_memory()))


class _OnSubdomain:
    """A solver for the ranks' own rows, as one for all that a rank holds."""

    def __init__(self, solver: Solver, order: Indices, held: Halo) -> None:
        self._solver, self._order, self._held = solver, order, held

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        self._held.begin()
        solution = np.array(rhs, dtype=float)
        solution[self._order] = self._held.extended(
            self._solver.solve(self._held.collected(rhs[self._order]), transposed)
        )
        return solution


def _alone(call: Call) -> Call:
    """Threads would mix up the messages of their solves."""

    @wraps(call)
    def on_one_thread(*given: Any) -> Any:
        with threads.alone():
            return call(*given)

    return on_one_thread  # type: ignore[return-value]


class CutEquation:
    """This rank's subdomain of an equation, and its solvers. Making it is collective."""

    def __init__(self, whole: ForwardSolver) -> None:
        with ranks.together("a subdomain"):
            subdomain = Subdomain(whole.discretization, ranks.rank(), ranks.count())
        guess = None if whole.guess is None else whole.guess[subdomain.unknowns]
        solvers = SubdomainSolvers(subdomain, whole.solvers)
        self.whole, self.unknowns, self.entries = whole, subdomain.unknowns, subdomain.entries
        self.forward = ForwardSolver(subdomain.discretization, guess, whole.advection, solvers, RankSums())
        self.states, self.once = subdomain.states, np.repeat(subdomain.counted, whole.discretization.shape[1])
        """The entries of the whole's flattened state that this rank holds, and those of them that it accounts for."""
        self.parts: dict[str, Part] = {
            name: SummedPart(part, *subdomain.parts[name])
            for name, part in whole.discretization.space.parts.items()
            if isinstance(part, NodePart) and part.kind == "nodes"
        }

    def responder(self, sampling: Sampling) -> Callable[[Array, Any], "CutResponse"]:
        """The function (m, its previous response) → this rank's terms of the response."""
        own = sampling.matrix[:, self.states] @ sparse.diags_array(1.0 * self.once)
        local = replace(sampling, matrix=own.tocsr())
        return lambda parameter, previous: CutResponse(self, parameter, local, previous)


class CutResponse:
    """A rank's terms of a response, as functions of the whole parameter."""

    @_alone
    def __init__(self, cut: CutEquation, parameter: Array, sampling: Sampling, previous: "CutResponse | None") -> None:
        self._cut, self._parameter = cut, parameter
        self._local: SteadyLinearization
        self._local = SteadyLinearization(cut.forward, parameter[cut.entries], sampling, previous and previous._local)
        self.predicted = self._local.predicted

    def _extended(self, terms: Array) -> Array:
        whole = np.zeros((len(self._parameter), *terms.shape[1:]))
        whole[self._cut.entries] = terms
        return whole

    @_alone
    def apply(self, change: Array) -> Array:
        return self._local.apply(change[self._cut.entries])

    @_alone
    def transpose(self, weights: Array) -> Array:
        return self._extended(self._local.transpose(weights))

    @_alone
    def apply_block(self, changes: Array) -> Array:
        return self._local.apply_block(changes[self._cut.entries])

    @_alone
    def transpose_block(self, weights: Array) -> Array:
        return self._extended(self._local.transpose_block(weights))

    @_alone
    def hessian(self, misfit_gradient: Array) -> Callable[[Array, Operator], Array]:
        action = _alone(self._local.hessian(misfit_gradient))
        return lambda change, misfit_hessian: self._extended(action(change[self._cut.entries], misfit_hessian))

    def projected(self, lines: Sequence[Array], variables: Sparse) -> CoarseSensitivity:
        """The whole's coarse sensitivity, on every rank."""
        return self._local.projected(lines, variables[self._cut.entries])

    @cached_property
    def _state(self) -> Array:
        """The whole state, on every rank."""
        whole = np.zeros(self._cut.whole.discretization.shape)
        whole.reshape(-1)[self._cut.states] = self._local.state.ravel() * self._cut.once
        return ranks.allreduce(whole, "the state")

    def notes(self) -> tuple[str, ...]:
        whole = self._cut.whole
        equations = DiscreteEquations(whole.discretization, self._state, self._parameter)
        return whole.advection.notes(equations.values) + self._cut.forward.solvers.notes()

    def states(self) -> dict[str, Array]:
        return self._cut.whole.discretization.weak.states.shown(self._state)
