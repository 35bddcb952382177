"""Strong advection: the cell Péclet number, and streamline-upwind Petrov-Galerkin (Brooks and Hughes 1982).

A field is carried by the velocity b = ∂r/∂∇u − ∂F/∂u and diffuses by κ, the mean diagonal of ∂F/∂∇u. With the metric
G = p² J⁻ᵀJ⁻¹ of a cell of degree p, SUPG adds ∫ τ (b·∇v) R, where R is the equation's residual and

    τ = (4 b·Gb + 144 κ² G:G / d)^(−1/2)        (Shakib, Hughes and Johan 1991).

It is one more form, so its derivatives are exact, through b and τ too. Of div F, the residual has what the states'
values and x contribute, and the divergence of a velocity that is known and steady. Second derivatives vanish on linear
elements. They and the gradients of other coefficients are left out.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from itertools import combinations_with_replacement, islice
from typing import Any

import numpy as np
import sympy

from backsolve.arrays import Array
from backsolve.errors import InputError, SolveError
from backsolve.mesh.quadrature import Quadrature
from backsolve.physics.equation.form import Form, QuadratureValues, differentiate
from backsolve.physics.equation.weak_form import WeakForm

_HIGH = 2.0  # above 1 the Galerkin solution can oscillate, and above this visibly


class Advection:
    """The real fields of a weak form that are carried by a velocity."""

    def __init__(self, weak: WeakForm) -> None:
        self._weak, symbols, axes = weak, weak.symbols, range(weak.mesh.dimension)
        self._carried: dict[int, tuple[Any, Any]] = {}
        for state in (each for each in weak.states.given.values() if not each.complex):
            for field in state.fields:
                value, *slopes = (symbols.state[symbols.component(field, a)] for a in range(len(axes) + 1))
                reaction, flux, level = (
                    weak.interior[symbols.component(field)],
                    weak.flux(field),
                    dict.fromkeys(slopes, 0),
                )
                # What a coefficient's dependence on u adds to ∂F/∂u grows with the gradient, and is no advection.
                carried = [differentiate(c, value).xreplace(level) for c in flux]
                velocity = np.array([differentiate(reaction, slopes[a]) - carried[a] for a in axes])
                if any(b != 0 for b in velocity) and not sympy.Tuple(*velocity).has(sympy.nan, sympy.zoo):
                    self._carried[field] = velocity, sum(differentiate(flux[a], slopes[a]) for a in axes) / len(axes)

    @cached_property
    def _metric(self) -> Any:
        """J⁻ᵀJ⁻¹"""
        weak, size = self._weak, self._weak.mesh.dimension
        metric = np.empty((size, size), dtype=object)
        for a, b in combinations_with_replacement(range(size), 2):
            metric[a, b] = metric[b, a] = weak.symbols.fresh("metric")
            weak.data[metric[a, b]] = partial(_metric_entry, a, b)
        return metric

    def stabilize(self) -> None:
        """Add the SUPG form."""
        weak, symbols = self._weak, self._weak.symbols
        coefficients: dict[int, Any] = {}
        if not self._carried:
            raise InputError("there is no advection to stabilize: no reaction takes grad_u, and no flux carries u")
        for field, (velocity, diffusivity) in self._carried.items():
            metric = self._metric * weak.basis.fields[field].element.degree ** 2
            rates = 4 * velocity @ metric @ velocity + 144 * diffusivity**2 * np.sum(metric * metric) / len(metric)
            residual = weak.interior[symbols.component(field)] + weak.storage_terms.get(field, 0)
            residual -= weak.summed(*weak.sources.get(field, (0.0, "")), traced=False)
            for axis, c in enumerate(weak.flux(field)):
                residual -= differentiate(c, symbols.x[axis]) + sum(
                    differentiate(c, symbols.state[value]) * symbols.state[value + 1 + axis]
                    for value in symbols.value_components
                )
            residual -= self._known_divergence(field)
            weight = residual / sympy.sqrt(rates + sympy.Float(1e-100))
            coefficients |= {symbols.component(field, 1 + axis): weight * b for axis, b in enumerate(velocity)}
        weak.add("the stabilization", weak.cell_rule, coefficients)
        weak.forms[-1].diffusive, weak.stabilized = False, True

    def _known_divergence(self, field: int) -> Any:
        """What the variation of known fields adds to the divergence of the flux that a field has without a gradient."""
        weak, symbols, total = self._weak, self._weak.symbols, sympy.S.Zero
        level = {symbols.state[symbols.component(field, 1 + axis)]: 0 for axis in range(weak.mesh.dimension)}
        for axis, c in enumerate(weak.flux(field)):
            carried = sympy.S(c.xreplace(level))
            if carried.has(sympy.nan, sympy.zoo):
                return sympy.S.Zero
            for known in [each for each in weak.data if carried.has(each) and each not in symbols.x]:
                if np.ndim(values := weak.data[known](weak.cell_rule)) == 2 and np.ptp(values, axis=1).any():
                    slope = symbols.fresh(f"slope of {known.name}")
                    weak.data[slope] = partial(_slope, weak.data[known], axis)
                    total += differentiate(carried, known) * slope
        return total

    @cached_property
    def _form(self) -> Form:
        """Its coefficients are each carried field's |b|², b·J⁻ᵀJ⁻¹b and κ."""
        with np.errstate(all="ignore"):  # SymPy's own arithmetic may raise NumPy's flags
            entries = [(b @ b, b @ self._metric @ b, kappa) for b, kappa in self._carried.values()]
        return self._weak.form("the Péclet number", self._weak.cell_rule, dict(enumerate(np.ravel(entries))))

    def _peclet(self, values: QuadratureValues) -> float:
        try:
            found, worst = self._form.residual(values), 0.0
        except SolveError:
            return 0.0
        for index, field in enumerate(self._carried):
            square, over_size, diffusivity = (np.asarray(found.get(3 * index + k, 0.0)) for k in range(3))
            damping = 2.0 * self._weak.basis.fields[field].element.degree * diffusivity * np.sqrt(over_size)
            with np.errstate(all="ignore"):
                worst = max(worst, float(np.where(square > 0.0, square / damping, 0.0).max()))
        return worst

    def notes(self, at: Callable[[Form], Iterable[QuadratureValues]]) -> tuple[str, ...]:
        """A note if the cell Péclet number |b| h / 2κ is high and nothing stabilizes.

        `at` gives a form's values in each experiment, and at each time that is looked at.
        """
        if not self._carried or self._weak.stabilized:
            return ()
        steady = self._form.free <= {*self._weak.data, *self._weak.symbols.unknowns.values()}
        each = islice(at(self._form), 1 if steady else None)
        worst = max(self._peclet(piece) for values in each for piece in values.pieces())
        note = (
            f"The cell Péclet number reaches {worst:.3g}, so the solution may oscillate."
            " Give the equation stabilize=True, or refine its mesh."
        )
        return (note,) if worst > _HIGH else ()


def _slope(known: Callable[[Quadrature], Array], axis: int, rule: Quadrature) -> Array:
    """Along an axis, that of the plane which fits the values in each cell."""
    reference = rule.reference[0]
    by_reference = known(rule) @ np.linalg.pinv(reference - reference.mean(axis=0)).T
    return np.asarray((by_reference * rule.mesh.inverse_jacobians[rule.cells][:, :, axis]).sum(axis=1, keepdims=True))


def _metric_entry(a: int, b: int, rule: Quadrature) -> Array:
    inverse = rule.mesh.inverse_jacobians[rule.cells]
    return np.asarray((inverse[:, :, a] * inverse[:, :, b]).sum(axis=1, keepdims=True))
