"""The Galerkin projection of an equation's linearization onto a coarse grid that is laid over its mesh.

It is made from the fine matrices alone, so it serves any mesh and any data that were given as arrays. A steady equation
is a sequence of one step.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.inverse.source_problem import MOST_COUPLED, SourceProblem
from backsolve.linalg.direct.multifrontal import Solver, factored
from backsolve.linalg.grid_transfer import galerkin, prolongation_of_fields
from backsolve.parallel.domain_sums import DomainSums
from backsolve.physics.equation.discretization import Discretization
from backsolve.physics.equation.forward import ExperimentSolvers
from backsolve.physics.equation.transient.stepper import AdjointSweep, Stencils, StepLinearization


@dataclass(frozen=True, eq=False)
class FineStep:
    """One step's linearized equations. What is the same object as in the step before is projected only once.

    Attributes:
        linearization: A time step's Jacobians, or None for a steady equation.
        matrices: Gives the values of ∂F/∂u[n] for each group of experiments. An empty list means the identity.
        sources: The terms of ∂F/∂m, each an amplitude and a matrix.
        reading: The rows of the data that this step adds to, and the matrix that gives them; or None.
    """

    linearization: StepLinearization | None
    matrices: Callable[[], list[Array]]
    sources: list[tuple[float, Sparse]]
    reading: tuple[Indices, Sparse] | None


class ProjectedEquation:
    """The `CoarseSensitivity` of an equation. Its state has those of the steps that are read, end to end."""

    def __init__(
        self,
        discretization: Discretization,
        steps: Iterable[FineStep],
        lines: Sequence[Array],
        variables: Sparse,
        data: int,
        stencils: Stencils | None = None,
        groups: Indices | None = None,
        sums: DomainSums | None = None,
    ) -> None:
        """The `sums` of a subdomain add the projections of all, so that each rank has the whole's."""
        sums = sums or DomainSums()
        basis, experiments = discretization.basis, discretization.shape[1]
        fields = np.where(discretization.weak.fixed, -1, basis.field_of)
        states, self._positions = prolongation_of_fields(lines, basis.points, fields, sums)
        flat = states if experiments == 1 else sparse.kron(states, sparse.eye_array(experiments), format="csr")
        self._shape, self._stencils, self._groups = (states.shape[1], experiments), stencils or {}, groups
        self._size, self._order = variables.shape[1], max((w.shape[1] - 1 for w in self._stencils.values()), default=0)
        self._steps: list[tuple[StepLinearization, list[tuple[float, Sparse]]]] = []
        self._read: list[int] = []
        last: FineStep | None = None
        known: Mapping[int, Sparse] = {}
        blocks = []
        for number, step in enumerate(steps):
            if last is None or step.linearization is not last.linearization:
                fine = [basis.pattern.matrix(values) for values in step.matrices()] or [
                    sparse.eye_array(basis.size).tocsr()
                ]
                self._matrices = [sums.added(galerkin(states, each, states)) for each in fine]
                solvers: list[Solver] = [factored(each, self._positions) for each in self._matrices]
                earlier = {} if step.linearization is None else step.linearization.lagged
                lagged = {kind: [galerkin(states, a, states) for a in each] for kind, each in earlier.items()}
                linearization = StepLinearization(solvers, lagged)
            known = {
                id(b): known[id(b)] if id(b) in known else sums.added(galerkin(flat, b, variables))
                for _, b in step.sources
            }
            self._steps.append((linearization, [(amplitude, known[id(b)]) for amplitude, b in step.sources]))
            if step.reading is not None:
                rows, seen = step.reading[0], sums.added(step.reading[1] @ flat).tocoo()
                blocks.append(sparse.csr_array((seen.data, (rows[seen.row], seen.col)), shape=(data, flat.shape[1])))
                self._read.append(number)
            last = step  # which keeps the objects behind the known identities alive
        self.observation = blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")

    def forward(self, changes: Array) -> Array:
        shape, window, found = (*self._shape, changes.shape[1]), (), []
        images: dict[int, Array] = {}
        for number, (linearization, sources) in enumerate(self._steps[: self._read[-1] + 1]):
            images = {id(b): images[id(b)] if id(b) in images else (b @ changes).reshape(shape) for _, b in sources}
            rhs = np.zeros(shape)
            for amplitude, source in sources:
                rhs -= amplitude * images[id(source)]
            linearization.subtract_past(rhs, self._stencils, number, window)
            state = ExperimentSolvers(linearization.factors, len(rhs), self._groups).solve(rhs)
            window = (state, *window[: self._order])  # type: ignore[assignment]
            if number in self._read:
                found.append(state.reshape(-1, changes.shape[1]))
        return np.vstack(found)

    def adjoint(self, loads: Array) -> Array:
        width = loads.shape[1]
        by_step = dict(zip(self._read, loads.reshape(len(self._read), *self._shape, width), strict=True))
        if not self._stencils:
            (linearization, ((_, source),)), rhs = self._steps[0], by_step[0]
            adjoint = ExperimentSolvers(linearization.factors, len(rhs), self._groups).solve(rhs, True)
            return np.asarray(-source.T @ adjoint.reshape(-1, width))
        sweep, total = AdjointSweep(self._stencils, self._order, np.empty(0, int)), np.zeros((self._size, width))
        sums: dict[int, tuple[Sparse, Array]] = {}
        for number in range(max((n for n, each in by_step.items() if each.any()), default=-1), -1, -1):
            linearization, sources = self._steps[number]
            given = by_step[number].copy() if number in by_step else np.zeros((*self._shape, width))
            adjoint = sweep.step(number, linearization, given).reshape(-1, width)
            earlier, sums = sums, {}
            for amplitude, source in sources:  # a matrix that stays the same is applied once, to the sum
                sums[id(source)] = source, amplitude * adjoint + earlier.pop(id(source), (source, 0.0))[1]
            for source, summed in earlier.values():
                total += source.T @ summed
        return sum((source.T @ summed for source, summed in sums.values()), total)

    def source_problem(self, normal: Sparse) -> SourceProblem | None:
        count = self._shape[1]
        if self._stencils or count > MOST_COUPLED:
            return None
        groups = np.arange(count) % len(self._matrices) if self._groups is None else self._groups
        units = (sparse.coo_array(([1.0], ([e], [e])), shape=(count, count)) for e in range(count))
        operator = sum(
            sparse.kron(self._matrices[g], unit, format="csr") for g, unit in zip(groups, units, strict=True)
        )
        positions = self._positions.repeat(count, axis=0)
        return SourceProblem.steady(operator, -self._steps[0][1][0][1], normal, positions, positions)
