"""The boundary conditions of a weak form, field by field.

Nitsche's method adds −F·n v − (K ∇v)·n (u − g) + γ (n·Kn)/h (u − g) v on the Dirichlet boundary, K = ∂F/∂∇u.

An absorbing boundary has F·n + Z u̇ = 0, with the impedance Z = √(ρ n·Kn) of a wave that meets it squarely (Engquist and
Majda 1977). A vector has one impedance along the normal and one across it (Lysmer and Kuhlemeyer 1969). For amplitudes
of exp(−iωt) that is F·n = iωZ u, and ω²ρ is −∂r/∂u.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import sympy

from backsolve.arrays import Indices
from backsolve.errors import InputError
from backsolve.mesh.locate import facets_of
from backsolve.mesh.quadrature import Quadrature
from backsolve.physics.equation.form import differentiate
from backsolve.physics.equation.multipliers import settle_multipliers
from backsolve.physics.equation.states import BoundState
from backsolve.physics.equation.symbols import real_fields
from backsolve.physics.equation.transient.time import ACCELERATION, RATE
from backsolve.physics.equation.weak_form import NaturalCondition, WeakForm

_PENALTY = 10.0  # γ, times the square of the degree


@dataclass(frozen=True, eq=False)
class _Condition:
    """`facets` is None for all that no other condition names. `outflows` and `values` are by field."""

    kind: str
    what: str
    facets: Indices | None
    outflows: dict[int, Any]
    values: dict[int, Any]


def add_boundary(weak: WeakForm, given: Mapping[str, Any], absorbing: Any, nitsche: bool) -> None:
    """Add the conditions of each kind. One value in place of a dictionary holds wherever no other is named."""
    by_state = {kind: weak.states.by_state(value, f"the {kind} condition") for kind, value in given.items()}
    absorbs, absorbing = False, bool(absorbing) if absorbing is None or isinstance(absorbing, np.bool_) else absorbing
    for name, state in weak.states.given.items():
        conditions = [
            _condition(weak, state, kind, where, value, nitsche)
            for kind, values in by_state.items()
            if name in values
            for where, value in (values[name].items() if isinstance(values[name], Mapping) else [(None, values[name])])
        ]
        if absorbing is not False and (outflows := _absorption(weak, state)):
            where = tuple(absorbing) if isinstance(absorbing, list) else absorbing
            facets, absorbs = None if where is True else facets_of(weak.mesh, where), True
            conditions.append(_Condition("absorbing", "the absorbing condition", facets, outflows, {}))
        _impose(weak, state, conditions, nitsche)
    if absorbing is not False and not absorbs:
        raise InputError(
            "an absorbing boundary needs waves: a Time with inertia, or a complex state with a reaction like -k**2 * u"
        )
    settle_multipliers(weak)


def _condition(weak: WeakForm, state: BoundState, kind: str, where: Any, value: Any, nitsche: bool) -> _Condition:
    what = weak.states.of(f"the {kind} condition", state) + (f" on {where}" if isinstance(where, str) else "")
    facets = None if where is None else facets_of(weak.mesh, where)
    if kind != "robin":
        split = weak.by_field if nitsche and kind == "dirichlet" else weak.by_field.by_frequency
        return _Condition(kind, what, facets, {}, split(value, state, what))
    if not (isinstance(value, tuple) and len(value) == 2):
        raise InputError(f"{what} is a tuple (a, g), for flux·n + a u = g")
    operand = [weak.symbols.state[weak.symbols.component(field)] for field in state.fields]
    values = weak.by_field.by_frequency(value[1], state, what)
    return _Condition(kind, what, facets, weak.product(value[0], operand, state, what), values)


def _impose(weak: WeakForm, state: BoundState, conditions: list[_Condition], nitsche: bool) -> None:
    """A vector's component that has a Dirichlet value ignores a natural condition on the same facets."""
    placed: dict[tuple[_Condition, bytes], tuple[Indices, list[int]]] = {}
    for field in state.fields:
        own = [each for each in conditions if field in each.values or field in each.outflows]
        named, rest = [each for each in own if each.facets is not None], [each for each in own if each.facets is None]
        for index, each in enumerate(named):
            for other in named[:index]:
                strong = [c for c in (each, other) if c.kind == "dirichlet" and len(c.values) < len(state.fields)]
                if (len(strong) != 1 or each.kind == other.kind) and np.isin(each.facets, other.facets).any():  # type: ignore[arg-type]
                    raise InputError(f"{other.what} and {each.what} hold on the same part of the boundary")
        if len(rest) > 1:
            raise InputError(f"{rest[0].kind} and {rest[1].kind} both claim the whole boundary; name the sides of one")
        taken = np.empty(0, dtype=np.int64)
        chosen = {}
        for each in [*sorted(named, key=lambda each: each.kind != "dirichlet"), *rest]:
            facets = weak.mesh.outer_facets if each.facets is None else each.facets
            chosen[each] = np.setdiff1d(facets, taken) if each.facets is None else facets[~np.isin(facets, taken)]
            taken = np.append(taken, chosen[each])
        weak.conditioned[field] = taken
        for each in (each for each in rest + named if len(chosen[each])):
            placed.setdefault((each, chosen[each].tobytes()), (chosen[each], []))[1].append(field)
    for (each, _), (facets, fields) in placed.items():
        rule = Quadrature.on_facets(weak.mesh, weak.order, facets)
        if each.kind != "dirichlet":
            _add_natural(weak, each, rule, facets, fields)
        elif nitsche:
            _add_nitsche(weak, each, rule, fields)
        else:
            for field in fields:
                weak.fix(weak.facet_nodes(field, facets), each.values[field], each.what)


