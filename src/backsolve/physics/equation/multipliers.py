"""What a multiplier, such as a pressure, needs once the boundary conditions are known: stable elements, and a level."""

import numpy as np
import sympy

from backsolve.errors import InputError
from backsolve.physics.equation.form import differentiate
from backsolve.physics.equation.states import BoundState
from backsolve.physics.equation.weak_form import WeakForm


def settle_multipliers(weak: WeakForm) -> None:
    """Refuse those that have no solution, and pin those whose level is free."""
    for state in weak.states.given.values():
        _require_stable(weak, state)
        _pin(weak, state)


def _require_stable(weak: WeakForm, state: BoundState) -> None:
    """A multiplier needs a lower degree than what it constrains (Babuška and Brezzi's condition)."""
    for other in weak.constrained_by(state) if not any(field in weak.storage_terms for field in state.fields) else ():
        own = sympy.Tuple(*(c for field in other.fields for c in weak.flux(field)))
        if other.degree <= state.degree and own.has(*weak.symbols.slopes(other)):
            raise InputError(
                f"{state.name} is a multiplier for {other.name}, which is unstable on these elements; take Taylor and"
                f" Hood's, with State(2) for {other.name} and State(1) for {state.name}"
                + f". If {state.name} has a time derivative, name it in Time's storage"
                * bool(weak.symbols.rates)
            )


def _pin(weak: WeakForm, state: BoundState) -> None:
    """If nothing sets the level of a multiplier, as of the pressure in a cavity, make it 0 at the first vertex."""
    if state.shape or not weak.constrained_by(state) or state.name in weak.states.contents:
        return
    symbols = weak.symbols
    for field in state.fields:
        level, entries = symbols.state[symbols.component(field)], np.flatnonzero(weak.basis.field_of == field)
        pushes, sizes = np.zeros(weak.basis.size), 0.0
        for form in (form for form in weak.forms if level in form.free and form not in weak.initial):
            slopes = {a: differentiate(c, level) for a, c in form.coefficients.items()}
            if any(slope.free_symbols - weak.data.keys() for slope in slopes.values()):
                return
            push = weak.form(form.name, form.rule, slopes).known_integrals(weak.basis)
            pushes, sizes = pushes + push, max(sizes, np.abs(push).max())
        moved = np.abs(pushes[~weak.fixed]).max(initial=0.0) > 1e-9 * sizes
        if not (moved or weak.fixed[entries].any() or field in weak.storage_terms):
            weak.fix(entries[:1], 0.0, state.name)
            _require_balance(weak, state, field)


def _require_balance(weak: WeakForm, state: BoundState, field: int) -> None:
    """A pinned node loses its equation, so it would swallow whatever the boundary lets in and not out."""
    symbols, constraint = weak.symbols, weak.interior[weak.symbols.component(field)]
    slopes = {a: differentiate(constraint, symbol) for a, symbol in enumerate(symbols.state)}
    homogeneous = constraint.xreplace(dict.fromkeys(symbols.state, 0)) == 0
    if weak.initial or not homogeneous or any(slope.free_symbols - weak.data.keys() for slope in slopes.values()):
        return
    weights = weak.form(state.name, weak.cell_rule, slopes).known_integrals(weak.basis)
    crossed = np.abs(weights) > 1e-9 * np.abs(weights).max()
    if (crossed & ~weak.fixed).any() or not crossed.any():
        return
    values, loads = weak.dirichlet_values[np.isin(weak.basis.field_of, weak.basis.field_of[crossed])], weak.loads
    own = loads[weak.basis.field_of == field]
    net = weights @ weak.dirichlet_values - own.sum(axis=0)
    # Where two conditions meet, the nodes of a corner or of an edge may leak.
    leaking = np.sqrt(crossed.sum()) if weak.mesh.dimension == 3 else 1.0 if weak.mesh.dimension == 2 else 1e-6
    allowed = leaking * np.abs(weights).max() * np.abs(values).max(axis=0) + 0.01 * np.abs(own).sum(axis=0)
    if (np.abs(net) > allowed).any():
        raise InputError(
            f"the equation of {state.name} has no solution: the Dirichlet values leave a net flow of"
            f" {np.abs(net).max():.3g} through the boundary. Balance them, or leave an outlet without one"
        )
