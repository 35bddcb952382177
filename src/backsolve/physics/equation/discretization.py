"""The discrete equations h(u, m) = 0 and their sparse derivatives, at any state.

A state is (nodes, experiments), and matrices act on it flattened. At a fixed node h = u − g, and all other rows
see g in place of u there, so h_u is symmetric where the equation is.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.inverse.linearization import Curvature
from backsolve.linalg.assembly import Pattern
from backsolve.mesh.basis import Basis
from backsolve.mesh.parts import assemble
from backsolve.mesh.quadrature import Quadrature
from backsolve.mesh.space import Space
from backsolve.physics.equation.form import Densities, Form, QuadratureValues
from backsolve.physics.equation.transient.time import STATE
from backsolve.physics.equation.weak_form import WeakForm


class Discretization:
    """A weak form, the bases of its state and unknowns, and their sparsity patterns.

    It holds all that does not change with the state or the parameter. A subdomain may lack some of the forms, so it
    takes the kind of its equation from the `whole`.
    """

    def __init__(
        self, weak: WeakForm, space: Space, bases: dict[str, Basis], whole: "Discretization | None" = None
    ) -> None:
        self.weak, self.space, self.basis = weak, space, weak.basis
        self.bases = {STATE: weak.basis, **bases}
        self.shape = weak.basis.size, weak.experiments
        self.whole: WeakForm = weak if whole is None else whole.weak
        forms = self.whole.forms
        self.linear = all(form.linear for form in forms)
        self.symmetric = len(weak.basis.fields) == 1 and not weak.stabilized and all(form.symmetric for form in forms)
        """Whether h_u is known to be. That of a system is looked at when it is factored."""
        self.groups: Indices = np.arange(weak.experiments)
        """For each experiment, which of the distinct matrices h_u is its own."""
        if self.linear:
            differing = [v for s, v in weak.by_experiment.items() if any(s in form.in_matrix for form in forms)]
            columns = np.column_stack([np.zeros(weak.experiments), *differing])
            self.groups = np.unique(columns, axis=0, return_inverse=True)[1].ravel()
        self._patterns: dict[tuple[Basis, Basis], Pattern] = {}

    def pattern(self, test: Basis, trial: Basis) -> Pattern:
        """The sparsity pattern of a matrix between two bases."""
        if test is trial:
            return test.pattern
        if (test, trial) not in self._patterns:
            self._patterns[test, trial] = Pattern(test.unknowns, trial.unknowns, (test.size, trial.size))
        return self._patterns[test, trial]

    def blocks(
        self,
        forms: Iterable[tuple[Form, QuadratureValues]],
        derivative: Callable[[Form, QuadratureValues], Densities],
    ) -> dict[tuple[str, str], Array]:
        """The values, on its pattern, of each block that this derivative of the forms touches."""
        blocks: dict[tuple[str, str], Array] = {}
        for form, values in forms:
            for piece in values.pieces():
                grouped: dict[tuple[str, str], dict[tuple[int, int], Array]] = defaultdict(dict)
                for ((row, a), (column, b)), density in derivative(form, piece).items():
                    grouped[row, column][a, b] = density
                for (row, column), group in grouped.items():
                    test, trial = (self.bases.get(name, self.basis) for name in (row, column))  # a rate is a state
                    pattern = self.pattern(test, trial)
                    if (row, column) not in blocks:
                        blocks[row, column] = pattern.zeros()
                    piece.rule.assemble(pattern, test, trial, group, blocks[row, column])
        return blocks

    @cached_property
    def _fixed_entries(self) -> tuple[Indices, Array]:
        """The entries of the state's pattern in a Dirichlet row or column, and the identity's values there."""
        pattern, fixed = self.basis.pattern, self.weak.fixed
        rows = np.repeat(np.arange(self.basis.size, dtype=np.int32), np.diff(pattern.indptr))
        touched = np.flatnonzero(fixed[rows] | fixed[pattern.indices])
        return touched, (rows[touched] == pattern.indices[touched]) * 1.0

    def constrain(self, values: Array) -> Array:
        """Make the rows and columns of fixed nodes those of the identity."""
        entries, replacements = self._fixed_entries
        values[entries] = replacements
        return values

    def laplacian(self) -> Array:
        """The values of −Δ for each field, with a little of the mass matrix for one that has no Dirichlet value."""
        whole, basis = self.whole, self.basis
        shift, symbols = float(np.ptp(whole.mesh.points, axis=0).max()) ** -2, whole.symbols
        held = np.bincount(whole.basis.field_of, whole.fixed) > 0
        densities = {(a, a): 1.0 for a in symbols.gradient_components}
        densities |= {(a, a): shift for a, fixed in zip(symbols.value_components, held, strict=True) if not fixed}
        return np.asarray(assemble(Quadrature.on_cells(basis.mesh, whole.order), basis, densities).data)

    def with_fixed_values(self, state: Array) -> Array:
        """The state with the Dirichlet values put in."""
        return np.where(self.weak.fixed[:, None], self.weak.dirichlet_values, state)

    def join(self, blocks: list[Sparse], square: bool) -> Sparse:
        """One matrix on the flattened state from one for each experiment; if `square`, in its columns too."""
        count = len(blocks)
        if count == 1:
            return blocks[0]
        order = np.arange(self.basis.size * count).reshape(count, -1).T.ravel()
        if square:
            return sparse.block_diag(blocks, format="csr")[order][:, order]
        return sparse.vstack(blocks, format="csr")[order]


class DiscreteEquations:
    """h(u, m) and its derivatives at one state and parameter, each computed when first asked for."""

    def __init__(
        self, discretization: Discretization, state: Array, parameter: Array, experiments: slice = slice(None)
    ) -> None:
        """`state` has a column for each of `experiments`."""
        self._discretization, self._weak, self._given = discretization, discretization.weak, state
        self._parts = {name: parameter[where] for name, where in discretization.space.slices.items()}
        self._loads, self._fixed_values = (
            np.broadcast_to(array, discretization.shape)[:, experiments]
            for array in (self._weak.loads, self._weak.dirichlet_values)
        )
        self._state = np.where(self._weak.fixed[:, None], self._fixed_values, state)
        self._numbers = range(discretization.shape[1])[experiments]
        _, self._leaders, self.groups = np.unique(
            discretization.groups[experiments], return_index=True, return_inverse=True
        )

    def values(self, form: Form) -> Iterator[QuadratureValues]:
        """The symbols at the points of any form, for each experiment."""
        return (next(self._forms(index, forms=[form]))[1] for index in range(self._state.shape[1]))

    def _forms(
        self, index: int, adjoint: Array | None = None, column: Array | None = None, forms: list[Form] | None = None
    ) -> Iterator[tuple[Form, QuadratureValues]]:
        """Each form, with its symbols' values for one experiment's adjoint, and its state or another `column`."""
        symbols, basis = self._weak.symbols, self._discretization.basis
        column, given = (
            self._state[:, index] if column is None else column,
            self._weak.of_experiment(self._numbers[index]),
        )
        sources: dict[Any, tuple[Basis, Array, int]] = {s: (basis, column, a) for a, s in enumerate(symbols.state)}
        sources |= {s: (self._discretization.bases[name], self._parts[name], 0) for name, s in symbols.unknowns.items()}
        if adjoint is not None:
            sources |= {s: (basis, adjoint, a) for a, s in enumerate(symbols.test)}
        return ((form, QuadratureValues(form, sources, given)) for form in forms or self._weak.forms)

    def _matrix(self, blocks: dict[tuple[str, str], Array], rows: list[str], columns: list[str]) -> Sparse:
        """The block matrix of these variables, with zeros in the rows and columns of Dirichlet nodes."""

        def one(row: str, column: str) -> Sparse:
            test, trial = self._discretization.bases[row], self._discretization.bases[column]
            if (row, column) not in blocks:
                return sparse.csr_array((test.size, trial.size))
            pattern, values = self._discretization.pattern(test, trial), blocks[row, column]
            if row == STATE:
                values[np.repeat(self._weak.fixed, np.diff(pattern.indptr))] = 0.0
            if column == STATE:
                values[self._weak.fixed[pattern.indices]] = 0.0
            return pattern.matrix(values)

        if len(rows) == len(columns) == 1:
            return one(rows[0], columns[0])
        return sparse.block_array([[one(row, column) for column in columns] for row in rows], format="csr")

    def _integrals(self, index: int, column: Array | None = None) -> Array:
        """The forms' sum against each test function, for one experiment's state or a `column` of zeros."""
        total = np.zeros(len(self._state))
        for form, values in self._forms(index, column=column):
            if column is None or not form.homogeneous:
                form.integrate(self._discretization.basis, values, total)
        return total

    @cached_property
    def _unconstrained_jacobians(self) -> list[Array]:
        each = (self._discretization.blocks(self._forms(index), Form.elliptic_jacobian) for index in self._leaders)
        return [blocks[STATE, STATE] if blocks else self._discretization.basis.pattern.zeros() for blocks in each]

    @cached_property
    def jacobians(self) -> list[Array]:
        """The values of h_u on its pattern, for each of the `groups` of experiments that share it."""
        return [self._discretization.constrain(values.copy()) for values in self._unconstrained_jacobians]

    @cached_property
    def residual(self) -> Array:
        """h, as (nodes, experiments)."""
        every, pattern = range(self._state.shape[1]), self._discretization.basis.pattern
        if self._discretization.linear:
            inner, zero = np.empty(self._state.shape), np.zeros(len(self._state))
            for group, values in enumerate(self._unconstrained_jacobians):
                members = slice(None) if len(self._leaders) == 1 else self.groups == group
                inner[:, members] = pattern.matrix(values) @ self._state[:, members]
            inner += np.column_stack([self._integrals(i, zero) for i in (every if self._weak.by_experiment else [0])])
        else:
            inner = np.column_stack([self._integrals(index) for index in every])
        return np.where(self._weak.fixed[:, None], self._given - self._fixed_values, inner - self._loads)

    @cached_property
    def state_jacobian(self) -> Sparse:
        """h_u, on the flattened state."""
        matrices = [self._discretization.basis.pattern.matrix(values) for values in self.jacobians]
        return self._discretization.join([matrices[group] for group in self.groups], square=True)

    def _blocks_by_experiment(
        self, derivative: Callable[[Form, QuadratureValues], Densities], adjoint: Array | None = None
    ) -> Iterator[Any]:
        """The assembled blocks of one derivative of the forms, for each experiment in turn."""
        for index in range(self._state.shape[1]):
            multiplier = None if adjoint is None else np.where(self._weak.fixed, 0.0, adjoint[:, index])
            yield self._discretization.blocks(self._forms(index, multiplier), derivative)

    @cached_property
    def parameter_jacobian(self) -> Sparse:
        """h_m, with a row for each entry of the flattened state."""
        each = self._blocks_by_experiment(lambda form, values: form.parameter_jacobian(values))
        return self._discretization.join(
            [self._matrix(blocks, [STATE], list(self._parts)) for blocks in each], square=False
        )

    def curvature(self, adjoint: Array) -> Curvature:
        """Products with the Hessian of λᵀh from its densities, on flat states."""
        fixed, bases, slices = self._weak.fixed, self._discretization.bases, self._discretization.space.slices
        densities = [
            [
                (piece.rule, form.hessian(piece))
                for form, values in self._forms(index, np.where(fixed, 0.0, multiplier))
                for piece in values.pieces()
            ]
            for index, multiplier in enumerate(adjoint.T)
        ]

        def product(state_change: Array, change: Array) -> tuple[Array, Array]:
            state_part, parameter_part = np.zeros(self._state.shape), np.zeros_like(change)
            for index, column in enumerate(state_change.reshape(state_part.shape).T):
                given = {STATE: np.where(fixed, 0.0, column)} | {name: change[at] for name, at in slices.items()}
                images = {STATE: state_part[:, index]} | {name: parameter_part[at] for name, at in slices.items()}
                for rule, entries in densities[index]:
                    both = entries | {(second, first): density for (first, second), density in entries.items()}
                    at_points = {
                        v: rule.evaluate(bases[v[0]], given[v[0]], v[1]) for v in {second for _, second in both}
                    }
                    sums: dict[str, dict[int, Any]] = defaultdict(lambda: defaultdict(float))
                    for ((name, component), second), density in both.items():
                        sums[name][component] = sums[name][component] + density * at_points[second]
                    for name, components in sums.items():
                        rule.integrate(bases[name], components, images[name])
            state_part[fixed] = 0.0
            return state_part.ravel(), parameter_part

        return product

    def hessian_blocks(self, adjoint: Array) -> tuple[Sparse, Sparse, Sparse]:
        """The uu, um and mm blocks of the Hessian of λᵀh."""
        names, state, mixed, parameter_block = list(self._parts), [], [], 0
        for blocks in self._blocks_by_experiment(lambda form, values: form.hessian(values), adjoint):
            state.append(self._matrix(blocks, [STATE], [STATE]))
            mixed.append(self._matrix(blocks, [STATE], names))
            parameter_block = parameter_block + self._matrix(blocks, names, names)
        return (
            self._discretization.join(state, square=True),
            self._discretization.join(mixed, square=False),
            parameter_block,
        )
