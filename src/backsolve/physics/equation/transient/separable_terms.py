"""A linear equation, R ü + M u̇ + A u + f = loads with coefficients in m and t, as terms g(t) × (a matrix or a vector).

Only a term whose dependence on t does not factor out is assembled at every step. The derivative of Σ λᵀA u by m needs
of λ and u no more than the sums Σ λ_i u_j on the matrix's pattern, so it too costs one quadrature for all steps.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.errors import InputError
from backsolve.kernels.cache import kernel
from backsolve.mesh.quadrature import Quadrature
from backsolve.physics.equation.discretization import Discretization
from backsolve.physics.equation.form import Form, QuadratureValues
from backsolve.physics.equation.transient.stepper import require_storage
from backsolve.physics.equation.transient.time import STATE
from backsolve.physics.equation.transient.weak_form import TransientWeakForm

LOAD = "load"


@dataclass(frozen=True, eq=False)
class SeparableTerm:
    """A term `amplitude`[n] × value(m), whose value depends on t only if it `varies`.

    The value is a vector for a load, and else the entries of a matrix on the state's pattern.
    """

    discretization: Discretization
    weak: TransientWeakForm
    kind: str
    """The operand that the matrix multiplies, or LOAD."""
    forms: list[tuple[Form, int]]
    """Each gives the densities that multiply one component of u."""
    amplitude: Array
    varies: bool

    @property
    def unknown(self) -> bool:
        """Whether the term depends on an unknown."""
        return any(form.free & set(self.weak.symbols.unknowns.values()) for form, _ in self.forms)

    def _at(
        self, step: int, parameter: Array, sums: Array | None = None
    ) -> Iterator[tuple[Form, int, QuadratureValues]]:
        """Each form, its component of u, and its symbols' values at a step, for each piece of its rule.

        With `sums`, the test function's symbols stand for Σ λ_a u_b, or in a load for λ_a.
        """
        discretization, symbols = self.discretization, self.weak.symbols
        parameter = self.weak.present(step).apply(parameter)
        sources = {
            symbols.unknowns[n]: (discretization.bases[n], parameter[where], 0)
            for n, where in discretization.space.slices.items()
        }
        if sums is not None and self.kind == LOAD:
            sources |= {symbol: (discretization.basis, sums, a) for a, symbol in enumerate(symbols.test)}
        for form, b in self.forms:
            for piece in self.weak.quadrature_values(form, step, sources, {}).pieces():
                if sums is not None and self.kind != LOAD:
                    local = discretization.basis.pattern.local(sums, piece.rule.cells)
                    for a in form.components:
                        piece[symbols.test[a]] = piece.rule.moments(discretization.basis, local, a, b)
                yield form, b, piece

    def _add(self, total: Array, rule: Quadrature, b: int, densities: dict[int, Array]) -> None:
        basis = self.discretization.basis
        if self.kind == LOAD:
            rule.integrate(basis, densities, total)
        else:
            rule.assemble(basis.pattern, basis, basis, {(a, b): density for a, density in densities.items()}, total)

    def zeros(self) -> Array:
        return np.zeros(
            self.discretization.basis.size if self.kind == LOAD else len(self.discretization.basis.pattern.indices)
        )

    def value(self, step: int, parameter: Array) -> Array:
        """The assembled vector or matrix entries, without the amplitude."""
        total = self.zeros()
        for form, b, values in self._at(step, parameter):
            densities: dict[Any, Array] = form.residual(values)
            if self.kind == STATE and b in densities:
                form.require_elliptic({((STATE, b), (STATE, b)): densities[b]}, values)
            elif self.kind != LOAD and b in densities and b in self.weak.symbols.real_components:
                require_storage(densities[b], values)
            self._add(total, values.rule, b, densities)
        return total

    def _change(self, rule: Quadrature, change: Array, name: str) -> Array:
        """One unknown's part of δm, at the rule's points."""
        return rule.evaluate(self.discretization.bases[name], change[self.discretization.space.slices[name]])

    def tangent(self, step: int, parameter: Array, change: Array) -> Array:
        """The derivative of the value along δm."""
        total, change = self.zeros(), self.weak.present(step).apply(change)
        for form, b, values in self._at(step, parameter):
            densities: dict[int, Any] = defaultdict(float)
            for ((_, a), (name, _)), slope in form.parameter_jacobian(values).items():
                densities[a] = densities[a] + slope * self._change(values.rule, change, name)
            self._add(total, values.rule, b, densities)
        return total

    def cotangent(self, step: int, parameter: Array, sums: Array, change: Array | None = None) -> Array:
        """The gradient of sums · value by m, or with `change` its Hessian times that."""
        total, present = np.zeros_like(parameter), self.weak.present(step)
        change = None if change is None else present.apply(change)
        for form, _, values in self._at(step, parameter, sums):
            densities: dict[str, Any] = defaultdict(float)
            if change is None:
                for ((_, a), (name, _)), slope in form.parameter_jacobian(values).items():
                    densities[name] = densities[name] + slope * values[self.weak.symbols.test[a]]
            else:
                for ((name, _), (other, _)), second_derivative in form.hessian(values).items():
                    densities[name] = densities[name] + second_derivative * self._change(values.rule, change, other)
            for name, density in densities.items():
                own = total[self.discretization.space.slices[name]]
                values.rule.integrate(self.discretization.bases[name], {0: density}, own)
        return present.transpose(total)

    def jacobian(self, step: int, parameter: Array) -> Sparse:
        """The derivative by m of a load's vector, as a sparse matrix."""
        discretization = self.discretization
        forms = ((form, values) for form, _, values in self._at(step, parameter))
        found = discretization.blocks(forms, lambda form, values: form.parameter_jacobian(values))
        blocks = [
            discretization.pattern(discretization.basis, basis).matrix(found[STATE, name])
            if (STATE, name) in found
            else sparse.csr_array((discretization.basis.size, basis.size))
            for name, basis in ((name, discretization.bases[name]) for name in discretization.space.parts)
        ]
        whole = blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")
        return self.weak.present(step).chain(whole)