def _add_natural(weak: WeakForm, condition: _Condition, rule: Quadrature, facets: Indices, fields: list[int]) -> None:
    coefficients, what = {}, condition.what
    for field in fields:
        inflow = condition.values.get(field, 0.0)
        outflow = condition.outflows.get(field, 0) - weak.load(field, rule, inflow, what)
        coefficients[weak.symbols.component(field)] = outflow
        weak.natural.append(NaturalCondition(field, facets, outflow, partial(weak.known_loads, field, inflow, what)))
    weak.add(what, rule, coefficients)


def _outflow(weak: WeakForm, field: int) -> Any:
    """F·n"""
    return sum((n * c for n, c in zip(weak.symbols.normal, weak.flux(field), strict=True)), sympy.S.Zero)


def _acoustic(weak: WeakForm, field: int, other: int) -> Any:
    """n·Kn, between one field's flux and another's gradient."""
    symbols, outflow = weak.symbols, _outflow(weak, field)
    slopes = (symbols.state[symbols.component(other, 1 + axis)] for axis in range(weak.mesh.dimension))
    return sum(n * differentiate(outflow, slope) for n, slope in zip(symbols.normal, slopes, strict=True))


def _add_nitsche(weak: WeakForm, condition: _Condition, rule: Quadrature, fields: list[int]) -> None:
    """Impose Dirichlet values weakly, by the symmetric form of Nitsche's method."""
    symbols, what, penalty = weak.symbols, condition.what, weak.symbols.fresh("penalty")
    heights = weak.mesh.volumes[rule.cells] / rule.weights.sum(axis=1)
    weak.data[penalty] = lambda _: (_PENALTY * weak.basis.element.degree**2 / heights)[:, None]
    coefficients = dict.fromkeys(range(len(symbols.state)), sympy.S.Zero)
    for field in fields:
        if isinstance(condition.values[field], list):
            raise InputError(f"with nitsche=True, {what} must be the same in all experiments")
        own, outflow = symbols.component(field), _outflow(weak, field)
        jump = symbols.state[own] - weak.expression(condition.values[field], what)
        coefficients[own] += penalty * _acoustic(weak, field, field) * jump - outflow
        for component in symbols.gradient_components:
            coefficients[component] -= outflow.diff(symbols.state[component]) * jump
    weak.add(what, rule, coefficients)


def _absorption(weak: WeakForm, state: BoundState) -> dict[int, Any]:
    """−F·n for each field, or nothing if the state has no waves."""
    symbols, step = weak.symbols, 1 + state.complex
    values = [symbols.component(field) for field in state.fields]

    def joined(real_and_imaginary: list[Any]) -> Any:
        return real_and_imaginary[0] + sympy.I * sum(real_and_imaginary[1:])

    if ACCELERATION in symbols.rates:
        by = symbols.rates[ACCELERATION][values[0]]
        density = joined([differentiate(sympy.S(weak.storage_terms.get(f, 0)), by) for f in state.fields[:step]])
        operand = symbols.joined([symbols.rates[RATE][value] for value in values], state).ravel()
    elif state.complex and not symbols.rates:
        density = -joined([differentiate(weak.interior[value], symbols.state[values[0]]) for value in values[:2]])
        operand = -sympy.I * symbols.joined([symbols.state[value] for value in values], state).ravel()
    else:
        return {}
    if density == 0:
        return {}
    firsts = state.fields[::step]
    acoustic = np.array([[joined([_acoustic(weak, f + k, g) for k in range(step)]) for g in firsts] for f in firsts])

    def impedance(stiffness: Any) -> Any:
        """A complex equation may be written with either sign, and this root turns with it."""
        return stiffness * sympy.sqrt(density / stiffness) if state.complex else sympy.sqrt(density * stiffness)

    if np.trace(acoustic) == 0:
        return {}
    if state.size == 1:
        outflows = impedance(acoustic[0, 0]) * operand
    else:
        normal = np.array(symbols.normal)
        along, stiffness = normal * (normal @ operand), normal @ acoustic @ normal
        across = (np.trace(acoustic) - stiffness) / (state.size - 1)
        outflows = impedance(stiffness) * (along + sympy.sqrt(across / stiffness) * (operand - along))
    return dict(zip(state.fields, real_fields(outflows, state.complex, "the absorbing condition"), strict=True))
