"""The chain rule from several models' linear observations z(m) to the data d = g(z, m).

With x = (z, m), X = dx/dm = (J; I) and G = ∂g/∂x, the sensitivity is G X. For the misfit's gradient w by the data and
its Hessian W, the reduced Hessian is Xᵀ (GᵀWG + Σ wᵢ ∂²gᵢ/∂x²) X, plus each model's own second derivatives at Gᵀw.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Operator, Sparse
from backsolve.inverse.chained import ChainedSensitivity
from backsolve.inverse.correlation import Correlation
from backsolve.inverse.model import (
    BlockProducts,
    CoarseSensitivity,
    DataFunction,
    DenseSensitivity,
    HasNotes,
    HasStates,
    Model,
    Projectable,
    Response,
    Sampling,
    SecondOrder,
)

if TYPE_CHECKING:
    from backsolve.inverse.source_problem import SourceProblem


@dataclass(frozen=True, eq=False)
class Member:
    """One model, with its linear observations, its entries of m, and its rows of z."""

    model: Model
    sampling: Sampling
    unknowns: Indices
    rows: slice


@dataclass(frozen=True, eq=False)
class DataSet:
    """The `outer` function of some entries of x, which belong to one member. None stands for the entries themselves."""

    entries: Indices
    outer: DataFunction | None


@dataclass(frozen=True, eq=False)
class _StackedSensitivity:
    """A `CoarseSensitivity` whose states are those of its `parts`, end to end, and then the variables themselves."""

    parts: Sequence[CoarseSensitivity]
    observation: Sparse

    def forward(self, changes: Array) -> Array:
        return np.vstack([*(part.forward(changes) for part in self.parts), changes])

    def adjoint(self, loads: Array) -> Array:
        *each, own = np.split(loads, np.cumsum([part.observation.shape[1] for part in self.parts]))
        return sum((part.adjoint(load) for part, load in zip(self.parts, each, strict=True)), own)

    def source_problem(self, normal: Sparse) -> "SourceProblem | None":
        count = self.parts[0].observation.shape[1]
        return None if normal[count:].nnz else self.parts[0].source_problem(normal[:count, :count])


class JointResponse:
    """The response of several data sets. It has second derivatives if all the members' responses have."""

    def __init__(
        self,
        members: Sequence[Member],
        sets: Sequence[DataSet],
        correlation: Correlation,
        parameter: Array,
        previous: Response | None,
    ) -> None:
        earlier = [each for _, each in previous._each] if isinstance(previous, JointResponse) else [None] * len(members)
        self._each: list[tuple[Member, Response]] = [
            (member, member.model.respond(parameter[member.unknowns], member.sampling, last))
            for member, last in zip(members, earlier, strict=True)
        ]
        self._sets, self._correlation, self._count = sets, correlation, members[-1].rows.stop
        self._x = np.concatenate([*(response.predicted for _, response in self._each), parameter])
        data = [self._x[s.entries] if s.outer is None else s.outer.value(self._x[s.entries]) for s in sets]
        self._ends = np.cumsum([len(each) for each in data])
        self.predicted = correlation.decorrelate(np.concatenate(data))
        if all(isinstance(response, SecondOrder) for _, response in self._each):
            self.hessian = self._hessian

    def notes(self) -> tuple[str, ...]:
        return tuple(note for _, each in self._each if isinstance(each, HasNotes) for note in each.notes())

    def states(self) -> dict[str, Array]:
        """Those of the model, if there is only one."""
        return self._each[0][1].states() if isinstance(self._each[0][1], HasStates) and len(self._each) == 1 else {}

    def _picks(self, entries: Indices) -> Sparse:
        return sparse.eye_array(len(self._x), format="csr")[entries]

    @cached_property
    def _outer(self) -> Sparse:
        """G, but for the correlation."""
        each = [
            self._picks(s.entries) if s.outer is None else s.outer.jacobian(self._x[s.entries]) @ self._picks(s.entries)
            for s in self._sets
        ]
        return sparse.vstack(each, format="csr")

    def _to_data(self, change: Array) -> Array:
        """G δx"""
        return self._correlation.whiten(self._outer @ change)

    def _from_data(self, weights: Array) -> Array:
        """Gᵀ w"""
        return np.asarray(self._outer.T @ self._correlation.whiten(weights, transposed=True))

    def apply(self, change: Array) -> Array:
        """The sensitivity times a vector, or times each column of a block."""
        moved = [_times(response, change[member.unknowns], False) for member, response in self._each]
        return self._to_data(np.concatenate([*moved, change]))

    def transpose(self, weights: Array) -> Array:
        """Its transpose times a vector, or times each column of a block."""
        by_x = self._from_data(weights)
        total = by_x[self._count :]
        for member, response in self._each:
            if by_x[member.rows].any():
                total[member.unknowns] += _times(response, by_x[member.rows], True)
        return total

    apply_block, transpose_block = apply, transpose

    def projected(self, lines: Sequence[Array], variables: Sparse) -> CoarseSensitivity | None:
        """The members' coarse sensitivities as one. Correlated errors would make its observation operator dense."""
        each = [
            response.projected(lines, variables[member.unknowns]) if isinstance(response, Projectable) else None
            for member, response in self._each
        ]
        if self._correlation or len(parts := [part for part in each if part is not None]) < len(each):
            return None
        inner = sparse.block_diag([*(part.observation for part in parts), variables], format="csr")
        return _StackedSensitivity(parts, (self._outer @ inner).tocsr())

    def sensitivity(self) -> Any:
        """Jᵀ, if every member has its own at hand. Those in single precision are large, and are left as they are."""
        blocks: list[Any] = [
            each.sensitivity() if isinstance(each, DenseSensitivity) else None for _, each in self._each
        ]
        if any(block is None for block in blocks):
            return None
        plain = not self._correlation and not self._outer[:, self._count :].nnz
        if plain and all(block.dtype == ChainedSensitivity.dtype for block in blocks):
            unknowns = sparse.eye_array(len(self._x) - self._count, format="csc")
            pairs = zip(self._each, blocks, strict=True)
            return ChainedSensitivity([(unknowns[:, m.unknowns], b, self._outer[:, m.rows].T) for (m, _), b in pairs])
        total = self._outer[:, self._count :].toarray()
        for (member, _), block in zip(self._each, blocks, strict=True):
            total[:, member.unknowns] += self._outer[:, member.rows] @ np.asarray(block).T
        return self._correlation.whiten(total).T

    def _hessian(self, misfit_gradient: Array) -> Callable[[Array, Operator], Array]:
        by_x, curvature = self._from_data(misfit_gradient), sparse.csr_array((len(self._x),) * 2)
        by_set = np.split(self._correlation.whiten(misfit_gradient, transposed=True), self._ends[:-1])
        for each, weights in zip(self._sets, by_set, strict=True):
            if each.outer is not None:
                picks = self._picks(each.entries)
                curvature = curvature + picks.T @ each.outer.hessian(self._x[each.entries], weights) @ picks
        actions = [(m, r.hessian(by_x[m.rows])) for m, r in self._each if isinstance(r, SecondOrder)]

        def action(change: Array, misfit_hessian: Operator) -> Array:
            moved, total = np.append(np.zeros(self._count), change), np.zeros_like(change)

            def second_derivative() -> Array:
                return np.asarray(self._from_data(misfit_hessian(self._to_data(moved))) + curvature @ moved)

            def of_member(rows: slice, observed: Array) -> Array:
                """No data set joins two members, so the others' rows do not matter yet."""
                moved[rows] = observed
                return second_derivative()[rows]

            for member, inner in actions:
                total[member.unknowns] += inner(change[member.unknowns], partial(of_member, member.rows))
            return total + second_derivative()[self._count :]

        return action


def _times(response: Response, operand: Array, transposed: bool) -> Array:
    single = response.transpose if transposed else response.apply
    if operand.ndim == 1:
        return single(operand)
    if isinstance(response, BlockProducts):
        return (response.transpose_block if transposed else response.apply_block)(np.ascontiguousarray(operand))
    return np.transpose([single(column.copy()) for column in operand.T])