def separate_terms(discretization: Discretization, weak: TransientWeakForm) -> list[SeparableTerm]:
    """Split a linear equation into terms by kind and by factor of time.

    The matrix of the initial condition, the identity, is left out.
    """
    state, histories = weak.symbols.state, [weak.symbols.unknowns[name] for name in weak.histories.names]
    varying = [*weak.time_functions, *weak.space_time_functions, *histories]
    groups: dict[Any, list[tuple[Form, int]]] = defaultdict(list)
    operands = {STATE: dict(enumerate(state))} | weak.symbols.rates
    targets = [(kind, b, symbol) for kind, each in operands.items() for b, symbol in each.items()]
    at_rest = {symbol: sympy.S.Zero for _, _, symbol in targets}
    for form in weak.forms:
        first = form in weak.initial
        for kind, b, symbol in [*(each for each in targets if each[2] in form.free and not first), (LOAD, 0, None)]:
            by_timing: dict[Any, dict[int, Any]] = defaultdict(lambda: defaultdict(int))
            for a, whole in form.coefficients.items():
                part = whole.xreplace(at_rest) if symbol is None else whole.diff(symbol)
                for addend in sympy.Add.make_args(part) if part != 0 else ():
                    rest, factor = (
                        _separate(addend, set(weak.time_functions)) if kind == LOAD else (addend, sympy.S.One)
                    )
                    by_timing[factor, rest.has(*varying)][a] += rest
            for timing, term_coefficients in by_timing.items():
                groups[kind, first, *timing].append((weak.form(form.name, form.rule, term_coefficients), b))
    start = np.arange(weak.steps.count) == 0
    return [
        SeparableTerm(discretization, weak, kind, forms, _amplitude(factor, weak, start == first), varies)
        for (kind, first, factor, varies), forms in groups.items()
    ]


def _separate(expression: Any, time_functions: set[Any]) -> tuple[Any, Any]:
    """The expression as a product, whose second factor depends on t alone."""
    alone = [factor for factor in sympy.Mul.make_args(expression) if set() < factor.free_symbols <= time_functions]
    return sympy.Mul(*(f for f in sympy.Mul.make_args(expression) if f not in alone)), sympy.Mul(*alone)


def _amplitude(factor: Any, weak: TransientWeakForm, active: Array) -> Array:
    """A factor of time at each step, and zero where the term is not `active`."""
    exact = factor.xreplace({number: sympy.Float(number, 17) for number in factor.atoms(sympy.Float)})
    with np.errstate(all="ignore"):
        amplitude = np.where(
            active, sympy.lambdify(list(weak.time_functions), exact, "numpy")(*weak.time_functions.values()), 0.0
        )
    if not np.isfinite(amplitude).all():
        time = weak.steps.times[np.argmin(np.isfinite(amplitude))]
        shown = factor.subs({symbol: sympy.Symbol(symbol.name) for symbol in weak.time_functions})
        raise InputError(f"the equation's factor {shown} is not finite at t = {time:g}")
    return amplitude


@kernel
def add_products(indptr: Indices, indices: Indices, left: Array, right: Array, sums: Array) -> None:
    """sums[i, j] += left[i] · right[j], on a pattern."""
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            column, total = np.uint64(indices[entry]), 0.0
            for k in range(left.shape[1]):
                total += left[row, k] * right[column, k]
            sums[entry] += total
